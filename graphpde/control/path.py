"""Solve one problem for a series of costs, each from what the earlier ones found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array
from graphpde.control.optimizers import optimize
from graphpde.control.problem import ControlProblem
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.result import ControlResult
from graphpde.control.spacetime.problem import SpaceTimeProblem
from graphpde.control.steps import Outcome
from graphpde.errors import ConvergenceError
from graphpde.progress import Progress

_BASIS = 16  # vectors, at most


class Row(NamedTuple):
    """One case of a sweep. If it has an `error`, its figures are None."""

    beta: float
    sparsity: float
    objective: float | None = None
    misfit: float | None = None
    control_norm: float | None = None
    support: int | None = None
    iterations: int | None = None
    error: str | None = None


class Case(NamedTuple):
    """A row, and the least from which its result can be made."""

    row: Row
    found: Outcome | ControlResult | None = None

    @classmethod
    def failed(cls, beta: float, sparsity: float, error: BaseException) -> Case:
        return cls(Row(beta, sparsity, error=f"{type(error).__name__}: {error}"))


def follow(problem: ControlProblem, costs: Sequence[tuple[float, float]]) -> Iterator[Case]:
    """A case for each pair of beta and sparsity."""
    starts = _Starts()
    for beta, sparsity in costs:
        try:
            case = problem.replace(beta=beta, sparsity=sparsity, progress=False)
            if isinstance(case, SpaceTimeProblem):
                yield _in_space_time(case, sparsity)
            else:
                yield _from(starts, case, sparsity)
        except Exception as error:  # the user's own functions may raise anything
            yield Case.failed(beta, sparsity, error)


def _from(starts: _Starts, case: ControlProblem, sparsity: float) -> Case:
    statement, stopping = case._statement, case._stopping(Progress(False, ""))
    near = starts.guess(case)
    outcome, linear = optimize(statement, stopping, near)
    if outcome.failure and near:
        outcome, linear = optimize(statement, stopping)
    if outcome.failure:
        raise ConvergenceError(
            case._explained(outcome.failure, outcome.history[-1].residual, outcome.gap)
        )
    starts.last = point = outcome.point
    cost, rows = linear.cost, linear.cost.rows(point.control)
    if statement.projections:
        control = case._control(point.control, point.trace)
        norm = control.norm(over_time=True) if case.time else control.norm()
        rows = np.atleast_2d(np.asarray(control))
    else:
        norm = np.sqrt(cost.tau * sum(row @ (cost.block @ row) for row in rows))
    misfit = linear.equation.misfit(point.control)
    figures = point.value, misfit, float(norm), int(rows.any(axis=0).sum()), len(outcome.history)
    return Case(Row(case.beta, sparsity, *figures), outcome)


def _in_space_time(case: SpaceTimeProblem, sparsity: float) -> Case:
    result = case.solve()
    control = result.control
    norm, l1 = control.norm(over_time=True), control._space.volumes @ abs(control.values)
    misfit = float(result.objective - case.beta / 2 * norm**2 - sparsity * l1)
    figures = result.objective, misfit, norm, len(result.support), result.iterations
    return Case(Row(case.beta, sparsity, *figures), result)


class _Starts:
    """The `last` optimum; or, if nothing constrains the control, the best in the span of all."""

    def __init__(self) -> None:
        self.last: Point | None = None
        self._basis: list[Array] = []
        self._images: list[Array] = []  # under the Hessian of the misfit

    def guess(self, case: ControlProblem) -> Point | None:
        statement, objective = case._statement, case._reduced
        plain = objective.admissible.is_everything and not (
            objective.bounds or objective.admissible.balance
        )
        if not (self.last and plain and case.beta) or statement.semilinear or statement.projections:
            return self.last
        self._extend(objective, self.last.control)
        if not self._basis:
            return None
        basis = np.array(self._basis)
        images = [image + objective.cost @ v for v, image in zip(basis, self._images, strict=True)]
        weights = np.linalg.lstsq(basis @ np.transpose(images), -basis @ objective.origin.gradient)[
            0
        ]
        return self.last._replace(control=weights @ basis)

    def _extend(self, objective: ReducedObjective, control: Array) -> None:
        if len(self._basis) == _BASIS:
            self._basis, self._images = [], []
        new = control.copy()
        for vector in 2 * self._basis:  # twice, against rounding
            new -= (vector @ new) * vector
        if (size := np.linalg.norm(new)) > 1e-10 * np.linalg.norm(control):
            self._basis.append(new / size)
            self._images.append(objective.equation.hessian(self._basis[-1]))
