"""Newton steps from the optimality system: by a factorization, or by MINRES or GMRES."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap, largest
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.reduced import ReducedObjective
from graphpde.control.steps import Newton, NewtonSystem, Stopping
from graphpde.equations.base import StateEquation
from graphpde.linalg.factorization import lu, stable_lu
from graphpde.linalg.krylov import Iterate

_EPS = float(np.finfo(float).eps)


def direct_memory(equation: StateEquation) -> float:
    """A forecast of the bytes per node that the factors of the optimality system take."""
    space, steps = equation.space, equation.steps
    if space.dimension == 1:
        return 2500 * steps**1.5
    return 1500 * steps**1.5 * max(10.0, 2 * space.n_nodes ** (1 - 2 / space.dimension))


class Factored:
    """Maps a Newton system to the inverse of its optimality system, by sparse LU.

    Pivots on the diagonal of K keep the factors sparse. They are unstable where a nearly free
    control meets a stiff state bound, and from then on the factorization searches for pivots.
    A singular K is grounded. That changes the inverse by a low rank, which GMRES mends along with
    the rounding errors.
    """

    def __init__(self, system: OptimalitySystem, objective: ReducedObjective) -> None:
        system.equation.space.require_memory(direct_memory(system.equation), "solver='direct'")
        self._system, self._objective, self._matrix = system, objective, system.matrix
        if floating := system.floating:
            rows, values = (
                system.controls.stop + floating.pins,
                system.stiffness.diagonal()[floating.pins],
            )
            ground = sparse.csr_array((values, (rows, floating.pins)), self._matrix.shape)
            self._matrix = self._matrix + ground + ground.T
        self._last: NewtonSystem | None = None
        self._solve: LinearMap = np.copy
        self._thresholds = [0.0, 1e-3, 0.1][not system.definite :]

    def __call__(self, newton: NewtonSystem) -> LinearMap:
        if not newton.has_matrix_of(self._last):
            self._solve = np.copy  # free the old factors first
            self._last, self._solve = newton, self._factored(newton)
        return self._solve

    def _factored(self, newton: NewtonSystem) -> LinearMap:
        system = self._system
        added = system.added(newton)
        matrix = self._matrix if added is None else self._matrix + sparse.diags_array(added)
        scale = self._scale(matrix)
        columns, n = np.flatnonzero(system.unknowns(newton)), system.controls.start
        # With the first and the last block row exchanged, K lies on the diagonal twice.
        state, control, adjoint = np.split(columns, [n, len(columns) - n])
        rows = np.concatenate([adjoint, control, state])
        scaling = sparse.diags_array(scale)
        matrix = sparse.csr_array(scaling @ matrix @ scaling)[rows][:, columns]
        while (solve := stable_lu(matrix, self._thresholds[0])) is None:
            if len(self._thresholds) == 1:
                solve = lu(matrix, 1.0)
                break
            self._thresholds.pop(0)

        def apply(load: Array) -> Array:
            x = np.zeros(system.size)
            x[columns] = solve((scale * load)[rows])
            return scale * x

        return apply

    def _scale(self, matrix: sparse.csr_array) -> Array:
        """A diagonal that takes the units out of the matrix, and leaves no entry far above 1."""
        system, objective = self._system, self._objective
        stiffness = objective.state_stiffness if objective.bounds else 1.0
        weights = stiffness * system.equation.step_weights * system.equation.space.weights
        primal = slice(system.controls.stop)
        floor = system.embedded(objective.curvature, weights)[primal]
        scale = np.zeros(system.size)
        scale[primal] = (abs(matrix.diagonal()[primal]) + abs(floor)) ** -0.5
        scale[primal.stop :] = 1 / (abs(matrix) @ scale)[primal.stop :]
        return scale


@dataclass(frozen=True)
class AllAtOnce:
    """MINRES or GMRES on the optimality system.

    It runs until the preconditioned residual meets the tolerance, and from there on for as long
    as the gradient, computed afresh, does not. If that stops falling, the assembled matrix is at
    the end of its accuracy, and the optimizer's next step refines the result.
    """

    objective: ReducedObjective
    system: OptimalitySystem
    method: Callable[[LinearMap, Array, LinearMap], Iterator[Iterate]]
    preconditioner: Callable[[NewtonSystem], LinearMap]
    stopping: Stopping

    def __call__(self, newton: NewtonSystem, limit: float = np.inf) -> Newton:
        objective, system, stopping = self.objective, self.system, self.stopping
        unknown, added, precondition = (
            system.unknowns(newton),
            system.added(newton),
            self.preconditioner(newton),
        )
        tangent, balanced = objective.tangent(newton)
        limit = int(min(limit, stopping.max_iterations))
        # From a zero control this is the system as it stands; later, only its residual.
        if newton.gradient is objective.origin.gradient and not newton.control.any():
            rhs = unknown * system.rhs
        else:
            loads = None if newton.loads is None else -newton.loads
            rhs = unknown * system.embedded(balanced(newton.free * -newton.gradient), loads)

        def apply(x: Array) -> Array:
            return unknown * (system.apply(x) if added is None else system.apply(x) + added * x)

        iterates = self.method(apply, rhs, lambda r: unknown * precondition(unknown * r))

        def found(x: Array, count: int, converged: bool = True) -> Newton:
            rise = None if newton.springs is None else system.states(x)
            return Newton(tangent(system.step(x)), count, converged, rise)

        count, goal, solution = 0, newton.forcing or stopping.tol, lambda: np.zeros(system.size)
        last = np.inf
        for count, (residual, solution) in enumerate(islice(iterates, limit), 1):
            stopping.progress.step(residual)
            if residual <= goal:
                result = found(solution(), count)
                excess = self._excess(newton, result)
                if excess <= 1 or 10 < last < 2 * excess or residual < _EPS:
                    return result
                goal, last = residual / excess, excess
        return found(solution(), count, count < limit)

    def _excess(self, newton: NewtonSystem, result: Newton) -> float:
        """How many times too large the step's error is, by new solves of the state equation."""
        objective, rough, drift = self.objective, newton.forcing**0.5, 0.0
        balanced = objective.tangent(newton)[1]
        rhs = balanced(newton.rhs(objective))
        left = rhs - balanced(newton._replace(springs=None).apply(objective, result.step))
        if result.rise is not None:
            left -= balanced(
                newton.free * objective.equation.pull_back(newton.springs * result.rise)
            )
            gap = largest(result.rise - objective.equation.states(result.step, homogeneous=True))
            drift = gap / (
                rough * largest(result.rise)
                + self.stopping.tol * max(objective.state_size, largest(result.rise))
            )
        if rough:
            scale = (
                objective.curvature if newton.added is None else objective.curvature + newton.added
            ) ** -0.5
            return max(drift, largest(scale * left) / (rough * largest(scale * rhs) or np.inf))
        allowed = self.stopping.tol * objective.size(newton.control + result.step)
        return max(drift, largest(newton.free * objective.scaled(left)) / allowed)
