"""GML, the Graph Modelling Language.

networkx's reader is not used: it refuses repeated labels and undeclared parallel edges, both common
in real files, and misreads a number like 1e-05. igraph's drops the coordinates in ``graphics``.
"""

from __future__ import annotations

import html
import re
from contextlib import suppress
from typing import Any, TypeAlias

from graphpde.graphs.tables import numbered
from graphpde.io.cells import as_labels
from graphpde.io.source import DEEPEST_NESTING, Source
from graphpde.topology import Draft
from graphpde.topology.attributes import columns, find_name

Pairs: TypeAlias = list[tuple[str, Any]]
_TOKEN = re.compile(r'"[^"]*"?|[\[\]]|#.*|[^\s\[\]"]+')


def read_gml(file: Source) -> Draft:
    """Read a GML file.

    The vertex labels are the nodes' ``label`` or ``name`` if these are all distinct, and otherwise
    their ``id``.
    """
    graphs = [value for key, value in _parse(file) if key.lower() == "graph"]
    if len(graphs) != 1 or not isinstance(graphs[0], list):
        raise file.error("a GML file has exactly one 'graph [ ... ]'; see format=")
    nodes, edges = (
        [
            _record(value)
            for key, value in graphs[0]
            if key.lower() == kind and isinstance(value, list)
        ]
        for kind in ("node", "edge")
    )
    try:
        ids = [node.pop("id") for node in nodes]
        ends = [edge.pop(side) for edge in edges for side in ("source", "target")]
    except KeyError as error:
        raise file.error(f"a node or an edge lacks its {error}") from None
    labels, numbers = numbered(ends, ids, complete=True)
    key = "label" if any("label" in node for node in nodes) else "name"
    names = [str(node[key]) for node in nodes if key in node]
    if len(set(names)) == len(nodes):
        labels = as_labels(names)
        for node in nodes:
            del node[key]
    elif names:
        file.notes.append("the nodes' labels are not all distinct, so the vertices go by their id")
    for node in nodes:
        if isinstance(graphics := node.get("graphics"), dict) and not find_name(node, "x"):
            node.update({axis: graphics[axis] for axis in "xy" if axis in graphics})
    directed = ("directed", 1) in graphs[0]
    return Draft(labels, numbers[0::2], numbers[1::2], directed, columns(edges), columns(nodes))


def _parse(file: Source) -> Pairs:
    """Parse a GML file into nested lists of (key, value) pairs."""
    stack: list[Pairs] = [[]]
    key = None
    for match in _TOKEN.finditer(file.text):
        token = match[0]
        fault = None
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None:
            key = token
            fault = None if token.isidentifier() else f"expected a GML key, not {token!r:.40}"
        elif token == "]":
            fault = f"{key} has no value"
        else:
            stack[-1].append((key, value := [] if token == "[" else _value(token)))
            key = None
            if isinstance(value, list):
                stack.append(value)
            if len(stack) > DEEPEST_NESTING:
                fault = f"it is nested more than {DEEPEST_NESTING} deep, which is past the limit"
        if fault:
            raise file.error(fault, file.text.count("\n", 0, match.start()) + 1)
    if len(stack) > 1 or key is not None:
        raise file.error("it ends in the middle of a list, so it is truncated or lacks a ]")
    return stack[0]


def _value(token: str) -> Any:
    if token[0] == '"':
        return re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), token[1:-1])
    for kind in (int, float):
        with suppress(ValueError):
            return kind(token)
    return token


def _record(pairs: Pairs) -> dict[str, Any]:
    """Return the pairs as a dictionary, in which a repeated key has a list of values."""
    found: dict[str, list[Any]] = {}
    for key, value in pairs:
        found.setdefault(key, []).append(_record(value) if isinstance(value, list) else value)
    return {key: values[0] if len(values) == 1 else values for key, values in found.items()}
