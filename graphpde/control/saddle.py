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
from graphpde.linalg.factorization import lu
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

    A singular K would need pivoting, which fills the factors. It is grounded instead, and that
    changes the inverse by a low rank, which GMRES mends along with the rounding errors.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        system.equation.space.require_memory(direct_memory(system.equation), "solver='direct'")
        self._system, self._matrix = system, system.matrix
        if floating := system.floating:
            rows, values = (
                system.controls.stop + floating.pins,
                system.stiffness.diagonal()[floating.pins],
            )
            ground = sparse.csr_array((values, (rows, floating.pins)), self._matrix.shape)
            self._matrix = self._matrix + ground + ground.T
        self._last: tuple[bytes, LinearMap] | None = None

    def __call__(self, newton: NewtonSystem) -> LinearMap:
        system = self._system
        unknown, added = system.unknowns(newton), system.added(newton)
        columns, n = np.flatnonzero(unknown), system.controls.start
        # With the first and the last block row exchanged, K lies on the diagonal twice.
        state, control, adjoint = np.split(columns, [n, len(columns) - n])
        rows = np.concatenate([adjoint, control, state])
        key = unknown.tobytes() + (b"" if added is None else added.tobytes())
        if self._last is None or self._last[0] != key:
            self._last = None  # free the old factors first
            matrix = self._matrix if added is None else self._matrix + sparse.diags_array(added)
            self._last = key, lu(matrix[rows][:, columns], 0.0 if system.definite else 0.01)
        solve = self._last[1]

        def apply(load: Array) -> Array:
            x = np.zeros(system.size)
            x[columns] = solve(load[rows])
            return x

        return apply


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
                rough * largest(result.rise) + self.stopping.tol * objective.state_size(result.rise)
            )
        if rough:
            scale = (
                objective.curvature if newton.added is None else objective.curvature + newton.added
            ) ** -0.5
            return max(drift, largest(scale * left) / (rough * largest(scale * rhs) or np.inf))
        allowed = self.stopping.tol * objective.size(newton.control + result.step)
        return max(drift, largest(newton.free * objective.scaled(left)) / allowed)
