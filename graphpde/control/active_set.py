"""Semismooth Newton as a primal-dual active set method, with a descent method as its safeguard."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array
from graphpde.control.admissible import Admissible
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.state_bounds import Springs
from graphpde.control.steps import LinearSolver, Newton, NewtonSystem, Outcome, Step

_PATIENCE = 8  # steps without progress
_EASY = 100  # the ratio of curvatures up to which the sets are found without damping
_FIRST_SOFTNESS, _LAST_SOFTNESS = 1e-2, 1e-8


class Sets(NamedTuple):
    """The piece of each control, and the side of each state, that a step assumes."""

    pieces: Array
    sides: Array = np.empty(0, np.int8)

    @property
    def key(self) -> int:
        return hash((self.pieces.tobytes(), self.sides.tobytes()))

    @property
    def active(self) -> int:
        return int(np.count_nonzero(self.pieces % 2 == 0) + np.count_nonzero(self.sides))

    def changes(self, other: Sets) -> int:
        return sum(int(np.count_nonzero(a != b)) for a, b in zip(self, other, strict=True))


class Start(NamedTuple):
    """A guess from an easier problem."""

    control: Array
    sets: Sets
    multipliers: Array | None = None


class ActiveSetMethod:
    """Each step guesses which bounds hold, and minimizes with those as equations.

    That takes few steps, but converges for certain only on M-matrices, which these Hessians are
    not. Three things help. A tiny beta is approached through a damping that falls from step to
    step, and a tiny penalty through softer springs. If the sets return all the same, or the
    residual stops falling, the remaining steps are feasible and lower the objective.
    """

    def __init__(self, objective: ReducedObjective, solve: LinearSolver, tol: float) -> None:
        self._objective, self._admissible = objective, objective.admissible
        self._solve, self._tol = solve, tol
        self._springs: Springs | None = None
        cost, bounds = objective.cost, objective.bounds
        # Without beta, only a trace of damping keeps the steps unique.
        definite = cost.beta or (
            objective.local_curvature.all() and objective.equation.terms.observe.all()
        )
        self._damping = self._last_damping = 0.0 if definite else 1e-10 * (objective.gain or 1.0)
        self._last_softness = (bounds.penalty or _LAST_SOFTNESS) if bounds else 0.0

    def minimize(self, max_steps: int, start: Start | None = None, persist: bool = True) -> Outcome:
        """Unless it is to `persist`, it gives up where the descent method would take over."""
        objective, tol = self._objective, self._tol
        point, sets = self._begin(start)
        history: list[Step] = []
        seen: set[int] = set()
        descending, on_minimum = False, True
        best, waited, repeats = np.inf, 0, 0
        failure: str | None = f"the optimizer reached its limit of {max_steps} steps"
        while len(history) < max_steps:
            if descending:
                point, sets, newton, on_minimum = self._descend(point, on_minimum)
            else:
                point, newton = self._primal_dual_step(point, sets)
            residual = objective.residual(point)
            history.append(Step(point.value, residual, sets.active, newton.iterations))

            seen.add(sets.key)
            previous, sets = sets, self._sets(point, objective.least_curvature, sets.pieces)
            settled = not sets.changes(previous)
            # Where multipliers vanish, rounding keeps the sets moving; two good steps will do.
            if residual <= tol and (settled or best <= tol or len(history) == max_steps):
                point = self._feasible(point)
                if objective.residual(point) <= tol:
                    failure = None
                    break
            if not newton.converged:
                failure = f"a linear solve ended unconverged after {newton.iterations} iterations"
                break
            if self._tighten(point, settled, not descending or (settled and on_minimum)):
                seen.clear()
                continue
            repeats = repeats + 1 if settled and on_minimum and not residual < best / 2 else 0
            if repeats == 3 or not np.isfinite(residual):
                failure = "rounding errors keep the residual from falling"
                break
            best, waited = (residual, 0) if residual < best else (best, waited + 1)
            descending |= not settled and (sets.key in seen or waited > _PATIENCE)
            if descending and not persist:
                failure = "the active sets do not settle"
                break
        return Outcome(self._feasible(point), tuple(history), failure)

    def _begin(self, start: Start | None) -> tuple[Point, Sets]:
        objective, bounds, cost = self._objective, self._objective.bounds, self._objective.cost
        point = objective.at(start.control) if start else objective.origin
        if bounds:
            anchor = (
                point.multipliers if not start or start.multipliers is None else start.multipliers
            )
            softness = self._last_softness if start else max(_FIRST_SOFTNESS, self._last_softness)
            self._springs = Springs(bounds, softness, anchor)
        if start:
            return point, start.sets
        kinked = not self._admissible.is_everything
        if kinked and cost.is_function and not cost.smooths and objective.gain > _EASY * cost.beta:
            self._damping = objective.gain / _EASY
        return point, self._sets(point, objective.curvature)

    def _tighten(self, point: Point, settled: bool, solved: bool) -> bool:
        """Go on along the path of easier problems, and tell whether any of it was left."""
        was_easier = self._damping > self._last_damping
        if was_easier:
            self._damping /= 100 if settled else 2
            if self._damping < max(self._objective.cost.beta, self._last_damping):
                self._damping = self._last_damping
        if (springs := self._springs) and solved:
            was_easier |= springs.softness > self._last_softness
            softness = max(springs.softness / (100 if settled else 5), self._last_softness)
            self._springs = Springs(springs.bounds, softness, point.multipliers)
        return was_easier

    def _sets(self, point: Point, metric: Array, previous: Array | None = None) -> Sets:
        admissible, bounds = self._admissible, self._objective.bounds
        if previous is not None and admissible.is_everything:
            pieces = previous
        else:
            if self._damping:
                metric = metric + self._damping * self._objective.cost.weights
            pieces = admissible.pieces(admissible.step(point.control, point.gradient, metric))
            if previous is not None:  # one piece at a time: a jump between bounds invites cycles
                pieces = np.clip(pieces, previous - 1, previous + 1)
            pieces = admissible.loosened(pieces)
        return (
            Sets(pieces, bounds.sides(point.states, point.multipliers)) if bounds else Sets(pieces)
        )

    def _at(self, control: Array) -> Point:
        return self._objective.at(control, self._springs.pull if self._springs else None)

    def _feasible(self, point: Point) -> Point:
        low, high = self._admissible.low, self._admissible.high
        if (
            self._admissible.is_everything
            or ((low <= point.control) & (point.control <= high)).all()
        ):
            return point
        return self._objective.at(
            self._objective.project(point.control), lambda _: point.multipliers
        )

    def _newton(self, point: Point, sets: Sets) -> tuple[Newton, Array | None]:
        """The step on a face, and the stiffness of the springs in it."""
        free, gradient = sets.pieces % 2 == 1, self._admissible.on_face(point.gradient, sets.pieces)
        springs = (
            self._springs.stiffness(sets.sides) if self._springs and sets.sides.any() else None
        )
        if not gradient[free].any():
            return Newton(np.zeros(len(free)), 0, True), springs
        added = self._damping * self._objective.cost.weights if self._damping else None
        return self._solve(NewtonSystem(point.control, gradient, free, added, springs)), springs

    def _arrive(self, point: Point, control: Array, springs: Array | None) -> Point:
        """The multipliers follow the step, as stiff springs would magnify a state's rounding."""
        multipliers = point.multipliers
        if springs is not None:
            rise = self._objective.equation.states(control - point.control, homogeneous=True)
            multipliers = multipliers + springs * rise
        return self._objective.at(control, lambda _: multipliers)

    def _primal_dual_step(self, point: Point, sets: Sets) -> tuple[Point, Newton]:
        held, springs = point.control, self._springs
        if not self._admissible.is_everything:
            face, free = self._admissible.face(sets.pieces), sets.pieces % 2 == 1
            low, high = np.where(free, -np.inf, face.low), np.where(free, np.inf, face.high)
            held = Admissible(low, high, None, face.balance).project(
                held, self._objective.curvature
            )
        if springs:
            point = self._objective.at(held, lambda states: springs.pull(states, sets.sides))
        elif not np.array_equal(held, point.control):
            point = self._objective.at(held)
        newton, stiffness = self._newton(point, sets)
        return self._arrive(point, held + newton.step, stiffness), newton

    def _descend(self, point: Point, release: bool) -> tuple[Point, Sets, Newton, bool]:
        """A projected Newton step on the current face, after a step off it if `release`."""
        admissible, metric, springs = self._admissible, self._objective.curvature, self._springs
        point = self._feasible(point)
        if springs:
            point = self._at(point.control)
        u, gradient = point.control, point.gradient
        if release and not admissible.is_everything:
            point = self._search(
                point, lambda t: admissible.step(u, gradient, metric / t), 2.0**-30
            )
        u, pieces = point.control, admissible.loosened(admissible.pieces(point.control))
        sets = (
            Sets(pieces, springs.bounds.sides(springs.shifted(point.states)))
            if springs
            else Sets(pieces)
        )
        face, (newton, stiffness) = admissible.face(pieces), self._newton(point, sets)
        moving = newton.step != 0
        room = np.where(newton.step > 0, face.high - u, face.low - u)
        reach = (room[moving] / newton.step[moving]).min(initial=np.inf)
        if reach >= 1:
            full = self._arrive(point, np.clip(u + newton.step, face.low, face.high), stiffness)
            if not springs or np.array_equal(
                springs.bounds.sides(full.states, full.multipliers), sets.sides
            ):
                return full, sets, newton, True
        shortest = 2.0**-30 if springs else reach * (1 + 1e-9) + 1e-15
        point = self._search(point, lambda t: face.project(u + t * newton.step, metric), shortest)
        return point, sets, newton, False

    def _search(self, point: Point, path: Callable[[float], Array], shortest: float) -> Point:
        """Backtrack along a path that starts downhill, no further than to `shortest`."""
        length, slopes = 1.0, self._admissible.slopes
        while True:
            trial = self._at(path(length))
            move = trial.control - point.control
            linear = move @ point.gradient
            if slopes is not None:
                linear += slopes @ (np.abs(trial.control) - np.abs(point.control))
            # The trapezoidal rule is exact on a quadratic, and free of cancellation.
            change = linear + move @ (trial.gradient - point.gradient) / 2
            if self._springs:
                change += self._springs.bend(point.states, trial.states)
            if change <= min(1e-2 * linear, 0) or length == shortest:
                return trial
            length = max(length / 2, shortest)
