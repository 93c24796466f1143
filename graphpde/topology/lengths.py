"""Find and check the lengths of edges."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.arrays import Array, is_number
from graphpde.errors import GraphError, counted, suggestion
from graphpde.topology.attributes import LENGTH_NAMES, column, find_name, numbers
from graphpde.topology.curves import could_be_degrees
from graphpde.topology.matching import match, matched_values
from graphpde.topology.network import Topology


def measured(network: Topology, length: Any, lines: Sequence[int] | None = None) -> Topology:
    """The network with the lengths that `length` means. Errors name the edge's entry in `lines`."""
    if length is None:
        length = find_name(network.edge_attributes, *LENGTH_NAMES) or 1.0
        if length != "length":
            network = network.noting(_assumption(network, length))
    given = _given(network, length)
    lengths = numbers(given)
    bad = np.flatnonzero(~(np.isfinite(lengths) & (lengths >= 0)))
    if len(bad):
        what = repr(length) if isinstance(length, str) else "length"
        value = given[bad[:1]].tolist()[0]
        fault = f"has no {what}" if value is None else f"has the {what} {value!r}"
        others = f" ({counted(len(bad), 'edge')} in all)" if len(bad) > 1 else ""
        where = "" if lines is None else f" on line {lines[bad[0]]}"
        raise GraphError(
            f"{network.edge_name(bad[0])}{where} {fault}{others}; give every edge a finite length "
            "that is not negative, or pass length=1 for unit lengths"
        )
    return replace(network, lengths=lengths)


def _assumption(network: Topology, length: str | float) -> str:
    """The note on lengths that nobody asked for, with what else could have served."""
    if isinstance(length, str):
        return f"the lengths are the attribute {length!r}"
    note = "no length is given, so all are 1"
    if weight := find_name(network.edge_attributes, "weight"):
        note += f"; the attribute {weight!r} is not used, unless you pass length={weight!r}"
    if network.positions is not None:
        kind = "geodesic" if network.geographic else "euclidean"
        note += f"; length={kind!r} would measure them from the positions"
    return note


def _given(network: Topology, length: Any) -> Array:
    if isinstance(length, str):
        if length in ("euclidean", "geodesic"):
            return _from_geometry(network, length)
        if (name := find_name(network.edge_attributes, length)) is None:
            choices = [*network.edge_attributes, "euclidean", "geodesic"]
            raise GraphError(
                f"{network.edge_name(0)} has no attribute {length!r} to take as its length, "
                f"nor has any other; {suggestion(length, choices)}"
            )
        return network.edge_attributes[name]
    if is_number(length):
        return np.full(network.n_edges, float(length))
    if isinstance(length, Mapping) or hasattr(length, "axes"):
        found = match(list(length.keys()), network)
        if found.by_edge:
            values = numbers(column(value for _, value in length.items()))
            values = matched_values(found, values, "length", network)
            return np.where(found.entries < 0, np.array(None), values)
    if not np.iterable(length) or isinstance(length, dict | set):
        raise GraphError(
            "length must be an attribute's name, a number, one value per edge, 'euclidean' or "
            f"'geodesic', not {type(length).__name__}"
        )
    given = column(length)
    if len(given) != network.n_edges:
        raise GraphError(
            f"{counted(len(given), 'length')} given for {counted(network.n_edges, 'edge')}; "
            "give one for each edge, in their order"
        )
    return given


def _from_geometry(network: Topology, kind: str) -> Array:
    if network.geometry is None:
        raise GraphError(f"length={kind!r} needs the positions of the vertices; pass pos=")
    if kind == "geodesic" and not could_be_degrees(network.geometry.points):
        raise GraphError(
            "length='geodesic' needs (longitude, latitude) in degrees, and these positions are "
            "out of that range; swap them, or use length='euclidean' for projected coordinates"
        )
    return network.geometry.lengths(kind == "geodesic")
