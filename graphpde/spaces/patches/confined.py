"""A function that lives on a part of a graph."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from graphpde.arrays import Array, frozen
from graphpde.spaces.base import Function
from graphpde.spaces.patches.patch import Patch


class Confined(Function):
    """It has `values` at the nodes of a patch, and is 0 off the patch."""

    def __init__(self, patch: Patch, values: Array) -> None:
        self.patch = patch
        self.space = patch.space
        self._values = frozen(values)

    @property
    def values(self) -> Array:
        return self._values

    @cached_property
    def spread(self) -> Function:
        """The function of the whole space that falls to 0 over the cells next to the patch."""
        return self.space.function(self.patch.extended(self._values))

    def at_vertices(self) -> Array:
        return self.spread.at_vertices()

    def evaluate(self, edge: Array, s: Array) -> Array:
        return self.spread.evaluate(edge, s) * _is_one(self._indicator.evaluate(edge, s))

    def slope(self, edge: Array, s: Array) -> Array:
        return self.spread.slope(edge, s) * _is_one(self._indicator.evaluate(edge, s))

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        return self.spread.breaks(edges)

    def at_points(self, points: Array) -> Array:
        return self.spread.at_points(points) * _is_one(self._indicator.at_points(points))

    def integral(self) -> float:
        return float(self.patch.weights @ self._values)

    def square(self, slopes: bool) -> float:
        patch = self.patch.consistent
        return float(self._values @ ((patch.sobolev() if slopes else patch.mass) @ self._values))

    @cached_property
    def _indicator(self) -> Function:
        return self.space.function(self.patch.extended(np.ones(len(self._values))))


def on_patch(patch: Patch, values: Array) -> Function:
    """The function with these values at the nodes of a patch."""
    whole = patch.dimension == patch.space.dimension and len(values) == patch.space.n_nodes
    return patch.space.function(values) if whole else Confined(patch, values)


def _is_one(values: Array) -> Array:
    return np.abs(values - 1) < 1e-7
