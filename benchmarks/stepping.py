"""What reactions and changing coefficients cost in time, and how long the compiler takes."""

import os
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import first_call, in_new_process, run_parts, table, timed, verdict
from numpy.polynomial import Polynomial

import graphpde as gp

STEPS = 200

#: A first solve in time, a control in time, a state bound and a wave, on a graph G.
FIRST_PROBLEMS = """
start = perf_counter()
import graphpde as gp
G, time, mesh = {}
G.solve(source=1, dirichlet=0, time=time, **mesh)
G.dirichlet_control(1e-2, time=time, **mesh)
G.neumann_control(1e-2, potential=1, state_bounds=(None, 0.8), **mesh)
G.solve(inertia=1, initial=lambda p: p.s * (p.length - p.s), dirichlet=0, time=time, **mesh)
seconds = perf_counter() - start
"""


def tree(edges: int) -> Any:
    """A random tree with lengths that differ."""
    rng = np.random.default_rng(0)
    parents = (rng.random(edges) * np.arange(1, edges + 1)).astype(int)
    pairs = zip(parents.tolist(), range(1, edges + 1), strict=True)
    return gp.MetricGraph.from_edges(pairs, rng.uniform(0.5, 2, edges))


def graphs() -> Iterator[tuple[str, Any, dict[str, Any]]]:
    yield "tree, 1,000 nodes", tree(100), {"intervals": 10}
    yield "tree, 100,000 nodes", tree(10_000), {"intervals": 10}
    yield "lattice network, 93,000 nodes", gp.datasets.l_shape(64), {"intervals": 17}


def seconds(graph: Any, **keywords: Any) -> float:
    """The time of a solve, once its loops are compiled."""
    keywords = {"time": gp.TimeGrid(10, STEPS), **keywords}
    os.environ["GRAPHPDE_COMPILE"] = "always"
    is_short = "initial" in keywords  # no data has a row for each step, so a few steps compile all
    graph.solve(**keywords | ({"time": gp.TimeGrid(0.5, 10)} if is_short else {}))
    del os.environ["GRAPHPDE_COMPILE"]
    first = timed(lambda _: graph.solve(**keywords), lambda: None, 1)[0]
    repeats = 15 if first < 0.05 else 3 if first < 2 else 0
    return timed(lambda _: graph.solve(**keywords), lambda: None, repeats)[0] if repeats else first


def compared(name: str, ours: float, plain: float, most: float) -> list[str]:
    return [name, f"{plain:.3g} s", f"{ours / plain:.1f}", verdict(f"{most}", ours <= most * plain)]


def reactions() -> None:
    laws = {
        "logistic polynomial": Polynomial([0, -1, 1]),
        "y**3 - y": "y**3 - y",
        "y/(0.5 + y)": "y/(0.5 + y)",
        "exp(y) - 2": "exp(y) - 2",
    }

    def rows() -> Iterator[list[str]]:
        grids = [(f"grid, {n * n:,} nodes", gp.GridGraph((n, n)), {}) for n in (32, 316)]
        for name, graph, mesh in [*graphs(), *grids]:
            start = graph.field(lambda p: 0.1 + 0.05 * np.sin(7 * (p.s if mesh else p.x)), **mesh)  # noqa: B023
            keywords = {"initial": start, "diffusion": 0.1, **mesh}
            plain = seconds(graph, **keywords)
            for law, reaction in laws.items():
                ours = seconds(graph, reaction=reaction, **keywords)
                yield compared(f"{name}: {law}", ours, plain, 10)

    table(f"Reactions in {STEPS} steps", ("problem", "linear", "ratio", "at most"), rows())


def changes() -> None:
    def rows() -> Iterator[list[str]]:
        pulse = 1 + np.sin(np.arange(STEPS)) ** 2
        for name, graph, mesh in graphs():
            first, *_, last = graph
            keywords = {"dirichlet": {first: 1.0}, "record": [last], **mesh}
            plain, ours = (seconds(graph, robin={last: x}, **keywords) for x in (1.0, pulse))
            yield compared(f"{name}: one vertex", ours, plain, 3)
            rows = np.random.default_rng(0).uniform(1, 2, (3, STEPS, graph.n_edges))
            for names in (
                ("diffusion", "potential", "capacity"),
                ("flow", "potential", "capacity"),
            ):
                plain, ours = (
                    seconds(graph, **dict(zip(names, x, strict=True)), **keywords)
                    for x in (rows[:, 0], rows)
                )
                yield compared(f"{name}: {', '.join(names)}", ours, plain, 10)

    table(
        "Coefficients that change in every step",
        ("problem", "constant", "ratio", "at most"),
        rows(),
    )


def long_run(steps: int) -> None:
    time = gp.TimeGrid(10, steps)
    keywords = {"diffusion": lambda p: 1 + p.t, "capacity": lambda p: 1 + p.t * p.s}
    tree(1000).solve(**keywords, dirichlet={0: 1.0}, time=time, intervals=10, record=[1])


def memory() -> None:
    long_run(1000)
    short, long = (first_call("stepping", f"long_run({steps})")[1] for steps in (1000, 10_000))
    row = [
        f"{short:.3f} GB",
        f"{long:.3f} GB",
        f"{long / short:.2f}",
        verdict("1.05", long < 1.05 * short),
    ]
    table("Peak memory under record=", ("1,000 steps", "10,000 steps", "ratio", "at most"), [row])


def compiling() -> None:
    """With ``GRAPHPDE_BASELINE`` set to the folder of another version, that is timed too."""

    def waited(problem: str, **environment: str) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as cache:
            program = FIRST_PROBLEMS.format(problem)
            cold, warm = (
                in_new_process(program, NUMBA_CACHE_DIR=cache, **environment)[0] for _ in "12"
            )
        return cold, warm

    def rows() -> Iterator[list[str]]:
        cold, warm = waited("gp.datasets.star(3), gp.TimeGrid(1, 10), {}")
        yield ["star", f"{cold:.1f} s", f"{warm:.1f} s", verdict("10 s", cold < 10)]
        large = "gp.datasets.l_shape(30), gp.TimeGrid(1, 50), {'intervals': 32}"
        cold, warm = waited(large)
        limit = ""
        if baseline := os.environ.get("GRAPHPDE_BASELINE"):
            before = -np.diff(waited(large, PYTHONPATH=baseline))[0]
            limit = verdict(f"half of {before:.1f} s more", cold - warm <= before / 2)
        yield ["35,000 nodes", f"{cold:.1f} s", f"{warm:.1f} s", limit]

    table("The first four problems", ("graph", "empty cache", "next process", "at most"), rows())


if __name__ == "__main__":
    parts = {"reactions": reactions, "changes": changes, "memory": memory, "compiling": compiling}
    run_parts(__doc__, parts)
