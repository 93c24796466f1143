"""GEXF, the format of Gephi.

networkx's reader is not used: it loses the order and direction of edges, and refuses mixed ones.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels
from graphpde.io.source import Source
from graphpde.io.xml import xml_tree
from graphpde.support.arrays import Array
from graphpde.topology import Draft
from graphpde.topology.attributes import columns

_TYPES: dict[str, Any] = {"boolean": lambda text: text.lower() in ("true", "1")}
_TYPES |= dict.fromkeys(("integer", "long", "short", "byte", "biginteger"), int)
_TYPES |= dict.fromkeys(("float", "double", "bigdecimal"), float)


def read_gexf(file: Source) -> Draft:
    """Read a GEXF file. The vertex labels are the nodes' ids, as in networkx."""
    root = xml_tree(file)
    if root.tag != "gexf" or (graph := root.find("graph")) is None:
        raise file.error(f"it is XML of the kind <{root.tag}> without a <graph>, and not GEXF")
    nodes, edges = list(graph.iter("node")), list(graph.iter("edge"))
    try:
        ids = [node.attrib["id"] for node in nodes]
        ends = [edge.attrib[side] for edge in edges for side in ("source", "target")]
    except KeyError as error:
        raise file.error(f"a node or an edge lacks its {error}") from None
    if graph.get("mode") == "dynamic":
        file.warn("the graph changes in time; all its edges were read, each with its last values")
    if any(node.get("pid") or node.find("nodes") is not None for node in nodes):
        file.notes.append("the hierarchy of its nodes was flattened")
    labels, numbers = numbered(ends, ids, complete=True)
    directed = np.array(
        [x.get("type", graph.get("defaultedgetype")) == "directed" for x in edges], bool
    )
    on_edges = _attributes(graph, "edge", edges)
    on_vertices = _attributes(graph, "node", nodes)
    if "z" in on_vertices and not on_vertices["z"].any():
        del on_vertices["z"]
    return Draft(as_labels(labels), numbers[0::2], numbers[1::2], directed, on_edges, on_vertices)


def _attributes(graph: Element, kind: str, items: list[Element]) -> dict[Any, Array]:
    declared = {x.get("id"): x for x in graph.iterfind(f"attributes[@class='{kind}']/attribute")}

    def entry(key: str | None, text: str) -> tuple[Any, Any]:
        attribute = declared.get(key, Element("attribute"))
        return attribute.get("title", key), _typed(attribute.get("type"), text)

    defaults = dict(
        entry(key, text) for key, x in declared.items() if (text := x.findtext("default"))
    )
    records = []
    for item in items:
        record: dict[Any, Any] = {
            name: item.attrib[name] for name in ("label", "kind") if name in item.attrib
        }
        if "weight" in item.attrib:
            record["weight"] = _typed("float", item.attrib["weight"])
        record |= dict(
            entry(x.get("for", x.get("id")), x.get("value", ""))
            for x in item.iterfind("attvalues/attvalue")
        )
        if (place := item.find("position")) is not None:
            record = {
                axis: _typed("float", place.attrib[axis]) for axis in "xyz" if axis in place.attrib
            } | record
        records.append(record)
    return columns(records, defaults)


def _typed(kind: str | None, text: str) -> Any:
    with suppress(ValueError):
        return _TYPES.get(kind or "", str)(text)
    return text or None
