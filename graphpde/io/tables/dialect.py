"""Detect the delimiter and the first row of a table from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeAlias

from graphpde.io.cells import MISSING, is_numeric

WHITESPACE = " "
_COMMENT = re.compile(r"\s#\s")
Row: TypeAlias = list[str]
HeaderTest: TypeAlias = Callable[[Row], bool]


def split(line: str, delimiter: str) -> Row:
    """Return the cells of one line."""
    if delimiter == WHITESPACE:
        if comment := _COMMENT.search(line, line.rfind('"') + 1):
            line = line[: comment.start()]
        # A unit in brackets belongs to the name before it.
        return [a or b for a, b in re.findall(r'"([^"]*)"|(\S+(?: [(\[][^\W\d]+[)\]])?)', line)]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except (csv.Error, StopIteration):
        return [line]


def usual_width(rows: Sequence[Row]) -> tuple[int, float]:
    """Return the most common number of cells, and the share of the rows that have it."""
    width, count = Counter(map(len, rows)).most_common(1)[0]
    return width, count / len(rows)


def find_delimiter(lines: Sequence[str], is_header: HeaderTest) -> str:
    """Return the delimiter that reveals a header, or else that cuts the lines most evenly."""
    body = lines[len(lines) // 2 :]  # past any title
    words = [split(line, WHITESPACE) for line in body]
    narrowed = [re.sub(" +", " ", line) for line in body]

    def merit(delimiter: str) -> tuple[bool, bool, float]:
        rows = [split(line, delimiter) for line in body]
        width, share = usual_width(rows)
        cells = [cell for row in rows for cell in row]
        padded = f"[,;] ?{delimiter}|{delimiter} ?[,;]"  # white space beside the real delimiter
        misleading = (
            (delimiter.isspace() and all(re.search(padded, line) for line in narrowed))
            or (delimiter == "," and all(map(_has_decimal_commas_only, words)))
            or (delimiter == "\t" and all(is_numeric(word) for row in words for word in row)
                and any(" " in cell and not is_numeric(cell) for cell in cells))
        )  # fmt: skip
        headed = any(is_header(split(line, delimiter)) for line in lines[:20])
        return width > 1 and not misleading, headed, share

    return max(("\t", ";", ",", "|", WHITESPACE), key=merit)


def _has_decimal_commas_only(words: Row) -> bool:
    return len(words) > 2 and all(is_numeric(word) for word in words if "," in word)


def numeric_columns(rows: Sequence[Row]) -> list[int]:
    """Return the indices of the columns that hold numbers in the second half of the rows."""
    later = rows[len(rows) // 2 :]
    width = usual_width(later)[0]
    filled = (
        [row[i] for row in later if len(row) == width and row[i] not in MISSING]
        for i in range(width)
    )
    return [i for i, cells in enumerate(filled) if cells and all(map(is_numeric, cells))]


def names_numbers(row: Row, numeric: Sequence[int]) -> bool:
    """Return whether a row has no numbers, and has words above the numeric columns."""
    return not any(map(is_numeric, row)) and any(
        i < len(row) and row[i] not in MISSING for i in numeric
    )


def find_start(rows: Sequence[Row], is_header: HeaderTest) -> int:
    """Return the index of the table's first row, which may be its header.

    Any rows above that one are a title.
    """
    width = usual_width(rows[len(rows) // 2 :])[0]
    numeric = numeric_columns(rows)

    def is_full(row: Row) -> bool:
        return len(row) == width and sum(map(bool, row)) > 1

    uses = Counter(cell for row in rows for cell in row[:2] if cell)

    def is_data(row: Row) -> bool:
        if not numeric or (is_full(row) and max(uses[row[0]], uses[row[1]]) > 1):
            return is_full(row)
        return (
            len(row) > 1
            and any(i < len(row) and is_numeric(row[i]) for i in numeric)
            and (is_full(row) or all(map(is_numeric, row)))
        )

    data = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    for i, row in enumerate(rows[: data + 1]):
        if is_header(row) and (len(row) == width or i == data - 1):
            return i
    # Without numbers, a title as wide as the table shows only by the header below it.
    if not numeric:
        return next(
            (i for i, row in enumerate(rows[:5]) if is_header(row) and i == data + 1),
            data % len(rows),
        )
    above = data > 0 and sum(map(bool, rows[data - 1])) > 1 and len(rows[data - 1]) == width
    return data - 1 if above else data % len(rows)
