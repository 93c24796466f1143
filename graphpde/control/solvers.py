"""The linear solvers that an optimizer can use for its Newton steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import linalg

from graphpde.arrays import Array, LinearMap, largest
from graphpde.control.active_set import LinearSolver, Newton
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.errors import ProblemError
from graphpde.linalg import krylov
from graphpde.linalg.factorization import lu
from graphpde.progress import Progress

_EPS = float(np.finfo(float).eps)
_DENSE_CONTROLS = 5000


@dataclass(frozen=True)
class Stopping:
    """When an iteration ends, and who is told of its steps."""

    tol: float
    max_iterations: int
    progress: Progress


def user_preconditioner(preconditioner: Any, size: int, acts_on: str) -> LinearMap:
    """Guard a function or matrix that the user gave."""
    function = preconditioner if callable(preconditioner) else preconditioner.__matmul__
    shape = getattr(preconditioner, "shape", (size, size))
    wanted = f"the preconditioner must map {size} values ({acts_on}) to as many finite ones"
    if tuple(shape) != (size, size):
        raise ProblemError(f"{wanted}, but has the shape {shape}")

    def apply(residual: Array) -> Array:
        result = np.array(function(residual.copy()), float).ravel()
        if len(result) != size or not np.isfinite(result).all():
            raise ProblemError(wanted)
        return result

    return apply


class ReducedCG:
    """Conjugate gradients on the controls.

    A tiny beta with little observed can make CG take many times as many iterations as there are
    controls. An `adaptive` solver that has spent what the dense Hessian would cost computes that,
    and takes its Cholesky factor as the preconditioner from then on.
    """

    def __init__(
        self,
        objective: ReducedObjective,
        precondition: LinearMap,
        stopping: Stopping,
        adaptive: bool,
    ) -> None:
        self._objective, self._precondition, self._stopping = objective, precondition, stopping
        size = len(objective.low)
        self._budget = max(size, 100) if adaptive and size <= _DENSE_CONTROLS else np.inf
        # Against the least curvature, the residual bounds the error of the control itself.
        attainable = objective.curvature * min(_EPS / stopping.tol, 1)
        self._weights = 2 / np.maximum(objective.least_curvature, attainable)

    def __call__(self, point: Point, free: Array) -> Newton:
        objective, stopping = self._objective, self._stopping
        scale = self._weights / objective.size(point.control)
        precondition = self._precondition if self._budget > 0 else self._dense_inverse(free)
        iterates = krylov.cg(
            lambda v: free * objective.hessian(v),
            free * -point.gradient,
            lambda r: free * precondition(r),
            lambda r: largest(scale * r),
        )
        count, step = 0, np.zeros(len(free))
        for count, iterate in enumerate(islice(iterates, stopping.max_iterations), 1):
            stopping.progress.step(iterate.residual)
            step = iterate.solution()
            self._budget -= 1
            if iterate.residual <= stopping.tol:
                return Newton(step, count, True)
            if self._budget == 0 and count < stopping.max_iterations:
                again = self(point, free)
                return again._replace(iterations=count + again.iterations)
        return Newton(step, count, count < stopping.max_iterations)

    @cached_property
    def _hessian(self) -> Array:
        objective = self._objective
        columns = np.array([objective.hessian(unit) for unit in np.eye(len(objective.low))])
        return columns + np.diag(1e-12 * objective.curvature)  # definite in spite of rounding

    def _dense_inverse(self, free: Array) -> LinearMap:
        try:
            factor = linalg.cho_factor(self._hessian[np.ix_(free, free)], overwrite_a=True)
        except linalg.LinAlgError:
            return self._precondition

        def apply(residual: Array) -> Array:
            result = np.zeros(len(free))
            result[free] = linalg.cho_solve(factor, residual[free], check_finite=False)
            return result

        return apply


def _right_hand_side(system: OptimalitySystem, point: Point, free: Array) -> tuple[Array, Array]:
    """The mask of the unknowns, and the right-hand side whose solution holds the step.

    From a zero control this is the system as it stands; later, only its residual is solved for.
    """
    unknown, rhs = np.ones(system.size, bool), np.zeros(system.size)
    unknown[system.controls], rhs[system.controls] = free, -point.gradient
    return unknown, unknown * (rhs if point.control.any() else system.rhs)


def direct(system: OptimalitySystem, stopping: Stopping) -> LinearSolver:
    """A sparse LU factorization of the optimality system. A solve counts as one iteration."""
    system.equation.space.require_memory(2500 * system.steps**1.5, "solver='direct'")
    factors: dict[bytes, LinearMap] = {}

    def solve(point: Point, free: Array) -> Newton:
        unknown, x = _right_hand_side(system, point, free)
        columns, n = np.flatnonzero(unknown), system.controls.start
        # With the first and the last block row exchanged, K_FF lies on the diagonal twice.
        state, control, adjoint = np.split(columns, [n, len(columns) - n])
        rows = np.concatenate([adjoint, control, state])
        if free.tobytes() not in factors:
            factors.clear()
            threshold = 0.0 if system.nodes.definite else 0.01
            factors[free.tobytes()] = lu(system.matrix[rows][:, columns], threshold)
        x[columns] = factors[free.tobytes()](x[rows])
        stopping.progress.step()
        return Newton(x[system.controls], 1, True)

    return solve


def all_at_once(
    objective: ReducedObjective,
    system: OptimalitySystem,
    method: Callable[[LinearMap, Array, LinearMap], Any],
    preconditioner: Callable[[Array], LinearMap],
    stopping: Stopping,
) -> LinearSolver:
    """MINRES or GMRES on the optimality system.

    It runs until the preconditioned residual meets the tolerance, and from there on for as long
    as the gradient, computed afresh, does not. If that stops falling, the assembled matrix is at
    the end of its accuracy, and the optimizer's next step refines the result.
    """

    def solve(point: Point, free: Array) -> Newton:
        unknown, rhs = _right_hand_side(system, point, free)
        precondition = preconditioner(free)
        iterates = method(
            lambda x: unknown * (system.apply(x)), rhs, lambda r: unknown * precondition(r)
        )
        count, goal, solution = 0, stopping.tol, lambda: np.zeros(system.size)
        last = np.inf
        for count, (residual, solution) in enumerate(islice(iterates, stopping.max_iterations), 1):
            stopping.progress.step(residual)
            if residual <= goal:
                step = solution()[system.controls]
                reached = objective.at(point.control + step)
                error = largest(free * objective.scaled(reached.gradient))
                excess = error / (stopping.tol * objective.size(reached.control))
                if excess <= 1 or 10 < last < 2 * excess or residual < _EPS:
                    return Newton(step, count, True)
                goal, last = residual / excess, excess
        return Newton(solution()[system.controls], count, count < stopping.max_iterations)

    return solve
