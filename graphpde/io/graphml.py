"""GraphML.

networkx's reader is not used: it loses the order and direction of edges, refuses files that mix
directed and undirected edges, does not apply defaults, and has no limit on entities or depth.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any
from xml.parsers import expat

import numpy as np

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels
from graphpde.io.source import DEEPEST_NESTING, Source
from graphpde.topology import Draft
from graphpde.topology.attributes import column, columns
from graphpde.topology.curves import is_lonlat

_TYPES: dict[str, Callable[[str], Any]] = {
    "boolean": lambda text: bool(["false", "true", "0", "1"].index(text.strip().lower()) % 2),
    "int": int,
    "long": int,
    "float": float,
    "double": float,
}


def read_graphml(file: Source) -> Draft:
    """The graph in the file. Graphs nested in its nodes are flattened into it."""
    document = _Document(file)
    names, ends = numbered(chain.from_iterable(document.ends), document.ids, complete=False)
    if len(names) > len(document.ids) > 0:
        file.warn(f"edges end at nodes that are not declared, such as {names[len(document.ids)]!r}")
    records = document.records
    vertices = [*records["node"], *({} for _ in names[len(document.ids) :])]
    given = [record.get("name") for record in vertices]
    if names == [f"n{i}" for i in range(len(names))] and len(set(given) - {None}) == len(names):
        names = [str(record.pop("name")) for record in vertices]  # as igraph writes them
    return Draft(
        as_labels(names),
        ends[0::2],
        ends[1::2],
        np.array(document.directed, bool),
        columns(records["edge"]),
        columns(vertices),
        geographic=any(is_lonlat(record.get("crs")) for record in records["graph"]),
        lines=document.lines,
        keys=column(as_labels(document.edge_ids)) if document.has_keys else None,
    )


class _Document:
    """What the parser has seen so far."""

    def __init__(self, file: Source) -> None:
        self.ids: list[str] = []
        self.ends: list[tuple[str, str]] = []
        self.edge_ids: list[str] = []
        self.directed: list[bool] = []
        self.lines: list[int] = []
        self.records: dict[str, list[dict[str, Any]]] = {"graph": [], "node": [], "edge": []}
        self._file = file
        self._keys: dict[str, dict[str, str]] = {}
        self._defaults: dict[str, dict[str, Any]] = {kind: {} for kind in self.records}
        self._open: list[tuple[str, dict[str, str], dict[str, Any]]] = []
        self._text: list[str] = []

        self._parser = parser = expat.ParserCreate("utf-8")
        parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text.append
        parser.EntityDeclHandler = self._refuse_entity
        try:
            parser.Parse(file.text.lstrip().encode(), True)
        except expat.ExpatError as error:
            reason = expat.ErrorString(error.code)
            raise file.error(f"it is truncated or no valid XML ({reason})", error.lineno) from None
        except KeyError as error:
            raise self._error(f"this element lacks or misnames its {error}") from None

    def _error(self, message: str) -> Exception:
        return self._file.error(message, self._parser.CurrentLineNumber)

    def _refuse_entity(self, *_: Any) -> None:
        raise self._error("it declares an XML entity, which could grow without limit; take it out")

    @property
    def has_keys(self) -> bool:
        """networkx and OSMnx write the keys of a multigraph as ids, which then repeat."""
        return all(self.edge_ids) and len(set(self.edge_ids)) < len(self.edge_ids)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        parent, around, _ = self._open[-1] if self._open else ("", {}, {})
        if not parent and tag != "graphml":
            raise self._error(f"it is XML of the kind <{tag}>, and not GraphML")
        if len(self._open) > DEEPEST_NESTING:
            raise self._error(
                f"it is nested more than {DEEPEST_NESTING} deep, which is past the limit"
            )
        if tag == "hyperedge" or (tag == "graph" and parent == "graphml" and self.records[tag]):
            raise self._error("it has hyperedges or several graphs; keep one graph of plain edges")
        record = dict(self._defaults.get(tag, ()))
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
                self.lines.append(self._parser.CurrentLineNumber)
        elif tag == "Geometry" and len(self._open) > 2 and self._open[-3][0] == "node":  # from yEd
            self._open[-3][2].update(x=attributes.get("x"), y=attributes.get("y"))
        self._open.append((tag, attributes, record))
        self._text.clear()

    def _end(self, _: str) -> None:
        tag, attributes, _record = self._open.pop()
        text = "".join(self._text)
        self._text.clear()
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
            raise self._error(f"{name} is declared {kind}, but is {text!r:.40}") from None
        if tag == "data":
            record[name] = value
        for owner, defaults in self._defaults.items() if tag == "default" else ():
            if key.get("for", "all") in (owner, "all"):
                defaults[name] = value
