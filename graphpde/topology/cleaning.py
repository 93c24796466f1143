"""The three changes that turn any graph into a metric graph."""

from __future__ import annotations

import numpy as np

from graphpde.arrays import ranks
from graphpde.errors import GraphError, counted, listing, warn
from graphpde.topology.network import Topology, components

_ROUNDING = 1e-6  # covers lengths that were kept in single precision


def merge_opposite_arcs(network: Topology) -> Topology:
    """Of each pair of opposite arcs with equal lengths, keep the first.

    A loop is its own reverse, so two equal loops at one vertex are such a pair.
    """
    order = np.lexsort((network.lengths, network.pairs))
    lengths = network.lengths[order]
    differs = (np.diff(network.pairs[order]) != 0) | (np.diff(lengths) > _ROUNDING * lengths[1:])
    group = np.empty_like(order)
    group[order] = np.concatenate([[0], np.cumsum(differs)])

    is_loop = network.tails == network.heads
    backwards = network.tails > network.heads
    backwards[is_loop] = ranks(group[is_loop]) % 2 == 1
    couple = group * network.n_edges + ranks(2 * group + backwards)
    kept = np.flatnonzero(ranks(couple) == 0)
    if len(kept) == network.n_edges:
        return network
    pairs = counted(network.n_edges - len(kept), "pair")
    return network.with_edges(kept).noting(f"merged {pairs} of opposite arcs")


def contract_zero_lengths(network: Topology) -> Topology:
    """Make the two ends of every zero-length edge one vertex, which answers to both labels."""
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
    network = network.with_edges(np.flatnonzero(~zero))
    return network.with_vertices(kept, np.searchsorted(kept, first[group])).noting(note)


def drop_isolated_vertices(network: Topology) -> Topology:
    """Drop the vertices without an edge, on which no differential equation can be posed."""
    isolated = np.flatnonzero(network.degrees == 0)
    if not len(isolated):
        return network
    count = counted(len(isolated), "isolated vertex", "isolated vertices")
    warn(note := f"dropped {count}: {listing(network.labels.of(isolated))}")
    return network.with_vertices(np.flatnonzero(network.degrees)).noting(note)
