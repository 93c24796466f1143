"""Conversions from and to the graphs of other libraries."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.support.arrays import Array, is_integer
from graphpde.support.errors import GraphError, counted
from graphpde.topology import Draft
from graphpde.topology.attributes import column, columns, take
from graphpde.topology.crs import crs_text
from graphpde.topology.labels import number_ends


def from_edges(edges: Any, vertices: Any, attributes: Mapping[str, Any] | None) -> Draft:
    if type(edges) is dict:
        raise GraphError(
            "edges must be pairs; for a dictionary d, pass list(d), lengths=d.values()"
        )
    pairs = edges.tolist() if isinstance(edges, np.ndarray) else list(edges)
    for pair in pairs:
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise GraphError(
                f"an edge is a pair of labels, not {pair!r:.60}; "
                "pass lengths= and attributes= separately"
            )
    known = [] if vertices is None else column(vertices).tolist()
    labels, ends = number_ends(chain.from_iterable(pairs), known)
    if any(label is None or label != label for label in labels):
        raise GraphError("an edge has None or NaN for an end; every vertex needs a label")
    if vertices is not None and labels != known:
        raise GraphError("vertices must list every end of an edge, and each label once")
    table = {name: column(values) for name, values in (attributes or {}).items()}
    for name, values in table.items():
        if len(values) != len(pairs):
            raise GraphError(
                f"the attribute {name!r} has {counted(len(values), 'value')} for "
                f"{counted(len(pairs), 'edge')}; give one for each edge"
            )
    return Draft(labels, ends[0::2], ends[1::2], edge_attributes=table)


def from_networkx(graph: Any) -> Draft:
    if not hasattr(graph, "adjacency"):
        raise GraphError(_wrong_type(graph, "a networkx graph"))
    is_multigraph = graph.is_multigraph()
    edges = list(graph.edges(data=True, **({"keys": True} if is_multigraph else {})))
    labels, ends = number_ends(chain.from_iterable(edge[:2] for edge in edges), graph)
    return Draft(
        labels,
        ends[0::2],
        ends[1::2],
        graph.is_directed(),
        columns([edge[-1] for edge in edges], limited=False),
        columns([data for _, data in graph.nodes(data=True)], limited=False),
        crs=crs_text(graph.graph.get("crs")),
        keys=column(edge[2] for edge in edges) if is_multigraph else None,
    )


def from_igraph(graph: Any) -> Draft:
    if not hasattr(graph, "get_edgelist"):
        raise GraphError(_wrong_type(graph, "an igraph graph"))
    attributes = {name: column(graph.vs[name]) for name in graph.vs.attributes()}
    labels: list[Hashable] = list(range(graph.vcount()))
    notes: tuple[str, ...] = ()
    if key := next((name for name in ("_nx_name", "name") if name in attributes), None):
        names = graph.vs[key]
        if None not in names and len(number_ends(names)[0]) == len(names):
            labels = names
            del attributes[key]
        else:
            notes = ("the vertex names are not all distinct, so the labels are igraph's indices",)
    ends = np.array(graph.get_edgelist(), np.intp).reshape(-1, 2)
    return Draft(
        labels,
        ends[:, 0],
        ends[:, 1],
        graph.is_directed(),
        {name: column(graph.es[name]) for name in graph.es.attributes()},
        attributes,
        crs=crs_text(graph["crs"]) if "crs" in graph.attributes() else None,
        notes=notes,
    )


def from_scipy(matrix: Any, labels: Any = None, loops: bool | None = None) -> Draft:
    if hasattr(matrix, "iloc"):  # a data frame
        labels = matrix.index if labels is None else labels
        matrix = matrix.to_numpy()
    try:
        entries = sparse.coo_array(matrix, copy=True)
    except (TypeError, ValueError):
        raise GraphError(_wrong_type(matrix, "a sparse or dense matrix")) from None
    size = entries.shape[0]
    if entries.shape != (size, size):
        raise GraphError(f"an adjacency matrix is square, and this has the shape {entries.shape}")
    entries.sum_duplicates()
    entries.eliminate_zeros()
    names = list(range(size)) if labels is None else column(labels).tolist()
    if len(names) != size or (labels is not None and len(number_ends(names)[0]) != size):
        raise GraphError(f"labels must be {size} distinct labels, one for each row")
    keep = entries.row != entries.col
    notes = []
    if loops or (loops is None and (size == 1 or (~keep).sum() < size)):
        keep[:] = True
    elif not keep.all():
        notes.append("the diagonal was not read as loops")
    weights = {"weight": column(entries.data[keep])}
    return Draft(names, entries.row[keep], entries.col[keep], True, weights, notes=tuple(notes))


def bipartite(draft: Draft, first: Array, second: Array) -> Draft:
    """Return the bipartite graph whose edges join the ids in `first` to those in `second`.

    The two kinds of vertices get separate labels: u1, u2, ... and v1, v2, ...
    """
    names = (
        f"{kind}{label}"
        for pair in zip(first.tolist(), second.tolist(), strict=True)
        for kind, label in zip("uv", pair, strict=True)
    )
    labels, ends = number_ends(names)
    kinds = {"bipartite": column(int(label[0] == "v") for label in labels)}
    note = "the two ends number different vertices, whose labels start with u and with v"
    parts = ends[0::2], ends[1::2], False, draft.edge_attributes, kinds
    return Draft(labels, *parts, lines=draft.lines, notes=(*draft.notes, note))


def undirected(draft: Draft) -> Draft:
    """Keep one arc of each opposite pair in a matrix: the one above the diagonal."""
    size = len(draft.labels)
    tails, heads = draft.tails.astype(np.int64), draft.heads.astype(np.int64)
    kept = np.flatnonzero((tails <= heads) | ~np.isin(heads * size + tails, tails * size + heads))
    attributes = take(draft.edge_attributes, kept)
    return replace(draft, tails=tails[kept], heads=heads[kept], edge_attributes=attributes)


def rows_by_label(pos: Any, labels: Sequence[Any]) -> Any:
    """Return rows of positions as a dictionary by row number, if the labels are row numbers."""
    if isinstance(pos, Mapping | str) or hasattr(pos, "iloc") or not hasattr(pos, "__len__"):
        return pos
    numbered = all(is_integer(label) and 0 <= label < len(pos) for label in labels)
    return dict(enumerate(np.asarray(pos, object))) if numbered else pos


def _wrong_type(given: Any, wanted: str) -> str:
    kind = f"{type(given).__module__.partition('.')[0]}.{type(given).__name__}"
    return f"expected {wanted}, not {kind}; see from_networkx, from_igraph, from_scipy, from_edges"
