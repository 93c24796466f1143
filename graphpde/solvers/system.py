"""What passes between an optimizer and its linear solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from graphpde.arrays import Array
from graphpde.errors import logger
from graphpde.objectives.reduced import ReducedObjective
from graphpde.progress import Progress


class NewtonSystem(NamedTuple):
    """Hessian · step = −`gradient`, for a step in the entries `free` that keeps any balance.

    The two diagonals are added to the Hessians by the controls and by the states, as Θ is in
    equation (3.6) of Pearson, Porcelli and Stoll (2020). The gradient is to get that of `loads` on
    the states. The step is taken from `control`, and is good enough once its error has fallen by
    the factor `forcing`, if there is one.
    """

    control: Array
    gradient: Array
    free: Array
    control_diagonal: Array | None = None
    state_diagonal: Array | None = None
    loads: Array | None = None
    forcing: float = 0.0

    def has_matrix_of(self, other: NewtonSystem | None) -> bool:
        """Whether the two differ in their right-hand sides at most, so factors can be kept."""
        return other is not None and all(
            a is b or (a is not None and b is not None and np.array_equal(a, b))
            for a, b in zip(self[2:5], other[2:5], strict=True)
        )

    def with_diagonal(self, diagonal: Array) -> Array:
        """A diagonal that stands for the Hessian, plus `control_diagonal`."""
        return diagonal if self.control_diagonal is None else diagonal + self.control_diagonal

    def rhs(self, objective: ReducedObjective) -> Array:
        """The right-hand side, with the loads moved to the controls."""
        moved = 0.0 if self.loads is None else objective.equation.pull_back(self.loads)
        return self.free * -(self.gradient + moved)

    def apply(self, objective: ReducedObjective, step: Array) -> Array:
        """The matrix times a step."""
        image = objective.hessian(step, self.state_diagonal)
        if self.control_diagonal is not None:
            image += self.control_diagonal * step
        image *= self.free
        return image


class NewtonStep(NamedTuple):
    """The solution of a `NewtonSystem`, and what it took.

    A solver that has the states' own step gives it too. A large `state_diagonal` would magnify the
    error of one that is computed from an inexact `step`.
    """

    step: Array
    iterations: int
    converged: bool
    state_step: Array | None = None
    exact: bool = False  # to rounding

    def states(self, objective: ReducedObjective) -> Array:
        if self.state_step is None:
            return objective.equation.states(self.step, homogeneous=True)
        return self.state_step


LinearSolver: TypeAlias = Callable[[NewtonSystem], NewtonStep]


@dataclass(frozen=True)
class Monitor:
    """When an iteration ends, who is told of its steps, and the `methods` that have run."""

    tol: float
    max_iterations: int
    progress: Progress
    methods: list[str] = field(default_factory=list)

    def choose(self, method: str, reason: str) -> None:
        """Log that a method is about to run."""
        logger.info("%s, since %s", method, reason)
        if method not in self.methods:
            self.methods.append(method)
