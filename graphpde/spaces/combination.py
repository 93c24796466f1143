"""Sums of functions, which may come from different spaces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from graphpde.spaces.base import Function, MeshSpace, merged_breaks
from graphpde.spaces.data.sampling import at_corners
from graphpde.spaces.network.piecewise import Piecewise
from graphpde.spaces.patches.confined import Confined, at_patch_nodes
from graphpde.spaces.patches.patch import Subdomain
from graphpde.support.arrays import Array, frozen, ragged


class Combination(Function):
    """A constant plus multiples of functions, which may come from different spaces."""

    def __init__(self, parts: Sequence[tuple[float, Function]], constant: float = 0.0) -> None:
        self.parts = parts
        self.constant = constant
        self.space = max((function.space for _, function in parts), key=lambda s: s.n_nodes)
        self.gauss_points = max(function.gauss_points for _, function in parts)

    @cached_property
    def values(self) -> Array:
        if self.space.n_nodes == self.space.topology.n_vertices:
            return frozen(self.at_vertices())
        edge, j = ragged(self.space.resolution() - 1)
        s = (j + 1) * (self.space.topology.lengths / self.space.resolution())[edge]
        return frozen(np.concatenate([self.evaluate(edge, s), self.at_vertices()]))

    def at_vertices(self) -> Array:
        if cells := self.space.topology.cells:
            return self.constant + self._sum(lambda function: at_corners(function, cells))
        return self.constant + self._sum(lambda function: function.at_vertices())

    def at_points(self, points: Array) -> Array:
        return self.constant + self._sum(lambda function: function.at_points(points))

    @property
    def jumps_inside(self) -> bool:  # type: ignore[override]
        return any(function.jumps_inside for _, function in self.parts)

    def on_elements(self, space: MeshSpace) -> Array:
        return self.constant + self._sum(lambda function: function.on_elements(space))

    def evaluate(self, edge: Array, s: Array) -> Array:
        return self.constant + self._sum(lambda function: function.evaluate(edge, s))

    def slope(self, edge: Array, s: Array) -> Array:
        return self._sum(lambda function: function.slope(edge, s))

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        return merged_breaks((function for _, function in self.parts), edges)

    def _sum(self, term: Callable[[Function], Array]) -> Array:
        return np.sum([factor * term(function) for factor, function in self.parts], axis=0)


def combine(parts: Sequence[tuple[float, Function]], constant: float = 0.0) -> Function:
    """Return a linear combination: a plain function if the parts share a space."""
    first = parts[0][1]
    if confined := [function for _, function in parts if isinstance(function, Confined)]:
        patch = confined[0].patch  # the sum lives on the patch of its first confined part
        values = constant + np.sum([c * at_patch_nodes(f, patch) for c, f in parts], axis=0)
        vanishes_outside = not constant and all(
            isinstance(f, Confined) and f.patch is patch and not f.whole for _, f in parts
        )
        if vanishes_outside or not isinstance(patch, Subdomain):
            return Confined(patch, values)
        return Confined(patch, values, Combination(parts, constant))
    if cells := first.space.topology.cells:  # on different grids, interpolate to the finest
        space = max((function.space for _, function in parts), key=lambda s: s.n_nodes)
        cells = space.topology.cells or cells
        return space.meshed.function(
            constant + np.sum([c * at_corners(f, cells) for c, f in parts], axis=0)
        )
    if isinstance(first, Piecewise) and all(
        isinstance(f, Piecewise) and np.array_equal(f.space.intervals, first.space.intervals)
        for _, f in parts
    ):
        return Piecewise(first.space, constant + np.sum([c * f.values for c, f in parts], axis=0))
    return Combination(parts, constant)
