"""Chebyshev semi-iteration: a fixed linear approximation to the inverse of a mass matrix."""

from __future__ import annotations

import math

from graphpde.support.arrays import Array, LinearMap


def chebyshev(
    apply: LinearMap, inverse_diagonal: Array, spectrum: tuple[float, float], error: float
) -> LinearMap:
    """Return a map that applies the inverse of a matrix, up to a relative `error`.

    `apply` multiplies by the matrix, and `spectrum` bounds the eigenvalues of diagonal⁻¹ · matrix.
    Where `inverse_diagonal` is 0, the row and the column are left out.
    """
    low, high = spectrum
    if low == high:
        return lambda rhs: inverse_diagonal * rhs
    centre = (high + low) / 2
    radius = (high - low) / 2
    steps = math.ceil(math.acosh(1 / error) / math.acosh(centre / radius))

    def solve(rhs: Array) -> Array:
        ratio = radius / centre
        update = inverse_diagonal * rhs / centre
        x = update.copy()
        for _ in range(steps - 1):
            previous = ratio
            ratio = 1 / (2 * centre / radius - ratio)
            correction = rhs - apply(x)
            correction *= inverse_diagonal
            correction *= 2 * ratio / radius
            update *= ratio * previous
            update += correction
            x += update
        return x

    return solve
