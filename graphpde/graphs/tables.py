"""A network from named columns, whether they come from a file or from a data frame."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from graphpde.arrays import Array, is_integer
from graphpde.errors import GraphError, listing, suggestion, warn
from graphpde.topology import Draft
from graphpde.topology.attributes import LENGTH_NAMES, column, find_name
from graphpde.topology.labels import number_ends

_SIDES = [
    pair.split("/")
    for pair in (  # noqa: SIM905
        "source/target from/to start/end src/dst src/dest src/tgt source/destination source/dest "
        "source/sink origin/destination origin/dest init/term begin/end tail/head parent/child "
        "upstream/downstream von/nach von/bis quelle/ziel de/vers u/v i/j 1/2 a/b"
    ).split()
]
_FILLER = re.compile(r"node|vertex|id|name|label|index")
_UNITS = r"m|km|cm|mm|um|µm|μm|ft|feet|mi|miles?|(kilo)?met(er|re)s?"
_ROW_IDS = ("", "id", "index", "no", "nr", "edge", "edgeid", "link", "linkid", "fid", "unnamed0")
_MEASURES = (*LENGTH_NAMES, "weight", "cost", "x", "y", "z", "lon", "lat")
_FRACTION = re.compile(r"-?\d+[.,]\d*[1-9]\d*")


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]+", "", str(name).casefold())


def known_ends(names: Sequence[Any], surely: bool = False) -> list[tuple[int, int]]:
    """The pairs of columns whose names suggest ends, as from_node and to_node do; the best first.

    `surely` leaves out the pairs that could as well be labels, such as J1 and J2.
    """
    plain = [_plain(name) for name in names[:100]]
    found = []
    for rank, (first, second) in enumerate(_SIDES):
        for i, name in enumerate(plain):
            for stem, partner in (
                (name.removeprefix(first), second + name.removeprefix(first)),
                (name.removesuffix(first), name.removesuffix(first) + second),
            ):
                if stem == name or partner not in plain:
                    continue
                rest = _FILLER.sub("", stem)
                if surely and (rest or (first in "1a" and not stem)) and len(first) < 3:
                    continue
                if rest not in ("x", "y", "z", "lon", "lat", "time", "date", "year"):
                    found.append((rest not in ("", "v", "n"), rank, i, plain.index(partner)))
    if surely:  # start_offset and end_offset are no rivals of from and to
        found = [pair for pair in found if pair[:2] == min(found)[:2] or not pair[0]]
    return list(dict.fromkeys(pair[2:] for pair in sorted(found)))


def find_column(names: Sequence[Any], wanted: Any, keyword: str) -> int:
    """The place of a column that is given by its name, or else by its number from 0."""
    name = find_name(names, wanted.strip()) if isinstance(wanted, str) else wanted
    if name is not None and name in names:
        return list(names).index(name)
    if is_integer(wanted) and 0 <= wanted < len(names):
        return int(wanted)
    raise GraphError(
        f"{keyword}={wanted!r}, but there is no such column; {suggestion(wanted, names)}"
    )


def end_columns(table: Mapping[Any, Any], source: Any, target: Any) -> tuple[Any, Any]:
    """The names of the columns with the two ends of each edge."""
    names = list(table)
    if (source is None) != (target is None):
        raise GraphError("source= and target= name the two ends of an edge; give both, or neither")
    if source is not None:
        i = find_column(names, source, "source")
        j = find_column(names, target, "target")
        if i == j:
            raise GraphError("source= and target= name the same column")
        return names[i], names[j]
    sure = known_ends(names, surely=True)
    if len({_FILLER.sub("", _plain(names[i])) for i, _ in sure}) < 2:
        if known := sure or known_ends(names):
            return names[known[0][0]], names[known[0][1]]
        if guess := _ends_by_content(table):
            return guess
    raise GraphError(
        f"it is not clear which of the columns {listing(names, 10)} hold the ends of the edges; "
        "name them with source= and target="
    )


def _ends_by_content(table: Mapping[Any, Any]) -> tuple[Any, Any] | None:
    """Two columns that share labels, or else the only two that could hold the ends."""
    samples = {
        name: set(map(str, table[name].tolist()[:10_000]))
        for name in list(table)[:12]
        if _plain(name) not in (*_ROW_IDS, *_MEASURES)
    }
    labels = {
        name: words for name, words in samples.items() if not any(map(_FRACTION.fullmatch, words))
    }
    pairs = [(a, b) for a, b in combinations(labels, 2) if labels[a] & labels[b]]
    if len(pairs) == 1:
        return pairs[0]
    kinds = {all(map(str.isdigit, words)) for words in labels.values()}
    if len(labels) == 2 and (len(kinds) == 1 or len(table) == 2):
        first, second = labels
        return first, second
    return None


def id_column(names: Sequence[Any]) -> Any:
    """The name of the column with the labels in a table of vertices, if it has a telling one."""
    plain = {_plain(name): name for name in reversed(names)}
    telling = ("id", "nodeid", "vertexid", "node", "vertex", "osmid", "name", "label")
    return next((plain[name] for name in telling if name in plain), None)


def with_length_column(draft: Draft) -> Draft:
    """Take a column like ``Length (m)`` for the lengths, if there is none with a plain name."""
    attributes = draft.edge_attributes
    if not attributes or find_name(attributes, *LENGTH_NAMES):
        return draft
    pattern = rf"({'|'.join(LENGTH_NAMES)})(in)?({_UNITS})"
    found = [name for name in attributes if re.fullmatch(pattern, _plain(name))]
    if len(found) > 1:
        raise GraphError(f"{listing(found)} could each be the length; choose one with length=")
    note = (
        f"the lengths are the column {found[0]!r}"
        if found
        else "no column is called length, so all are 1"
    )
    near = [
        name for name in attributes if re.search("length|distance|l.nge|longueur", _plain(name))
    ]
    if near and not found:
        warn(f"{note}; if {near[0]!r} holds the lengths, pass length={near[0]!r}, or else length=1")
    return replace(draft, length=found[0] if found else 1.0, notes=(*draft.notes, note))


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
    lonlat = bool(getattr(getattr(edges, "crs", None), "is_geographic", False))
    return Draft(
        labels,
        numbers[0::2],
        numbers[1::2],
        False,
        table,
        vertices,
        geographic=lonlat,
        notes=(note,),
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
