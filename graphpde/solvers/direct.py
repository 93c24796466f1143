"""Newton steps from a sparse factorization of the optimality system."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from graphpde.equations.base import StateEquation
from graphpde.linalg import krylov
from graphpde.linalg.direct.factorization import lu, stable_lu
from graphpde.solvers.all_at_once import AllAtOnce
from graphpde.solvers.kkt import OptimalitySystem
from graphpde.solvers.system import Monitor, NewtonSystem
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.memory import fits

DIRECT = "factorization of the optimality system"


def direct_solver(system: OptimalitySystem, monitor: Monitor) -> AllAtOnce:
    """Return a solver that preconditions GMRES with LU factors. One iteration usually suffices."""
    return AllAtOnce(system, partial(krylov.gmres, restart=30), Factored(system), monitor)


def direct_seconds(equation: StateEquation) -> float:
    """Estimate the seconds for one factorization, or return infinity if it would not fit."""
    space = equation.space
    solves = equation.solves
    if not fits(3 * direct_memory(equation) * space.n_nodes):
        return np.inf
    blocks = min((3 * solves * space.separator) ** 3, solves * (3 * space.n_nodes) ** 3)
    return 1e-2 + 3e-6 * space.n_nodes * solves**1.5 + 1e-8 * blocks


def direct_memory(equation: StateEquation) -> float:
    """Estimate the bytes per node that the factors of the optimality system take."""
    space = equation.space
    steps = equation.solves
    if space.dimension == 1:
        return 2500 * steps**1.5
    return 1500 * steps**1.5 * max(10.0, 2 * space.n_nodes ** (1 - 2 / space.dimension))


class Factored:
    """A preconditioner that inverts the optimality system of each Newton system by sparse LU.

    Pivots on the diagonal of K keep the factors sparse. They are unstable where a nearly free
    control meets a stiff state bound, and from then on the factorization searches for pivots.
    A singular K is grounded. That changes the inverse by a low rank, which GMRES mends along with
    the rounding errors.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        system.equation.space.require_memory(direct_memory(system.equation), "solver='direct'")
        self._system = system
        self._objective = system.objective
        self._matrix = system.matrix
        if null_space := system.null_space:
            rows = system.controls.stop + null_space.pins
            values = system.stiffness[0].diagonal()[null_space.pins]
            ground = sparse.csr_array((values, (rows, null_space.pins)), self._matrix.shape)
            self._matrix = self._matrix + ground + ground.T
        self._last: NewtonSystem | None = None
        self._solve: LinearMap = np.copy
        self._thresholds = [0.0, 1e-3, 0.1][not system.definite :]

    def __call__(self, newton: NewtonSystem) -> LinearMap:
        if not newton.has_matrix_of(self._last):
            self._solve = np.copy  # free the old factors first
            self._last = newton
            self._solve = self._factored(newton)
        return self._solve

    def _factored(self, newton: NewtonSystem) -> LinearMap:
        system = self._system
        added = system.diagonal(newton)
        matrix = self._matrix if added is None else self._matrix + sparse.diags_array(added)
        scale = self._scale(matrix)
        columns = np.flatnonzero(system.unknowns(newton))
        n = system.controls.start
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
        """Return a diagonal scaling that removes the units, and leaves no entry far above 1."""
        system = self._system
        objective = self._objective
        stiffness = objective.state_stiffness if objective.bounds else 1.0
        weights = stiffness * system.equation.step_weights * system.equation.space.weights
        primal = slice(system.controls.stop)
        floor = system.embedded(objective.curvature, weights.repeat(system.equation.stages, 0))[
            primal
        ]
        scale = np.zeros(system.size)
        scale[primal] = (abs(matrix.diagonal()[primal]) + abs(floor)) ** -0.5
        scale[primal.stop :] = 1 / (abs(matrix) @ scale)[primal.stop :]
        return scale
