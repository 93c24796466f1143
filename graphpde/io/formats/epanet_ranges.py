"""EPANET's ranges of ids, which give one value to many nodes or links."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphpde.io.formats.sections import Record, SectionRow


class Assignment(NamedTuple):
    """A value that a row gives to one id, or to the range between two ids."""

    row: SectionRow
    ids: Sequence[str]
    value: Any


def assign(items: Mapping[str, Record], name: str, assignments: Sequence[Assignment]) -> set[int]:
    """Set the attribute `name` of the items that the assignments select.

    Return the line numbers of the assignments that select any item. A later assignment overrides an
    earlier one. If both ends of a range begin with a positive integer, ids are compared by their
    leading integers, and otherwise as text.
    """
    if not assignments:
        return set()
    # A range is a slice of the sorted ids, so even thousands of wide ranges take little time.
    by_text, by_number = sorted(items), sorted(items, key=_leading_integer)
    numbers = [_leading_integer(key) for key in by_number]
    last_by_text, last_by_number = np.full((2, len(items)), -1, np.int32)
    lines = set()
    for index, (row, ids, _) in enumerate(assignments):
        low, high = _leading_integer(ids[0]), _leading_integer(ids[-1])
        if len(ids) > 1 and low > 0 and high > 0:
            named = last_by_number[bisect_left(numbers, low) : bisect_right(numbers, high)]
        else:
            named = last_by_text[bisect_left(by_text, ids[0]) : bisect_right(by_text, ids[-1])]
        named[:] = index
        if len(named):
            lines.add(row.line)
    last = dict(zip(by_text, last_by_text.tolist(), strict=True))
    for key, index in zip(by_number, last_by_number.tolist(), strict=True):
        if (latest := max(index, last[key])) >= 0:
            items[key][name] = assignments[latest].value
    return lines


def _leading_integer(name: str) -> int:
    """Return the integer that an id begins with, or 0. EPANET's ids have up to 31 characters."""
    digits = re.match(r"[+-]?[0-9]{1,31}", name)
    return int(digits[0]) if digits else 0
