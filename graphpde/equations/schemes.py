"""Time schemes, as tables of shifted solves.

A step of length τ has one or more stages. Each solves

    (K + shift M) Y = shift M start + load,    shift = 1 / (diagonal τ)

where the start is a combination of the state before the step and the earlier stages, and the last
stage is the next state. These are the stiffly accurate, singly diagonally implicit Runge-Kutta
methods; the midpoint rule also goes on beyond its stage. The state, the adjoint and the optimality
system all follow from the table. A control holds its value throughout a step.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.spaces.data.time import TimeGrid
from graphpde.support.arrays import Array


@dataclass(frozen=True)
class TimeScheme:
    """``starts[i]`` weighs the state before the step, and then the stages before stage i.

    The result of a solve is start + `reach` (Y − start).
    """

    diagonal: float
    starts: tuple[tuple[float, ...], ...]
    reach: float = 1.0

    @property
    def stages(self) -> int:
        return len(self.starts)

    @cached_property
    def times(self) -> tuple[float, ...]:
        """The share of a step that has passed at each stage."""
        times = [0.0]
        for row in self.starts:
            times.append(float(np.dot(row, times)) + self.diagonal)
        return (*times[1:-1], 1 / self.reach)

    @cached_property
    def shares(self) -> Array:
        """The weight of each stage in the mean of a rate over its step."""
        earlier = [np.pad(row[1:], (0, self.stages + 1 - len(row))) for row in self.starts]
        return self.reach * self.diagonal * np.linalg.inv(np.eye(self.stages) - earlier)[-1]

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
        """Return the matrix from the initial state and all solves to the start of each solve."""
        weights = np.tile(self.earlier, (steps, 1))
        solve, lag = np.nonzero(weights)
        shape = (len(weights), len(weights) + 1)
        return sparse.csr_array((weights[solve, lag], (solve, solve - lag)), shape)


#: The discontinuous Galerkin method of degree 0, as in section 5 of Stoll and Winkler (2021).
IMPLICIT_EULER = TimeScheme(diagonal=1.0, starts=((1.0,),))

#: Alexander's (1977) method of order 2. It is L-stable, so a jump in the data does not ring.
_GAMMA = 1 - 0.5**0.5
SDIRK2 = TimeScheme(diagonal=_GAMMA, starts=((1.0,), (2 - 1 / _GAMMA, 1 / _GAMMA - 1)))

#: It keeps the energy of a wave.
MIDPOINT = TimeScheme(diagonal=0.5, starts=((1.0,),), reach=2.0)


def scheme_for(time: TimeGrid, is_wave: bool) -> TimeScheme:
    """Return the scheme that a grid asks for."""
    if time.order == 1:
        return IMPLICIT_EULER
    return MIDPOINT if is_wave else SDIRK2


def combination(weights: Array, vectors: Iterable[Array]) -> Array:
    """Return the sum of vectors times a row of `earlier` or `later`. Missing ones are 0."""
    terms = [x if w == 1 else w * x for w, x in zip(weights, vectors, strict=False) if w]
    return sum(terms[1:], terms[0])
