"""Damped Newton for control problems whose state equation has a reaction.

Each step solves the linear problem that agrees with the nonlinear one to second order, with all of
its bounds and costs, and then searches along the way there. The optimum found is a local one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array, largest
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.steps import Outcome, Step, Stopping
from graphpde.equations.semilinear import Semilinear
from graphpde.errors import ConvergenceError, ProblemError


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

    def minimize(
        self, start: Point, stopping: Stopping, max_steps: int
    ) -> tuple[Outcome, ReducedObjective]:
        """Also returns the problem as linearized at the last iterate."""
        now, history, failure = self._at(start, None), list[Step](), None
        residual, stalls = self._judge(now.objective, now.point), 0
        while failure is None and (residual > stopping.tol or not history):
            tol = float(np.clip(0.1 * residual**2, stopping.tol / 2, max(1e-4, stopping.tol / 2)))
            counts, active, following = list[int](), 0, None
            adjoints = np.atleast_2d(
                now.objective.equation.adjoint(now.point.control, self._loads(now)).values
            )
            for convex in (
                False,
                True,
            ):  # where the Hessian is not definite, its convex part serves
                curved = self._equation.curved(
                    now.objective.equation, now.states, adjoints[-len(now.states) :], convex
                )
                model = self._objective.on(curved)
                outcome = self._solved(
                    model, now.point if history else None, replace(stopping, tol=tol), convex
                )
                if outcome is not None:
                    counts += [count for step in outcome.history for count in step.solves]
                    active = outcome.history[-1].active
                    if following := self._search(now, outcome.point, convex):
                        break
            previous = residual
            if following:
                now, residual = following, self._judge(following.objective, following.point)
            history.append(Step(now.point.value, residual, active, tuple(counts)))
            stalls = stalls + 1 if previous / 2 < residual < 1e-7 or residual == previous else 0
            if residual <= stopping.tol:
                break
            if not following or stalls == 5:
                failure = "no step lowers the objective any further"
            elif len(history) == max_steps:
                failure = f"the optimizer reached its limit of {max_steps} steps"
        return Outcome(now.point, tuple(history), failure), now.objective

    def _loads(self, now: Iterate) -> Array | None:
        return now.point.multipliers if self._objective.bounds else None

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

    def _solved(
        self, model: ReducedObjective, start: Point | None, stopping: Stopping, convex: bool
    ) -> Outcome | None:
        if convex:
            return self._inner(model, start, stopping, 1000)
        try:
            with np.errstate(all="ignore"):
                outcome = self._inner(
                    model,
                    start,
                    replace(stopping, max_iterations=min(stopping.max_iterations, 2000)),
                    40,
                )
        except ProblemError:  # the convex model will say so again if the problem is at fault
            return None
        return None if outcome.failure else outcome

    def _search(self, now: Iterate, goal: Point, persist: bool) -> Iterate | None:
        """Halve the step until the objective falls, with a price on leaving exact state bounds."""
        bounds, here = self._objective.bounds, now.point
        price = (
            2 * largest(goal.multipliers / bounds.weights) if bounds and not bounds.penalty else 0.0
        )

        def merit(point: Point) -> float:
            if not (bounds and price):
                return point.value
            return point.value + price * float(
                np.vdot(bounds.weights, abs(bounds.excess(point.states)))
            )

        first, noise = merit(here), 1e-11 * abs(here.value)
        promised = merit(goal) - first
        if not promised <= noise and not persist:
            return None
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
            if merit(trial.point) - first <= 1e-4 * length * min(promised, 0) + max(
                noise, 2 * promised
            ):
                return trial
        return None
