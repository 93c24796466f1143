"""A constant that all data share, as atmospheric pressure or 273 K.

A flux is a difference of values, and would lose the digits that such a constant takes up. So a
linear equation is solved for the state minus its offset.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from graphpde.equations.conditions import Conditions
from graphpde.spaces import Space
from graphpde.spaces.data.samples import Samples
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, is_uniform, largest

_SMALL = 0.1  # what is left of the data without the offset, at most


def common_offset(
    space: Space,
    terms: Terms,
    conditions: Conditions,
    samples: Mapping[str, Samples],
    initial: Array | None = None,
) -> float:
    """Return the middle of the given values if that constant nearly solves the equation, or else 0.

    Where it does not, the state may decay towards 0, and would lose its digits there instead.
    """
    if not is_uniform(terms.potential) or not space.keeps_constants(terms):
        return 0.0
    given = [
        x for rows in samples["dirichlet"].chunks() if rows.size for x in (rows.min(), rows.max())
    ]
    given += [] if initial is None else [initial.min(), initial.max()]
    if (
        not given and (leaks := conditions.robin != 0).any()
    ):  # the values that those vertices tend to
        given = list(conditions.flux[leaks] / conditions.robin[leaks])
    if not given or not (offset := float(min(given) + max(given)) / 2):
        return 0.0
    losses = offset * conditions.robin_loads(space)
    leaking = np.flatnonzero(losses)
    inflows = (samples["flux"].spread(rows, leaking) for rows in samples["flux"].chunks())
    demands = (
        (offset, [np.array(given)]),
        (offset * terms.potential.flat[0], samples["source"].chunks()),
        (losses[leaking], inflows),
    )
    for wanted, chunks in demands:
        if np.any(wanted) and any(largest(x - wanted) > _SMALL * largest(wanted) for x in chunks):
            return 0.0
    return offset
