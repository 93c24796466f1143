"""Read a table of steady or time-dependent measurements, with sensors in rows or in columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from graphpde.io.cells import MISSING, is_numeric
from graphpde.io.source import Source
from graphpde.io.tables.dialect import Row
from graphpde.io.tables.table import Table, TableOptions
from graphpde.io.tables.workbook import is_workbook, sheets
from graphpde.spaces.data.stamps import StampError, past_midnight, read_stamps
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.data.timetables import Timetable, in_steps
from graphpde.support.arrays import Array, ranks
from graphpde.support.errors import suggestion
from graphpde.topology.attributes import numbers

_TIME = re.compile(
    r"(t|times?|timestamp|date|datetime|datum|zeit|uhrzeit|hours?|seconds?|minutes?|days?|elapsed)"
    r"([ _(\[/].*)?",
    re.I,
)
_LABEL = re.compile(
    r"(sensor|label|vertex|node|station|site|junction|name|id)s?([ _]?(id|name))?", re.I
)
_VALUE = re.compile(r"(reading|value|measure(d|ment)|observ(ed|ation))s?([ _(\[/].*)?", re.I)


_MOST_STEPS = 2000  # a cap on the time steps chosen for readings, unless there are many readings


class ReadingsTable(NamedTuple):
    """The readings in a table, each with its sensor, time and line. NaN marks a missing one."""

    source: Source
    labels: list[Hashable]
    sensors: Array  # indices into `labels`
    times: Array | None
    values: Array
    lines: Array

    def time_grid(self) -> TimeGrid | None:
        """Return a time grid that ends at the last reading, or None if no reading is after t = 0.

        Its steps are as short as the shortest gap between readings, up to a cap on their number.
        """
        if self.times is None or not (later := np.unique(self.times[self.times > 0])).size:
            return None
        steps = round(later[-1] / np.diff(later, prepend=0).min())
        return TimeGrid(later[-1], min(steps, max(_MOST_STEPS, 2 * len(later))))

    def on(self, time: TimeGrid | None) -> dict[Hashable, Any]:
        """Return the readings as the value of the keyword ``sensors``, checked against `time`."""
        if self.times is None:
            if (repeats := ranks(self.sensors) > 0).any():
                label = self.labels[self.sensors[repeats][0]]
                raise self.source.error(
                    f"{label!r} has a reading already; keep one, or add a column of times",
                    self.lines[repeats][0],
                )
            return {self.labels[k]: x for k, x in zip(self.sensors, self.values, strict=True)}
        if time is None:
            raise self.source.error("it has readings only at the time 0; leave out that column")
        places = in_steps(self.times, time)
        if (is_off := ((places < 0) | (places > time.steps)) & ~np.isnan(self.values)).any():
            raise self.source.error(
                f"the time {self.times[is_off][0]:g} lies outside the simulated time, from 0 to "
                f"{time.end:g}; change --time or --start, or leave out that row",
                self.lines[is_off][0],
            )
        rows = (self.sensors == k for k in range(len(self.labels)))
        return {
            label: Timetable(self.times[own], self.values[own])
            for label, own in zip(self.labels, rows, strict=True)
        }


def read_readings(
    source: Source, options: TableOptions, names: Mapping[str, Hashable], start: str | None = None
) -> ReadingsTable:
    """Read a table of measurements.

    `names` maps the text of each label to its vertex, and `start` is the time that counts as t = 0.
    """
    spellings = Counter(word.casefold() for word in names)
    loosely = {x.casefold(): label for x, label in names.items() if spellings[x.casefold()] == 1}

    def find(word: str) -> Hashable | None:
        """Return the vertex that a word names, or None.

        Letter case is ignored, unless it distinguishes two vertices, or a vertex from a heading.
        """
        is_heading = _TIME.fullmatch(word) or _LABEL.fullmatch(word) or _VALUE.fullmatch(word)
        return names.get(word, None if is_heading else loosely.get(word.casefold()))

    source = next(iter(sheets(source).values())) if is_workbook(source) else source
    table = Table(
        source,
        TableOptions(options.delimiter, options.decimal, False, options.comments),
        _is_header,
    )
    first = [cells[0] for cells in table.columns]
    is_wide = (
        len(first) > 1 and all(find(word) is not None for word in first) and len(table.lines) == 2
    )
    is_wide = is_wide and any(find(cells[1]) is None for cells in table.columns[:1])
    if is_wide or _is_header(first) or not (is_numeric(first[-1]) or first[-1] in MISSING):
        table = Table(
            source,
            TableOptions(options.delimiter, options.decimal, True, options.comments),
            _is_header,
        )
    if not len(table.lines):
        raise source.error("it has a header, but no readings below it")
    columns = table.named(["time", "sensor", "reading"][-len(table.columns) :])
    is_numbered = "index" in columns and columns["index"].tolist() == [
        *map(str, range(len(table.lines)))
    ]
    if is_numbered and any(_TIME.fullmatch(name) or _LABEL.fullmatch(name) for name in columns):
        del columns["index"]  # as pandas writes it
    lines = np.array(table.lines)

    def as_numbers(name: str) -> Array:
        cells = columns[name]
        numeric = {x: y for x, y in columns.items() if x == name or any(map(is_numeric, y.words))}
        values = numbers(table.typed({x: y for x, y in numeric.items() if x != label_name})[name])
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row] not in MISSING:
                raise source.error(
                    f"the reading {cells[row]!r} is not a number; correct it", lines[row]
                )
        return values

    def as_times(sensors: Array) -> Array | None:
        if not time_names:
            if start is not None:
                raise source.error("--start is a time, and the table has no column of times")
            return None
        if all(is_numeric(word) or word in MISSING for word in columns[time_names[0]].words):
            items = as_numbers(time_names[0]).tolist()
        else:  # a date and a time of day may have a column each
            parts = (columns[name].tolist() for name in time_names[:2])
            items = [" ".join(row) for row in zip(*parts, strict=True)]
        return _since_start(source, items, lines, sensors, start)

    def vertex(word: str, line: int) -> Hashable:
        if (label := find(word)) is None:
            advice = suggestion(word, names)
            raise source.error(f"the graph has no vertex {word!r} (see --split); {advice}", line)
        return label

    time_names = [name for name in columns if _TIME.fullmatch(name) and find(name) is None]
    time_names.sort(key=lambda name: not name.lower().startswith("dat"))
    others = [name for name in columns if name not in time_names]
    label_name = next((x for x in others if _LABEL.fullmatch(x) and find(x) is None), None)
    is_unknown = [find(name) is None for name in others]
    if label_name is None and is_unknown == [True, True] and table.names:
        words = columns[others[0]].words
        are_labels = any(find(x) is not None for x in words) or not any(map(is_numeric, words))
        label_name = others[0] if are_labels else None
    if label_name is None and not time_names and len(lines) > 1 and is_unknown[0]:
        time_names = [others.pop(0)]
    if not (others := [name for name in others if name != label_name]):
        raise source.error("it has no column of readings; name it 'reading', or by its vertex")
    if label_name is None:
        labels = [vertex(name, lines[0] - 1) for name in others]
        values = np.concatenate([as_numbers(name) for name in others])
        times = as_times(np.zeros(len(lines), int))
        times = None if times is None else np.tile(times, len(others))
        sensors = np.arange(len(others)).repeat(len(lines))
        lines = np.tile(lines, len(others))
    else:
        others = [name for name in others if _VALUE.fullmatch(name)] or others
        if len(others) != 1:
            raise source.error(
                f"one column beside {label_name!r} must have the readings; name it 'reading'"
            )
        cells = columns[label_name]
        labels = [
            vertex(word, lines[cells.rows_with(word)[0]] if find(word) is None else 0)
            for word in cells.words
        ]
        sensors, values, times = cells.codes, as_numbers(others[0]), as_times(cells.codes)
    if times is not None and (is_lost := np.isnan(times) & ~np.isnan(values)).any():
        raise source.error("this reading has no time; give it one", lines[is_lost][0])
    if np.isnan(values).all():
        raise source.error("all of its readings are blank")
    # Merge two spellings of a label.
    numbered = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    sensors = np.array([numbered[label] for label in labels])[sensors]
    return ReadingsTable(source, list(numbered), sensors, times, values, lines)


def _since_start(
    source: Source, items: list[Any], lines: Array, sensors: Array, start: str | None
) -> Array:
    """Return a column of times as numbers. Dates and clock times become seconds."""
    try:
        stamps = read_stamps(items)
    except StampError as error:
        raise source.error(
            f"{error}; give numbers, or dates such as 2030-01-31 08:00", lines[error.row]
        ) from None
    times = stamps.values
    if stamps.kind == "clock time":
        for sensor in np.unique(sensors):
            times[sensors == sensor] = past_midnight(times[sensors == sensor])
    if start is None:
        first = int(np.nanargmin(times)) if np.isfinite(times).any() else 0
        if stamps.kind == "date" or (stamps.kind == "clock time" and times[first]):
            source.warn(
                f"times are counted in seconds since the first reading, at {items[first]}; if "
                "the model starts earlier, give --start"
            )
            return times - times[first]
        return times
    with suppress(StampError, TypeError):  # TypeError: only one of the two has a time zone
        given = read_stamps([start])
        if stamps.earliest and given.earliest:
            return stamps.since(given.earliest)
        if stamps.earliest and given.kind == "clock time":
            midnight = stamps.earliest.replace(hour=0, minute=0, second=0, microsecond=0)
            return stamps.since(midnight) - given.values[0]
        if not (stamps.earliest or given.earliest):
            return times - given.values[0]
    raise source.error(f"--start {start} must be written as its times are, such as {items[0]}")


def _is_header(row: Row) -> bool:
    is_index = len(row) > 1 and not row[0] and all(row[1:])
    return is_index or any(x.fullmatch(word) for word in row for x in (_TIME, _LABEL, _VALUE))
