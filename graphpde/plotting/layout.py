"""Choose where to draw the vertices and edges of a network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from graphpde.plotting.forces import untangled
from graphpde.support.arrays import Array, offsets, ragged, ranks
from graphpde.topology import Topology
from graphpde.topology.curves import Curves
from graphpde.topology.placement import place

_ARC_POINTS = 25


class Drawing(NamedTuple):
    """A point for each vertex and a curve for each edge, in two or three dimensions."""

    positions: Array
    curves: Curves


_drawings: WeakKeyDictionary[Topology, Drawing] = WeakKeyDictionary()


def drawing(topology: Topology, pos: Any = None) -> Drawing:
    """Return a drawing at the positions `pos`, the graph's own, or else a reproducible layout."""
    if pos is not None:
        bare = replace(topology, curves=None, edge_attributes={}, positions=None)
        topology = place(bare, pos, None, None)
    if topology not in _drawings:
        positions = topology.positions
        curves = topology.geometry
        if positions is None or curves is None or not np.ptp(curves.points, axis=0).any():
            positions = _layout(topology)
            curves = Curves.straight(positions[topology.tails], positions[topology.heads])
        elif positions.shape[1] == 1:
            positions, points = (np.pad(x, ((0, 0), (0, 1))) for x in (positions, curves.points))
            curves = Curves(points, curves.starts)
        _drawings[topology] = Drawing(
            positions, _with_hidden_edges_bent(topology, positions, curves)
        )
    return _drawings[topology]


def flattened(found: Drawing) -> Drawing:
    """Project a 3D drawing onto a plane: from above, or from a side if it is tall and narrow."""
    positions, curves = found
    if positions.shape[1] == 2:
        return found
    extent = np.ptp(curves.points, axis=0)
    is_upright = not curves.geographic and extent[2] > 1.5 * extent[:2].min()
    axes = [int(extent[:2].argmax()), 2] if is_upright else [0, 1]
    return Drawing(
        positions[:, axes],
        Curves(curves.points[:, axes], curves.starts, curves.geographic, curves.knots[1]),
    )


def _layout(topology: Topology) -> Array:
    import igraph

    links = np.flatnonzero(topology.tails != topology.heads)
    ends = np.column_stack([topology.tails, topology.heads])[links]
    graph = igraph.Graph(topology.n_vertices, ends.tolist())
    typical = np.median(topology.lengths)
    graph.es["length"] = np.clip(topology.lengths[links] / typical, 0.2, 5).tolist()
    graph.vs["index"] = range(topology.n_vertices)
    parts = sorted(graph.decompose(), key=igraph.Graph.vcount, reverse=True)
    placed = _packed([_component_layout(part) for part in parts])
    positions = np.empty((topology.n_vertices, 2))
    positions[np.concatenate([part.vs["index"] for part in parts])] = placed
    return positions


def _component_layout(graph: Any) -> Array:
    """Return positions for a connected graph, along its principal axes, with edges of about 1."""
    size = graph.vcount()
    if size <= 2:
        return np.column_stack([np.arange(size), np.zeros(size)])
    if size <= 600:
        points = np.array(graph.layout_kamada_kawai(weights=graph.es["length"]).coords)
    else:
        # A force layout untangles far sooner from the graph's coarse shape than from noise.
        points, diameter = _landmark_layout(graph)
        if diameter < np.sqrt(size) / 2:  # a small world; a road-like graph is flat already
            noise = np.random.default_rng(0).normal(0, 0.01, points.shape)
            points = untangled(
                (points + noise) * np.sqrt(size),
                np.array(graph.get_edgelist()),
                sweeps=int(np.clip(2e7 / (graph.ecount() + 20 * size), 5, 150)),
                temperature=np.sqrt(size) / 20,
            )
        elif size <= 4000:
            seed = points * np.sqrt(size) + np.random.default_rng(0).normal(0, 0.01, points.shape)
            points = np.array(
                graph.layout_kamada_kawai(seed=seed.tolist(), maxiter=20 * size).coords
            )
    points -= points.mean(axis=0)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    tails, heads = np.array(graph.get_edgelist()).T
    return points / (np.linalg.norm(points[tails] - points[heads], axis=1).mean() or 1.0)


def _landmark_layout(graph: Any, landmarks: int = 30) -> tuple[Array, float]:
    """Return a layout of unit size, by multidimensional scaling of distances to landmarks.

    The landmarks are a few vertices that lie far apart. Also return the greatest of the distances.
    """
    rows = []
    nearest = np.full(graph.vcount(), np.inf)
    for _ in range(landmarks):
        rows.append(np.array(graph.distances(int(nearest.argmax()))[0], float))
        nearest = np.minimum(nearest, rows[-1])
    squares = np.column_stack(rows) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    left, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    points = left[:, :2] * np.sqrt(sizes[:2])
    return points / np.ptp(points), float(np.max(rows))


def _packed(layouts: list[Array]) -> Array:
    """Lay the components out in rows."""
    sizes = np.array([np.ptp(points, axis=0) + 1 for points in layouts])
    width = max(sizes[:, 0].max(), 1.2 * np.sqrt(sizes.prod(axis=1).sum()))
    placed = []
    x = 0.0
    top = 0.0
    bottom = 0.0
    for points, (across, down) in zip(layouts, sizes, strict=True):
        if x + across > width:
            x = 0.0
            top = bottom
        placed.append(points + np.array([x - points[:, 0].min(), top - points[:, 1].max()]))
        x = x + across
        bottom = min(bottom, top - down)
    return np.concatenate(placed)


def _with_hidden_edges_bent(topology: Topology, positions: Array, curves: Curves) -> Curves:
    """Bend the straight edges that would hide each other, and open the loops into circles."""
    straight = np.flatnonzero(curves.counts == 2)
    _, group, sizes = np.unique(topology.pairs[straight], return_inverse=True, return_counts=True)
    is_loop = (topology.tails == topology.heads)[straight]
    hidden = is_loop | (sizes[group] > 1)
    if not hidden.any():
        return curves
    edges = straight[hidden]
    is_loop = is_loop[hidden, None]
    rank = ranks(group)[hidden, None]
    size = sizes[group][hidden, None]

    plane = positions[:, 0] + 1j * positions[:, 1]
    tail, head = plane[topology.tails[edges], None], plane[topology.heads[edges], None]
    t = np.linspace(0, 1, _ARC_POINTS)
    side = np.where(topology.tails[edges] < topology.heads[edges], 1, -1)[:, None]
    bend = side * (rank - (size - 1) / 2) * np.minimum(0.3, 1 / size)
    arcs = tail + (head - tail) * (t + 4j * bend * t * (1 - t))
    chords = np.abs(plane[topology.heads] - plane[topology.tails])
    typical = np.median(chords[chords > 0]) if chords.any() else 1.0
    radius = (
        0.2 * typical * (1 + rank / 2) * _open_side(topology, plane)[topology.tails[edges], None]
    )
    arcs = np.where(is_loop, tail + radius * (1 - np.exp(2j * np.pi * t)), arcs)

    counts = curves.counts
    counts[edges] = _ARC_POINTS
    edge, step = ragged(counts)
    bent = np.isin(edge, edges)
    points = np.empty((len(edge), positions.shape[1]))
    points[~bent] = curves.points[curves.starts[edge[~bent]] + step[~bent]]
    points[bent] = curves.locate(edge[bent], t[step[bent]])
    points[bent, 0] = arcs.real.ravel()
    points[bent, 1] = arcs.imag.ravel()
    return Curves(points, offsets(counts), curves.geographic)


def _open_side(topology: Topology, plane: Array) -> Array:
    """Return, for each vertex, which of twelve directions is least crowded by its edges."""
    ends = np.concatenate([topology.tails, topology.heads])
    away = plane[np.concatenate([topology.heads, topology.tails])] - plane[ends]
    away = np.divide(away, np.abs(away), out=np.zeros_like(away), where=away != 0)
    choices = 1j * np.exp(2j * np.pi * np.arange(12) / 12)
    crowding = [np.bincount(ends, np.exp(4 * (away / choice).real)) for choice in choices]
    return choices[np.argmin(crowding, axis=0)]
