"""The integrals of a reaction in one solve: its load, and the derivatives of that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from graphpde.equations.laws import Law
from graphpde.spaces.base import System
from graphpde.spaces.elements import Elements
from graphpde.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Reaction:
    """A law at one time, with the test functions of a system. See `System.tests`."""

    law: Law
    time: float
    tests: Array | None

    @classmethod
    def in_system(cls, law: Law, time: float, system: System) -> Reaction:
        """Return the reaction in a system. On the boundary its test functions are the basis."""
        return cls(law, time, system.tests if law.keyword == "reaction" else None)

    @property
    def elements(self) -> Elements:
        """The cells, intervals, facets or vertices on which it acts."""
        return self.law.elements

    def of(self, states: Array, derivative: int = 0) -> Array:
        """Return the function or a derivative, for states at the points of the rule."""
        return self.law.of(states, derivative, self.time)

    def values(self, y: Array, derivative: int = 0) -> Array:
        """Return the function or a derivative at the points of the rule. It may overflow."""
        return self.of(self.elements.at_points(y), derivative)

    def chords(self, y: Array) -> Array:
        """Return the slopes of the chords from the state 0, or of tangents that are steeper."""
        states = self.elements.at_points(y)
        slopes = self.values(y, 1)
        with np.errstate(all="ignore"):
            chords = (self.of(states) - self.of(np.zeros_like(states))) / states
        return np.where(np.isfinite(chords), np.maximum(chords, slopes), slopes)

    def overshoots(self, y: Array, following: Array) -> bool:
        """Return whether a Newton step takes the state through 0 where a sink has saturated.

        The tangent then drains a state that is no longer there, and beyond lie false roots.
        """
        if min(y.min(), following.min()) >= 0 or max(y.max(), following.max()) <= 0:
            return False
        crosses = self.elements.at_points(y) * np.sign(self.elements.at_points(following)) < 0
        return bool(crosses.any() and (self.chords(y) > 2 * abs(self.values(y, 1)))[crosses].any())

    def passes_pole(self, y: Array, following: Array) -> bool:
        """Return whether the function falls between two states although its slopes rise."""
        if not self.law.may_have_poles:
            return False
        first, last = self.elements.at_points(y), self.elements.at_points(following)
        rises = [self.of(states, 1) > 0 for states in (first, (first + last) / 2, last)]
        with np.errstate(all="ignore"):
            before = self.of(first)
            after = self.of(last)
            falls = np.sign(last - first) * (after - before) < -1e-6 * (abs(before) + abs(after))
        return bool((falls & np.all(rises, axis=0) & (abs(last - first) > 1e-6 * abs(first))).any())

    def load(self, y: Array) -> Array:
        """Return ∫ reaction(y) w for each test function w."""
        return self.elements.load(self.values(y), self.tests)

    def jacobian(self, slopes: Array) -> sparse.csr_array:
        """Return the derivative of `load`, for the function's slopes at the points of the rule."""
        return self.elements.mass(slopes, self.tests)

    def hessian(self, y: Array, adjoint: Array, concave: float) -> sparse.csr_array:
        """Return the Hessian of −adjoint · `load`, with a share of its `concave` part."""
        weight = -self.values(y, 2) * self.elements.at_points(adjoint, self.tests)
        return self.elements.mass(np.maximum(weight, concave * weight))
