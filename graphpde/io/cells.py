"""Turn the text in a file's cells into labels and numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from graphpde.io.tokens import TextColumn
from graphpde.support.arrays import Array, frozen
from graphpde.topology.attributes import column

MISSING = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None"])
_GAPS = " '’\u00a0\u202f"
_NUMBERS = {
    mark: re.compile(
        rf"[+\-−]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{group}{_GAPS}]\d{{3}})+)([{mark}]\d*)?"
        r"([eE][+\-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def is_numeric(cell: str) -> bool:
    """Return whether a cell is a number, with a decimal point or comma."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def composed(text: str) -> str:
    """Return the text in Unicode's form NFC, in which an accent has only one spelling."""
    if text.isascii():
        return text
    # Normalizing a run of accents takes quadratic time, so a long run is cut into pieces.
    pieces = re.split(r"([^\x00-\x7f\w]{100})", text)
    return "".join(unicodedata.normalize("NFC", piece) for piece in pieces)


def quoted_words(line: str) -> list[str]:
    """Split a line at white space, except between double quotes."""
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]


def as_labels(names: list[str]) -> list[Hashable]:
    """Return the names as integers if all are written as integers, and otherwise as text.

    A name such as 007 counts as text, since an integer would lose its zeros.
    """
    with suppress(ValueError):
        numbers = list(map(int, names))
        if list(map(str, numbers)) == names:
            return list(numbers)
    return list(names)


def typed_columns(
    table: Mapping[Any, TextColumn],
    decimal: str | None,
    delimiter: str,
    ambiguous: Callable[[str, int], Exception],
) -> dict[Any, Array]:
    """Return the columns of a table as arrays, with numbers wherever the text allows.

    Whether the comma in 1,234 is a decimal or a thousands mark follows from the table's other
    numbers, or from the convention for its delimiter. If neither decides, ``ambiguous(cell, row)``
    is raised. The number cells of a spreadsheet keep their values, and do not affect how its text
    cells are read.
    """
    given = {name: cells.values for name, cells in table.items() if cells.values is not None}
    table = {name: _text_only(cells) for name, cells in table.items()}
    texts = {name: "\n".join(cells.words) for name, cells in table.items()}
    commas = decimal == "," or delimiter == ";" or any("," in text for text in texts.values())
    plain = {name: None if commas else _plain(table[name].words, texts[name]) for name in table}
    marks = {name: _marks(table[name].words) for name in table if plain[name] is None}
    evident = {next(iter(found)) for found in marks.values() if len(found) == 1}
    custom, other = ",." if delimiter == ";" else ".,"

    def typed(name: Any, cells: TextColumn) -> Array:
        if (values := plain[name]) is not None:
            return values
        found = marks[name]
        known = {decimal} if decimal else found if len(found) == 1 else evident
        if len(known) != 1 and found and other in texts[name]:
            row = int(np.array([other in word for word in cells.words])[cells.codes].argmax())
            raise ambiguous(cells[row], row)
        return _converted(cells.words, min(known) if len(known) == 1 else custom, partly=not found)

    columns = {name: frozen(typed(name, cells)[cells.codes]) for name, cells in table.items()}
    for name, values in given.items():
        pairs = zip(values.tolist(), columns[name].tolist(), strict=True)
        columns[name] = column(parsed if value is None else value for value, parsed in pairs)
    return columns


def _text_only(cells: TextColumn) -> TextColumn:
    """Return the column with gaps in place of a spreadsheet's numbers and booleans."""
    if cells.values is None:
        return cells
    pairs = zip(cells.values.tolist(), cells.tolist(), strict=True)
    return TextColumn.of(word if value is None else "" for value, word in pairs)


def _is_code(text: str) -> bool:
    """Return whether the cells are digits whose leading zeros a number would lose."""
    return text.replace("\n", "").isdigit() and bool(re.search(r"\n0\d", "\n" + text))


def _plain(cells: Sequence[str], text: str) -> Array | None:
    """Convert a column of nothing but plain numbers quickly. Return None for any other column."""
    if "_" not in text and not _is_code(text):
        with suppress(ValueError, OverflowError):
            kind = float if any(mark in text for mark in ".eE") else int
            return np.fromiter(map(kind, cells), kind, len(cells))
    return None


def _marks(cells: Sequence[str]) -> set[str]:
    """Return the decimal marks with which every cell of a column reads as a number."""
    distinct = set(cells) - MISSING
    return {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, distinct))}


def _converted(cells: Sequence[str], mark: str, partly: bool) -> Array:
    """Convert cells to numbers with this decimal mark, missing ones to None, and keep other text.

    If the column is only `partly` numbers, integers stay text.
    """
    keep_digits = partly or _is_code("\n".join(cells))
    plain = str.maketrans({"−": "-", mark: "."} | dict.fromkeys(_GAPS + ".,".replace(mark, ""), ""))

    def convert(cell: str) -> Any:
        if cell in MISSING:
            return None
        if len(cell) > 400 or not _NUMBERS[mark].fullmatch(cell):
            return cell
        if (number := cell.translate(plain)).lstrip("+-").isdigit():
            return cell if keep_digits else int(number)
        return cell if partly and mark not in cell else float(number)

    return column(map(convert, cells))
