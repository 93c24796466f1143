"""The cost of each keyword in plain solves, and of the first call in a process."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from harness import in_new_process, run_parts, table, timed, verdict
from problems import GRAPHS, problems

import graphpde as gp
from graphpde.equations.stepping.parts import CAPACITY
from graphpde.solvers.blocks import BlockSolver
from graphpde.solvers.system import Monitor
from graphpde.support.progress import Progress

STEADY, IN_TIME = 50, 150  # plain solves


def seconds(graph: Any, keywords: dict[str, Any]) -> float:
    """Only short runs are repeated."""

    def solve(_: Any) -> Any:
        return graph.control_problem(**keywords).solve()

    first = timed(solve, lambda: None, 1)[0]
    if first > 4 and graph.n_edges < 10_000:  # it was compiled
        first = timed(solve, lambda: None, 1)[0]
    return first if first > 4 else timed(solve, lambda: None, 9 if first < 0.2 else 3)[0]


def costs(name: str) -> None:
    graph, cases = problems(name)

    def rows() -> Iterator[list[str]]:
        plain = seconds(graph, cases["plain"])
        for label, keywords in cases.items():
            taken = plain if label == "plain" else seconds(graph, keywords)
            most = IN_TIME if "time" in keywords else STEADY
            limit = verdict(f"{most}", taken <= most * plain)
            yield [label, f"{taken:.3g} s", f"{taken / plain:.0f}", limit]

    table(name, ("problem", "time", "plain solves", "at most"), rows())


def first_calls() -> None:
    def row(label: str) -> list[str]:
        solve = f"graph.control_problem(**cases[{label!r}]).solve()\n"
        start = "from problems import *\ngraph, cases = problems('minnesota')\n"
        clocked = f"start = perf_counter()\n{solve}seconds = perf_counter() - start"
        later = in_new_process(start + solve + clocked)[0]
        first = min(in_new_process(start + clocked)[0] for _ in range(3))
        return [label, f"{first:.2f} s", f"{later:.2f} s", verdict("1 s more", first <= later + 1)]

    labels = "plain", "state bound, Neumann", "bounded distributed", "wind", "reaction", "100 steps"
    table("In a new process", ("Minnesota", "first", "second", "at most"), map(row, labels))


def bandwidth() -> None:
    """The bytes that a kernel must read or write, over its time, beside those of a plain copy."""
    graph, cases = problems("minnesota")
    fine = {"intervals": 512}

    def row(name: str, size: float, run: Callable[[], Any]) -> list[str]:
        source, out = np.ones((2, int(size / 16)))
        ours, copy = (
            timed(lambda _, f=f: f(), lambda: None, 9)[0]
            for f in (run, partial(np.copyto, out, source))
        )
        return [
            name,
            f"{size / ours / 1e9:.1f} GB/s",
            f"{size / copy / 1e9:.1f} GB/s",
            f"{copy / ours:.2f}",
        ]

    objective = graph.control_problem(
        **cases["state bound, distributed"] | fine
    )._statement.objective
    solver = BlockSolver(objective, Monitor(1e-8, 1, Progress(False, "")))
    matrix, diagonal = solver._matrix, solver._fixed
    matrix.factor(diagonal)
    factors = matrix._storage[0].nbytes
    stepper = graph.control_problem(
        **cases["100 steps"] | fine | {"time": gp.TimeGrid(1, 2)}
    ).equation._loop.stepper
    start, out = np.ones((2, stepper.size))
    kept = np.empty(stepper.kept.size)

    def sweep() -> None:
        stepper.mesh.multiply(CAPACITY, 1.0, start, out, False)
        stepper.mesh.eliminate(out, kept, False)
        stepper.mesh.complete(kept, out, False)

    rows = [
        row(
            "block factorization", factors + matrix._blocks.nbytes, lambda: matrix.factor(diagonal)
        ),
        row("block solve", 5 / 3 * factors + 4 * diagonal.nbytes, lambda: matrix.solve(diagonal)),
        row("a step in time", 10 * out.nbytes, sweep),
    ]
    table("Minnesota, 512 intervals", ("kernel", "moves", "a copy on one core", "ratio"), rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {name: partial(costs, name) for name in GRAPHS}
        | {"first": first_calls, "bandwidth": bandwidth},
    )
