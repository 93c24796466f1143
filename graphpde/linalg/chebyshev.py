"""Chebyshev semi-iteration: a fixed linear approximation to the inverse of a mass matrix."""

from __future__ import annotations

from scipy import sparse

from graphpde.arrays import Array, LinearMap


def chebyshev(matrix: sparse.sparray, low: float, high: float, steps: int = 12) -> LinearMap:
    """Approximate the inverse, given that diag⁻¹ · matrix has its spectrum in [low, high]."""
    centre, radius = (high + low) / 2, (high - low) / 2
    inverse_diagonal = 1 / matrix.diagonal()

    def apply(rhs: Array) -> Array:
        ratio = radius / centre
        x = update = inverse_diagonal * rhs / centre
        for _ in range(steps - 1):
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            correction = inverse_diagonal * (rhs - matrix @ x)
            update = ratio * (previous * update + 2 / radius * correction)
            x = x + update
        return x

    return apply
