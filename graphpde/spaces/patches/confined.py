"""A function that lives on a part of a graph."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from graphpde.spaces.base import Function, MeshSpace, Space
from graphpde.spaces.patches.patch import Patch, Subdomain
from graphpde.support.arrays import Array, frozen


class Confined(Function):
    """A function with `values` at the nodes of a patch. Its integrals are over the patch.

    Outside the patch the function is 0. A sum with a number or another function is not 0 there, and
    keeps the true sum as `whole`.
    """

    whole: Function | None = None

    def __init__(self, patch: Patch, values: Array, whole: Function | None = None) -> None:
        self.patch = patch
        self.space = patch.space
        self.whole = whole
        self._values = frozen(values)

    @property
    def values(self) -> Array:
        return self._values

    @property
    def jumps_inside(self) -> bool:  # type: ignore[override]
        return isinstance(self.patch, Subdomain)

    @cached_property
    def load(self) -> Array:
        """The integral of the function times the basis function of each node of the patch."""
        return self.patch.mass @ self._values

    @cached_property
    def spread(self) -> Function:
        """The continuous function that falls to 0 over the elements next to the patch."""
        return self.space.meshed.function(self.patch.extended(self._values))

    def at_vertices(self) -> Array:
        values = self.spread.at_vertices()
        if self.whole is None:
            return values
        return np.where(self._indicator.at_vertices() == 1, values, self.whole.at_vertices())

    def evaluate(self, edge: Array, s: Array) -> Array:
        outside = self.whole.evaluate(edge, s) if self.whole else 0.0
        return np.where(self._covers(edge, s), self.spread.evaluate(edge, s), outside)

    def slope(self, edge: Array, s: Array) -> Array:
        outside = self.whole.slope(edge, s) if self.whole else 0.0
        return np.where(self._covers(edge, s), self.spread.slope(edge, s), outside)

    def on_elements(self, space: MeshSpace) -> Array:
        if self.whole:
            return self.whole.on_elements(space)
        return self._share_of(space)[:, None] * self.spread.on_elements(space)

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        return self.spread.breaks(edges)

    def at_points(self, points: Array) -> Array:
        outside = self.whole.at_points(points) if self.whole else 0.0
        inside = _is_one(self._indicator.at_points(points))
        return np.where(inside, self.spread.at_points(points), outside)

    def integral(self) -> float:
        return float(self.patch.weights @ self._values)

    def square(self, slopes: bool) -> float:
        patch = self.patch.consistent
        return float(self._values @ ((patch.sobolev() if slopes else patch.mass) @ self._values))

    @cached_property
    def _indicator(self) -> Function:
        return self.space.meshed.function(self.patch.extended(np.ones(len(self._values))))

    def _covers(self, edge: Array, s: Array) -> Array:
        """Return whether places lie in the patch. A vertex does so only along an edge that does."""
        if self.space.topology.cells or not isinstance(self.patch, Subdomain):
            return _is_one(self._indicator.evaluate(edge, s))
        return self.patch.interval_at(edge, s)[0] >= 0

    def _share_of(self, space: Space) -> Array:
        """Return 1 for each element of a space whose middle lies in the patch, and else 0."""
        if isinstance(self.patch, Subdomain) and space.has_elements_of(self.space):
            return space.meshed.per_element(self.patch.inside)
        if cells := space.topology.cells:
            return 1.0 * _is_one(self._indicator.at_points(cells.points[cells.corners].mean(1)))
        ones = Confined(self.patch, np.ones(len(self._values)))
        return space.meshed.per_element(space.at_cells(ones, "a field"))


def at_patch_nodes(function: Function, patch: Patch) -> Array:
    """Return the values of a function at the nodes of a patch. At a jump, the inside counts."""
    if isinstance(function, Confined) and (function.patch is patch or not function.whole):
        function = function.spread
    space = patch.space
    if isinstance(patch, Subdomain) and not function.nodal:
        return patch.node_values(space.source(function, "a field"))
    return space.meshed.interpolate(function, "a field").values[patch.nodes]


def on_patch(patch: Patch, values: Array) -> Function:
    """Return the function with these values at the nodes of a patch."""
    is_everywhere = isinstance(patch, Subdomain) and patch.inside.all()
    return patch.space.meshed.function(values) if is_everywhere else Confined(patch, values)


def _is_one(values: Array) -> Array:
    return np.abs(values - 1) < 1e-7
