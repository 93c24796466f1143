"""Functions that are linear on each interval of a network."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from graphpde.arrays import Array, frozen, ragged
from graphpde.spaces.base import Function
from graphpde.spaces.network.subdivision import Subdivision


class Piecewise(Function):
    """A function that is linear on each interval of an extended graph.

    `nodes` has the values at all nodes, or at the vertices only. In that case `fill` writes
    those at the inner nodes into the array that it is given, when they are first needed.
    """

    space: Subdivision
    nodal = True

    def __init__(
        self, space: Subdivision, nodes: Array, fill: Callable[[Array], None] | None = None
    ) -> None:
        self.space = space
        self._nodes = frozen(nodes)
        self._fill = fill

    @property
    def values(self) -> Array:
        if self._fill is not None:
            values = np.empty(self.space.n_nodes)
            values[self.space.n_inner :] = self._nodes
            self._fill(values[: self.space.n_inner])
            self._nodes = frozen(values)
            self._fill = None
        return self._nodes

    def at_vertices(self) -> Array:
        return self._nodes[-self.space.topology.n_vertices :]

    def evaluate(self, edge: Array, s: Array) -> Array:
        left, right, part = self._around(edge, s)
        return left * (1 - part) + right * part

    def slope(self, edge: Array, s: Array) -> Array:
        left, right, _ = self._around(edge, s)
        return (right - left) / self.space.steps[edge]

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        edge, j = ragged(self.space.intervals[edges] + 1)
        edge += edges.start
        return edge, j / self.space.intervals[edge] * self.space.topology.lengths[edge]

    def _around(self, edge: Array, s: Array) -> tuple[Array, Array, Array]:
        """The values at both ends of the intervals with these places, and how far in they are."""
        count = self.space.intervals[edge]
        place = s / self.space.topology.lengths[edge] * count
        j = np.clip(place.astype(int), 0, count - 1)
        left, right = self.space.node(edge, j), self.space.node(edge, j + 1)
        return self.values[left], self.values[right], place - j
