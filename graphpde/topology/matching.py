"""Match dictionaries and pandas objects to the vertices or the edges that their keys name."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphpde.support.arrays import Array, is_integer
from graphpde.support.errors import listing, warn
from graphpde.topology.network import Topology


class Match(NamedTuple):
    """The result of matching keys to the vertices, or `by_edge` to the edges.

    `entries` has the index of each vertex's or edge's key among all keys, or −1. An edge is
    `turned` if its key names it from head to tail. `twins` are further keys for the same places, as
    rows (vertex or edge, key, turned). `unknown` keys name nothing in the graph.
    """

    by_edge: bool
    entries: Array
    turned: Array
    twins: Array
    unknown: list[Any]


def match(keys: Sequence[Any], topology: Topology) -> Match:
    """Match keys to the vertices or to the edges, whichever leaves fewer keys unknown.

    A tuple, for example, may be either a label or an edge.
    """
    vertices = _match_vertices(keys, topology)
    if not vertices.unknown or topology.cells:
        return vertices
    edges = _match_edges(keys, topology)
    return edges if len(edges.unknown) < len(vertices.unknown) else vertices


def match_index(data: Any, topology: Topology) -> Match:
    """Match the keys of a dictionary or the index of a pandas object, as `match` does.

    An index may also hold the edge numbers that `to_pandas` writes.
    """
    index = data.axes[-1] if hasattr(data, "axes") else data
    keys = list(index)
    is_numbered = getattr(index, "name", None) == "edge" and all(
        is_integer(key) and 0 <= key < topology.n_edges for key in keys
    )
    if not is_numbered or topology.cells or len(set(keys)) < len(keys):
        return match(keys, topology)
    places = {key: place for place, key in enumerate(keys)}
    entries = np.array([places.get(edge, -1) for edge in range(topology.n_edges)])
    return Match(True, entries, np.zeros(len(entries), bool), np.empty((0, 3), int), [])


def match_ids(keys: Sequence[Any], topology: Topology) -> Match | None:
    """Match keys to the edge attribute ``id``, or return None unless every edge has a key.

    The tables of a hydraulic solver have such keys. Further keys are not mistakes, since they may
    be pumps and valves, which have become vertices.
    """
    ids = topology.edge_attributes.get("id")
    if ids is None or not all(isinstance(x, str) for x in (*keys, *ids.tolist())):
        return None
    places = {key: place for place, key in enumerate(keys)}
    entries = np.array([places.get(x, -1) for x in ids.tolist()])
    if len(places) < len(keys) or entries.min() < 0:
        return None
    return Match(True, entries, np.zeros(len(entries), bool), np.empty((0, 3), int), [])


def _match_vertices(keys: Sequence[Any], topology: Topology) -> Match:
    """Match keys to vertices. A label wins over the aliases that contracted edges left."""
    labels = topology.labels
    known = np.array([key in labels for key in keys], bool)
    places = np.flatnonzero(known)
    vertices = np.array([labels.index(keys[i]) for i in places.tolist()], int)
    is_alias = np.array([keys[i] in labels.aliases for i in places.tolist()], bool)
    order = np.argsort(is_alias, kind="stable")[::-1]
    entries = np.full(topology.n_vertices, -1)
    entries[vertices[order]] = places[order]
    twins = np.column_stack([vertices, places, 0 * places])[entries[vertices] != places]
    unknown = [keys[i] for i in np.flatnonzero(~known).tolist()]
    return Match(False, entries, np.zeros(len(entries), bool), twins, unknown)


def _match_edges(keys: Sequence[Any], topology: Topology) -> Match:
    """Match keys to edges.

    A key (u, v) names all parallel edges, or each in turn if it is repeated. (u, v, key) names one.
    """
    labels = topology.labels
    named: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    unknown = []
    for place, key in enumerate(keys):
        if isinstance(key, tuple) and len(key) in (2, 3) and key[0] in labels and key[1] in labels:
            named[labels.index(key[0]), labels.index(key[1]), *key[2:]].append(place)
        else:
            unknown.append(key)

    ends = list(zip(topology.tails.tolist(), topology.heads.tolist(), strict=True))
    entries = np.full(len(ends), -1)
    turned = np.zeros(len(ends), bool)
    seen: Counter[tuple[Any, ...]] = Counter()
    for backwards in (False, True):
        for edge, own_key in enumerate(topology.reverse_keys if backwards else topology.edge_keys):
            if entries[edge] < 0:
                pair = ends[edge][:: -1 if backwards else 1]
                name = (*pair, own_key) if (*pair, own_key) in named else pair
                if places := named.get(name):
                    entries[edge] = places[min(seen[name], len(places) - 1)]
                    turned[edge] = backwards
                    seen[name] += 1

    parallel: dict[frozenset[int], list[int]] = defaultdict(list)
    for edge, pair in enumerate(ends):
        parallel[frozenset(pair)].append(edge)
    twins = []
    for name, places in named.items():
        if 1 < seen[name] <= len(places) and not _is_in_order(keys, topology):
            warn(
                f"{keys[places[0]]!r} is given for each of several parallel edges, and was matched "
                "in the order of G.edges; to be sure, use keys (u, v, key)"
            )
        edges = parallel.get(frozenset(name[:2]), [])
        for place in places[seen[name] :]:
            if len(edges) == 1:  # the other arc of a two-way street
                twins.append((edges[0], place, ends[edges[0]][0] != name[0]))
            elif not edges and name[0] != name[1]:  # an edge of length 0 has become a vertex
                unknown.append(keys[place])
    return Match(True, entries, turned, np.array(twins, int).reshape(-1, 3), unknown)


def _is_in_order(keys: Sequence[Hashable], topology: Topology) -> bool:
    labels = topology.labels
    return list(keys) == list(
        zip(labels.of(topology.tails), labels.of(topology.heads), strict=True)
    )


def matched_values(
    found: Match, values: Array, keyword: str, topology: Topology, is_signed: bool = False
) -> Array:
    """Reorder values from the order of their keys to that of the vertices or edges.

    This acts on the last axis. A vertex or edge without a key gets NaN.
    """
    kind = "edge" if found.by_edge else "vertex"
    signs = np.where(found.turned & is_signed, -1.0, 1.0)
    result = np.where(found.entries < 0, np.nan, signs * values[..., found.entries])
    if found.unknown:
        warn(
            f"{keyword} has values for {listing(found.unknown)}, which are no {kind} of this "
            "graph; leave them out"
        )
    places, entries, turned = found.twins.T
    others = np.where(turned * is_signed, -1.0, 1.0) * values[..., entries]
    differs = ~np.atleast_2d(np.isclose(others, result[..., places], 1e-6, 0)).all(axis=0)
    if differs.any():
        place = places[differs.argmax()]
        name = (
            topology.edge_name(place)
            if found.by_edge
            else f"vertex {topology.labels.names[place]!r}"
        )
        warn(
            f"{keyword} has several different values for the {name}, which was merged from two; "
            "the one under its own name was taken, so give only that"
        )
    return result
