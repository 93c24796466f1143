"""The polylines that edges follow, and distances along them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, frozen, offsets, ragged

EARTH_RADIUS = 6_371_008.8  # the mean radius, in metres


def distances(start: Array, end: Array, geographic: bool) -> Array:
    """Return Euclidean distances, or great-circle metres between (longitude, latitude) points."""
    if not geographic:
        return np.linalg.norm(end - start, axis=-1)
    half = np.sin(np.radians(end[..., :2] - start[..., :2]) / 2) ** 2
    parallels = np.cos(np.radians(start[..., 1])) * np.cos(np.radians(end[..., 1]))
    haversine = np.clip(half[..., 1] + parallels * half[..., 0], 0, 1)
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(haversine))


def could_be_degrees(points: Array) -> bool:
    """Return whether the points lie in the range of (longitude, latitude)."""
    return points.shape[1] >= 2 and not (np.abs(points[:, :2]) > (360, 90)).any()


def aspect(points: Array, geographic: bool) -> Array:
    """Return a scale factor for each coordinate, so that shapes are locally undistorted."""
    factors = np.ones(points.shape[1])
    if geographic:
        factors[0] = np.cos(np.radians((points[:, 1].min() + points[:, 1].max()) / 2))
    return factors


@dataclass(frozen=True, eq=False)
class Curves:
    """One polyline for each edge, stored in flat arrays.

    Edge ``e`` runs through ``points[starts[e]:starts[e + 1]]``, from its tail to its head. An
    edge's length is spread evenly over its curve, unless `fractions` say how much of it lies before
    each point.
    """

    points: Array
    starts: Array
    geographic: bool = False
    fractions: Array | None = None

    def __post_init__(self) -> None:
        frozen(self.points), frozen(self.starts)

    @classmethod
    def straight(cls, tails: Array, heads: Array, geographic: bool = False) -> Curves:
        """Return the straight lines between two arrays of points."""
        points = np.stack([tails, heads], axis=1).reshape(-1, tails.shape[1])
        return cls(points, np.arange(0, len(points) + 1, 2), geographic)

    @classmethod
    def through(cls, paths: Sequence[Any]) -> Curves:
        """Return the curves through the given paths, each of which is a list of points."""
        return cls(np.concatenate(paths), offsets(np.fromiter(map(len, paths), int, len(paths))))

    def __getitem__(self, edge: int) -> Array:
        return self.points[self.starts[edge] : self.starts[edge + 1]]

    @property
    def counts(self) -> Array:
        """The number of points on each curve."""
        return np.diff(self.starts)

    @property
    def tips(self) -> Array:
        """The first and the last point of each curve."""
        return self.points[np.column_stack([self.starts[:-1], self.starts[1:] - 1])]

    def lengths(self, geographic: bool) -> Array:
        """Return the length of each curve."""
        return np.add.reduceat(self._pieces(geographic), self.starts[:-1])

    @cached_property
    def knots(self) -> tuple[Array, Array]:
        """The edge of each point, and the fraction of that edge which lies before the point."""
        edge, place = ragged(self.counts)
        if self.fractions is not None:
            return edge, self.fractions
        totals = self.lengths(self.geographic)[edge]
        even = (place > 0) / (self.counts[edge] - 1)
        shares = np.divide(self._pieces(self.geographic), totals, out=even, where=totals > 0)
        running = np.cumsum(shares)
        fraction = np.minimum(running - running[self.starts[edge]], 1.0)
        fraction[self.starts[1:] - 1] = 1.0
        return edge, fraction

    def coordinate(self, axis: int, edge: Array, fraction: Array) -> Array:
        """Return one coordinate of the points at the given fractions of the given edges."""
        values = self.points[:, axis]
        if len(values) == 2 * (len(self.starts) - 1):
            return values[::2][edge] * (1 - fraction) + values[1::2][edge] * fraction
        owner, before = self.knots
        return np.interp(2 * edge + fraction, 2 * owner + before, values)

    def locate(self, edge: Array, fraction: Array) -> Array:
        """Return the points at the given fractions of the given edges."""
        axes = range(self.points.shape[1])
        return np.stack([self.coordinate(axis, edge, fraction) for axis in axes], axis=-1)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """Return the edge, and the fraction along it, that lie nearest to each of `points`."""
        from scipy.spatial import KDTree

        scale = aspect(self.points, self.geographic)[: points.shape[1]]
        corners = self.points[:, : len(scale)] * scale
        points = points * scale
        owner, before = self.knots
        first = np.flatnonzero(owner[:-1] == owner[1:])
        start = corners[first]
        step = corners[first + 1] - corners[first]
        size = np.linalg.norm(step, axis=1)

        # Put markers on the segments, at most `gap` apart. The nearest segment then has a marker
        # that is at most `gap` further from the point than the nearest marker is.
        gap = size.mean() or 1.0
        counts = np.floor(size / gap).astype(int) + 1
        piece, place = ragged(counts)
        tree = KDTree(start[piece] + step[piece] * ((place + 0.5) / counts[piece])[:, None])
        found = tree.query_ball_point(points, tree.query(points)[0] + gap)
        sizes = np.fromiter(map(len, found), int, len(found))
        asker = ragged(sizes)[0]
        piece = piece[np.concatenate(found)]

        offset = points[asker] - start[piece]
        along = (offset * step[piece]).sum(axis=1) / np.maximum(size[piece] ** 2, 1e-300)
        along = np.clip(along, 0, 1)
        miss = np.linalg.norm(offset - along[:, None] * step[piece], axis=1)
        best = np.lexsort((piece, miss, asker))[offsets(sizes)[:-1]]
        knot = first[piece[best]]
        return owner[knot], before[knot] + along[best] * (before[knot + 1] - before[knot])

    def take(self, edges: Array, backwards: Array | bool = False) -> Curves:
        """Return the curves of some edges, reversed where `backwards` is true."""
        counts = self.counts[edges]
        run, place = ragged(counts)
        turned = np.broadcast_to(backwards, len(edges))[run]
        index = self.starts[edges][run] + np.where(turned, counts[run] - 1 - place, place)
        fractions = None if self.fractions is None else np.abs(turned - self.fractions[index])
        return Curves(self.points[index], offsets(counts), self.geographic, fractions)

    def _pieces(self, geographic: bool) -> Array:
        """Return the distance of each point from the one before it on its curve."""
        pieces = np.concatenate([[0.0], distances(self.points[:-1], self.points[1:], geographic)])
        pieces[self.starts[:-1]] = 0.0
        return pieces
