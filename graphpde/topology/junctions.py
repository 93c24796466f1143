"""Find where polylines meet, and cut them there into edges."""

from __future__ import annotations

import numpy as np

from graphpde.arrays import Array, offsets, ragged
from graphpde.topology.curves import EARTH_RADIUS, Curves
from graphpde.topology.labels import number_ends
from graphpde.topology.network import components


def snapped(lines: Curves, tolerance: float) -> Curves:
    """Move ends within `tolerance` together, and onto a point of another line as near."""
    from scipy.spatial import KDTree

    space = _on_the_sphere(lines.points) if lines.geographic else lines.points
    line = ragged(lines.counts)[0]
    ends = np.column_stack([lines.starts[:-1], lines.starts[1:] - 1]).ravel()
    end_tree = KDTree(space[ends])
    close = end_tree.query_pairs(tolerance, output_type="ndarray")
    group = components(len(ends), close[:, 0], close[:, 1])
    home = ends[np.unique(group, return_index=True)[1]]

    inner = np.delete(np.arange(len(line)), ends)
    near = end_tree.sparse_distance_matrix(KDTree(space[inner]), tolerance, output_type="ndarray")
    near = near[np.argsort(-near["v"], kind="stable")]  # so that the nearest is written last
    asker = group[near["i"]].astype(np.int64)
    point = inner[near["j"]]
    size = len(lines.counts)
    foreign = ~np.isin(asker * size + line[point], group.astype(np.int64) * size + line[ends])
    home[asker[foreign]] = point[foreign]
    points = lines.points.copy()
    points[ends] = points[home[group]]
    return Curves(points, lines.starts, lines.geographic)


def _on_the_sphere(points: Array) -> Array:
    lon, lat = np.radians(points).T
    directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.column_stack(directions)


def cut(lines: Curves, crossings: bool) -> tuple[Curves, Array, Array, Array]:
    """Cut at every point where some line ends; with `crossings`, at every shared point.

    Returns the pieces, the line of each, their ends as rows of two vertices, and the positions.
    """
    line = ragged(lines.counts)[0]
    sites, site = np.unique(lines.points @ [1, 1j], return_inverse=True)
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
