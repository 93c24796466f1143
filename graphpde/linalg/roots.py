"""The roots of several falling, piecewise smooth functions of one variable each."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from graphpde.arrays import Array


def falling_roots(
    function: Callable[[Array], tuple[Array, Array, Array]], guess: Array, steepest: Array
) -> Array:
    """By Newton's method in a bracket. Across a plateau, the steps grow.

    `function` gives the values, the sizes of their slopes, which are at most `steepest`, and the
    sizes of the terms that the values were summed from.
    """
    below, above = np.full(len(guess), -np.inf), np.full(len(guess), np.inf)
    for count in range(200):
        excess, slope, terms = function(guess)
        done = (abs(excess) <= 1e-15 * (terms + slope * abs(guess))) | (
            above - below <= 1e-15 * abs(guess)
        )
        if done.all():
            break
        trial = guess + excess / np.where(slope > 0, slope, steepest / 4.0**count)
        below, above = np.where(excess > 0, guess, below), np.where(excess > 0, above, guess)
        strays = ((trial <= below) | (trial >= above)) & np.isfinite(above - below)
        trial[strays] = (below[strays] + above[strays]) / 2
        guess = np.where(done, guess, trial)
    return guess
