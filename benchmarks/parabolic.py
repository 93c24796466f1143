"""Dirichlet control in time: speed against a SciPy script, memory, and growth with the steps."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import baseline
import numpy as np
from harness import in_new_process, run_parts, table, timed, verdict
from steady import uneven_minnesota, wave

import graphpde as gp

BETA, SOURCE = 1e-2, 0.5


def problem(graph: gp.MetricGraph, intervals: int, steps: int, potential: Any = 1.0) -> Any:
    """Every fourth vertex is a control."""
    return graph.control_problem(
        "dirichlet",
        beta=BETA,
        controls=graph.vertices[::4],
        intervals=intervals,
        potential=(lambda p: potential(p.s)) if callable(potential) else potential,
        source=SOURCE,
        time=gp.TimeGrid(1, steps),
    )


def compare(
    name: str, build: Callable, intervals: int, steps: int, potential: Any, target: int
) -> list[Any]:
    graph = build()
    arrays = np.array(graph.edges), graph.lengths, np.arange(0, graph.n_vertices, 4)
    truth = problem(graph, intervals, steps, potential).solve(tol=1e-13).state.values
    ours, values = timed(
        lambda g: problem(g, intervals, steps, potential).solve().state.values, build, 5
    )
    theirs, (_, state) = timed(
        lambda _: baseline.parabolic_control(*arrays, intervals, BETA, potential, SOURCE, steps),
        build,
        3,
    )
    errors = " / ".join(f"{np.abs(y - truth).max():.0e}" for y in (state, values))
    goal = verdict(f"{target}", theirs >= target * ours) if target else "none"
    return [
        name,
        f"{truth[1:].size:,}",
        f"{theirs:.1f} s",
        f"{ours:.2f} s",
        f"{theirs / ours:.0f}",
        goal,
        errors,
    ]


def speed() -> None:
    cases = [
        ("Minnesota, 64 intervals, 20 steps", gp.datasets.minnesota, 64, 20, 1.0, 10),
        ("the same, lengths from 0.3 to 3", uneven_minnesota, 64, 20, 1.0, 0),
        ("the same, unit lengths, potential 1 + sin(3s)/2", gp.datasets.minnesota, 64, 20, wave, 0),
        ("Facebook, 18 intervals, 20 steps", gp.datasets.facebook_ego, 18, 20, 1.0, 10),
    ]
    header = "case", "unknowns", "SciPy", "graphpde", "ratio", "target", "errors of the two states"
    table("Speed in time", header, (compare(*case) for case in cases))


def memory() -> None:
    def row(name: str, potential: str) -> list[str]:
        seconds, peak = in_new_process(
            "from parabolic import *\ngraph = gp.datasets.facebook_ego()\nstart = perf_counter()\n"
            f"problem(graph, 18, 20, {potential}).solve().state.values\n"
            "seconds = perf_counter() - start"
        )
        return [name, f"{seconds:.1f} s", f"{peak:.2f} GB", verdict("1.5 GB", peak < 1.5)]

    gp.datasets.facebook_ego()
    header = "Facebook, 30 million unknowns", "first call in a process", "its peak", "at most"
    table(
        "Memory in time", header, (row(*c) for c in (("potential 1", "1.0"), ("varying", "wave")))
    )


def per_iteration(case: gp.ControlProblem) -> float:
    """The seconds for one product with the Hessian, which is the work of a CG iteration."""
    direction = np.ones(case.equation.control_shape).ravel()
    case._statement.objective.misfit_hessian(direction)
    return timed(case._statement.objective.misfit_hessian, lambda: direction, 9)[0]


def growth() -> None:
    def peak(case: Callable[[], gp.ControlProblem]) -> float:
        tracemalloc.start()
        case().solve()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / 1e6

    def row(name: str, build: Callable, potential: Any) -> list[str]:
        cases = [partial(problem, build(), 64, steps, potential) for steps in (20, 200)]
        few, many = (1e3 * per_iteration(case()) for case in cases)
        short, long = (timed(lambda x: x.solve(), case, 3)[0] for case in cases)
        small, large = map(peak, cases)
        return [
            name,
            f"{few:.1f} to {many:.0f} ms: {many / few:.1f}",
            f"{short:.2f} to {long:.1f} s: {long / short:.1f}",
            verdict("12", long <= 12 * short),
            f"{small:.0f} to {large:.0f} MB: {large / small:.1f}",
        ]

    cases = [
        ("unit lengths", gp.datasets.minnesota, 1.0),
        ("lengths from 0.3 to 3", uneven_minnesota, 1.0),
        ("varying potential", gp.datasets.minnesota, wave),
    ]
    header = (
        "Minnesota, 64 intervals",
        "time per iteration",
        "whole solve",
        "at most",
        "memory allocated",
    )
    table("From 20 to 200 steps", header, (row(*case) for case in cases))


def modes() -> None:
    def cell(graph: gp.MetricGraph, intervals: int) -> str:
        cases = [problem(graph, intervals, 20, potential) for potential in (1.0, np.ones_like)]
        return " / ".join(f"{1e3 * per_iteration(case):.1f}" for case in cases)

    graphs = {"unit lengths": gp.datasets.minnesota(), "lengths from 0.3 to 3": uneven_minnesota()}
    rows = (
        [name, *(cell(graph, n) for n in (16, 64, 256, 1024))] for name, graph in graphs.items()
    )
    header = "Minnesota, 20 steps", "16 intervals", 64, 256, 1024
    table("Milliseconds per iteration, by modes / by passes", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed, "memory": memory, "growth": growth, "modes": modes})
