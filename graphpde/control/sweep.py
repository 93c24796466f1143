"""Many costs for one problem, here or on an executor, and the table of what came out."""

from __future__ import annotations

import os
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde.arrays import is_number
from graphpde.control.path import Case, Row, follow
from graphpde.control.problem import ControlProblem, read_result
from graphpde.control.result import ControlResult
from graphpde.errors import ProblemError
from graphpde.portable import by_record, reads
from graphpde.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sweep:
    """What `sweep` found. Printing it gives a table.

    Attributes
    ----------
    problem : ControlProblem
    rows : tuple
        For each case, its ``beta``, ``sparsity``, ``objective``, ``misfit``, ``control_norm``, the
        size of its ``support``, its ``iterations``, and an ``error`` that is None unless it failed.
        ``pandas.DataFrame(rows)`` makes a data frame of them.
    """

    def __init__(self, problem: ControlProblem, cases: Sequence[Case]) -> None:
        self.problem = problem
        self._cases = cases
        self.rows = tuple(case.row for case in cases)

    def result(self, index: int) -> ControlResult[ControlProblem]:
        """The whole result of a row. That takes one solve of the state equation.

        Parameters
        ----------
        index : int
            The number of the row.

        Returns
        -------
        ControlResult
        """
        row, found, methods = self._cases[index]
        if found is None:
            raise ProblemError(f"row {index} has no result, since it failed with {row.error}")
        case = self.problem.replace(beta=row.beta, sparsity=row.sparsity)
        if isinstance(found, ControlResult):
            return replace(found, problem=case)
        return case._discretization.result(case, found, methods)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the L-curve, the misfit against the control's norm.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
        """
        from graphpde.plotting.tradeoff import draw_tradeoff

        solved = [row for row in self.rows if row.error is None]
        if not solved:
            raise ProblemError(f"every case failed, the first with {self.rows[0].error}")
        columns = np.array([(x.beta, x.sparsity, x.control_norm, x.misfit) for x in solved]).T
        return draw_tradeoff(*columns, ax=ax)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = [None if row.error else self.result(i)._parts() for i, row in enumerate(self.rows)]
        return by_record("sweep", problem=self.problem, rows=self.rows, results=parts)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, index: int) -> Row:
        return self.rows[index]

    def __repr__(self) -> str:
        lines = ["".join(f"{name:>14}" for name in Row._fields[:-1])]
        for *figures, error in self.rows:
            cells = "".join(f"{x:14.7g}" for x in figures if x is not None)
            lines.append(f"{cells}  {error}" if error else cells)
        return "\n".join(lines)


@reads("sweep")
def _unpickled(problem: ControlProblem, rows: Sequence[Row], results: Sequence[Any]) -> Sweep:
    found = [parts and read_result(problem, parts) for parts in results]
    return Sweep(problem, list(map(Case, rows, found)))


def sweep(
    problem: ControlProblem, beta: Any = None, sparsity: Any = None, executor: Any = None
) -> Sweep:
    """Solve a problem for every pair of a `beta` and a `sparsity`.

    The cases share their set-up, and each starts from the optima before it. One that fails is
    reported in its row. The rows keep the order given, with beta changing fastest.

    Parameters
    ----------
    problem : ControlProblem
    beta, sparsity : number or sequence of numbers
        By default, the problem's own.
    executor
        A `concurrent.futures.Executor` or a Dask ``Client``. By default the work is done here.

    Returns
    -------
    Sweep
        A row for each case, from which its whole result can be had.

    Examples
    --------
    >>> import graphpde as gp
    >>> P = gp.datasets.star(3).control_problem("dirichlet", beta=1, potential=1)
    >>> [round(row.control_norm, 2) for row in gp.sweep(P, beta=[1, 1e-3]).rows]
    [0.83, 2.23]
    """
    if not isinstance(problem, ControlProblem):
        raise TypeError("sweep takes a problem, from G.control_problem(...) or result.problem")
    betas = _values("beta", problem.beta if beta is None else beta)
    sparsities = _values("sparsity", problem._keywords.sparsity if sparsity is None else sparsity)
    # Back and forth from the largest costs, so that each case lies next to the one before.
    falling = sorted(set(betas), reverse=True)
    costs = [
        (b, s)
        for i, s in enumerate(sorted(set(sparsities), reverse=True))
        for b in falling[:: (-1) ** i]
    ]
    cases = follow(problem, costs) if executor is None else _elsewhere(problem, costs, executor)
    found = {}
    with Progress(problem._keywords.progress, "sweep", len(costs)) as progress:
        for cost, case in zip(costs, cases, strict=True):
            found[cost] = case
            progress.step()
    return Sweep(problem, [found[b, s] for s in sparsities for b in betas])


def _values(name: str, given: Any) -> list[float]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(given) if np.iterable(given) else [given]
    if not values or not all(map(is_number, values)):
        raise ProblemError(f"{name} must be a number or a list of numbers, not {given!r:.60}")
    return [float(value) for value in values]


def _elsewhere(
    problem: ControlProblem, costs: list[tuple[float, float]], executor: Any
) -> Iterator[Case]:
    """One run of neighbouring cases for each worker, so the graph goes to each of them once."""
    import cloudpickle

    if not callable(getattr(executor, "submit", None)):
        raise TypeError("executor must be a concurrent.futures executor, a Dask Client, or None")
    packed = cloudpickle.dumps((problem.graph, problem.kind, problem._given))
    if hasattr(executor, "nthreads"):
        # Dask keeps a task's result on each worker that used it, and can make it again if lost.
        count = sum(executor.nthreads().values())
        packed = executor.submit(bytes, packed)
    else:
        count = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    count = min(max(count, 1), len(costs))
    runs = [costs[i * len(costs) // count : (i + 1) * len(costs) // count] for i in range(count)]
    futures = [executor.submit(_work, packed, run) for run in runs]
    try:
        for run, future in zip(runs, futures, strict=True):
            try:
                yield from future.result()
            except Exception as error:  # the worker was lost, and the executor did not replace it
                yield from (Case.failed(*cost, error) for cost in run)
    finally:
        for future in futures:
            future.cancel()


def _work(packed: bytes, costs: list[tuple[float, float]]) -> list[Case]:
    """Each run has its own copy of the problem, since threads cannot share a factorization."""
    return list(follow(ControlProblem(*pickle.loads(packed)), costs))
