"""The projection formula that gives the control on a space-time mesh."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from graphpde.control.statement import Statement
from graphpde.objectives.admissible import KINK, Admissible
from graphpde.spaces.patches.patch import Subdomain
from graphpde.spaces.spacetime.space import SpaceTime
from graphpde.support.arrays import Array, is_uniform


@dataclass(frozen=True, eq=False)
class ControlFormula:
    """The formula for the control on each simplex, from the mean of the adjoint there.

    It is clip(shrink(−mean, sparsity) / beta, low, high) on the simplices that are `inside`.
    """

    beta: float
    sparsity: float
    low: Array | float
    high: Array | float
    inside: Array | bool

    def __call__(self, means: Array) -> Array:
        wanted = (np.clip(means, -self.sparsity, self.sparsity) - means) / self.beta
        return np.clip(wanted, self.low, self.high) * self.inside + 0.0

    def statuses(self, control: Array) -> Array:
        """Return the status of the control on each simplex. See `Admissible.statuses`."""
        return self._admissible.statuses(control)

    def on(self, statuses: Array, means: Array) -> Array:
        """Return the control from the adjoint's `means`, assuming that these `statuses` hold."""
        wanted = -(means + self.sparsity * np.sign(statuses - KINK)) / self.beta
        return np.where(statuses % 2, wanted, self._admissible.corners(statuses))

    @cached_property
    def _admissible(self) -> Admissible:
        low, high = (np.where(self.inside, side, 0.0) for side in (self.low, self.high))
        return Admissible(low, high, np.array(self.sparsity) if self.sparsity else None)

    def cost(self, control: Array) -> Array:
        return self.beta / 2 * control**2 + self.sparsity * abs(control)


def formula_on(space: SpaceTime, statement: Statement) -> ControlFormula:
    """Return the projection formula on a mesh, with each simplex's bounds taken at its centre."""
    keywords = statement.keywords
    cost = statement.objective.cost
    admissible = statement.objective.admissible
    patch = cost.patch
    sides = []
    assert isinstance(patch, Subdomain)
    inside: Array | bool = True
    if not patch.inside.all():
        inside = (
            np.resize(
                space.on_elements(keywords.controls, patch.inside, "controls"), len(space.volumes)
            )
            > 0
        )
    givens = (None, None) if keywords.bounds is None else keywords.bounds
    for given, bound, name in zip(
        givens, (admissible.low, admissible.high), ("lower", "upper"), strict=True
    ):
        if is_uniform(bound) and not callable(given):
            sides.append(bound[0])
        else:
            rows = space.in_plane(patch.extended(cost.rows(bound)))
            sides.append(space.sampled(given, rows, f"the {name} bound", space.centres()))
    return ControlFormula(cost.beta, float(keywords.sparsity), sides[0], sides[1], inside)
