"""The mass matrix of a linear element on an interval, for arrays and for compiled loops alike."""

from __future__ import annotations

from typing import Any


def overlap(lumped: bool) -> float:
    """Return the integral of the product of two neighbouring hat functions, per length."""
    return 0.0 if lumped else 1 / 6


def interval_mass(overlap: float, left: Any, right: Any) -> tuple[Any, Any]:
    """Multiply the mass matrix of an interval of length 1 by the values at its two ends."""
    shared = overlap * (right - left)
    return left / 2 + shared, right / 2 - shared
