"""The variants of a problem that a sweep runs through."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from graphpde.control.checks import snapshot
from graphpde.spaces.data.labelled import is_table
from graphpde.support.arrays import is_number
from graphpde.support.errors import ProblemError


class Variant(NamedTuple):
    """One variant of a problem: the keywords that it changes, and the columns of its rows."""

    changes: dict[str, Any]
    columns: dict[str, Any]


def read_variants(
    scenarios: Any, keywords: Mapping[str, Any], check: Callable[[Mapping[str, Any]], Any]
) -> list[Variant]:
    """Return every scenario with every combination of keyword values, the last changing fastest.

    `check` raises if some changes have an unknown name.
    """
    axes = [] if scenarios is None else [_scenarios(scenarios, check)]
    for name, given in keywords.items():
        check({name: None})
        if axes and scenarios is not None and any(name in x.changes for x in axes[0]):
            raise ProblemError(f"{name} is both swept and part of a scenario; give it in one place")
        given = given.to_numpy() if is_table(given) and given.ndim == 1 else given
        is_list = isinstance(given, list | tuple | range) or (
            isinstance(given, np.ndarray) and given.ndim
        )
        if not is_list or not len(given):
            raise ProblemError(f"a sweep takes a list of values for {name}, not {given!r:.60}")
        values = (
            given.tolist() if isinstance(given, np.ndarray) and given.ndim == 1 else list(given)
        )
        if name.endswith("bounds") and any(map(is_number, values)):
            raise ProblemError(f"a sweep takes a list of pairs for {name}, as in [(0, 1), (0, 2)]")
        is_shown = all(is_number(x) or isinstance(x, str) for x in values)
        axes.append(
            [Variant({name: x}, {name: x if is_shown else k}) for k, x in enumerate(values)]
        )
    return [
        Variant(
            snapshot({name: x for part in parts for name, x in part.changes.items()}),
            {name: x for part in parts for name, x in part.columns.items()},
        )
        for parts in product(*axes)
    ]


def _scenarios(given: Any, check: Callable[[Mapping[str, Any]], Any]) -> list[Variant]:
    is_named = isinstance(given, Mapping)
    pairs = list(given.items() if is_named else enumerate(given) if np.iterable(given) else ())
    if not pairs or not all(isinstance(changes, Mapping) for _, changes in pairs):
        raise ProblemError(
            "scenarios must be a list of dictionaries of keywords, or a dictionary of named ones"
        )
    for _, changes in pairs:
        check(changes)
    return [Variant(dict(changes), {"scenario": name}) for name, changes in pairs]
