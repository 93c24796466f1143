"""Array types, and the few array idioms that every layer uses."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
LinearMap: TypeAlias = Callable[[Array], Array]


def frozen(array: Array) -> Array:
    """Make `array` read-only, and return it."""
    array.flags.writeable = False
    return array


def offsets(counts: Array) -> Array:
    """Where each run of a ragged array starts, followed by where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)])


def ragged(counts: Array) -> tuple[Array, Array]:
    """For each item of a ragged array, its run and its place in that run.

    >>> ragged(np.array([2, 0, 1]))
    (array([0, 0, 2]), array([0, 1, 0]))
    """
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - np.repeat(offsets(counts)[:-1], counts)


def ranks(keys: Array) -> Array:
    """For each of some small integers ≥ 0, how often it occurred before.

    >>> ranks(np.array([7, 3, 7, 7]))
    array([0, 0, 1, 2])
    """
    ordered, order = np.divmod(
        np.sort(keys * np.int64(len(keys)) + np.arange(len(keys))), max(len(keys), 1)
    )
    starts = np.flatnonzero(np.diff(ordered, prepend=-1))
    rank = np.empty(len(keys), int)
    rank[order] = ragged(np.diff(starts, append=len(keys)))[1]
    return rank


def places_in(chosen: Array, size: int) -> Array:
    """Where each of the numbers below `size` stands in `chosen`, or −1.

    >>> places_in(np.array([2, 0]), 4).tolist()
    [1, -1, 0, -1]
    """
    places = np.full(size, -1, np.int32 if len(chosen) < 2**31 else np.int64)
    places[chosen] = np.arange(len(chosen))
    return places


def is_uniform(*arrays: Array) -> bool:
    """Whether each array repeats a single value."""
    return all(array.min() == array.max() for array in arrays)


def largest(array: Array | float) -> float:
    """The maximum norm."""
    return float(np.abs(array).max(initial=0.0))


def clip(values: Array | float, low: Array | float, high: Array | float) -> Array:
    """Like numpy's, which is several times slower if the limits are arrays."""
    return np.minimum(np.maximum(values, low), high)


def dot(a: Array, b: Array) -> float:
    """The inner product. Up to this size BLAS's threads would cost more than they save."""
    return float(
        np.einsum("i,i", a.ravel(), b.ravel()) if 10**4 < a.size < 10**6 else np.vdot(a, b)
    )


def is_mask(value: Any) -> bool:
    """Whether `value` is a truth value, or a list or an array of them."""
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(x, bool | np.bool_) for x in value)
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool)


def is_number(value: Any) -> bool:
    """Whether `value` is a real number, and no truth value."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_integer(value: Any) -> bool:
    """Whether `value` is an integer, and no truth value."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def with_positive_peak(vector: Array) -> Array:
    """Itself or its negative. Of peaks that only rounding tells apart, the first decides."""
    sizes = np.abs(vector)
    return vector * np.sign(vector[(sizes >= (1 - 1e-6) * sizes.max()).argmax()])
