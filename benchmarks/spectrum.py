"""The lowest 100 eigenvalues without a mesh, and on one."""

import numpy as np
from harness import run_parts, table, timed, verdict

import graphpde as gp


def small_graph() -> gp.MetricGraph:
    edges = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (3, 5), (5, 1), (0, 6)]
    return gp.MetricGraph.from_edges(edges, np.random.default_rng(0).uniform(0.5, 2, len(edges)))


def speed() -> None:
    def row(name: str, graph: gp.MetricGraph, target: int, **mesh: float) -> list[str]:
        exact, truth = timed(lambda g: g.eigenmodes(100, intervals="exact")[0], lambda: graph, 3)
        meshed, values = timed(lambda g: g.eigenmodes(100, **mesh)[0], lambda: graph, 1)
        error = abs(values[2:] / truth[2:] - 1).max()
        ratio = meshed / exact
        return [
            name,
            f"{meshed:.2f} s",
            f"{error:.0e}",
            f"{exact:.3f} s",
            f"{ratio:.1f}",
            verdict(f"{target}", ratio >= target),
        ]

    graph = small_graph()
    fine = (12e-6 / graph.eigenmodes(100, intervals="exact")[0][-1]) ** 0.5
    rows = [
        row("8 edges, a mesh for 1e-6", graph, 20, h=fine),
        row("Minnesota, the default mesh", gp.datasets.minnesota(), 1),
    ]
    table("100 eigenvalues", ("graph", "mesh", "its error", "exact", "ratio", "target"), rows)


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed})
