"""Cut a regular table into columns without making a Python string for every cell."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from graphpde.support.arrays import Array
from graphpde.topology.labels import number_ends

_LONGEST = 64  # bytes in a cell
_MASKS = np.array([2 ** (8 * count) - 1 for count in range(9)], np.uint64)


@dataclass(frozen=True)
class TextColumn:
    """A column of text: row i holds ``words[codes[i]]``. Every word is in some row.

    In a spreadsheet, `values` has the number or the boolean of each row, and None for text.
    """

    words: list[str]
    codes: Array
    values: Array | None = None

    @classmethod
    def of(cls, cells: Iterable[str]) -> TextColumn:
        return cls(*number_ends(cells))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> str:
        return self.words[self.codes[row]]

    def tolist(self) -> list[str]:
        return list(map(self.words.__getitem__, self.codes.tolist()))

    def rows_with(self, word: str) -> Array:
        """Return the indices of the rows that hold this word."""
        if word not in self.words:
            return np.empty(0, int)
        return np.flatnonzero(np.fromiter(map(word.__eq__, self.words), bool)[self.codes])

    def without_first_row(self) -> TextColumn:
        first = self.codes[0]
        codes = self.codes[1:]
        values = None if self.values is None else self.values[1:]
        if first in codes:
            return TextColumn(self.words, codes, values)
        return TextColumn(
            self.words[:first] + self.words[first + 1 :], codes - (codes > first), values
        )


def regular_columns(text: str, delimiter: str) -> list[TextColumn] | None:
    """Return the columns of a regular table, or None if the table is not regular.

    In a regular table, all lines have the same number of cells, all cells are short, and no quotes
    hide a delimiter.
    """
    if not delimiter.isascii() or "\0" in text:
        return None
    padded = text.encode(errors="replace") + b"\n" + bytes(_LONGEST + 8)
    data = np.frombuffer(padded, np.uint8)[: -_LONGEST - 8]
    breaks = np.flatnonzero(data == ord("\n"))
    if delimiter == " ":
        changes = np.flatnonzero(np.diff(data > ord(" "), prepend=False))
        starts = changes[0::2]
        stops = changes[1::2]
    else:
        stops = np.flatnonzero((data == ord(delimiter)) | (data == ord("\n")))
        starts = np.concatenate([[0], stops[:-1] + 1])
    width, rest = divmod(len(starts), len(breaks))
    if rest or not width or (stops - starts).max() > _LONGEST:
        return None
    if (stops[width - 1 :: width] > breaks).any() or (starts[width::width] <= breaks[:-1]).any():
        return None
    eights = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))  # 8 bytes from every offset
    columns = []
    for i in range(width):
        if (cells := _distinct(eights, starts[i::width], stops[i::width])) is None:
            return None
        columns.append(cells)
    return columns


def _distinct(eights: Array, starts: Array, stops: Array) -> TextColumn | None:
    """Group equal cells by sorting a hash of their bytes."""
    sizes = stops - starts
    byte_offsets = range(0, max(sizes.max(), 1), 8)
    parts = [eights[starts + k] & _MASKS[np.clip(sizes - k, 0, 8)] for k in byte_offsets]
    key = parts[0]
    for part in parts[1:]:
        key = (key ^ (key >> 29)) * np.uint64(0x9E3779B97F4A7C15) + part
    order = np.argsort(key)
    key = key[order]
    fresh = np.concatenate([[True], key[1:] != key[:-1]])
    codes = np.empty(len(key), np.intp)
    rows = order[fresh]
    codes[order] = np.cumsum(fresh) - 1
    distinct = [part[rows] for part in parts]
    if len(parts) > 1 and not all(map(np.array_equal, parts, (part[codes] for part in distinct))):
        return None  # two cells share a hash
    packed = np.column_stack(distinct).astype("<u8").view(f"S{8 * len(parts)}").ravel()
    text = b"\n".join(packed.tolist()).decode()
    words = list(map(str.strip, text.split("\n")))
    if '"' in text:
        words = [
            word[1:-1].strip() if len(word) > 1 and word[0] == word[-1] == '"' else word
            for word in words
        ]
        if '"' in "".join(words):
            return None
    return TextColumn(words, codes)
