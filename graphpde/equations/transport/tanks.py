"""Well-mixed tanks, in closed form over each step.

A tank's volume V starts the step as its storage, and changes by the inflow I less the outflow O.
With the mass F that enters per time, its value solves V y′ = F − (I + robin) y. That has constant
coefficients in the time σ = ∫ dt / V.
"""

from __future__ import annotations

import numpy as np

from graphpde.linalg.exponentials import mean_exp, triangle_exp
from graphpde.support.arrays import Array, read_only
from graphpde.support.compiled import kernel

_DREGS = 1e-13  # the share of its volume that a tank keeps when it runs dry


def mixing(volumes: Array, arriving: Array, leaving: Array, robin: Array) -> Array:
    """Return the weights of a tank's first value and of F, in its mean and in its last value.

    They run along a new last axis. The volumes are in units of the flow in one step.
    """
    weights = np.empty((*arriving.shape, 4))
    parts = (
        np.broadcast_to(x, arriving.shape).ravel() for x in (volumes, arriving, leaving, robin)
    )
    _mix(*map(read_only, parts), weights.reshape(-1, 4))
    return weights


@kernel(allocates=False, work=lambda volumes, *_: 30 * len(volumes))
def _mix(volumes: Array, arriving: Array, leaving: Array, robin: Array, weights: Array) -> None:
    for k in range(len(volumes)):
        volume, loss = volumes[k], arriving[k] + robin[k]
        if volume > 0:
            growth = max((arriving[k] - leaving[k]) / volume, _DREGS - 1)
            swelling = np.log1p(growth)
            stretch = swelling / growth if growth != 0 else 1.0  # the first volume times σ
            sigma = stretch / volume
            weights[k, 0] = stretch * mean_exp(0.0, loss * sigma - swelling)
            weights[k, 1] = stretch * sigma * triangle_exp(0.0, -swelling, loss * sigma - swelling)
            weights[k, 2] = np.exp(-loss * sigma)
            weights[k, 3] = sigma * mean_exp(0.0, loss * sigma)
        else:  # an empty tank is a junction
            through = max(arriving[k], leaving[k]) + robin[k]
            weights[k, 0] = weights[k, 2] = 1.0 if through == 0 else 0.0
            weights[k, 1] = weights[k, 3] = 0.0 if through == 0 else 1 / through
