"""What the spaces on a network share, with or without a mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from graphpde.linalg.direct.factorization import separator_size
from graphpde.linalg.laplacian import symmetric_matrix
from graphpde.spaces.base import SpaceWithLengths
from graphpde.spaces.elements import Elements
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array


class NetworkSpace(SpaceWithLengths):
    """Sampled data with one value per edge is constant along each."""

    def components(self, nodes: Array) -> Array:
        topology = self.topology
        vertices = nodes - (self.n_nodes - topology.n_vertices)
        if (inner := vertices < 0).any():
            edges = np.searchsorted(np.cumsum(self.resolution() - 1), nodes[inner], side="right")
            vertices[inner] = topology.tails[edges]
        return topology.components[vertices]

    @cached_property
    def separator(self) -> float:
        topology = self.topology
        ones = np.ones(topology.n_edges), np.ones(topology.n_vertices)
        return separator_size(symmetric_matrix(topology.tails, topology.heads, *ones))

    def fill(self) -> tuple[float, float]:
        """Estimate the fill among the vertices. A search's front overrates the separator."""
        vertices = self.topology.n_vertices
        return self.separator**3 / 10 + 20 * vertices, self.separator**2 + 10 * vertices

    def boundary_elements(self) -> Elements:
        topology = self.topology
        return Elements.at_nodes(
            self.n_nodes, topology.boundary + (self.n_nodes - topology.n_vertices)
        )

    def finer_advice(self, width: float, factor: float) -> str:
        return f"pass h={width / factor / 1.1:.2g}"

    def trace_bound(self, robin: float, diffusion: float) -> float:
        return 2 * robin * (robin / diffusion + 2 / self.topology.lengths.min())

    def gathered(self, by_corner: Array) -> Array:
        return self.totals(by_corner.sum(axis=1))

    def between(self, named: Array) -> Array:
        return (named[self.topology.tails] & named[self.topology.heads]).astype(float)

    def cell_name(self, coefficient: Array, index: int) -> str:
        return self.topology.edge_name(self._edges(coefficient, np.array([index]))[0])

    def keeps_constants(self, terms: Terms) -> bool:
        return terms.advection is None

    def reached(self, coefficient: Array) -> Array:
        return self.topology.tails[self._edges(coefficient, np.flatnonzero(coefficient))]

    def _edges(self, coefficient: Array, entries: Array) -> Array:
        if len(coefficient) == self.topology.n_edges:
            return entries
        return np.searchsorted(np.cumsum(self.resolution()), entries, side="right")
