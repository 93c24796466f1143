"""Steady Dirichlet control: speed against a SciPy script, scaling, memory and start-up."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import baseline
import numpy as np
from harness import in_new_process, run_parts, table, timed, verdict

import graphpde as gp

BETA, SOURCE = 1e-3, 0.5


def solve(graph: gp.MetricGraph, intervals: int, potential: Any = 1.0, **more: Any) -> Any:
    """From a built graph to the values of the state, with every fourth vertex a control."""
    data = (lambda p: potential(p.s)) if callable(potential) else potential
    result = graph.dirichlet_control(
        BETA,
        controls=graph.vertices[::4],
        intervals=intervals,
        potential=data,
        source=SOURCE,
        **more,
    )
    return result, result.state.values


def uneven_minnesota() -> gp.MetricGraph:
    graph = gp.datasets.minnesota()
    lengths = np.random.default_rng(0).uniform(0.3, 3, graph.n_edges)
    return gp.MetricGraph.from_edges(graph.edges, lengths, vertices=graph.vertices)


def wave(s: np.ndarray) -> np.ndarray:
    return 1 + 0.5 * np.sin(3 * s)


def compare(name: str, build: Callable, intervals: int, potential: Any, target: int) -> list[Any]:
    graph = build()
    edges, controls = np.array(graph.edges), np.arange(0, graph.n_vertices, 4)
    truth = solve(graph, intervals, potential, tol=1e-13)[1]  # this also pays for start-up
    ours, (_, values) = timed(partial(solve, intervals=intervals, potential=potential), build, 15)
    theirs, (_, state) = timed(
        lambda g: baseline.dirichlet_control(
            edges, g.lengths, controls, intervals, BETA, potential, SOURCE
        ),
        build,
        3,
    )
    errors = " / ".join(f"{np.abs(y - truth).max():.0e}" for y in (state, values))
    ratio = theirs / ours
    times = f"{theirs:.2f} s", f"{1e3 * ours:.1f} ms"
    return [
        name,
        f"{len(truth):,}",
        *times,
        f"{ratio:.0f}",
        verdict(f"{target}", ratio >= target),
        errors,
    ]


def speed() -> None:
    cases = [
        ("Minnesota, 256 intervals", gp.datasets.minnesota, 256, 1.0, 100),
        ("the same, lengths from 0.3 to 3", uneven_minnesota, 256, 1.0, 50),
        ("the same, unit lengths, potential 1 + sin(3s)/2", gp.datasets.minnesota, 256, wave, 10),
        ("Facebook, 64 intervals", gp.datasets.facebook_ego, 64, 1.0, 100),
    ]
    header = "case", "unknowns", "SciPy", "graphpde", "ratio", "target", "errors of the two states"
    table("Speed", header, (compare(*case) for case in cases))


def roads(edges: int) -> gp.MetricGraph:
    """A square grid with three in ten streets taken out, and lengths from 0.3 to 3."""
    rng, side = np.random.default_rng(0), round((edges / 1.4) ** 0.5)
    number = np.arange(side**2).reshape(side, side)
    tails = np.concatenate([number[:-1].ravel(), number[:, :-1].ravel()])
    heads = np.concatenate([number[1:].ravel(), number[:, 1:].ravel()])
    pairs = np.column_stack([tails, heads])[rng.choice(len(tails), edges, replace=False)]
    lengths = rng.uniform(0.3, 3, edges)
    return gp.MetricGraph.from_edges(pairs, lengths, vertices=np.unique(pairs))


def random_graph(edges: int) -> gp.MetricGraph:
    """An Erdős–Rényi graph of mean degree 10."""
    with warnings.catch_warnings(action="ignore", category=gp.GraphWarning):
        return gp.datasets.erdos_renyi(edges // 5, 10 / (edges // 5))


def scaling() -> None:
    def row(name: str, build: Callable) -> list[str]:
        small, large = (
            timed(partial(solve, intervals=16), partial(build, edges), 5)[0]
            for edges in (10**5, 10**6)
        )
        ratio = large / small
        return [
            name,
            f"{small:.3f} s",
            f"{large:.2f} s",
            f"{ratio:.1f}",
            verdict("20", ratio <= 20),
        ]

    header = "graph, 16 intervals", "100,000 edges", "1,000,000 edges", "ratio", "at most"
    table(
        "Scaling", header, (row(*c) for c in (("road-like", roads), ("Erdős–Rényi", random_graph)))
    )


def long_reach() -> None:
    def on_leaves(graph: gp.MetricGraph, **data: Any) -> Any:
        return graph.dirichlet_control(BETA, intervals=16, **data)

    def star(leaves: int) -> float:
        wind = np.resize([5.0, -5.0], leaves)
        run = partial(on_leaves, potential=1.0, advection=wind)
        return timed(run, partial(gp.datasets.star, leaves), 3)[0]

    seconds, result = timed(partial(on_leaves, potential=0.02), partial(roads, 10**6), 3)
    row = f"{seconds:.2f} s", verdict("3.5 s", seconds <= 3.5), sum(result.linear_iterations)
    table("A million road-like edges, potential 0.02", ("time", "at most", "CG iterations"), [row])
    small, large = star(10_000), star(40_000)
    row = (
        f"{small:.2f} s",
        f"{large:.2f} s",
        f"{large / small:.1f}",
        verdict("6", large < 6 * small),
    )
    table("Wind on a star", ("10,000 leaves", "40,000", "ratio", "at most"), [row])


def _timed_call(graph: str, arguments: str) -> str:
    return (
        f"from steady import *\ngraph = {graph}\nstart = perf_counter()\n"
        f"solve(graph, {arguments})\nseconds = perf_counter() - start"
    )


def memory() -> None:
    def row(name: str, graph: str, intervals: int) -> list[str]:
        seconds, peak = in_new_process(_timed_call(graph, str(intervals)))
        return [name, f"{seconds:.2f} s", f"{peak:.2f} GB", verdict("3 GB", peak < 3)]

    cases = [
        ("Minnesota, 30,300 intervals", "gp.datasets.minnesota()", 30_300),
        ("road-like, a million edges, 101 intervals", "roads(10**6)", 101),
    ]
    header = "100 million unknowns", "time", "peak of the process", "at most"
    table("Memory", header, (row(*case) for case in cases))


def sweep() -> None:
    graph, betas = gp.datasets.facebook_ego(), np.logspace(0, -6, 20)
    data = {"controls": graph.vertices[::4], "intervals": 64, "potential": 1.0, "source": SOURCE}
    apart, objectives = timed(
        lambda g: [g.dirichlet_control(beta, **data).objective for beta in betas], lambda: graph, 5
    )
    together, found = timed(
        lambda g: gp.sweep(g.control_problem("dirichlet", beta=1, **data), betas), lambda: graph, 5
    )
    gap = max(abs(row.objective / x - 1) for row, x in zip(found.rows, objectives, strict=True))
    share = together / apart
    row = f"{apart:.2f} s", f"{together:.2f} s", f"{share:.2f}", verdict("1/3", share <= 1 / 3)
    header = "separate calls", "sweep", "ratio", "at most", "difference of the objectives"
    table("20 betas on Facebook", header, [[*row, f"{gap:.0e}"]])


def start_up() -> None:
    def typical(program: str) -> float:
        """With bytecode for both sides, as after an installation."""
        with tempfile.TemporaryDirectory() as folder:
            cached = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
            return median(in_new_process(program, **cached)[0] for _ in range(9))

    def rows() -> Iterator[list[str]]:
        ours, theirs = (
            typical(f"start = perf_counter()\nimport {names}\nseconds = perf_counter() - start")
            for names in ("graphpde", "networkx, scipy.sparse.linalg")
        )
        yield ["`import networkx, scipy.sparse.linalg`", f"{theirs:.3f} s"]
        limit = verdict("at most 1.5", ours <= 1.5 * theirs)
        yield ["`import graphpde`", f"{ours:.3f} s: {ours / theirs:.2f} times that ({limit})"]
        constant = _timed_call("gp.datasets.minnesota()", "256")
        yield ["the first solve, Minnesota with 256 intervals", f"{typical(constant):.3f} s"]
        varying = _timed_call("gp.datasets.minnesota()", "256, wave")
        yield ["the same with a varying potential, which loads numba", f"{typical(varying):.2f} s"]
        with tempfile.TemporaryDirectory() as empty:
            compiling = in_new_process(varying, NUMBA_CACHE_DIR=empty)[0]
        yield ["the same once after installing, which compiles", f"{compiling:.1f} s"]

    table("Start-up", ("in a new process", "time"), rows())


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "speed": speed,
            "scaling": scaling,
            "reach": long_reach,
            "memory": memory,
            "sweep": sweep,
            "start-up": start_up,
        },
    )
