"""Newton steps by MINRES or GMRES on the optimality system."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from graphpde.linalg import krylov
from graphpde.solvers.kkt import OptimalitySystem
from graphpde.solvers.system import Monitor, NewtonStep, NewtonSystem
from graphpde.support.arrays import Array, LinearMap, largest

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class AllAtOnce:
    """A linear solver that runs MINRES or GMRES on the whole optimality system.

    It runs until the preconditioned residual meets the tolerance, and then until a freshly computed
    gradient does too. If that gradient stops falling, the accuracy of the assembled matrix is
    exhausted, and the optimizer's next step refines the result.
    """

    system: OptimalitySystem
    method: Callable[[LinearMap, Array, LinearMap], Iterator[krylov.Iterate]]
    preconditioner: Callable[[NewtonSystem], LinearMap]
    monitor: Monitor

    def __call__(self, newton: NewtonSystem, limit: float = np.inf) -> NewtonStep:
        system = self.system
        unknown = system.unknowns(newton)
        diagonal = system.diagonal(newton)
        precondition = self.preconditioner(newton)
        tangent, balanced = system.objective.tangent(newton.free, newton.control_diagonal)
        # From a zero control this is the system as it stands; later, only its residual.
        if newton.gradient is system.objective.origin.gradient and not newton.control.any():
            rhs = unknown * system.rhs
        else:
            loads = None if newton.loads is None else system.equation.on_solves(-newton.loads)
            rhs = unknown * system.embedded(balanced(newton.free * -newton.gradient), loads)

        def apply(x: Array) -> Array:
            return unknown * (
                system.apply(x) if diagonal is None else system.apply(x) + diagonal * x
            )

        iterates = self.method(apply, rhs, lambda r: unknown * precondition(unknown * r))
        limit = min(limit, self.monitor.max_iterations)
        goal = newton.forcing or self.monitor.tol
        result = NewtonStep(np.zeros(len(newton.free)), 0, True)
        previous = np.inf
        while result.iterations < limit:
            x, count, converged, residual = krylov.solve(
                iterates, system.size, goal, limit - result.iterations, self.monitor.progress.step
            )
            if not count:
                return result
            states = None if newton.state_diagonal is None else system.states(x)
            result = NewtonStep(
                tangent(system.step(x)), result.iterations + count, converged, states
            )
            if residual > goal or residual < _EPS:
                return result
            excess = self._excess(newton, result)
            if excess <= 1 or 10 < previous < 2 * excess:
                return result
            goal = residual / excess
            previous = excess
        return result._replace(converged=False)

    def _excess(self, newton: NewtonSystem, result: NewtonStep) -> float:
        """Return the ratio of the step's error to what is allowed, from new state solves."""
        objective = self.system.objective
        tol = self.monitor.tol
        rough = newton.forcing**0.5
        balanced = objective.tangent(newton.free, newton.control_diagonal)[1]
        rhs = balanced(newton.rhs(objective))
        drift = 0.0
        if result.state_step is None:
            image = newton.apply(objective, result.step)
        else:
            image, states = objective.change(result.step, newton.state_diagonal * result.state_step)
            image = newton.free * (image + newton.with_diagonal(0 * image) * result.step)
            size = largest(result.state_step)
            allowed = rough * size + tol * max(objective.state_size, size)
            drift = largest(result.state_step - states) / allowed
        left = rhs - balanced(image)
        if rough:
            scale = newton.with_diagonal(objective.curvature) ** -0.5
            return max(drift, largest(scale * left) / (rough * largest(scale * rhs) or np.inf))
        allowed = tol * objective.size(newton.control + result.step)
        return max(drift, largest(newton.free * objective.scaled(left)) / allowed)
