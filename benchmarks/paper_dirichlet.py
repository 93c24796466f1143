"""Tables 4.1 and 6.1 to 6.5 of Stoll and Winkler (ETNA 54, 2021), their figures in brackets."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from harness import run_parts, table
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, norm, onenormest, splu

import graphpde as gp
from graphpde.linalg.krylov import minres

BETAS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
DATA = {"potential": 1, "source": 0.5, "target": 1}


def problem(graph: gp.MetricGraph, intervals: int, beta: float = 1e-3) -> gp.ControlProblem:
    """Twelve random controls; on a star, twelve leaves."""
    is_star = graph.n_edges == graph.n_vertices - 1
    controls = graph.boundary[:12] if is_star else graph.sample_vertices(12)
    return graph.control_problem(
        "dirichlet", beta=beta, controls=controls, intervals=intervals, **DATA
    )


def size(case: gp.ControlProblem) -> str:
    """The order of the optimality system, which the paper's N_DOF counts in these tables."""
    return f"N = {case.kkt()[0].shape[0]:,}"


def iterations(case: gp.ControlProblem, solver: str, **keywords: Any) -> int:
    return sum(case.solve(solver=solver, **keywords).linear_iterations)


def by_beta(title: str, cases: list, cell: Any, paper: list[list], betas: tuple = BETAS) -> None:
    rows = (
        [
            f"{beta:.0e}",
            *(f"{cell(c.replace(beta=beta))} [{x}]" for c, x in zip(cases, row, strict=True)),
        ]
        for beta, row in zip(betas, paper, strict=True)
    )
    table(title, ["beta", *map(size, cases)], rows)


def table_4_1() -> None:
    def condition(case: gp.ControlProblem) -> str:
        matrix = sparse.csc_array(case.kkt()[0])
        solve = splu(matrix).solve
        inverse = LinearOperator(matrix.shape, solve, solve, dtype=float)
        return f"{norm(matrix, 1) * onenormest(inverse, t=1):.1e}"

    cases = [problem(gp.datasets.l_shape(n), k) for n, k in ((10, 2), (18, 4), (34, 8))]
    paper = [
        (87, 430, 2100), (92, 410, 2000), (88, 500, 2200), (93, 460, 1900),
        (95, 500, 2000), (92, 450, 2100), (94, 390, 2000),
    ]  # fmt: skip
    paper = [[f"{x:.1e}" for x in row] for row in paper]
    title = "Table 4.1: estimated 1-norm condition numbers of the optimality system on L-shapes"
    by_beta(title, cases, condition, paper, (*BETAS, 1e-6, 1e-7))


def table_6_1() -> None:
    def cell(case: gp.ControlProblem) -> str:
        matrix, rhs = case.kkt()
        steps = enumerate(islice(minres(matrix.__matmul__, rhs), 2000), 1)
        plain = next((count for count, step in steps if step.residual <= 1e-8), "–")
        return f"{iterations(case, 'minres')} ({plain})"

    stars = [problem(gp.datasets.star(16 * k - 1), k) for k in (2, 4, 8, 16, 32)]
    paper = [["8 (18)", "8 (40)", "8 (124)", "8 (418)", "8 (1437)"], *[["8 to 11"] * 5] * 4]
    by_beta("Table 6.1a: MINRES on stars (without a preconditioner)", stars, cell, paper)
    shapes = [problem(gp.datasets.l_shape(2 * k + 2), k) for k in (2, 4, 8, 16)]
    paper = [
        [17, 23, 18, 19],
        [19, "?", "?", 14],
        [19, 25, 19, 21],
        [19, 25, 21, 18],
        [19, 26, 21, 14],
    ]
    by_beta("Table 6.1b: MINRES on L-shapes (without a preconditioner)", shapes, cell, paper)


def table_6_2() -> None:
    paper = [
        (1.43e-2, 3.38e-1, 1.59e-2), (3.59e-3, 1.69e-1, 4.00e-3), (8.99e-4, 8.47e-2, 1.00e-3),
        (2.25e-4, 4.23e-2, 2.50e-4), (5.61e-5, 2.11e-2, 6.25e-5), (1.39e-5, 1.05e-2, 1.56e-5),
        (3.43e-6, 5.29e-3, 3.94e-6), (7.97e-7, 2.64e-3, 1.04e-6),
    ]  # fmt: skip
    case = gp.datasets.l_shape(13).control_problem(
        "dirichlet", beta=1e-2, controls=range(2, 82, 4), bounds=(None, 1.4), tol=1e-13, **DATA
    )
    exact = case.solve(intervals="exact")

    def errors(intervals: int) -> np.ndarray:
        result = case.solve(intervals=intervals)
        gap = result.state - exact.state
        return np.array(
            [np.linalg.norm(result.control - exact.control), gap.norm("H1"), gap.norm()]
        )

    def rows() -> Iterator[list[str]]:
        for k, theirs in enumerate(paper, 2):
            coarse, ours = errors(2 ** (k - 1)), errors(2**k)
            cells = zip(ours, np.log2(coarse / ours), theirs, strict=True)
            yield [f"1/{2**k}", *(f"{e:.2e} ({order:.2f}) [{x:.2e}]" for e, order, x in cells)]

    header = "h", "control", "state in H1", "state in L2"
    table("Table 6.2: errors (and orders) on the bounded L-shape", header, rows())


def table_6_3() -> None:
    graph = gp.datasets.minnesota().largest_component()
    cases = [problem(graph, k) for k in (16, 32, 64, 128)]
    paper = [
        [22, 22, 24, 24],
        [20, 22, 25, 24],
        [18, 20, 22, 22],
        [18, 18, 22, 22],
        [18, 20, 22, 22],
    ]
    by_beta("Table 6.3: GMRES on Minnesota", cases, lambda case: iterations(case, "gmres"), paper)


def table_6_4() -> None:
    paper = {2: (33, 30, 33), 4: (36, 33, 34), 6: (33, 33, 33), 8: (30, 27, 29)}
    graphs = [gp.datasets.erdos_renyi(150, p) for p in (0.1, 0.2, 0.3)]
    rows = (
        [
            k,
            *(
                f"{iterations(problem(g, k), 'gmres')} [{x}]"
                for g, x in zip(graphs, row, strict=True)
            ),
        ]
        for k, row in paper.items()
    )
    header = "intervals", "p = 0.1", "p = 0.2", "p = 0.3"
    table("Table 6.4: GMRES on Erdős–Rényi graphs with 150 vertices", header, rows)


def table_6_5() -> None:
    def cell(case: gp.ControlProblem, name: str) -> str:
        restarted = iterations(case, "gmres", restart=10, preconditioner=name)
        return f"{restarted} ({iterations(case, 'minres', preconditioner=name)})"

    def rows(name: str) -> Iterator[list[Any]]:
        for title, build, meshes, paper in (
            (
                "L-shape",
                gp.datasets.l_shape,
                [(8, 10), (32, 10), (128, 10), (8, 40), (8, 160)],
                "24 to 37",
            ),
            ("Minnesota", gp.datasets.minnesota, [(4, 10), (16, 10), (4, 40)], "33 to 40"),
            ("Facebook", gp.datasets.facebook_ego, [(2, 5), (4, 5), (2, 20)], "33 to 34"),
        ):
            for intervals, steps in meshes:
                case = problem(build(), intervals).replace(time=gp.TimeGrid(1, steps))
                cells = (cell(case.replace(beta=beta), name) for beta in BETAS[:3])
                yield [title, intervals, steps, size(case)[4:], *cells, f"[{paper}]"]

    header = "graph", "intervals", "steps", "N", "beta 1e-1", "1e-2", "1e-3", "the paper's range"
    for name in ("scaled", "simple"):
        table(f'Table 6.5 with "{name}": GMRES(10) in time (and MINRES)', header, rows(name))


def flatness() -> None:
    def span(case: gp.ControlProblem, intervals: int, name: str) -> str:
        counts = [
            iterations(case.replace(beta=beta, intervals=intervals), "minres", preconditioner=name)
            for beta in BETAS[::2]
        ]
        return f"{min(counts)} to {max(counts)}" if min(counts) < max(counts) else f"{counts[0]}"

    shape = problem(gp.datasets.l_shape(13), 4).replace(controls=range(2, 82, 4))
    roads = problem(gp.datasets.minnesota(), 4)
    cases = [
        ("star, 12 controls", problem(gp.datasets.star(12), 4), "simple"),
        *(("L-shape, 20 controls", shape, name) for name in ("simple", "two-term", "matching")),
        ("Minnesota, 12 controls", roads, "simple"),
        ("Minnesota, 661 controls", roads.replace(controls=range(0, 2642, 4)), "simple"),
    ]
    rows = (
        [title, name, *(span(case, k, name) for k in (4, 32, 256))] for title, case, name in cases
    )
    header = "graph", "preconditioner", "4 intervals", "32", "256"
    table("MINRES iterations over beta = 1e-1, 1e-3 and 1e-5", header, rows)


if __name__ == "__main__":
    tables = {"4.1": table_4_1, "6.1": table_6_1, "6.2": table_6_2, "6.3": table_6_3}
    run_parts(__doc__, tables | {"6.4": table_6_4, "6.5": table_6_5, "flatness": flatness})
