"""The one place that chooses the optimizer, the linear solver and its preconditioner.

Each choice is logged with its reason, at the level INFO of the logger ``graphpde``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from graphpde.linalg import krylov
from graphpde.linalg.escalation import Escalation, Method
from graphpde.linalg.sparse_solver import factoring_cost
from graphpde.objectives.final_state import FinalState
from graphpde.objectives.reduced import ReducedObjective
from graphpde.solvers.all_at_once import AllAtOnce
from graphpde.solvers.blocks import BLOCKS, BlockSolver, block_order
from graphpde.solvers.boundary_values import BoundaryValues
from graphpde.solvers.capacitance import Capacitance
from graphpde.solvers.direct import DIRECT, direct_seconds, direct_solver
from graphpde.solvers.kkt import OptimalitySystem
from graphpde.solvers.options import BLOCK_PRECONDITIONERS, Options, guarded
from graphpde.solvers.preconditioners import BlockPreconditioner
from graphpde.solvers.reduced_cg import ByCost, ByFrequency, Dense, ReducedCG, jacobi, with_levels
from graphpde.solvers.system import LinearSolver, Monitor, NewtonStep, NewtonSystem
from graphpde.support.memory import fits

# ---- Optimizers

#: The ratio of the misfit's curvature to beta above which a control that is a function is nearly
#: bang-bang. Active sets then move by only one layer of nodes per step, while interior points are
#: not slowed down.
NEARLY_LINEAR = 3000
#: The failed stages that the active set method is allowed before the interior-point method takes
#: over. Each failure has cost several steps.
ACTIVE_SET_RETRIES = 2
#: The most quasi-Newton iterations for a start.
ROUGH_ITERATIONS = 200
#: The relative errors of linear solves that do not slow the optimizer down. Sets that still
#: change need only a rough step, while the multipliers of state bounds magnify any error.
ROUGH_FORCING = 1e-3
NAMED_SOLVER_FORCING = 1e-6
STATE_BOUND_FORCING = 1e-4

# ---- Linear solvers

DENSE = "CG with the dense Hessian"
#: The most controls, and responses of bounded states to them, that dense matrices may hold.
DENSE_CONTROLS = 5000
DENSE_RESPONSES = 10**8
#: CG gets at least so many iterations, since set-ups have fixed costs that the forecasts lack.
BEFORE_DENSE = 100
BEFORE_DIRECT = 30
#: Seconds for a Hessian product, per node and per step. As in `factoring_cost`, only ratios matter.
PRODUCT_PER_NODE = 1e-7
PRODUCT_PER_STEP = 1e-4
#: GMRES with the robust preconditioner: its cost for one system in each dimension of space, and
#: that of one iteration, in Hessian products. Held states slow it down by the last factor.
GMRES_PER_DIMENSION = 80
GMRES_ITERATION = 5
GMRES_UNDER_STATE_BOUNDS = 10
#: GMRES keeps at most so many numbers in its basis, and restarts within this range.
GMRES_BASIS = 4e8
GMRES_RESTARTS = (20, 200)

#: Seconds of a block factorization and its solves: for each entry of a node's block, for each
#: multiplication, and for the calls around it. Its set-up costs about as much as so many of them.
BLOCKS_PER_ENTRY = 2e-8
BLOCKS_PER_OPERATION = 1.5e-10
BLOCKS_PER_SYSTEM = 5e-4
BLOCKS_SETUP = 3
#: The number of Newton systems that are expected to share a set-up in a constrained problem.
SYSTEMS = 10
#: The Hessian products that CG soon takes for a step of the interior-point method, under bounds
#: on the controls and on the states.
STIFF_PRODUCTS = 15
STATE_BOUND_PRODUCTS = 100
#: The ratio of the Hessian's row sums to its local part above which CG takes many iterations.
STIFF_RATIO = 1000

# ---- Preconditioners

#: The seconds of factoring up to which blocks are inverted exactly, and not by multigrid.
AFFORDABLE_FACTOR = 2.0
#: The ratio of the misfit's curvature to beta above which two shifted solves in each iteration of
#: CG save more than they cost, for each norm of the control.
DAMPING_PAYS = {"L2": 100, "H1": 1e5}
#: The number of time steps from which `ByFrequency` saves more than the one Hessian product that it
#: costs.
FREQUENCY_PAYS = 8


def choose_optimizer(
    objective: ReducedObjective, options: Options, is_warm: bool
) -> tuple[str, str]:
    """Return ``"interior point"`` or ``"active sets"``, and the reason for the choice."""
    cost = objective.cost
    if objective.admissible.is_everything and not objective.bounds:
        return "active sets", "without constraints, one Newton step is enough"
    if options.wants_interior_point:
        return "interior point", "it was asked for"
    if options.method == "newton":
        return "active sets", "they were asked for"
    if is_warm:
        return "active sets", "they profit from a start near the optimum"
    if objective.bounds and not objective.bounds.penalty:
        return "interior point", "the state bounds are exact"
    is_rough = cost.is_function and not cost.smooths and not objective.bounds
    if is_rough and objective.gain > NEARLY_LINEAR * cost.beta:
        return "interior point", "beta is so small that the problem is nearly linear"
    return "active sets", "they mostly take the fewest steps"


def wants_simplex(objective: ReducedObjective, options: Options) -> bool:
    """Return whether the problem is a linear programme that the simplex method solves sooner.

    In time, an interior-point step needs CG or dense matrices. A steady one is a cheap
    factorization.
    """
    bounds, admissible, cost = objective.bounds, objective.admissible, objective.cost
    is_default = may_presolve(options) and options.method == "auto" and not options.barrier
    if not (is_default and objective.equation.time and bounds and not bounds.penalty):
        return False
    has_kinks = (
        admissible.slopes is not None and ((admissible.low < 0) & (admissible.high > 0)).any()
    )
    return objective.has_linear_misfit and not (cost.beta or cost.is_function or has_kinks)


def wants_rough_start(objective: ReducedObjective, options: Options) -> bool:
    """Return whether to start by quasi-Newton steps, as bounded controls of a plug flow do."""
    admissible = objective.admissible
    has_only_bounds = (
        not (admissible.is_everything or objective.bounds) and admissible.slopes is None
    )
    is_default = may_presolve(options) and options.method == "auto" and not options.barrier
    return is_default and has_only_bounds and objective.equation.data.is_plug_flow


def may_presolve(options: Options) -> bool:
    """Return whether the options allow a presolve: no method needs the system on all nodes."""
    return (
        options.solver in ("auto", "reduced")
        and options.name == "auto"
        and not (options.inner or options.restart)
    )


def wants_coarse_start(objective: ReducedObjective, options: Options, is_variational: bool) -> bool:
    """Return whether to start from the optimum on a coarser mesh.

    That pays where the active sets would otherwise move by one layer of nodes at a time.
    """
    if options.own_preconditioner or options.wants_interior_point:
        return False
    if objective.bounds:
        return bool(objective.bounds.penalty) or options.method == "newton"
    return not objective.admissible.is_everything and (objective.cost.smooths or is_variational)


def forcing(objective: ReducedObjective, optimizer: str, solve: LinearSolver) -> float:
    """Return the relative error that an optimizer leaves in its linear solves, or 0 for none."""
    is_automatic = isinstance(solve, Automatic)
    if optimizer == "interior point":
        rough, careful = (ROUGH_FORCING, NAMED_SOLVER_FORCING)
        if objective.bounds:
            rough, careful = STATE_BOUND_FORCING, NAMED_SOLVER_FORCING / 100
        return rough if is_automatic else careful
    has_many = objective.cost.is_function or objective.equation.time
    has_many_sets = has_many and not objective.admissible.is_everything
    return ROUGH_FORCING if is_automatic and has_many_sets and not objective.bounds else 0.0


def choose_blocks(objective: ReducedObjective, options: Options) -> str:
    """Return the name of the block preconditioner to use."""
    if options.name in BLOCK_PRECONDITIONERS:
        return str(options.name)
    is_function = objective.cost.is_function
    if options.solver == "gmres" and is_function and not objective.equation.observed.all():
        return "permuted"  # it needs no inverse of the observed mass
    if is_function or objective.bounds:
        return "robust"
    return "scaled" if objective.equation.time else "simple"


def block_preconditioner(
    system: OptimalitySystem, name: str, inner: str | None, triangular: bool = False
) -> BlockPreconditioner:
    """Build a block preconditioner, and choose its inner solver unless `inner` names one.

    The blocks are factored if that is cheap, or if they are not definite as multigrid requires.
    """
    if inner is None:
        seconds = factoring_cost(system.n_free, system.equation.space.dimension)
        inner = "factorization" if seconds < AFFORDABLE_FACTOR or not system.definite else "amg"
    return BlockPreconditioner(system, name, inner, triangular)


def linear_solver(
    objective: ReducedObjective, options: Options, monitor: Monitor, optimizer: str
) -> LinearSolver:
    """Return the solver for the Newton systems of one optimization."""
    solver = options.implied_solver(objective.cost.count)
    if solver == "reduced" and options.name == "auto":
        return Automatic(objective, monitor, optimizer == "interior point")
    blocks = choose_blocks(objective, options) if options.name else None
    method = {"reduced": "CG on the controls", "direct": DIRECT}.get(solver)
    monitor.choose(method or f"{solver.upper()} ({blocks or 'own'})", "it was asked for")
    if solver == "reduced" and options.name == "jacobi":
        return ReducedCG(objective, jacobi(objective), monitor)
    if solver == "reduced":
        own = guarded(options.preconditioner, objective.cost.count, "the controls")
        return ReducedCG(objective, with_levels(objective, lambda _: own), monitor)
    system = OptimalitySystem(objective)
    if solver == "direct":
        return direct_solver(system, monitor)
    iterate = _gmres(system, options.restart) if solver == "gmres" else krylov.minres
    if blocks is None:
        unknowns = "the unknowns of P.kkt()"
        own = guarded(options.preconditioner, system.size, unknowns, definite=solver == "minres")
        return AllAtOnce(system, iterate, lambda _: own, monitor)
    # Stoll and Winkler's preconditioners for values at vertices are block diagonal.
    at_vertices = objective.equation.actuator.kind == "dirichlet" and not objective.cost.is_function
    triangular = solver == "gmres" and (not at_vertices or options.wants_interior_point)
    inverse = block_preconditioner(system, blocks, options.inner, triangular)
    return AllAtOnce(system, iterate, inverse, monitor)


class Candidate(NamedTuple):
    """A solver, with its cost for one system and that of one iteration, in Hessian products."""

    name: str
    cost: float
    iteration: float
    build: Callable[[], Callable[[NewtonSystem, float], NewtonStep]]


class Automatic:
    """The default linear solver: CG on the controls, until it has cost as much as a stronger one.

    If the controls are few, the stronger solver may be the dense Hessian, which is computed once.
    Otherwise it is GMRES on the optimality system, or its factorization, whose cost recurs in each
    step.
    """

    def __init__(
        self, objective: ReducedObjective, monitor: Monitor, is_stiff: bool = False
    ) -> None:
        """Set up the solver. `is_stiff` says that a barrier adds to the systems' diagonals."""
        self._is_stiff = is_stiff
        self._objective = objective
        self._monitor = monitor
        self._escalation = Escalation(self._methods())

    def __call__(self, system: NewtonSystem) -> NewtonStep:
        step, spent = self._escalation.solve(
            lambda solve, limit: solve(system, limit), self._monitor.max_iterations
        )
        return step._replace(iterations=spent)

    def _methods(self) -> Iterator[Method[Callable[[NewtonSystem, float], NewtonStep]]]:
        objective = self._objective
        cost = objective.cost
        plain = jacobi(objective)
        if cost.is_function:
            plain = with_levels(objective, ByCost(objective, partial(_damping_pays, objective)))
        elif cost.steps >= FREQUENCY_PAYS and _is_stationary(objective):
            plain = ByFrequency(objective)
        if BoundaryValues.applies(objective):
            plain = BoundaryValues(objective, plain)
        elif Capacitance.applies(objective):
            plain = Capacitance(objective, plain)
        states = np.count_nonzero(objective.bounds.is_bounded) if objective.bounds else 0
        are_few = cost.size <= DENSE_CONTROLS and cost.size * states <= DENSE_RESPONSES
        dense_cost = max(cost.size, BEFORE_DENSE) if are_few else np.inf
        first = partial(ReducedCG, objective, plain, self._monitor, calibrated=cost.is_function)
        dense = partial(
            ReducedCG, objective, Dense(objective, plain), self._monitor, calibrated=True
        )
        stronger = sorted(self._on_the_whole_system(), key=lambda candidate: candidate.cost)
        now = Candidate("CG on the controls", 0.0, 1.0, first)
        reason = "it needs no set-up"
        expected = STATE_BOUND_PRODUCTS if objective.bounds else STIFF_PRODUCTS * self._is_stiff
        if _has_stiff_sets(objective):
            expected = max(expected, BEFORE_DIRECT)
        if stronger and stronger[0].name == BLOCKS and stronger[0].cost <= expected:
            stronger.append(now._replace(cost=np.inf))
            now = stronger.pop(0)
            reason = "bounds make the systems stiff, and it is cheap"
        elif (
            self._is_stiff
            and objective.bounds
            and not stronger
            and dense_cost <= 2 * SYSTEMS * expected
        ):
            now = Candidate(DENSE, 0.0, 0.0, dense)
            dense_cost = np.inf
            reason = "state bounds make the systems stiff, and the controls are few"
        while True:
            self._monitor.choose(now.name, reason)
            method = Method(now.name, now.build())
            if now.iteration:
                method.patience = (stronger[0].cost if stronger else np.inf) / now.iteration
                method.budget = dense_cost / now.iteration
            yield method
            if now.iteration:
                reason = f"{now.name} has cost as much as it would"
                dense_cost = method.budget * now.iteration
            elif now.name == BLOCKS and not objective.is_convex:
                return
            else:
                reason = f"the {now.name} has failed"
            if dense_cost < 1 or (dense_cost < np.inf and not stronger):
                now = Candidate(DENSE, 0.0, 0.0, dense)
                dense_cost = np.inf
            elif stronger:
                now = stronger.pop(0)
            else:
                return

    def _on_the_whole_system(self) -> Iterator[Candidate]:
        objective = self._objective
        equation = objective.equation
        space = equation.space
        solves = equation.solves
        size = equation.numbering.size
        product = solves * (PRODUCT_PER_NODE * space.dimension * size + PRODUCT_PER_STEP)
        blocks = 0.0
        if (order := block_order(objective)) and fits(order**2 * (8 * space.fill()[1] + 60 * size)):
            seconds = BLOCKS_PER_ENTRY * order**2 * size + BLOCKS_PER_SYSTEM
            seconds += BLOCKS_PER_OPERATION * order**3 * space.fill()[0]
            is_constrained = objective.bounds or not objective.admissible.is_everything
            blocks = seconds * (1 + BLOCKS_SETUP / (SYSTEMS if is_constrained else 1)) / product
            if equation.is_condensed:  # CG is then so quick that loading the kernels would show
                blocks = max(blocks, BEFORE_DIRECT if is_constrained else BEFORE_DENSE)
            yield Candidate(BLOCKS, blocks, 0.0, partial(BlockSolver, objective, self._monitor))
        if equation.is_condensed or not equation.data.is_stationary:  # none would beat the above
            return
        if (seconds := direct_seconds(equation)) < np.inf:
            cost = max(seconds / product, BEFORE_DIRECT, 2 * blocks)
            yield Candidate(
                DIRECT, cost, 0.0, lambda: direct_solver(OptimalitySystem(objective), self._monitor)
            )
        if objective.acts_everywhere and equation.stages == equation.hold == 1:
            setup = solves * min(factoring_cost(space.n_nodes, space.dimension), AFFORDABLE_FACTOR)
            cost = GMRES_PER_DIMENSION * space.dimension
            cost *= GMRES_UNDER_STATE_BOUNDS if objective.bounds else 1
            yield Candidate("GMRES (robust)", cost + setup / product, GMRES_ITERATION, self._robust)

    def _robust(self) -> AllAtOnce:
        system = OptimalitySystem(self._objective)
        blocks = block_preconditioner(system, "robust", None, triangular=True)
        return AllAtOnce(system, _gmres(system, None), blocks, self._monitor)


def _has_stiff_sets(objective: ReducedObjective) -> bool:
    """Return whether controls at vertices have constraints, and a beta that makes CG slow."""
    cost = objective.cost
    if cost.is_function or objective.admissible.is_everything or cost.count <= BEFORE_DIRECT:
        return False
    return bool((objective.sensitivity > STIFF_RATIO * objective.least_curvature).any())


def _is_stationary(objective: ReducedObjective) -> bool:
    """Return whether the problem treats all times about alike, as `ByFrequency` assumes."""
    is_plain = objective.is_convex and objective.equation.data.is_stationary
    return is_plain and not any(isinstance(x, FinalState) for x in objective.state_terms)


def _damping_pays(objective: ReducedObjective) -> bool:
    cost = objective.cost
    ratio = DAMPING_PAYS["H1" if cost.smooths else "L2"]
    equation = objective.equation
    is_plain = (
        objective.acts_everywhere
        and equation.data.is_stationary
        and not equation.data.terms.is_flow
        and equation.hold == 1
    )
    return is_plain and objective.gain > ratio * cost.beta > 0


def _gmres(system: OptimalitySystem, restart: int | None) -> Any:
    restart = restart or int(np.clip(GMRES_BASIS / system.size, *GMRES_RESTARTS))
    system.equation.space.require_memory(24 * system.solves * min(restart, system.size), "GMRES")
    return partial(krylov.gmres, restart=restart)
