"""The linear solver that the keywords ask for, and the default's way to change its mind."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from graphpde.arrays import Array, LinearMap
from graphpde.control.keywords import Keywords
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.preconditioners import BlockPreconditioner
from graphpde.control.reduced import ReducedObjective
from graphpde.control.reduced_cg import ByCost, Dense, Preconditioner, ReducedCG, jacobi
from graphpde.control.saddle import Factored, all_at_once, direct_memory
from graphpde.control.steps import LinearSolver, Newton, NewtonSystem, Stopping
from graphpde.errors import ProblemError
from graphpde.linalg import krylov
from graphpde.linalg.sparse_solver import factoring_cost
from graphpde.memory import memory_limit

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
        own, count = _users(chosen, objective.cost.count, "the controls"), objective.cost.count
        return ReducedCG(objective, lambda _: lambda r: np.r_[own(r[:count]), r[count:]], stopping)
    system = OptimalitySystem(objective.equation, objective.cost)
    if solver == "direct":
        return _direct(objective, system, stopping)
    method = _gmres(system, keywords.restart) if solver == "gmres" else krylov.minres
    if isinstance(chosen, str):
        blocks = BlockPreconditioner(system, objective, chosen, keywords.inner)
        return all_at_once(objective, system, method, blocks, stopping)
    own = _users(chosen, system.size, "the unknowns of P.kkt()")
    return all_at_once(objective, system, method, lambda _: own, stopping)


class Automatic:
    """Conjugate gradients on the controls, until they have cost as much as something stronger.

    That may be the dense Hessian, if there are few controls, which is paid for once. Or it is a
    factorization or an iteration on the optimality system, which each step pays for again.
    """

    def __init__(self, objective: ReducedObjective, stopping: Stopping) -> None:
        self._objective, self._stopping, cost = objective, stopping, objective.cost
        self._plain: Preconditioner = ByCost(objective) if cost.is_function else jacobi(objective)
        self._cg = ReducedCG(objective, self._plain, stopping, calibrated=cost.is_function)
        self._stronger: LinearSolver | None = None
        states = objective.bounds.weights.size if objective.bounds else 0
        few = cost.size <= _DENSE_CONTROLS and cost.size * states <= _DENSE_RESPONSES
        self._savings = max(cost.size, 100) if few else np.inf

    def __call__(self, system: NewtonSystem) -> Newton:
        spent = 0
        if self._stronger is None:
            limit, make = min([(self._savings, self._dense), *self._options], key=lambda x: x[0])
            newton = self._cg(system, limit)
            self._savings -= (spent := newton.iterations)
            if newton.converged or spent >= self._stopping.max_iterations:
                return newton
            self._stronger = make()
        newton = self._stronger(system)
        return newton._replace(iterations=spent + newton.iterations)

    def _dense(self) -> LinearSolver:
        return ReducedCG(
            self._objective, Dense(self._objective, self._plain), self._stopping, calibrated=True
        )

    @cached_property
    def _options(self) -> list[tuple[float, Callable[[], LinearSolver]]]:
        """The solvers on the optimality system, with their costs in Hessian products."""
        objective, equation, stopping = self._objective, self._objective.equation, self._stopping
        space, steps, system = (
            equation.space,
            equation.steps,
            partial(OptimalitySystem, equation, objective.cost),
        )
        if (
            n := space.n_nodes
        ) > equation.nodes.system.size:  # none could match the condensed problem
            return []
        product, direct = steps * (1e-7 * equation.nodes.system.size + 1e-4), np.inf
        if direct_memory(equation) * n < memory_limit() / 4:
            width = space.separator
            direct = (
                1e-2
                + 3e-6 * n * steps**1.5
                + 1e-8 * min((3 * steps * width) ** 3, steps * (3 * n) ** 3)
            )
        options = [(max(direct / product, 30), lambda: _direct(objective, system(), stopping))]
        everywhere = len(objective.cost.patch.nodes) == n and equation.terms.observe.all()
        if equation.actuator.kind == "distributed" and everywhere:
            setup = steps * min(factoring_cost(n, space.dimension), 2.0)

            def iterative() -> LinearSolver:
                whole = system()
                blocks = BlockPreconditioner(whole, objective, "robust", None)
                return all_at_once(objective, whole, krylov.minres, blocks, stopping)

            options.append((150 * space.dimension + setup / product, iterative))
        return options


def _direct(
    objective: ReducedObjective, system: OptimalitySystem, stopping: Stopping
) -> LinearSolver:
    """CG mends what the factors lose to rounding. Mostly one iteration does."""
    return ReducedCG(objective, Factored(system), stopping, calibrated=True)


def _gmres(system: OptimalitySystem, restart: int | None) -> Any:
    restart = restart or int(np.clip(4e8 / system.size, 20, 200))
    system.equation.space.require_memory(24 * system.steps * min(restart, system.size), "GMRES")
    return partial(krylov.gmres, restart=restart)


def _users(preconditioner: Any, size: int, acts_on: str) -> LinearMap:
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
        return result

    return apply
