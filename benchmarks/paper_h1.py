"""Tables 1 to 7 of the paper on H1 regularization and state bounds, its figures in brackets."""

from itertools import islice
from typing import Any

import numpy as np
from harness import run_parts, table

import graphpde as gp
from graphpde.linalg.krylov import minres

BETAS = (1e-2, 1e-4, 1e-6)
PAPER = {"regularization": "H1", "mass": "lumped", "preconditioner": "matching", "inner": "amg"}


def patch(p: Any) -> np.ndarray:
    inside = (abs(p.x - 0.45) <= 0.25) & (abs(p.y - 0.45) <= 0.25)
    return np.where(inside, np.sin(2 * np.pi * p.x * p.y * p.z), 0.5)


def corner(p: Any) -> np.ndarray:
    return np.where((p.x > 0.5) & (p.y < 0.5), np.sin(p.y) + p.z * p.x, 1.0)


def wave(p: Any) -> np.ndarray:
    distance = (p.x - 0.5) ** 2 + (p.y - 0.5) ** 2 + (p.z - 0.5) ** 2
    return -np.sin(2 * np.pi * p.x * p.y * p.z) * np.exp(-distance)


def growing_wave(p: Any) -> np.ndarray:
    return np.exp(p.t) * wave(p)


def steps(count: int = 20) -> gp.TimeGrid:
    return gp.TimeGrid(1.0, count, "trapezoid")


def problem(n: int, kind: str, beta: float, **keywords: Any) -> gp.ControlProblem:
    return gp.GridGraph((n, n, n)).control_problem(kind, beta=beta, **PAPER | keywords)


def iterations(case: gp.ControlProblem, name: str = "matching", tol: float = 1e-4) -> int:
    """MINRES with the paper's stopping rule, the preconditioned residual alone."""
    matrix, rhs = case.kkt()
    iterates = islice(minres(matrix.__matmul__, rhs, case.preconditioner(name).matvec), 2000)
    return next(count for count, step in enumerate(iterates, 1) if step.residual <= tol)


def by_beta(title: str, kind: str, paper: dict[int, tuple], **keywords: Any) -> None:
    def row(n: int) -> list[str]:
        case = problem(n, kind, BETAS[0], **keywords)
        cells = zip(BETAS, paper[n], strict=True)
        return [f"{n}³", *(f"{iterations(case.replace(beta=b))} [{x}]" for b, x in cells)]

    table(title, ["nodes", *(f"beta {beta:.0e}" for beta in BETAS)], map(row, paper))


def by_penalty(title: str, beta: float, paper: dict[int, tuple], **keywords: Any) -> None:
    def cell(n: int, penalty: float, theirs: str) -> str:
        bounded = {"state_bounds": (-0.7, None), "penalty": penalty, "method": "newton"}
        result = problem(n, "distributed", beta, tol=1e-6, **bounded, **keywords).solve()
        return f"{result.iterations} x {np.mean(result.linear_iterations):.0f} [{theirs}]"

    rows = (
        [f"{n}³", cell(n, 1e-2, soft), cell(n, 1e-4, hard)] for n, (soft, hard) in paper.items()
    )
    table(
        f"{title}: Newton steps x mean MINRES iterations",
        ["nodes", "penalty 1e-2", "penalty 1e-4"],
        rows,
    )


def table_1() -> None:
    paper = {9: (5, 10, 17), 17: (6, 10, 22), 33: (8, 10, 24), 65: (8, 10, 24)}
    by_beta("Table 1: distributed control", "distributed", paper, target=patch, dirichlet=0)


def table_2() -> None:
    paper = {9: ("5 x 29", "5 x 31"), 17: ("4 x 34", "5 x 56"), 33: ("4 x 39", "5 x 70")}
    by_penalty("Table 2", 1e-6, paper, target=wave, dirichlet=lambda p: np.maximum(wave(p), -0.7))


def table_3() -> None:
    paper = {9: (22, 20, 16), 17: (26, 28, 22), 33: (30, 38, 30)}
    by_beta("Table 3: Neumann control", "neumann", paper, target=corner)


def table_4() -> None:
    paper = {9: (4, 19, 55), 17: (5, 19, 70), 33: (7, 20, 79)}
    data = {"target": growing_wave, "dirichlet": growing_wave, "time": steps()}
    by_beta("Table 4: distributed control in time", "distributed", paper, **data)


def _bounded_in_time(title: str, paper: dict[int, tuple], regularization: str) -> None:
    data = {"target": growing_wave, "dirichlet": lambda p: np.maximum(growing_wave(p), -0.7)}
    by_penalty(title, 1e-4, paper, time=steps(), regularization=regularization, **data)


def table_5() -> None:
    _bounded_in_time("Table 5", {9: ("7 x 71", "10 x 222"), 17: ("5 x 79", "6 x 260")}, "H1")


def table_6() -> None:
    _bounded_in_time("Table 6", {9: ("5 x 31", "6 x 71"), 17: ("4 x 36", "5 x 112")}, "L2")


def table_7() -> None:
    paper = {9: (16, 28, 50), 17: (12, 24, 44)}
    by_beta("Table 7: Neumann control in time", "neumann", paper, target=growing_wave, time=steps())
    count = iterations(problem(9, "neumann", 1e-6, target=growing_wave, time=steps(100)))
    table("Table 7, with 100 steps", ["nodes", "beta 1e-06"], [["9³", f"{count} [48]"]])


def robust() -> None:
    case = gp.GridGraph((257, 257)).control_problem(
        "distributed",
        beta=1.0,
        target=lambda p: (p.x < 0.5) & (p.y < 0.5),
        dirichlet=0,
        regularization="H1",
    )

    def row(beta: float) -> list[Any]:
        scaled = case.replace(beta=beta)
        counts = [iterations(scaled, name, 1e-8) for name in ("simple", "matching", "robust")]
        return [
            f"{beta:.0e}",
            *counts,
            sum(scaled.solve(preconditioner="robust").linear_iterations),
        ]

    header = "beta", "simple", "matching", "robust", "robust, as `solve` stops"
    table("MINRES to 1e-8 on 257 x 257", header, map(row, (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)))


if __name__ == "__main__":
    tables = (table_1, table_2, table_3, table_4, table_5, table_6, table_7)
    run_parts(
        __doc__, {str(number): part for number, part in enumerate(tables, 1)} | {"robust": robust}
    )
