"""The variational discretization: the control is a pointwise function of the discrete adjoint."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from graphpde.control.checks import Keywords
from graphpde.control.nodal import Nodal
from graphpde.control.statement import Statement
from graphpde.fields import Field, TimeField
from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.optimizers.outcome import Outcome
from graphpde.optimizers.variational import VariationalNewton
from graphpde.solvers import policy
from graphpde.solvers.system import Monitor
from graphpde.spaces import space_on
from graphpde.spaces.base import Space
from graphpde.spaces.data.time import TimeGrid, in_time
from graphpde.spaces.patches.patch import Border
from graphpde.spaces.patches.projected import Projected, Projection, datum
from graphpde.spaces.patches.values import for_patch, on_patch_nodes
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology

#: The keywords that need a control with values at the nodes.
NODAL_ONLY = ["regularization", "state_bounds", "inputs", "mass"]
NODAL_ONLY += ["barrier", "preconditioner", "inner", "restart"]


def require_beta(keywords: Keywords) -> None:
    if not keywords.beta:
        raise ProblemError(
            f"a {keywords.discretization} control is computed as the adjoint divided by beta; "
            "give a positive beta"
        )


class Variational(Nodal):
    """The discretization in which the control is a pointwise projection of the adjoint.

    It has a `Projection` for each step. The control acts as the nodal one with the same load does.
    """

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement)
        patch = self.objective.cost.patch
        has_points = isinstance(patch, Border) and patch.alone.any()
        if statement.kind == "dirichlet" or patch.dimension not in (1, 2) or has_points:
            raise ProblemError(
                "discretization='variational' is for Neumann control through sides in 2D and 3D, "
                "and for distributed control on networks and in 1D and 2D; leave it out"
            )
        self._projections = list(self._read_projections())

    @classmethod
    def check(cls, kind: str, keywords: Keywords) -> None:
        require_beta(keywords)
        keywords.refuse([*NODAL_ONLY, "refine"], method=["newton"], solver=["reduced"])

    @classmethod
    def space(cls, topology: Topology, keywords: Keywords) -> Space:
        return space_on(topology, keywords.intervals, keywords.h, accurate=True)

    def control(self, point: Point) -> Field:
        traces = self.objective.cost.rows(point.trace)
        return self.statement.as_field(list(map(Projected, self._projections, traces)))

    def vector(self, control: Any) -> Array:
        if own := self._own_steps(control):
            control = self._nodal(np.concatenate([step.load for step in own]))
        return super().vector(control)

    def value(self, control: Any) -> float:
        if not (own := self._own_steps(control)):
            return super().value(control)
        vector = self.vector(control)
        cost = self.objective.cost.tau * sum(step.integrals.cost for step in own)
        return self.statement.linear_at(vector).misfit(vector) + cost

    def _own_steps(self, control: Any) -> list[Projected]:
        """Return the steps of `control` if it is variational with the same costs, and else []."""
        functions = [getattr(x, "function", None) for x in getattr(control, "frames", [control])]
        functions = functions[:: self.objective.equation.hold]
        pairs = zip(functions, self._projections, strict=False)
        own = [
            x for x, projection in pairs if isinstance(x, Projected) and x.has_costs_of(projection)
        ]
        return own if len(own) == len(functions) == len(self._projections) else []

    def _nodal(self, loads: Array) -> Array:
        cost = self.objective.cost
        return np.concatenate([cost.patch.mass_inverse(row) for row in cost.rows(loads)])

    def _newton(self, objective: ReducedObjective) -> VariationalNewton:
        return VariationalNewton(objective, self._projections)

    def _levels(self, linear: ReducedObjective, point: Point) -> Array:
        return self._newton(linear).multipliers(point)

    def _norm(self, point: Point) -> float:
        control = self.control(point)
        return control.norm(over_time=True) if isinstance(control, TimeField) else control.norm()

    def _residual(self, linear: ReducedObjective, point: Point) -> float:
        return self._newton(linear).residual(point)

    def _first_iterate(self, near: Point | None) -> Point:
        trace = near.trace if near else np.zeros(self.objective.cost.count)
        first = self._newton(self.objective).integrated(trace)
        return Point(self._nodal(first.load), trace=first.trace, cost=first.cost)

    def _minimize(
        self, objective: ReducedObjective, near: Point | None, monitor: Monitor, limit: int
    ) -> Outcome:
        monitor.choose("semismooth Newton with CG", "the control is variational")
        return self._newton(objective).minimize(monitor, limit, near.trace if near else None)

    def _wants_coarse_start(self) -> bool:
        return policy.wants_coarse_start(self.objective, self.keywords.options, is_variational=True)

    def _read_projections(self) -> Iterator[Projection]:
        keywords = self.keywords
        cost = self.objective.cost
        patch = cost.patch
        time = self.objective.equation.time
        prices = np.zeros((1, len(patch.nodes))) if cost.prices is None else cost.prices
        prices = np.array([patch.mass_inverse(row) if row.any() else row for row in prices])
        given = (None, None) if keywords.bounds is None else keywords.bounds
        low, high = (for_patch(side, "bounds", patch) for side in given)
        lows = cost.rows(self.objective.admissible.low)
        highs = cost.rows(self.objective.admissible.high)
        if time and time.hold > 1:
            self._require_steady_in_holds(time, low, high, keywords.control_cost)
        for k, now in enumerate(time.times[time.hold :: time.hold].tolist() if time else [None]):
            row = prices[k % len(prices)]
            price = datum(patch, keywords.control_cost, row, "control_cost", now, 0.0)
            lower = datum(patch, low, lows[k], "the lower bound", now, -np.inf)
            upper = datum(patch, high, highs[k], "the upper bound", now, np.inf)
            curved = price[1] or lower[1] or upper[1]
            sparsity = float(keywords.sparsity)
            yield Projection(patch, cost.beta, sparsity, price[0], lower[0], upper[0], curved)

    def _require_steady_in_holds(self, time: TimeGrid, *given: Any) -> None:
        """Refuse bounds or a price that change while the control is held."""
        patch = self.objective.cost.patch
        name = "bounds or control_cost"
        sample = partial(on_patch_nodes, name=name, patch=patch, tighter=np.maximum)
        for data in (x for x in given if x is not None):
            rows = np.array(in_time(for_patch(data, name, patch), name, time, sample))
            if len(rows) > 1 and not np.array_equal(rows, rows[:: time.hold].repeat(time.hold, 0)):
                raise ProblemError(
                    f"under discretization='variational', {name} cannot change within one hold of "
                    "the time grid; keep them constant in each hold, or leave out discretization="
                )
