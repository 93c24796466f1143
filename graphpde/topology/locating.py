"""Find the places on a network that are nearest to points in space."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.topology.cells import place_name
from graphpde.topology.crs import parsed
from graphpde.topology.curves import could_be_degrees, distances
from graphpde.topology.network import Topology
from graphpde.topology.placement import position_attributes


class Nearest(NamedTuple):
    """The nearest place to each point: its edge, its fraction along the edge, and its distance.

    A point `is_far` if its distance exceeds the lengths of both that edge and the median edge.
    """

    edges: Array
    fractions: Array
    distances: Array
    is_far: Array


def coordinates(points: Any, topology: Topology) -> Array:
    """Return pairs, arrays, shapely points or a GeoSeries as an array with the coordinates last."""
    positions = topology.positions
    if positions is None:
        raise ProblemError(
            "the graph has no positions; build it with pos=, or give an edge and a distance"
        )
    crs = getattr(points, "crs", None)
    if crs is not None and (own := parsed(topology.crs)):
        points = points.to_crs(own)
        crs = own
    points = getattr(points, "geometry", points) if hasattr(points, "crs") else points
    dimension = positions.shape[1]
    if isinstance(names := position_attributes(getattr(points, "columns", ())), tuple):
        points = points[list(names[:dimension])] if len(names) >= dimension else points
    try:
        rows = np.asarray(_plain(points), float)
    except (TypeError, ValueError):
        raise ProblemError(
            f"places must be coordinates or points, not {points!r:.60}; for labels, use at_vertices"
        ) from None
    if dimension == 1 and rows.shape[-1:] != (1,):
        rows = rows[..., None]
    if rows.shape[-1:] != (dimension,) or not rows.size or not np.isfinite(rows).all():
        raise ProblemError(
            f"points must be rows of {dimension} finite coordinates; or give an edge and a distance"
        )
    if crs is not None and crs.is_geographic and not could_be_degrees(positions):
        raise ProblemError(
            "the points are longitudes and latitudes, and the graph's positions are not; convert "
            "them with to_crs"
        )
    return rows


def _plain(points: Any) -> Any:
    if isinstance(points, np.ndarray) and points.dtype != object:
        return points
    if hasattr(points, "crs") or isinstance(points, list | tuple | np.ndarray):
        return [_plain(point) for point in points]
    shape = getattr(points, "__geo_interface__", None)
    if shape is not None and shape["type"] != "Point":
        raise TypeError
    return points if shape is None else shape["coordinates"]


def nearest(topology: Topology, points: Array) -> Nearest:
    """Return the nearest place on the network to each row of coordinates.

    For longitudes and latitudes, the distances are in metres.
    """
    curves = topology.geometry
    assert curves is not None
    edges, fractions = curves.nearest(points)
    gaps = distances(points, curves.locate(edges, fractions), topology.geographic)
    sizes = curves.lengths(topology.geographic)
    is_far = gaps > np.maximum(sizes[edges], np.median(sizes))
    if topology.geographic:
        is_far |= (abs(points[:, :2]) > (360, 90)).any(axis=1)
    return Nearest(edges, fractions, gaps, is_far)


def how_far(topology: Topology, point: Array, distance: float) -> str:
    """Describe how far a point is from the network, and the likely reason, for a message."""
    assert topology.positions is not None
    low, high = topology.positions.min(axis=0), topology.positions.max(axis=0)
    unit = " m" if topology.geographic else ""
    words = f"{place_name(point)} is {distance:.3g}{unit} from the network"
    if (abs(point - (low + high) / 2) <= (high - low).max()).all():
        return words
    order = " as (longitude, latitude)" if topology.geographic else ""
    return (
        f"{words}, which lies from {place_name(low)} to {place_name(high)}{order}, so it may be in "
        "another reference system"
    )
