"""Sequential quadratic programming, for control problems whose state equation has a reaction.

Each step solves the linear problem that agrees with the nonlinear one to second order, with all of
its bounds and costs, and then searches along the way there. The optimum found is a local one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.equations.base import State, StateEquation
from graphpde.equations.nonlinear.curvature import reaction_hessian
from graphpde.linalg.newton import Report, Steps, decreases_enough, line_search, run
from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.objectives.term import Quadratic, QuadraticTerm
from graphpde.optimizers.certificate import relative_gap, share_of_objective
from graphpde.optimizers.outcome import Outcome, Step
from graphpde.solvers.system import Monitor
from graphpde.support.arrays import Array, largest
from graphpde.support.errors import ConvergenceError, ProblemError

_ROUGH = 1e-4  # the tolerance of the first models
_NEAR = 0.5  # the relative change up to which a model's state is a better guess than the last one
_WATCHDOGS = 2  # watchdog attempts that may fail before no more are made
_PATIENCE = 5  # steps in which the residual stands still
_MODEL_ITERATIONS = 2000  # of a linear solve; a model that needs more is not convex


class SQPIterate(NamedTuple):
    """A point, the states of its solves, and the problem with the equation linearized there."""

    point: Point
    states: Array
    objective: ReducedObjective


class QuadraticModel(NamedTuple):
    """A quadratic model of the problem, and its minimizer `goal`.

    `is_convex` says that the model is certain to be convex, as the last one of a step is.
    """

    objective: ReducedObjective
    goal: Point
    is_convex: bool


class Curvature(QuadraticTerm):
    """The term ½ (y − states) · hessian (y − states), which the reactions add to a model."""

    def __init__(self, equation: StateEquation, states: Array, hessian: sparse.csr_array) -> None:
        super().__init__(equation)
        self._states = states
        self._hessian = hessian

    def form(self) -> Quadratic:
        everything = sparse.eye_array(self._states.size, format="csr")
        return Quadratic(everything, -self._states.ravel(), self._hessian)


@dataclass
class SQP:
    """The SQP optimizer, for an objective whose state equation is semilinear.

    `inner` solves a problem with a linear equation, from a starting point or from None. `judge`
    returns the optimality residual of a point.
    """

    objective: ReducedObjective
    inner: Callable[[ReducedObjective, Point | None, Monitor, int], Outcome]
    judge: Callable[[ReducedObjective, Point], float]
    monitor: Monitor

    def __post_init__(self) -> None:
        self._equation = self.objective.equation
        self._history: list[Step] = []
        self._counts: list[int] = []
        self._active = 0
        self._concave = 0.5  # the share of the negative curvature that a model can likely keep
        self._watchdogs = _WATCHDOGS

    def minimize(self, start: Point, max_steps: int) -> Outcome:
        first = self._first(start)
        last, failure = run(self._steps(first), first, max_steps, _PATIENCE)
        return Outcome(last.point, tuple(self._history), failure, linearized=last.objective)

    def _steps(self, now: SQPIterate) -> Steps[SQPIterate]:
        tol = self.monitor.tol
        residual = self.judge(now.objective, now.point)
        while True:
            previous = residual
            value = now.point.value
            model_tol = float(np.clip(0.1 * residual**2, tol / 2, max(_ROUGH, tol / 2)))
            if following := self._step(now, model_tol):
                now = following
                residual = self.judge(now.objective, now.point)
            self._history.append(Step(now.point.value, residual, self._active, tuple(self._counts)))
            self._counts.clear()
            creeps = (
                abs(residual - previous) <= 1e-4 * previous
            )  # as towards a fold of the equation
            is_rounding = previous / 2 < residual < 1e-7
            converged = residual <= tol and self._has_arrived(now, value - now.point.value)
            yield Report(now, converged, not (creeps or is_rounding))
            if not following:
                return "no step lowers the objective any further"

    def _step(self, now: SQPIterate, tol: float) -> SQPIterate | None:
        adjoints = _adjoints(now.objective, now.point)
        for model in self._models(now, adjoints, tol, warm=bool(self._history)):
            following, length = self._search(now, model)
            if length < 0.5 and self._watchdogs:
                other = self._watchdog(model)
                best = self._merit((following or now).point, model.goal)
                if other and self._merit(other.point, model.goal) < best:
                    return other
                self._watchdogs -= 1
            if following:
                return following
        return None

    def _has_arrived(self, now: SQPIterate, gained: float) -> bool:
        """Return whether a small residual means an optimum, and not merely a large control.

        It does if the last step `gained` nothing, or if the linearized problem can gain nothing.
        """
        point, _, objective = now
        if (
            point.trace.size
            or share_of_objective(objective, point, abs(gained)) <= self.monitor.tol
        ):
            return True
        return relative_gap(objective, point) <= self.monitor.tol

    def _first(self, start: Point) -> SQPIterate:
        """Return the first iterate.

        If the state equation cannot be solved for the starting control, full steps from the state 0
        may find a control for which it can.
        """
        try:
            return self._at(start, None)
        except ConvergenceError:
            linear = self.objective.equation
            zero = np.zeros((linear.solves, linear.space.n_nodes))
            for model in self._models(self._linearized(start, zero), zero, _ROUGH, warm=False):
                if found := self._watchdog(model):
                    return found
            raise

    def _models(
        self, now: SQPIterate, adjoints: Array, tol: float, warm: bool
    ) -> Iterator[QuadraticModel]:
        """Yield solved quadratic models, each with less negative curvature than the last.

        The exact model comes first, but it may have no minimum.
        """
        limit = min(self.monitor.max_iterations, _MODEL_ITERATIONS)
        monitor = replace(self.monitor, tol=tol, max_iterations=limit)
        start = now.point if warm else None
        for concave in dict.fromkeys((1.0, self._concave, max(3 * self._concave - 2, 0.0), 0.0)):
            hessian = reaction_hessian(self._equation, now.states, adjoints, concave)
            curvature = Curvature(now.objective.equation, now.states, hessian)
            terms = (*now.objective.state_terms, curvature)
            model = replace(now.objective, state_terms=terms, is_convex=not concave)
            try:
                with np.errstate(all="ignore"):
                    outcome = self.inner(model, start, monitor, 40 if concave else 100)
            except ProblemError:
                if not concave:
                    raise
                continue
            self._counts += [count for step in outcome.history for count in step.solves]
            self._active = outcome.history[-1].active
            if not (concave and outcome.failure):
                self._concave = self._concave if concave == 1 else (1 + concave) / 2
                yield QuadraticModel(model, outcome.point, not concave)

    def _watchdog(self, model: QuadraticModel) -> SQPIterate | None:
        """Take full steps along the models' states, and solve the state equation only at the end.

        Such steps make progress where the state is so sensitive to the control that a line search
        creeps. The result is None if they do not converge.
        """

        def steps(model: QuadraticModel) -> Steps[tuple[Point, Array] | None]:
            states = State(model.objective.equation, model.goal.control).values
            last_change = np.inf
            while True:
                near = self._linearized(model.goal, states)
                adjoints = _adjoints(model.objective, model.goal)
                model = next(self._models(near, adjoints, 1e-6, warm=True))
                states = State(model.objective.equation, model.goal.control).values
                change = largest(states - near.states)
                yield Report(
                    (model.goal, states), change <= 1e-3 * largest(states), change < 2 * last_change
                )
                last_change = change

        try:
            last, failure = run(steps(model), None, limit=10, patience=1)
            return self._at(*last) if last and not failure else None
        except (ConvergenceError, ProblemError):
            return None

    def _linearized(self, point: Point, states: Array) -> SQPIterate:
        return SQPIterate(point, states, self.objective.on(self._equation.linearized(states)))

    def _at(self, point: Point, guess: Array | None) -> SQPIterate:
        near = self._linearized(point, self._equation.solve_nonlinear(point.control, guess))
        if point.trace.size:  # a variational control carries its cost
            value = near.objective.misfit(point.control) + point.cost
            return near._replace(point=point._replace(value=value))
        multipliers = point.multipliers if point.multipliers.size else None
        return near._replace(point=near.objective.at(point.control, multipliers))

    def _merit(self, point: Point, goal: Point) -> float:
        """Return the objective plus an exact L1 penalty on violations of exact state bounds."""
        bounds = self.objective.bounds
        if bounds is None or bounds.penalty:
            return point.value
        price = 2 * largest(goal.multipliers / bounds.weights)
        return point.value + price * float(
            np.vdot(bounds.weights, abs(bounds.excess(point.states)))
        )

    def _search(self, now: SQPIterate, model: QuadraticModel) -> tuple[SQPIterate | None, float]:
        """Search towards the model's minimum. Return a better iterate or None, and the length."""
        goal = model.goal
        merit = self._merit(now.point, goal)
        predicted = self._merit(goal, goal) - merit
        noise = 1e-11 * abs(now.point.value)
        if not predicted <= noise and not model.is_convex:
            return None, 1.0

        moves = State(model.objective.equation, goal.control).values - now.states
        is_near = largest(moves) <= _NEAR * largest(now.states)

        def attempt(length: float) -> SQPIterate | None:
            blend = {
                name: (1 - length) * getattr(now.point, name) + length * getattr(goal, name)
                for name in ("control", "multipliers", "trace", "cost")
                if length < 1
            }
            try:
                trial = self._at(goal._replace(**blend), now.states + is_near * length * moves)
            except (ConvergenceError, ProblemError):
                return None
            change = self._merit(trial.point, goal) - merit
            allowed = max(noise, 2 * predicted)
            return trial if decreases_enough(change, length, min(predicted, 0), allowed) else None

        return line_search(attempt, 40 if model.is_convex else 4)


def _adjoints(objective: ReducedObjective, point: Point) -> Array:
    return objective.equation.adjoints(*objective.adjoint_data(point))
