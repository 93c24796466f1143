"""Convert the sheets of an Excel workbook to text, so that they are read like any other table."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from graphpde.io.source import FileError, Source
from graphpde.io.tokens import TextColumn
from graphpde.io.xml import check_xml
from graphpde.support.errors import GraphError
from graphpde.support.extras import optional
from graphpde.support.files import LARGEST_RATIO, unpacks_too_far
from graphpde.topology.attributes import is_too_sparse

_LAST_ROW = 1_048_576
_BREAK = "\v"  # stands for a line break within a cell, so that each row is one line
#: The cells that have a value, by the number of the row and then of the column.
Rows: TypeAlias = dict[int, dict[int, Any]]


@dataclass(eq=False)
class Worksheet(Source):
    """A sheet as comma-separated text, with the `values` of its number and boolean cells.

    For each column, `values` has a dictionary from line numbers to values. The dictionary is empty
    if the column has only whole numbers and text, since such a column reads the same from its text.
    """

    values: list[dict[int, Any]] = field(default_factory=list)

    def with_values(self, columns: Sequence[TextColumn], lines: Sequence[int]) -> list[TextColumn]:
        """Return the columns that were cut from the text, with their values and line breaks."""
        return [
            TextColumn(
                [word.replace(_BREAK, "\n") for word in cells.words],
                cells.codes,
                np.array([values.get(line) for line in lines], object) if values else None,
            )
            for cells, values in zip(columns, self.values, strict=True)
        ]


class _MeteredBytes(io.BytesIO):
    """The bytes of a workbook, with a limit on how many times over they may be read."""

    def __init__(self, file: Source) -> None:
        super().__init__(file.binary)
        self._file = file
        self._left = 5 * len(file.binary)

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self._left -= len(data)
        if self._left < 0:
            raise self._file.error(
                "it names the same part for many sheets, which is past the limit; save it again"
            )
        return data


def is_workbook(file: Source) -> bool:
    return file.is_zip and "xl/workbook.xml" in file.archive.namelist()


def sheets(file: Source) -> dict[str, Worksheet]:
    """Return the visible sheets that have cells. Rows keep their numbers; formulas give values."""
    openpyxl = optional("openpyxl", "an Excel file", GraphError)
    for name in dict.fromkeys(file.archive.namelist()):
        if name.endswith((".xml", ".rels")):
            check_xml(file.member(name))
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it skips
            book = openpyxl.load_workbook(
                _MeteredBytes(file), read_only=True, data_only=True, keep_links=False
            )
            filled = dict(_filled_sheets(file, book))
    except FileError:
        raise
    except Exception as error:  # openpyxl fails in many ways
        if isinstance(error.__cause__, FileError):
            raise error.__cause__ from None
        raise file.error(
            f"it is not a readable Excel workbook ({error!r:.100}); save it again"
        ) from None
    if not filled:
        raise file.error("it is an Excel workbook without any cells")
    return {name: _sheet(f"{file.name}, sheet {name!r}", rows) for name, rows in filled.items()}


def _filled_sheets(file: Source, book: Any) -> Iterator[tuple[str, Rows]]:
    """Yield the name and the rows of each visible sheet that has any."""
    size = 0  # of all sheets, roughly in bytes
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()  # a file may overstate its dimensions
        rows: Rows = {}
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            size += 4
            if number > _LAST_ROW:
                raise file.error(
                    f"the sheet {sheet.title!r} has a row past Excel's limit of {_LAST_ROW:,}; "
                    "save it again"
                )
            if not row:
                continue
            present = ((i, value) for i, value in enumerate(row) if value is not None)
            cells = dict(islice(present, len(row) - row.count(None)))
            size += len(row) // 8 + max(cells, default=0) // 2
            size += sum(len(value) for value in cells.values() if isinstance(value, str))
            if unpacks_too_far(file.packed_size, size):
                raise file.error(
                    "its repeated text, or its cells far from the table, take more than "
                    f"{LARGEST_RATIO} times its size, which is past the limit; delete such cells "
                    f"on the sheet {sheet.title!r}, or save the table as CSV"
                )
            if cells := {i: x for i, x in cells.items() if not isinstance(x, str) or x.strip()}:
                rows[number] = cells
        if rows:
            yield sheet.title, rows


def _sheet(name: str, rows: Rows) -> Worksheet:
    """Return the rows as a `Worksheet`, without the columns that are empty throughout."""
    used = sorted(set().union(*rows.values()))
    if is_too_sparse(len(rows), len(used), sum(map(len, rows.values()))):
        raise FileError(
            f"{name}: its {len(rows):,} rows and {len(used):,} columns are nearly all empty, which "
            "is past the limit; delete the cells that are not part of the table"
        )
    timed = {i for cells in rows.values() for i, x in cells.items() if isinstance(x, datetime.time)}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    values: dict[int, dict[int, Any]] = {i: {} for i in used}
    previous = 0
    for number, cells in rows.items():
        text.write("\n" * (number - previous - 1))
        previous = number
        words = [_word(cells[i], i in timed) if i in cells else "" for i in used]
        if len(cells) == 1 and words[0].startswith(("#", "%", "//")):
            text.write(words[0] + "\n")
        else:
            writer.writerow(words)
        for i, value in cells.items():
            if isinstance(value, int | float):
                values[i][number] = value
    kept = [x if set(map(type, x.values())) - {int} else {} for x in values.values()]
    return Worksheet(name, text.getvalue(), values=kept)


def _word(value: Any, among_times: bool) -> str:
    """Return a cell as text: dates and times as in ISO 8601, and durations as H:MM:SS."""
    if isinstance(value, str):
        return re.sub(r"\r\n?|\n", _BREAK, value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if among_times and isinstance(value, datetime.datetime) and value.year == 1900:
        value -= datetime.datetime(1899, 12, 31)  # a time of 24:00 or later has this date
    if isinstance(value, datetime.timedelta):
        hours, rest = divmod(abs(value), datetime.timedelta(hours=1))
        return f"{'-' * (value.days < 0)}{hours}:{str(rest).removeprefix('0:')}"
    return str(value)
