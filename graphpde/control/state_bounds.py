"""Bounds on the state, held exactly or by the Moreau-Yosida penalty.

Both are one condition on the states y and their multipliers ν. With the nodes' weights D, the
point z = y − penalty ν / D lies within the bounds, and ν is 0 unless z is on one of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from graphpde.arrays import Array, largest


@dataclass(frozen=True, eq=False)
class StateBounds:
    """Its arrays have a row for each step and a column for each node. `penalty` is 0 if exact."""

    low: Array
    high: Array
    weights: Array
    penalty: float

    @property
    def is_bounded(self) -> Array:
        """Which states have a finite bound."""
        return np.isfinite(self.low) | np.isfinite(self.high)

    def excess(self, states: Array) -> Array:
        """How far the states lie outside."""
        return states - np.clip(states, self.low, self.high)

    def value(self, states: Array) -> float:
        """The penalty's part of the objective."""
        if not self.penalty:
            return 0.0
        return float(np.vdot(self.weights, self.excess(states) ** 2)) / (2 * self.penalty)

    def error(self, states: Array, multipliers: Array, stiffness: float) -> float:
        """How far the condition is from holding. `stiffness` turns multipliers into states."""
        density = multipliers / self.weights
        z = states - self.penalty * density
        return largest(np.clip(-density / stiffness, z - self.high, z - self.low))

    def sides(self, states: Array, multipliers: Array | None = None) -> Array:
        """−1 where the lower bound is to be held next, and +1 for the upper."""
        above, below = states > self.high, states < self.low
        if multipliers is not None:  # a held node is let go once it pulls the wrong way
            held = multipliers != 0
            z = states - self.penalty * multipliers / self.weights
            upper = z - self.low >= self.high - z
            above = np.where(held, (multipliers > 0) & (upper | (self.low == self.high)), above)
            below = np.where(held, (multipliers < 0) & (~upper | (self.low == self.high)), below)
        return above.astype(np.int8) - below


@dataclass(frozen=True, eq=False)
class Springs:
    """The smooth penalty of one `softness`, shifted so that the multipliers `anchor` can stay.

    This is the augmented Lagrangian. If `softness` is the bounds' own penalty, it is that penalty.
    """

    bounds: StateBounds
    softness: float
    anchor: Array

    def shifted(self, states: Array) -> Array:
        """The states that the springs see."""
        return states + (self.softness - self.bounds.penalty) * self.anchor / self.bounds.weights

    def stiffness(self, sides: Array) -> Array:
        return (sides != 0) * self.bounds.weights / self.softness

    def pull(self, states: Array, sides: Array | None = None) -> Array:
        """The multipliers, where the nodes on these `sides`, or else those outside, are held."""
        z = self.shifted(states)
        sides = self.bounds.sides(z) if sides is None else sides
        return self.stiffness(sides) * (
            z - np.choose(sides + 1, [self.bounds.low, z, self.bounds.high])
        )
