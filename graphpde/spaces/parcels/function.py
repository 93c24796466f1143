"""Functions on a network that are exponential along each parcel, and jump between parcels."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from graphpde.spaces.base import Function, Space
from graphpde.spaces.data.sampling import function_in
from graphpde.spaces.network.extended import ExtendedGraph
from graphpde.support.arrays import Array, frozen, is_number, offsets, ragged, read_only
from graphpde.support.compiled import kernel
from graphpde.topology.records import finite, indices, require

#: The columns of `Profiles.table`.
START, END, FIRST, LAST, BEND = range(5)
_INSIDE = 1e-13  # of an edge's length: how far from a jump the value beside it is taken


class Profiles(NamedTuple):
    """The parcels of all edges. Those of edge e are the rows from ``starts[e]`` of the `table`.

    A row has the shares of the edge at which the parcel starts and ends, the values there, and its
    bend κ. Along the parcel, the function is a + b exp(κ u) for 0 ≤ u ≤ 1, or linear if κ is 0.
    """

    starts: Array
    table: Array

    @classmethod
    def of(cls, starts: Array, table: Array) -> Profiles:
        """Return the profiles with these arrays, in the types that the kernels expect."""
        return cls(read_only(starts, np.int64), read_only(table))

    @classmethod
    def constant(cls, values: Array) -> Profiles:
        """Return the profiles with one value on each edge."""
        table = np.zeros((len(values), 5))
        table[:, END], table[:, FIRST], table[:, LAST] = 1.0, values, values
        return cls.of(np.arange(len(values) + 1), table)

    @classmethod
    def read(cls, starts: Array, table: Array, n_edges: int) -> Profiles:
        """Check the two arrays of a saved file, and return their profiles."""
        table = finite(table, (len(table), 5), "parcels")
        starts = indices(starts, len(table) + 1, "parcels")
        require(len(starts) == n_edges + 1 and np.diff(starts).min() > 0, "parcels")
        require(starts[0] == 0 and starts[-1] == len(table), "parcels")
        return cls.of(starts, table)


@kernel(allocates=False)
def parcel_at(profiles: Profiles, edge: int, share: float) -> int:
    """Return the row of the parcel that lies at this share of an edge."""
    low, high = profiles.starts[edge], profiles.starts[edge + 1] - 1
    while low < high:
        middle = (low + high) // 2
        if share < profiles.table[middle, END]:
            high = middle
        else:
            low = middle + 1
    return low


@kernel(allocates=False)
def value_in(profiles: Profiles, row: int, share: float) -> float:
    """Return the value of one parcel at this share of its edge."""
    table = profiles.table
    first, last, bend = table[row, FIRST], table[row, LAST], table[row, BEND]
    width = table[row, END] - table[row, START]
    if first == last or width <= 0:
        return first
    part = min(max((share - table[row, START]) / width, 0.0), 1.0)
    if bend > 0:
        return last + (first - last) * np.expm1(-bend * (1 - part)) / np.expm1(-bend)
    return first + (last - first) * (np.expm1(bend * part) / np.expm1(bend) if bend else part)


class Parcels(Function):
    """A function with values of its own at the vertices, and `Profiles` along the edges.

    The profiles are found when they are first needed.
    """

    gauss_points = 5

    def __init__(self, space: Space, vertices: Array, find: Callable[[], Profiles]) -> None:
        self.space = space
        self._vertices = frozen(vertices)
        self._find = find

    @classmethod
    def of(cls, space: Space, data: Any, keyword: str, capacity: Array) -> Parcels:
        """Sample steady data. Unless it is a field, a vertex gets the mean of its edges."""
        topology = space.topology
        function = function_in(data, topology, keyword)
        if isinstance(function, Parcels):
            return function
        if function:
            profiles = _fitted(function, space.resolution())
            return cls(space, function.at_vertices(), lambda: profiles)
        if is_number(data) and np.isfinite(data):
            profiles = Profiles.constant(np.full(topology.n_edges, float(data)))
            return cls(space, np.full(topology.n_vertices, float(data)), lambda: profiles)
        mesh = ExtendedGraph(topology, space.resolution())
        samples = mesh.source(data, keyword)
        if samples.shape == (topology.n_edges,):
            profiles = Profiles.constant(samples)
        else:
            profiles = _fitted(mesh.function_of(samples), space.resolution())
        vertices = mesh.initial_values(samples, capacity)[mesh.n_inner :].copy()
        return cls(space, vertices, lambda: profiles)

    @cached_property
    def profiles(self) -> Profiles:
        return self._find()

    @property
    def values(self) -> Array:
        return self._vertices

    def at_vertices(self) -> Array:
        return self._vertices

    def evaluate(self, edge: Array, s: Array) -> Array:
        rows, part = self._locate(edge, s)
        _, _, first, last, bend = np.moveaxis(self.profiles.table[rows], -1, 0)
        fall = -np.maximum(abs(bend), 1e-100)
        risen = np.expm1(fall * np.where(bend > 0, 1 - part, part)) / np.expm1(fall)
        inside = first + (last - first) * np.where(bend > 0, 1 - risen, risen)
        topology = self.space.topology
        ends = [self._vertices[x[edge]] for x in (topology.tails, topology.heads)]
        return np.select([s <= 0, s >= topology.lengths[edge]], ends, inside)

    def slope(self, edge: Array, s: Array) -> Array:
        rows, part = self._locate(edge, s)
        start, end, first, last, bend = np.moveaxis(self.profiles.table[rows], -1, 0)
        fall = -np.maximum(abs(bend), 1e-100)
        rate = fall * np.exp(fall * np.where(bend > 0, 1 - part, part)) / np.expm1(fall)
        width = np.maximum(end - start, 1e-300) * self.space.topology.lengths[edge]
        return (last - first) * rate / width

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        starts, table = self.profiles
        edge, j = ragged(np.diff(starts)[edges] + 1)
        edge += edges.start
        shares = np.where(j > 0, table[starts[edge] + j - 1, END], 0.0)
        return edge, shares * self.space.topology.lengths[edge]

    def _locate(self, edge: Array, s: Array) -> tuple[Array, Array]:
        """Return the row of the parcel at each place, and how far along the parcel it lies."""
        starts, table = self.profiles
        share = s / self.space.topology.lengths[edge]
        rows = np.searchsorted(self._keys, 2 * edge + share, side="right")
        rows = np.clip(rows, starts[edge], starts[edge + 1] - 1)
        start, end = table[rows, START], table[rows, END]
        return rows, np.clip((share - start) / np.maximum(end - start, 1e-300), 0, 1)

    @cached_property
    def _keys(self) -> Array:
        """A number for the end of each parcel, which rises through all edges."""
        starts, table = self.profiles
        return 2 * ragged(np.diff(starts))[0] + table[:, END]


def _fitted(function: Function, intervals: Array) -> Profiles:
    """Return the profiles that agree with a function at both ends and the middle of each parcel.

    The edges are cut into so many `intervals`, and wherever the function has a break.
    """
    lengths = function.space.topology.lengths
    even, j = ragged(intervals + 1)
    edge, s = function.breaks(slice(0, len(lengths)))
    edge, shares = np.r_[even, edge], np.r_[j / intervals[even], s / lengths[edge]]
    order = np.lexsort((shares, edge))
    edge, shares = edge[order], shares[order]
    kept = np.flatnonzero((edge[:-1] == edge[1:]) & (np.diff(shares) > 10 * _INSIDE))
    edge, start, end = edge[kept], shares[kept], shares[kept + 1]
    first, middle, last = (
        function.evaluate(edge, x * lengths[edge])
        for x in (start + _INSIDE, (start + end) / 2, end - _INSIDE)
    )
    early, late = middle - first, last - middle
    is_monotone = np.sign(early) * np.sign(late) > 0
    bend = 2 * np.log(np.divide(late, early, out=np.ones(len(edge)), where=is_monotone))
    starts = offsets(np.bincount(edge, minlength=len(lengths)))
    return Profiles.of(starts, np.column_stack([start, end, first, last, bend]))
