"""Equal steps in time, and data that changes from step to step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from graphpde.arrays import Array, is_integer, is_number
from graphpde.errors import ProblemError, check_choice
from graphpde.memory import require_memory
from graphpde.portable import pickled_by_fields
from graphpde.spaces.base import Timed
from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.points import Points
from graphpde.spaces.data.sampling import by_label
from graphpde.topology import Topology
from graphpde.topology.records import indices

T = TypeVar("T")


@pickled_by_fields("time grid")
@dataclass(frozen=True)
class TimeGrid:
    """The times t₀ = 0, t₁, ..., `end` of `steps` equal steps.

    Parameters
    ----------
    rule : {"rectangle", "trapezoid"}
        How an objective integrates the misfit: from its values at t₁, t₂, ..., or from those at
        t₀, t₁, ... with half weight at both ends. A control is constant over each step, so its
        cost is the same under both.

    Examples
    --------
    >>> TimeGrid(1.0, 4).times
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    """

    end: float
    steps: int
    rule: str = "rectangle"

    def __post_init__(self) -> None:
        if not (is_number(self.end) and 0 < self.end < np.inf):
            raise ProblemError(f"the end time must be a positive, finite number, not {self.end!r}")
        if not (is_integer(self.steps) and self.steps >= 1):
            raise ProblemError(f"steps must be a whole number, 1 or more, not {self.steps!r}")
        check_choice("rule", self.rule, ("rectangle", "trapezoid"))
        require_memory(1000 * self.steps, f"{self.steps:,} steps", "use fewer")
        object.__setattr__(self, "end", float(self.end))  # single precision would round the step
        object.__setattr__(self, "steps", int(self.steps))

    @property
    def step(self) -> float:
        """The length τ of a step."""
        return float(self.end / self.steps)

    @property
    def times(self) -> Array:
        """t₀ to t_steps."""
        # Dividing last gives 0.3, and not 0.1 * 3, so that data like p.t <= 0.3 does as it says.
        return np.append(float(self.end) * np.arange(self.steps) / self.steps, float(self.end))

    @property
    def weights(self) -> Array:
        """The rule's weights at `times`, in units of τ."""
        weights = np.ones(self.steps + 1)
        weights[[0, -1]] = (0.5, 0.5) if self.rule == "trapezoid" else (0.0, 1.0)
        return weights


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
    """What is left of data in a saved problem: its values at the last so many of `times`."""

    items: list[Any]
    times: Array

    @classmethod
    def of(cls, items: list[Any], time: TimeGrid) -> Any:
        """The data that has these values step by step, or that one value throughout."""
        return items[0] if len(items) == 1 else cls(items, time.times)


def in_time(
    data: Any, keyword: str, time: TimeGrid | None, sample: Callable[[Any], T], first: int = 1
) -> list[T]:
    """Sample data at the times from number `first` on, or just once if it does not change."""
    if time is None:
        return [sample(data)]
    clock = _Clock(keyword, time, first)
    start = sample(clock.bind(data))
    if not clock.was_read:
        return [start]
    size = getattr(start, "nbytes", 0) * time.steps
    require_memory(size, f"{keyword} at all times", "use fewer steps or intervals")
    samples = [start]
    while clock.step < time.steps:
        clock.step += 1
        samples.append(sample(clock.bind(data)))
    return samples


def values_by_label(
    data: Any, keyword: str, topology: Topology, time: TimeGrid | None
) -> tuple[Array, Array]:
    """The vertices that a dictionary or Series names; and a row of values for each step, or one."""
    data = dict(data.items()) if is_table(data) else data
    if not isinstance(data, Mapping) or not data:
        raise ProblemError(f"{keyword} must name its vertices, as in {keyword}={{label: value}}")
    found = in_time(data, keyword, time, lambda x: by_label(x, keyword, topology))
    return found[0][0], np.array([values for _, values in found])


def labelled_rows(
    vertices: Array, rows: Array, topology: Topology, time: TimeGrid
) -> dict[Any, Any]:
    """The inverse of `values_by_label`."""
    labels = topology.labels.of(indices(vertices, topology.n_vertices, "vertices"))
    return {x: Series.of(values, time) for x, values in zip(labels, rows.T.tolist(), strict=True)}


def at_start(data: Any, keyword: str, time: TimeGrid) -> Any:
    """Data with p.t = 0."""
    return _Clock(keyword, time, 0).bind(data) if callable(data) else data


def at_step(samples: list[T], step: int, time: TimeGrid) -> T:
    """The one of the results of `in_time` that belongs to a time's number."""
    return samples[0 if len(samples) == 1 else step - time.steps - 1]


class _Clock:
    """Makes data in time into steady data for the current step, and notes if that mattered."""

    def __init__(self, keyword: str, time: TimeGrid, step: int) -> None:
        self.step = step
        self.was_read = False
        self._keyword = keyword
        self._times = time.times
        self._places: dict[Any, Points] = {}  # kept, so that coordinates are computed once
        self._tables: dict[Any, Array] = {}  # and so that lists are converted once

    def bind(self, data: Any, label: Any = None, rank: int = 2) -> Any:
        """An array with `rank` axes has a row for each time."""
        if isinstance(data, Mapping):
            return {key: self.bind(value, key, 1) for key, value in data.items()}
        if isinstance(data, Timed):
            return data.at_time(self._read())
        if callable(data):
            return lambda p: data(self._places.setdefault(label, p).reading(self._read))
        if isinstance(data, Series):
            if not np.array_equal(data.times, self._times):
                raise ProblemError(
                    f"{self._keyword} was saved as its values at the times of one grid; "
                    "to change the grid, pass it again"
                )
            return self._row(data.items)
        is_array = isinstance(data, list | tuple) or hasattr(data, "shape")
        if not is_array or _rank(data) != rank:
            return data
        if label not in self._tables:
            self._tables[label] = np.asanyarray(data)
        return self._row(self._tables[label])

    def _read(self) -> float:
        self.was_read = True
        return self._times[self.step]

    def _row(self, rows: Any) -> Any:
        steps = len(self._times) - 1
        if len(rows) not in (steps + 1, steps if self.step else None):
            wanted = f"{steps + 1} times" if self.step == 0 else f"{steps} steps"
            raise ProblemError(
                f"{self._keyword} has {len(rows)} rows; give one for each of the {wanted}"
            )
        self.was_read = True
        row = rows[self.step - steps - 1]
        return row[0] if getattr(row, "shape", None) == (1,) else row


def _rank(data: Any) -> int:
    if isinstance(data, list | tuple):
        return 1 + (np.ndim(data[0]) if data else 0)
    return len(data.shape)
