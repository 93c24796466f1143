"""A primal-dual interior-point method that follows an infeasible path.

Each bounded quantity t, a control or a state, is tied to *parts* z that lie strictly inside their
own bounds: t = Σ sign z + softness π, with the multiplier π. Under an L1 cost a control has the two
parts of u = w − v. The ties need not hold until the end. With parts and multipliers eliminated, a
Newton step is the usual one with more on the diagonals, so every linear solver serves.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array, largest
from graphpde.control.active_set import ActiveSetMethod, Sets, Start
from graphpde.control.feasibility import refuse_if_infeasible
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.steps import LinearSolver, NewtonSystem, Outcome, Step

_TO_BOUNDARY = 0.995
# A few parts near a kink would keep every step short. So this share of them is not waited for, and
# each stops on its own at `_BRAKE` of the way to its bound. Its tie takes up the difference.
_SPARED, _BRAKE = 0.05, 0.9
_STIFFEST = 1e11  # of a state's spring, relative to its weight
_LAST_GAP = 1e-18


class Parts(NamedTuple):
    """For each part, the quantity that owns it, and its sign, bounds and linear cost."""

    owner: Array
    sign: Array
    low: Array
    high: Array
    cost: Array


class Direction(NamedTuple):
    """A Newton step in all variables."""

    control: Array
    ties: Array
    parts: Array
    slacks: Array
    duals: Array


class InteriorPoint:
    """With a `reduction`, the barrier falls by that factor; otherwise by Mehrotra's rule.

    The products of slack and dual are measured against weights that carry the mesh and the scale
    of the data, so their mean, the *gap*, starts at 1 on every problem. The iterates never reach a
    bound. So at the end the bounds that they approach are imposed, and if that is not yet optimal,
    active set steps finish the work. The linear systems are solved to the relative `forcing`.
    """

    def __init__(
        self,
        objective: ReducedObjective,
        solve: LinearSolver,
        tol: float,
        reduction: float | None,
        forcing: float,
    ) -> None:
        self._objective, self._solve, self._tol = objective, solve, tol
        self._reduction, self._forcing = reduction, forcing
        admissible, bounds, origin = objective.admissible, objective.bounds, objective.origin
        self._free = admissible.low < admissible.high
        kinked = np.isfinite(admissible.low) | np.isfinite(admissible.high)
        if admissible.slopes is not None:
            kinked |= admissible.slopes > 0
        self._controls = np.flatnonzero(self._free & kinked)
        self._states = (
            np.flatnonzero(np.isfinite(bounds.low) | np.isfinite(bounds.high))
            if bounds
            else np.empty(0, int)
        )
        self._softness = np.zeros(len(self._controls) + len(self._states))
        if bounds:
            self._state_weights = bounds.weights.ravel()[self._states]
            self._softness[len(self._controls) :] = bounds.penalty / self._state_weights
        parts = Parts(*map(np.concatenate, zip(*self._split(), strict=True)))
        moving = parts.low < parts.high
        self._constant = np.bincount(
            parts.owner[~moving], (parts.sign * parts.low)[~moving], len(self._softness)
        )
        self._parts = parts = Parts(*(column[moving] for column in parts))
        lower, upper = (
            np.flatnonzero(np.isfinite(parts.low)),
            np.flatnonzero(np.isfinite(parts.high)),
        )
        self._side = np.r_[lower, upper]  # the part that each slack belongs to
        self._facing = np.r_[np.ones(len(lower)), -np.ones(len(upper))]
        self._limit = np.r_[parts.low[lower], parts.high[upper]]

        reach, weights = self._scales(origin)
        margin = np.minimum(reach[parts.owner], (parts.high - parts.low) / 2)
        self._z = np.clip(
            parts.sign * self._quantities(origin)[parts.owner],
            parts.low + margin,
            parts.high - margin,
        )
        self._slacks = self._facing * (self._z[self._side] - self._limit)
        self._weights = weights[parts.owner[self._side]]
        self._duals, self._ties = self._weights / self._slacks, np.zeros(len(self._softness))
        control = np.where(self._free, origin.control, admissible.low)
        control[self._controls] = self._sums(self._z)[: len(self._controls)]
        self._point = self._at(admissible.restored(control, self._free, objective.curvature))

    def minimize(self, max_steps: int) -> Outcome:
        objective, history, failure = self._objective, list[Step](), None
        gap, earlier, next_try, left = 1.0, None, 1e-5, 1.0
        while failure is None and len(self._slacks):
            before = self._slacks / self._duals
            iterations, converged, length = self._step(gap)
            gap, left = self._gap(self._slacks, self._duals), left * (1 - length)
            start = self._imposed(self._slacks / self._duals < before)
            point = self._point
            history.append(
                Step(point.value, objective.residual(point), start.sets.active, iterations)
            )
            if objective.bounds and left > 1e-6:
                refuse_if_infeasible(objective, point)
            if max(gap, left) <= self._tol**0.5:
                point = objective.given(start.control, start.multipliers)
                if gap <= self._tol and objective.residual(point) <= self._tol:
                    return Outcome(point, tuple(history), None)
            steady = earlier is not None and start.sets.changes(earlier) <= 1e-3 * start.sets.active
            stuck = gap < _LAST_GAP or length < 1e-8 or not converged
            if len(history) == max_steps:
                failure = f"the optimizer reached its limit of {max_steps} steps"
            elif stuck or (steady and max(gap, left) <= next_try):
                finish = ActiveSetMethod(objective, self._solve, self._tol)
                room = max_steps - len(history)
                outcome = finish.minimize(
                    room if stuck else min(room, 3), start, np.inf if stuck else 0
                )
                history += outcome.history
                if stuck or outcome.failure is None or len(history) == max_steps:
                    return outcome._replace(history=tuple(history))
                next_try = 1e-3 * gap
            earlier = start.sets
        if failure is None:  # nothing is bounded
            return ActiveSetMethod(objective, self._solve, self._tol).minimize(max_steps)
        return Outcome(objective.given(start.control, start.multipliers), tuple(history), failure)

    def _split(self) -> Iterator[Parts]:
        admissible, bounds, count = (
            self._objective.admissible,
            self._objective.bounds,
            len(self._controls),
        )
        low, high = admissible.low[self._controls], admissible.high[self._controls]
        owner, ones = np.arange(count), np.ones(count)
        if admissible.slopes is None:
            yield Parts(owner, ones, low, high, 0 * ones)
        else:
            slopes = admissible.slopes[self._controls]
            yield Parts(owner, ones, np.maximum(low, 0), np.maximum(high, 0), slopes)
            yield Parts(owner, -ones, np.maximum(-high, 0), np.maximum(-low, 0), slopes)
        if bounds:
            low, high, ones = (
                bounds.low.ravel()[self._states],
                bounds.high.ravel()[self._states],
                np.ones(len(self._states)),
            )
            yield Parts(count + np.arange(len(ones)), ones, low, high, 0 * ones)

    def _scales(self, origin: Point) -> tuple[Array, Array]:
        """For each quantity, how far inside its parts start, and the weight of their products."""
        objective, admissible, controls = (
            self._objective,
            self._objective.admissible,
            self._controls,
        )
        weights = objective.cost.weights[controls]
        width = largest((admissible.high - admissible.low)[controls]) / 2
        size = min(objective.size(objective.project(origin.control)), width)
        slope = largest(origin.gradient[controls] / weights) + size * largest(
            objective.sensitivity[controls] / weights + objective.cost.beta
        )
        if admissible.slopes is not None:
            slope += largest(admissible.slopes[controls] / weights)
        # A small beta lets the control grow far beyond what a first gradient step suggests.
        ratio = largest((objective.sensitivity / objective.least_curvature)[controls])
        size = min(size * min(1 + ratio, 1e8) ** 0.5, width)
        reach, products = np.full(len(controls), size), size * slope * weights
        if objective.bounds is None:
            return reach, products
        size = max(
            objective.state_size(origin.states), largest(objective.bounds.excess(origin.states))
        )
        return np.r_[reach, np.full(len(self._states), size)], np.r_[
            products, size**2 * self._state_weights
        ]

    def _quantities(self, point: Point) -> Array:
        return np.r_[point.control[self._controls], point.states.ravel()[self._states]]

    def _by_owner(self, values: Array) -> Array:
        return np.bincount(self._parts.owner, values, len(self._softness))

    def _by_part(self, values: Array) -> Array:
        return np.bincount(self._side, values, len(self._z))

    def _sums(self, z: Array) -> Array:
        return self._constant + self._by_owner(self._parts.sign * z)

    def _on_controls(self, values: Array) -> Array:
        result = np.zeros(len(self._free))
        result[self._controls] = values[: len(self._controls)]
        return result

    def _on_states(self, values: Array) -> Array:
        result = np.zeros(self._objective.origin.states.shape)
        result.ravel()[self._states] = values[len(self._controls) :]
        return result

    def _at(self, control: Array) -> Point:
        return self._objective.given(control, self._on_states(self._ties))

    def _gap(self, slacks: Array, duals: Array) -> float:
        return float(np.mean(slacks * duals / self._weights))

    def _step(self, gap: float) -> tuple[tuple[int, ...], bool, float]:
        """Returns the linear iterations, whether they converged, and the length of the step."""
        counts = []
        if self._reduction:
            goal = self._reduction * gap * self._weights
        else:
            direction, count, _ = self._direction(0.0, max(self._forcing, self._forcing**0.5 / 10))
            length = min(self._reach(direction), 1.0)
            counts.append(count)
            reached = self._gap(
                self._slacks + length * direction.slacks, self._duals + length * direction.duals
            )
            goal = (
                reached / gap
            ) ** 3 * gap * self._weights - length * direction.slacks * direction.duals
        direction, count, converged = self._direction(goal, self._forcing)
        spared = 0.0 if len(self._states) else _SPARED
        length = min(_TO_BOUNDARY * self._reach(direction, spared), 1.0) if converged else 0.0
        lengths, duals = np.full(len(self._z), length), self._duals + length * direction.duals
        if length > _TO_BOUNDARY * self._reach(direction):
            near = length * direction.slacks < -_BRAKE * self._slacks
            lengths[self._side[near]] = -_BRAKE * self._slacks[near] / direction.slacks[near]
            duals = np.maximum(duals, (1 - _BRAKE) * self._duals)
        self._ties = self._ties + length * direction.ties
        self._z = self._z + lengths * direction.parts
        self._slacks = self._slacks + lengths[self._side] * direction.slacks
        self._duals = duals
        self._point = self._at(self._point.control + length * direction.control)
        return (*counts, count), converged, float(length)

    def _direction(self, goal: Array | float, forcing: float) -> tuple[Direction, int, bool]:
        """The step towards ``slacks * duals = goal``."""
        parts, point, objective = self._parts, self._point, self._objective
        stiffness = self._by_part(self._duals / self._slacks)
        push = (
            parts.cost
            - parts.sign * self._ties[parts.owner]
            - self._by_part(self._facing * goal / self._slacks)
        )
        give = self._by_owner(1 / stiffness) + self._softness
        if len(self._states):
            give[len(self._controls) :] += 1 / (_STIFFEST * self._state_weights)
        offset = self._quantities(point) - self._sums(self._z) - self._softness * self._ties
        offset += self._by_owner(parts.sign * push / stiffness)

        gradient = point.gradient + self._on_controls(self._ties + offset / give)
        added = self._on_controls(1 / give) + objective.least_damping * objective.sensitivity
        springs, loads = (
            self._on_states(x / give) if len(self._states) else None for x in (1, offset)
        )
        newton = self._solve(
            NewtonSystem(point.control, gradient, self._free, added, springs, loads, forcing)
        )
        step, iterations, converged, _ = newton
        rise = newton.states(objective).ravel()[self._states] if len(self._states) else np.empty(0)
        ties = (np.r_[step[self._controls], rise] + offset) / give
        z = (parts.sign * ties[parts.owner] - push) / stiffness
        slacks = self._facing * z[self._side]
        duals = (goal - self._duals * slacks) / self._slacks - self._duals
        return Direction(step, ties, z, slacks, duals), iterations, converged

    def _reach(self, direction: Direction, spared: float = 0.0) -> float:
        """How far the slacks and the duals stay positive, but for the share `spared` of them."""
        falls = -np.minimum(direction.slacks / self._slacks, direction.duals / self._duals)
        rank = int((1 - spared) * len(falls) - 1e-9)
        fall = max(np.partition(falls, rank)[rank], falls.max() / 5)
        return 1 / fall if fall > 0 else np.inf

    def _imposed(self, approached: Array) -> Start:
        """The iterate with the bounds that it approaches as equations."""
        objective, admissible, count = (
            self._objective,
            self._objective.admissible,
            len(self._controls),
        )
        z, pushed = self._z.copy(), self._by_part(approached * self._facing * self._duals)
        nearest = np.argsort(-self._slacks[approached])  # of a part's two bounds, the nearer wins
        z[self._side[approached][nearest]] = self._limit[approached][nearest]
        control = self._point.control.copy()
        control[self._controls] = self._sums(z)[:count]
        control = np.clip(control, admissible.low, admissible.high)
        pieces = admissible.loosened(admissible.pieces(control))
        if admissible.balance:
            control = objective.project(
                admissible.restored(control, pieces % 2 == 1, objective.curvature)
            )
        if (bounds := objective.bounds) is None:
            return Start(control, Sets(pieces))
        held = (self._by_owner(pushed) != 0) | (self._by_owner(np.ones(len(z))) == 0)
        multipliers = self._on_states(self._ties * held)
        sides = np.sign(multipliers).astype(np.int8)
        sides *= np.isfinite(np.where(sides > 0, bounds.high, bounds.low))
        return Start(control, Sets(pieces, sides), multipliers * (sides != 0))
