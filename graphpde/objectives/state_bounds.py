"""Bounds on the state, held exactly or by the Moreau-Yosida penalty.

The penalty is equation (27) of Barker, Rees and Stoll (2016). Both are one condition on the states
y and their multipliers ν. With the nodes' weights D, the point z = y − penalty ν / D lies within
the bounds, and ν is 0 unless z is on one of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from graphpde.equations.base import State
from graphpde.objectives.term import Term
from graphpde.support.arrays import Array, clip, dot, largest


@dataclass(frozen=True, eq=False)
class StateBounds(Term):
    """The bounds low ≤ y ≤ high on the state. `penalty` is 0 if they must hold exactly.

    The arrays have a row for each step and a column for each node.
    """

    low: Array
    high: Array
    weights: Array
    penalty: float

    @property
    def is_bounded(self) -> Array:
        """A mask of the states that have a finite bound."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def excess(self, states: Array) -> Array:
        """Return the signed distance by which each state lies outside its bounds."""
        return states - clip(states, self.low, self.high)

    def value(self, state: State) -> float:
        return self.penalty_cost(state.at_steps) if self.penalty else 0.0

    def stretching(self, state: State) -> Array | float:
        if not self.penalty:
            return 0.0
        costs = (self.weights * self.excess(state.at_steps) ** 2).sum(axis=0) / (2 * self.penalty)
        space = state.equation.space
        return space.lumped_integrals(costs / space.weights)

    def penalty_cost(self, states: Array) -> float:
        if not self.penalty:
            return 0.0
        return float(dot(self.weights, self.excess(states) ** 2)) / (2 * self.penalty)

    def error(self, states: Array, multipliers: Array, stiffness: float) -> float:
        """Return the largest violation of the condition on the states and their multipliers.

        `stiffness` converts multipliers into the units of the states.
        """
        density = multipliers / self.weights
        z = states - self.penalty * density if self.penalty else states
        return largest(clip(density / -stiffness, z - self.high, z - self.low))

    def sides(self, states: Array, multipliers: Array | None = None) -> Array:
        """Return −1 where the lower bound is to be held next, +1 for the upper, and else 0."""
        above, below = states > self.high, states < self.low
        if multipliers is not None:  # a held node is let go once it pulls the wrong way
            held = multipliers != 0
            z = states - self.penalty * multipliers / self.weights
            upper = z - self.low >= self.high - z
            above = np.where(held, (multipliers > 0) & (upper | (self.low == self.high)), above)
            below = np.where(held, (multipliers < 0) & (~upper | (self.low == self.high)), below)
        return above.astype(np.int8) - below


@dataclass(frozen=True, eq=False)
class AugmentedLagrangian:
    """The state bounds as a smooth `penalty`, shifted by an `estimate` of their multipliers.

    If `penalty` is the bounds' own, the shift is 0.
    """

    bounds: StateBounds
    penalty: float
    estimate: Array

    def diagonal(self, sides: Array) -> Array:
        """Return the second derivative by the states, with the nodes on these `sides` held."""
        return (sides != 0) * self.bounds.weights / self.penalty

    def multipliers(self, states: Array, sides: Array | None = None) -> Array:
        """Return the first derivative by the states, with the nodes on these `sides` held.

        Without `sides`, the nodes outside the bounds are held.
        """
        bounds = self.bounds
        z = states + (self.penalty - bounds.penalty) * self.estimate / bounds.weights
        sides = bounds.sides(z) if sides is None else sides
        return self.diagonal(sides) * (z - np.choose(sides + 1, [bounds.low, z, bounds.high]))
