"""Merge chains of vertices of degree 2 into single, curved edges."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import GraphError, counted, listing, suggestion, warn
from graphpde.topology.attributes import (
    LENGTH_NAMES,
    REVERSE_KEY,
    column,
    differing,
    equal,
    find_name,
    is_amount,
    numbers,
    truths,
)
from graphpde.topology.curves import Curves
from graphpde.topology.network import Topology
from graphpde.topology.splitting import at_own_vertices

_TURNED = "turned"  # how the note on directions begins
_SIZES = re.compile("diam|radius|width|area|length|lanes|rough|conductance|resist|diffus", re.I)


def simplify(network: Topology, keep: Any, by: str | Iterable[str]) -> Topology:
    """Merge each chain of vertices of degree 2 into one edge; see `MetricGraph.simplify`.

    The ends of the edges are numbered: ``2e`` is the tail of edge e, and ``2e + 1`` its head.
    """
    vertex = np.column_stack([network.tails, network.heads]).ravel()
    by_vertex = np.argsort(vertex, kind="stable")
    first = offsets(network.degrees)[:-1]
    one = by_vertex[first]
    other = by_vertex[first + network.degrees - 1]

    inside = network.degrees == 2
    inside[network.boundary] = False
    if keep is not None:
        inside[network.labels.find(keep, "keep", GraphError)] = False
    for name in [by] if isinstance(by, str) else by:
        if (found := find_name(network.edge_attributes, name)) is None:
            advice = suggestion(name, network.edge_attributes)
            raise GraphError(f"by={name!r}, but no edge attribute has that name; {advice}")
        values = network.edge_attributes[found]
        inside &= equal(values, one // 2, other // 2)
        # A number may be an advection velocity. Equal values on two edges that point at each other,
        # or away from each other, are then opposite velocities, so the vertex stays.
        if not _SIZES.search(str(found)):
            inside &= (one % 2 != other % 2) | ~_may_be_signed(values)[one // 2]
    rings = np.bincount(network.components, ~inside) == 0
    inside[np.unique(network.components, return_index=True)[1][rings]] = False
    if not inside.any():
        return network
    _warn_of_lost_amounts(network, inside)
    attributes = {name: x for name, x in network.edge_attributes.items() if name != REVERSE_KEY}
    network = replace(network, edge_attributes=attributes)

    onward = np.full(len(vertex), -1)  # the other end at the same vertex, if that vertex is removed
    onward[one[inside]] = other[inside]
    onward[other[inside]] = one[inside]
    entered, starts = _chains(onward)
    edges = entered // 2
    backwards = entered % 2 == 1
    lengths = np.add.reduceat(network.lengths[edges], starts[:-1])
    merged = replace(
        network,
        tails=vertex[entered[starts[:-1]]],
        heads=vertex[entered[starts[1:] - 1] ^ 1],
        lengths=lengths,
        keys=None,
        curves=_curves(network, edges, backwards, starts, lengths),
        edge_attributes={
            name: _attribute(network, name, edges, starts, lengths)
            for name in network.edge_attributes
            if network.curves is None or name != find_name(network.edge_attributes, "geometry")
        },
    )
    removed = counted(int(inside.sum()), "vertex", "vertices")
    note = f"simplified away {removed}"
    if mixed := differing(network.edge_attributes, one[inside] // 2, other[inside] // 2):
        note += f"; {listing(mixed)} varied along chains, and became a mean or None (see by=)"
    merged = merged.with_vertices(np.flatnonzero(~inside)).noting(note)
    signed = [
        name
        for name, values in network.edge_attributes.items()
        if _may_be_signed(values)[edges[backwards]].any() and not find_name([name], *LENGTH_NAMES)
    ]
    if signed:
        count = counted(int(backwards.sum()), "edge")
        merged = noting_turned(merged, f"{count} along their chains", signed)
    return merged


def _warn_of_lost_amounts(network: Topology, inside: Array) -> None:
    names = filter(is_amount, network.vertex_attributes)
    losses = {name: inside & (abs(at_own_vertices(network, name)) > 0) for name in names}
    if lost := [name for name, where in losses.items() if where.any()]:
        labels = network.labels.of(np.flatnonzero(np.any(list(losses.values()), axis=0)))
        warn(
            f"simplify drops the {listing(lost)} of {listing(labels)}; if you need those "
            "vertices, name them in keep="
        )


def noting_turned(network: Topology, what: str, names: Iterable[Any]) -> Topology:
    """Add a note that edges or keys were reversed, so these attributes may have wrong signs.

    `has_lost_signs` looks for this note.
    """
    return network.noting(
        f"{_TURNED} {what}, without a change of sign in {', '.join(map(repr, names))}"
    )


def has_lost_signs(network: Topology, name: str) -> bool:
    """Return whether edges or their keys were reversed where this attribute was not 0."""
    found = repr(find_name(network.edge_attributes, name))
    return any(note.startswith(_TURNED) and found in note for note in network.notes)


def _may_be_signed(values: Array) -> Array:
    return np.nan_to_num(numbers(values)) * (truths(values) is None) != 0


def _chains(onward: Array) -> tuple[Array, Array]:
    """Return the end by which each edge is entered, chain by chain, and where each chain starts."""
    outer = np.flatnonzero(onward < 0)
    following = onward.tolist()
    entered = []
    starts = [0]
    finished = set()
    for end in outer[np.argsort(outer % 2, kind="stable")].tolist():  # from a tail if possible
        if end in finished:
            continue
        while end >= 0:
            entered.append(end)
            end = following[end ^ 1]
        finished.add(entered[-1] ^ 1)
        starts.append(len(entered))
    return np.array(entered), np.array(starts)


def _attribute(network: Topology, name: Any, edges: Array, starts: Array, lengths: Array) -> Array:
    values = network.edge_attributes[name]
    is_length = (
        values.dtype.kind == "f"
        and np.array_equal(values, network.lengths)
        and np.ptp(network.lengths) > 0
    )
    if is_length or (find_name([name], *LENGTH_NAMES) and np.isfinite(numbers(values)).all()):
        return column(np.add.reduceat(numbers(values)[edges], starts[:-1]))
    leaders = edges[starts[:-1]]
    alike = equal(values, edges, np.repeat(leaders, np.diff(starts)))
    alike = np.logical_and.reduceat(alike, starts[:-1])
    if alike.all() or values.dtype.kind not in "iuf":
        return column(np.where(alike, values[leaders].astype(object), np.array(None)))
    means = np.add.reduceat((values * network.lengths)[edges], starts[:-1]) / lengths
    return column(np.where(alike, values[leaders], means))


def _curves(
    network: Topology, edges: Array, backwards: Array, starts: Array, lengths: Array
) -> Curves | None:
    """Return the joined polylines, on which each old vertex keeps its distance along the chain."""
    if network.geometry is None:
        return None
    pieces = network.geometry.take(edges, backwards)
    piece, fraction = pieces.knots
    chain = np.repeat(np.arange(len(lengths)), np.diff(starts))
    shares = network.lengths[edges] / lengths[chain]
    before = np.cumsum(shares) - shares
    fractions = (before - before[starts[chain]])[piece] + fraction * shares[piece]
    kept = np.ones(len(piece), bool)
    kept[np.delete(pieces.starts, starts)] = False  # the joints, which both pieces have
    firsts = offsets(np.bincount(chain[piece[kept]]))
    fractions = np.clip(fractions[kept], 0, 1)
    fractions[firsts[1:] - 1] = 1.0
    return Curves(pieces.points[kept], firsts, network.geographic, fractions)
