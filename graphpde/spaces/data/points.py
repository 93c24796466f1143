"""The argument of a function that is given as data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

import numpy as np

from graphpde.support.arrays import Array, frozen
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology


class Points:
    """Places on a graph. Each attribute is a flat array, computed when it is first read.

    Attributes
    ----------
    x, y, z
        Coordinates, which follow curved edges. An axis that the positions lack is 0.
    edge
        On a network, the index of the edge in ``G.edges``. At a vertex, one that ends there.
    s, length
        The distance from that edge's first vertex, and its whole length.
    t
        In a time-dependent problem, the time, which is one number.
    """

    def __init__(self, topology: Topology, edge: Array, fraction: Callable[[], Array]) -> None:
        self._topology = topology
        self._find_fraction = fraction
        self.edge = frozen(edge)
        self._clock: Callable[[], float] | None = None

    def __len__(self) -> int:
        return len(self.edge)

    @cached_property
    def _fraction(self) -> Array:
        return self._find_fraction()

    @cached_property
    def length(self) -> Array:
        return frozen(self._topology.lengths[self.edge])

    @cached_property
    def s(self) -> Array:
        return frozen(self._fraction * self._topology.lengths[self.edge])

    @cached_property
    def x(self) -> Array:
        return self._coordinate(0)

    @cached_property
    def y(self) -> Array:
        return self._coordinate(1)

    @cached_property
    def z(self) -> Array:
        return self._coordinate(2)

    @property
    def t(self) -> float:
        if self._clock is None:
            raise ProblemError(
                "the data reads p.t, but must be steady here; add time=gp.TimeGrid(end, steps). "
                "Even then, controls, inputs, observe and reactions cannot change"
            )
        return self._clock()

    def reading(self, clock: Callable[[], float]) -> Points:
        """Make these points ask `clock` for their time from now on, and return them."""
        self._clock = clock
        return self

    def _coordinate(self, axis: int) -> Array:
        geometry = self._topology.geometry
        if geometry is None:
            raise ProblemError(
                f"the data reads p.{'xyz'[axis]}, but the graph has no positions; "
                "build it with pos=, or use p.edge and p.s"
            )
        if axis >= geometry.points.shape[1]:
            return frozen(np.zeros(len(self.edge)))
        return frozen(geometry.coordinate(axis, self.edge, self._fraction))


class CellPoints(Points):
    """`count` places in a grid or a mesh, known by a function that gives their coordinates."""

    def __init__(self, dimension: int, count: int, coordinate: Callable[[int], Array]) -> None:
        self._dimension = dimension
        self._count = count
        self._find = coordinate
        self._clock = None

    def __len__(self) -> int:
        return self._count

    def _on_networks_only(self) -> NoReturn:
        raise ProblemError("p.edge, p.s and p.length exist on networks only; use p.x, p.y and p.z")

    edge = s = length = property(_on_networks_only)  # type: ignore[assignment]

    def _coordinate(self, axis: int) -> Array:
        return frozen(self._find(axis).ravel() if axis < self._dimension else np.zeros(self._count))


def vertex_points(topology: Topology, vertices: Array) -> Points:
    """Return `vertices` as `Points`. On a network, each is on the first edge that ends there."""
    if cells := topology.cells:
        return CellPoints(cells.dimension, len(vertices), lambda axis: cells.points[vertices, axis])
    ends = np.column_stack([topology.tails, topology.heads]).ravel()
    end = np.unique(ends, return_index=True)[1][vertices]
    return Points(topology, end // 2, lambda: (end % 2).astype(float))
