"""Semismooth Newton as a primal-dual active set method, on a path of easier problems."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array
from graphpde.control.certificate import relative_gap
from graphpde.control.feasibility import refuse_if_infeasible
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.state_bounds import Springs
from graphpde.control.steps import LinearSolver, Newton, NewtonSystem, Outcome, Step

_PATIENCE = 3  # steps in which the changes of the sets do not become fewer
_STEPS_TO_TRY = 15
_FIRST_EASE = 1e-2
_REFINEMENT = 1e-6  # the least forcing of solves that only the duality gap still asks for
_REFINEMENTS = 5
_LAST_SOFTNESS = 1e-8  # of exact state bounds


class Sets(NamedTuple):
    """The piece of each control, and the side of each state, that a step assumes."""

    pieces: Array
    sides: Array = np.empty(0, np.int8)

    @property
    def active(self) -> int:
        return int(np.count_nonzero(self.pieces % 2 == 0) + np.count_nonzero(self.sides))

    def changes(self, other: Sets) -> int:
        return sum(int(np.count_nonzero(a != b)) for a, b in zip(self, other, strict=True))


class Start(NamedTuple):
    """A guess at the solution."""

    control: Array
    sets: Sets
    multipliers: Array = np.empty(0)


@dataclass(frozen=True, eq=False)
class Stage:
    """The problem with ½ (u − centre) · damping (u − centre) added, and with softer springs."""

    centre: Array
    damping: Array | None
    springs: Springs | None
    is_last: bool

    def gradient(self, point: Point) -> Array:
        if self.damping is None:
            return point.gradient
        return point.gradient + self.damping * (point.control - self.centre)


class ActiveSetMethod:
    """Each step guesses which bounds hold, and minimizes with those as equations.

    That takes few steps, but converges for certain only from nearby, or if the Hessian is about
    diagonal. So it is run on the stages of the proximal method of multipliers, which converges
    from anywhere. One number, the *ease*, is a stage's damping relative to the curvature, and the
    softness of its springs. It falls after a stage is solved, and rises if the sets do not settle.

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
        self._objective, self._admissible = objective, objective.admissible
        self._solve, self._tol, self._forcing = solve, tol, forcing
        self._history: list[Step] = []
        self._failure: str | None = None
        bounds = objective.bounds
        self._hardest = (
            (bounds.penalty * objective.state_stiffness or _LAST_SOFTNESS) if bounds else 1.0
        )
        self._undamped = 1.0
        if not self._admissible.is_everything:
            self._undamped = float((objective.least_curvature / objective.sensitivity).min())

    def minimize(
        self, max_steps: int, start: Start | None = None, retries: float = np.inf
    ) -> Outcome:
        """With a limit on `retries`, it gives up once more stages fail, or they take long."""
        objective, floor = self._objective, min(self._undamped, self._hardest)
        ease = (
            floor
            if start or not (objective.cost.is_function or objective.bounds)
            else max(floor, _FIRST_EASE)
        )
        if start is None:
            point = objective.reference if objective.bounds else objective.origin
            start = Start(
                point.control,
                self._sets(point, point.gradient, objective.curvature),
                point.multipliers,
            )
        else:
            point = objective.at(start.control)
        rate, best, repeats, solved_at, tried = 10.0, np.inf, 0, np.inf, False
        while self._failure is None:
            stage, before = self._stage(start, ease), len(self._history)
            reached, sets, solved = self._run(stage, point, start.sets, max_steps)
            residual = self._history[-1].residual
            if solved and residual <= self._tol:
                # A damped stage leaves errors where the curvature is low, so try the last one too.
                if stage.is_last or tried or len(self._history) == max_steps:
                    if outcome := self._certified(stage, reached, sets):
                        return outcome
                    if stage.is_last or tried:
                        self._failure = "rounding errors keep the duality gap from falling"
                ease, tried = floor, True
            refuse_if_infeasible(objective, reached)
            if len(self._history) == max_steps:
                self._failure = (
                    self._failure or f"the optimizer reached its limit of {max_steps} steps"
                )
            if solved:
                repeats = repeats + 1 if stage.is_last and not residual < best / 2 else 0
                if repeats == 3:
                    self._failure = "rounding errors keep the residual from falling"
                best = min(best, residual) if stage.is_last else np.inf
                point, start, solved_at = (
                    reached,
                    Start(reached.control, sets, reached.multipliers),
                    ease,
                )
                rate = min(3 * rate, 100.0) if len(self._history) - before <= 2 else rate
                ease = max(ease / rate, floor)
            elif self._failure is None:
                rate, retries, self._forcing = max(rate**0.5, 2.0), retries - 1, self._forcing / 100
                ease = max(4 * ease, min(solved_at / rate, _FIRST_EASE))
            if self._failure is None and (
                retries < 0 or (retries < np.inf and len(self._history) > _STEPS_TO_TRY)
            ):
                self._failure = "the active sets do not settle"
        return Outcome(self._feasible(reached), tuple(self._history), self._failure)

    def _certified(self, stage: Stage, point: Point, sets: Sets) -> Outcome | None:
        """The result, if the duality gap is small or becomes so under iterative refinement.

        Mostly the refined point only has to supply a sharper lower bound for this one.
        """
        objective, tol = self._objective, self._tol
        point = refined = self._feasible(point)
        gap, counts = relative_gap(objective, point), list[int]()
        while gap > tol and stage.is_last and len(counts) < _REFINEMENTS:
            damping = None if stage.damping is None else 1e-6 * stage.damping
            springs = stage.springs and replace(stage.springs, anchor=refined.multipliers)
            # The gap is quadratic in the gradient if beta is positive, and else linear.
            forcing = max((tol / gap) ** (0.5 if objective.cost.beta else 1.0) / 5, _REFINEMENT)
            here = Stage(refined.control, damping, springs, is_last=True)
            newton, multipliers = self._newton(self._refine, here, refined, sets, forcing)
            counts.append(newton.iterations)
            refined = self._feasible(objective.advanced(refined, newton.step, multipliers))
            previous, gap = gap, relative_gap(objective, refined)
            if not gap < previous / 2:
                break
        if counts and gap <= tol:
            if (own := relative_gap(objective, point, refined)) <= tol:
                gap = own
            else:
                point, last = (
                    objective.given(refined.control, refined.multipliers),
                    self._history.pop(),
                )
                solves = (*last.solves, *counts)
                self._history.append(
                    Step(point.value, objective.residual(point), last.active, solves)
                )
        if max(gap, objective.residual(point)) > tol:
            return None
        return Outcome(point, tuple(self._history), None, gap)

    def _stage(self, start: Start, ease: float) -> Stage:
        objective, bounds = self._objective, self._objective.bounds
        is_damped = ease > self._undamped or (ease > 1 and not self._admissible.is_everything)
        share = max(ease * is_damped, objective.least_damping)
        springs = None
        if bounds:
            softness = max(max(ease, self._hardest) / objective.state_stiffness, bounds.penalty)
            springs = Springs(bounds, softness, start.multipliers)
        is_last = not is_damped and not (bounds and ease > self._hardest)
        return Stage(
            start.control, share * objective.sensitivity if share else None, springs, is_last
        )

    def _run(
        self, stage: Stage, point: Point, sets: Sets, max_steps: int
    ) -> tuple[Point, Sets, bool]:
        """Step until the sets settle, which on an early stage they need only nearly do."""
        objective, fewest, waited, good = self._objective, np.inf, 0, False
        metric = (
            objective.least_curvature
            if stage.damping is None
            else objective.least_curvature + stage.damping
        )
        while True:
            previous, spent = sets, 0
            for forcing in (self._forcing, 0.0) if self._forcing else (0.0,):
                point, newton = self._step(stage, point, previous, forcing)
                sets, spent = (
                    self._sets(point, stage.gradient(point), metric, previous.pieces),
                    spent + newton.iterations,
                )
                if (changes := sets.changes(previous)) or not (stage.is_last and newton.converged):
                    break
            residual = objective.residual(point)
            self._history.append(Step(point.value, residual, previous.active, (spent,)))
            last = len(self._history) == max_steps
            # Where multipliers vanish, rounding keeps the sets moving; two good steps will do.
            if residual <= self._tol and (good or last or not changes):
                return point, sets, True
            if not newton.converged or not np.isfinite(residual):
                self._failure = (
                    f"a linear solve ended unconverged after {newton.iterations} iterations"
                )
                return point, sets, False
            if changes <= (0 if stage.is_last else 0.03 * sets.active):
                return point, sets, True
            good |= residual <= self._tol
            fewest, waited = (changes, 0) if changes < fewest else (fewest, waited + 1)
            if waited == _PATIENCE or last:
                return point, sets, False

    def _sets(
        self, point: Point, gradient: Array, metric: Array, previous: Array | None = None
    ) -> Sets:
        admissible, bounds = self._admissible, self._objective.bounds
        if previous is not None and admissible.is_everything:
            pieces = previous
        else:
            pieces = admissible.pieces(admissible.step(point.control, gradient, metric))
            if previous is not None:  # one piece at a time: a jump between bounds invites cycles
                pieces = np.clip(pieces, previous - 1, previous + 1)
            pieces = admissible.loosened(pieces)
        return (
            Sets(pieces, bounds.sides(point.states, point.multipliers)) if bounds else Sets(pieces)
        )

    def _step(self, stage: Stage, point: Point, sets: Sets, forcing: float) -> tuple[Point, Newton]:
        """Put the held controls on their bounds, and minimize over the others."""
        objective, admissible = self._objective, self._admissible
        held, free = point.control, sets.pieces % 2 == 1
        if not admissible.is_everything:
            held = np.where(free, held, admissible.corners(sets.pieces))
            held = admissible.restored(held, free, objective.curvature)
        if stage.springs:
            point = objective.given(held, point.multipliers * (sets.sides != 0))
        elif not np.array_equal(held, point.control):
            point = objective.at(held)
        newton, multipliers = self._newton(self._solve, stage, point, sets, forcing)
        if not newton.step.any() and multipliers is point.multipliers:
            return point, newton
        return objective.given(held + newton.step, multipliers), newton

    def _newton(
        self, solve: LinearSolver, stage: Stage, point: Point, sets: Sets, forcing: float
    ) -> tuple[Newton, Array]:
        """The step of the free controls, and the multipliers after it."""
        free = sets.pieces % 2 == 1
        gradient = self._admissible.on_face(stage.gradient(point), sets.pieces)
        system = NewtonSystem(point.control, gradient, free, stage.damping, forcing=forcing)
        if stage.springs and sets.sides.any():
            loads = stage.springs.pull(point.states, sets.sides) - point.multipliers
            stiffness = stage.springs.stiffness(sets.sides)
            newton = solve(system._replace(springs=stiffness, loads=loads))
            # They follow the step, as the springs would magnify the rounding in a new state.
            return newton, point.multipliers + loads + stiffness * newton.states(self._objective)
        if not gradient[free].any():
            return Newton(np.zeros(len(free)), 0, True), point.multipliers
        return solve(system), point.multipliers

    def _feasible(self, point: Point) -> Point:
        admissible, u = self._admissible, point.control
        if admissible.is_everything or ((admissible.low <= u) & (u <= admissible.high)).all():
            return point
        return self._objective.given(self._objective.project(u), point.multipliers)
