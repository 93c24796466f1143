"""A network from named columns, whether they come from a file or from a data frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from graphpde.graphs.ends import end_columns
from graphpde.support.arrays import Array
from graphpde.support.errors import GraphError, listing
from graphpde.topology import Draft
from graphpde.topology.attributes import Attributes, column, numbers, plain_name
from graphpde.topology.crs import crs_text
from graphpde.topology.labels import number_ends
from graphpde.topology.placement import position_attributes


def id_column(names: Sequence[Any]) -> Any:
    """Return the name of the column of labels in a table of vertices, or None if no name fits."""
    plain = {plain_name(name): name for name in reversed(names)}
    telling = ("id", "nodeid", "vertexid", "node", "vertex", "osmid", "name", "label")
    return next((plain[name] for name in telling if name in plain), None)


def from_pandas(edges: Any, source: Any, target: Any, nodes: Any) -> Draft:
    """Build a draft from a table of edges; see `MetricGraph.from_pandas`."""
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
    labels, indices = numbered(ends, known, nodes is not None)
    note = f"the ends are the columns {chosen[0]!r} and {chosen[1]!r}"
    crs = getattr(edges, "crs", None) or getattr(nodes, "crs", None)
    positions = _points(nodes, crs, vertices, has_curves=hasattr(edges, "crs"))
    notes = (
        [note] if positions is None else [note, "the positions are the geometry of the vertices"]
    )
    return Draft(
        labels,
        indices[0::2],
        indices[1::2],
        False,
        table,
        vertices,
        positions,
        crs=crs_text(crs),
        notes=tuple(notes),
        is_table=True,
    )


def _points(nodes: Any, crs: Any, attributes: Attributes, has_curves: bool) -> Array | None:
    """Return the points of a GeoDataFrame as positions, or None if columns or curves give them.

    The points win over columns x and y that disagree with them, since ``to_crs`` moves the points
    and leaves those columns in the old system.
    """
    if not hasattr(nodes, "crs") or set(nodes.geom_type) != {"Point"} or nodes.is_empty.any():
        return None
    shapes = nodes.geometry.to_crs(crs) if nodes.crs else nodes.geometry
    points = shapes.get_coordinates(include_z=shapes.has_z.all()).to_numpy()
    names = position_attributes(attributes)
    if not isinstance(names, tuple):
        return None if names or has_curves else points
    given = np.column_stack([numbers(attributes[name]) for name in names[:2]])
    return (
        None if abs(given - points[:, :2]).max() <= 1e-3 * np.ptp(points, axis=0).max() else points
    )


def numbered(ends: Any, known: Sequence[Any], complete: bool) -> tuple[list[Any], Array]:
    """Return the labels, and the index of each end among them.

    The `known` vertices come first. If they are `complete`, any other end raises an error.
    """
    distinct, places = number_ends(known)
    if len(distinct) < len(known):
        twice = distinct[np.bincount(places).argmax()]
        raise GraphError(f"the vertex {twice!r} is listed more than once; list each once")
    labels, indices = number_ends(ends, known)
    if complete and len(labels) > len(known):
        raise GraphError(
            f"edges end at {listing(labels[len(known) :])}, which the list of vertices lacks; "
            "add them there"
        )
    return labels, indices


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
