"""Sparse control: speed against general QP solvers, growth with the mesh, and placement."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import clarabel
import numpy as np
import osqp
import piqp
from harness import first_call, growth, run_parts, table, timed, verdict
from paper_sparse import POISSON
from scipy import sparse

import graphpde as gp

ACCURACY = 1e-4  # of the control, relative to its largest value
PATIENCE = 20.0  # seconds for one run of a general solver


def square(n: int, **keywords: Any) -> gp.ControlResult:
    return gp.GridGraph((n, n)).distributed_control(1e-4, **POISSON | keywords)


def roads(graph: gp.MetricGraph, **keywords: Any) -> gp.ControlResult:
    data = {"intervals": 64, "potential": 1.0, "sparsity": 0.3, "bounds": (-2, 2)}
    data["target"] = np.sin(2 * graph.positions[graph.topology.tails, 0])  # of the longitude
    return graph.neumann_control(1e-3, controls=graph.vertices[::4], **data | keywords)


class QP(NamedTuple):
    """min ½ x·Px + q·x with Ax = b, for x = (y, u, w, v), u = w − v and 0 ≤ (w, v) ≤ high.

    Keeping u spares the solvers the fill of a mass matrix on both parts.
    """

    P: sparse.csc_matrix
    q: np.ndarray
    A: sparse.csc_matrix
    b: np.ndarray
    high: np.ndarray
    control: sparse.csr_matrix

    @classmethod
    def of(cls, problem: gp.ControlProblem, sparsity: float) -> "QP":
        """Scaled to entries of about 1, and without the parts that the bounds fix at 0."""
        (matrix, rhs), (low, high) = problem.kkt(), problem.bounds
        weights, m = problem.equation.actuator.patch.weights, len(low)
        n, limits = (len(rhs) - m) // 2, np.r_[high, -low]
        parts = sparse.hstack([sparse.eye(m), -sparse.eye(m)], "csc")[:, limits > 0]
        scale, count = 1 / matrix[0, 0], parts.shape[1]
        hessian = sparse.block_diag([matrix[: n + m, : n + m], sparse.csc_matrix((count, count))])
        rows = [[matrix[n + m :, : n + m], None], [sparse.eye(m, n + m, n), -parts]]
        return cls(
            sparse.csc_matrix(sparse.triu(scale * hessian)),
            scale * np.r_[-rhs[: n + m], sparsity * abs(parts.T) @ weights],
            sparse.csc_matrix(sparse.bmat(rows)),
            np.r_[rhs[n + m :], np.zeros(m)],
            limits[limits > 0],
            sparse.eye(m, n + m + count, n, format="csr"),
        )

    @property
    def bounded(self) -> sparse.csc_matrix:
        return sparse.eye(len(self.high), len(self.q), len(self.q) - len(self.high), format="csc")


def by_clarabel(qp: QP, tol: float) -> np.ndarray:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, PATIENCE
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    rows = sparse.vstack([qp.A, qp.bounded, -qp.bounded], "csc"), np.r_[qp.b, qp.high, 0 * qp.high]
    cones = [clarabel.ZeroConeT(len(qp.b)), clarabel.NonnegativeConeT(2 * len(qp.high))]
    return np.array(clarabel.DefaultSolver(qp.P, qp.q, *rows, cones, settings).solve().x)


def by_piqp(qp: QP, tol: float) -> np.ndarray:
    solver, free = piqp.SparseSolver(), np.full(len(qp.q) - len(qp.high), np.inf)
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    solver.setup(qp.P, qp.q, qp.A, qp.b, x_l=np.r_[-free, 0 * qp.high], x_u=np.r_[free, qp.high])
    solver.solve()
    return solver.result.x


def by_osqp(qp: QP, tol: float) -> np.ndarray:
    solver, rows = osqp.OSQP(), sparse.vstack([qp.A, qp.bounded], "csc")
    settings = {"eps_abs": tol, "eps_rel": tol, "time_limit": PATIENCE, "max_iter": 10**6}
    sides = np.r_[qp.b, 0 * qp.high], np.r_[qp.b, qp.high]
    solver.setup(qp.P, qp.q, rows, *sides, verbose=False, polishing=True, **settings)
    return solver.solve(raise_error=False).x


def loosest(solver: Callable, qp: QP, truth: np.ndarray) -> float:
    """The time at the loosest tolerance that gives `ACCURACY`."""
    for tol in 10.0 ** -np.arange(4, 13):
        seconds, x = timed(partial(solver, tol=tol), lambda: qp, 1)
        if abs(qp.control @ x - truth).max() <= ACCURACY * abs(truth).max():
            return seconds
        if seconds >= PATIENCE:
            break
    return np.inf


def speed(number: int) -> None:
    def row(name: str, solve: Callable, build: Callable, sparsity: float, target: int) -> list[str]:
        best = solve(build(), tol=1e-12)
        qp, truth = QP.of(best.problem, sparsity), np.asarray(best.control)
        ours, result = timed(solve, build, 9)
        assert abs(np.asarray(result.control) - truth).max() <= ACCURACY * abs(truth).max()
        times = [loosest(solver, qp, truth) for solver in (by_clarabel, by_piqp, by_osqp)]
        cells = [f"{x:.2f} s" if x < np.inf else f"over {PATIENCE:.0f} s" for x in times]
        ratio = min(*times, PATIENCE) / ours
        ending = f"{1e3 * ours:.0f} ms", f"{ratio:.0f}", verdict(str(target), ratio >= target)
        return [f"{name}, {np.mean(truth == 0):.0%} zeros", *cells, *ending]

    cases = [
        ("129 x 129", square, lambda: 129, POISSON["sparsity"], 10),
        ("Minnesota, 64 intervals", roads, gp.datasets.minnesota, 0.3, 30),
    ]
    header = "case", "Clarabel", "PIQP", "OSQP", "graphpde", "ratio", "target"
    table("Speed", header, [row(*cases[number])])


def scaling() -> None:
    growth("Sparse control", {f"{n} x {n}": n for n in (65, 129, 257, 513)}, square, 6)
    peak = first_call("sparsity", "square(513)")[1]
    print(f"\nThe peak at 513 x 513 is {peak:.2f} GB;", verdict("at most 3 GB", peak < 3))


def placement() -> None:
    graph, data = gp.datasets.minnesota(), {"beta": 1e-3, "potential": 0.02, "intervals": 8}
    degrees = np.bincount(np.ravel(graph.edges))

    def rows() -> Iterator[list[Any]]:
        for k in (5, 20, 50):
            seconds, placed = timed(lambda k: graph.place_controls(k, **data), lambda k=k: k, 1)
            choices = [graph.sample_vertices(k, seed) for seed in range(100)]
            choices.append(np.argsort(-degrees, kind="stable")[:k].tolist())
            *random, hubs = (graph.neumann_control(controls=x, **data).objective for x in choices)
            ours = verdict(f"{placed.objective:.1f}", placed.objective < min(*random, hubs))
            yield [k, ours, f"{min(random):.1f}", f"{hubs:.1f}", f"{seconds:.1f} s"]

    header = "controls", "placed", "best of 100 random", "highest degrees", "time to place"
    table("Objectives on Minnesota", header, rows())


if __name__ == "__main__":
    speeds = {"square": partial(speed, 0), "roads": partial(speed, 1)}
    run_parts(__doc__, speeds | {"scaling": scaling, "placement": placement})
