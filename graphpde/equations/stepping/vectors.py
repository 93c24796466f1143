"""Operations on whole vectors for the time loop. None of them makes a new array."""

from __future__ import annotations

import numpy as np

from graphpde.spaces.lanes import Rows
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel


@kernel(allocates=False)
def copy(source: Array, out: Array) -> None:
    """Copy a vector to the start of another."""
    for i in range(len(source)):
        out[i] = source[i]


@kernel(allocates=False)
def combine(a: float, x: Array, b: float, y: Array, out: Array) -> None:
    """Put a x + b y into `out`, which may be x or y."""
    for i in range(len(out)):
        out[i] = a * x[i] + b * y[i]


@kernel(allocates=False)
def take(source: Array, places: Array, out: Array) -> None:
    """Copy the entries of a vector at some places to the start of another."""
    for i in range(len(places)):
        out[i] = source[places[i]]


@kernel(allocates=False)
def add_at(factor: float, source: Array, places: Array, out: Array) -> None:
    """Add a multiple of a vector to some places of another. It is the transpose of `take`."""
    for i in range(len(places)):
        out[places[i]] += factor * source[i]


@kernel(allocates=False)
def add_from(source: Array, places: Array, out: Array) -> None:
    """Add the entries of a vector at some places to another."""
    for i in range(len(places)):
        out[i] += source[places[i]]


@kernel(allocates=False)
def multiply_rows(matrix: Rows, factor: float, x: Array, out: Array, is_added: bool) -> None:
    """Put a multiple of a sparse matrix times x into `out`, or add it to that."""
    starts, indices, values = matrix
    for row in range(len(starts) - 1):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[indices[entry]]
        out[row] = out[row] + factor * total if is_added else factor * total


@kernel(allocates=False)
def copy_and_compare(source: Array, out: Array) -> tuple[float, float]:
    """Copy a vector over another. Return the greatest change, and the greatest new entry.

    The change is NaN if an entry is. Numbers of one sign are ordered as their bits are, and a
    maximum of integers runs in vector instructions.
    """
    change = size = np.int64(0)
    for i in range(len(source)):
        change = max(change, np.float64(abs(source[i] - out[i])).view(np.int64))
        size = max(size, np.float64(abs(source[i])).view(np.int64))
        out[i] = source[i]
    return np.int64(change).view(np.float64), np.int64(size).view(np.float64)
