"""The sheets of an Excel workbook as text, so that they are read as any other table is."""

from __future__ import annotations

import csv
import io
import re
import warnings
from typing import Any

from graphpde.errors import GraphError
from graphpde.extras import optional
from graphpde.files import LARGEST_RATIO, unpacks_too_far
from graphpde.io.source import FileError, Source
from graphpde.io.xml import check_xml


def is_workbook(file: Source) -> bool:
    return file.is_zip and "xl/workbook.xml" in file.archive.namelist()


def sheets(file: Source) -> dict[str, Source]:
    """The visible ones that have cells. A row keeps its number, and a formula gives its value."""
    openpyxl = optional("openpyxl", "an Excel file", GraphError)
    for name in file.archive.namelist():
        if name.endswith((".xml", ".rels")):
            check_xml(file.member(name))
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other things that it skips
            book = openpyxl.load_workbook(io.BytesIO(file.binary), read_only=True, data_only=True)
            texts = {x.title: _text(x, file) for x in book.worksheets if x.sheet_state == "visible"}
    except FileError:
        raise
    except Exception as error:  # openpyxl fails in many ways
        raise file.error(
            f"it is no readable Excel workbook ({error!r:.100}); save it again"
        ) from None
    found = {
        name: Source(f"{file.name}, sheet {name!r}", text)
        for name, text in texts.items()
        if text.strip()
    }
    if not found:
        raise file.error("it is an Excel workbook without any cells")
    return found


def _text(sheet: Any, file: Source) -> str:
    sheet.reset_dimensions()  # which a file may overstate
    rows = []
    size = 0
    for row in sheet.iter_rows(values_only=True):
        size += len(row) + 1
        if unpacks_too_far(len(file.content), size):
            raise file.error(
                f"its empty cells take {LARGEST_RATIO} times its size, which is past the limit"
            )
        rows.append(re.sub(r"\0+$", "", "\0".join(map(_cell, row))).split("\0"))
    width = max(map(len, rows), default=0)
    if unpacks_too_far(len(file.content), width * len(rows)):
        raise file.error("a cell far from the table makes it too large, which is past the limit")
    text = io.StringIO()
    for row in rows:
        is_note = len(row) == 1 and row[0].startswith(("#", "%", "//"))
        if is_note or not any(row):
            text.write(" ".join(row[0].splitlines()) + "\n")
        else:
            csv.writer(text, lineterminator="\n").writerow(row + [""] * (width - len(row)))
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value)
