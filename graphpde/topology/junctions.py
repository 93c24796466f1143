"""Find where polylines meet, and cut them there into edges."""

from __future__ import annotations

from typing import Any

import numpy as np

from graphpde.support.arrays import Array, offsets, ragged
from graphpde.support.errors import GraphError
from graphpde.topology.curves import EARTH_RADIUS, Curves, distances
from graphpde.topology.labels import number_ends
from graphpde.topology.network import components


def snapped(lines: Curves, tolerance: float) -> Curves:
    """Move line ends within `tolerance` of each other together, and onto any line that close.

    An existing point of the other line is preferred to a new one in the middle of a segment.
    """
    from scipy.spatial import KDTree

    space = _on_the_sphere(lines.points) if lines.geographic else lines.points
    line = ragged(lines.counts)[0]
    ends = np.column_stack([lines.starts[:-1], lines.starts[1:] - 1]).ravel()
    end_tree = KDTree(space[ends])
    close = _pairs(end_tree, end_tree, tolerance)
    group = components(len(ends), close["i"], close["j"])
    home = ends[np.unique(group, return_index=True)[1]]

    inner = np.delete(np.arange(len(line)), ends)
    near = _pairs(end_tree, KDTree(space[inner]), tolerance)
    near = near[np.argsort(-near["v"], kind="stable")]  # so that the nearest is written last
    asker = group[near["i"]].astype(np.int64)
    point = inner[near["j"]]
    size = len(lines.counts)
    foreign = ~np.isin(asker * size + line[point], group.astype(np.int64) * size + line[ends])
    home[asker[foreign]] = point[foreign]
    points = lines.points.copy()
    points[ends] = points[home[group]]
    moved = Curves(points, lines.starts, lines.geographic)
    is_free = ~np.isin(np.arange(len(home)), asker[foreign])
    return _onto_segments(moved, ends, group, np.flatnonzero(is_free), tolerance)


def _onto_segments(
    lines: Curves, ends: Array, group: Array, free: Array, tolerance: float
) -> Curves:
    """Move each `free` group of ends to a new point on another line's segment, if one is near."""
    from scipy.spatial import KDTree

    def in_space(points: Array) -> Array:
        return _on_the_sphere(points) if lines.geographic else points

    points = lines.points.copy()
    line = ragged(lines.counts)[0]
    first = np.flatnonzero(line[:-1] == line[1:])
    steps = points[first + 1] - points[first]
    sizes = distances(points[first], points[first + 1], lines.geographic)
    gap = max(sizes.mean(), tolerance)  # the spacing of markers along the segments
    counts = (sizes // gap).astype(int) + 1
    segment, place = ragged(counts)
    markers = points[first[segment]] + steps[segment] * ((place + 0.5) / counts[segment])[:, None]
    tips = points[ends[np.unique(group, return_index=True)[1]]]
    near = _pairs(KDTree(in_space(tips[free])), KDTree(in_space(markers)), tolerance + gap)
    asker = free[near["i"]]
    segment = segment[near["j"]]
    size = np.int64(len(lines.counts))
    is_foreign = ~np.isin(asker * size + line[first[segment]], group * size + line[ends])
    asker, segment = asker[is_foreign], segment[is_foreign]

    scale = np.ones((len(asker), 2))
    if lines.geographic:
        scale[:, 0] = np.cos(np.radians(tips[asker, 1]))
    start, step = points[first[segment]], steps[segment]
    along = ((tips[asker] - start) * step * scale**2).sum(axis=1) / np.maximum(
        ((step * scale) ** 2).sum(axis=1), 1e-300
    )
    feet = start + along[:, None] * step
    misses = distances(tips[asker], feet, lines.geographic)
    hits = np.flatnonzero((misses <= tolerance) & (along > 0) & (along < 1))
    hits = hits[np.argsort(misses[hits], kind="stable")]
    hits = hits[np.unique(asker[hits], return_index=True)[1]]
    tips[asker[hits]] = feet[hits]
    points[ends] = tips[group]
    hits = hits[np.lexsort((along[hits], segment[hits]))]
    before = first[segment[hits]]
    counts = lines.counts + np.bincount(line[before], minlength=size)
    return Curves(
        np.insert(points, before + 1, feet[hits], axis=0), offsets(counts), lines.geographic
    )


def _pairs(first: Any, second: Any, distance: float) -> Array:
    """Return the pairs ``i``, ``j`` of points of two k-d trees within a distance ``v``."""
    count = first.count_neighbors(second, distance) if first.n and second.n else 0
    if count > 10**7 + 200 * (first.n + second.n):
        raise GraphError(
            f"snapping would compare {count:,} pairs of points, since so many lie close together; "
            "give a smaller snap=, or drop the copies of lines"
        )
    return first.sparse_distance_matrix(second, distance, output_type="ndarray")


def _on_the_sphere(points: Array) -> Array:
    lon, lat = np.radians(points).T
    directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.column_stack(directions)


def cut(lines: Curves, crossings: bool) -> tuple[Curves, Array, Array, Array]:
    """Cut lines at every point where some line ends; with `crossings`, at every shared point.

    Return the pieces, the line of each piece, its ends as a row of two vertices, and the positions
    of the vertices.
    """
    line = ragged(lines.counts)[0]
    places = lines.points @ [1, 1j]
    if lines.geographic and (places.real == 180).any():  # a line is cut at the antimeridian
        places[places.real == -180] += 360
    sites, site = np.unique(places, return_inverse=True)
    is_end = np.zeros(len(site), bool)
    is_end[lines.starts[:-1]] = is_end[lines.starts[1:] - 1] = True
    fresh = np.concatenate([[True], (np.diff(site) != 0) | (np.diff(line) != 0)])
    is_vertex = np.bincount(site, fresh) > (1 if crossings else np.inf)
    is_vertex[site[is_end]] = True

    cuts = np.flatnonzero(is_vertex[site])
    first, last = cuts[:-1], cuts[1:]
    # A point that is repeated on its line makes no piece, unless it is all of the line.
    moves = np.cumsum(fresh)
    real = (moves[last] > moves[first]) | (is_end[first] & is_end[last])
    first, last = (x[real & (line[cuts[:-1]] == line[cuts[1:]])] for x in (first, last))
    piece, place = ragged(last - first + 1)
    pieces = Curves(lines.points[first[piece] + place], offsets(last - first + 1), lines.geographic)
    used, ends = number_ends(np.column_stack([site[first], site[last]]).ravel().tolist())
    positions = np.column_stack([sites[used].real, sites[used].imag])
    return pieces, line[first], ends.reshape(-1, 2), positions


def repeated(pieces: Curves) -> tuple[Array, Array]:
    """Return two masks: pieces with a reversed twin, and exact copies of an earlier piece."""
    keys = [(pieces[k].tobytes(), pieces[k][::-1].tobytes()) for k in range(len(pieces.counts))]
    first = {forward: k for k, (forward, _) in reversed(list(enumerate(keys)))}
    twins = [backward in first and backward != forward for forward, backward in keys]
    return np.array(twins, bool), np.array([first[x] != k for k, (x, _) in enumerate(keys)], bool)
