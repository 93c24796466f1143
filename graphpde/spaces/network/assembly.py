"""The finite element system on all nodes of an extended graph."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from graphpde.linalg.laplacian import Laplacian
from graphpde.linalg.stencil import interval_mass
from graphpde.spaces.base import Function
from graphpde.spaces.network.blocks import Misfit, Stiffness, TwoNodeSystem
from graphpde.spaces.network.condensation import VariableEdges
from graphpde.spaces.network.piecewise import Piecewise
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, LinearMap, ragged


@dataclass(frozen=True, eq=False)
class ExtendedLaplacian(Laplacian):
    """The operator of `system` on all inner nodes and the vertices `kept`, solved by condensing.

    `added` is what has been put on its diagonal at those vertices.
    """

    system: Intervals
    kept: Array
    added: Array

    def plus_diagonal(self, diagonal: Array) -> Laplacian:
        inner, vertices = np.split(diagonal, [self.system.space.n_inner])
        if inner.any():
            return Laplacian(self.first, self.second, self.weights, self.shunts + diagonal)
        return replace(self, shunts=self.shunts + diagonal, added=self.added + vertices)

    def restricted(self, nodes: Array) -> Laplacian:
        block = super().restricted(nodes)
        n_inner = self.system.space.n_inner
        if not np.array_equal(nodes[:n_inner], np.arange(n_inner)):
            return block
        parts = (block.first, block.second, block.weights, block.shunts)
        kept = nodes[n_inner:] - n_inner
        return ExtendedLaplacian(*parts, self.system, self.kept[kept], self.added[kept])

    def inverse(self) -> LinearMap:
        space = self.system.space
        terms = replace(self.system.terms, source=np.zeros(space.topology.n_edges))
        return VariableEdges(space, terms).inverse(self.added, self.kept)


class Intervals(TwoNodeSystem):
    """The system with one linear element on each interval, and its midpoint's coefficients."""

    space: Subdivision

    def __init__(self, space: Subdivision, terms: Terms) -> None:
        super().__init__(*space.interval_ends, space.n_nodes)
        self.space = space
        self.terms = terms
        self._h = space.expand(space.steps, 0)

    @cached_property
    def operator(self) -> Laplacian:
        blocks = self.stiffness
        n = self.space.topology.n_vertices
        parts = self.first, self.second, blocks.conductance, self._gather(*blocks.shunt)
        return ExtendedLaplacian(*parts, self, np.arange(n), np.zeros(n))

    @cached_property
    def stiffness(self) -> Stiffness:
        space = self.space
        h = self._h
        leak = space.expand(self.terms.potential, 0) * h
        conductance = space.expand(self.terms.diffusion, 0) / h - space.overlap * leak
        left, right = interval_mass(space.overlap, *self._at_ends(self.terms.source))
        return Stiffness(conductance, (leak / 2, leak / 2), (h * left, h * right))

    @cached_property
    def tracking(self) -> Misfit:
        zero = np.zeros(1)
        h = self._h * self.space.expand(self.terms.observe, 0)
        own, shared = interval_mass(self.space.overlap, h, 0.0)
        return Misfit(self._at_ends(self.terms.target), (own, own), shared, (zero, zero), zero)

    def state(self, y: Array) -> Function:
        return Piecewise(self.space, y)

    def adjoint(self, y: Array, p: Array) -> Function:
        return Piecewise(self.space, p)

    def _at_ends(self, data: Array) -> tuple[Array, Array]:
        """Return data that was sampled at the nodes at the start and the end of each interval."""
        if data.ndim == 2:
            return data[:, 0], data[:, 1]
        values = self.space.expand(data, 1)
        start = np.arange(self.space.n_intervals) + ragged(self.space.intervals)[0]
        return values[start], values[start + 1]
