"""Tables 5.2 to 5.6 of the paper on interior-point methods, its figures in brackets.

Its α is `beta` here, and its β is `sparsity`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from harness import run_parts, table

import graphpde as gp
from graphpde.linalg.krylov import Iterate, gmres, minres
from graphpde.optimizers.interior_point import InteriorPoint
from graphpde.solvers.all_at_once import AllAtOnce
from graphpde.solvers.kkt import OptimalitySystem
from graphpde.solvers.preconditioners import BlockPreconditioner
from graphpde.solvers.system import Monitor
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.progress import Progress

BETAS = (1e-2, 1e-4, 1e-6)


def hill(p: Any) -> np.ndarray:
    return np.sin(np.pi * p.x) * np.sin(np.pi * p.y)


POISSON = {"target": hill, "dirichlet": 0, "bounds": (-2, 1.5), "sparsity": 1e-2}
WIND = POISSON | {
    "target": lambda p: np.exp(-64 * ((p.x - 0.5) ** 2 + (p.y - 0.5) ** 2)),
    "advection": lambda p: (2 * p.y * (1 - p.x**2), -2 * p.x * (1 - p.y**2)),
    "sparsity": 1e-3,
}


def problem(level: int, beta: float, dimension: int = 2, **keywords: Any) -> gp.ControlProblem:
    graph = gp.GridGraph((2**level + 1,) * dimension)
    return graph.control_problem("distributed", beta=beta, tol=1e-6, **keywords)


def right_gmres(apply: LinearMap, rhs: Array, precondition: LinearMap) -> Iterator[Iterate]:
    """Preconditioned from the right, so that its residual is the true one."""
    for step in gmres(lambda v: apply(precondition(v)), rhs, restart=200):
        yield Iterate(step.residual, lambda step=step: precondition(step.solution()))


def true_minres(apply: LinearMap, rhs: Array, precondition: LinearMap) -> Iterator[Iterate]:
    for step in minres(apply, rhs, precondition):
        true = np.linalg.norm(rhs - apply(step.solution())) / np.linalg.norm(rhs)
        yield step._replace(residual=true if step.residual > 1e-15 else 0.0)


class AsInThePaper(InteriorPoint):
    """Every product of a slack and its dual starts at 1, whatever the mesh and the data."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._weights = np.ones(len(self._weights))
        self._iterate = self._iterate._replace(duals=1 / self._iterate.slacks)

    def counts(self, steps: int) -> list[int]:
        return [self._step()[0][0] for _ in range(steps)]


def optimizer(kind: type, case: gp.ControlProblem, barrier: float, name: str) -> Any:
    """Its linear solves go to the paper's 1e-10, in the residual without the preconditioner."""
    objective, method = case._statement.objective, true_minres if name == "D" else right_gmres
    system = OptimalitySystem(objective)
    schur = "permuted" if name == "Π" else "matching"
    blocks = BlockPreconditioner(system, schur, "amg", name != "D")
    solve = AllAtOnce(system, method, blocks, Monitor(1e-6, 500, Progress(False, "")))
    return kind(objective, solve, 1e-6, barrier, 1e-10)


def by_beta(
    title: str, barrier: float, steps: int, paper: dict[tuple, tuple], **keywords: Any
) -> None:
    """The keys of `paper` are a level, a preconditioner, and perhaps more keywords."""

    def rows() -> Iterator[list[str]]:
        for (level, name, *more), theirs in paper.items():
            case = problem(level, 1.0, **keywords, **dict(more))
            runs = (optimizer(AsInThePaper, case.replace(beta=b), barrier, name) for b in BETAS)
            cells = [
                f"{np.mean(run.counts(steps)):.1f} [{x}]"
                for run, x in zip(runs, theirs, strict=True)
            ]
            mesh = ", ".join([f"2^-{level}", *(f"{time.steps} steps" for _, time in more)])
            yield [mesh, f"P_{name}", *cells]
        (level, name, *more), cells = next(iter(paper)), []
        for beta in BETAS:
            case = problem(level, beta, **keywords, **dict(more))
            history, failure = optimizer(InteriorPoint, case, barrier, name).minimize(100)[1:3]
            mean = np.mean([step.linear_iterations for step in history])
            cells.append(failure or f"{mean:.1f} in {len(history)} steps")
        yield ["the first row, to the optimum", f"P_{name}", *cells]

    header = ["h", "preconditioner", *(f"beta {beta:.0e}" for beta in BETAS)]
    table(f"{title}: mean Krylov iterations in {steps} steps", header, rows())


def table_2() -> None:
    paper = {
        (6, "T"): (9.4, 7.9, 7.9), (7, "T"): (8.9, 8.3, 8.3), (8, "T"): (9.1, 8.7, 8.8),
        (6, "D"): (20.9, 16.1, 15.6), (7, "D"): (19.8, 16.8, 16.3), (8, "D"): (19.8, 17.7, 17.3),
    }  # fmt: skip
    by_beta("Table 5.2, Poisson", 0.25, 12, paper, **POISSON)


def table_3() -> None:
    paper = {(6, "T"): (15.5, 12.3, 10.6), (7, "T"): (14.6, 12.3, 10.4)}
    bounds = {"bounds": (-1, 15), "state_bounds": (-0.1, 0.8)}
    by_beta("Table 5.3, state bounds", 0.3, 17, paper, **POISSON | bounds)
    paper = {(3, "Π"): (11.9, 13.1, 13.1), (4, "Π"): (11.8, 12.1, 12.1), (5, "Π"): (11.9,) * 3}
    seen = {
        "observe": lambda p: (abs(p.x - 0.3) < 0.1) & (abs(p.y - 0.65) < 0.25),
        "target": lambda p: hill(p) * np.sin(np.pi * p.z),  # the paper only draws its own
        "sparsity": 1e-3,
    }
    by_beta("Table 5.3, a part observed", 0.25, 12, paper, dimension=3, **POISSON | seen)


def table_4() -> None:
    mild = {
        (6, "T"): (9.4, 8.3, 8.2), (7, "T"): (8.2, 7.5, 7.5),
        (6, "D"): (21.1, 18.2, 17.8), (7, "D"): (18.0, 16.3, 16.1),
    }  # fmt: skip
    by_beta("Table 5.4, diffusion 0.1", 0.25, 11, mild, diffusion=0.1, **WIND)
    strong = {
        (6, "T"): (11.2, 10.5, 10.5), (7, "T"): (9.2, 8.7, 8.7),
        (6, "D"): (25.8, 23.2, 23.5), (7, "D"): (20.6, 19.0, 19.4),
    }  # fmt: skip
    by_beta("Table 5.4, diffusion 0.01", 0.4, 16, strong, diffusion=0.01, **WIND)


def steps(case: gp.ControlProblem) -> list[Any]:
    """With the fixed barrier reduction, the predictor-corrector, and semismooth Newton."""
    counts = [case.solve(**x).iterations for x in ({"barrier": 0.25}, {"method": "interior-point"})]
    try:
        return [
            *counts,
            case.solve(method="newton", solver="direct", max_iterations=100).iterations,
        ]
    except gp.ConvergenceError as error:
        return [*counts, f"over {error.result.iterations}"]


def table_5() -> None:
    header = "beta", "barrier 0.25", "predictor-corrector", "Newton"
    case = problem(6, 1.0, diffusion=0.1, **WIND)
    paper = zip((*BETAS, 1e-8), ("5", "19", "over 100", "over 100"), strict=True)
    rows = ([f"{beta:.0e}", *steps(case.replace(beta=beta)), f"[11, {x}]"] for beta, x in paper)
    table("Table 5.5, h = 2^-6: steps", (*header, "the paper"), rows)
    case = problem(7, 1.0, **POISSON)
    rows = ([f"1e-{k}", *steps(case.replace(beta=10.0**-k))] for k in range(2, 13, 2))
    table("Poisson, h = 2^-7: steps", header, rows)


def table_6() -> None:
    few, many = ("time", gp.TimeGrid(1, 25)), ("time", gp.TimeGrid(1, 100))
    paper = {
        (4, "T", few): (13.9, 13.3, 12.8), (4, "T", many): (13.1, 12.3, 12.0),
        (5, "T", few): (14.6, 13.9, 13.6),
    }  # fmt: skip
    by_beta("Table 5.6, heat equation", 0.25, 13, paper, **POISSON)


if __name__ == "__main__":
    tables = (table_2, table_3, table_4, table_5, table_6)
    run_parts(__doc__, {f"5.{number}": part for number, part in enumerate(tables, 2)})
