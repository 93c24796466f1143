"""Clean a graph: merge opposite arcs, contract zero-length edges, and drop isolated vertices."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, is_number, ranks
from graphpde.support.errors import GraphError, counted, listing, warn
from graphpde.topology.attributes import (
    REVERSE_KEY,
    Attributes,
    column,
    differing,
    find_name,
    is_amount,
    records,
    take,
)
from graphpde.topology.network import Topology, components

MERGED = "merged"  # how the note on opposite arcs begins
_ROUNDING = 1e-6  # covers lengths that were kept in single precision
_NEARLY = 1e-3
_PLACES = ("x", "y", "z", "pos", "lon", "lat", "longitude", "latitude", "geometry")


def merge_opposite_arcs(network: Topology, directed: bool | Array) -> Topology:
    """Merge each pair of opposite arcs with equal lengths into one edge, keeping the first arc.

    A loop is its own reverse, so two equal loops at one vertex are such a pair.
    """
    order = np.argsort(network.pairs)
    repeats = np.diff(network.pairs[order]) == 0
    shared = np.zeros(network.n_edges, bool)
    shared[order[1:][repeats]] = shared[order[:-1][repeats]] = True
    arcs = np.flatnonzero(shared & directed)
    if not len(arcs):
        return network

    order = np.lexsort((network.lengths[arcs], network.pairs[arcs]))
    pairs = network.pairs[arcs[order]]
    lengths = network.lengths[arcs[order]]
    differs = (np.diff(pairs) != 0) | (np.diff(lengths) > _ROUNDING * lengths[1:])
    # Arcs that differ only in direction form a group, numbered by where it starts in `order`.
    group = np.empty_like(order)
    group[order] = np.maximum.accumulate(np.concatenate([[0], differs]) * np.arange(len(arcs)))

    tails, heads = network.tails[arcs], network.heads[arcs]
    backwards = tails > heads
    is_loop = tails == heads
    backwards[is_loop] = ranks(group[is_loop]) % 2 == 1
    couple = group + ranks(2 * group + backwards)
    second = ranks(couple) > 0
    network = _noting_unmerged(network, arcs[np.bincount(couple)[couple] == 1])
    if not second.any():
        return network
    first = np.empty(len(arcs), int)
    first[couple[~second]] = arcs[~second]
    note = f"{MERGED} {counted(int(second.sum()), 'pair')} of opposite arcs"
    if names := differing(network.edge_attributes, first[couple[second]], arcs[second]):
        note += f", keeping the first arc's {listing(names)} where they differ"
        if "weight" in names:
            warn(
                f"{note}; pass reciprocal='keep' for an edge along each arc, or give the directed "
                "graph as contacts= to G.system"
            )
    network = _with_reverse_keys(network, first[couple[second]], arcs[second])
    return network.with_edges(np.delete(np.arange(network.n_edges), arcs[second])).noting(note)


def _with_reverse_keys(network: Topology, kept: Array, dropped: Array) -> Topology:
    """Store the keys of the dropped arcs, if any differ from those of the arcs that are kept.

    Parallel streets need not be numbered alike in both directions.
    """
    if network.keys is None and "key" not in network.edge_attributes:
        return network
    keys = np.array(column(network.edge_keys))
    if np.array_equal(keys[kept], keys[dropped]):
        return network
    keys[kept] = keys[dropped]
    return replace(network, edge_attributes={**network.edge_attributes, REVERSE_KEY: column(keys)})


def is_listed_twice(network: Topology, chosen: Array) -> bool:
    """Return whether most chosen edges, and at least four, have an opposite of the same length."""
    edges = np.flatnonzero(chosen & (network.tails != network.heads))
    is_forward = network.tails[edges] < network.heads[edges]
    if 4 * min(is_forward.sum(), (~is_forward).sum()) <= max(len(edges), 4):
        return False
    keys = network.pairs[edges] + 1j * network.lengths[edges].astype(np.float32)
    pairs = len(np.intersect1d(keys[is_forward], keys[~is_forward]))
    return 4 * pairs > max(len(edges), 4)


def _noting_unmerged(network: Topology, arcs: Array) -> Topology:
    """Add a note on opposite arcs that stay two edges, and warn if rounding may be the cause."""
    arcs = arcs[np.lexsort((network.lengths[arcs], network.pairs[arcs]))]
    first, second = arcs[:-1], arcs[1:]
    opposite = network.pairs[first] == network.pairs[second]
    opposite &= network.tails[first] != network.tails[second]
    if not opposite.any():
        return network
    first, second = first[opposite], second[opposite]
    ratios = network.lengths[first] / network.lengths[second]
    one = first[ratios.argmax()]
    other = second[ratios.argmax()]
    note = (
        f"kept {counted(len(first), 'pair')} of opposite arcs as two edges each, since their "
        f"lengths differ, as {network.lengths[one]:.9g} and {network.lengths[other]:.9g} on "
        f"{network.edge_name(one)}"
    )
    if ratios.max() > 1 - _NEARLY:
        warn(
            f"{note}; if they are the same edge, give both one length, or else pass "
            "reciprocal='keep'"
        )
    return network.noting(note)


def contract_zero_lengths(network: Topology, ranks: Array | None = None) -> Topology:
    """Merge the two ends of every zero-length edge into one vertex, which keeps both labels."""
    zero = network.lengths == 0
    if not zero.any():
        return network
    if zero.all():
        raise GraphError("every edge has length 0; pass length=1 for unit lengths")
    group = components(network.n_vertices, network.tails[zero], network.heads[zero])
    first = np.unique(group, return_index=True)[1]
    kept = np.sort(first)
    note = (
        f"contracted {counted(int(zero.sum()), 'edge')} of length 0, starting with "
        f"{network.edge_name(int(zero.argmax()))}; the labels of both ends stay valid"
    )
    warn(note)
    attributes = _joined_attributes(network, first[group], ranks)
    network = replace(network, vertex_attributes=attributes).with_edges(np.flatnonzero(~zero))
    return network.with_vertices(kept, np.searchsorted(kept, first[group])).noting(note)


def _joined_attributes(network: Topology, heirs: Array, ranks: Array | None) -> Attributes:
    """Return the vertex attributes after each vertex has been merged into its entry in `heirs`.

    Amounts such as demands add up. For other attributes, the vertex with the highest rank wins, and
    among those the first. If a value would be lost, the attribute ``contracted`` keeps the
    attributes of each former vertex by label.
    """
    attributes = network.vertex_attributes
    members = np.flatnonzero(np.bincount(heirs)[heirs] > 1)
    members = members if ranks is None else members[np.argsort(-ranks[members], kind="stable")]
    former: dict[int, dict[Any, dict[Any, Any]]] = {}
    for vertex, record in zip(
        members.tolist(), records(take(attributes, members), len(members)), strict=True
    ):
        former.setdefault(int(heirs[vertex]), {})[network.labels.names[vertex]] = record
    places = set(filter(None, (find_name(attributes, x) for x in _PLACES)))
    joined = {name: values.tolist() for name, values in attributes.items() if name not in places}
    contracted: list[Any] = joined.get("contracted", [None] * network.n_vertices)
    for heir, group in former.items():
        for name, values in joined.items():
            given = [record[name] for record in group.values() if name in record]
            if not given:
                continue
            adds_up = is_amount(name) and all(map(is_number, given))
            values[heir] = np.nansum(given).item() if adds_up else given[0]
            if len(given) > 1 and (adds_up or any(repr(x) != repr(given[0]) for x in given)):
                contracted[heir] = group
    joined |= {"contracted": contracted} if any(contracted) else {}
    return {**attributes, **{name: column(values) for name, values in joined.items()}}


def drop_isolated_vertices(network: Topology) -> Topology:
    """Drop the vertices without an edge, on which no differential equation can be posed."""
    isolated = np.flatnonzero(network.degrees == 0)
    if not len(isolated):
        return network
    count = counted(len(isolated), "isolated vertex", "isolated vertices")
    warn(note := f"dropped {count}: {listing(network.labels.of(isolated))}")
    return network.with_vertices(np.flatnonzero(network.degrees)).noting(note)
