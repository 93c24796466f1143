"""Cut edges at new vertices."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, is_number, offsets, ragged
from graphpde.support.errors import GraphError, ProblemError, counted, listing, positive
from graphpde.topology.attributes import LENGTH_NAMES, column, find_name, numbers
from graphpde.topology.curves import Curves
from graphpde.topology.labels import Labels
from graphpde.topology.locating import coordinates, how_far, nearest
from graphpde.topology.network import Topology

#: The vertex attribute that lists, with commas, the attributes that `split` interpolated there.
INTERPOLATED = "_interpolated"
_SAME = 1e-9  # places closer than this fraction of their edge count as one


def split(network: Topology, points: Any, at: Any, within: Any) -> Topology:
    """Insert new vertices near `points` or `at` places on edges; see `MetricGraph.split`."""
    if points is None and (at is None or within is not None):
        raise GraphError(
            "give the places as split({label: (x, y)}, within=...) or split(at={label: (edge, s)})"
        )
    places = [] if points is None else _near_points(network, points, within)
    places += [] if at is None else _along_edges(network, at)
    labels = [label for label, _, _ in places]
    if taken := [label for label in labels if label in network.labels]:
        raise GraphError(
            f"the graph has the label {listing(taken)} already; give the new vertices other names, "
            "which for a GeoSeries are its index"
        )
    if len(set(labels)) < len(labels):
        raise GraphError("split names a new vertex more than once; give each a label of its own")
    if not places:
        return network
    edges = np.array([edge for _, edge, _ in places])
    return _cut(network, labels, edges, np.array([fraction for _, _, fraction in places]))


def _near_points(network: Topology, points: Any, within: Any) -> list[tuple[Hashable, int, float]]:
    if not hasattr(points, "keys"):
        raise GraphError("split needs a label for each point, as in {'leak': (x, y)}")
    is_frame = hasattr(points, "index")
    labels = points.index.tolist() if is_frame else list(points)
    if not labels:
        return []
    if not hasattr(points, "columns") and not hasattr(points, "crs"):
        points = points.to_numpy() if is_frame else list(points.values())
    rows = coordinates(points, network)
    if rows.shape[:-1] != (len(labels),):
        raise GraphError("split takes one point for each label; for an edge and s, use at=")
    found = nearest(network, rows)
    is_far = found.is_far if within is None else found.distances > positive("within", within)
    if is_far.any():
        k = int(is_far.argmax())
        others = f", and {counted(is_far.sum() - 1, 'other point')} too" * int(is_far.sum() > 1)
        raise GraphError(
            f"the point {labels[k]!r} at {how_far(network, rows[k], found.distances[k])}{others}; "
            "correct it, or allow that distance with within="
        )
    return list(zip(labels, found.edges.tolist(), found.fractions.tolist(), strict=True))


def _along_edges(network: Topology, at: Any) -> list[tuple[Hashable, int, float]]:
    if not hasattr(at, "items"):
        raise GraphError("at= needs a label for each place, as in at={'gauge': (edge, s)}")
    places = []
    for label, place in at.items():
        if not (isinstance(place, tuple | list) and len(place) == 2 and is_number(place[1])):
            raise GraphError(
                f"at[{label!r}] must be an edge and a distance along it, as in ((u, v), 2.5), not "
                f"{place!r:.60}"
            )
        edge, backwards = network.find_edge(place[0])
        length = network.lengths[edge]
        if not -_SAME <= (fraction := place[1] / length) <= 1 + _SAME:
            raise ProblemError(
                f"s={place[1]:g} is not on {network.edge_name(edge)}; s runs from 0 to its length, "
                f"{length:g}"
            )
        places.append((label, edge, 1 - fraction if backwards else fraction))
    return places


def _cut(network: Topology, labels: Sequence[Hashable], edges: Array, fractions: Array) -> Topology:
    """Cut edges at the given fractions, and label the new vertices.

    The new vertices come last, in the order of their labels. An edge's parts take its place in the
    order of the edges.
    """
    n = network.n_vertices
    inside = np.flatnonzero((fractions > _SAME) & (fractions < 1 - _SAME))
    inside = inside[np.lexsort((fractions[inside], edges[inside]))]
    is_new = (np.diff(edges[inside], prepend=-1) > 0) | (
        np.diff(fractions[inside], prepend=0) > _SAME
    )
    cuts = inside[is_new]
    made = np.sort(cuts)
    vertices = np.where(fractions < 0.5, network.tails[edges], network.heads[edges])
    vertices[inside] = n + np.searchsorted(made, cuts)[np.cumsum(is_new) - 1]
    others = np.setdiff1d(np.arange(len(labels)), made).tolist()
    aliases = {**network.labels.aliases, **{labels[k]: int(vertices[k]) for k in others}}

    parent, part = ragged(np.bincount(edges[cuts], minlength=network.n_edges) + 1)
    later = np.flatnonzero(part)
    tails, heads = network.tails[parent], network.heads[parent]
    tails[later] = heads[later - 1] = vertices[cuts]
    start, stop = np.zeros(len(parent)), np.ones(len(parent))
    start[later] = stop[later - 1] = fractions[cuts]
    places = edges[made], fractions[made]
    positions = network.positions
    if network.geometry is not None:
        positions = np.vstack([np.asarray(positions), network.geometry.locate(*places)])
    return replace(
        network,
        labels=Labels((*network.labels.names, *(labels[k] for k in made)), aliases),
        tails=tails,
        heads=heads,
        lengths=network.lengths[parent] * (stop - start),
        positions=positions,
        curves=network.curves and _parts(network.curves, parent, start, stop),
        edge_attributes=_edge_attributes(network, parent, stop - start),
        vertex_attributes=_vertex_attributes(network, *places),
        keys=None if network.keys is None else network.keys[parent],
    )


def _parts(curves: Curves, parent: Array, start: Array, stop: Array) -> Curves:
    whole = curves.take(parent)
    part, before = whole.knots
    inner = np.flatnonzero((before > start[part] + _SAME) & (before < stop[part] - _SAME))
    each = np.arange(len(parent))
    owners = np.r_[each, part[inner], each]
    order = np.argsort(owners, kind="stable")
    points = np.vstack([whole.locate(each, start), whole.points[inner], whole.locate(each, stop)])
    shares = (np.r_[start, before[inner], stop] - start[owners]) / (stop - start)[owners]
    return Curves(points[order], offsets(np.bincount(owners)), curves.geographic, shares[order])


def _edge_attributes(network: Topology, parent: Array, shares: Array) -> dict[Any, Array]:
    """Return the attributes of the parts of the edges.

    A length is divided among the parts. An attribute ``geometry`` is dropped if there are curves.
    """
    attributes = {}
    for name, values in network.edge_attributes.items():
        is_length = find_name([name], *LENGTH_NAMES) and np.isfinite(numbers(values)).all()
        if is_length:
            attributes[name] = column(numbers(values)[parent] * shares)
        elif network.curves is None or not find_name([name], "geometry"):
            attributes[name] = column(values[parent])
    return attributes


def _vertex_attributes(network: Topology, edges: Array, fractions: Array) -> dict[Any, Array]:
    """Return the vertex attributes, extended to the new vertices.

    Numbers are interpolated linearly along an edge. Anything else is kept where both ends agree.
    """
    if not network.vertex_attributes or not len(edges):
        return dict(network.vertex_attributes)
    attributes = {}
    for name, values in network.vertex_attributes.items():
        tails, heads = values[network.tails[edges]], values[network.heads[edges]]
        pairs = zip(tails.tolist(), heads.tolist(), fractions.tolist(), strict=True)
        added = [_between(*pair) for pair in pairs]
        axis = _axis(network, values)
        if axis is not None and network.geometry is not None:
            added = network.geometry.coordinate(axis, edges, fractions).tolist()
        if find_name([name], "boundary") and values.dtype == bool:
            added = [False] * len(edges)
        attributes[name] = column([*values.tolist(), *added])
    before = network.vertex_attributes.get(INTERPOLATED, np.full(network.n_vertices, None))
    names = ",".join(str(name) for name in attributes if name != INTERPOLATED)
    return attributes | {INTERPOLATED: column([*before, *[names] * len(edges)])}


def _axis(network: Topology, values: Array) -> int | None:
    """Return the axis whose coordinates equal these values, or None."""
    columns = () if network.positions is None else network.positions.T
    return next((k for k, x in enumerate(columns) if np.array_equal(x, numbers(values))), None)


def _between(first: Any, second: Any, fraction: float) -> Any:
    if isinstance(first, bool) and isinstance(second, bool):
        return first and second
    if (first == second) is True:
        return first
    if is_number(first) and is_number(second) and max(abs(first), abs(second)) < 2**53:
        return first + fraction * (second - first)
    return None


def at_own_vertices(network: Topology, name: Any) -> Array:
    """Return a vertex attribute as amounts: 0 where it is missing or `split` interpolated it."""
    values = network.vertex_attributes[name]
    is_missing = np.array([x is None or x != x for x in values.tolist()])
    return np.where(is_missing | is_interpolated(network, name), 0.0, numbers(values))


def is_interpolated(network: Topology, name: Any) -> Array:
    """Return a mask of the vertices at which `split` interpolated an attribute."""
    marks = network.vertex_attributes.get(INTERPOLATED, np.full(network.n_vertices, None))
    return np.array([str(name) in str(x or "").split(",") for x in marks.tolist()])


def marked_as_given(marks: Array, name: Any) -> Array:
    """Return the column `INTERPOLATED` without `name`, for an attribute that was set anew."""
    kept = ([x for x in str(mark or "").split(",") if x != str(name)] for mark in marks.tolist())
    return column(",".join(names) or None for names in kept)
