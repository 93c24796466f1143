"""Match time-dependent tables to the steps of a time grid, by their index.

This is done once, where keywords come in. After it, data has a row for each step or for each time,
and readings are a `Timetable`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.stamps import DAY, StampError, Stamps, past_midnight, read_stamps
from graphpde.spaces.data.time import TimeGrid
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, counted, warn

_READINGS = ("sensors", "totals", "sensor_weight")
#: The keywords whose mean over a step is what counts, so that a finer table is averaged.
_RATES = ("source", "flux", "flow", "advection", "outflow", "the control", "the parameter")
_LEVELS = (
    *("diffusion", "potential", "capacity", "storage", "inertia", "point_mass", "dirichlet"),
    *("robin", "target", "control_cost", "state_cost", "bounds", "state_bounds", "data"),
)
_UNITS = {1e-3: "milliseconds", 60.0: "minutes", 3600.0: "hours", DAY: "days"}
_NEAR = 1e-3  # of a step
_BY_POSITION = "give .to_numpy() to read it row by row"


@dataclass(frozen=True, eq=False)
class Timetable:
    """Values at times of their own, which need be neither sorted nor distinct."""

    times: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """Steady data for each of some rising `times`, which holds until the next of them."""

    times: Array
    rows: list[Any]

    def at(self, time: float) -> Any:
        """Return the data at a time."""
        return self.rows[int(np.searchsorted(self.times, time, side="right")) - 1]


def in_steps(times: Array, time: TimeGrid, near: float = _NEAR) -> Array:
    """Return times in units of the step. One that is `near` a step's end becomes that end."""
    places = np.asarray(times, float) / time.step
    return np.where(abs(places - np.rint(places)) <= near, np.rint(places), places)


def match_tables(keywords: Mapping[str, Any], time: Any, adapts: bool = False) -> dict[str, Any]:
    """Return the keywords with each of their time-dependent tables matched to the steps.

    For a method that `adapts` its steps, a table with times of its own becomes a `Schedule`.
    """
    matched = dict(keywords)
    if not isinstance(time, TimeGrid):
        return matched
    names = [name for name in (*_RATES, *_LEVELS, *_READINGS) if name in keywords]
    if "sensor_weight" in keywords:
        matched["sensor_weight"] = _by_sensor(keywords["sensor_weight"], keywords["sensors"])
    stamps: dict[int, tuple[str, Stamps | None]] = {}  # by the identity of the table's index

    def collect(table: Any, keyword: str, name: str) -> Any:
        if id(table.index) not in stamps:
            stamps[id(table.index)] = keyword, _stamps(table.index, keyword, name, time)
        return table

    for keyword in names:
        _each_table(matched[keyword], keyword, keyword, collect)
    start = _start([(keyword, own) for keyword, own in stamps.values() if own], time)

    def match(table: Any, keyword: str, name: str) -> Any:
        own = stamps[id(table.index)][1]
        if own is None:
            return table.reset_index(drop=True) if table.ndim == 2 else _numbers(table, name)
        times, rows = _without_blank_times(_times(own, start, name, time), table, name)
        if keyword in _READINGS:
            return _readings(table, times, rows, own, name, time)
        places = in_steps(times, time)
        if adapts and not ((np.diff(places) > 0).all() and _has_each_time(places, time, True)):
            places = in_steps(times, time, 1e-9)  # the times are not the grid's, rounded
        places, rows = _sorted_and_filled(places, rows, name, time)
        if _has_each_time(places, time, is_averaged=adapts or keyword in _RATES):
            wanted = np.arange(0 if places[0] <= 0 else 1, time.steps + 1)
            rows = _without_blanks(rows[np.searchsorted(places, wanted, side="right") - 1], name)
        else:
            _check_span(places, name, time)
            if adapts:
                return _schedule(table, places, rows, name, time)
            rows = _means_by_step(places, rows, keyword, name, time)
        return type(table)(rows, columns=table.columns) if table.ndim == 2 else rows[:, 0]

    return matched | {x: _each_table(matched[x], x, x, match) for x in names if stamps}


def _each_table(data: Any, keyword: str, name: str, change: Callable[[Any, str, str], Any]) -> Any:
    """Apply `change` to each data frame in `data`, and to each Series in a dictionary.

    Any other Series is indexed by label, not by time, and is left alone.
    """
    if is_table(data):
        return change(data, keyword, name) if data.ndim == 2 else data
    if isinstance(data, Mapping) and any(map(is_table, data.values())):
        return {
            key: change(x, keyword, f"{name}[{key!r}]") if is_table(x) else x
            for key, x in data.items()
        }
    if isinstance(data, tuple | list) and len(data) <= 3:  # two bounds, or the parts of a vector
        parts = [_each_table(part, keyword, name, change) for part in data]
        return data if all(x is y for x, y in zip(parts, data, strict=True)) else tuple(parts)
    return data


def _by_sensor(weights: Any, sensors: Any) -> Any:
    """Give sensor weights their labels, if they follow the rows of a data frame of readings."""
    if not (is_table(sensors) and sensors.ndim == 2):
        return weights
    if isinstance(weights, np.ndarray) and weights.shape == sensors.shape:
        return type(sensors)(weights, sensors.index, sensors.columns)
    is_by_row = is_table(weights) and weights.ndim == 1 and weights.index.equals(sensors.index)
    if is_by_row and set(weights.index) != set(sensors.columns):
        return dict.fromkeys(sensors.columns, weights)
    return weights


def _stamps(index: Any, keyword: str, name: str, time: TimeGrid) -> Stamps | None:
    """Return the times of a table's rows, or None if its index only counts them."""
    has_all_rows = len(index) - time.steps in (0, 1)
    try:
        stamps = read_stamps(index)
    except StampError as error:
        if not has_all_rows or "first" in str(error):
            raise ProblemError(
                f"the index of {name} must be its times, but {error}; give numbers in the unit of "
                "time=, or dates such as 2030-01-31 08:00"
            ) from None
        warn(f"{name} was read row by row, since its index is not times: {error}; {_BY_POSITION}")
        return None
    if not len(index) or index.dtype.kind not in "iu" or (np.diff(stamps.values) != 1).any():
        return stamps if len(index) else None
    is_default = type(index).__name__ == "RangeIndex"
    if not has_all_rows:
        spans_the_grid = time.end - stamps.values[-1] in (0, 1) and time.step != 1
        return stamps if spans_the_grid or not is_default else None
    if time.step == 1 and not is_default:
        return stamps
    could_be_early = (
        keyword in ("sensors", "totals") and time.step == 1 and index[-1] == time.steps - 1
    )
    if could_be_early or not is_default:
        warn(
            f"the index of {name} looks like row numbers, so the rows were read as one for each "
            f"step; if the index holds times, give it as floats, and otherwise {_BY_POSITION}"
        )
    return None


def _start(found: list[tuple[str, Stamps]], time: TimeGrid) -> dict[str, Any]:
    """Return the date and the clock time of t = 0, which all tables of a problem share.

    Dates count from the earliest. Clock times count from midnight if that fits the grid, and
    otherwise from the earliest too.
    """
    dates = [x.earliest for _, x in found if x.earliest]
    if len({bool(date.tzinfo) for date in dates}) > 1:
        raise ProblemError(
            "some tables have dates with a time zone, and others without; give all or none one"
        )
    clocks = [(name, past_midnight(x.values)) for name, x in found if x.kind == "clock time"]
    fits = all(
        np.nanmax(x) <= time.end if name in _READINGS else np.nanmin(x) <= time.step
        for name, x in clocks
    )
    from_midnight = fits or (time.periodic and time.end == DAY)
    return {
        "date": min(dates, default=None),
        "clock time": 0.0 if from_midnight else min(np.nanmin(x) for _, x in clocks),
    }


def _times(stamps: Stamps, start: Mapping[str, Any], name: str, time: TimeGrid) -> Array:
    """Return the times in the unit of the grid.

    Dates and durations are read as seconds, unless another unit gives one row for each step.
    """
    times = stamps.values
    if stamps.kind == "date":
        times = stamps.since(start["date"])
    elif stamps.kind == "clock time":
        times = past_midnight(times) - start["clock time"]
    if stamps.kind != "number" and len(times) - time.steps in (0, 1) and len(times) > 1:
        for unit, word in _UNITS.items():
            if np.allclose(np.diff(times), unit * time.step, rtol=1e-6, atol=0):
                warn(
                    f"the index of {name} was read in {word}, in which it has a row for each "
                    "step; to be sure, give its times as numbers"
                )
                return times / unit
    return times


def _numbers(table: Any, name: str) -> Array:
    try:
        return table.mask(table.isna() | table.isin(["", " "])).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must hold numbers: {error}") from None


def _without_blank_times(times: Array, table: Any, name: str) -> tuple[Array, Array]:
    rows = _numbers(table, name).reshape(len(times), -1)
    is_blank = ~np.isfinite(times)
    if len(lost := np.flatnonzero(is_blank & ~np.isnan(rows).all(axis=1))) or is_blank.all():
        row = lost[0] + 1 if len(lost) else 1
        raise ProblemError(f"row {row} of {name} has no time in the index; give it one, or drop it")
    return times[~is_blank], rows[~is_blank]


def _readings(
    table: Any, times: Array, rows: Array, stamps: Stamps, name: str, time: TimeGrid
) -> Any:
    """Return a `Timetable`, or one for each column. Readings outside the grid become NaN."""
    places = in_steps(times, time)
    is_outside = (places < 0) | (places > time.steps)
    is_weight = name.startswith("sensor_weight")
    if not is_weight and (lost := int((~np.isnan(rows[is_outside])).sum())):
        span = f"runs from t={times.min():g} to {times.max():g}"
        cure = f"The steps end at {time.step:g} to {time.end:g}; check the unit of time"
        if len(times) - time.steps in (0, 1) or not (places[~is_outside] > 0).any():
            raise ProblemError(
                f"the index of {name} {span}, which are not the times of the steps. {cure}, or "
                f"{_BY_POSITION}"
            )
        warn(f"{counted(lost, 'reading')} of {name} were left out: its index {span}. {cure}")
    if not is_weight and len(times) > 2 and 0 < places.max() < 1:
        warn(f"the index of {name} lies within the first step; check the unit of time")
    is_from_start = np.array_equal(places, np.arange(time.steps))
    if not is_weight and is_from_start and stamps.kind in ("date", "clock time"):
        warn(
            f"the first row of {name} was taken to be at t=0; if it ends the first step, subtract "
            "the start from the index"
        )
    rows = np.where(is_outside[:, None], np.nan, rows)
    if table.ndim == 1:
        return Timetable(times, rows[:, 0])
    if table.columns.has_duplicates:
        raise ProblemError(f"{name} has a label more than once; list each once")
    return {x: Timetable(times, own) for x, own in zip(table.columns, rows.T, strict=True)}


def _has_each_time(places: Array, time: TimeGrid, is_averaged: bool) -> bool:
    """Return whether a table has a row for each time, but for a few gaps.

    It then has the values at those times. In any other table, a row holds until the next.
    """
    is_inside = (places >= 0) & (places <= time.steps)
    is_end = is_inside & (places == np.rint(places))
    if is_averaged and (is_inside & ~is_end).any():
        return False
    count = time.steps + (places[0] <= 0)
    return bool(places[0] <= 1 and time.steps in places and is_end.sum() > 0.8 * count)


def _schedule(table: Any, places: Array, rows: Array, name: str, time: TimeGrid) -> Schedule:
    used = slice(np.searchsorted(places, 0, side="right") - 1, np.searchsorted(places, time.steps))
    rows = _without_blanks(rows[used], name)
    if table.ndim == 1:
        return Schedule(places[used] * time.step, rows[:, 0].tolist())
    frame = type(table)(rows, columns=table.columns)
    return Schedule(places[used] * time.step, [row for _, row in frame.iterrows()])


def _means_by_step(places: Array, rows: Array, keyword: str, name: str, time: TimeGrid) -> Array:
    """Return the mean over each step of rows that hold until the next."""
    steps = time.steps
    cuts = np.union1d(np.arange(steps + 1), places[(places >= 0) & (places <= steps)])
    held = rows[np.searchsorted(places, cuts[:-1], side="right") - 1]  # a period wraps around
    means = np.add.reduceat(held * np.diff(cuts)[:, None], np.searchsorted(cuts, np.arange(steps)))
    # At order 1, some terms need a value at t = 0. At order 2, such a row would make the data be
    # interpolated between the times, and a tank would take it for its volume in the first step.
    has_start = time.order == 1 and keyword != "storage"
    return _without_blanks(np.vstack([held[:1], means]) if has_start else means, name)


def _sorted_and_filled(
    places: Array, rows: Array, name: str, time: TimeGrid
) -> tuple[Array, Array]:
    """Sort the rows by time, merge those of one time, and fill each blank from the row above."""
    order = np.argsort(places, kind="stable")
    places, firsts = np.unique(places[order], return_index=True)
    rows = rows[order]
    low, high = np.fmin.reduceat(rows, firsts), np.fmax.reduceat(rows, firsts)
    if (clashes := (low < high).any(axis=1)).any():
        raise ProblemError(
            f"the index of {name} has the time {places[clashes][0] * time.step:g} more than once, "
            "with different values; keep one of those rows"
        )
    latest = np.maximum.accumulate(np.where(np.isnan(low), 0, np.arange(len(low))[:, None]))
    return places, np.take_along_axis(low, latest, axis=0)


def _without_blanks(rows: Array, name: str) -> Array:
    if len(columns := np.flatnonzero(np.isnan(rows[0]))):
        where = f" in column {columns[0] + 1}" * (rows.shape[1] > 1)
        raise ProblemError(
            f"{name} is NaN or missing at the start{where}; give a first value, which then holds "
            "until the next"
        )
    return rows


def _check_span(places: Array, name: str, time: TimeGrid) -> None:
    """Check that a table whose rows hold until the next has one for each moment."""
    _warn_of_other_span(places, name, time)
    if places[0] > 0 and not time.periodic:
        raise ProblemError(
            f"the index of {name} starts at t={places[0] * time.step:g}, and a row holds until the "
            "next; add a row for t=0"
        )


def _warn_of_other_span(places: Array, name: str, time: TimeGrid) -> None:
    """Warn of a table that seems to be meant for another grid, or in another unit of time."""
    if len(places) < 2:
        return
    gaps = np.diff(places)
    is_even = len(places) > 3 and np.allclose(gaps, gaps[0], rtol=1e-3)
    end = places[-1] + gaps[-1]
    has_all_rows = len(places) - time.steps in (0, 1) and is_even
    is_longer = places[1] > time.steps or (has_all_rows and places[-1] > time.steps)
    is_shorter = is_even and (end <= time.steps / 2 or (has_all_rows and end < time.steps))
    if is_longer or is_shorter:
        effect = "its later rows are not used" if is_longer else "its last row holds to the end"
        warn(
            f"the index of {name} runs to t={places[-1] * time.step:g} and the steps to "
            f"{time.end:g}, so {effect}; check the unit of time, or {_BY_POSITION}"
        )
