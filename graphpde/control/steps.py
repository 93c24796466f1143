"""What passes between an optimizer, its linear solver and its caller."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from graphpde.arrays import Array
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.progress import Progress


class NewtonSystem(NamedTuple):
    """(Hessian + diag(`added`)) step = −`gradient`, for a step in the entries `free`.

    The Hessian has `springs` on the states, and the gradient is to get that of `loads` on them.
    The step keeps any balance. It is taken from `control`, and is good enough once its error has
    fallen by the factor `forcing`, if there is one.
    """

    control: Array
    gradient: Array
    free: Array
    added: Array | None = None
    springs: Array | None = None
    loads: Array | None = None
    forcing: float = 0.0

    def has_matrix_of(self, other: NewtonSystem | None) -> bool:
        """Whether the two differ in their right-hand sides at most, so factors can be kept."""
        return other is not None and all(
            a is b or (a is not None and b is not None and np.array_equal(a, b))
            for a, b in zip(self[2:5], other[2:5], strict=True)
        )

    def rhs(self, objective: ReducedObjective) -> Array:
        """The right-hand side, with the loads moved to the controls."""
        pulled = 0.0 if self.loads is None else objective.equation.pull_back(self.loads)
        return self.free * -(self.gradient + pulled)

    def apply(self, objective: ReducedObjective, step: Array) -> Array:
        """The matrix times a step."""
        image = objective.hessian(step, self.springs)
        if self.added is not None:
            image += self.added * step
        image *= self.free
        return image


class Newton(NamedTuple):
    """The solution of a `NewtonSystem`, and what it took.

    A solver that has the states' own step gives it as `rise`. It fits the springs, where one that
    is computed from an inexact `step` would have its error magnified by them.
    """

    step: Array
    iterations: int
    converged: bool
    rise: Array | None = None

    def states(self, objective: ReducedObjective) -> Array:
        return (
            objective.equation.states(self.step, homogeneous=True)
            if self.rise is None
            else self.rise
        )


LinearSolver: TypeAlias = Callable[[NewtonSystem], Newton]


@dataclass(frozen=True)
class Stopping:
    """When an iteration ends, and who is told of its steps."""

    tol: float
    max_iterations: int
    progress: Progress


class Step(NamedTuple):
    """One step of the optimizer."""

    objective: float
    residual: float
    active: int  # the controls that were held at a bound or at 0, and the states held at a bound
    solves: tuple[int, ...]  # the iterations of each linear solve

    @property
    def linear_iterations(self) -> int:
        return sum(self.solves)


class Level(NamedTuple):
    """The solve on one of several meshes."""

    vertices: int
    objective: float
    steps: int


class Outcome(NamedTuple):
    """The last iterate, which is admissible, and why it is no solution if it is none."""

    point: Point
    history: tuple[Step, ...]
    failure: str | None
    gap: float | None = None  # the relative duality gap, if the optimizer has it
