"""Damped Newton for control problems whose state equation has a reaction.

Each step solves the linear problem that agrees with the nonlinear one to second order, with all of
its bounds and costs, and then searches along the way there. The optimum found is a local one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array, largest
from graphpde.control.certificate import relative_gap, share_of_objective
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.steps import Outcome, Step, Stopping
from graphpde.equations.semilinear import Semilinear
from graphpde.errors import ConvergenceError, ProblemError

_ROUGH = 1e-4  # the tolerance of the first models
_LEAPS = 2  # that may fail


class Iterate(NamedTuple):
    """A point, its states, and the problem with the equation linearized there."""

    point: Point
    states: Array
    objective: ReducedObjective


class DampedNewton:
    """`inner` solves a linear problem from a point, or from nothing; `judge` gives a residual."""

    def __init__(
        self,
        objective: ReducedObjective,
        equation: Semilinear,
        inner: Callable[[ReducedObjective, Point | None, Stopping, int], Outcome],
        judge: Callable[[ReducedObjective, Point], float],
    ) -> None:
        self._objective, self._equation, self._inner, self._judge = (
            objective,
            equation,
            inner,
            judge,
        )

        self._counts: list[int] = []
        self._active, self._concave = 0, 0.5

    def minimize(
        self, start: Point, stopping: Stopping, max_steps: int
    ) -> tuple[Outcome, ReducedObjective]:
        """Also returns the problem as linearized at the last iterate."""
        self._stopping, history, failure = stopping, list[Step](), None
        now, leaps, stalls = self._first(start), _LEAPS, 0
        residual = self._judge(now.objective, now.point)
        while failure is None:
            tol = float(np.clip(0.1 * residual**2, stopping.tol / 2, max(_ROUGH, stopping.tol / 2)))
            following, adjoints = None, self._adjoints(now.objective, now.point)
            for model, goal, is_last in self._models(now, adjoints, tol, warm=bool(history)):
                following, length = self._search(now, goal, is_last)
                if length < 0.5 and leaps:
                    landed = self._leap(model, goal)
                    if landed and self._merit(landed.point, goal) < self._merit(
                        (following or now).point, goal
                    ):
                        following = landed
                    else:
                        leaps -= 1
                if following:
                    break
            previous, value = residual, now.point.value
            if following:
                now, residual = following, self._judge(following.objective, following.point)
            history.append(Step(now.point.value, residual, self._active, tuple(self._counts)))
            self._counts.clear()
            creeps = (
                abs(residual - previous) <= 1e-4 * previous
            )  # as towards a fold of the equation
            stalls = stalls + 1 if creeps or previous / 2 < residual < 1e-7 else 0
            if residual <= stopping.tol and self._has_arrived(now, value - now.point.value):
                break
            if not following or stalls == 5:
                failure = "no step lowers the objective any further"
            elif len(history) == max_steps:
                failure = f"the optimizer reached its limit of {max_steps} steps"
        return Outcome(now.point, tuple(history), failure), now.objective

    def _has_arrived(self, now: Iterate, gained: float) -> bool:
        """Whether a small residual is no mere effect of a large control.

        It is not if the last step `gained` nothing, or if the linearized problem can gain nothing.
        """
        objective, point, tol = now.objective, now.point, self._stopping.tol
        if point.trace.size or share_of_objective(objective, point, abs(gained)) <= tol:
            return True
        return relative_gap(objective, point) <= tol

    def _first(self, start: Point) -> Iterate:
        """If the first control has no state, a leap from the state 0 may find one that has."""
        try:
            return self._at(start, None)
        except ConvergenceError:
            zero = np.zeros(
                (self._objective.equation.steps, self._objective.equation.space.n_nodes)
            )
            rest = Iterate(start, zero, self._objective.on(self._equation.linearized(zero)))
            for model, goal, _ in self._models(rest, zero, _ROUGH, warm=False):
                if landed := self._leap(model, goal):
                    return landed
            raise

    def _adjoints(self, objective: ReducedObjective, point: Point) -> Array:
        adjoint = objective.equation.adjoint(
            point.control, point.multipliers if objective.bounds else None
        )
        return np.atleast_2d(adjoint.values)[-objective.equation.steps :]

    def _models(
        self, now: Iterate, adjoints: Array, tol: float, warm: bool
    ) -> Iterator[tuple[ReducedObjective, Point, bool]]:
        """The quadratic model with its minimum, and whether it is the last that there is.

        As it may have none, models with less of the negative curvature follow, and one with none.
        """
        for concave in dict.fromkeys((1.0, self._concave, max(3 * self._concave - 2, 0.0), 0.0)):
            curved = self._equation.curved(now.objective.equation, now.states, adjoints, concave)
            model, limit = self._objective.on(curved), min(self._stopping.max_iterations, 2000)
            try:
                with np.errstate(all="ignore"):
                    stopping = replace(self._stopping, tol=tol, max_iterations=limit)
                    outcome = self._inner(
                        model, now.point if warm else None, stopping, 40 if concave else 100
                    )
            except ProblemError:
                if not concave:
                    raise
                continue
            self._counts += [count for step in outcome.history for count in step.solves]
            self._active = outcome.history[-1].active
            if not (concave and outcome.failure):
                self._concave = self._concave if concave == 1 else (1 + concave) / 2
                yield model, outcome.point, not concave

    def _leap(self, model: ReducedObjective, goal: Point) -> Iterate | None:
        """Steps that follow the models' states, and solve the state equation only at their end.

        They get on where the state is so sensitive to the control that a line search creeps.
        """
        try:
            states, last = model.equation.states(goal.control), np.inf
            for _ in range(10):
                near = Iterate(goal, states, self._objective.on(self._equation.linearized(states)))
                model, goal, _ = next(
                    self._models(near, self._adjoints(model, goal), 1e-6, warm=True)
                )
                states = model.equation.states(goal.control)
                if (change := largest(states - near.states)) <= 1e-3 * largest(states):
                    return self._at(goal, states)
                if not change < 2 * last:
                    break
                last = change
        except (ConvergenceError, ProblemError):
            pass
        return None

    def _at(self, point: Point, guess: Array | None) -> Iterate:
        states = self._equation.solve(point.control, guess)
        objective = self._objective.on(self._equation.linearized(states))
        if point.trace.size:  # a variational control carries its cost
            return Iterate(
                point._replace(value=objective.equation.misfit(point.control) + point.cost),
                states,
                objective,
            )
        multipliers = point.multipliers if point.multipliers.size else np.zeros_like(states)
        return Iterate(objective.given(point.control, multipliers), states, objective)

    def _merit(self, point: Point, goal: Point) -> float:
        """The objective, with a price above the multipliers on leaving exact state bounds."""
        bounds = self._objective.bounds
        if bounds is None or bounds.penalty:
            return point.value
        price = 2 * largest(goal.multipliers / bounds.weights)
        return point.value + price * float(
            np.vdot(bounds.weights, abs(bounds.excess(point.states)))
        )

    def _search(self, now: Iterate, goal: Point, persist: bool) -> tuple[Iterate | None, float]:
        """Halve the step until the merit falls. Also returns the length of the step."""
        here, first, noise = now.point, self._merit(now.point, goal), 1e-11 * abs(now.point.value)
        promised = self._merit(goal, goal) - first
        if not promised <= noise and not persist:
            return None, 1.0
        for length in 0.5 ** np.arange(40 if persist else 4):
            blend = {
                name: getattr(goal, name)
                if length == 1
                else (1 - length) * getattr(here, name) + length * getattr(goal, name)
                for name in ("control", "multipliers", "trace", "cost")
            }
            try:
                trial = self._at(goal._replace(**blend), now.states)
            except (ConvergenceError, ProblemError):
                continue
            if self._merit(trial.point, goal) - first <= 1e-4 * length * min(promised, 0) + max(
                noise, 2 * promised
            ):
                return trial, length
        return None, 0.0
