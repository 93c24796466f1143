"""Solve many cases of one problem, locally or on an executor, and tabulate the results."""

from __future__ import annotations

import os
import pickle
from collections import namedtuple
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde.control.keywords import ProblemKeywords
from graphpde.control.path import Case, Row, Task, follow_all
from graphpde.control.problem import ControlProblem, read_result
from graphpde.control.result import ControlResult
from graphpde.control.scenarios import Variant, read_variants
from graphpde.control.signatures import with_defaults
from graphpde.support.arrays import is_number
from graphpde.support.errors import ProblemError
from graphpde.support.extras import optional
from graphpde.support.files import PathLike
from graphpde.support.portable import by_record, reads
from graphpde.support.progress import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sweep:
    """The solved cases of a `sweep`. Printing it gives a table.

    Attributes
    ----------
    problem : ControlProblem
    rows : tuple
        For each case, its ``beta``, ``sparsity``, ``objective``, ``misfit``, ``control_norm``, the
        size of its ``support``, its ``iterations``, and an ``error`` that is None unless it failed.
        A row also has its ``scenario``, if any, and the other keywords that vary.
    """

    def __init__(
        self,
        problem: ControlProblem,
        cases: Sequence[Case],
        variants: Sequence[Variant] | None = None,
    ) -> None:
        self.problem = problem
        self._cases = cases
        if variants:
            self._variants = variants
        self.rows: tuple[Any, ...] = tuple(case.row for case in cases)
        if columns := list(self._variants[0].columns):
            wide = namedtuple("Row", [*Row._fields, *columns])  # type: ignore[misc]
            pairs = zip(self.rows, self._variants, strict=True)
            self.rows = tuple(wide(*row, *variant.columns.values()) for row, variant in pairs)

    @cached_property
    def _variants(self) -> Sequence[Variant]:
        return [Variant({}, {})] * len(self.rows)

    def result(self, index: int) -> ControlResult[ControlProblem]:
        """Return the full result of a row, which takes one solve of the state equation.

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
        if isinstance(found, ControlResult) and self._variants[index].columns:
            return found
        costs = {"beta": row.beta, "sparsity": row.sparsity}
        case = self.problem.replace(**self._variants[index].changes | costs)  # type: ignore[arg-type]
        if isinstance(found, ControlResult):
            return replace(found, problem=case)
        return case._discretization.result(case, found, methods)

    def to_pandas(self) -> Any:
        """Return the table of `rows` as a data frame.

        Returns
        -------
        pandas.DataFrame
        """
        return optional("pandas", "a table").DataFrame(list(self.rows))

    def plot(self, ax: Axes | PathLike | None = None) -> Axes:
        """Draw the L-curve, the misfit against the control's norm.

        If other keywords or scenarios vary, it draws the objective against those.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.

        Returns
        -------
        Axes
        """
        from graphpde.plotting.tradeoff import draw_objectives, draw_tradeoff

        solved = [row for row in self.rows if row.error is None]
        if not solved:
            raise ProblemError(f"every case failed, the first with {self.rows[0].error}")
        if names := list(self._variants[0].columns):
            return draw_objectives([row._asdict() for row in solved], names, ax=ax)
        columns = np.array([(x.beta, x.sparsity, x.control_norm, x.misfit) for x in solved]).T
        return draw_tradeoff(*columns, ax=ax)

    def __reduce__(self) -> tuple[Any, ...]:
        results = [None if row.error else self.result(i) for i, row in enumerate(self.rows)]
        columns = [variant.columns for variant in self._variants]
        return by_record(
            "sweep",
            problem=self.problem,
            rows=[case.row for case in self._cases],
            results=[x if columns[0] or x is None else x._parts() for x in results],
            columns=columns,
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __getitem__(self, index: int) -> Row:
        return self.rows[index]

    def __repr__(self) -> str:
        names = [*self._variants[0].columns, *Row._fields[:-1]]
        lines = ["".join(f"{name:>14}" for name in names)]
        for row in self.rows:
            figures = (x for name in names if (x := getattr(row, name)) is not None)
            cells = "".join(f"{x:14.7g}" if is_number(x) else f"{x!s:>14}" for x in figures)
            lines.append(f"{cells}  {row.error}" if row.error else cells)
        return "\n".join(lines)


@reads("sweep")
def _unpickled(
    problem: ControlProblem, rows: Sequence[Row], results: Sequence[Any], columns: Any = ()
) -> Sweep:
    found = [read_result(problem, x) if isinstance(x, dict) else x for x in results]
    return Sweep(problem, list(map(Case, rows, found)), [Variant({}, x) for x in columns])


def sweep_problem(
    problem: ControlProblem,
    beta: Any,
    sparsity: Any,
    executor: Any,
    scenarios: Any,
    keywords: Mapping[str, Any],
) -> Sweep:
    """Solve a problem for every combination of some values. See `graphpde.sweep`."""
    if not isinstance(problem, ControlProblem):
        raise TypeError(
            "sweep takes a problem, from G.control_problem(...) or result.problem; or a system"
        )
    if isinstance(beta, list | tuple) and beta and isinstance(beta[0], Mapping):
        return sweep_problem(problem, None, sparsity, executor, beta, keywords)
    variants = read_variants(scenarios, keywords, partial(with_defaults, ProblemKeywords))
    tasks = []
    order = []
    for number, variant in enumerate(variants):
        own = problem._keywords.values | variant.changes
        if clash := [
            x
            for x, given in (("beta", beta), ("sparsity", sparsity))
            if given is not None and x in variant.changes
        ]:
            raise ProblemError(
                f"{clash[0]} is both swept and part of a scenario; give it in one place"
            )
        betas = _values("beta", own["beta"] if beta is None else beta)
        sparsities = _values("sparsity", own["sparsity"] if sparsity is None else sparsity)
        order += [(number, b, s) for s in sparsities for b in betas]
        # Back and forth from the largest costs, so that each case lies next to the one before.
        falling = sorted(set(betas), reverse=True)
        for i, s in enumerate(sorted(set(sparsities), reverse=True)):
            tasks += [(number, b, s) for b in falling[:: (-1) ** i]]
    changes = [variant.changes for variant in variants]
    if executor is None:
        cases = follow_all(problem, dict(enumerate(changes)), tasks)
    else:
        cases = _on_executor(problem, changes, tasks, executor)
    found = {}
    with Progress(problem._keywords.progress, "sweep", len(tasks)) as progress:
        for task, case in zip(tasks, cases, strict=True):
            found[task] = case
            progress.step()
    return Sweep(problem, [found[task] for task in order], [variants[task[0]] for task in order])


def _values(name: str, given: Any) -> list[float]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(given) if np.iterable(given) else [given]
    if not values or not all(map(is_number, values)):
        raise ProblemError(f"{name} must be a number or a list of numbers, not {given!r:.60}")
    return [float(value) for value in values]


def _on_executor(
    problem: ControlProblem, changes: list[dict[str, Any]], tasks: list[Task], executor: Any
) -> Iterator[Case]:
    """Solve the tasks on an executor, and yield their cases in order.

    Each worker gets one run of neighbouring cases, so that the graph is sent to it only once.
    """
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
    count = min(max(count, 1), len(tasks))
    runs = [tasks[i * len(tasks) // count : (i + 1) * len(tasks) // count] for i in range(count)]
    own = (cloudpickle.dumps({number: changes[number] for number, _, _ in run}) for run in runs)
    futures = [executor.submit(_work, packed, *pair) for pair in zip(own, runs, strict=True)]
    try:
        for run, future in zip(runs, futures, strict=True):
            try:
                yield from future.result()
            except Exception as error:  # the worker was lost, and the executor did not replace it
                yield from (Case.failed(b, s, error) for _, b, s in run)
    finally:
        for future in futures:
            future.cancel()


def _work(packed: bytes, changes: bytes, tasks: list[Task]) -> list[Case]:
    """Solve one run of tasks on a worker.

    Each run unpickles its own copy of the problem, since threads cannot share a factorization.
    """
    return list(follow_all(ControlProblem(*pickle.loads(packed)), pickle.loads(changes), tasks))
