"""Bounds, sparsity and state bounds on real networks, against PIQP and Clarabel."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import clarabel
import numpy as np
import piqp
from harness import run_parts, table, timed, verdict
from problems import NETWORKS, problems
from scipy import sparse

import graphpde as gp

ACCURACY = 1e-8  # of the objective; the state may leave its bounds by 100 times this
PATIENCE = 15.0  # seconds for one run of a general solver


class QP(NamedTuple):
    """min ½ x·Px + q·x with Ax = b and low ≤ x ≤ high, for x = (y, u, w, v) and u = w − v.

    Only an L1 cost has the parts w and v. `control` gives u in the problem's units.
    """

    P: sparse.csc_matrix
    q: np.ndarray
    A: sparse.csc_matrix
    b: np.ndarray
    low: np.ndarray
    high: np.ndarray
    control: sparse.csr_matrix

    @classmethod
    def of(cls, best: gp.ControlResult, keywords: dict[str, Any], by_mass: bool) -> "QP":
        """Scaled so that the optimum and the objective's terms are about 1.

        So are the rows of A; or, `by_mass`, the errors in the state that their residuals cause.
        """
        matrix, rhs = best.problem.kkt()
        lowest, highest = best.problem.bounds
        m = len(lowest)
        n = (len(rhs) - m) // 2
        ceiling = keywords.get("state_bounds", (None, np.inf))[1]
        highest = np.minimum(highest, ceiling) if keywords["kind"] == "dirichlet" else highest
        size = abs(np.asarray(best.control)).max()
        units = np.r_[np.ones(n), np.full(m, size)]
        worth = n / best.objective
        scale = sparse.diags(units)
        A = matrix[n + m :, : n + m] @ scale
        rows = 1 / abs(A).max(axis=1).toarray().ravel()
        if by_mass:
            rows = 1 / (keywords["potential"] * matrix[:n, :n].sum(axis=1))
        P = worth * scale @ matrix[: n + m, : n + m] @ scale
        q = -worth * units * rhs[: n + m]
        A = sparse.diags(rows) @ A
        b = rows * rhs[n + m :]
        low = np.r_[np.full(n, -np.inf), lowest] / units
        high = np.r_[np.full(n, ceiling), highest] / units
        if sparsity := keywords.get("sparsity"):
            prices = worth * size * sparsity * best.problem.equation.actuator.patch.weights
            parts = sparse.hstack([-sparse.eye(m), sparse.eye(m)])
            P = sparse.block_diag([P, sparse.csc_matrix((2 * m, 2 * m))])
            A = sparse.bmat([[A, None], [sparse.eye(m, n + m, n), parts]])
            q = np.r_[q, prices, prices]
            b = np.r_[b, np.zeros(m)]
            low = np.r_[low, np.zeros(2 * m)]
            high = np.r_[high, np.full(2 * m, np.inf)]
        control = size * sparse.eye(m, len(q), n, format="csr")
        return cls(
            sparse.csc_matrix(sparse.triu(P)), q, sparse.csc_matrix(A), b, low, high, control
        )


def by_piqp(qp: QP, tol: float) -> Callable[[Any], np.ndarray]:
    def solve(_: Any) -> np.ndarray:
        solver = piqp.SparseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        solver.settings.max_iter = 100
        solver.setup(qp.P, qp.q, qp.A, qp.b, x_l=qp.low, x_u=qp.high)
        solver.solve()
        return solver.result.x

    return solve


def by_clarabel(qp: QP, tol: float) -> Callable[[Any], np.ndarray]:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = PATIENCE
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    unit = sparse.eye(len(qp.q), format="csr")
    upper, lower = np.isfinite(qp.high), np.isfinite(qp.low)
    rows = sparse.vstack([qp.A, unit[upper], -unit[lower]], "csc")
    sides = np.r_[qp.b, qp.high[upper], -qp.low[lower]]
    cones = [clarabel.ZeroConeT(len(qp.b)), clarabel.NonnegativeConeT(len(sides) - len(qp.b))]
    return lambda _: np.array(
        clarabel.DefaultSolver(qp.P, qp.q, rows, sides, cones, settings).solve().x
    )


def loosest(solver: Callable, qp: QP, best: gp.ControlResult, ceiling: float) -> tuple[float, str]:
    """The time at the loosest tolerance that is accurate enough; or else the longest, marked."""
    longest = 0.0
    for tol in 1e-7, 1e-9, 1e-11:
        seconds, x = timed(solver(qp, tol), lambda: None, 1)
        longest = max(longest, seconds)
        control = np.clip(np.nan_to_num(qp.control @ x), *best.problem.bounds)
        error = abs(best.problem.objective(control) / best.objective - 1)
        if error <= ACCURACY and best.problem.state(control).max() <= ceiling + 100 * ACCURACY:
            if seconds < 0.5:
                seconds = timed(solver(qp, tol), lambda: None, 3)[0]
            return seconds, f"{seconds:.3g} s"
        if seconds >= PATIENCE:
            break
    return longest, f"over {longest:.3g} s"


def _rank(run: tuple[float, str]) -> tuple[bool, float]:
    return run[1].startswith("over"), run[0]


def quickest(
    solver: Callable, best: gp.ControlResult, keywords: dict[str, Any]
) -> tuple[float, str]:
    """The time of a general solver, with the better of two scalings."""
    ceiling = keywords.get("state_bounds", (None, np.inf))[1]
    forms = (QP.of(best, keywords, by_mass) for by_mass in (False, True))
    return min((loosest(solver, qp, best, ceiling) for qp in forms), key=_rank)


def compare(name: str) -> None:
    graph, cases = problems(name)

    target = 1 if name == "net3" else 3  # on so small a network, fixed costs rule

    def solve(keywords: dict[str, Any]) -> gp.ControlResult:
        return graph.control_problem(**keywords).solve()

    def rows() -> Iterator[list[Any]]:
        for label, keywords in cases.items():
            if "time" in keywords or not keywords.keys() & {"bounds", "sparsity", "state_bounds"}:
                continue
            best = solve(keywords)
            ours = timed(solve, lambda x=keywords: x, 5)[0]
            theirs = [quickest(solver, best, keywords) for solver in (by_piqp, by_clarabel)]
            ratio = min(theirs, key=_rank)[0] / ours
            cells = [cell for _, cell in theirs]
            yield [
                label,
                *cells,
                f"{ours:.3g} s",
                f"{ratio:.1f}",
                verdict(f"{target}", ratio >= target),
            ]

    table(name, ("problem", "PIQP", "Clarabel", "graphpde", "ratio", "target"), rows())


if __name__ == "__main__":
    run_parts(__doc__, {name: partial(compare, name) for name in NETWORKS})
