"""The primal-dual active set method, inside the proximal method of multipliers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from graphpde.linalg.newton import STALLED, Record, Report, Steps, at_limit, run
from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.objectives.state_bounds import AugmentedLagrangian
from graphpde.optimizers.certificate import relative_gap
from graphpde.optimizers.feasibility import refuse_if_infeasible
from graphpde.optimizers.outcome import Outcome, Step, unconverged
from graphpde.solvers.system import LinearSolver, NewtonStep, NewtonSystem
from graphpde.support.arrays import Array

_PATIENCE = 3  # steps allowed in a row without a new low in the number of changed statuses
_STEPS_TO_TRY = 15
_UNSETTLED = 0.03  # the share of the active sets that may still change when an early stage ends
_FIRST_PROXIMAL = 1e-2
_REFINEMENT = 1e-6  # the least forcing of the solves that only refine the duality gap
_REFINEMENTS = 5
_CANCELLED = 1e-3  # an updated objective that has fallen below this share is computed anew
_LAST_PENALTY = 1e-8  # the final penalty parameter of state bounds that must hold exactly


class Sets(NamedTuple):
    """The active sets of a step: each control's status, and the bound that each state is at."""

    statuses: Array
    sides: Array = np.empty(0, np.int8)

    @property
    def active(self) -> int:
        return int(np.count_nonzero(self.statuses % 2 == 0) + np.count_nonzero(self.sides))

    def changes(self, other: Sets) -> int:
        return sum(int(np.count_nonzero(a != b)) for a, b in zip(self, other, strict=True))


class Start(NamedTuple):
    """A guess at the solution."""

    control: Array
    sets: Sets
    multipliers: Array = np.empty(0)

    @classmethod
    def at(cls, objective: ReducedObjective, control: Array, multipliers: Array) -> Start:
        """Return the guess in which controls at a bound and states with a multiplier are held."""
        admissible = objective.admissible
        statuses = admissible.loosened(admissible.statuses(control))
        if (bounds := objective.bounds) is None:
            return cls(control, Sets(statuses))
        sides = np.sign(multipliers).astype(np.int8)
        sides *= np.isfinite(np.where(sides > 0, bounds.high, bounds.low))
        return cls(control, Sets(statuses, sides), multipliers * (sides != 0))


@dataclass(frozen=True, eq=False)
class Stage:
    """A proximal subproblem: ½ (u − centre) · damping (u − centre) added, state bounds soft."""

    centre: Array
    damping: Array | None
    lagrangian: AugmentedLagrangian | None
    is_last: bool

    def gradient(self, point: Point) -> Array:
        if self.damping is None:
            return point.gradient
        return point.gradient + self.damping * (point.control - self.centre)


class ActiveSetMethod:
    """An optimizer that guesses the active bounds in each step, and imposes them as equations.

    That takes few steps, but converges for certain only from nearby, or if the Hessian is about
    diagonal. So it is run on the stages of the proximal method of multipliers, which converges
    from anywhere. The *proximal parameter* is a stage's damping relative to the curvature, and also
    its penalty parameter. It falls after a stage is solved, and rises if the sets do not settle.
    The steps solve the optimality system (3.8) of Stoll and Winkler (2021).

    While the sets still change, the linear systems are solved only to the relative `forcing`.
    The certificate may have a solver of its own, to `refine` its lower bound.
    """

    def __init__(
        self,
        objective: ReducedObjective,
        solve: LinearSolver,
        tol: float,
        forcing: float = 0.0,
        refine: LinearSolver | None = None,
    ) -> None:
        self._refine = refine or solve
        self._objective = objective
        self._admissible = objective.admissible
        self._solve = solve
        self._tol = tol
        self._forcing = forcing
        self._history: list[Step] = []
        self._failure: str | None = None
        bounds = objective.bounds
        self._least_penalty = 1.0
        if bounds:
            self._least_penalty = bounds.penalty * objective.state_stiffness or _LAST_PENALTY
        self._is_one_step = objective.admissible.is_everything and not bounds
        self._undamped = 1.0
        if not self._admissible.is_everything:
            self._undamped = float((objective.least_curvature / objective.sensitivity).min())

    def minimize(
        self, max_steps: int, start: Start | None = None, retries: float = np.inf
    ) -> Outcome:
        """Minimize the objective in at most `max_steps` steps.

        If `retries` is finite, give up once more stages than that have failed, or after
        `_STEPS_TO_TRY` steps.
        """
        objective = self._objective
        floor = min(self._undamped, self._least_penalty)
        is_cold = start is None and (objective.cost.is_function or objective.bounds)
        proximal = max(floor, _FIRST_PROXIMAL) if is_cold else floor
        if start is None:
            point = objective.reference if objective.bounds else objective.origin
            start = Start(
                point.control,
                self._sets(point, point.gradient, objective.curvature),
                point.multipliers,
            )
        else:
            point = objective.at(start.control)
        rate = 10.0
        best = np.inf
        repeats = 0
        solved_at = np.inf
        tried = False
        while self._failure is None:
            stage = self._stage(start, proximal)
            before = len(self._history)
            reached, sets, solved = self._run(stage, point, start.sets, max_steps)
            residual = self._history[-1].residual
            if solved and residual <= self._tol:
                # A damped stage leaves errors where the curvature is low, so try the last one too.
                if stage.is_last or tried or len(self._history) == max_steps:
                    if outcome := self._certified(stage, reached, sets):
                        return outcome
                    if stage.is_last or tried:
                        self._failure = STALLED
                proximal = floor
                tried = True
            refuse_if_infeasible(objective, reached)
            if len(self._history) == max_steps:
                self._failure = self._failure or at_limit(max_steps)
            if solved:
                repeats = repeats + 1 if stage.is_last and not residual < best / 2 else 0
                if repeats == 3:
                    self._failure = STALLED
                best = min(best, residual) if stage.is_last else np.inf
                point = reached
                start = Start(reached.control, sets, reached.multipliers)
                solved_at = proximal
                rate = min(3 * rate, 100.0) if len(self._history) - before <= 2 else rate
                proximal = max(proximal / rate, floor)
            elif self._failure is None:
                rate = max(rate**0.5, 2.0)
                retries = retries - 1
                self._forcing = self._forcing / 100
                proximal = max(4 * proximal, min(solved_at / rate, _FIRST_PROXIMAL))
            if self._failure is None and (
                retries < 0 or (retries < np.inf and len(self._history) > _STEPS_TO_TRY)
            ):
                self._failure = "the active sets do not settle"
        return Outcome(self._feasible(reached), tuple(self._history), self._failure)

    def _certified(self, stage: Stage, point: Point, sets: Sets) -> Outcome | None:
        """Return the outcome if the duality gap is small, or iterative refinement makes it so.

        Return None otherwise. Usually the refined point only supplies a sharper lower bound, and
        `point` stays the result.
        """
        objective = self._objective
        tol = self._tol
        point = refined = self._feasible(point)
        gap = relative_gap(objective, point)
        counts = list[int]()
        while gap > tol and stage.is_last and len(counts) < _REFINEMENTS:
            damping = None if stage.damping is None else 1e-6 * stage.damping
            lagrangian = stage.lagrangian and replace(
                stage.lagrangian, estimate=refined.multipliers
            )
            # The gap is quadratic in the gradient if beta is positive, and else linear.
            forcing = max((tol / gap) ** (0.5 if objective.cost.beta else 1.0) / 5, _REFINEMENT)
            here = Stage(refined.control, damping, lagrangian, is_last=True)
            newton, multipliers = self._newton(self._refine, here, refined, sets, forcing)
            counts.append(newton.iterations)
            refined = self._feasible(objective.advanced(refined, newton.step, multipliers))
            previous = gap
            gap = relative_gap(objective, refined)
            if not gap < previous / 2:
                break
        if counts and gap <= tol:
            if (own := relative_gap(objective, point, refined)) <= tol:
                gap = own
            else:
                point = objective.at(refined.control, refined.multipliers)
                last = self._history.pop()
                solves = (*last.solves, *counts)
                self._history.append(
                    Step(point.value, objective.residual(point), last.active, solves)
                )
        if max(gap, objective.residual(point)) > tol:
            return None
        return Outcome(point, tuple(self._history), None, gap)

    def _stage(self, start: Start, proximal: float) -> Stage:
        objective = self._objective
        bounds = self._objective.bounds
        is_damped = proximal > self._undamped or (
            proximal > 1 and not self._admissible.is_everything
        )
        share = max(proximal * is_damped, objective.least_damping)
        lagrangian = None
        if bounds:
            penalty = max(
                max(proximal, self._least_penalty) / objective.state_stiffness, bounds.penalty
            )
            lagrangian = AugmentedLagrangian(bounds, penalty, start.multipliers)
        is_last = not is_damped and not (bounds and proximal > self._least_penalty)
        return Stage(
            start.control, share * objective.sensitivity if share else None, lagrangian, is_last
        )

    def _run(
        self, stage: Stage, point: Point, sets: Sets, max_steps: int
    ) -> tuple[Point, Sets, bool]:
        """Take steps until the active sets settle. On an early stage, nearly settled is enough."""
        steps = self._steps(stage, point, sets, max_steps)
        (point, sets), failure = run(
            steps, (point, sets), max_steps - len(self._history), _PATIENCE
        )
        return point, sets, failure is None

    def _steps(
        self, stage: Stage, point: Point, sets: Sets, max_steps: int
    ) -> Steps[tuple[Point, Sets]]:
        objective = self._objective
        metric = objective.least_curvature + (0.0 if stage.damping is None else stage.damping)
        fewest_changes = Record()
        was_optimal = False
        while True:
            previous = sets
            spent = 0
            for forcing in (self._forcing, 0.0) if self._forcing else (0.0,):
                point, newton = self._step(stage, point, previous, forcing)
                sets = self._sets(point, stage.gradient(point), metric, previous.statuses)
                spent += newton.iterations
                if (changes := sets.changes(previous)) or not (stage.is_last and newton.converged):
                    break
            residual = objective.residual(point)
            self._history.append(Step(point.value, residual, previous.active, (spent,)))
            # Where multipliers vanish, rounding keeps the sets moving; two optimal steps will do.
            is_final = was_optimal or len(self._history) == max_steps or not changes
            is_solved = residual <= self._tol and is_final
            if not is_solved and not (newton.converged and np.isfinite(residual)):
                self._failure = unconverged(newton.iterations)
                yield Report((point, sets), False)
                return self._failure
            is_settled = changes <= (0 if stage.is_last else _UNSETTLED * sets.active)
            was_optimal |= residual <= self._tol
            yield Report(
                (point, sets), is_solved or is_settled, fewest_changes.is_broken_by(changes)
            )

    def _sets(
        self, point: Point, gradient: Array, metric: Array, previous: Array | None = None
    ) -> Sets:
        admissible = self._admissible
        bounds = self._objective.bounds
        if previous is not None and admissible.is_everything:
            statuses = previous
        else:
            statuses = admissible.statuses(admissible.step(point.control, gradient, metric))
            if previous is not None:  # one status at a time: a jump between bounds invites cycles
                statuses = np.clip(statuses, previous - 1, previous + 1)
            statuses = admissible.loosened(statuses)
        return (
            Sets(statuses, bounds.sides(point.states, point.multipliers))
            if bounds
            else Sets(statuses)
        )

    def _step(
        self, stage: Stage, point: Point, sets: Sets, forcing: float
    ) -> tuple[Point, NewtonStep]:
        """Put the held controls on their bounds, and minimize over the others."""
        objective = self._objective
        admissible = self._admissible
        held = point.control
        free = sets.statuses % 2 == 1
        if not admissible.is_everything:
            held = np.where(free, held, admissible.corners(sets.statuses))
            held = admissible.restored(held, free, objective.curvature)
        # For a time-dependent equation, a Hessian product is much cheaper than state and adjoint.
        is_rough = forcing and objective.equation.time and not stage.lagrangian
        if stage.lagrangian:
            point = objective.at(held, point.multipliers * (sets.sides != 0))
        elif is_rough and not np.array_equal(held, point.control):
            point = objective.advanced(point, held - point.control, point.multipliers)
            point = point._replace(control=held)
        elif not np.array_equal(held, point.control):
            point = objective.at(held)
        newton, multipliers = self._newton(self._solve, stage, point, sets, forcing)
        if not newton.step.any() and multipliers is point.multipliers:
            return point, newton
        if is_rough or (objective.equation.time and self._is_one_step):
            moved = objective.advanced(point, newton.step, multipliers)
            if is_rough or abs(moved.value) > _CANCELLED * abs(point.value):
                return moved, newton
        return objective.at(held + newton.step, multipliers), newton

    def _newton(
        self, solve: LinearSolver, stage: Stage, point: Point, sets: Sets, forcing: float
    ) -> tuple[NewtonStep, Array]:
        """Return the Newton step of the free controls, and the multipliers after it."""
        free = sets.statuses % 2 == 1
        gradient = self._admissible.on_face(stage.gradient(point), sets.statuses)
        system = NewtonSystem(point.control, gradient, free, stage.damping, forcing=forcing)
        if stage.lagrangian and sets.sides.any():
            loads = stage.lagrangian.multipliers(point.states, sets.sides) - point.multipliers
            diagonal = stage.lagrangian.diagonal(sets.sides)
            newton = solve(system._replace(state_diagonal=diagonal, loads=loads))
            # Update the multipliers from the step: the penalty would magnify rounding in a new
            # state.
            return newton, point.multipliers + loads + diagonal * newton.states(self._objective)
        if not gradient[free].any():
            return NewtonStep(np.zeros(len(free)), 0, True), point.multipliers
        return solve(system), point.multipliers

    def _feasible(self, point: Point) -> Point:
        admissible = self._admissible
        u = point.control
        if admissible.is_everything or ((admissible.low <= u) & (u <= admissible.high)).all():
            return point
        return self._objective.at(self._objective.project(u), point.multipliers)
