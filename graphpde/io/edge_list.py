"""Edge lists, and the tables of vertices that go with them."""

from __future__ import annotations

import ast
import re
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.graphs import tables
from graphpde.io.cells import as_labels, is_numeric
from graphpde.io.source import Source
from graphpde.io.table import Options, Table
from graphpde.io.tokens import Cells
from graphpde.topology import Draft
from graphpde.topology.attributes import columns, find_name
from graphpde.topology.labels import number_ends
from graphpde.topology.placement import LONGITUDE


def read_edge_list(
    file: Source,
    *,
    source: Any = None,
    target: Any = None,
    nodes: Any = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: str | None = None,
) -> Draft:
    """One edge per row. The rows are arcs, unless a column ``type`` says ``undirected``."""
    if re.search(r"^\S+ \S+ \{.*\}$", file.text[:1000], re.M) and source is None:
        ends, lines, attributes = _networkx_rows(file)
    else:
        options = Options(delimiter, decimal, header, comments)
        ends, lines, attributes = _table_rows(file, options, source, target)
    known, vertices = (
        ([], {}) if nodes is None else read_nodes(file, nodes, Options(decimal=decimal))
    )
    names, numbers = ends.words, ends.codes
    if nodes is not None:
        names, places = tables.numbered(ends.words, known, complete=True)
        numbers = places[numbers]
    labels = as_labels(names)
    if isinstance(labels[0], str):
        _check_spelling(file, names)
    directed: bool | Array = True
    if (kind := find_name(attributes, "type")) and attributes[kind].dtype == object:
        directed = np.array([str(word).lower() != "undirected" for word in attributes[kind]])
    tails, heads = numbers[0::2], numbers[1::2]
    return Draft(labels, tails, heads, directed, attributes, vertices, lines=lines)


def _table_rows(
    file: Source, options: Options, source: Any, target: Any
) -> tuple[Cells, Any, dict]:
    wanted = [name.strip() for name in (source, target) if isinstance(name, str)]

    def is_header(row: list[str]) -> bool:
        if wanted:
            return all(find_name(row, name) for name in wanted)
        return tables.known_ends(row, surely=True) is not None

    table = Table(file, options, is_header)
    if not table.lines:
        raise file.error("it has a header, but no rows")
    if len(table.columns) < 2:
        message = (
            "an edge needs two cells, and this row has one; is this an edge list? Try delimiter="
        )
        raise file.error(message, table.lines[0])
    cells = table.named(("source", "target", "weight") if source is None else ())
    chosen = tables.end_columns(cells, source, target)
    tails, heads = (_without_point(cells.pop(name)) for name in chosen)
    for name, labels in zip(chosen, (tails, heads), strict=True):
        if len(empty := labels.rows_with("")):
            message = f"the cell for {name!r} is empty; fill it in, or take the row out"
            raise file.error(message, table.lines[empty[0]])
    if table.names:
        file.notes.append(f"the ends are the columns {chosen[0]!r} and {chosen[1]!r}")
        if len(again := np.intersect1d(tails.rows_with(chosen[0]), heads.rows_with(chosen[1]))):
            raise file.error("the header is repeated; take this line out", table.lines[again[0]])
    ends = _interleaved(tails, heads)
    if table.in_doubt and len(tails) > 1 and np.isin(ends.codes, ends.codes[:2]).sum() == 2:
        raise file.error(
            f"{ends[0]!r} and {ends[1]!r} occur only here, so they may be a header or an edge; "
            "pass header=True or header=False",
            table.lines[0],
        )
    return ends, table.lines, table.typed(cells)


def _interleaved(tails: Cells, heads: Cells) -> Cells:
    """Tail, head, tail, head, ..., with distinct words in the order in which they appear."""
    words, merged = number_ends(tails.words + heads.words)
    codes = merged[np.column_stack([tails.codes, heads.codes + len(tails.words)]).ravel()]
    first = np.full(len(words), len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    order = np.argsort(first)
    return Cells(list(map(words.__getitem__, order.tolist())), np.argsort(order)[codes])


def _networkx_rows(file: Source) -> tuple[Cells, Any, dict]:
    """Lines like ``a b {'weight': 2}``, as networkx writes them."""
    ends, lines, records = [], [], []
    for number, line in enumerate(file.text.split("\n"), 1):
        if not line.strip() or line.startswith("#"):
            continue
        try:
            tail, head, data = line.split(None, 2)
            data = re.sub(r"\bnp\.(?:float|int)\d+\(([^()]*)\)", r"\1", data)
            records.append({} if data == "{}" else dict(ast.literal_eval(data[:100_000])))
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            raise file.error(
                "expected two labels without spaces, and a dictionary", number
            ) from None
        ends += [tail, head]
        lines.append(number)
    return Cells.of(ends), lines, columns(records)


def _without_point(cells: Cells) -> Cells:
    """Ids as they were before a data frame made floats of them."""
    is_float = all(re.fullmatch(r"-?\d+\.0", word) for word in cells.words)
    return Cells([word[:-2] for word in cells.words], cells.codes) if is_float else cells


def _check_spelling(file: Source, names: list[str]) -> None:
    """Labels are text, so 7 and 07 are two vertices, as are Mill and mill. That is seldom meant."""
    folded = [name.casefold().removesuffix(".0").lstrip("0") for name in names]
    if len(set(folded)) == len(names):
        return
    seen: dict[str, str] = {}
    for name, key in zip(names, folded, strict=True):
        if (other := seen.setdefault(key, name)) != name and (key.isdigit() or len(key) > 2):
            file.warn(f"{other!r} and {name!r} are two vertices; if they are one, spell them alike")
            return


def read_nodes(edges: Source, nodes: Any, options: Options) -> tuple[list[str], dict[Any, Array]]:
    """The labels and the attributes in a table of vertices."""
    file = Source.open(nodes, edges.encoding)
    if file.suffix == ".tntp" or edges.suffix == ".tntp":
        file = replace(file, content=re.sub(r"[ \t]*;[ \t]*$", "", file.text, flags=re.M))

    def is_header(row: list[str]) -> bool:
        words = tables.id_column(row) or find_name(row, "x", *LONGITUDE)
        return bool(words) and len(row) > 1 and not any(map(is_numeric, row))

    table = Table(file, options, is_header)
    cells = table.named(("id", "x", "y", "z"))
    name = tables.id_column(list(cells)) or next(iter(cells))
    if find_name([name], "x", "y", "lat", "latitude", *LONGITUDE):
        raise file.error("it has no column with the labels; add one called id")
    labels = _without_point(cells.pop(name)).tolist()
    if not all(labels):
        raise file.error(f"the cell for {name!r} is empty", table.lines[labels.index("")])
    edges.notes += [f"{file.name}: {note}" for note in file.notes]
    return labels, table.typed(cells)
