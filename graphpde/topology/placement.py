"""Find the positions of vertices and the curves of edges in what users give."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.errors import GraphError, listing, suggestion, warn
from graphpde.topology.attributes import column, find_name, numbers
from graphpde.topology.crs import WGS84, is_lonlat
from graphpde.topology.curves import Curves, could_be_degrees
from graphpde.topology.network import Topology

LONGITUDE = ("lon", "longitude", "lng", "long")
LATITUDE = ("lat", "latitude")


def place(
    network: Topology,
    pos: Any,
    crs: str | None,
    geographic: bool | None,
    curves: Curves | None = None,
) -> Topology:
    """Return the network with the positions that the keyword `pos` selects, and with curves.

    The curves are `curves`, or else those in the edge attributes. Whether the positions are
    `geographic` is by default inferred from `crs` or from the names of their attributes.
    """
    source = position_attributes(network.vertex_attributes) if pos is None else pos
    if source is None and (source := _ends_of_curves(network)) is not None:
        network = network.noting("the positions are the ends of the edges' curves")
        pos = source
    if source is None:
        return network
    positions = _positions(network, source)
    missing = np.flatnonzero(~np.isfinite(positions).all(axis=1) & (network.degrees > 0))
    if len(missing):
        problem = f"no position is given for the vertices {listing(network.labels.of(missing))}"
        if pos is not None:
            raise GraphError(f"{problem}; each needs one to three finite coordinates")
        if np.isfinite(positions).any():
            warn(note := f"{problem}, so none is used")
            return network.noting(note)
        return network
    known = positions[np.isfinite(positions).all(axis=1)]
    if geographic is None and crs:
        geographic, doubt = is_lonlat(crs, known)
        if doubt:
            warn(doubt)
            network = network.noting(doubt)
    if not geographic and _are_names(source) and find_name(source, *LONGITUDE) is not None:
        geographic = True
        crs = None
    geographic = bool(geographic) and could_be_degrees(known)
    crs = crs if geographic or crs != WGS84 else None
    network = replace(network, positions=positions, geographic=geographic, reference=crs)
    if pos is None and source != "pos":
        degrees = ", read as longitude and latitude" if network.geographic else ""
        names = listing([source] if isinstance(source, str) else source)
        network = network.noting(f"the positions are the vertex attributes {names}{degrees}")
    curves = curves or _curves(network, positions)
    return replace(network, curves=curves and replace(curves, geographic=network.geographic))


def position_attributes(attributes: Iterable[Any]) -> Any:
    """Return the name of the attribute with positions, a tuple of names of coordinates, or None."""
    if name := find_name(attributes, "pos", "position", "coords", "coordinates"):
        return name
    x, y, z = (
        find_name(attributes, *names) for names in (("x", "easting"), ("y", "northing"), "z")
    )
    if x and y:
        return (x, y, z) if z else (x, y)
    lon = find_name(attributes, *LONGITUDE)
    lat = find_name(attributes, *LATITUDE)
    return (lon, lat) if lon and lat else None


def _ends_of_curves(network: Topology) -> Array | None:
    """Return the positions of the vertices, taken from the ends of the edges' curves.

    Return None unless every edge has a curve, and the curves at each vertex end in one place.
    """
    if (name := find_name(network.edge_attributes, "geometry")) is None:
        return None
    try:
        lines = [_polyline(shape) for shape in network.edge_attributes[name].tolist()]
        tips = np.array([line[[0, -1]] for line in lines])  # type: ignore[index]
    except (TypeError, ValueError, KeyError):
        return None
    ends = np.column_stack([network.tails, network.heads])
    places = np.unique(tips.reshape(-1, tips.shape[2]), axis=0, return_inverse=True)[1].reshape(
        -1, 2
    )
    # An undirected graph may have turned its edges, so a vertex is where most of its curves end.
    keys = ends[:, :, None] * np.int64(places.size) + places[:, None, :]
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    votes = counts[inverse].reshape(keys.shape)
    is_turned = votes[:, 0, 1] + votes[:, 1, 0] > votes[:, 0, 0] + votes[:, 1, 1]
    tips[is_turned] = tips[is_turned, ::-1]
    positions = np.full((network.n_vertices, tips.shape[2]), np.nan)
    positions[ends] = tips
    is_close = abs(positions[ends] - tips).max() <= 1e-3 * np.ptp(tips, axis=(0, 1)).max()
    return positions if is_close else None


def _are_names(pos: Any) -> bool:
    return isinstance(pos, tuple | list) and all(isinstance(name, str) for name in pos)


def _positions(network: Topology, pos: Any) -> Array:
    """Return a row of coordinates for each vertex, with NaN where there is no usable position."""
    attributes = network.vertex_attributes

    def named(name: str) -> Array:
        if (found := find_name(attributes, name)) is None:
            raise GraphError(f"pos: no vertex has {name!r}; {suggestion(name, attributes)}")
        return attributes[found]

    if hasattr(pos, "iloc") and set(pos.index) >= set(network.labels.names):  # a pandas object
        pos = dict(zip(pos.index, pos.to_numpy(), strict=True))
    if isinstance(pos, str):
        pos = named(pos)
    elif _are_names(pos) and 1 <= len(pos) <= 3:
        return np.column_stack([numbers(named(name)) for name in pos])
    elif isinstance(pos, Mapping):
        pos = [pos.get(label) for label in network.labels.names]
    if not hasattr(pos, "__len__") or len(pos) != network.n_vertices:
        raise GraphError(
            "pos must be a dictionary by label, the names of vertex attributes, "
            f"or one row for each of the {network.n_vertices} vertices"
        )
    try:
        table = np.array(pos if getattr(pos, "ndim", 1) == 2 else list(pos), float)
    except (TypeError, ValueError):
        rows = [_point(row) for row in pos]
        width = max(1, *map(len, rows))
        table = np.array([row if len(row) == width else np.full(width, np.nan) for row in rows])
    table = table.reshape(len(table), -1)
    return table if 1 <= table.shape[1] <= 3 else np.full((len(table), 1), np.nan)


def _point(value: Any) -> Array:
    if isinstance(value, str):
        value = re.split(r"[,\s]+", value.strip("()[]! "))
    elif hasattr(value, "__geo_interface__"):
        value = value.__geo_interface__.get("coordinates")
    return numbers(column(value)) if np.iterable(value) else np.empty(0)


def _curves(network: Topology, positions: Array) -> Curves | None:
    """Return the polylines in the attribute ``geometry``, each running from tail to head."""
    if (name := find_name(network.edge_attributes, "geometry")) is None:
        return None
    lines = []
    for edge, shape in enumerate(network.edge_attributes[name].tolist()):
        ends = positions[[network.tails[edge], network.heads[edge]]]
        try:
            lines.append(_between(ends, _polyline(shape)))
        except (TypeError, ValueError, KeyError):
            raise GraphError(
                f"the {name} of {network.edge_name(edge)} is not a line: {shape!r:.60}; give a "
                "LineString, its WKT text or a list of points, or rename the attribute"
            ) from None
    return Curves.through(lines)


def _polyline(shape: Any) -> Array | None:
    if shape is None or (isinstance(shape, float) and np.isnan(shape)):
        return None
    if isinstance(shape, str):
        if not shape.strip():
            return None
        if not (match := re.fullmatch(r"\s*LINESTRING\s*Z?\s*\((.*)\)\s*", shape, re.I | re.S)):
            raise ValueError
        shape = [point.split() for point in match[1].split(",")]
    shape = getattr(shape, "__geo_interface__", shape)
    line = np.array(shape["coordinates"] if isinstance(shape, Mapping) else shape, float)
    if line.ndim == 3 and len(line) == 1:
        line = line[0]
    if line.ndim != 2 or len(line) < 2 or not np.isfinite(line).all():
        raise ValueError
    return line


def _between(ends: Array, line: Array | None) -> Array:
    """Return `line` in the direction of `ends`, and with as many coordinates as they have."""
    if line is None:
        return ends
    line = line[:, : ends.shape[1]]
    shared = ends[:, : line.shape[1]]
    if np.abs(line[[-1, 0]] - shared).sum() < np.abs(line[[0, -1]] - shared).sum():
        line = line[::-1]
    if line.shape[1] < ends.shape[1]:
        start, stop = ends[:, line.shape[1] :]
        line = np.column_stack([line, np.linspace(start, stop, len(line))])
    return line
