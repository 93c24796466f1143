"""A network from named columns, whether they come from a file or from a data frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.errors import GraphError, listing
from graphpde.graphs.ends import end_columns
from graphpde.topology import Draft
from graphpde.topology.attributes import column, plain_name
from graphpde.topology.crs import crs_text
from graphpde.topology.labels import number_ends


def id_column(names: Sequence[Any]) -> Any:
    """The name of the column with the labels in a table of vertices, if it has a telling one."""
    plain = {plain_name(name): name for name in reversed(names)}
    telling = ("id", "nodeid", "vertexid", "node", "vertex", "osmid", "name", "label")
    return next((plain[name] for name in telling if name in plain), None)


def from_pandas(edges: Any, source: Any, target: Any, nodes: Any) -> Draft:
    """See `MetricGraph.from_pandas`."""
    if getattr(getattr(edges, "index", None), "nlevels", 1) > 1:  # as OSMnx has (u, v, key)
        edges = edges.reset_index()
    table = _columns(edges, "edges")
    chosen = end_columns(table, source, target)
    tails, heads = (table.pop(name).tolist() for name in chosen)
    ends = [label for pair in zip(tails, heads, strict=True) for label in pair]
    if None in ends:
        raise GraphError(f"row {ends.index(None) // 2} lacks an end; fill it in, or drop the row")
    vertices = {} if nodes is None else _columns(nodes, "nodes")
    known: list[Any] = []
    if nodes is not None:
        index = list(getattr(nodes, "index", ()))
        name = id_column(list(vertices))
        candidates = [index] if name is None else [vertices[name].tolist(), index]
        known = max(candidates, key=lambda labels: set(labels) >= set(ends))
        if known is not index:
            del vertices[name]
    labels, numbers = numbered(ends, known, nodes is not None)
    note = f"the ends are the columns {chosen[0]!r} and {chosen[1]!r}"
    return Draft(
        labels,
        numbers[0::2],
        numbers[1::2],
        False,
        table,
        vertices,
        crs=crs_text(getattr(edges, "crs", None) or getattr(nodes, "crs", None)),
        notes=(note,),
        is_table=True,
    )


def numbered(ends: Any, known: Sequence[Any], complete: bool) -> tuple[list[Any], Array]:
    """Number the ends. The `known` vertices come first, and are all if they are `complete`."""
    distinct, places = number_ends(known)
    if len(distinct) < len(known):
        twice = distinct[np.bincount(places).argmax()]
        raise GraphError(f"the vertex {twice!r} is listed more than once; list each once")
    labels, numbers = number_ends(ends, known)
    if complete and len(labels) > len(known):
        raise GraphError(
            f"edges end at {listing(labels[len(known) :])}, which the list of vertices lacks; "
            "add them there"
        )
    return labels, numbers


def _columns(frame: Any, keyword: str) -> dict[Any, Array]:
    if not hasattr(frame, "columns") and not isinstance(frame, Mapping):
        raise GraphError(f"{keyword} must be a data frame, or a dictionary of columns")
    names = list(getattr(frame, "columns", frame))
    if len(set(names)) < len(names):
        raise GraphError(f"{keyword} has two columns of the same name; rename one")
    table = {}
    for name in names:
        values = frame[name]
        missing = values.isna() if hasattr(values, "isna") else (x != x for x in values)
        table[name] = column(None if gap else x for x, gap in zip(values, missing, strict=True))
    if len({len(values) for values in table.values()}) > 1:
        raise GraphError(f"the columns of {keyword} differ in length")
    return table
