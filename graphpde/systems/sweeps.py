"""Simulate a system for many values of its parameters, locally or on an executor."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphpde.control.problem import ControlProblem
from graphpde.control.scenarios import read_variants
from graphpde.control.sweep import sweep_problem
from graphpde.support.arrays import is_number
from graphpde.support.errors import ConvergenceError, ProblemError
from graphpde.support.extras import optional
from graphpde.support.files import PathLike
from graphpde.support.portable import by_record, reads
from graphpde.support.progress import Progress
from graphpde.systems.state import SystemState, read_state
from graphpde.systems.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SETTINGS = ("time", "tol", "record")


class Case(NamedTuple):
    """One simulation: its values in the table, its system, and its state's record or its error."""

    columns: dict[str, Any]
    system: System
    found: Any


class SystemSweep:
    """The simulations of a `sweep` over a system's parameters.

    Attributes
    ----------
    rows : tuple of dict
        For each case, the parameters that vary, each species' total at the end and at its peak,
        such as ``"final I"`` and ``"peak I"``, and an ``"error"`` that is None unless it failed.
    """

    def __init__(self, cases: Sequence[Case]) -> None:
        self._cases = [Case(*case) for case in cases]
        self.rows = tuple(map(self._row, range(len(cases))))

    def result(self, index: int) -> SystemState:
        """Return the state of a row.

        Parameters
        ----------
        index : int
            The number of the row.

        Returns
        -------
        SystemState
        """
        _, system, found = self._cases[index]
        if isinstance(found, str):
            raise ProblemError(f"row {index} has no result, since it failed with {found}")
        return read_state(system, found)

    def to_pandas(self) -> Any:
        """Return the table of `rows` as a data frame.

        Returns
        -------
        pandas.DataFrame
        """
        return optional("pandas", "a table").DataFrame(list(self.rows))

    def plot(self, ax: Axes | PathLike | None = None, species: str | None = None) -> Axes:
        """Draw the total of one species over time, with a curve for each case.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"sweep.png"``, or by default a new figure.
        species : str, optional
            The species to draw; by default the last.

        Returns
        -------
        Axes
        """
        from graphpde.plotting.curves import draw_curves

        solved = {k: self.result(k) for k, row in enumerate(self.rows) if row["error"] is None}
        if not solved:
            raise ProblemError(f"every case failed, the first with {self.rows[0]['error']}")
        first = next(iter(solved.values()))
        name = species or list(first)[-1]
        first[name]
        curves = {
            ", ".join(
                f"{x} = {y:g}" if is_number(y) else str(y)
                for x, y in self._cases[k].columns.items()
            ): state.totals[name]
            for k, state in solved.items()
        }
        return draw_curves(first.times, curves, f"total {name}", ax)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.rows)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.rows[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("system sweep", cases=list(map(tuple, self._cases)))

    def __repr__(self) -> str:
        names = [name for name in self.rows[0] if name != "error"]
        lines = ["".join(f"{name:>12}" for name in names)]
        for row in self.rows:
            cells = "".join(
                f"{row[x]:12.5g}" if is_number(row[x]) else f"{row[x]!s:>12}" for x in names
            )
            lines.append(f"{cells}  {row['error']}" if row["error"] else cells)
        return "\n".join(lines)

    def _row(self, index: int) -> dict[str, Any]:
        columns, system, found = self._cases[index]
        has_failed = isinstance(found, str)
        totals = (
            dict.fromkeys(system.species, np.full(1, np.nan))
            if has_failed
            else self.result(index).totals
        )
        row = columns | {f"final {name}": float(x[-1]) for name, x in totals.items()}
        row |= {f"peak {name}": float(x.max()) for name, x in totals.items()}
        return row | {"error": found if has_failed else None}


reads("system sweep")(SystemSweep)


def sweep(
    problem: ControlProblem | System,
    beta: Any = None,
    sparsity: Any = None,
    executor: Any = None,
    *,
    scenarios: Any = None,
    **keywords: Any,
) -> Any:
    """Solve a control problem, or simulate a system, for every combination of some values.

    A case that fails is reported in its row, and does not stop the sweep. Cases of a control
    problem that differ only in their costs share their set-up, and each starts from the earlier
    optima. The rows keep the order in which you give the values, and beta changes fastest.

    Parameters
    ----------
    problem : ControlProblem or System
        What to solve. Get it from `MetricGraph.control_problem` or `MetricGraph.system`.
    beta, sparsity : number or sequence of numbers, optional
        The values to try. The default is the problem's own value. For a system, these two are
        parameters like any other.
    **keywords
        A list of values for any other keyword of `MetricGraph.control_problem`, or for any
        parameter of a system. A row shows the value if it is a number or text, and otherwise its
        index in the list. A system also needs ``time``, and takes ``tol`` and ``record``, as in
        `System.solve`.

    Returns
    -------
    Sweep or SystemSweep
        A table with a row for each case. Its method ``result`` gives the full result of a row.

    Examples
    --------
    >>> import graphpde as gp
    >>> P = gp.datasets.star(3).control_problem("dirichlet", beta=1, potential=1)
    >>> [round(row.control_norm, 2) for row in gp.sweep(P, beta=[1, 1e-3]).rows]
    [0.83, 2.23]

    Other Parameters
    ----------------
    scenarios : list or dictionary of dictionaries, optional
        Each scenario is a dictionary of keywords or parameters that change together.
    executor : optional
        A `concurrent.futures.Executor` or a Dask ``Client``, to solve cases in parallel. By
        default, the cases are solved in this process.
    """
    if not isinstance(problem, System):
        return sweep_problem(problem, beta, sparsity, executor, scenarios, keywords)
    settings = {name: keywords.pop(name) for name in _SETTINGS if name in keywords}
    if "time" not in settings:
        raise ProblemError("a sweep of a system needs time=gp.TimeGrid(end, steps)")
    keywords |= {
        name: x for name, x in {"sparsity": sparsity, "beta": beta}.items() if x is not None
    }
    variants = read_variants(scenarios, keywords, lambda _: None)
    systems = [problem.replace(**changes) for changes, _ in variants]
    with Progress(None, "sweep", len(systems)) as bar:
        cases = []
        for (_, columns), system, found in zip(
            variants, systems, _solved(systems, settings, executor), strict=True
        ):
            cases.append(Case(columns, system, found))
            bar.step()
    return SystemSweep(cases)


def _solved(systems: list[System], settings: dict[str, Any], executor: Any) -> Iterator[Any]:
    """Yield the record of each system's state, or its error."""
    if executor is None:
        yield from (_simulated(system, settings) for system in systems)
        return
    if not callable(getattr(executor, "submit", None)):
        raise TypeError("executor must be a concurrent.futures executor, a Dask Client, or None")
    futures = [executor.submit(_work, pickle.dumps((system, settings))) for system in systems]
    try:
        for future in futures:
            try:
                yield future.result()
            except Exception as error:  # the worker was lost, and the executor did not replace it
                yield f"{type(error).__name__}: {error}"
    finally:
        for future in futures:
            future.cancel()


def _work(packed: bytes) -> Any:
    return _simulated(*pickle.loads(packed))


def _simulated(system: System, settings: dict[str, Any]) -> Any:
    try:
        return system.solve(**settings, progress=False)._record()
    except (ProblemError, ConvergenceError) as error:
        return f"{type(error).__name__}: {error}"
