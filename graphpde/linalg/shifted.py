"""Solvers for one matrix under changing shifts, which share what they can of their set-ups."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from graphpde.linalg.multigrid import Multigrid
from graphpde.support.arrays import Array, LinearMap

_SLACK = 1.5  # the ratio within which one shift may stand for another


class ShiftedSolvers:
    """Preconditioners for ``matrix(shift)``, where a shift is an array of numbers ≥ 0.

    A solver that was made for about the same shift, in this call or the last, is reused. With
    `factor` the solvers are exact. Without it they are multigrid cycles, which all share the
    interpolations of the first.
    """

    def __init__(
        self,
        matrix: Callable[[Array], sparse.sparray],
        factor: Callable[[sparse.sparray], LinearMap] | None,
        cycles: int,
    ) -> None:
        self._matrix = matrix
        self._factor = factor
        self._cycles = cycles
        self._kept: list[tuple[Array, LinearMap]] = []
        self._first: Multigrid | None = None

    def __call__(self, shifts: Array, floor: Array | float = 0.0) -> list[tuple[Array, LinearMap]]:
        """Return a nearby shift and its solver for each row of `shifts`.

        Differences between shifts that are below `floor` are ignored.
        """
        older = self._kept
        self._kept = []
        for number, shift in enumerate(shifts):
            for pair in (*self._kept[-1:], *older[number : number + 1]):
                low, high = np.minimum(pair[0], shift), np.maximum(pair[0], shift)
                if (high <= _SLACK * low + floor).all():
                    break
            else:
                pair = shift, self._made(self._matrix(shift))
            self._kept.append(pair)
        return list(self._kept)

    def _made(self, matrix: sparse.sparray) -> LinearMap:
        if self._factor:
            return self._factor(matrix)
        solver = Multigrid(matrix, self._cycles, self._first)
        self._first = self._first or solver
        return solver
