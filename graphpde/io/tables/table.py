"""Read a delimited table despite titles, comments and rows of units. Report any skipped row."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any

from graphpde.io.cells import composed, is_numeric, typed_columns
from graphpde.io.source import FileError, Source
from graphpde.io.tables import dialect
from graphpde.io.tables.dialect import WHITESPACE, HeaderTest, Row
from graphpde.io.tables.units import find_units
from graphpde.io.tables.workbook import Worksheet
from graphpde.io.tokens import TextColumn, regular_columns
from graphpde.support.arrays import Array
from graphpde.support.errors import counted
from graphpde.support.memory import require_memory
from graphpde.topology.attributes import is_too_sparse

_COMMENT_MARKS = ("#", "%", "//")
_SPARE_COLUMNS = 16_384  # as many as Excel has


@dataclass(frozen=True)
class TableOptions:
    """The keywords of `read_graph` that settle how a table is read."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    comments: str | None = None

    def check(self, source: Source) -> None:
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise source.error("delimiter= must be one character; ' ' stands for any white space")
        if self.decimal not in (None, ".", ","):
            raise source.error("decimal= must be '.' or ','")
        if self.header not in (None, True, False):
            raise source.error("header= must be True or False")


class Table:
    """A table read from a file: its `columns` of text, and the line number of each row.

    `names` holds the names of the columns, or None if there is no header. The function `is_header`
    recognizes a header by its words. Failing that, a row of words above numbers is the header.
    """

    def __init__(self, source: Source, options: TableOptions, is_header: HeaderTest) -> None:
        options.check(source)
        require_memory(25 * len(source.text), "this table", "split it", FileError)
        self.source = source
        self._options = options
        self._marks = (
            _COMMENT_MARKS if options.comments is None else tuple(filter(None, [options.comments]))
        )
        text = composed(source.text).replace("\u00a0", " ")
        if hint := re.match(r'"?sep=(.)"?[,;]*$', text, re.I | re.M):
            text = text[hint.end() :]
        sample = self._sample(text)
        texts = [
            re.sub(r'"[^"]{1000,}"(?=[,;\t|]|$)', "text", line[0])[:100_000] for _, line in sample
        ]
        sheet = source if isinstance(source, Worksheet) and len(source.values) > 1 else None
        given = "," if sheet else options.delimiter or (hint and hint[1])
        self.delimiter = given or dialect.find_delimiter(texts, is_header)
        rows = [dialect.split(text, self.delimiter) for text in texts]
        if options.header is not False and (units := find_units(rows, is_header)):
            index, line = sample.pop(units)
            source.warn(f"line {index + 1} was skipped as a row of units: {line[0]!r:.60}")
            text = text[: line.start()] + text[line.end() :]
            del rows[units]
        numeric = dialect.numeric_columns(rows)
        start = dialect.find_start(rows, is_header)
        above = sample[start][0]
        offset = sample[start][1].start()
        body = text[offset:].rstrip("\n")
        if (
            self.delimiter == WHITESPACE
            and body[0] == '"'
            and len(rows[start]) == len(rows[-1]) - 1
        ):
            body = '"" ' + body  # R gives the column of row names no name
        self.columns, self.lines = self._cells(body, above)
        if sheet:
            self.columns = sheet.with_values(self.columns, self.lines)

        self.names: list[str] | None = None
        #: Whether the first row could be either a header or data, so that the user must say which.
        self.in_doubt = False
        first = [cells[0] for cells in self.columns]
        if options.header or (
            options.header is None and self._is_header(first, numeric, is_header)
        ):
            self.names = first
            self.lines = self.lines[1:]
            self.columns = [cells.without_first_row() for cells in self.columns]
        elif options.header is None:
            self.names = self._commented_header(text[:offset].split("\n"), is_header)
            self.in_doubt = self.names is None and not any(map(is_numeric, first))
        self._drop_empty_columns()
        self._refuse_total()
        self._report_title([i for i, _ in sample[:start]], rows[:start])
        self._check_comments(text, numeric)

    def named(self, defaults: Sequence[str]) -> dict[str, TextColumn]:
        """Return the columns by name. Without a header, use `defaults` and then numbered names."""
        given = [*(self.names or defaults), *repeat("", len(self.columns))]
        names = [name or ("index" if i == 0 else f"column{i + 1}") for i, name in enumerate(given)]
        table = dict(zip(names, self.columns, strict=False))
        if len({name.casefold() for name in table}) < len(self.columns):
            raise self.source.error(f"two columns have the same name in {self.names}; rename one")
        return table

    def typed(self, table: dict[str, TextColumn]) -> dict[Any, Array]:
        """Convert the given columns of this table to arrays, with numbers where the text allows."""

        def ambiguous(cell: str, row: int) -> Exception:
            message = f"{cell} could have a decimal mark or a thousands mark"
            return self.source.error(f"{message}; pass decimal='.' or decimal=','", self.lines[row])

        return typed_columns(table, self._options.decimal, self.delimiter, ambiguous)

    def _sample(self, text: str) -> list[tuple[int, re.Match[str]]]:
        """Return the first lines that have content, each with the number of lines above it."""
        numbered = enumerate(re.finditer("^.*", text, re.M))
        sample = list(
            islice(((i, line) for i, line in numbered if self._has_content(line[0])), 100)
        )
        if not sample:
            raise self.source.error("it has no rows, only comments")
        return sample

    def _has_content(self, line: str) -> bool:
        return bool(line.strip(' \t,;|"-=')) and not self._is_comment(line)

    def _is_comment(self, line: str) -> bool:
        line = line.lstrip()
        # A spreadsheet quotes a comment that has a delimiter in it.
        return line.startswith(self._marks) or (line.startswith('"# ') and "#" in self._marks)

    def _cells(self, text: str, start: int) -> tuple[list[TextColumn], Sequence[int]]:
        """Return the columns of a text that has `start` lines above it, and each row's line."""
        first = text.partition("\n")[0]
        if len(first) > _SPARE_COLUMNS:
            self._check_width(len(dialect.split(first, self.delimiter)), start + 1)
        commented = any(mark in text for mark in self._marks) and re.search(
            rf"(^|\s)({'|'.join(map(re.escape, self._marks))})", text
        )
        columns = None if commented else regular_columns(text, self.delimiter)
        if columns and all(word.strip("-=") for word in columns[0].words):
            return columns, range(start + 1, start + 1 + len(columns[0]))
        numbers: list[int] = []
        cells = []
        width = 0
        needed = 0
        given = 0
        for number, row in self._rows(text.split("\n"), start):
            if not numbers:
                width = len(row)
                self._check_width(width, number)
                needed = max(i for i, cell in enumerate(row, 1) if cell)
            if len(row) < needed or any(row[width:]):
                raise self.source.error(
                    f"this row has {counted(len(row), 'cell')}, and line {numbers[0]} has "
                    f"{width}; correct it, or quote cells that contain the delimiter, or pass "
                    "delimiter=" + self.source.cut_off(number),
                    number,
                )
            given += len(row)
            if len(row) < width and is_too_sparse(len(numbers), width, given):
                raise self.source.error(
                    f"this row has {width:,} cells and the others far fewer, which is past the "
                    "limit; take out the empty cells at its end",
                    numbers[0],
                )
            cells.extend(row if len(row) == width else [*row, *repeat("", width)][:width])
            numbers.append(number)
        if not numbers:
            raise self.source.error("it has no rows")
        return [TextColumn.of(cells[i::width]) for i in range(width)], numbers

    def _check_width(self, width: int, line: int) -> None:
        limit = _SPARE_COLUMNS + len(self.source.text) // 100
        if width > limit:
            raise self.source.error(
                f"this row has {width:,} cells, which is past the limit of {limit:,} for a table "
                "of this size; put each row on a line of its own",
                line,
            )

    def _rows(self, lines: list[str], start: int) -> Iterator[tuple[int, Row]]:
        """Yield each row with the number of its first line. A quoted cell may span lines."""
        numbered = enumerate(lines, start + 1)
        for number, line in numbered:
            if not self._has_content(line):
                continue
            if not re.search(r'["#(\[]', line):
                row = line.split() if self.delimiter == WHITESPACE else line.split(self.delimiter)
            elif self.delimiter == WHITESPACE:
                row = dialect.split(line, WHITESPACE)
            else:
                row = self._quoted_row(line, number, numbered)
                if (
                    (bare := row[-1].partition(" # ")[0].strip())
                    and is_numeric(bare)
                    and self._marks
                ):
                    row[-1] = bare
            if any(row := list(map(str.strip, row))):
                yield number, row

    def _quoted_row(self, line: str, number: int, more: Iterator[tuple[int, str]]) -> Row:
        def feed() -> Iterator[str]:
            yield line + "\n"
            yield from (following + "\n" for _, following in more)
            raise csv.Error("a quotation mark is never closed")

        limit = csv.field_size_limit(2**31 - 1)  # a curve may be long, and the text is in memory
        try:
            # A cell may span lines only if it closes cleanly; else a stray quote would eat rows.
            spans = line.count('"') % 2 == 1
            return next(
                csv.reader(feed(), delimiter=self.delimiter, skipinitialspace=True, strict=spans)
            )
        except csv.Error as error:
            raise self.source.error(
                f"{error}; close the quote{self.source.cut_off(number)}", number
            ) from None
        finally:
            csv.field_size_limit(limit)

    def _is_header(self, row: Row, numeric: Sequence[int], is_header: HeaderTest) -> bool:
        if row == ["", *map(str, range(len(row) - 1))]:  # as pandas writes unnamed columns
            return True
        if len(self.lines) == 1:
            return is_header(row) and max(map(len, row)) > 2 and not any(map(is_numeric, row))
        if self._has_unnamed_index(row):
            return True
        words_above_numbers = dialect.names_numbers(row, numeric)
        named = is_header(row) and not any(is_numeric(row[i]) for i in numeric if i < 3)
        stems = [
            [word.rstrip("0123456789") for word in (cells[0], cells[1])]
            for cells in self.columns[:2]
        ]
        if not (words_above_numbers or named) or all(above == below for above, below in stems):
            return False  # node1 above node3 is a label, not a heading
        # Words like source and sink are labels if they turn up again below.
        uses = [
            sum(len(cells.rows_with(word)) for cells in self.columns[:2])
            for word in row[:2]
            if word
        ]
        return max(uses, default=1) == 1 or " ".join(row[:2]).lower() in (
            "source target",
            "from to",
        )

    def _has_unnamed_index(self, row: Row) -> bool:
        """Return whether the row is blank above a full column, and has names that do not recur."""
        names = [word for word in row if word]
        if row[0] or len(names) < 2 or any(map(is_numeric, names)):
            return False
        columns = self.columns[:10]
        return len(columns[0].rows_with("")) == 1 and all(
            sum(len(cells.rows_with(name)) for cells in columns) <= 1 for name in names[:2]
        )

    def _commented_header(self, above: list[str], is_header: HeaderTest) -> Row | None:
        for line in reversed([line for line in above if self._is_comment(line)][-3:]):
            for delimiter in (self.delimiter, ",", WHITESPACE):
                row = dialect.split(line.strip().lstrip("#%/ \t"), delimiter)
                if (
                    len(row) == len(self.columns)
                    and is_header(row)
                    and not any(map(is_numeric, row))
                ):
                    return row
        return None

    def _drop_empty_columns(self) -> None:
        names = self.names or repeat("")
        kept = [
            i
            for i, (name, cells) in enumerate(zip(names, self.columns, strict=False))
            if name or any(cells.words)
        ]
        self.columns = [self.columns[i] for i in kept]
        self.names = self.names and [self.names[i] for i in kept]

    def _refuse_total(self) -> None:
        cells = self.columns[0]
        is_total = len(cells) > 1 and re.fullmatch(r"(grand )?total:?|sum(me)?", cells[-1], re.I)
        if is_total and is_numeric(cells[-2]):
            raise self.source.error("this row is a total; take it out", self.lines[-1])

    def _report_title(self, indices: Sequence[int], rows: Sequence[Row]) -> None:
        for index, row in zip(indices, rows, strict=True):
            cells = [cell for cell in row if cell]
            note = f"line {index + 1} was taken for a title: {' '.join(cells)!r:.60}"
            if self.names and len(cells) != len(self.columns):
                self.source.notes.append(note)
            elif self.names or len(cells) < 2 or is_numeric(self.columns[0][0]):
                self.source.warn(note)
            else:
                message = (
                    f"this row has {len(cells)} cells, and the next ones have {len(self.columns)}"
                )
                raise self.source.error(
                    f"{message}; correct it, or make it a comment with #", index + 1
                )

    def _check_comments(self, text: str, numeric: Sequence[int]) -> None:
        """Warn or raise if a line that was skipped as a comment looks like a row.

        In ``#python,#data``, for example, the first label may start with the comment mark.
        """
        if self._options.comments is not None:
            return
        present = tuple(mark for mark in self._marks if mark in self.source.text)
        suspects = []
        for line in (
            re.finditer(rf"\n((?:{'|'.join(present)})[^\s#%/].*)", "\n" + text) if present else ()
        ):
            row = dialect.split(line[1], self.delimiter)
            fits = len(row) == len(self.columns) and all(row) and row[1:] != (self.names or [])[1:]
            if fits and all(is_numeric(row[i]) for i in numeric if 0 < i < len(row)):
                suspects.append(line.start())
        if not suspects:
            return
        number = text.count("\n", 0, suspects[0]) + 1
        cure = "pass comments='#' if it is a comment, or comments='' if it is a row"
        if any(cell.startswith(present) for cells in self.columns[:2] for cell in cells.words):
            raise self.source.error(f"labels start with the mark of a comment; {cure}", number)
        more = f" (and {len(suspects) - 1} more like it)" if len(suspects) > 1 else ""
        self.source.warn(f"line {number}{more} was skipped, but looks like a row; {cure}")
