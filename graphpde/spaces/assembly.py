"""The finite element system on all nodes of an extended graph."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from graphpde.arrays import Array, ragged
from graphpde.spaces.base import Function
from graphpde.spaces.functions import Piecewise
from graphpde.spaces.system import Stiffness, System, Terms, Tracking

if TYPE_CHECKING:
    from graphpde.spaces.extended import ExtendedGraph


class Intervals(System):
    """One linear element on each interval, with the coefficients of its midpoint."""

    def __init__(self, space: ExtendedGraph, terms: Terms) -> None:
        super().__init__(*space.interval_ends, space.n_nodes)
        self.space, self.terms = space, terms
        self._h = space.expand(space.steps, 0)

    @cached_property
    def stiffness(self) -> Stiffness:
        space, h = self.space, self._h
        leak = space.expand(self.terms.potential, 0) * h
        conductance = space.expand(self.terms.diffusion, 0) / h - space.overlap * leak
        left, right = self._at_ends(self.terms.source)
        tilt = space.overlap * (right - left)
        load = h * (left / 2 + tilt), h * (right / 2 - tilt)
        return Stiffness(conductance, (leak / 2, leak / 2), load)

    @cached_property
    def tracking(self) -> Tracking:
        overlap, zero = self.space.overlap, np.zeros(1)
        h = self._h * self.space.expand(self.terms.observe, 0)
        square = h * (0.5 - overlap)
        target = self._at_ends(self.terms.target)
        return Tracking(target, (square, square), h * overlap, (zero, zero), zero)

    def state(self, y: Array) -> Function:
        return Piecewise(self.space, y)

    def adjoint(self, y: Array, p: Array) -> Function:
        return Piecewise(self.space, p)

    def _at_ends(self, data: Array) -> tuple[Array, Array]:
        """Data sampled at the nodes, at the start and the end of each interval."""
        values = self.space.expand(data, 1)
        start = np.arange(self.space.n_intervals) + ragged(self.space.intervals)[0]
        return values[start], values[start + 1]
