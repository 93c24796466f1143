"""GeoJSON."""

from __future__ import annotations

import json
from typing import Any

from graphpde.graphs.lines import from_lines
from graphpde.io.source import Source
from graphpde.topology import Draft


def read_geojson(
    file: Source, *, length: Any = None, snap: float = 0.0, crossings: bool = False
) -> Draft:
    """The lines in the file, cut where they meet."""
    try:
        document = json.loads(file.text)
    except json.JSONDecodeError as error:
        raise file.error(f"it is truncated or no valid JSON ({error.msg})", error.lineno) from None
    except (RecursionError, ValueError):
        raise file.error(
            "it is nested too deeply, or has a number that is past the limit"
        ) from None
    if not isinstance(document, dict) or "type" not in document:
        raise file.error("it is JSON, but not GeoJSON; load it with networkx, and convert that")
    return from_lines(document, length, snap, crossings, geojson=True)
