"""Systems on a network, from a 2 x 2 block for each edge or interval."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.linalg.laplacian import Laplacian, symmetric_matrix
from graphpde.spaces.base import System
from graphpde.support.arrays import Array


class Stiffness(NamedTuple):
    """The state equation on each block, in terms of the values at its two ends.

    The flux out of the block's first end is ``conductance (y₀ − y₁) + shunt[0] y₀ − load[0]``.
    """

    conductance: Array
    shunt: tuple[Array, Array]
    load: tuple[Array, Array]


class Misfit(NamedTuple):
    """The objective on each block, in terms of the values at its two ends.

    On a block, y − target = δ₀ φ₀ + δ₁ φ₁ + ρ, where δ is that difference at the ends and the φ
    solve the equation without its source. Working with δ keeps a small misfit from cancelling.
    """

    target: tuple[Array, Array]
    squares: tuple[Array, Array]  # ∫ φ₀², ∫ φ₁²
    cross: Array  # ∫ φ₀ φ₁
    rest: tuple[Array, Array]  # ∫ φ₀ ρ, ∫ φ₁ ρ
    rest_square: Array  # ∫ ρ²


class TwoNodeMisfit(System):
    """A system made of blocks that each join two nodes: whole edges, or their intervals.

    This base class assembles the misfit from the blocks.
    """

    def __init__(self, first: Array, second: Array, size: int) -> None:
        self.first = first
        self.second = second
        self.size = size

    @property
    @abstractmethod
    def tracking(self) -> Misfit:
        """The blocks of the objective."""

    @cached_property
    def mass(self) -> sparse.csr_array:
        blocks = self.tracking
        diagonal = self._gather(*blocks.squares)
        return symmetric_matrix(self.first, self.second, blocks.cross, diagonal)

    @cached_property
    def target(self) -> Array:
        (d0, d1), (m00, m11), m01, (r0, r1), _ = self.tracking
        return self._gather(m00 * d0 + m01 * d1 - r0, m01 * d0 + m11 * d1 - r1)

    def misfit(self, y: Array) -> float:
        return max(float(self._misfits(y).sum()), 0.0)

    def _misfits(self, y: Array) -> Array:
        (d0, d1), (m00, m11), m01, (r0, r1), rest = self.tracking
        e0 = y[self.first] - d0
        e1 = y[self.second] - d1
        squares = e0 * (m00 * e0 + 2 * (m01 * e1 + r0)) + e1 * (m11 * e1 + 2 * r1) + rest
        return squares / 2

    def _gather(self, at_first: Array, at_second: Array) -> Array:
        total = np.bincount(self.first, at_first, self.size)
        return total + np.bincount(self.second, at_second, self.size)


class TwoNodeSystem(TwoNodeMisfit):
    """A system of two-node blocks whose state equation is symmetric."""

    @property
    @abstractmethod
    def stiffness(self) -> Stiffness:
        """The blocks of the state equation."""

    @cached_property
    def operator(self) -> Laplacian:
        blocks = self.stiffness
        return Laplacian(self.first, self.second, blocks.conductance, self._gather(*blocks.shunt))

    @cached_property
    def load(self) -> Array:
        return self._gather(*self.stiffness.load)

    def on_edges(self, y: Array) -> tuple[Array, Array]:
        conductance, shunt, load = self.stiffness
        tail = y[self.first]
        head = y[self.second]
        flux = conductance * (tail - head)
        residuals = np.array([shunt[0] * tail - load[0] + flux, shunt[1] * head - load[1] - flux])
        return residuals, self._misfits(y) if self.terms.observe.any() else np.zeros(1)
