"""JSON: GeoJSON, and the node-link form of networkx and D3."""

from __future__ import annotations

import json
import re
from typing import Any

from graphpde.graphs.lines import from_lines
from graphpde.graphs.tables import numbered
from graphpde.io.cells import composed
from graphpde.io.source import Source
from graphpde.support.arrays import is_integer
from graphpde.topology import Draft
from graphpde.topology.attributes import column, columns
from graphpde.topology.crs import crs_text

_OTHERS = {
    "arcs": "TopoJSON; read it with geopandas, and pass that to MetricGraph.from_lines",
    "geometryType": "Esri JSON; read it with geopandas, and pass that to MetricGraph.from_lines",
    "osm3s": "OpenStreetMap data; read it with OSMnx, and pass that to MetricGraph.from_networkx",
    "elements": "Cytoscape JSON; use networkx.cytoscape_graph and MetricGraph.from_networkx",
    "adjacency": "adjacency data; use networkx.adjacency_graph and MetricGraph.from_networkx",
}


def is_node_link(file: Source) -> bool:
    if re.search(r'"type"\s*:\s*"Feature', file.text[:2000]):
        return False
    document = _document(file)
    return (
        isinstance(document, dict)
        and any(isinstance(document.get(x), list) for x in ("links", "edges"))
        and "features" not in document
    )


def read_geojson(
    file: Source, *, length: Any = None, snap: float = 0.0, crossings: bool = False
) -> Draft:
    """Read the lines in a GeoJSON file, and cut them where they meet.

    The file may also be a sequence of features, one on each line of text.
    """
    document = _document(file)
    for key, way in _OTHERS.items():
        if isinstance(document, dict) and key in document:
            raise file.error(f"it is {way}")
    if (
        isinstance(document, list)
        and document
        and all(isinstance(x, dict) and x.get("type") == "Feature" for x in document)
    ):
        document = {"type": "FeatureCollection", "features": document}
    if not isinstance(document, dict) or "type" not in document:
        raise file.error(
            "it is JSON, but not GeoJSON or node-link data; for a table, use "
            "MetricGraph.from_pandas"
        )
    return from_lines(document, length, snap, crossings, geojson=True)


def read_node_link(file: Source) -> Draft:
    """Read a graph from node-link JSON.

    networkx's reader is not used: it loses the order and direction of undirected edges.
    """
    document = _document(file)
    try:
        nodes = [dict(x) if isinstance(x, dict) else {"id": x} for x in document.get("nodes", [])]
        edges = [dict(x) for x in document["links" if "links" in document else "edges"]]
        sides = ("source", "target") if not edges or "source" in edges[0] else ("from", "to")
        ends = [_label(edge.pop(side)) for edge in edges for side in sides]
        key = next(
            (x for x in ("id", "name", "key") if nodes and all(x in node for node in nodes)), None
        )
        ids = [_label(node.pop(key)) if key else k for k, node in enumerate(nodes)]
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise file.error(
            'node-link data has "nodes" and "edges", each edge with a "source" and a "target"'
        ) from None
    known = numbered([], ids, complete=False)[0]
    if all(is_integer(end) and 0 <= end < len(ids) for end in ends) and not set(ends) <= set(known):
        ends = [ids[end] for end in ends]  # D3 gives the ends as indices
        file.notes.append("the ends of the edges were taken for places in the list of nodes")
    labels, numbers = numbered(ends, ids, complete=bool(ids))
    has_keys = document.get("multigraph") and all("key" in edge for edge in edges)
    keys = column([_label(edge.pop("key")) for edge in edges]) if has_keys else None
    about = document.get("graph")
    crs = crs_text(about.get("crs")) if isinstance(about, dict) else None
    parts = (
        numbers[0::2],
        numbers[1::2],
        bool(document.get("directed")),
        columns(edges),
        columns(nodes),
    )
    return Draft(labels, *parts, crs=crs, keys=keys)


def _label(value: Any) -> Any:
    if isinstance(value, str):
        return composed(value)
    return tuple(map(_label, value)) if isinstance(value, list) else value


def _document(file: Source) -> Any:
    text = file.text.replace("\x1e", "")  # this separator may precede each feature of a sequence
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or not re.match(r"\{.*\}[ \t]*\n\s*+\{", text):
                raise
            return json.loads("[" + re.sub(r"\}(?=[ \t]*\n\s*+\{)", "},", text) + "]")
    except json.JSONDecodeError as error:
        is_cut = error.msg.startswith("Unterminated") or not re.search(
            r"[\]}]", error.doc[error.pos :]
        )
        fault = "truncated" if is_cut and error.msg != "Extra data" else "no valid JSON"
        raise file.error(f"it is {fault} ({error.msg})", error.lineno) from None
    except (RecursionError, ValueError):
        raise file.error(
            "it is nested too deeply, or has a number that is past the limit"
        ) from None
