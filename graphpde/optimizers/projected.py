"""A projected quasi-Newton method for a smooth function under bounds and one budget.

The controls that a gradient step would push against a bound go to it. The others take an L-BFGS
step, which keeps the budget if that binds (Bertsekas, Projected Newton methods, 1982).
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from graphpde.support.arrays import Array, clip, dot
from graphpde.support.progress import Progress

_MEMORY = 12
_NOISE = 1e-10  # of the objective, from the tolerance of the state's iterations

#: Gives the objective, which may be infinite, and a function for its gradient.
Function = Callable[[Array], tuple[float, Callable[[], Array]]]


@dataclass(frozen=True, eq=False)
class Budgeted:
    """The set low ≤ x ≤ high with weights · x ≤ budget. The weights are also its metric."""

    low: Array
    high: Array
    weights: Array
    budget: float = np.inf

    def nearest(self, x: Array) -> tuple[Array, float]:
        """Return the nearest point, and the shift of all entries that the budget causes."""
        low, high, shift = 0.0, np.inf, 0.0
        for _ in range(200):
            point = clip(x - shift, self.low, self.high)
            excess = dot(self.weights, point) - self.budget
            if excess <= 0 if not shift else abs(excess) <= 1e-14 * dot(self.weights, abs(point)):
                break
            low, high = (shift, high) if excess > 0 else (low, shift)
            slope = dot(self.weights, (x - shift > self.low) & (x - shift <= self.high))
            newton = shift + excess / slope if slope else np.inf
            far = 2 * shift + float(abs(x).max()) + 1e-300
            shift = newton if low < newton < high else far if high == np.inf else (low + high) / 2
            if shift in (low, high):
                break
        return point, shift


class Found(NamedTuple):
    """The last iterate. `residual` is its relative move under a projected gradient step."""

    x: Array
    value: float
    residual: float
    iterations: int


def minimize(
    function: Function, region: Budgeted, start: Array, tol: float, limit: int, bar: Progress
) -> Found:
    """Iterate from an admissible `start` until the residual meets `tol`, or no step helps."""
    weights, volume = region.weights, float(region.weights.sum())
    widths = region.high - region.low
    width = float(widths[widths < np.inf].max(initial=0.0))
    x = start
    value, slopes = function(x)
    gradient, first = slopes() / weights, abs(value)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    length = 0.0
    for iteration in range(limit + 1):
        size = max(np.sqrt(dot(weights, x * x) / volume), 1e-3 * width) or 1.0
        natural = size**2 * volume / (max(abs(value), 1e-4 * first) or 1.0)
        move = x - region.nearest(x - natural * gradient)[0]
        residual = float(np.sqrt(dot(weights, move * move) / volume) / size)
        bar.step(residual)
        if residual <= tol or iteration == limit:
            break
        length = length or (width or size) / 4 / float(abs(gradient).max())
        directions = [_direction(region, x, gradient, length, pairs)] * bool(pairs)
        for direction in (*directions, -length * gradient):
            if found := _searched(function, region, x, value, gradient, direction):
                break
            pairs.clear()
        else:
            break
        step, change = found[0] - x, found[2] - gradient
        x, value, gradient = found
        if (curvature := dot(weights * step, change)) > 0:
            pairs.append((step, change))
            length = dot(weights * step, step) / curvature
        else:
            length *= 4
    return Found(x, value, residual, iteration)


def _direction(
    region: Budgeted, x: Array, gradient: Array, length: float, pairs: deque[tuple[Array, Array]]
) -> Array:
    """Return the step to the bounds for the controls that are held, and L-BFGS's for the others."""
    target, shift = region.nearest(x - length * gradient)
    free = np.flatnonzero((target > region.low) & (target < region.high))
    direction, weights = target - x, region.weights[free]
    if not len(free):
        return direction

    def along(vector: Array) -> Array:
        return vector[free] - (dot(weights, vector[free]) / weights.sum() if shift else 0.0)

    kept = []
    slope = along(gradient)
    for step, change in ((along(a), along(b)) for a, b in reversed(pairs)):
        if (curvature := dot(weights * step, change)) > 1e-10 * np.sqrt(
            dot(weights, step**2) * dot(weights, change**2)
        ):
            amount = dot(weights * step, slope) / curvature
            slope = slope - amount * change
            kept.append((step, change, curvature, amount))
    slope *= kept[0][2] / dot(weights, kept[0][1] ** 2) if kept else length
    for step, change, curvature, amount in reversed(kept):
        slope += (amount - dot(weights * change, slope) / curvature) * step
    direction[free] = (dot(weights, direction[free]) / weights.sum() if shift else 0.0) - slope
    return direction


def _searched(
    function: Function, region: Budgeted, x: Array, value: float, gradient: Array, direction: Array
) -> tuple[Array, float, Array] | None:
    """Return the next point with its value and gradient, by backtracking along the projection."""
    share = 1.0
    for _ in range(25):
        point = region.nearest(x + share * direction)[0]
        step = region.weights * (point - x)
        if (promised := dot(step, gradient)) >= 0:
            share /= 4
            continue
        reached, slopes = function(point)
        if reached <= value + 1e-4 * promised + _NOISE * abs(value):
            new = slopes() / region.weights
            if reached <= value + 1e-4 * promised or dot(step, new) <= -promised / 2:
                return point, reached, new
        share *= float(np.clip(-promised / (2 * max(reached - value - promised, 1e-300)), 0.1, 0.5))
    return None
