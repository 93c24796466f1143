"""Tell an adjacency matrix from an edge list, and read it."""

from __future__ import annotations

import numpy as np

from graphpde.graphs import convert
from graphpde.graphs.ends import known_ends
from graphpde.io.cells import MISSING, as_labels, is_numeric
from graphpde.io.tables.table import Table
from graphpde.io.tokens import TextColumn
from graphpde.topology import Draft
from graphpde.topology.attributes import numbers

AS_MATRIX = "it was read as an adjacency matrix"
_CURE = "for that, see MetricGraph.from_scipy, or pass source=0, target=1 if it is an edge list"


def as_matrix(table: Table) -> Draft | None:
    """Return the graph of a table that is an adjacency matrix, or None for any other table.

    The matrix must be a square of numbers with labels above it, and perhaps beside it. A square
    without labels, or what looks like an incidence matrix, raises an error.
    """
    file = table.source
    columns = table.columns
    header = table.names
    if len(columns) < 3 or (header and known_ends(header, surely=True) and header[0]):
        return None
    if header is None and len(table.lines) - len(columns) in (0, 1):  # its labels may be numbers
        first = [cells[0] for cells in columns]
        if len(set(first)) == len(first):
            header = first
            columns = [cells.without_first_row() for cells in columns]
    size = len(columns[0])
    if header and len(columns) - size in (0, 1) and all(map(_is_numbers, columns[-size:])):
        above = header[-size:]
        beside = columns[0].tolist() if len(columns) > size else above
        is_labelled = len(columns) > size and set(beside) == set(above)
        typed = table.typed(dict(zip(above, columns[-size:], strict=True)))
        order = beside if is_labelled else above
        matrix = np.nan_to_num(np.column_stack([numbers(typed[name]) for name in order]))
        is_sure = is_labelled and (size > 4 or above != [str(k) for k in range(size)])
        if len(set(beside)) == len(typed) == size and (is_sure or _is_like_a_matrix(matrix)):
            file.notes.append(AS_MATRIX)
            return convert.from_scipy(matrix, as_labels(beside))
    columns = table.columns
    is_square = table.names is None and len(columns) == len(table.lines)
    if is_square and (
        len(columns) > 4 or _is_like_a_matrix(np.array([x.tolist() for x in columns]))
    ):
        raise file.error(f"it is square, like an adjacency matrix; {_CURE}")
    is_bits = all(set(cells.words) <= {"0", "1", "0.0", "1.0", ""} for cells in columns[1:])
    if is_bits and len(columns) > 3 and len(table.lines) > 2:
        raise file.error(
            f"it holds only 0 and 1, like an incidence matrix; list its edges, or {_CURE}"
        )
    return None


def _is_numbers(cells: TextColumn) -> bool:
    return all(word in MISSING or is_numeric(word) for word in cells.words)


def _is_like_a_matrix(matrix: np.ndarray) -> bool:
    """Return whether a square is symmetric or has a constant diagonal, as edge lists seldom do."""
    is_hollow = len(matrix) > 3 and len(set(matrix.diagonal().tolist())) == 1
    return len(matrix) > 2 and (is_hollow or bool((matrix == matrix.T).all()))
