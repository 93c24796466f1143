"""The objective as a function of the control alone, and the measure of optimality."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from graphpde.arrays import Array, LinearMap, largest
from graphpde.control.admissible import Admissible
from graphpde.control.cost import Cost
from graphpde.control.state_bounds import StateBounds
from graphpde.equations.base import StateEquation
from graphpde.errors import ProblemError
from graphpde.linalg.krylov import identity

if TYPE_CHECKING:
    from graphpde.control.steps import NewtonSystem


class Point(NamedTuple):
    """A control, with what was computed from it.

    The gradient leaves out the L1 cost. Under state bounds, it has the part of their `multipliers`.
    A variational control is the projection of a `trace`, and has a `cost` of its own.
    """

    control: Array
    value: float
    gradient: Array
    states: Array = np.empty(0)
    multipliers: Array = np.empty(0)
    trace: Array = np.empty(0)
    cost: float = 0.0


class ReducedObjective:
    """j(u) = misfit(u) + ½ u · R u, plus the L1 cost and the penalty on the state."""

    def __init__(
        self,
        equation: StateEquation,
        cost: Cost,
        admissible: Admissible,
        bounds: StateBounds | None,
    ) -> None:
        self.equation, self.cost, self.admissible, self.bounds = equation, cost, admissible, bounds

    def on(self, equation: StateEquation) -> ReducedObjective:
        """The same costs and bounds with another equation."""
        return ReducedObjective(equation, self.cost, self.admissible, self.bounds)

    def value(self, control: Array) -> float:
        """Solve the state equation alone."""
        value = self.equation.misfit(control) + float(
            control @ (self.cost @ control / 2 + self.cost.linear)
        )
        if self.bounds and self.bounds.penalty:
            value += self.bounds.value(self.equation.states(control))
        return value + self.admissible.value(control)

    def at(self, control: Array, pull: LinearMap | None = None) -> Point:
        """Solve the state and the adjoint equation. `pull` gives the multipliers for the states."""
        seen: list[Array] = []

        def watch(states: Array) -> Array:
            seen.extend((states, pull(states) if pull else np.zeros_like(states)))
            return seen[1]

        value, gradient = self.equation.evaluate(control, watch if self.bounds else None)
        costs = self.cost @ control
        value += float(control @ (costs / 2 + self.cost.linear)) + self.admissible.value(control)
        value += self.bounds.value(seen[0]) if self.bounds else 0.0
        states, multipliers = seen or (np.empty(0), np.empty(0))
        return Point(
            control, float(value), gradient + costs + self.cost.linear, states, multipliers
        )

    def given(self, control: Array, multipliers: Array) -> Point:
        """Like `at`, for known multipliers."""
        return self.at(control, lambda _: multipliers)

    def hessian(self, direction: Array, springs: Array | None = None) -> Array:
        """The Hessian times a vector, with `springs` added to the diagonal of the states' mass."""
        image = self.equation.hessian(direction, None if springs is None else lambda y: springs * y)
        image += self.cost @ direction
        return image

    def project(self, control: Array) -> Array:
        """The nearest admissible control."""
        if self.admissible.balance is None:
            return np.clip(control, self.admissible.low, self.admissible.high)
        return self.admissible.project(control, self.curvature)

    def tangent(self, system: NewtonSystem) -> tuple[LinearMap, LinearMap]:
        """The projection onto the free steps that keep any balance, and its transpose."""
        if self.admissible.balance is None:
            return identity, identity
        metric = self.cost.weights + (self.cost.weights == 0)
        if system.added is not None:
            metric = self.least_curvature + system.added
        return self.admissible.tangent(system.free / metric, system.free)

    @cached_property
    def origin(self) -> Point:
        """The point without control, or with the least that has a state."""
        control = np.zeros(self.cost.size)
        with np.errstate(over="ignore", invalid="ignore"):
            point = self.at(self.project(control) if self.admissible.balance else control)
        if not np.isfinite(point.value):
            raise ProblemError("the objective overflows; rescale the lengths or the data")
        return point

    @cached_property
    def local_curvature(self) -> Array:
        """See `StateEquation.local_curvature`. For a level, it is the Hessian's diagonal."""
        local = self.equation.local_curvature()
        if self.cost.size == self.cost.count:
            return local
        levels = (np.arange(self.cost.size) >= self.cost.count).astype(float)
        return np.r_[local, self.equation.hessian(levels)[self.cost.count :]]

    @cached_property
    def least_curvature(self) -> Array:
        """A positive diagonal that lies about below the Hessian if everything is observed."""
        least = self.cost.row_sums + self.local_curvature / 2
        return np.where(least > 0, least, 1e-9 * self.curvature)

    @cached_property
    def gain(self) -> float:
        """About the largest ratio of the misfit's Hessian to the control's mass matrix."""
        weights = self.cost.weights
        scale = np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)
        if self.admissible.balance is None:
            return largest(scale * self._row_sums)
        # The constants are not among the steps that keep the balance, so take two power steps.
        probe = scale * self.equation.hessian(
            np.random.default_rng(0).random(len(scale)) * (scale > 0)
        )
        return largest(scale * self.equation.hessian(probe)) / (largest(probe) or 1.0)

    @cached_property
    def sensitivity(self) -> Array:
        """A positive diagonal about above the misfit's Hessian: at vertices, its row sums."""
        cost = self.cost
        above = (
            self.gain * cost.weights
            if cost.is_function or self.admissible.balance
            else self._row_sums
        )
        above = np.maximum(above, self.local_curvature)
        return np.where(above > 0, above, cost.row_sums if cost.beta else above.max() or 1.0)

    @cached_property
    def curvature(self) -> Array:
        """A diagonal about above the whole Hessian."""
        return self.sensitivity + np.maximum(self.cost.row_sums, self.cost.diagonal)

    @cached_property
    def acts_everywhere(self) -> bool:
        """Whether the control is a source on the whole graph, and the whole is observed."""
        equation = self.equation
        everywhere = len(self.cost.patch.nodes) == equation.space.n_nodes
        return (
            equation.actuator.kind == "distributed"
            and everywhere
            and bool(equation.terms.observe.all())
        )

    @cached_property
    def least_damping(self) -> float:
        """The share of `sensitivity` that keeps a Newton step unique where beta does not."""
        seen = self.local_curvature.all() and self.equation.terms.observe.all()
        return 0.0 if self.cost.beta or seen else 1e-10

    @cached_property
    def _row_sums(self) -> Array:
        return np.abs(self.equation.hessian(np.ones(self.cost.size)))

    def scaled(self, gradient: Array) -> Array:
        """A gradient in the units of the control."""
        cost, scaled = self.cost, gradient / self.curvature
        if cost.smooths:  # a diagonal would hide smooth errors on a fine mesh
            smooth = cost.by_step(cost.smoother, gradient, 1 / (cost.tau * (cost.beta + self.gain)))
            scaled[: cost.count] = smooth[: cost.count]
        return scaled

    @cached_property
    def _data_size(self) -> float:
        """The size of control that the target asks for, or the source, whichever is larger."""
        wanted = self.equation.target_gradient()
        return max(largest(self.scaled(part)) for part in (wanted, self.origin.gradient - wanted))

    def size(self, control: Array) -> float:
        """The scale on which errors in the control are judged."""
        return max(largest(control), self._data_size) or 1.0

    def state_size(self, states: Array) -> float:
        """The scale on which errors in the state are judged."""
        return max(largest(states), largest(self.origin.states), self.equation.target_size()) or 1.0

    def residual(self, point: Point) -> float:
        """The largest relative move of a scaled proximal gradient step, or a state's error."""
        move = self.admissible.move(point.control, point.gradient, self.curvature)
        if self.cost.smooths:
            move = self.scaled(move * self.curvature)
        residual = largest(move) / self.size(point.control)
        if self.bounds is None:
            return residual
        error = self.bounds.error(point.states, point.multipliers)
        return max(residual, error / self.state_size(point.states))
