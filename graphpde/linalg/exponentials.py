"""Divided differences of the exponential, without cancellation."""

from __future__ import annotations

from math import factorial

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel

_BLOCK = 8192  # entries, which stay in the cache


def over_simplex(*rates: Array) -> Array:
    """Return ∫ exp(−rates · t) over t ≥ 0 with Σ t ≤ 1, for arrays 0 ≤ rates[0] ≤ rates[1] ≤ ...

    By Hermite and Genocchi, that is a divided difference of the exponential at 0 and the rates.
    It comes from the recurrence where they lie apart, and else from Taylor's series.

    >>> over_simplex(np.zeros(1), np.zeros(1)), over_simplex(np.array([1e9]))
    (array([0.5]), array([1.e-09]))
    """
    first, *others = rates
    last = np.maximum(rates[-1], 1e-300)
    if not others:
        return -np.expm1(-last) / last
    result = np.empty(last.shape)
    near = last < 1
    if not near.all():
        far = ~near
        lower = over_simplex(*(rate[far] for rate in rates[:-1]))
        upper = np.exp(-first[far]) * over_simplex(*((rate - first)[far] for rate in others))
        result[far] = (lower - upper) / last[far]
    if near.any():
        result[near] = _by_series(np.array([rate[near] for rate in rates]))
    return result


def _by_series(rates: Array) -> Array:
    """Return `over_simplex` for rows of rates below 1."""
    count = len(rates)
    result = np.full(rates.shape[1], 1 / factorial(count))
    for start in range(0, len(result), _BLOCK):
        small, total = -rates[:, start : start + _BLOCK], result[start : start + _BLOCK]
        sums = np.ones_like(small)  # the complete symmetric polynomials of the first few rates
        greatest, bound, degree = -float(small[-1].min()), 1.0, 0
        while (bound := bound * greatest / (degree := degree + 1)) > 2e-17:
            sums *= small
            for row in range(1, count):
                sums[row] += sums[row - 1]
            total += sums[-1] * (1 / factorial(degree + count))
    return result


@kernel(inline=True, allocates=False)
def mean_exp(first: float, last: float) -> float:
    """Return the mean of exp(−x) as x runs evenly from `first` to `last`."""
    width = abs(last - first)
    if width < 0.02:
        square = width * width
        return np.exp(-0.5 * (first + last)) * (1 + square * (1 / 24 + square * (1 / 1920)))
    return np.exp(-min(first, last)) * -np.expm1(-width) / width


@kernel(allocates=False)
def triangle_exp(a: float, b: float, c: float) -> float:
    """Return ∫ exp(−x) over a triangle of area ½, for the linear x with these corner values."""
    low, high = min(a, b, c), max(a, b, c)
    middle = max(min(a, b), min(max(a, b), c))
    if high - low > 0.1:
        return (mean_exp(low, middle) - mean_exp(middle, high)) / (high - low)
    power = symmetric = 1.0
    weight = total = 0.5
    degree = 0
    while abs(weight * symmetric) > 1e-17:
        degree += 1
        power *= low - middle
        symmetric = symmetric * (low - high) + power
        weight /= degree + 2
        total += weight * symmetric
    return np.exp(-low) * total
