"""Sensitivities, fits and placements, each in units of the solve that it builds on."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from harness import run_parts, table, timed, verdict
from steady import roads

import graphpde as gp


def seconds(run: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    return timed(lambda _: run(), lambda: None, repeats)


def sensitivities() -> None:
    graph = gp.datasets.facebook_ego()
    data = {"controls": graph.vertices[::4], "potential": 1.0, "source": 0.5}

    def row(name: str, keywords: dict[str, Any]) -> list[str]:
        solve = partial(graph.dirichlet_control, 1e-3, **data | keywords)
        plain = seconds(solve, 5)[0]
        more = max(
            timed(lambda r, x=x: r.sensitivity(x), solve, 3)[0]
            for x in ("diffusion", "potential", "source", "length")
        )
        return [
            name,
            f"{plain:.3g} s",
            f"{more:.3g} s",
            f"{more / plain:.2f}",
            verdict("1", more <= plain),
        ]

    cases = {
        "plain": {},
        "bounds, and a diffusion for each edge": {
            "bounds": (0, 1.05),
            "diffusion": 1 + np.arange(graph.n_edges) % 7,
        },
        "a target that varies along the edges": {"target": lambda p: 1 + p.s},
        "10 steps": {"time": gp.TimeGrid(1, 10), "intervals": 4},
    }
    header = "Facebook", "solve", "the slowest sensitivity", "ratio", "at most"
    table("Sensitivities of all edges", header, map(row, cases, cases.values()))


def fits() -> None:
    graph = gp.datasets.minnesota("geodesic")
    rng = np.random.default_rng(0)
    equation = {"source": 1e-3, "potential": 1e-3}
    factors = np.exp(rng.normal(0, 0.5, graph.n_edges))
    labels = graph.sample_vertices(300, 0)
    values = graph.solve(**equation | {"potential": 1e-3 * factors}).at_vertices(labels)
    sensors = dict(zip(labels, values + rng.normal(0, 0.01, 300), strict=True))
    plain = seconds(lambda: graph.solve(**equation | {"potential": 1e-3 * factors}), 9)[0]

    def row(beta: float) -> list[Any]:
        taken, f = seconds(
            lambda: graph.fit(["potential"], "edge", beta, sensors=sensors, **equation), 3
        )
        return [
            f"{beta:g}",
            f.iterations,
            f"{taken:.3g} s",
            f"{taken / plain:.0f}",
            verdict("500", taken <= 500 * plain),
        ]

    header = "beta", "steps", "time", "forward solves", "at most"
    table(
        "A factor for each of Minnesota's edges, from 300 sensors",
        header,
        map(row, (1e-2, 1e-4, 1e-6)),
    )


def placements() -> None:
    graphs = {
        "Minnesota": gp.datasets.minnesota(),
        **{f"road-like, {n:,} edges": roads(n) for n in (10_000, 100_000)},
    }
    data = {"beta": 1e-3, "potential": 0.02, "intervals": 8}
    cases: dict[str, dict[str, Any]] = {
        "inflows": {"kind": "neumann"},
        "bounded inflows": {"kind": "neumann", "bounds": (0, 1)},
        "values": {"kind": "dirichlet"},
        "state bound": {"kind": "neumann", "state_bounds": (None, 1.5)},
        "10 steps": {"kind": "neumann", "time": gp.TimeGrid(100, 10)},
    }

    def rows() -> Iterator[list[str]]:
        for name, graph in graphs.items():
            for label, case in list(cases.items())[: 5 if graph.n_edges < 5000 else 3]:
                keywords = data | case
                taken, r = seconds(partial(graph.place_controls, 10, **keywords), 3)
                plain = seconds(
                    lambda g=graph, r=r, x=keywords: g.control_problem(
                        controls=r.controls, **x
                    ).solve(),
                    5,
                )[0]
                yield [
                    name,
                    label,
                    f"{taken:.3g} s",
                    f"{taken / plain:.0f}",
                    verdict("50", taken <= 50 * plain),
                ]

    table(
        "Placing ten controls",
        ("graph", "controls", "time", "solves with those ten", "at most"),
        rows(),
    )


if __name__ == "__main__":
    run_parts(__doc__, {"sensitivities": sensitivities, "fits": fits, "placements": placements})
