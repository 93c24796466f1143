"""Time schemes, as tables of shifted solves.

A step of length τ has one or more stages. Each solves

    (K + shift M) Y = shift M start + load,    shift = 1 / (diagonal τ)

where the start is a combination of the state before the step and the earlier stages, and the last
stage is the next state. These are the stiffly accurate, singly diagonally implicit Runge-Kutta
methods. The state, the adjoint and the optimality system all follow from the table. Data and
controls hold their values throughout a step.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.spaces.data.time import TimeGrid


@dataclass(frozen=True)
class TimeScheme:
    """``starts[i]`` weighs the state before the step, and then the stages before stage i."""

    diagonal: float
    starts: tuple[tuple[float, ...], ...]

    @property
    def stages(self) -> int:
        return len(self.starts)

    def shift(self, step: float) -> float:
        return 1 / (self.diagonal * step)

    @cached_property
    def earlier(self) -> Array:
        """For each stage, its start's weights of the solves 1, 2, ... before it."""
        return np.array([np.pad(row[::-1], (0, self.stages - len(row))) for row in self.starts])

    @cached_property
    def later(self) -> Array:
        """For each stage, its weight in the starts of the solves 1, 2, ... after it."""
        stage, lag = np.indices(self.earlier.shape)
        return self.earlier[(stage + lag + 1) % self.stages, lag]

    def recurrence(self, steps: int) -> sparse.csr_array:
        """The matrix from the initial state and all solves to the start of each solve."""
        weights = np.tile(self.earlier, (steps, 1))
        solve, lag = np.nonzero(weights)
        shape = (len(weights), len(weights) + 1)
        return sparse.csr_array((weights[solve, lag], (solve, solve - lag)), shape)


#: The discontinuous Galerkin method of degree 0, as in section 5 of Stoll and Winkler (2021).
IMPLICIT_EULER = TimeScheme(diagonal=1.0, starts=((1.0,),))


def scheme_for(time: TimeGrid) -> TimeScheme:
    """The scheme that a grid asks for."""
    return IMPLICIT_EULER


def combination(weights: Array, vectors: Iterable[Array]) -> Array:
    """A weighted sum, for a row of `earlier` or `later`. Vectors that are lacking count as 0."""
    terms = [x if w == 1 else w * x for w, x in zip(weights, vectors, strict=False) if w]
    return sum(terms[1:], terms[0])
