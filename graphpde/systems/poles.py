"""Notice a step that jumps over a pole of the rates.

A rate such as −x / (K + x) looks the same on both sides of its pole. So an implicit step has a
false root beyond it, and an explicit step sees no error.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from graphpde.support.arrays import Array
from graphpde.systems.model import Model, Moment

_HALVINGS = 26
_STEEP = 100  # times the rates at both ends; a quotient such as x / (eˣ − 1) stays far below


def crosses_pole(model: Model, moment: Moment, start: Array, end: Array) -> bool:
    """Return whether some rate is infinite on the straight way between two states."""
    formulas = model.rates
    if not formulas.divisors.results:
        return False
    first: list[Any] = model.evaluation(start, moment).inputs
    last: list[Any] = model.evaluation(end, moment).inputs
    pairs = zip(formulas.divisors(first), formulas.divisors(last), strict=True)
    for k, (before, after) in enumerate(pairs):
        if not len(nodes := np.flatnonzero(before * after < 0)):
            continue
        ends = [[x[nodes] if np.ndim(x) else x for x in inputs] for inputs in (first, last)]
        share = np.full(len(nodes), 0.5)
        for halving in range(2, _HALVINGS):
            is_short = formulas.divisors(_between(ends, share))[k] * before[nodes] > 0
            share += np.where(is_short, 1.0, -1.0) / 2**halving
        rates = (formulas.values(x) for x in (_between(ends, share), *ends))
        if any(np.any(abs(x) > _STEEP * (abs(a) + abs(b))) for x, a, b in zip(*rates, strict=True)):
            return True
    return False


def _between(ends: list[list[Any]], share: Array) -> list[Any]:
    return [a + share * (b - a) if np.ndim(a) else a for a, b in zip(*ends, strict=True)]
