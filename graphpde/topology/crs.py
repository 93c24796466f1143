"""Coordinate reference systems, stored as text and interpreted by pyproj if it is installed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.errors import warn
from graphpde.topology.curves import could_be_degrees

WGS84 = "EPSG:4326"
_DISTORTED = 0.02  # the error of a map's scale that is worth a warning


def crs_text(crs: Any) -> str | None:
    """Return a reference system as text that pyproj understands, or None if there is none.

    It may be given as a pyproj object, a code, WKT, a PROJ string or GeoJSON's member ``crs``.
    """
    if isinstance(crs, Mapping):
        named = crs.get("properties") if isinstance(crs.get("properties"), Mapping) else crs
        known = next((named[x] for x in ("name", "code", "init", "href") if x in named), None)  # type: ignore[index,operator]
        crs = known or " ".join(f"+{key}={value}" for key, value in crs.items())
    text = "" if crs is None else str(crs).strip()
    if re.fullmatch(r".{0,60}CRS:?84h?", text, re.I):
        return WGS84
    code = re.fullmatch(
        r"(?:(?:\+init=|urn:.*:|http\S*/)?EPSG[:/](?:[\d.]*[:/])?)?(\d+)", text, re.I
    )
    return f"EPSG:{code[1]}" if code else text or None


def parsed(crs: str | None) -> Any:
    """Return the system as a pyproj object, or None if pyproj is missing or does not know it."""
    with suppress(ImportError):
        import pyproj

        with suppress(pyproj.exceptions.CRSError):
            return pyproj.CRS(crs) if crs else None
    return None


def looks_like_degrees(points: Array) -> bool:
    """Return whether points look like longitudes and latitudes.

    They do if they cover a small patch far from the origin, which local coordinates seldom do.
    """
    if not could_be_degrees(points):
        return False
    extent = np.ptp(points[:, :2], axis=0).max()
    return bool(extent < 2 and abs(points[:, :2]).max() > max(1, 10 * extent))


def is_lonlat(crs: str, points: Array) -> tuple[bool, str | None]:
    """Return whether points in a reference system are longitudes and latitudes in degrees.

    The second result is a message if that is in doubt, and otherwise None.
    """
    doubt = None
    if crs == WGS84 or re.match(r"\+proj=(longlat|latlong)", crs):
        answer = True
    elif system := parsed(crs):
        unit = system.axis_info[0].unit_name.lower() if system.axis_info else ""
        answer = system.is_geographic and "degree" in unit
        if system.is_geographic and not answer:
            doubt = (
                f"{crs:.40} has angles in {unit}, which are taken as a plane; convert it to {WGS84}"
            )
    elif form := re.match(r"GEOG|PROJ|\+proj", crs):
        answer = form[0] == "GEOG"
    else:
        answer = could_be_degrees(points) and (
            crs.startswith("EPSG:4") or looks_like_degrees(points)
        )
        if could_be_degrees(points):
            doubt = (
                f"pyproj is missing or does not know the reference system {crs!r:.60}, so it was "
                f"taken for {'longitude and latitude' if answer else 'a plane'}; install pyproj, "
                "or pass length='geodesic' or 'euclidean'"
            )
    if answer and not could_be_degrees(points):
        return (
            False,
            f"the coordinates are beyond the degrees of {crs:.40}, and were taken as a plane",
        )
    return answer, doubt


def plane_note(crs: str | None, points: Array) -> str:
    """Return a note on the unit of Euclidean lengths. Warn if they are not true on the ground."""
    if (system := parsed(crs)) is None or not system.is_projected:
        is_doubtful = crs is None and looks_like_degrees(points)
        if is_doubtful:
            warn(
                "the coordinates have no reference system and look like degrees, but were measured "
                "in the plane; pass length='geodesic' for metres, or 'euclidean' to confirm"
            )
        return "lengths are Euclidean"
    import pyproj

    with suppress(pyproj.exceptions.ProjError):
        projection = pyproj.Proj(system)
        factors = projection.get_factors(
            *projection(*np.median(points[:, :2], axis=0), inverse=True)
        )
        scale = max(factors.meridional_scale, factors.parallel_scale, key=lambda x: abs(x - 1))
        if _DISTORTED < abs(scale - 1) < np.inf:
            warn(
                f"{system.name} stretches lengths here by {scale:.2f}; convert the lines to "
                f"{WGS84} for metres on the ground, or pass length='euclidean' to confirm"
            )
    return f"lengths are Euclidean, in the unit {system.axis_info[0].unit_name!r}"
