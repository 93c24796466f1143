"""The continuous problem with a flow, for data that is constant on each edge."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from graphpde.linalg.direct.factorization import lu
from graphpde.linalg.operators import Assembled, Operator
from graphpde.spaces.base import Function, Space
from graphpde.spaces.network.blocks import Misfit, TwoNodeMisfit
from graphpde.spaces.network.extended import ExtendedGraph
from graphpde.spaces.network.passages import Passage
from graphpde.spaces.network.transport import from_blocks, transport_matrices
from graphpde.spaces.terms import Terms
from graphpde.spaces.transport import carried_out
from graphpde.support.arrays import Array, frozen

_LAYERS = np.array([0, 2, 5, 10, 20, 40])  # in decay lengths; Gauss's rule is exact between them


class ExactFlow(TwoNodeMisfit):
    """The exact system with a flow, in which each edge is one `Passage`."""

    def __init__(self, space: Space, terms: Terms) -> None:
        topology = space.topology
        super().__init__(topology.tails, topology.heads, topology.n_vertices)
        assert terms.advection is not None
        self.space = space
        self.terms = terms
        self._flow = flow = terms.advection
        self._ends = np.column_stack([self.first, self.second])
        whole_edges = ExtendedGraph(topology, np.ones(topology.n_edges, int))
        rows = [x[None] for x in (flow, terms.diffusion, terms.potential, terms.capacities)]
        matrices = transport_matrices(whole_edges, topology.lengths, rows, terms)
        self._arrivals = matrices.arrivals[0]
        self._blocks = matrices.steady_blocks(terms.potential)
        self._masses = matrices.masses[:, :, 0].transpose(2, 0, 1)

    @cached_property
    def carried_out(self) -> Array:
        return carried_out(
            True, self.space.topology.degrees == 1, self.terms.storage, self._arrivals
        )

    @cached_property
    def operator(self) -> Operator:
        matrix = from_blocks(self._blocks, self._ends, self.size)
        matrix.setdiag(matrix.diagonal() + self.carried_out - self._arrivals)
        return Assembled(matrix, 1, symmetric=False)

    @cached_property
    def load(self) -> Array:
        return self._gather(*(self.terms.source * self._masses.sum(axis=2).T))

    @cached_property
    def tracking(self) -> Misfit:
        terms = self.terms
        totals = np.zeros((6, len(self.first)))
        function = self.state(np.zeros(self.size))
        if terms.observe.any():
            for edges, edge, s, weights in function.quadrature():
                first, second, lift = function.shapes(edge, s)
                rest = terms.source[edge] * lift - terms.target[edge] * (1 - first - second)
                pairs = (first, first), (second, second), (first, second)
                for total, (a, b) in zip(
                    totals, (*pairs, (first, rest), (second, rest), (rest, rest)), strict=True
                ):
                    total[edges] += np.bincount(edge - edges.start, weights * a * b)
        m00, m11, m01, r0, r1, square = terms.observe * totals
        return Misfit((terms.target, terms.target), (m00, m11), m01, (r0, r1), square)

    def on_edges(self, y: Array) -> tuple[Array, Array]:
        loads = self.terms.source * self._masses.sum(axis=2).T
        return np.einsum("eij,ej->ie", self._blocks, y[self._ends]) - loads, self._misfits(y)

    def state(self, y: Array) -> FlowFunction:
        terms = self.terms
        return FlowFunction(
            self.space, y, self._flow, terms.diffusion, terms.potential, terms.source
        )

    def adjoint(self, y: Array, p: Array) -> Function:
        """Return the adjoint, exact at the vertices and solved for on a mesh between them."""
        terms = self.terms
        mesh = ExtendedGraph(self.space.topology, self.space.resolution())
        errors = mesh.at_nodes(self.state(y), "the state") - mesh.unfolded(terms.target)
        source = errors * mesh.unfolded(terms.observe)
        system = mesh.assemble(replace(terms, advection=-self._flow, source=source))
        inner = slice(mesh.n_inner)
        rows = system.operator.matrix[inner]
        load = system.load[inner] - rows[:, mesh.n_inner :] @ p
        return mesh.function(np.r_[lu(rows[:, inner])(load), p])


class FlowFunction(Function):
    """The solution of −a y'' + q y' + c y = f with given values at the vertices.

    It is evaluated at a place by cutting the edge there into two passages.
    """

    gauss_points = 10

    def __init__(
        self,
        space: Space,
        vertices: Array,
        flow: Array,
        diffusion: Array,
        potential: Array,
        source: Array,
    ) -> None:
        self.space = space
        self._vertices = frozen(vertices)
        self.flow = flow
        self.diffusion = diffusion
        self.potential = potential
        self.source = source * ((flow != 0) | (diffusion != 0) | (potential != 0))

    @property
    def values(self) -> Array:
        return self._vertices

    def at_vertices(self) -> Array:
        return self._vertices

    def evaluate(self, edge: Array, s: Array) -> Array:
        topology = self.space.topology
        tail, head = self._vertices[topology.tails[edge]], self._vertices[topology.heads[edge]]
        first, second, lift = self.shapes(edge, s)
        inside = first * tail + second * head + lift * self.source[edge]
        return np.select([s <= 0, s >= topology.lengths[edge]], [tail, head], inside)

    def slope(self, edge: Array, s: Array) -> Array:
        """Return the slope by central differences, over a small part of the distance to an end."""
        length = self.space.topology.lengths[edge]
        s = np.clip(s, 1e-9 * length, (1 - 1e-9) * length)
        step = np.maximum(1e-5 * np.minimum(s, length - s), 5e-10 * length)
        return (self.evaluate(edge, s + step) - self.evaluate(edge, s - step)) / (2 * step)

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        length = self.space.topology.lengths[edges]
        rates = self._passage(length, edges).rates[::-1, :, None]
        shares = np.minimum(_LAYERS / np.maximum(rates, 1), 0.5) * (rates < 1e15)
        s = length[:, None] * np.hstack([shares[0], 1 - shares[1, :, ::-1]])
        return np.repeat(np.arange(edges.start, edges.stop), s.shape[1]), s.ravel()

    def shapes(self, edge: Array, s: Array) -> tuple[Array, Array, Array]:
        """Return three solutions at some places: for a unit value at tail or head, or source.

        The first is 1 at the tail, the second is 1 at the head, and the third has the source 1.
        """
        length = self.space.topology.lengths[edge]
        left = self._passage(np.maximum(s, 1e-40 * length), edge)
        right = self._passage(np.maximum(length - s, 1e-40 * length), edge)
        reach = left.reaches[1] + right.reaches[0]
        pivot = left.links[1] + right.links[0] + self.potential[edge] * reach
        return left.links[1] / pivot, right.links[0] / pivot, reach / pivot

    def _passage(self, length: Array, edge: Array | slice) -> Passage:
        is_void = (self.flow[edge] == 0) & (self.diffusion[edge] == 0) & (self.potential[edge] == 0)
        return Passage(
            length, self.flow[edge], self.diffusion[edge] + is_void, self.potential[edge]
        )
