"""Read the times in a table's index: numbers, durations, dates and times of day."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from graphpde.support.arrays import Array, is_number

Kind: TypeAlias = Literal["number", "duration", "clock time", "date"]

DAY = 86400.0
_UNITS = {
    1e-3: "ms|msec|milliseconds?",
    1.0: "s|secs?|seconds?",
    60.0: "m|mins?|minutes?",
    3600.0: "h|hrs?|hours?",
    DAY: "d|days?",
}
_AMOUNT = re.compile(rf"(\d+(?:[.,]\d+)?) ?({'|'.join(_UNITS.values())})(?![a-z]),? ?")
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?")
_BLANKS = ("", "nan", "nat", "none", "<na>", "na", "n/a", "null")


class StampError(ValueError):
    """The error for a value in a column of times that is not a time. `row` is its index."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message)
        self.row = row


class Stamps(NamedTuple):
    """A column of times, with NaN for a blank.

    Numbers are kept as they are. All else is in seconds: dates since the `earliest` of them, and
    clock times since midnight.
    """

    kind: Kind
    values: Array
    earliest: datetime.datetime | None = None

    def since(self, start: datetime.datetime) -> Array:
        """Return dates as the seconds since a start. Both have a time zone, or neither."""
        assert self.earliest is not None
        return self.values + (self.earliest - start).total_seconds()


def read_stamps(index: Any) -> Stamps:
    """Read a pandas index, or a sequence of numbers, texts and Python's types for times."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    code = getattr(getattr(index, "dtype", None), "kind", "O")
    if code in "iuf":
        return Stamps("number", np.array(index.to_numpy(float, na_value=np.nan)))
    if code == "m":
        return Stamps("duration", index.to_numpy() / np.timedelta64(1, "s"))
    if code == "M" and index.notna().any():
        seconds = (index - index.min()).to_numpy() / np.timedelta64(1, "s")
        return Stamps("date", seconds, _in_utc(index.min().to_pydatetime(warn=False)))
    items = list(index)
    rows = [k for k, item in enumerate(items) if str(item).strip().lower() not in _BLANKS]
    found = [_read(items[k]) for k in rows]
    kinds = [kind for kind, _ in found]
    if "duration" in kinds:  # as in "23:00:00" followed by "1 day, 0:00:00", or "0" by "5 min"
        kinds = ["duration" if x == "clock time" or not y else x for x, y in found]
    if odd := [k for k, kind in zip(rows, kinds, strict=True) if kind != kinds[0]]:
        raise StampError(f"{items[odd[0]]!r} is no {kinds[0]}, as {items[rows[0]]!r} is", odd[0])
    values = np.full(len(items), np.nan)
    if kinds[:1] != ["date"]:
        values[rows] = [value for _, value in found]
        return Stamps(kinds[0] if kinds else "number", values)
    dates = _dates([items[k] for k in rows], rows)
    earliest = min(dates)
    values[rows] = [(date - earliest).total_seconds() for date in dates]
    return Stamps("date", values, earliest)


def past_midnight(clock: Array) -> Array:
    """Return clock times that go on counting where they start again at midnight."""
    known = np.flatnonzero(~np.isnan(clock))
    result = clock.copy()
    result[known[1:]] += DAY * np.cumsum(np.diff(clock[known]) < -DAY / 2)
    return result


def _read(item: Any) -> tuple[Kind, float]:
    """Return the kind of a time, and its value unless it is a date."""
    if is_number(item) and not isinstance(item, np.timedelta64):
        return "number", float(item)
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return "duration", float(np.timedelta64(item) / np.timedelta64(1, "s"))
    text = str(item).strip().lower()
    with suppress(ValueError):
        return "number", float(text)
    is_iso = text.startswith("p")  # such as PT1H30M
    text = text[1:].replace("t", "") if is_iso else text
    seconds, place = 0.0, 0
    while amount := _AMOUNT.match(text, place):
        unit = next(x for x, names in _UNITS.items() if re.fullmatch(names, amount[2]))
        seconds += unit * float(amount[1].replace(",", "."))
        place = amount.end()
    if place == len(text):
        return "duration", seconds
    if not (clock := _CLOCK.fullmatch(text, place)):
        return "date", np.nan
    hours = int(clock[1]) if clock[4] is None else int(clock[1]) % 12 + 12 * (clock[4] == "p")
    seconds += 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
    return "duration" if place or hours > 24 else "clock time", seconds


def _dates(items: Sequence[Any], rows: Sequence[int]) -> list[datetime.datetime]:
    """Read dates. Whether 01/02 has its day first must follow from the others, or not matter."""
    readings = []
    for day_first in (False, True):
        pairs = [_date(item, row, day_first) for item, row in zip(items, rows, strict=True)]
        if all(is_in_order for _, is_in_order in pairs):
            readings.append([date for date, _ in pairs])
    if not readings:
        raise StampError("some dates have the day first, and others the month", rows[0])
    dates = readings[0]
    if odd := [k for k, x in enumerate(dates) if bool(x.tzinfo) != bool(dates[0].tzinfo)]:
        raise StampError("some dates have a time zone, and others have none", rows[odd[0]])
    if dates == readings[-1]:
        return dates
    spans = [max(x) - min(x) for x in readings]
    if max(spans) > 10 * min(spans) or spans[0] == spans[1]:  # days in a row, and not months
        return readings[spans.index(min(spans))]
    k = next(k for k, date in enumerate(dates) if date != readings[1][k])
    raise StampError(f"{items[k]!r} could have the day or the month first", rows[k])


def _date(item: Any, row: int, day_first: bool) -> tuple[datetime.datetime, bool]:
    """Return a date, and whether its day and month stand in the order that was tried."""
    from dateutil import parser

    text = str(item).strip()
    with suppress(ValueError):
        return _in_utc(datetime.datetime.fromisoformat(text)), True
    numeric = re.match(r"(\d\d?)([./-])\d\d?[./-]\d", text)
    day_first = bool(numeric and (day_first or numeric[2] == "."))
    with suppress(ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the name of a time zone that is not known is left out
        # A text that lacks its month or day takes them from the default, and so is not a date.
        date, check = (
            parser.parse(text, default=datetime.datetime(2000, x, x), dayfirst=day_first)
            for x in (1, 3)
        )
        if date == check:
            first = date.day if day_first else date.month
            return _in_utc(date), not numeric or first == int(numeric[1])
    raise StampError(f"{item!r} is not a number, duration, clock time or date", row)


def _in_utc(date: datetime.datetime) -> datetime.datetime:
    """Return a date with a time zone in UTC, so that a change to summer time adds no hour."""
    return date.astimezone(datetime.UTC) if date.tzinfo else date
