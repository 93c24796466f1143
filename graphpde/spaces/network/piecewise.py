"""Functions that are linear on each interval of a network."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from graphpde.spaces.base import Function, Space
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.support.arrays import Array, frozen, ragged


class Linear(Function):
    """A function that is linear on each interval of an extended graph."""

    space: Subdivision
    _nodes: Array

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

    @abstractmethod
    def _around(self, edge: Array, s: Array) -> tuple[Array, Array, Array]:
        """Return the values at both ends of the interval of each place, and how far in it lies."""


class Piecewise(Linear):
    """A continuous function that is linear on each interval of an extended graph.

    `nodes` has the values at all nodes, or at the vertices only. In that case `fill` writes
    those at the inner nodes into the array that it is given, when they are first needed.
    """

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
            self.space.require_memory(8, "the values")
            values = np.empty(self.space.n_nodes)
            values[self.space.n_inner :] = self._nodes
            self._fill(values[: self.space.n_inner])
            self._nodes = frozen(values)
            self._fill = None
        return self._nodes

    def _around(self, edge: Array, s: Array) -> tuple[Array, Array, Array]:
        j, part = self.space.locate(edge, s)
        left, right = self.space.node(edge, j), self.space.node(edge, j + 1)
        return self.values[left], self.values[right], part


class Discontinuous(Linear):
    """A function with values of its own at both ends of each interval, so that it may jump.

    `by_corner` has a row for each interval. The `values` at the nodes are means over a jump.
    """

    def __init__(self, space: Subdivision, by_corner: Array, values: Array) -> None:
        self.space = space
        self.by_corner = frozen(by_corner)
        self._nodes = frozen(values)
        steps = np.flatnonzero(by_corner[1:, 0] != by_corner[:-1, 1]) + 1
        self.jumps_inside = not np.isin(steps, space.starts).all()

    @property
    def values(self) -> Array:
        return self._nodes

    def on_elements(self, space: Space) -> Array:
        if space.has_elements_of(self.space):
            return self.by_corner
        edge, j = ragged(space.resolution())
        width = (space.topology.lengths / space.resolution())[edge]
        middle = (j + 0.5) * width
        rise = self.slope(edge, middle) * width
        return self.evaluate(edge, middle)[:, None] + rise[:, None] * [-0.5, 0.5]

    def _around(self, edge: Array, s: Array) -> tuple[Array, Array, Array]:
        j, part = self.space.locate(edge, s)
        left, right = self.by_corner[self.space.starts[edge] + j].T
        return left, right, part
