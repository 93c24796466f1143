"""Data that can be sampled at any moment, since adaptive steps fall between the given times."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from graphpde.spaces.data.time import Clock, TimeGrid
from graphpde.spaces.data.timetables import Schedule
from graphpde.support.errors import ProblemError


@contextmanager
def about(what: str) -> Iterator[None]:
    """Begin the message of any `ProblemError` with the species or the parameter in question."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"in {what}, {error}") from None


class Varying:
    """Data with the function that samples its steady form. It `changes` if it reads the time.

    `arrange` converts data with labels for that function.
    """

    def __init__(
        self,
        what: str,
        keyword: str,
        data: Any,
        time: TimeGrid,
        sample: Callable[[Any], Any],
        arrange: Callable[[Any], Any] = lambda data: data,
    ) -> None:
        self._what, self._keyword, self._time = what, keyword, time
        self._sample, self._arrange = sample, arrange
        #: The times at which the data jumps, because it has a `Schedule`.
        self.jumps = np.unique([t for x in _schedules(data) for t in x.times[1:]])
        self._given, self._stretch = data, 0
        clock = Clock(keyword, time, 1, (0.0,))
        with about(what):
            self._data = data = arrange(_scheduled(data, 0.0))
            self.first = sample(clock.bind(data))
        parts = list(data.values()) if isinstance(data, Mapping) else [data]
        self.changes = clock.was_read or len(self.jumps) > 0
        #: Whether it may change within a step without warning, and whether at the grid's times.
        self.is_function = clock.was_read and any(map(callable, parts))
        self.is_table = clock.was_read and not all(
            callable(x) or isinstance(x, int | float) for x in parts
        )
        self._reads_clock = clock.was_read
        self._is_stepwise = getattr(data, "shape", ())[:1] == (time.steps,)
        self._last: tuple[Any, Any] = None, None

    def at(self, step: int, share: float) -> Any:
        """Return the samples when this share of a step has passed."""
        if not self.changes:
            return self.first
        now = (step + share) * self._time.step
        stretch = int(np.searchsorted(self.jumps, now, side="right")) if len(self.jumps) else 0
        share = 1.0 if self._is_stepwise else share
        key = (stretch, step, share) if self._reads_clock else stretch
        if self._last[0] != key:
            clock = Clock(self._keyword, self._time, 1, (share,))
            clock.number = step
            with about(f"{self._what} at t={now:g}"):
                if stretch != self._stretch:
                    self._data, self._stretch = self._arrange(_scheduled(self._given, now)), stretch
                self._last = key, self._sample(clock.bind(self._data))
        return self._last[1]


def _schedules(data: Any) -> list[Schedule]:
    parts = data.values() if isinstance(data, Mapping) else data if type(data) is tuple else [data]
    return [x for x in parts if isinstance(x, Schedule)]


def _scheduled(data: Any, time: float) -> Any:
    """Return data in which each `Schedule` is replaced by its row at a time."""
    if isinstance(data, Schedule):
        return data.at(time)
    if not _schedules(data):
        return data
    if isinstance(data, Mapping):
        return {key: _scheduled(x, time) for key, x in data.items()}
    return tuple(_scheduled(x, time) for x in data)
