"""Notice a step that jumps over a pole of the rates.

A rate such as −x / (K + x) looks the same on both sides of its pole. So an implicit step has a
false root beyond it, and an explicit step sees no error.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from graphpde.support.arrays import Array
from graphpde.systems.model import Model, Moment

_ROUNDS, _PARTS = 5, 32  # each round narrows the search for a divisor's root to one of the parts
_STEEP = 100  # times the rates at both ends; a quotient such as x / (eˣ − 1) stays far below


def crosses_pole(model: Model, moment: Moment, start: Array, end: Array) -> bool:
    """Return whether some rate is infinite on the straight way between two states."""
    formulas = model.rates
    if not formulas.divisors.results:
        return False
    first: list[Any] = model.evaluation(start, moment).inputs
    last: list[Any] = model.evaluation(end, moment).inputs
    pairs = zip(formulas.divisors(first), formulas.divisors(last), strict=True)
    crossings = [np.flatnonzero(before * after < 0) for before, after in pairs]
    if not len(nodes := np.concatenate(crossings)):
        return False
    own = np.repeat(np.arange(len(crossings)), [len(x) for x in crossings]), np.arange(len(nodes))
    ends = [[x[nodes, None] if np.ndim(x) else x for x in inputs] for inputs in (first, last)]
    share, width = np.zeros((len(nodes), 1)), 1.0
    for _ in range(_ROUNDS):
        width /= _PARTS
        divisors = formulas.divisors(_between(ends, share + width * np.arange(_PARTS)))
        values = np.array(np.broadcast_arrays(*divisors))[own]
        share += width * np.cumprod(values[:, 1:] * values[:, :1] > 0, axis=1).sum(1, keepdims=True)
    rates = (formulas.values(x) for x in (_between(ends, share + width / 2), *ends))
    return any(np.any(abs(x) > _STEEP * (abs(a) + abs(b))) for x, a, b in zip(*rates, strict=True))


def _between(ends: list[list[Any]], share: Array) -> list[Any]:
    return [a + share * (b - a) if np.ndim(a) else a for a, b in zip(*ends, strict=True)]
