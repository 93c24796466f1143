"""The linear solvers that an optimizer can use for its Newton steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from graphpde.arrays import Array, LinearMap, largest
from graphpde.control.active_set import LinearSolver, Newton
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.errors import ProblemError
from graphpde.linalg import krylov
from graphpde.linalg.factorization import lu
from graphpde.progress import Progress

_EPS = float(np.finfo(float).eps)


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


def reduced_cg(
    objective: ReducedObjective, precondition: LinearMap, stopping: Stopping
) -> LinearSolver:
    """Conjugate gradients on the controls."""
    # Against the least curvature, the residual bounds the error of the control itself.
    weights = 2 / np.maximum(objective.least_curvature, objective.curvature * _EPS / stopping.tol)
    weights = np.maximum(weights, 2 / objective.curvature)

    def solve(point: Point, free: Array) -> Newton:
        scale = weights / objective.size(point.control)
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
            if iterate.residual <= stopping.tol:
                return Newton(step, count, True)
        return Newton(step, count, count < stopping.max_iterations)

    return solve


def _right_hand_side(system: OptimalitySystem, point: Point, free: Array) -> tuple[Array, Array]:
    """The mask of the unknowns, and the right-hand side whose solution holds the step.

    From a zero control this is the system as it stands; later, only its residual is solved for.
    """
    unknown, rhs = np.ones(system.size, bool), np.zeros(system.size)
    unknown[system.controls], rhs[system.controls] = free, -point.gradient
    return unknown, unknown * (rhs if point.control.any() else system.rhs)


def direct(system: OptimalitySystem, stopping: Stopping) -> LinearSolver:
    """A sparse LU factorization of the optimality system. A solve counts as one iteration."""
    system.equation.space.require_memory(2500, "solver='direct'")
    factors: dict[bytes, LinearMap] = {}

    def solve(point: Point, free: Array) -> Newton:
        unknown, x = _right_hand_side(system, point, free)
        if free.tobytes() not in factors:
            factors.clear()
            kept = np.flatnonzero(unknown)
            factors[free.tobytes()] = lu(system.matrix[kept][:, kept])
        x[unknown] = factors[free.tobytes()](x[unknown])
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
    as the gradient, computed afresh, does not.
    """

    def solve(point: Point, free: Array) -> Newton:
        unknown, rhs = _right_hand_side(system, point, free)
        precondition = preconditioner(free)
        iterates = method(
            lambda x: unknown * (system.matrix @ x), rhs, lambda r: unknown * precondition(r)
        )
        count, goal, solution = 0, stopping.tol, lambda: np.zeros(system.size)
        for count, (residual, solution) in enumerate(islice(iterates, stopping.max_iterations), 1):
            stopping.progress.step(residual)
            if residual <= goal:
                step = solution()[system.controls]
                reached = objective.at(point.control + step)
                error = largest(free * reached.gradient / objective.curvature)
                excess = error / (stopping.tol * objective.size(reached.control))
                if excess <= 1 or residual < _EPS:
                    return Newton(step, count, True)
                goal = residual / excess
        return Newton(solution()[system.controls], count, count < stopping.max_iterations)

    return solve
