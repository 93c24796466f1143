"""The roots of several decreasing, piecewise smooth functions of one variable each."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from graphpde.linalg.newton import Report, Steps, run
from graphpde.support.arrays import Array


def falling_roots(
    function: Callable[[Array], tuple[Array, Array, Array]], guess: Array, steepest: Array
) -> Array:
    """Return a root of each decreasing function, found by Newton's method with a bracket.

    Where a function is flat, the steps grow until they have crossed the plateau.

    `function` gives the values, the sizes of their slopes, which are at most `steepest`, and the
    sizes of the terms that the values were summed from.
    """

    def steps(guess: Array) -> Steps[Array]:
        below = np.full(len(guess), -np.inf)
        above = np.full(len(guess), np.inf)
        least_slope = steepest
        while True:
            excess, slope, terms = function(guess)
            done = abs(excess) <= 1e-15 * (terms + slope * abs(guess))
            done |= above - below <= 1e-15 * abs(guess)
            yield Report(guess, done.all())
            trial = guess + excess / np.where(slope > 0, slope, least_slope)
            least_slope = least_slope / 4
            below = np.where(excess > 0, guess, below)
            above = np.where(excess > 0, above, guess)
            strays = ((trial <= below) | (trial >= above)) & np.isfinite(above - below)
            trial[strays] = (below[strays] + above[strays]) / 2
            guess = np.where(done, guess, trial)

    return run(steps(guess), guess, limit=200)[0]
