"""A constant that all data share, as atmospheric pressure or 273 K.

A flux is a difference of values, and would lose the digits that such a constant takes up. So a
linear equation is solved for the state minus its offset.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from graphpde.arrays import Array, is_uniform, largest
from graphpde.equations.conditions import Conditions
from graphpde.spaces import Space
from graphpde.spaces.terms import Terms

_SMALL = 0.1  # what is left of the data without the offset, at most


def common_offset(
    space: Space,
    terms: Terms,
    conditions: Conditions,
    sources: Sequence[Array],
    initial: Array | None = None,
) -> float:
    """The middle of the given values, if that constant nearly solves the equation; else 0.

    Otherwise the state may decay towards 0, and there its digits would be lost instead.
    """
    given = np.concatenate([*conditions.values, [] if initial is None else initial])
    if not len(given) and conditions.robin.any():  # the values that the Robin vertices tend to
        given = conditions.flux[0][conditions.robin != 0] / conditions.robin[conditions.robin != 0]
    if not len(given) or not is_uniform(terms.potential) or not space.keeps_constants(terms):
        return 0.0
    offset = float(given.min() + given.max()) / 2
    demands = (
        (offset, [given]),
        (offset * terms.potential.flat[0], sources),
        (offset * conditions.robin_loads(space), conditions.flux),
    )
    for wanted, samples in demands:
        if any(largest((x - wanted) * (wanted != 0)) > _SMALL * largest(wanted) for x in samples):
            return 0.0
    return offset
