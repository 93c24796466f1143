"""Attributes of edges and vertices, as one read-only array for each name."""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from graphpde.support.arrays import Array, frozen
from graphpde.support.errors import GraphError
from graphpde.support.memory import require_memory

Attributes: TypeAlias = Mapping[Any, Array]
LENGTH_NAMES = ("length", "len", "distance", "dist")
#: The attribute that holds the key of the opposite arc that was merged into each edge. It exists
#: only if some of these keys differ from the edges' own.
REVERSE_KEY = "_reverse_key"
_AMOUNTS = ("demand", "basedemand", "supply", "inflow", "emitter", "load", "population", "storage")
_SPARE_CELLS = 2 * 10**6
_CELLS_PER_VALUE = 200
_TRUTHS = {"true": True, "false": False}


def column(values: Iterable[Any]) -> Array:
    """Return a read-only copy as a boolean, integer or float array, or else as an object array.

    None stands for a missing value.
    """
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biuf":
        return frozen(np.array(values))
    items = values.tolist() if isinstance(values, np.ndarray) else list(values)
    kinds = {
        np.dtype(kind).kind if kind in np.ScalarType else "O" for kind in set(map(type, items))
    }
    with suppress(OverflowError):
        for allowed, dtype in (("b", bool), ("iu", np.int64), ("iuf", float)):
            if kinds <= set(allowed):
                return frozen(np.array(items, dtype))
    return frozen(np.fromiter(items, object, len(items)))


def is_too_sparse(rows: int, width: int, given: int) -> bool:
    """Return whether a table's size is out of all proportion to the `given` number of values."""
    return rows * width > _SPARE_CELLS + _CELLS_PER_VALUE * given


def columns(
    records: Sequence[Mapping[Any, Any]],
    defaults: Mapping[Any, Any] | None = None,
    *,
    limited: bool = True,
) -> dict[Any, Array]:
    """Turn one dictionary per item into one column per name, with `defaults` in its gaps.

    If `limited` is set, raise an error if the columns would be nearly all gaps.
    """
    defaults = defaults or {}
    distinct = {id(record): record for record in records}.values()
    names = dict.fromkeys(chain(defaults, *distinct))
    width = len(names) + sum(len(str(x)) // 20 for x in defaults.values())  # long text is parsed
    what = f"{len(names):,} attributes on each of {len(records):,} vertices or edges"
    cure = "take out the attributes that you do not need"
    if limited and is_too_sparse(len(records), width, len(records) + sum(map(len, distinct))):
        raise GraphError(
            f"{what} are past the limit, since nearly all their values are missing or repeated; "
            f"{cure}"
        )
    require_memory(16 * len(records) * len(names), what, cure, GraphError)
    gaps = ((name, defaults.get(name)) for name in names)
    return {name: column([record.get(name, gap) for record in records]) for name, gap in gaps}


def records(attributes: Attributes, count: int) -> list[dict[Any, Any]]:
    """Turn one column per name into one dictionary per item, without the missing values."""
    rows: list[dict[Any, Any]] = [{} for _ in range(count)]
    for name, values in attributes.items():
        for row, value in zip(rows, values.tolist(), strict=True):
            if value is not None:
                row[name] = value
    return rows


def take(attributes: Attributes, indices: Array) -> dict[Any, Array]:
    """Return the attributes of the items with these indices."""
    return {name: column(values[indices]) for name, values in attributes.items()}


def without_clashes(attributes: Attributes, taken: Container[Any]) -> dict[Any, Array]:
    """Return the attributes, with underscores appended to any names that are `taken`."""
    kept = {}
    for name, values in attributes.items():
        own = name
        while name in taken or (name != own and name in attributes):
            name += "_"
        kept[name] = values
    return kept


def equal(values: Array, first: Array, second: Array) -> Array:
    """Return, for each pair of items from `first` and `second`, whether their values are equal."""
    if values.dtype != object:
        return values[first] == values[second]
    pairs = zip(values[first].tolist(), values[second].tolist(), strict=True)
    return np.array([a is b or (a == b) is True for a, b in pairs], bool)


def differing(attributes: Attributes, first: Array, second: Array) -> list[Any]:
    """Return the attributes that differ between paired items, ignoring lengths and curves."""
    names = [name for name in attributes if not find_name([name], "geometry", *LENGTH_NAMES)]
    return [name for name in names if not equal(attributes[name], first, second).all()]


def numbers(values: Array) -> Array:
    """Return a column as floats. Text is parsed, and anything that is not a number becomes NaN."""
    try:
        return values.astype(float)
    except (TypeError, ValueError):
        if (flags := truths(values)) is not None:
            return flags.astype(float)
        return np.array([_number(value) for value in values.tolist()])


def truths(values: Array) -> Array | None:
    """Return a column as booleans if all its values are, or spell, true or false; else None."""
    if values.dtype != object:
        return values if values.dtype == bool else None
    flags = []
    for value in values.tolist():
        if not isinstance(value, str) or (flag := _TRUTHS.get(value.casefold())) is None:
            return None
        flags.append(flag)
    return column(flags)


def is_amount(name: Any) -> bool:
    """Return whether a vertex attribute adds up over vertices, like demand but not elevation."""
    return plain_name(name) in _AMOUNTS


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def find_name(names: Iterable[Hashable], *wanted: str) -> Any:
    """Return the first of `wanted` that is among `names` in any letter case, or None.

    The result is spelt as it is in `names`.
    """
    names = list(names)
    folded = {name.casefold(): name for name in reversed(names) if isinstance(name, str)}
    for name in wanted:
        if name in names:
            return name
        if name.casefold() in folded:
            return folded[name.casefold()]
    return None


def plain_name(name: Any) -> str:
    """Return only the letters and digits of a name, in lower case."""
    return re.sub(r"[\W_]+", "", str(name).casefold())
