"""Read edge lists, and the tables of vertices that go with them."""

from __future__ import annotations

import ast
import re
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.graphs import convert, tables
from graphpde.graphs.ends import end_columns, known_ends
from graphpde.io.cells import MISSING, as_labels, is_numeric
from graphpde.io.source import Source
from graphpde.io.tables.adjacency import as_matrix
from graphpde.io.tables.table import Table, TableOptions
from graphpde.io.tables.workbook import is_workbook, sheets
from graphpde.io.tokens import TextColumn
from graphpde.support.arrays import Array
from graphpde.support.errors import listing, suggestion
from graphpde.topology import Draft
from graphpde.topology.attributes import columns, find_name, plain_name
from graphpde.topology.labels import number_ends
from graphpde.topology.placement import LONGITUDE

_KINDS = re.compile(
    "user|customer|person|author|actor|student|plant|gene|drug|item|movie|film|product|book|paper|"
    "course|group|event|artist|song|pollinator|disease|tag|page"
)
_LABEL = r"(\([^()]*\)|[^,;\t(){}]+?)"
_NETWORKX_ROW = re.compile(rf"(?>{_LABEL}([ ,;\t]){_LABEL}\2(?=\{{))(\{{.*\}})\s*")
_LONGEST_ENDS = 1000  # characters before the dictionary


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
    bipartite: bool | None = None,
) -> Draft:
    """Read a table with one edge per row.

    The edges are directed, unless a column ``type`` says ``undirected``.
    """
    options = TableOptions(delimiter, decimal, header, comments)
    by_networkx = any(map(_networkx_row, file.text[:2000].split("\n")[:20]))
    if by_networkx and source is None and target is None:
        if header or (decimal == "," and nodes is None):
            raise file.error(
                "it has dictionaries as networkx writes them, so no header and no decimal comma; "
                "leave out header= and decimal="
            )
        ends, lines, attributes = _networkx_rows(file, options)
    else:
        table = _table(file, options, source, target)
        if source is None and nodes is None and (matrix := as_matrix(table)):
            return matrix
        ends, lines, attributes = _table_rows(table, options, source, target, bipartite)
    names = ends.words
    numbers = ends.codes
    if bipartite or (bipartite is None and re.match(r"\s*%\s*bip\b", file.text)):  # as in KONECT
        if nodes is not None:
            raise file.error(
                "the sources and the targets are separate sets of vertices, so nodes= cannot name "
                "them; leave out nodes="
            )
        words = np.array(names, object)[numbers]
        return convert.bipartite(
            Draft([], numbers, numbers, False, attributes, lines=lines), words[0::2], words[1::2]
        )
    known, vertices = (
        ([], {}) if nodes is None else read_nodes(file, nodes, TableOptions(decimal=decimal))
    )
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
    return Draft(labels, tails, heads, directed, attributes, vertices, lines=lines, is_table=True)


def _table(file: Source, options: TableOptions, source: Any, target: Any) -> Table:
    wanted = [name.strip() for name in (source, target) if isinstance(name, str)]

    def is_header(row: list[str]) -> bool:
        if wanted:
            return all(find_name(row, name) for name in wanted)
        return bool(known_ends(row, surely=True))

    table = Table(file, options, is_header)
    if not table.lines:
        raise file.error("it has a header, but no rows")
    if len(table.columns) < 2:
        message = (
            "an edge needs two cells, and this row has one; is this an edge list? Try delimiter="
        )
        raise file.error(message, table.lines[0])
    return table


def _table_rows(
    table: Table, options: TableOptions, source: Any, target: Any, bipartite: bool | None
) -> tuple[TextColumn, Any, dict]:
    file = table.source
    cells = table.named(("source", "target", "weight") if source is None else ())
    chosen = end_columns(cells, source, target)
    tails, heads = (_restore_integers(cells.pop(name)) for name in chosen)
    for name, labels in zip(chosen, (tails, heads), strict=True):
        gaps = {"", *MISSING} if any(map(is_numeric, labels.words[:2])) else {""}
        if gap := gaps.intersection(labels.words):
            empty = labels.rows_with(min(gap))
            message = f"the cell for {name!r} is empty; fill it in, or take the row out"
            if source is None and table.names is None and len(table.columns) > 2:
                message += ", or choose other columns for the ends with source= and target="
            raise file.error(message, table.lines[empty[0]])
    if table.names:
        file.notes.append(f"the ends are the columns {chosen[0]!r} and {chosen[1]!r}")
        if len(again := np.intersect1d(tails.rows_with(chosen[0]), heads.rows_with(chosen[1]))):
            raise file.error("the header is repeated; take this line out", table.lines[again[0]])
        if bipartite is None:
            _check_kinds(file, chosen, tails, heads)
    ends = _interleaved(tails, heads)
    numbered = [ends[0], ends[1]] == ["0", "1"] and not any(
        map(is_numeric, ends.words[2:])
    )  # the header that pandas writes for unnamed columns
    in_doubt = table.in_doubt or (numbered and options.header is None)
    if in_doubt and len(tails) > 1 and np.isin(ends.codes, ends.codes[:2]).sum() == 2:
        raise file.error(
            f"{ends[0]!r} and {ends[1]!r} occur only here, so they may be a header or an edge; "
            "pass header=True or header=False",
            table.lines[0],
        )
    if table.names is None and source is None and options.header is None:
        _check_guesses(table, ends)
    return ends, table.lines, table.typed(cells)


def _check_kinds(
    file: Source, names: tuple[str, str], tails: TextColumn, heads: TextColumn
) -> None:
    """Warn if the end columns name two kinds of thing, such as user and movie, but share ids.

    User 7 and movie 7 are probably two vertices, yet are read as one.
    """
    kinds = {found[0] for name in names if (found := _KINDS.match(plain_name(name)))}
    if len(kinds) == 2 and not set(tails.words).isdisjoint(heads.words):
        file.warn(
            f"{names[0]!r} and {names[1]!r} share ids, which were read as the same vertices; pass "
            "bipartite=True if they are separate sets of vertices, and False if not"
        )


def _has_running_number(table: Table) -> bool:
    """Return whether the first column counts the rows, and the next two could be the ends."""
    if len(table.columns) < 3 or len(table.columns[0].words) < max(len(table.lines), 3):
        return False
    rows = range(min(len(table.lines), 10_000))
    first, second, third = ([cells[row] for row in rows] for cells in table.columns[:3])
    if (
        first not in ([str(k) for k in rows], [str(k + 1) for k in rows])
        or second[:-1] == first[1:]
    ):
        return False
    pairs = [pair for pair in zip(second, third, strict=True) if pair[0] != pair[1]]
    are_labels = all(map(str.isdigit, third)) and not set(second).isdisjoint(third)
    return are_labels and len(set(pairs)) >= 0.9 * len(rows)


def _check_guesses(table: Table, ends: TextColumn) -> None:
    """Warn if a table without a header may have been misread.

    Its first row may be a title or a count, or its first two columns may not be the ends.
    """
    first = (ends[0], ends[1])
    rows = len(table.lines)
    words = ends.words[:100]
    is_count = first == (str(len(ends.words)), str(rows - 1))
    is_title = (
        not is_numeric(first[0])
        and len(ends.rows_with(first[0])) == 1
        and all(map(is_numeric, words[1:]))
    )
    if rows > 3 and (is_count or is_title):
        table.source.warn(
            f"line {table.lines[0]} was read as an edge, but may be a title or a count; "
            "pass header=True if so, and header=False if not"
        )
    if _has_running_number(table):
        table.source.warn(
            "the first two columns were read as the ends, but the first counts the rows; pass "
            "source=1, target=2 if the next two are the ends, and source=0, target=1 if not"
        )
    elif len(table.columns) > 2 and rows > 1:
        tails, heads, third = (set(cells.words[:1000]) for cells in table.columns[:3])
        suspect = min(len(tails), len(heads)) == 1 or not all(map(is_numeric, third))
        if suspect and third & (tails | heads) and tails.isdisjoint(heads):
            table.source.warn(
                "the first two columns were read as the ends, but the third holds labels too; "
                "source= and target= choose the columns by their numbers"
            )


def _interleaved(tails: TextColumn, heads: TextColumn) -> TextColumn:
    """Interleave two columns as tail, head, tail, head, and so on.

    The distinct words are numbered in the order in which they first appear.
    """
    words, merged = number_ends(tails.words + heads.words)
    codes = merged[np.column_stack([tails.codes, heads.codes + len(tails.words)]).ravel()]
    first = np.full(len(words), len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    order = np.argsort(first)
    return TextColumn(list(map(words.__getitem__, order.tolist())), np.argsort(order)[codes])


def _networkx_row(line: str) -> re.Match[str] | None:
    """Return the match of a line that has two labels and a dictionary."""
    return _NETWORKX_ROW.fullmatch(line) if "{" in line[:_LONGEST_ENDS] else None


def _networkx_rows(file: Source, options: TableOptions) -> tuple[TextColumn, Any, dict]:
    """Return the ends, line numbers and attributes of rows like ``a b {'weight': 2}``.

    networkx writes edge lists in this form.
    """
    options.check(file)
    mark = "#" if options.comments is None else options.comments
    ends = []
    lines = []
    records = []
    for number, line in enumerate(file.text.split("\n"), 1):
        if not line.strip() or (mark and line.startswith(mark)):
            continue
        try:
            tail, gap, head, data = _networkx_row(line[:100_000]).groups()  # type: ignore[union-attr]
            if gap in head and not head.startswith("("):
                raise ValueError
            data = re.sub(r"\bnp\.(?:float|int)\d+\(([^()]*)\)", r"\1", data)
            records.append({} if data == "{}" else dict(ast.literal_eval(data)))
        except (AttributeError, ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            raise file.error(
                "expected two labels without spaces, and a dictionary", number
            ) from None
        if options.delimiter not in (None, gap, gap.replace("\t", " ")):
            raise file.error(f"the delimiter here is {gap!r}; leave out delimiter=", number)
        ends += [tail, head]
        lines.append(number)
    return TextColumn.of(ends), lines, columns(records)


def _restore_integers(cells: TextColumn) -> TextColumn:
    """Turn ids such as 7.0 back into 7, if a data frame has made floats of the whole column."""
    pattern = re.compile(r"-?\d{1,15}\.0|-?\d\.\d+e\+(0\d|1[0-4])")
    if all(pattern.fullmatch(word) and float(word).is_integer() for word in cells.words):
        return TextColumn([str(int(float(word))) for word in cells.words], cells.codes)
    return cells


def _check_spelling(file: Source, names: list[str]) -> None:
    """Warn of labels that are probably mistakes, such as 7 beside 07, or Mill beside mill.

    Labels are text, so each of these pairs is two vertices.
    """
    if commented := next((name for name in names if " # " in name), None):
        file.warn(f"{commented!r} was read as a label; put a comment on a line of its own")
    folded = [name.casefold().removesuffix(".0").lstrip("0") for name in names]
    if len(set(folded)) == len(names):
        return
    seen: dict[str, str] = {}
    for name, key in zip(names, folded, strict=True):
        if (other := seen.setdefault(key, name)) != name and (key.isdigit() or len(key) > 2):
            file.warn(
                f"{other!r} and {name!r} are two vertices; if they are the same vertex, spell "
                "them alike"
            )
            return


def read_nodes(
    edges: Source, nodes: Any, options: TableOptions
) -> tuple[list[str], dict[Any, Array]]:
    """Return the labels and the attributes in a table of vertices."""
    file = nodes if isinstance(nodes, Source) else Source.open(nodes, edges.encoding)
    if is_workbook(file):
        file = next(iter(sheets(file).values()))
    elif file.suffix == ".tntp" or edges.suffix == ".tntp":
        file = replace(file, content=re.sub(r"[ \t;]+", " ", file.text))

    def is_header(row: list[str]) -> bool:
        words = tables.id_column(row) or find_name(row, "x", *LONGITUDE)
        return bool(words) and len(row) > 1 and not any(map(is_numeric, row))

    table = Table(file, options, is_header)
    cells = table.named(("id", "x", "y", "z"))
    name = tables.id_column(list(cells)) or next(iter(cells))
    if find_name([name], "x", "y", "lat", "latitude", *LONGITUDE):
        raise file.error("it has no column with the labels; add one called id")
    labels = _restore_integers(cells.pop(name)).tolist()
    if not all(labels):
        raise file.error(f"the cell for {name!r} is empty", table.lines[labels.index("")])
    if not find_name(cells, "x", "easting", "pos", *LONGITUDE):
        file.notes.append("it has no columns x and y, or lon and lat; pos= can name others")
    edges.notes += [f"{file.name}: {note}" for note in file.notes]
    return labels, table.typed(cells)


def read_workbook(
    file: Source,
    *,
    sheet: Any = None,
    source: Any = None,
    target: Any = None,
    nodes: Any = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: str | None = None,
    bipartite: bool | None = None,
) -> Draft:
    """Read the edge list on one sheet of an Excel workbook.

    Another sheet that is called nodes or vertices is read as the table of vertices.
    """
    found = sheets(file)
    of_nodes = [
        name for name in found if re.fullmatch("nodes?|vertices|junctions", plain_name(name))
    ]
    others = [name for name in found if name not in of_nodes] or list(found)
    others = [
        name for name in others if re.fullmatch("edges?|links?|pipes?|arcs?", plain_name(name))
    ] or others
    others = [name for name in others if _names_ends(found[name])] or others
    if sheet is None and len(others) > 1:
        raise file.error(f"it has the sheets {listing(others, 10)}; choose one with sheet=")
    name = (
        others[0] if sheet is None else list(found)[sheet] if sheet in range(len(found)) else sheet
    )
    if name not in found:
        raise file.error(f"it has no sheet {sheet!r} with cells; {suggestion(sheet, found)}")
    if nodes is None and of_nodes and name not in of_nodes:
        nodes = of_nodes[0]
    file.notes += [f"the edges are on the sheet {name!r}"] * (len(found) > 1)
    if isinstance(nodes, str) and nodes in found:
        file.notes.append(f"the vertices are on the sheet {nodes!r}")
        nodes = found[nodes]
    own = replace(found[name], notes=file.notes)
    return read_edge_list(
        own,
        source=source,
        target=target,
        nodes=nodes,
        delimiter=",",
        decimal=decimal,
        header=header,
        comments=comments,
        bipartite=bipartite,
    )


def _names_ends(sheet: Source) -> bool:
    return any(known_ends(line.split(","), surely=True) for line in sheet.text.split("\n", 20)[:20])
