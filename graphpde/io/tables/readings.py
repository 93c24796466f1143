"""Read a table of measurements: steady or in time, with a row or a column for each sensor."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from graphpde.arrays import Array, ranks
from graphpde.io.cells import MISSING, is_numeric
from graphpde.io.source import Source
from graphpde.io.tables.dialect import Row
from graphpde.io.tables.table import Options, Table
from graphpde.io.tables.workbook import is_workbook, sheets
from graphpde.io.tokens import Cells
from graphpde.spaces.data.time import TimeGrid
from graphpde.topology.attributes import numbers

_TIME = re.compile(r"(t|times?|timestamp|zeit|hours?|seconds?|minutes?|days?)([ _(\[/].*)?", re.I)
_LABEL = re.compile(
    r"(sensor|label|vertex|node|station|site|junction|name|id)s?([ _]?(id|name))?", re.I
)
_VALUE = re.compile(r"(reading|value|measure(d|ment)|observ(ed|ation))s?([ _(\[/].*)?", re.I)


class Readings(NamedTuple):
    """One value for each row of a long table. NaN is no reading."""

    source: Source
    labels: list[Hashable]
    sensors: Array  # as places in `labels`
    times: Array | None
    values: Array
    lines: Array

    def time_grid(self) -> TimeGrid | None:
        """That of equally spaced readings."""
        if self.times is None or not (later := np.unique(self.times[self.times > 0])).size:
            return None
        return TimeGrid(later[-1], round(later[-1] / np.diff(later, prepend=0).min()))

    def on(self, time: TimeGrid | None) -> dict[Hashable, Any]:
        """The keyword ``sensors``. A reading at t = 0 belongs to no step."""
        steps = np.zeros(len(self.values), int)
        if self.times is not None:
            if time is None:
                raise self.source.error("it has readings only at the time 0; leave out that column")
            steps = np.rint(self.times / time.step).astype(int)
            is_off = (
                (abs(self.times / time.step - steps) > 0.01) | (steps < 0) | (steps > time.steps)
            )
            if is_off.any():
                raise self.source.error(
                    f"no step ends at the time {self.times[is_off][0]:g}; those of --time end at "
                    f"{time.step:g}, {2 * time.step:g}, ... {time.end:g}",
                    self.lines[is_off][0],
                )
        if (repeats := ranks(steps * len(self.labels) + self.sensors) > 0).any():
            label = self.labels[self.sensors[repeats][0]]
            raise self.source.error(
                f"{label!r} has a reading already; keep one", self.lines[repeats][0]
            )
        rows = np.full((1 + (time.steps if time else 0), len(self.labels)), np.nan)
        rows[steps, self.sensors] = self.values
        return dict(
            zip(self.labels, rows[0].tolist() if self.times is None else rows[1:].T, strict=True)
        )


def read_readings(
    source: Source, options: Options, find: Callable[[str], Hashable | None]
) -> Readings:
    """`find` gives the vertex that a word names, or None."""
    source = next(iter(sheets(source).values())) if is_workbook(source) else source
    table = Table(
        source, Options(options.delimiter, options.decimal, False, options.comments), _is_header
    )
    first = [cells[0] for cells in table.columns]
    is_wide = (
        len(first) > 1 and all(find(word) is not None for word in first) and len(table.lines) == 2
    )
    is_wide = is_wide and any(find(cells[1]) is None for cells in table.columns[:1])
    if is_wide or _is_header(first) or not (is_numeric(first[-1]) or first[-1] in MISSING):
        table = Table(
            source, Options(options.delimiter, options.decimal, True, options.comments), _is_header
        )
    columns = table.named(["time", "sensor", "reading"][-len(table.columns) :])
    is_numbered = "index" in columns and columns["index"].tolist() == [
        *map(str, range(len(table.lines)))
    ]
    if is_numbered and any(_TIME.fullmatch(name) or _LABEL.fullmatch(name) for name in columns):
        del columns["index"]  # as pandas writes it
    lines = np.array(table.lines)

    def as_numbers(name: str, what: str) -> Array:
        cells = columns[name]
        values = numbers(table.typed({x: y for x, y in columns.items() if x != label_name})[name])
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if what == "time" or cells[row] not in MISSING:
                raise source.error(f"the {what} {cells[row]!r} is no number; mend it", lines[row])
        return values

    def vertex(word: str, line: int) -> Hashable:
        if (label := find(word)) is None:
            raise source.error(
                f"the graph has no vertex {word!r}; mend the label, or see --split", line
            )
        return label

    time_name = next((x for x in columns if _TIME.fullmatch(x) and find(x) is None), None)
    names = [name for name in columns if name != time_name]
    label_name = next(
        (name for name in names if _LABEL.fullmatch(name) and find(name) is None), None
    )
    if label_name is None and len(names) == 2 and table.names and find(names[1]) is None:
        label_name = names[0] if find(names[0]) is None else None
    if label_name is None and time_name is None and len(lines) > 1 and find(names[0]) is None:
        time_name = names.pop(0)
    times = None if time_name is None else as_numbers(time_name, "time")
    if label_name is None:
        labels = [vertex(name, lines[0] - 1) for name in names]
        values = np.concatenate([as_numbers(name, "reading") for name in names])
        times = None if times is None else np.tile(times, len(names))
        return Readings(
            source,
            labels,
            np.arange(len(names)).repeat(len(lines)),
            times,
            values,
            np.tile(lines, len(names)),
        )
    cells: Cells = columns[label_name]
    others = [name for name in names if name != label_name]
    others = [name for name in others if _VALUE.fullmatch(name)] or others
    if len(others) != 1:
        raise source.error(
            f"one column beside {label_name!r} must have the readings; name it 'reading'"
        )
    labels = [
        vertex(word, lines[cells.rows_with(word)[0]] if find(word) is None else 0)
        for word in cells.words
    ]
    return Readings(source, labels, cells.codes, times, as_numbers(others[0], "reading"), lines)


def _is_header(row: Row) -> bool:
    is_index = len(row) > 1 and not row[0] and all(row[1:])
    return is_index or any(x.fullmatch(word) for word in row for x in (_TIME, _LABEL, _VALUE))
