"""The primal-dual active set method, with a descent method to take over if it cycles."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from graphpde.arrays import Array
from graphpde.control.reduced import Point, ReducedObjective


class Newton(NamedTuple):
    """The step to the minimum over some of the controls, and what it took."""

    step: Array
    iterations: int
    converged: bool


#: Takes a point and a mask of the controls that may move.
LinearSolver: TypeAlias = Callable[[Point, Array], Newton]


class Step(NamedTuple):
    """One step of the optimizer."""

    objective: float
    residual: float
    active: int  # the controls that were held at a bound
    linear_iterations: int


class Outcome(NamedTuple):
    """The last iterate, which is admissible, and why it is no solution if it is none."""

    point: Point
    history: tuple[Step, ...]
    failure: str | None


_PATIENCE = 8  # steps without progress


def minimize(
    objective: ReducedObjective, solve: LinearSolver, tol: float, max_steps: int
) -> Outcome:
    """Minimize within the bounds.

    The primal-dual method takes few steps, but converges for certain only on M-matrices, which
    these Hessians are not. If an active set returns, or the residual stops falling, the remaining
    steps are feasible and lower the objective, so that no face is minimized over twice.
    """
    point = objective.origin
    history: list[Step] = []
    sides = _sides(objective, point, objective.curvature)
    seen: set[bytes] = set()
    descending, on_minimum = False, True
    best, waited, repeats = np.inf, 0, 0
    failure: str | None = f"the optimizer reached its limit of {max_steps} steps"
    while len(history) < max_steps:
        if descending:
            point, free, newton, on_minimum = _descend(objective, solve, point, on_minimum)
        else:
            point, free, newton = _primal_dual_step(objective, solve, point, sides)
        residual = objective.residual(point)
        history.append(Step(point.value, residual, int((~free).sum()), newton.iterations))

        seen.add(sides.tobytes())
        previous, sides = sides, _sides(objective, point, objective.least_curvature)
        settled = np.array_equal(sides, previous)
        # Where multipliers vanish, rounding keeps the set from settling; two good steps will do.
        if residual <= tol and (settled or best <= tol or len(history) == max_steps):
            point = _admissible(objective, point)
            if objective.residual(point) <= tol:
                failure = None
                break
        if not newton.converged:
            failure = f"a linear solve ended unconverged after {newton.iterations} iterations"
            break
        repeats = repeats + 1 if settled and on_minimum and not residual < best / 2 else 0
        if repeats == 3 or not np.isfinite(residual):
            failure = "rounding errors keep the residual from falling"
            break
        best, waited = (residual, 0) if residual < best else (best, waited + 1)
        descending |= not settled and (sides.tobytes() in seen or waited > _PATIENCE)
    return Outcome(_admissible(objective, point), tuple(history), failure)


def _sides(objective: ReducedObjective, point: Point, curvature: Array) -> Array:
    """−1 for the controls that a gradient step takes below their bounds, and +1 above."""
    trial = point.control - point.gradient / curvature
    u, low, high = point.control, objective.low, objective.high
    above = (trial > high) & (u != low)  # released first: a jump between bounds invites cycles
    below = (trial < low) & (u != high)
    return np.where(low == high, np.int8(-1), above.astype(np.int8) - below)


def _moved(objective: ReducedObjective, point: Point, control: Array) -> Point:
    return point if np.array_equal(control, point.control) else objective.at(control)


def _admissible(objective: ReducedObjective, point: Point) -> Point:
    return _moved(objective, point, objective.clip(point.control))


def _newton(solve: LinearSolver, point: Point, free: Array) -> Newton:
    return (
        solve(point, free) if point.gradient[free].any() else Newton(np.zeros(len(free)), 0, True)
    )


def _primal_dual_step(
    objective: ReducedObjective, solve: LinearSolver, point: Point, sides: Array
) -> tuple[Point, Array, Newton]:
    held = np.choose(sides + 1, [objective.low, point.control, objective.high])
    newton = _newton(solve, _moved(objective, point, held), sides == 0)
    return objective.at(held + newton.step), sides == 0, newton


def _descend(
    objective: ReducedObjective, solve: LinearSolver, point: Point, release: bool
) -> tuple[Point, Array, Newton, bool]:
    """A projected Newton step on the current face; first a gradient step off it, if `release`."""
    point = _admissible(objective, point)
    if release:
        point = _search(objective, point, -objective.scaled(point.gradient), 2.0**-30)
    u = point.control
    free = (objective.low < u) & (u < objective.high)
    newton = _newton(solve, point, free)
    moving = newton.step != 0
    room = np.where(newton.step > 0, objective.high - u, objective.low - u)
    reach = (room[moving] / newton.step[moving]).min(initial=np.inf)
    if reach >= 1:
        return objective.at(objective.clip(u + newton.step)), free, newton, True
    point = _search(objective, point, newton.step, reach * (1 + 1e-9) + 1e-15)
    return point, free, newton, False


def _search(objective: ReducedObjective, point: Point, direction: Array, shortest: float) -> Point:
    """Backtrack along the projection of a descent direction, no further than to `shortest`."""
    length = 1.0
    while True:
        trial = objective.at(objective.clip(point.control + length * direction))
        move = trial.control - point.control
        change = move @ (point.gradient + trial.gradient) / 2  # exact, and free of cancellation
        if change <= min(1e-2 * (move @ point.gradient), 0) or length == shortest:
            return trial
        length = max(length / 2, shortest)
