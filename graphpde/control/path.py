"""Solve one problem for a series of costs, starting each solve from the earlier optima."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

from graphpde.control.problem import ControlProblem
from graphpde.optimizers.starts import Span
from graphpde.support.errors import ConvergenceError
from graphpde.support.portable import pickled_by_fields
from graphpde.support.progress import Progress


@pickled_by_fields("row")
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
    """The row of one case of a sweep, with just enough to build its result from."""

    row: Row
    found: Any = None  # a `Found`, or the result itself
    methods: tuple[str, ...] = ()

    @classmethod
    def failed(cls, beta: float, sparsity: float, error: BaseException) -> Case:
        return cls(Row(beta, sparsity, error=f"{type(error).__name__}: {error}"))


#: The number of a variant of the problem, a beta and a sparsity.
Task: TypeAlias = tuple[int, float, float]


def follow_all(
    problem: ControlProblem, changes: Mapping[int, Any], tasks: Sequence[Task]
) -> Iterator[Case]:
    """Solve each task and yield its case. The tasks of one variant must be consecutive."""
    for number, own in groupby(tasks, itemgetter(0)):
        costs = [(beta, sparsity) for _, beta, sparsity in own]
        try:
            variant = problem.replace(**changes[number]) if changes[number] else problem
        except Exception as error:  # the user's own functions may raise anything
            yield from (Case.failed(*cost, error) for cost in costs)
        else:
            yield from follow(variant, costs)


def follow(problem: ControlProblem, costs: Sequence[tuple[float, float]]) -> Iterator[Case]:
    """Solve the problem for each pair of beta and sparsity, and yield its case."""
    earlier: list[Any] = []
    span = Span()
    for beta, sparsity in costs:
        try:
            case = problem.replace(beta=beta, sparsity=sparsity, progress=False)
            discretization = case._discretization
            monitor = case._monitor(Progress(False, ""))
            near = discretization.start_near(earlier, span)
            found = discretization.optimize(monitor, near)
            if found.failure and near:
                found = discretization.optimize(monitor)
            if found.failure:
                raise ConvergenceError(case._explained(found))
            row = Row(case.beta, sparsity, *discretization.figures(found), len(found.history))
            earlier.append(discretization.light(found))
            yield Case(row, earlier[-1], tuple(monitor.methods))
        except Exception as error:  # the user's own functions may raise anything
            yield Case.failed(beta, sparsity, error)
