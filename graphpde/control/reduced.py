"""The objective as a function of the control alone, and the measure of optimality."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from graphpde.arrays import Array, largest
from graphpde.equations.base import StateEquation
from graphpde.errors import ProblemError


class Point(NamedTuple):
    """A control, with the objective and the gradient that were computed from it."""

    control: Array
    value: float
    gradient: Array


class ReducedObjective:
    """j(u) = misfit(u) + ½ beta |u|², which is quadratic, for low ≤ u ≤ high."""

    def __init__(self, equation: StateEquation, beta: float, low: Array, high: Array) -> None:
        self.equation, self.low, self.high = equation, low.ravel(), high.ravel()
        self.cost = beta * (equation.time.step if equation.time else 1.0)

    def value(self, control: Array) -> float:
        """Solve the state equation alone."""
        return self.equation.misfit(control) + self._penalty(control)

    def at(self, control: Array) -> Point:
        """Solve the state and the adjoint equation."""
        misfit, gradient = self.equation.evaluate(control)
        return Point(control, misfit + self._penalty(control), gradient + self.cost * control)

    def _penalty(self, control: Array) -> float:
        return self.cost * float(control @ control) / 2

    def hessian(self, direction: Array) -> Array:
        """The Hessian times a vector."""
        return self.equation.hessian(direction) + self.cost * direction

    def clip(self, control: Array) -> Array:
        """The nearest admissible control."""
        return np.clip(control, self.low, self.high)

    @cached_property
    def origin(self) -> Point:
        """The point without control."""
        with np.errstate(over="ignore", invalid="ignore"):
            point = self.at(np.zeros(len(self.low)))
        if not np.isfinite(point.value):
            raise ProblemError("the objective overflows; rescale the lengths or the data")
        return point

    @cached_property
    def least_curvature(self) -> Array:
        """A diagonal that lies below the Hessian if everything is observed."""
        return self.cost + self.equation.local_curvature() / 2

    @cached_property
    def curvature(self) -> Array:
        """The Hessian's row sums: a diagonal above it, as long as its entries are positive."""
        row_sums = np.abs(self.hessian(np.ones(len(self.low))))
        return np.maximum(row_sums, self.cost + self.equation.local_curvature())

    def scaled(self, gradient: Array) -> Array:
        """A gradient in the units of the control."""
        return gradient / self.curvature

    @cached_property
    def _data_size(self) -> float:
        """The size of control that the target asks for, or the source, whichever is larger."""
        wanted = self.equation.target_gradient()
        return largest(np.maximum(abs(wanted), abs(self.origin.gradient - wanted)) / self.curvature)

    def size(self, control: Array) -> float:
        """The scale on which errors in the control are judged."""
        return max(largest(control), self._data_size) or 1.0

    def residual(self, point: Point) -> float:
        """The largest relative move of a projected, diagonally scaled gradient step."""
        u = point.control
        move = np.clip(self.scaled(point.gradient), u - self.high, u - self.low)
        return largest(move) / self.size(u)
