"""Equal steps in time, and data that changes from step to step."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from graphpde.spaces.base import Timed
from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.points import Points
from graphpde.spaces.data.sampling import by_label
from graphpde.support.arrays import Array, is_integer, is_number
from graphpde.support.errors import ProblemError, check_choice
from graphpde.support.memory import require_memory
from graphpde.support.portable import pickled_by_fields
from graphpde.topology import Topology
from graphpde.topology.records import indices

T = TypeVar("T")


@pickled_by_fields("time grid")
@dataclass(frozen=True)
class TimeGrid:
    """Equal time steps from 0 to `end`. Pass it as ``time=`` to make a problem time-dependent.

    Parameters
    ----------
    end : float
        The final time.
    steps : int
        The number of steps.
    order : {1, 2}, default 1
        The order of accuracy of the time stepping.

    Examples
    --------
    >>> TimeGrid(1.0, 4).times
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])

    Other Parameters
    ----------------
    periodic : bool, default False
        Whether to find the state that ends as it begins, instead of starting from ``initial``.
    hold : int, default 1
        The number of steps for which a control keeps its value. It must divide `steps`. Controls
        and their bounds still have a row for each step.
    rule : {"rectangle", "trapezoid"}, optional
        How an objective integrates the misfit over time. The rectangle rule uses the end of each
        step. The trapezoid rule also uses t = 0, and gives half weight to the first and last times.
        A control is constant over each step, so its cost is the same under both rules. The default
        is "rectangle" for order 1 and "trapezoid" for order 2.
    """

    end: float
    steps: int
    rule: str = None  # type: ignore[assignment]
    order: int = field(default=1, kw_only=True)
    periodic: bool = field(default=False, kw_only=True)
    hold: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        if not (is_number(self.end) and 0 < self.end < np.inf):
            raise ProblemError(f"the end time must be a positive, finite number, not {self.end!r}")
        if not (is_integer(self.steps) and self.steps >= 1):
            raise ProblemError(f"steps must be a whole number, 1 or more, not {self.steps!r}")
        if not (is_integer(self.order) and self.order in (1, 2)):
            raise ProblemError(f"order must be 1 or 2, not {self.order!r}")
        if not isinstance(self.periodic, bool | np.bool_):
            raise ProblemError(f"periodic must be True or False, not {self.periodic!r}")
        if not (is_integer(self.hold) and self.hold >= 1):
            raise ProblemError(
                f"hold must be a whole number of steps, 1 or more, not {self.hold!r}"
            )
        if self.steps % self.hold:
            raise ProblemError(
                f"hold={self.hold} does not divide the {self.steps} steps; give "
                f"{self.steps + -self.steps % self.hold} steps, or another hold"
            )
        if self.rule is None:
            object.__setattr__(self, "rule", "rectangle" if self.order == 1 else "trapezoid")
        check_choice("rule", self.rule, ("rectangle", "trapezoid"))
        require_memory(1000 * self.steps, f"{self.steps:,} steps", "use fewer")
        object.__setattr__(self, "end", float(self.end))  # single precision would round the step
        object.__setattr__(self, "steps", int(self.steps))
        object.__setattr__(self, "hold", int(self.hold))

    def __repr__(self) -> str:
        more = f", order={self.order}" * (self.order != 1) + ", periodic=True" * bool(self.periodic)
        more += f", hold={self.hold}" * (self.hold != 1)
        return f"TimeGrid(end={self.end!r}, steps={self.steps}, rule={self.rule!r}{more})"

    @property
    def step(self) -> float:
        """The length τ of a step."""
        return float(self.end / self.steps)

    @property
    def times(self) -> Array:
        """The times from t₀ = 0 to the end."""
        # Dividing last gives 0.3, and not 0.1 * 3, so that data like p.t <= 0.3 does as it says.
        return np.append(float(self.end) * np.arange(self.steps) / self.steps, float(self.end))

    @property
    def weights(self) -> Array:
        """The weight of each of `times` in an integral over time, in units of one step.

        On a periodic grid, the last time also stands for the first.
        """
        weights = np.ones(self.steps + 1)
        weights[[0, -1]] = (0.5, 0.5) if self.rule == "trapezoid" and not self.periodic else (0, 1)
        return weights


def moment(time: float) -> str:
    """Return a time as the title of a picture. The seconds of a day get no exponent."""
    return f"t = {time:,.0f}" if 1e4 <= time < 1e9 else f"t = {time:.4g}"


def time_record(time: TimeGrid) -> list[Any]:
    return [time.end, time.steps, time.rule, int(time.order), bool(time.periodic), time.hold]


def read_time(
    end: float, steps: int, rule: Any = None, order: int = 1, periodic: bool = False, hold: int = 1
) -> TimeGrid:
    return TimeGrid(end, steps, rule, order=order, periodic=periodic, hold=hold)


def check_time(time: Any, initial: Any = None) -> TimeGrid | None:
    """Check the keywords `time` and `initial`."""
    if time is None and not (initial is None or (is_number(initial) and initial == 0)):
        raise ProblemError(
            "initial= needs time=gp.TimeGrid(end, steps), or a reaction, for which it is the first "
            "guess; add one of those, or leave it out"
        )
    if time is not None and not isinstance(time, TimeGrid):
        raise ProblemError(f"time must be a gp.TimeGrid(end, steps), not {time!r:.60}")
    return time


@dataclass(frozen=True)
class Series:
    """The data of a saved problem that changed in time: its values in each solve, step or time."""

    items: list[Any]
    times: Array
    order: int | None = None  # that of the time grid, if it is known

    @classmethod
    def of(cls, items: list[Any], time: TimeGrid) -> Any:
        """Return the data that has these values step by step, or its one value throughout."""
        return items[0] if len(items) == 1 else cls(items, time.times, time.order)


def in_time(
    data: Any, keyword: str, time: TimeGrid | None, sample: Callable[[Any], T], first: int = 1
) -> list[T]:
    """Sample data at the times from number `first` on, or just once if it does not change."""
    if time is None:
        return [sample(data)]
    clock = Clock(keyword, time, first)
    samples = [sample(clock.bind(data))]
    if clock.was_read:
        size = getattr(samples[0], "nbytes", 0) * time.steps
        require_memory(size, f"{keyword} at all times", "use fewer steps or intervals")
        for number in range(1, clock.count):
            clock.number = number
            samples.append(sample(clock.bind(data)))
    return samples


def values_by_label(
    data: Any, keyword: str, topology: Topology, time: TimeGrid | None
) -> tuple[Array, Array]:
    """Return the vertices that a dictionary names, and a row of values for each step or for all."""
    data = dict(data.items()) if is_table(data) else data
    if not isinstance(data, Mapping) or not data:
        raise ProblemError(f"{keyword} must name its vertices, as in {keyword}={{label: value}}")
    found = in_time(data, keyword, time, lambda x: by_label(x, keyword, topology))
    return found[0][0], np.array([values for _, values in found])


def labelled_rows(
    vertices: Array, rows: Array, topology: Topology, time: TimeGrid
) -> dict[Any, Any]:
    """Return the dictionary from which `values_by_label` gives these vertices and rows."""
    labels = topology.labels.of(indices(vertices, topology.n_vertices, "vertices"))
    return {x: Series.of(values, time) for x, values in zip(labels, rows.T.tolist(), strict=True)}


def at_start(data: Any, keyword: str, time: TimeGrid) -> Any:
    """Return data in which a function reads p.t as 0."""
    return Clock(keyword, time, 0).bind(data) if callable(data) else data


def at_step(samples: list[T], step: int, time: TimeGrid) -> T:
    """Return the one of the results of `in_time` that belongs to the time with this number."""
    return samples[0 if len(samples) == 1 else step - time.steps - 1]


class Clock:
    """Turns time-dependent data into the steady data of one solve, and notes if that mattered.

    The solves are counted from the step that ends at time number `first`. Each step has one for
    each of `stages`, which are the shares of the step that have passed then.
    """

    def __init__(
        self, keyword: str, time: TimeGrid, first: int = 1, stages: Sequence[float] = (1.0,)
    ) -> None:
        self.keyword = keyword
        self.time = time
        self.count = (time.steps + 1 - first) * len(stages)
        self.number = 0  # of the current solve
        self.was_read = False
        self._first = first
        self._stage_shares = stages
        self._stages = len(stages)
        self._places: dict[Any, Points] = {}  # kept, so that coordinates are computed once
        self._tables: dict[Any, Array] = {}  # and so that lists are converted once

    @cached_property
    def times(self) -> Array:
        """The time of each solve."""
        return self.time.times[self._steps] - (1 - self._shares) * self.time.step

    @cached_property
    def _steps(self) -> Array:
        return np.arange(self._first, self.time.steps + 1).repeat(self._stages)

    @cached_property
    def _shares(self) -> Array:
        return np.tile(self._stage_shares, self.count // self._stages)

    @property
    def lengths(self) -> tuple[int, int]:
        """The lengths of data with a row for each step, and with one for each time."""
        return self.time.steps, self.time.steps + 1

    @property
    def last_table(self) -> Array | None:
        """The array that `bind` has read, if the data as a whole has a row for each step."""
        table = self._tables.get(None)
        return table if table is not None and table.ndim == 2 else None

    def bind(self, data: Any, label: Any = None, rank: int = 2) -> Any:
        """Return the current solve's data. An array with `rank` axes has a row for each time."""
        if isinstance(data, Mapping):
            return {key: self.bind(value, key, 1) for key, value in data.items()}
        if isinstance(data, Timed):
            return data.at_time(self._read())
        if callable(data):
            return lambda p: data(self._points(label, p).reading(self._read))
        if isinstance(data, Series):
            return self._saved(data)
        if (table := self.table(data, label, rank)) is None:
            return data
        row = self.rows(table, np.array([self.number]))[0]
        return row[0] if getattr(row, "shape", None) == (1,) else row

    def table(self, data: Any, label: Any = None, rank: int = 2) -> Array | None:
        """Return data as an array if it has `rank` axes, and so a row for each step or time."""
        is_array = isinstance(data, list | tuple) or hasattr(data, "shape")
        if not is_array or rank_of(data) != rank:
            return None
        if label not in self._tables:
            self._tables[label] = np.asanyarray(data)
        return self._tables[label]

    def rows(self, table: Array, numbers: Array) -> Array:
        """Return the rows of a table for some solves.

        A row for each step holds during that step, and rows for each time are interpolated.
        """
        places = self._places_in(len(table), numbers)
        rows = table[places]
        shares = self._shares[numbers].reshape(-1, *[1] * (table.ndim - 1))
        if shares.min() < 1 and len(table) > self.time.steps and table.dtype.kind in "iuf":
            between = rows + (1 - shares) * (table[places - 1] - rows.astype(float))
            return np.where(shares < 1, between, rows).view(type(rows))
        return rows

    def _points(self, label: Any, points: Points) -> Points:
        known = self._places.setdefault(label, points)
        return known if len(known) == len(points) else points

    def _read(self) -> float:
        self.was_read = True
        return self.times[self.number]

    def _saved(self, data: Series) -> Any:
        counts = (self.count,) if self._stages > 1 else self.lengths
        order = self.time.order
        is_same = np.array_equal(data.times, self.time.times) and data.order in (None, order)
        lacks_start = order == 2 and not self._first and len(data.items) == self.time.steps
        if not is_same or lacks_start or len(data.items) not in counts:
            raise ProblemError(
                f"{self.keyword} was saved as its values at the times of one grid; "
                "to change the grid, pass it again"
            )
        self.was_read = True
        if self._stages > 1:
            return data.items[self.number]
        row = data.items[self._places_in(len(data.items), np.array([self.number]))[0]]
        return row[0] if getattr(row, "shape", None) == (1,) else row

    def _places_in(self, length: int, numbers: Array) -> Array:
        """Return the row at the end of each solve's step, in a table of this length."""
        steps = self.time.steps
        may_lack_start = self._first or self.time.order == 2
        if length not in (steps + 1, steps if may_lack_start else None):
            wanted = f"{steps} steps" if may_lack_start else f"{steps + 1} times"
            raise ProblemError(
                f"{self.keyword} has {length} rows; give one for each of the {wanted}"
            )
        self.was_read = True
        return np.maximum(self._steps[numbers] + length - steps - 1, 0)


def rank_of(data: Any) -> int:
    if isinstance(data, list | tuple):
        return 1 + (np.ndim(data[0]) if data else 0)
    return len(data.shape)
