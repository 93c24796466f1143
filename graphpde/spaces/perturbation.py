"""Derivatives of each element's own matrices by its coefficients and its length.

An element depends on no other's data, so all are moved at once. Where the matrices are linear in
the data, the differences are exact. The test functions of a wind and the closed forms of a whole
edge are not, and a difference of second order leaves an error near 1e-9. It is one-sided, since
a coefficient may stand at 0.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.spaces.base import SpaceWithLengths, System
from graphpde.support.arrays import Array, largest
from graphpde.support.errors import ProblemError

_STEP = 3e-5  # relative; it balances truncation and rounding


class Perturbation:
    """A change of one coefficient, or of the ``"length"``, in a system.

    It is by the same amount everywhere, or if it is `relative`, by the same share.
    """

    def __init__(self, system: System, name: str, relative: bool = False) -> None:
        self.name = name
        self._system = system
        self._is_relative = relative
        self._space = space = system.space
        self._is_condensed = space.is_exact or system.size < space.n_nodes
        terms = system.terms
        terms = replace(terms, potential=terms.steady_potential, unshifted=None)
        added = {x: getattr(terms, x) for x in ("potential", "capacity", "inertia")}  # in a shift
        added = {name: self.spread(x) for name, x in added.items() if np.ndim(x) == 1}
        self._terms = terms = terms if self._is_condensed else replace(terms, **added)
        is_linear = name == "source" or (terms.advection is None and not self._is_condensed)
        if name == "length":  # downwards, since a wind changes its rule above a Péclet number of 1
            self._step = -_STEP * self.spread(space.topology.lengths)
        else:
            self._step = self._scale() * (1.0 if is_linear else _STEP)

    def spread(self, coefficient: Array) -> Array:
        """Return a coefficient on each element. On a whole edge, that is its mean size."""
        space = self._space
        if not self._is_condensed:
            return space.meshed.per_element(coefficient)
        if len(coefficient) == space.topology.n_edges:
            return coefficient
        return space.totals(abs(coefficient)) / space.resolution()

    @property
    def unit(self) -> Array:
        """By how much each element's coefficient changes."""
        return self._value() if self._is_relative else np.ones(1)

    def derivatives(self, parts: Callable[[System], Sequence[Array]], axis: int = 0) -> list[Array]:
        """Return the derivatives of a system's arrays, along whose `axis` lie the elements."""
        weights = np.divide(self.unit, 2 * self._step, where=self._step != 0, out=0 * self._step)
        found = zip(*map(parts, (self._system, self._moved(1), self._moved(2))), strict=True)
        changes = (4 * (once - start) - (twice - start) for start, once, twice in found)
        return [(x.T * weights).T if axis == 0 else x * weights for x in changes]

    def _coefficient(self) -> Array:
        terms = self._terms
        return terms.capacities if self.name == "capacity" else getattr(terms, self.name)

    def _value(self) -> Array:
        return self.spread(self._coefficient())

    def _scale(self) -> Array:
        """Return the change that matters as much as all that is in an element's matrix."""
        space = self._space
        terms = self._terms
        if self.name == "source":
            return np.full(space.topology.n_edges, largest(terms.source) or 1.0)
        if self.name == "capacity":
            value = abs(self._value())
            return value + (value.mean() or 1.0)
        if space.topology.cells:
            width = space.meshed.elements.sizes ** (1 / space.dimension)
        else:
            width = self.spread(
                space.topology.lengths / (1 if self._is_condensed else space.resolution())
            )
        wind = np.zeros(1) if terms.advection is None else terms.advection
        if terms.advection is not None and not (space.topology.cells or self._is_condensed):
            wind = space.meshed.per_corner(wind)
        speed = abs(wind).reshape(len(wind), -1).max(axis=1)
        diffusion = self.spread(terms.diffusion)
        if self.name == "diffusion":
            return np.where(diffusion > 0, diffusion, speed * width)
        return abs(self._value()) + (diffusion / width + speed) / width

    def _moved(self, steps: int) -> System:
        space = self._space
        terms = self._terms
        change = steps * self._step
        moved: dict[str, Any] = {}
        if self.name == "length":
            if not isinstance(space, SpaceWithLengths):
                raise ProblemError(
                    "the edges of a grid or mesh have no lengths of their own; ask for a "
                    "coefficient"
                )
            space = space.stretched(1 - steps * _STEP)
        elif self._is_condensed:
            moved[self.name] = self._along_edges(change)
        elif self.name == "potential":  # it may have a column for each point of a rule
            moved["potential"] = (terms.potential.T + change).T
        else:
            moved[self.name] = self._value() + change
            if self.name == "diffusion" and (matrices := terms.anisotropy) is not None:
                shapes = matrices / terms.diffusion[:, None, None]
                unit = shapes if self._is_relative else np.eye(space.dimension)
                moved["anisotropy"] = matrices + change[:, None, None] * unit
        terms = replace(terms, **moved)
        terms = terms.shifted(terms.shift) if terms.shift else terms
        return space.condense(terms) if self._is_condensed else space.assemble(terms)

    def _along_edges(self, change: Array) -> Array:
        """Return the coefficient after a change of its mean on each edge."""
        values = self._coefficient()
        if len(values) == len(change):
            return values + change
        if self.name == "source":
            return values + self._space.meshed.unfolded(change)
        if not self._is_relative:
            return values + self._space.meshed.per_element(change)
        means = self._value()
        return values * self._space.meshed.per_element(1 + change / np.where(means > 0, means, 1.0))
