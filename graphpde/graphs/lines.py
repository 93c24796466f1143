"""A network from lines: GeoJSON, or anything with ``__geo_interface__``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, is_number, offsets
from graphpde.support.errors import GraphError, counted, warn
from graphpde.topology import Draft, junctions
from graphpde.topology.attributes import (
    Attributes,
    column,
    columns,
    find_name,
    is_too_sparse,
    numbers,
    take,
)
from graphpde.topology.crs import crs_text, is_lonlat, looks_like_degrees, plane_note
from graphpde.topology.curves import Curves, could_be_degrees
from graphpde.topology.lengths import length_attributes

_DEEPEST = 32


def from_lines(source: Any, length: Any, snap: Any, crossings: bool, geojson: bool) -> Draft:
    """Build a draft from lines; see `MetricGraph.from_lines`.

    The draft stores the choice of `length`, so do not pass it to `Draft.build` again.
    """
    if not (is_number(snap) and 0 <= snap < np.inf):
        raise GraphError(f"snap must be a distance, 0 or more, not {snap!r}")
    top = getattr(source, "__geo_interface__", source)
    skipped = Counter[str]()
    found = list(_lines(top, {}, skipped, 0, keeps_ids=source is top))
    others = ", ".join(f"{count:,} {kind}" for kind, count in skipped.items())
    if not found:
        raise GraphError(f"there are no lines, only {others}" if others else "there are no lines")
    notes = []
    if skipped:
        warn(note := f"skipped what is not a line: {others}")
        notes.append(note)
    if any(points.shape[1] > 2 for points, _ in found):
        notes.append("heights were left out")
    points = np.concatenate([points[:, :2] for points, _ in found])
    word = length if isinstance(length, str) else None
    crs = crs_text(
        getattr(source, "crs", None) or (top.get("crs") if isinstance(top, Mapping) else None)
    )
    geographic, doubt = word == "geodesic", None
    if word not in ("geodesic", "euclidean"):
        geographic, doubt = (
            is_lonlat(crs, points) if crs else _is_lonlat_without_crs(source, top, geojson, points)
        )
    if doubt:
        warn(doubt)
        notes.append(doubt)
    lines = Curves(points, offsets(np.array([len(points) for points, _ in found])), geographic)
    if snap:
        tips = lines.tips
        lines = junctions.snapped(lines, snap)
        notes.append(
            f"snapping moved {counted(int((lines.tips != tips).any(axis=2).sum()), 'end')}"
        )
    pieces, line, ends, positions = junctions.cut(lines, crossings)
    notes.append(f"cut {counted(len(found), 'line')} into {counted(len(line), 'edge')}")

    table = columns([properties for _, properties in found])
    if is_too_sparse(len(line), len(table), len(line) + sum(len(x) for _, x in found)):
        raise GraphError(
            f"{len(table):,} properties on each of {len(line):,} pieces of the lines are out of "
            "proportion to the input; keep only the properties that you need"
        )
    attributes = take(table, line)
    feature = np.unique([id(properties) for _, properties in found], return_inverse=True)[1][line]
    twins, copies = junctions.repeated(pieces)
    if (copies := copies & ~twins).any():
        note = f"exact copies of other lines count twice: {counted(int(copies.sum()), 'edge')}"
        warn(f"{note}; drop the copies if they stand for the same line")
        notes.append(note)
    if length is None:
        length = "geodesic" if geographic else "euclidean"
        notes.append("lengths are metres on the sphere" if geographic else plane_note(crs, points))
        notes += _unused_lengths(attributes, feature, pieces.lengths(geographic))
    elif word not in (None, "geodesic", "euclidean") and (name := find_name(attributes, length)):
        sizes = pieces.lengths(geographic)
        shares = sizes / np.maximum(np.bincount(feature, sizes), 1e-300)[feature]
        attributes[name] = column(numbers(attributes[name]) * shares)
    return Draft(
        range(len(positions)),
        ends[:, 0],
        ends[:, 1],
        edge_attributes=attributes,
        positions=positions,
        curves=pieces,
        crs=crs,
        geographic=geographic,
        twins=twins,
        length=length,
        notes=tuple(notes),
    )


def _is_lonlat_without_crs(
    source: Any, top: Any, geojson: bool, points: Array
) -> tuple[bool, str | None]:
    """Return whether points without a reference system are in degrees, and any message of doubt.

    GeoJSON is taken to be in degrees, and other shapes to be planar.
    """
    if hasattr(source, "crs") or not isinstance(top, Mapping):
        return False, None
    if geojson or top.get("type") in ("Feature", "FeatureCollection"):
        is_swapped = not could_be_degrees(points) and looks_like_degrees(points[:, ::-1])
        doubt = (
            "the coordinates look like (latitude, longitude), and were taken as a plane; swap them"
        )
        return could_be_degrees(points), doubt if is_swapped else None
    if source is top and looks_like_degrees(points):
        return True, (
            "the coordinates were taken for longitude and latitude, as in GeoJSON; pass "
            "length='euclidean' for a plane, or 'geodesic' to confirm"
        )
    return False, None


def _unused_lengths(attributes: Attributes, feature: Array, sizes: Array) -> list[str]:
    """Return a note if a property looks like a length, and warn if it differs from the measure.

    Such a property is not used by default, since it is seldom in the unit of the map.
    """
    for name in length_attributes(attributes)[0][:1]:
        note = f"the property {name!r} is not used, unless you pass length={name!r}"
        if (
            abs(numbers(attributes[name]) - (whole := np.bincount(feature, sizes)[feature]))
            > 0.02 * whole
        ).any():
            warn(f"the lines were measured, and {note}")
        return [note]
    return []


def _lines(
    item: Any, properties: Mapping[str, Any], skipped: Counter[str], depth: int, keeps_ids: bool
) -> Iterator[tuple[Array, Mapping[str, Any]]]:
    if depth > _DEEPEST:
        raise GraphError(
            f"the geometry is nested more than {_DEEPEST} deep, which is past the limit"
        )
    item = getattr(item, "__geo_interface__", item)
    kind = item.get("type") if isinstance(item, Mapping) else None
    parts: Any = ()
    if kind == "Feature":
        parts = [item.get("geometry")]
        properties = item.get("properties") or {}
        if not isinstance(properties, Mapping):
            raise GraphError(f"a feature's properties must be an object, not {properties!r:.60}")
        has_id = keeps_ids and "id" in item
        properties = ({"id": item["id"]} if has_id else {}) | dict(properties)
    elif kind in ("FeatureCollection", "GeometryCollection"):
        parts = _list(item, "features" if kind == "FeatureCollection" else "geometries")
    elif kind in ("LineString", "LinearRing", "MultiLineString"):
        coordinates = _list(item, "coordinates")
        for line in coordinates if kind == "MultiLineString" else [coordinates]:
            if isinstance(line, list | tuple) and not line:
                skipped["empty"] += 1
            else:
                yield _points(line), properties
    elif item is None or kind in ("Point", "MultiPoint", "Polygon", "MultiPolygon"):
        skipped[kind or "empty"] += 1
    elif depth == 0 and np.iterable(item) and not isinstance(item, Mapping | str):
        parts = item
    else:
        raise GraphError(f"expected GeoJSON, or objects with __geo_interface__, not {item!r:.60}")
    for part in parts:
        yield from _lines(part, properties, skipped, depth + 1, keeps_ids)


def _list(item: Mapping[str, Any], key: str) -> Any:
    if not isinstance(item.get(key), list | tuple | np.ndarray):
        raise GraphError(f"a {item['type']} needs a list of {key}")
    return item[key]


def _points(line: Any) -> Array:
    try:
        width = min(map(len, line))
        points = np.array([point[: min(width, 3)] for point in line], float)
        if points.ndim == 2 and min(points.shape) >= 2 and np.isfinite(points[:, :2]).all():
            return points
    except (TypeError, ValueError, KeyError, OverflowError):
        pass
    raise GraphError(f"a line needs two or more points with finite coordinates, not {line!r:.60}")
