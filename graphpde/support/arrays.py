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


def is_immutable(array: Any) -> bool:
    """Return whether an array is read-only, along with any array that it is a view of."""
    while isinstance(array, np.ndarray) and not array.flags.writeable:
        array = array.base
    return array is None


def read_only(array: Any, dtype: type = float) -> Array:
    """Return a contiguous, read-only view or copy, so that a kernel always gets the same type."""
    if type(array) is np.ndarray and array.dtype == dtype:
        flags = array.flags
        if flags.c_contiguous and not flags.writeable:
            return array
    return frozen(np.ascontiguousarray(array, dtype).view())


def offsets(counts: Array) -> Array:
    """Return where each run of a ragged array starts, followed by where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)])


def ragged(counts: Array) -> tuple[Array, Array]:
    """Return the run of each item of a ragged array, and its index in that run.

    >>> ragged(np.array([2, 0, 1]))
    (array([0, 0, 2]), array([0, 1, 0]))
    """
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - np.repeat(offsets(counts)[:-1], counts)


def ranks(keys: Array) -> Array:
    """Return for each of some small integers ≥ 0 how often it occurred before.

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
    """Return the index in `chosen` of each number below `size`, or −1 if it is absent.

    >>> places_in(np.array([2, 0]), 4).tolist()
    [1, -1, 0, -1]
    """
    places = np.full(size, -1, np.int32 if len(chosen) < 2**31 else np.int64)
    places[chosen] = np.arange(len(chosen))
    return places


def is_uniform(*arrays: Array) -> bool:
    """Return whether each array repeats a single value."""
    return all(array.min() == array.max() for array in arrays)


def largest(array: Array | float) -> float:
    """Return the largest absolute value, or 0 for an empty array."""
    return float(np.abs(array).max(initial=0.0))


def clip(values: Array | float, low: Array | float, high: Array | float) -> Array:
    """Clip values as `numpy.clip` does, but several times faster if the limits are arrays."""
    return np.minimum(np.maximum(values, low), high)


def dot(a: Array, b: Array) -> float:
    """Return the inner product, avoiding BLAS at sizes where its threads do not pay."""
    return float(
        np.einsum("i,i", a.ravel(), b.ravel()) if 10**4 < a.size < 10**6 else np.vdot(a, b)
    )


def is_mask(value: Any) -> bool:
    """Return whether `value` is a truth value, or a list or an array of them."""
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(x, bool | np.bool_) for x in value)
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.dtype(bool)


def is_plain_table(value: Any, shape: tuple[int, ...]) -> bool:
    """Return whether `value` is a plain array of floats with this shape, and without NaN."""
    is_plain = type(value) is np.ndarray and value.shape == shape and value.dtype == float
    return is_plain and not np.isnan(value).any()


def is_number(value: Any) -> bool:
    """Return whether `value` is a real number, and not a truth value."""
    return isinstance(value, Real) and not isinstance(value, bool)


def is_integer(value: Any) -> bool:
    """Return whether `value` is an integer, and not a truth value."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def with_positive_peak(vector: Array) -> Array:
    """Return the vector or its negative, whichever has a positive entry of largest size.

    Among entries whose sizes differ only by rounding, the first decides.
    """
    sizes = np.abs(vector)
    return vector * np.sign(vector[(sizes >= (1 - 1e-6) * sizes.max()).argmax()])
