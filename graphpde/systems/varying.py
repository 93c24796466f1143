"""Data that can be sampled at any moment, since adaptive steps fall between the given times."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from graphpde.spaces.data.time import Clock, TimeGrid
from graphpde.support.errors import ProblemError


@contextmanager
def about(what: str) -> Iterator[None]:
    """Begin the message of any `ProblemError` with the species or the parameter in question."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"in {what}, {error}") from None


class Varying:
    """Data with the function that samples its steady form. It `changes` if it reads the time."""

    def __init__(
        self, what: str, keyword: str, data: Any, time: TimeGrid, sample: Callable[[Any], Any]
    ) -> None:
        self._what, self._keyword, self._data = what, keyword, data
        self._time, self._sample = time, sample
        parts = list(data.values()) if isinstance(data, Mapping) else [data]
        clock = Clock(keyword, time, 1, (0.0,))
        with about(what):
            self.first = sample(clock.bind(data))
        self.changes = clock.was_read
        #: Whether it may change within a step without warning, and whether at the grid's times.
        self.is_function = self.changes and any(map(callable, parts))
        self.is_table = self.changes and not all(
            callable(x) or isinstance(x, int | float) for x in parts
        )
        self._is_stepwise = getattr(data, "shape", ())[:1] == (time.steps,)
        self._last: tuple[Any, Any] = None, None

    def at(self, step: int, share: float) -> Any:
        """Return the samples when this share of a step has passed."""
        if not self.changes:
            return self.first
        key = step, 1.0 if self._is_stepwise else share
        if self._last[0] != key:
            clock = Clock(self._keyword, self._time, 1, key[1:])
            clock.number = step
            with about(f"{self._what} at t={(step + share) * self._time.step:g}"):
                self._last = key, self._sample(clock.bind(self._data))
        return self._last[1]
