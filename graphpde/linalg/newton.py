"""The one loop that runs every Newton-like method, and the one line search that damps its steps.

A method is a generator. It yields a `Report` after each step, and returns the reason if it cannot
make another.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")

STALLED = "rounding errors keep the residual or the duality gap from falling"


class Report(NamedTuple, Generic[T]):
    """An iterate, whether it is a solution, and whether the step to it was of any use."""

    iterate: T
    converged: bool
    progressed: bool = True


Steps: TypeAlias = Generator[Report[T], None, str]


def run(steps: Steps[T], start: T, limit: int, patience: float = np.inf) -> tuple[T, str | None]:
    """Run a method, and return its last iterate with the reason for failure, or None on success.

    The method gets `limit` steps, of which `patience` in a row may make no progress.
    """
    iterate = start
    idle = 0
    for _ in range(limit):
        try:
            iterate, converged, progressed = next(steps)
        except StopIteration as stop:
            return iterate, stop.value
        if converged:
            return iterate, None
        idle = 0 if progressed else idle + 1
        if idle >= patience:
            return iterate, STALLED
    return iterate, at_limit(limit)


def at_limit(limit: int) -> str:
    return f"the optimizer reached its limit of {limit} steps"


class Record:
    """The record low of an error measure. An error below `factor` times the record breaks it."""

    def __init__(self, factor: float = 1.0) -> None:
        self._factor = factor
        self._least = np.inf

    def is_broken_by(self, error: float) -> bool:
        if broken := bool(error < self._factor * self._least):
            self._least = error
        return broken


def line_search(
    attempt: Callable[[float], T | None], trials: int, first: float = 1.0, factor: float = 0.5
) -> tuple[T | None, float]:
    """Shorten a step until `attempt` returns an iterate, and return that iterate and the length.

    If `attempt` returns None for all `trials`, the result is None and the length 0.
    """
    for length in first * factor ** np.arange(trials):
        if (iterate := attempt(float(length))) is not None:
            return iterate, float(length)
    return None, 0.0


def decreases_enough(change: float, length: float, predicted: float, noise: float = 0.0) -> bool:
    """Test Armijo's condition on the `change` of a merit function over a step of this `length`.

    `predicted` is the change that the full step is expected to make.
    """
    return change <= 1e-4 * length * predicted + noise
