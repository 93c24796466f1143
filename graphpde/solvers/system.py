"""The Newton systems and steps that an optimizer exchanges with its linear solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from graphpde.objectives.reduced import ReducedObjective
from graphpde.support.arrays import Array
from graphpde.support.errors import logger
from graphpde.support.progress import Progress


class NewtonSystem(NamedTuple):
    """The system Hessian · step = −`gradient`, for a step in `free` that keeps any balance.

    `control_diagonal` and `state_diagonal` are added to the Hessians with respect to the controls
    and the states, as Θ is in equation (3.6) of Pearson, Porcelli and Stoll (2020). `loads` is a
    further gradient with respect to the states, which `rhs` pulls back to the controls. The step is
    taken from `control`. If `forcing` is not 0, the step is good enough once its error has fallen
    by that factor.
    """

    control: Array
    gradient: Array
    free: Array
    control_diagonal: Array | None = None
    state_diagonal: Array | None = None
    loads: Array | None = None
    forcing: float = 0.0

    def has_matrix_of(self, other: NewtonSystem | None) -> bool:
        """Return whether `other` has the same matrix, so that its factors can be reused."""
        return other is not None and all(
            a is b or (a is not None and b is not None and np.array_equal(a, b))
            for a, b in zip(self[2:5], other[2:5], strict=True)
        )

    def with_diagonal(self, diagonal: Array) -> Array:
        """Return `diagonal`, which stands for the Hessian, plus `control_diagonal`."""
        return diagonal if self.control_diagonal is None else diagonal + self.control_diagonal

    def rhs(self, objective: ReducedObjective) -> Array:
        """Return the right-hand side, with the loads pulled back to the controls."""
        moved = 0.0 if self.loads is None else objective.equation.pull_back(self.loads)
        return self.free * -(self.gradient + moved)

    def apply(self, objective: ReducedObjective, step: Array) -> Array:
        """Multiply a step by the matrix of the system."""
        image = objective.hessian(step, self.state_diagonal)
        if self.control_diagonal is not None:
            image += self.control_diagonal * step
        image *= self.free
        return image


class NewtonStep(NamedTuple):
    """The solution of a `NewtonSystem`, and the iterations that it took.

    A solver that computes the step of the states also returns it, as `state_step`. Recomputed from
    an inexact `step`, it would have an error that a large `state_diagonal` magnifies.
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
    """The tolerance, iteration limit and progress bar of a solve, and the `methods` it has run."""

    tol: float
    max_iterations: int
    progress: Progress
    methods: list[str] = field(default_factory=list)

    def choose(self, method: str, reason: str) -> None:
        """Log that a method is about to run."""
        logger.info("%s, since %s", method, reason)
        if method not in self.methods:
            self.methods.append(method)
