"""Newton steps from the optimality system: by a factorization, or by MINRES or GMRES."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap, largest
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.reduced import ReducedObjective
from graphpde.control.steps import LinearSolver, Newton, NewtonSystem, Stopping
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
    """Maps a Newton system to the inverse of its matrix, by sparse LU of the optimality system."""

    def __init__(self, system: OptimalitySystem) -> None:
        system.equation.space.require_memory(direct_memory(system.equation), "solver='direct'")
        self._system = system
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
            matrix = system.matrix if added is None else system.matrix + sparse.diags_array(added)
            threshold = 0.0 if system.nodes.definite and not system.floating else 0.01
            self._last = key, lu(matrix[rows][:, columns], threshold)
        solve = self._last[1]

        def apply(load: Array) -> Array:
            x = np.zeros(system.size)
            x[columns] = solve(system.embedded(load)[rows])
            return system.step(x)

        return apply


def all_at_once(
    objective: ReducedObjective,
    system: OptimalitySystem,
    method: Callable[[LinearMap, Array, LinearMap], Iterator[Iterate]],
    preconditioner: Callable[[NewtonSystem], LinearMap],
    stopping: Stopping,
) -> LinearSolver:
    """MINRES or GMRES on the optimality system.

    It runs until the preconditioned residual meets the tolerance, and from there on for as long
    as the gradient, computed afresh, does not. If that stops falling, the assembled matrix is at
    the end of its accuracy, and the optimizer's next step refines the result.
    """

    def solve(newton: NewtonSystem) -> Newton:
        unknown, added, precondition = (
            system.unknowns(newton),
            system.added(newton),
            preconditioner(newton),
        )
        # From a zero control this is the system as it stands; later, only its residual.
        plain = newton.gradient is objective.origin.gradient and not newton.control.any()
        load = newton.free * -newton.gradient
        tangent, balanced = objective.tangent(newton)
        rhs = unknown * (system.rhs if plain else system.embedded(balanced(load)))

        def apply(x: Array) -> Array:
            return unknown * (system.apply(x) if added is None else system.apply(x) + added * x)

        def error(gradient: Array) -> float:
            return largest(newton.free * objective.scaled(balanced(gradient)))

        iterates = method(apply, rhs, lambda r: unknown * precondition(r))
        count, goal, solution = 0, max(stopping.tol, newton.forcing), lambda: np.zeros(system.size)
        last = np.inf
        for count, (residual, solution) in enumerate(islice(iterates, stopping.max_iterations), 1):
            stopping.progress.step(residual)
            if residual <= goal:
                step = tangent(system.step(solution()))
                allowed = stopping.tol * objective.size(newton.control + step)
                excess = error(load - newton.apply(objective, step)) / allowed
                if newton.forcing or excess <= 1 or 10 < last < 2 * excess or residual < _EPS:
                    return Newton(step, count, True)
                goal, last = residual / excess, excess
        return Newton(tangent(system.step(solution())), count, count < stopping.max_iterations)

    return solve
