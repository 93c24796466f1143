"""Simplicial meshes of a domain times an interval of time, and their refinement by bisection."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from graphpde.support.arrays import Array
from graphpde.topology.domains.simplices import Simplices


@dataclass(frozen=True, eq=False)
class Cylinder:
    """A simplicial mesh of space and time. The last coordinate of its `points` is the time.

    A network is cut open into one sheet for each edge. A point on the borders of several sheets has
    a copy in each, and the copies share one of the `unknowns`. Elsewhere each point has its own
    unknown. For each simplex, `roots` gives the spatial cell that it lies over, and `generations`
    the number of bisections that made it.
    """

    points: Array
    simplices: Array
    unknowns: Array
    roots: Array
    generations: Array

    @classmethod
    def over(cls, points: Array, cells: Array, nodes: Array, times: Array) -> Cylinder:
        """Return the mesh over a spatial mesh and some `times`.

        Each prism, a cell times a time step, is split by the sorted order of its corners, so that
        neighbouring prisms fit together in any dimension.
        """
        n = len(points)
        k = cells.shape[1]
        steps = np.arange(len(times))
        cells = np.sort(cells, axis=1).astype(np.int32)
        slab = np.stack(
            [np.hstack([cells[:, : j + 1], cells[:, j:] + n]) for j in range(k)], axis=1
        )
        simplices = (slab.reshape(-1, k + 1) + n * steps[:-1, None, None].astype(np.int32)).reshape(
            -1, k + 1
        )
        return cls(
            np.column_stack([np.tile(points, (len(times), 1)), times.repeat(n)]),
            simplices,
            (nodes + (nodes.max() + 1) * steps[:, None]).ravel().astype(np.int32),
            np.tile(np.arange(len(cells), dtype=np.int32).repeat(k), len(times) - 1),
            np.zeros(len(simplices), np.int8),
        )

    @property
    def dimension(self) -> int:
        """The number of coordinates, including the time."""
        return self.points.shape[1]

    @cached_property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.unknowns.max()) + 1

    @cached_property
    def corners(self) -> Array:
        """The unknowns of each simplex."""
        return (
            self.simplices
            if self.size == len(self.points) and (np.diff(self.unknowns) == 1).all()
            else self.unknowns[self.simplices]
        )

    @cached_property
    def copies(self) -> Array:
        """The index of one point for each unknown."""
        copies = np.empty(self.size, np.intp)
        copies[self.unknowns] = np.arange(len(self.unknowns))
        return copies

    @cached_property
    def _lifetimes(self) -> tuple[Array, Array]:
        times = [self.points[:, -1][column] for column in self.simplices.T]
        return np.minimum.reduce(times), np.maximum.reduce(times)

    def crossing(self, time: float) -> tuple[Array, float]:
        """Return the simplices that the plane at a time cuts, and the time that was used.

        The time is shifted slightly, so that the plane passes through no mesh point.
        """
        first, last = self._lifetimes
        end = float(self.points[:, -1].max())
        time = max(time - 1e-11 * end, 1e-11 * end)
        return np.flatnonzero((first < time) & (time <= last)), time

    def locate(self, places: Array, time: float) -> tuple[Array, Array]:
        """Return the simplex of each place at one time, and its corners' weights (NaN outside)."""
        chosen, time = self.crossing(time)
        first, last = (x[chosen] for x in self._lifetimes)
        used, corners = np.unique(self.simplices[chosen], return_inverse=True)
        points = self.points[used]
        wanted = np.column_stack([places, np.full(len(places), time)])
        corners = corners.reshape(len(chosen), -1)
        # The search is quickest where simplices are as long in time as in space.
        stretch = np.median(np.ptp(points[corners, 0], axis=1)) / np.median(last - first)
        points[:, -1] *= stretch
        wanted[:, -1] *= stretch
        cell, weights = Simplices(points, corners).find(wanted)
        return chosen[cell], weights

    def section(self, time: float) -> tuple[Array, Array]:
        """Return the simplices that the plane at a time cuts, and where it cuts their edges.

        An edge that is not cut has NaN.
        """
        chosen, time = self.crossing(time)
        ends = self.points[
            self.simplices[chosen][:, list(combinations(range(self.dimension + 1), 2))]
        ]
        (start, stop) = np.moveaxis(ends[..., :-1], 2, 0)
        (early, late) = np.moveaxis(ends[..., -1], 2, 0)
        cut = (early < time) != (late < time)
        part = np.where(cut, (time - early) / np.where(cut, late - early, 1.0), np.nan)
        return chosen, start + part[..., None] * (stop - start)

    def bisected(self, marked: Array, times: int) -> tuple[Cylinder, list[Array]]:
        """Bisect the `marked` simplices `times` times, and others until no node is left hanging.

        This is Maubach's rule, which produces only a few shapes. Return the new mesh, and in
        batches, the two unknowns between which each new unknown lies.
        """
        work = _Bisection(self)
        wanted = np.zeros(len(self.simplices), np.int8)
        wanted[marked] = times
        while (chosen := (wanted > 0) | work.hanging()).any():
            wanted = np.r_[wanted[~chosen], np.tile(np.maximum(wanted[chosen] - 1, 0), 2)]
            work.split(chosen)
        return Cylinder(
            work.points, work.simplices, work.unknowns, work.roots, work.generations
        ), work.parents


class _Midpoints:
    """A numbering of the midpoints of edges, each numbered when its edge's key first occurs."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._keys = np.empty(0, np.int64)
        self._numbers = np.empty(0, np.int32)

    def has(self, keys: Array) -> Array:
        if not len(self._keys):
            return np.zeros(keys.shape, bool)
        return (
            self._keys[np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)] == keys
        )

    def of(self, keys: Array) -> tuple[Array, Array]:
        """Return the number for each key, and the indices in `keys` of the new ones."""
        fresh = np.flatnonzero(~self.has(keys))
        distinct, first = np.unique(keys[fresh], return_index=True)
        places = np.searchsorted(self._keys, distinct)
        self._numbers = np.insert(self._numbers, places, self.count + np.arange(len(distinct)))
        self._keys = np.insert(self._keys, places, distinct)
        self.count = self.count + len(distinct)
        return self._numbers[np.searchsorted(self._keys, keys)], fresh[first]


def _keys(first: Array, second: Array) -> Array:
    return (np.minimum(first, second).astype(np.int64) << 32) + np.maximum(first, second)


class _Bisection:
    def __init__(self, mesh: Cylinder) -> None:
        self.points = mesh.points
        self.simplices = mesh.simplices
        self.unknowns = mesh.unknowns
        self.roots = mesh.roots
        self.generations = mesh.generations
        self.parents = list[Array]()
        self._of_points = _Midpoints(len(mesh.points))
        self._of_unknowns = _Midpoints(mesh.size)
        self._touched = np.zeros(mesh.size, bool)
        self._glued = mesh.corners is not mesh.simplices

    def hanging(self) -> Array:
        """Return a mask of the simplices that have a hanging node: an edge that was halved."""
        near = np.flatnonzero(self._touched[self.unknowns][self.simplices].sum(axis=1) > 1)
        hanging = np.zeros(len(self.simplices), bool)
        corners = self.simplices[near].T
        for first, second in combinations(corners, 2):
            hanging[near] |= self._of_unknowns.has(self._shared(first, second))
        self._touched[:] = False  # next, check the children of these, which hold new points
        self._touched[self.unknowns[self.simplices[hanging]]] = True
        return hanging

    def split(self, chosen: Array) -> None:
        old = self.simplices[chosen]
        dimension = self.simplices.shape[1] - 1
        tag = dimension - self.generations[chosen].astype(int) % dimension
        first, second = old[:, 0], old[np.arange(len(old)), tag]
        middle, fresh = self._of_points.of(_keys(first, second))
        first, second = first[fresh], second[fresh]
        unknowns, fresh = self._of_unknowns.of(self._shared(first, second))
        self.parents.append(self.unknowns[np.column_stack([first[fresh], second[fresh]])])
        self.points = np.vstack([self.points, (self.points[first] + self.points[second]) / 2])
        self.unknowns = np.r_[self.unknowns, unknowns]
        self._touched = np.r_[self._touched, np.ones(len(fresh), bool)]
        self._touched[self.unknowns[old]] = True

        columns = np.arange(dimension + 1)
        tag = tag[:, None]
        near = np.where(columns == tag, middle[:, None], old)
        far = np.where(columns < tag, np.roll(old, -1, axis=1), near)
        self.simplices = np.vstack([self.simplices[~chosen], near, far])
        self.roots = np.r_[self.roots[~chosen], np.tile(self.roots[chosen], 2)]
        self.generations = np.r_[
            self.generations[~chosen], np.tile(self.generations[chosen] + 1, 2)
        ]

    def _shared(self, first: Array, second: Array) -> Array:
        """Return a key for each edge. Copies of an edge on the borders of sheets share a key."""
        if not self._glued:  # without shared points, each new point is its own unknown
            return _keys(first, second)
        upright = (self.points[first, :-1] == self.points[second, :-1]).all(axis=1)
        return np.where(
            upright, _keys(self.unknowns[first], self.unknowns[second]), -1 - _keys(first, second)
        )
