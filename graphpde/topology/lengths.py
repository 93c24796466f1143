"""Find and check the lengths of edges."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, is_number
from graphpde.support.errors import GraphError, counted, listing, suggestion, warn
from graphpde.topology.attributes import LENGTH_NAMES, column, find_name, numbers, plain_name
from graphpde.topology.crs import plane_note
from graphpde.topology.curves import could_be_degrees
from graphpde.topology.matching import match, matched_values
from graphpde.topology.network import Topology

_UNITS = r"m|km|cm|mm|um|µm|μm|ft|feet|mi|miles?|(kilo)?met(er|re)s?"
_WITH_UNIT = re.compile(rf"({'|'.join(LENGTH_NAMES)})(in)?({_UNITS})")
_NEAR = re.compile(r"leng|distanc|l(ä|ae|a)nge|longueur|(\b|_)(len|dist)(\b|_)")


def measured(
    network: Topology, length: Any, lines: Sequence[int] | None = None, is_table: bool = False
) -> Topology:
    """Return the network with the lengths that the keyword `length` selects.

    If an edge's length is invalid, the error names its line in the file, from `lines`.
    """
    if length is None:
        length, note = _default(network, is_table)
        network = network.noting(note) if note else network
    elif isinstance(length, str) and length == "euclidean" and network.geographic:
        network = network.noting("the lengths are in degrees; length='geodesic' gives metres")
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


def length_attributes(names: Iterable[Any]) -> tuple[list[Any], list[Any]]:
    """Return the names that surely mean a length, such as ``Length (m)``, and those that may."""
    names = list(names)
    if exact := find_name(names, *LENGTH_NAMES):
        return [exact], []
    sure = [name for name in names if _WITH_UNIT.fullmatch(plain_name(name))]
    return sure, [name for name in names if _NEAR.search(str(name).casefold())]


def _default(network: Topology, is_table: bool) -> tuple[str | float, str | None]:
    """Return the default for ``length``, and a note on it: an attribute, the curves, or else 1."""
    sure, near = length_attributes(network.edge_attributes)
    if len(sure) > 1:
        doubt = f"{listing(sure)} could each be the length; choose one with length="
        if is_table:
            raise GraphError(doubt)
        warn(f"{doubt}. The first was taken")
    if sure:
        return sure[0], None if sure == ["length"] else f"the lengths are the attribute {sure[0]!r}"
    # Only this attribute counts as geometry; other curves are merely drawings.
    has_curves = find_name(network.edge_attributes, "geometry")
    if has_curves and network.curves and network.geographic:
        return (
            "geodesic",
            "no length is given, so the curves were measured, in metres on the sphere",
        )
    if has_curves and network.curves:
        kind = plane_note(network.crs, network.curves.points)
        return "euclidean", f"no length is given, so the curves were measured: {kind}"
    note = "no length is given, so all are 1"
    if near:
        warn(f"{note}; if {near[0]!r} holds the lengths, pass length={near[0]!r}, or else length=1")
    elif name := find_name(network.edge_attributes, "geometry", "wkt", "geom", "the_geom"):
        warn(
            f"{note}, though {name!r} may hold curves; give the vertices' pos= and length=, or "
            "length=1"
        )
    if weight := find_name(network.edge_attributes, "km", "metres", "meters", "miles", "weight"):
        note += f"; the attribute {weight!r} is not used, unless you pass length={weight!r}"
    if network.positions is not None:
        kind = "geodesic" if network.geographic else "euclidean"
        note += f"; length={kind!r} would measure them from the positions"
    return 1.0, note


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
