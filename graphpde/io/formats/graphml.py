"""GraphML.

networkx's reader is not used: it loses the order and direction of edges, refuses files that mix
directed and undirected edges, does not apply defaults, and has no limit on entities or depth.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels
from graphpde.io.source import Source
from graphpde.io.xml import parse_xml
from graphpde.topology import Draft
from graphpde.topology.attributes import column, columns, numbers
from graphpde.topology.crs import crs_text
from graphpde.topology.curves import Curves

_TYPES: dict[str, Callable[[str], Any]] = {
    "boolean": lambda text: bool(["false", "true", "0", "1"].index(text.strip().lower()) % 2),
    "int": int,
    "long": int,
    "float": float,
    "double": float,
}


def read_graphml(file: Source) -> Draft:
    """Read a GraphML file. Graphs nested in its nodes are flattened into one graph."""
    document = _Document(file)
    names, ends = numbered(chain.from_iterable(document.ends), document.ids, complete=False)
    if len(names) > len(document.ids) > 0:
        file.warn(f"edges end at nodes that are not declared, such as {names[len(document.ids)]!r}")
    records = document.records
    defaults = document.defaults
    vertices = [*records["node"], *({} for _ in names[len(document.ids) :])]
    given = [record.get("name") for record in vertices]
    if names == [f"n{i}" for i in range(len(names))] and len(set(given) - {None}) == len(names):
        names = [str(record.pop("name")) for record in vertices]  # as igraph writes them
        defaults["node"].pop("name", None)
    if document.is_nested:
        file.notes.append("the graphs that are nested in its nodes were flattened into one")
    curves = None
    if document.bends and all({"x", "y"} <= record.keys() for record in vertices):
        tips = numbers(column(vertices[k][x] for k in ends for x in "xy")).reshape(-1, 2, 2)
        paths = [[a, *document.bends.get(edge, ()), b] for edge, (a, b) in enumerate(tips)]
        curves = Curves.through(paths)
    return Draft(
        as_labels(names),
        ends[0::2],
        ends[1::2],
        np.array(document.directed, bool),
        columns(records["edge"], defaults["edge"]),
        columns(vertices, defaults["node"]),
        crs=crs_text((defaults["graph"] | records["graph"][0]).get("crs"))
        if records["graph"]
        else None,
        curves=curves,
        lines=document.lines,
        keys=column(as_labels(document.edge_ids)) if document.has_keys else None,
    )


class _Document:
    """The nodes, edges and attributes of a GraphML file, collected during parsing."""

    def __init__(self, file: Source) -> None:
        self.ids: list[str] = []
        self.ends: list[tuple[str, str]] = []
        self.edge_ids: list[str] = []
        self.directed: list[bool] = []
        self.lines: list[int] = []
        self.records: dict[str, list[dict[str, Any]]] = {"graph": [], "node": [], "edge": []}
        self._file = file
        self._keys: dict[str, dict[str, str]] = {}
        self.defaults: dict[str, dict[str, Any]] = {kind: {} for kind in self.records}
        self._open: list[tuple[str, dict[str, str], dict[str, Any]]] = []
        self._text: list[str] = []

        self.is_nested = False
        self.bends: dict[int, list[tuple[float, float]]] = {}
        parse_xml(file, self._start, self._end, self._text.append)

    @property
    def has_keys(self) -> bool:
        """Whether the edge ids are the keys of a multigraph.

        networkx and OSMnx write such keys as ids, which then repeat.
        """
        return all(self.edge_ids) and len(set(self.edge_ids)) < len(self.edge_ids)

    def _start(self, tag: str, attributes: dict[str, str], line: int) -> None:
        parent, around, _ = self._open[-1] if self._open else ("", {}, {})
        if not parent and tag != "graphml":
            raise self._file.error(f"it is XML of the kind <{tag}>, and not GraphML", line)
        if tag in ("hyperedge", "locator") or (
            tag == "graph" and parent == "graphml" and self.records[tag]
        ):
            message = (
                "it has hyperedges, several graphs or a link to one; keep one graph of plain edges"
            )
            raise self._file.error(message, line)
        self.is_nested |= tag == "graph" and parent != "graphml"
        record: dict[str, Any] = {}
        if tag == "key":
            self._keys[attributes["id"]] = attributes
        elif tag == "graph" or (tag in self.records and parent == "graph"):
            self.records[tag].append(record)
            if tag == "node":
                self.ids.append(attributes["id"])
            elif tag == "edge":
                self.ends.append((attributes["source"], attributes["target"]))
                self.edge_ids.append(attributes.get("id", ""))
                default = str(around.get("edgedefault") == "directed")
                self.directed.append(attributes.get("directed", default).lower() in ("true", "1"))
                self.lines.append(line)
        elif tag in ("Geometry", "Point") and {"x", "y"} <= attributes.keys():
            self._from_yed(tag, attributes)
        self._open.append((tag, attributes, record))
        self._text.clear()

    def _from_yed(self, tag: str, attributes: dict[str, str]) -> None:
        """Record the geometry that yEd writes: a node's corner and size, or an edge's bend."""
        kind, record = self._owner()
        x, y, width, height = numbers(
            np.array([attributes.get(name, "0") for name in ("x", "y", "width", "height")], object)
        ).tolist()
        if (kind, tag) == ("node", "Geometry"):
            record.setdefault("x", x + width / 2)
            record.setdefault("y", y + height / 2)
        elif (kind, tag) == ("edge", "Point"):
            self.bends.setdefault(len(self.ends) - 1, []).append((x, y))

    def _owner(self) -> tuple[str, dict[str, Any]]:
        return next(
            ((tag, record) for tag, _, record in self._open[::-1] if tag in self.records), ("", {})
        )

    def _end(self, _: str, line: int) -> None:
        tag, attributes, _record = self._open.pop()
        text = "".join(self._text)
        self._text.clear()
        if tag in ("NodeLabel", "EdgeLabel") and text.strip():
            self._owner()[1].setdefault("label", text.strip())
        if tag not in ("data", "default") or not text.strip():
            return
        _, around, record = self._open[-1]
        key = (
            around
            if tag == "default"
            else self._keys.get(attributes["key"], {"id": attributes["key"]})
        )
        name = key.get("attr.name", key["id"])
        kind = key.get("attr.type", "string")
        try:
            value = _TYPES.get(kind, str)(text)
        except ValueError:
            raise self._file.error(
                f"{name} is declared {kind}, but is {text!r:.40}", line
            ) from None
        if tag == "data":
            record[name] = value
        for owner, defaults in self.defaults.items() if tag == "default" else ():
            if key.get("for", "all") in (owner, "all"):
                defaults[name] = value
