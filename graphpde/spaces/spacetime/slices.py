"""A function on a space-time mesh, at one time."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from graphpde.spaces.base import Function, Space
from graphpde.spaces.cells.space import CellSpace, require_inside
from graphpde.spaces.network.extended import ExtendedGraph
from graphpde.spaces.spacetime.space import SpaceTime
from graphpde.support.arrays import Array, frozen, ragged
from graphpde.topology import Topology

_MOST_NODES = 300_000  # of a space that only shows a slice


class Slice(Function):
    """The restriction to one time of a function on a space-time mesh.

    That function has a value at each unknown, or is `constant` on each simplex.

    The slice is evaluated exactly. Pictures and integrals use its interpolant on a space as fine as
    the mesh is at that time.
    """

    def __init__(self, cylinder: SpaceTime, own: Array, constant: bool, time: float) -> None:
        self.space = cylinder.base
        self._cylinder = cylinder
        self._own = own
        self._constant = constant
        self._time = time

    @cached_property
    def values(self) -> Array:
        cylinder = self._cylinder
        n = self.space.n_nodes
        if self._constant or not cylinder.is_layered:
            return frozen(self._on(self.space))
        place = self._time / cylinder.time.end * cylinder.time.steps
        k = min(int(place + 1e-9), cylinder.time.steps - 1)
        part = round(place - k, 12)
        return frozen(
            (1 - part) * self._own[k * n : (k + 1) * n]
            + part * self._own[(k + 1) * n : (k + 2) * n]
        )

    @cached_property
    def detailed(self) -> Function:
        mesh = self._cylinder.mesh
        space = self.space
        halvings = (
            math.ceil(mesh.generations[mesh.crossing(self._time)[0]].max() / mesh.dimension)
            + 2 * self._constant
        )
        for _ in range(halvings):
            if space.n_nodes * 2**space.dimension > _MOST_NODES:
                break
            space = _finer(space)
        return space.meshed.function(self.values if space is self.space else self._on(space))

    def record(self) -> dict[str, Any]:
        """Return the record of the whole space-time function, with the time of this slice."""
        own = {"values": self._own, "constant": self._constant, "at": self._time}
        return self._cylinder.record() | own

    def at_vertices(self) -> Array:
        return self.values[-self.space.topology.n_vertices :]

    def evaluate(self, edge: Array, s: Array) -> Array:
        topology = self.space.topology
        part = s / topology.lengths[edge]
        if topology.cells is None:
            return self._sample((2 * edge + part)[:, None])
        tail = topology.cells.points[topology.tails[edge]]
        head = topology.cells.points[topology.heads[edge]]
        return self._sample(tail + part[:, None] * (head - tail))

    def at_points(self, points: Array) -> Array:
        return require_inside(self._sample(points), points)

    def slope(self, edge: Array, s: Array) -> Array:
        return self._along.slope(edge, s)

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        return self._along.breaks(edges)

    def integral(self) -> float:
        return self.detailed.integral()

    def square(self, slopes: bool) -> float:
        return self.detailed.square(slopes)

    @property
    def _along(self) -> Function:
        return (
            self.detailed if self._cylinder.is_network else self.space.meshed.function(self.values)
        )

    def _on(self, space: Space) -> Array:
        if isinstance(space, ExtendedGraph):
            edge, j = ragged(space.intervals + 1)
            return space.envelope(
                self._sample((2 * edge + j / space.intervals[edge])[:, None]), np.maximum
            )
        return self._sample(np.asarray(space.topology.positions))

    def _sample(self, places: Array) -> Array:
        mesh = self._cylinder.mesh
        simplex, weights = mesh.locate(places, self._time)
        if self._constant:
            return self._own[simplex] + 0 * weights[:, 0]
        return (self._own[mesh.corners[simplex]] * weights).sum(axis=1)


def _finer(space: Space) -> Space:
    if isinstance(space, ExtendedGraph):
        return ExtendedGraph(space.topology, 2 * space.intervals)
    assert space.topology.cells is not None
    return CellSpace(Topology.of_cells(space.topology.cells.finer()))
