"""Edges with constant coefficients as convolutions in time, whose cost ignores their intervals.

``response[j]`` holds the loads that an edge puts on its near and its far end, j + 1 steps after the
value 1 at the near end. A step is self-adjoint in the mass matrix, so the inner product of the
states i and j steps after that impulse is ``τ response[i + j]``. The misfit's Hessian between steps
k and l sums such terms over all later steps, which gives a Toeplitz minus a Hankel matrix.
`observe` is τ on the edges that are observed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from graphpde.arrays import Array
from graphpde.linalg.laplacian import symmetric_matrix
from graphpde.spaces.base import Convolution
from graphpde.spaces.network import lanes

_BLOCK = 16  # steps whose distant past is summed in one matrix product


def _misfit_tables(response: Array, last: float) -> tuple[Array, Array]:
    """The Hessian is τ times ``toeplitz[|k − l|] + hankel[k + l]``, if the `last` step has that
    weight.
    """
    sums = np.concatenate([response, np.zeros_like(response[:1]), np.zeros_like(response[:1])])
    for parity in (0, 1):
        sums[parity::2] = np.cumsum(sums[parity::2][::-1], axis=0)[::-1]
    hankel = (last - 1) * response - sums[2:]
    return sums[: (len(response) + 1) // 2], hankel[::-1]


class AlikeEdges(Convolution):
    """All edges respond alike, so the sums over time are taken at the vertices."""

    def __init__(self, response: Array, ends: Array, observe: Array, last: float) -> None:
        size = int(ends.max()) + 1
        steps = np.arange((len(response) + 1) // 2)
        self._all, self._observed = (
            (
                np.bincount(ends.ravel(), np.tile(weight, 2)),
                symmetric_matrix(ends[0], ends[1], weight, np.zeros(size)),
            )
            for weight in (np.ones(len(observe)), observe)
        )
        response = response[:, :, 0]
        toeplitz, hankel = _misfit_tables(response, last)
        lag = np.abs(steps[:, None] - steps)
        self._misfit = (toeplitz[lag] + hankel[steps[:, None] + steps]).transpose(0, 2, 1).copy()
        self._memory = response[np.maximum(lag - 1, 0)].transpose(0, 2, 1).copy()

    def march(self, solve: Callable[[int, Array], Array]) -> Array:
        degrees, adjacency = self._all
        history = np.empty((len(self._memory), len(degrees)))
        for start in range(0, len(history), _BLOCK):
            distant = np.tensordot(
                self._memory[start : start + _BLOCK, :, :start], history[:start], 1
            )
            for step, sums in enumerate(distant, start):
                near, far = sums + self._memory[step, :, start:step] @ history[start:step]
                history[step] = solve(step, degrees * near + adjacency @ far)
        return history

    def misfit_loads(self, history: Array) -> Array:
        degrees, adjacency = self._observed
        sums = np.tensordot(self._misfit, history, 1)
        return degrees * sums[:, 0] + (adjacency @ sums[:, 1].T).T


class UnlikeEdges(Convolution):
    """Each edge has its own response, to the sum and to the difference of its two end values."""

    def __init__(self, response: Array, ends: Array, observe: Array, last: float) -> None:
        self._ends = ends
        self._size = int(ends.max()) + 1
        response = np.array([self._mixed(loads) / 2 for loads in response])
        self._memory = response[: (len(response) + 1) // 2].copy()
        self._toeplitz, self._hankel = _misfit_tables(response * np.tile(observe, 2), last)

    def march(self, solve: Callable[[int, Array], Array]) -> Array:
        history = np.empty_like(self._memory)
        for step in range(len(history)):
            load = self._load(history, (self._memory, np.arange(step - 1, -1, -1)))
            history[step] = self._mixed(solve(step, load).take(self._ends))
        return history

    def misfit_loads(self, history: Array) -> Array:
        steps = np.arange(len(history))
        terms = (((self._toeplitz, np.abs(steps - k)), (self._hankel, steps + k)) for k in steps)
        return np.array([self._load(history, *pair) for pair in terms])

    def _load(self, history: Array, *terms: tuple[Array, Array]) -> Array:
        sums = np.zeros(self._ends.size)
        for table, rows in terms:
            lanes.convolve(table, rows, history, sums)
        return np.bincount(self._ends.ravel(), self._mixed(sums.reshape(2, -1)), self._size)

    @staticmethod
    def _mixed(pair: Array) -> Array:
        return np.concatenate([pair[0] + pair[1], pair[0] - pair[1]])
