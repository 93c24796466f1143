"""Begin with a cheap method, and move to a stronger one once waiting has cost as much as that.

Whatever the problem, this takes at most about twice as long as the best choice would have.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from graphpde.support.errors import logger

T = TypeVar("T")


class Result(Protocol):
    @property
    def iterations(self) -> int: ...

    @property
    def converged(self) -> bool: ...


R = TypeVar("R", bound=Result)


@dataclass
class Method(Generic[T]):
    """A named `solver` with limits on its iterations: `patience` per solve, `budget` in total."""

    name: str
    solver: T
    patience: float = np.inf
    budget: float = np.inf


class Escalation(Generic[T]):
    """A sequence of `methods`, of which the first that has iterations left is used to solve."""

    def __init__(self, methods: Iterator[Method[T]]) -> None:
        self._methods = methods
        self.method = next(methods)

    def solve(self, attempt: Callable[[T, float], R], limit: float = np.inf) -> tuple[R, int]:
        """Call ``attempt(solver, iterations allowed)`` with one method after another.

        Return the last result, and the iterations of all attempts together. The result is
        unconverged if the last method fails, or if an attempt uses the whole `limit`.
        """
        spent = 0
        while True:
            method = self.method
            allowed = max(min(method.patience, method.budget, limit), 1)
            result = attempt(method.solver, allowed)
            spent += result.iterations
            method.budget -= result.iterations
            is_final = result.converged or result.iterations >= limit
            if is_final or not (new := next(self._methods, None)):
                return result, spent
            logger.debug("%s gives way to %s after %d iterations", method.name, new.name, spent)
            self.method = new
