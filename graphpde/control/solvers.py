"""The linear solver that the keywords ask for, and the default's way to change its mind."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from graphpde.arrays import Array, LinearMap
from graphpde.control.keywords import Keywords
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.preconditioners import BlockPreconditioner
from graphpde.control.reduced import ReducedObjective
from graphpde.control.reduced_cg import (
    ByCost,
    Dense,
    ReducedCG,
    jacobi,
    with_levels,
)
from graphpde.control.saddle import AllAtOnce, Factored, direct_memory
from graphpde.control.steps import LinearSolver, Newton, NewtonSystem, Stopping
from graphpde.errors import ProblemError
from graphpde.linalg import krylov
from graphpde.linalg.sparse_solver import factoring_cost
from graphpde.memory import fits

_DENSE_CONTROLS = 5000
_DENSE_RESPONSES = 10**8  # numbers


def linear_solver(
    objective: ReducedObjective, keywords: Keywords, stopping: Stopping
) -> LinearSolver:
    """The solver for the Newton systems of one optimization."""
    solver, chosen = keywords.choose_solver(objective)
    if solver == "reduced":
        if chosen == "auto":
            return Automatic(objective, stopping)
        if chosen == "jacobi":
            return ReducedCG(objective, jacobi(objective), stopping)
        own = _users(chosen, objective.cost.count, "the controls")
        return ReducedCG(objective, with_levels(objective, lambda _: own), stopping)
    system = OptimalitySystem(objective.equation, objective.cost)
    if solver == "direct":
        return _direct(objective, system, stopping)
    method = _gmres(system, keywords.restart) if solver == "gmres" else krylov.minres
    if isinstance(chosen, str):
        at_vertices = (
            objective.equation.actuator.kind == "dirichlet" and not objective.cost.is_function
        )
        triangular = solver == "gmres" and (not at_vertices or keywords.wants_interior_point)
        blocks = BlockPreconditioner(system, objective, chosen, keywords.inner, triangular)
        return AllAtOnce(objective, system, method, blocks, stopping)
    own = _users(chosen, system.size, "the unknowns of P.kkt()", solver == "minres")
    return AllAtOnce(objective, system, method, lambda _: own, stopping)


class Rung(NamedTuple):
    """A solver, with its cost for one system and that of one iteration, in Hessian products."""

    cost: float
    iteration: float
    make: Callable[[], Callable[[NewtonSystem, float], Newton]]


class Automatic:
    """Conjugate gradients on the controls, until they have cost as much as something stronger.

    That may be the dense Hessian, if there are few controls, which is paid for once. Or it is GMRES
    on the optimality system, or its factorization, which each step pays for again.
    """

    def __init__(self, objective: ReducedObjective, stopping: Stopping) -> None:
        self._objective, self._stopping, cost = objective, stopping, objective.cost
        self._plain = (
            with_levels(objective, ByCost(objective)) if cost.is_function else jacobi(objective)
        )
        self._solve: Callable[[NewtonSystem, float], Newton] = ReducedCG(
            objective, self._plain, stopping, calibrated=cost.is_function
        )
        self._iteration, self._rungs = 1.0, self._on_the_whole_system()
        states = objective.bounds.weights.size if objective.bounds else 0
        few = cost.size <= _DENSE_CONTROLS and cost.size * states <= _DENSE_RESPONSES
        self._dense_cost = max(cost.size, 100) if few else np.inf

    def __call__(self, system: NewtonSystem) -> Newton:
        spent = 0
        while True:
            rung = min(
                [Rung(self._dense_cost, 0.0, self._dense), *self._rungs], key=lambda x: x.cost
            )
            limit = max(rung.cost / self._iteration, 1) if self._iteration else np.inf
            newton = self._solve(system, limit)
            spent += newton.iterations
            self._dense_cost -= self._iteration * newton.iterations
            if newton.converged or limit >= self._stopping.max_iterations:
                return newton._replace(iterations=spent)
            self._solve, self._iteration = rung.make(), rung.iteration
            self._rungs = [other for other in self._rungs if other is not rung]

    def _dense(self) -> ReducedCG:
        return ReducedCG(
            self._objective, Dense(self._objective, self._plain), self._stopping, calibrated=True
        )

    def _on_the_whole_system(self) -> list[Rung]:
        objective, equation, stopping = self._objective, self._objective.equation, self._stopping
        space, steps, n = equation.space, equation.steps, equation.space.n_nodes
        if n > equation.nodes.system.size:  # none could match the condensed problem
            return []
        system, rungs = partial(OptimalitySystem, equation, objective.cost), []
        product = steps * (1e-7 * n + 1e-4)  # in seconds, as `factoring_cost` is
        if fits(3 * direct_memory(equation) * n):
            blocks = min((3 * steps * space.separator) ** 3, steps * (3 * n) ** 3)
            seconds = 1e-2 + 3e-6 * n * steps**1.5 + 1e-8 * blocks
            rungs.append(
                Rung(
                    max(seconds / product, 30), 0.0, lambda: _direct(objective, system(), stopping)
                )
            )
        if objective.acts_everywhere:

            def iterative() -> AllAtOnce:
                whole = system()
                blocks = BlockPreconditioner(whole, objective, "robust", None, triangular=True)
                return AllAtOnce(objective, whole, _gmres(whole, None), blocks, stopping)

            setup = steps * min(factoring_cost(n, space.dimension), 2.0)
            stiff = 10 if objective.bounds else 1  # springs on many nodes slow it down
            rungs.append(Rung(stiff * 80 * space.dimension + setup / product, 5.0, iterative))
        return rungs


def _direct(objective: ReducedObjective, system: OptimalitySystem, stopping: Stopping) -> AllAtOnce:
    """Mostly one iteration does."""
    return AllAtOnce(objective, system, _gmres(system, 30), Factored(system, objective), stopping)


def _gmres(system: OptimalitySystem, restart: int | None) -> Any:
    restart = restart or int(np.clip(4e8 / system.size, 20, 200))
    system.equation.space.require_memory(24 * system.steps * min(restart, system.size), "GMRES")
    return partial(krylov.gmres, restart=restart)


def _users(preconditioner: Any, size: int, acts_on: str, definite: bool = True) -> LinearMap:
    """Guard a function or matrix that the user gave."""
    if preconditioner is None:
        return krylov.identity
    function = preconditioner if callable(preconditioner) else preconditioner.__matmul__
    shape = getattr(preconditioner, "shape", (size, size))
    wanted = f"the preconditioner must map {size} values ({acts_on}) to as many finite ones"
    if tuple(shape) != (size, size):
        raise ProblemError(f"{wanted}, but has the shape {shape}")

    def apply(residual: Array) -> Array:
        result = np.array(function(residual.copy()), float).ravel()
        if len(result) != size or not np.isfinite(result).all():
            raise ProblemError(wanted)
        rounding = 1e-10 * np.linalg.norm(residual) * np.linalg.norm(result)
        if definite and residual.any() and not (result.any() and residual @ result >= -rounding):
            raise ProblemError(
                "the preconditioner is not positive definite, as CG and MINRES require; "
                "mend it, or use solver='gmres'"
            )
        return result

    return apply
