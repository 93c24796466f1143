"""The nonsmooth parts of a problem: control bounds, the L1 cost, and sums that must balance.

Each control has one of five *statuses*, which are numbered from left to right: at its lower bound,
below its kink, at the kink, above it, and at its upper bound. The kink is the admissible value
nearest to 0, or without an L1 cost the lower bound. So a control with an odd status is free.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from graphpde.equations.base import State
from graphpde.equations.null_space import Balance
from graphpde.linalg.roots import falling_roots
from graphpde.objectives.term import Term
from graphpde.spaces.patches.patch import Subdomain
from graphpde.support.arrays import Array, LinearMap, clip, dot
from graphpde.support.errors import ProblemError

LOW, BELOW, KINK, ABOVE, HIGH = range(5)


@dataclass(frozen=True, eq=False)
class Admissible(Term):
    """The constraints low ≤ u ≤ high, with the L1 cost Σ slopes |u| and an optional `balance`."""

    low: Array
    high: Array
    slopes: Array | None = None
    balance: Balance | None = None

    @classmethod
    def of(
        cls, low: Array, high: Array, slopes: Array | None, balance: Balance | None
    ) -> Admissible:
        """Check that the balance can be met, and fix the controls that it leaves no choice."""
        if balance is None:
            return cls(low.ravel(), high.ravel(), slopes)
        levels = np.full(len(balance.goal), np.inf)
        low = np.r_[low, -levels]
        high = np.r_[high, levels]
        goal = balance.goal
        shared = balance.shares != 0
        rising = balance.shares > 0
        first, last = np.where(rising, low, high), np.where(rising, high, low)
        least, most = (balance.sums(np.where(shared, side, 0.0)) for side in (first, last))
        slack = 1e-13 * (balance.gross(np.where(np.isfinite(low), low, 0.0)) + abs(goal))
        if (missed := (goal < least - slack) | (goal > most + slack)).any():
            i = missed.argmax()
            raise ProblemError(
                f"no admissible control has a steady state: with potential 0 and no fixed value, "
                f"it must total {goal[i]:g} to balance the source and the flux, and its bounds "
                f"allow {least[i]:g} to {most[i]:g}; widen them, or give dirichlet=, robin= or a "
                "positive potential"
            )
        for total, side in ((least, first), (most, last)):
            forced = shared & (abs(total - goal) <= slack)[balance.group]
            low[forced] = high[forced] = side[forced]
        return cls(low, high, slopes, balance)

    @cached_property
    def is_everything(self) -> bool:
        """Whether no control has a bound or a kink."""
        return self.slopes is None and bool(np.isinf(self.low).all() and np.isinf(self.high).all())

    @cached_property
    def kink(self) -> Array:
        if self.slopes is None:
            return self.low
        return np.where(self.slopes > 0, clip(0.0, self.low, self.high), self.low)

    def value(self, state: State) -> float:
        return self.l1_cost(state.control)

    def stretching(self, state: State) -> Array | float:
        equation = state.equation
        patch = equation.actuator.patch
        if self.slopes is None or not isinstance(patch, Subdomain):
            return 0.0
        costs = equation.by_step(self.slopes * abs(state.control)) / equation.hold
        return patch.shared_out(costs.sum(axis=0))

    def l1_cost(self, control: Array) -> float:
        return 0.0 if self.slopes is None else dot(self.slopes, np.abs(control))

    def statuses(self, control: Array) -> Array:
        """Return the status of each control. One beyond a bound counts as at that bound."""
        statuses = (
            (control > self.kink).astype(np.int8)
            + (control >= self.kink)
            + (control > self.low)
            + (control >= self.high)
        )
        first, last = self._range
        return clip(statuses, first, last)

    def possible(self, statuses: Array) -> Array:
        """Return the nearest statuses that the controls can have, given their bounds and kinks."""
        statuses = clip(statuses, *self._range)
        at_infinity = (statuses % 2 == 0) & np.isinf(self.corners(statuses))
        return statuses + at_infinity * np.where(statuses == HIGH, np.int8(-1), np.int8(1))

    def corners(self, statuses: Array) -> Array:
        """Return the value at which each even status holds its control: a bound or the kink."""
        return np.where(statuses == KINK, self.kink, np.where(statuses < KINK, self.low, self.high))

    def on_face(self, gradient: Array, statuses: Array) -> Array:
        """Return `gradient` plus the gradient of the L1 cost for controls with these statuses."""
        return (
            gradient if self.slopes is None else gradient + self.slopes * np.sign(statuses - KINK)
        )

    def loosened(self, statuses: Array) -> Array:
        """Return the statuses with one control freed in each balanced sum that has no free one.

        The multiplier of a sum is determined only if one of its controls is free.
        """
        if self.balance is None:
            return statuses
        shares, group, _ = self.balance
        stuck = (self.balance.gross(statuses % 2) == 0)[group] & (shares != 0)
        order = np.flatnonzero(stuck)[np.argsort((self.low == self.high)[stuck], kind="stable")]
        chosen = order[np.unique(group[order], return_index=True)[1]]
        statuses = statuses.copy()
        statuses[chosen] += np.where(statuses[chosen] == self._range[1][chosen], -1, 1).astype(
            np.int8
        )
        return statuses

    def move(self, control: Array, gradient: Array, metric: Array) -> Array:
        """Return what a proximal gradient step in a diagonal `metric` subtracts from a control."""
        if self.balance:
            gradient = self.with_multiplier(gradient, self.multiplier(control, gradient, metric))
        return self._move(control, gradient / metric, metric)

    def step(self, control: Array, gradient: Array, metric: Array) -> Array:
        """Return the control after a proximal gradient step, hitting bounds and 0 exactly."""
        move = self.move(control, gradient, metric)
        if self.is_everything:
            return control - move
        ends = [move >= control - self.low, move <= control - self.high]
        return np.select(ends, [self.low, self.high], control - move)

    def project(self, control: Array, metric: Array) -> Array:
        """Return the nearest admissible control in a diagonal `metric`."""
        if self.balance is None:
            return clip(control, self.low, self.high)
        return replace(self, slopes=None).step(control, np.zeros(len(control)), metric)

    def restored(self, control: Array, free: Array, metric: Array) -> Array:
        """Return the nearest control that keeps the sums, moving only `free`, ignoring bounds."""
        if self.balance is None:
            return control
        shares, group, goal = self.balance
        drift = free * shares / metric
        total = self.balance.sums(drift)
        return (
            control + drift * ((goal - self.balance.sums(control)) / (total + (total == 0)))[group]
        )

    def with_multiplier(self, gradient: Array, multiplier: Array) -> Array:
        assert self.balance is not None
        return gradient + self.balance.shares * multiplier[self.balance.group]

    def multiplier(
        self, control: Array, gradient: Array, metric: Array, is_kept: bool = False
    ) -> Array:
        """Return the multiplier of each balanced sum with which `step` keeps that sum.

        `is_kept` says that the control already keeps its sums, whose rounding errors are then
        ignored.
        """
        assert self.balance is not None
        balance = self.balance
        drift = self.balance.shares / metric
        plain = gradient / metric
        surplus = (balance.sums(control) - balance.goal) * (not is_kept)

        def excess(guess: Array) -> tuple[Array, Array, Array]:
            move = self._move(control, plain + drift * guess[balance.group], metric)
            held = (move == control - self.low) | (move == control - self.high) | (move == control)
            terms = balance.gross(move) + abs(surplus)
            return surplus - balance.sums(move), balance.sums(drift * ~held), terms

        guess = (surplus - balance.sums(plain)) / balance.sums(drift)
        return guess if self.is_everything else falling_roots(excess, guess, balance.sums(drift))

    def dual_feasible(self, multiplier: Array, gradient: Array) -> Array:
        """Return the nearest multiplier under which no control gains from going to infinity."""
        assert self.balance is not None
        shares, group, goal = self.balance
        least, most = np.full(len(goal), -np.inf), np.full(len(goal), np.inf)
        for sign, limit in ((1, self.high), (-1, self.low)):
            rate = sign * gradient + (0.0 if self.slopes is None else self.slopes)
            for side, bound, tighter in ((1, least, np.maximum), (-1, most, np.minimum)):
                chosen = np.isinf(limit) & (side * sign * shares > 0)
                tighter.at(bound, group[chosen], -rate[chosen] / (sign * shares[chosen]))
        return clip(multiplier, np.minimum(least, most), np.maximum(least, most))

    def tangent(self, scale: Array, free: Array) -> tuple[LinearMap, LinearMap]:
        """Return a projection along `scale` onto steps that keep the sums, and its transpose."""
        assert self.balance is not None
        shares, group, _ = balance = self.balance
        total = balance.sums(scale * shares)
        normal = scale * shares / (total + (total == 0))[group]
        return (
            lambda step: step - normal * balance.sums(step)[group],
            lambda load: load - free * shares * np.bincount(group, normal * load)[group],
        )

    @cached_property
    def _range(self) -> tuple[Array, Array]:
        return (
            np.where(self.kink == self.low, np.int8(KINK), np.int8(LOW)),
            np.where(self.kink == self.high, np.int8(KINK), np.int8(HIGH)),
        )

    def _move(self, control: Array, move: Array, metric: Array) -> Array:
        if self.is_everything:
            return move
        if self.slopes is not None:
            shrink = self.slopes / metric
            move = clip(control, move - shrink, move + shrink)
        return clip(move, control - self.high, control - self.low)
