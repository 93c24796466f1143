"""The continuous problem itself, for data that is constant on each edge."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from graphpde.spaces.base import Function, SpaceWithSpectrum, System
from graphpde.spaces.data.points import Points
from graphpde.spaces.data.sampling import on_edges
from graphpde.spaces.network import segments
from graphpde.spaces.network.condensation import SegmentSystem
from graphpde.spaces.network.exact_flow import ExactFlow
from graphpde.spaces.network.segments import Segment
from graphpde.spaces.network.space import NetworkSpace
from graphpde.spaces.network.spectrum import Spectrum
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, frozen
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology


class ExactSpace(NetworkSpace, SpaceWithSpectrum):
    """Solutions in closed form along each edge. Its only nodes are the vertices."""

    is_exact = True

    def __init__(self, topology: Topology) -> None:
        self.topology = topology

    @property
    def n_nodes(self) -> int:
        return self.topology.n_vertices

    def at_cells(self, data: Any, keyword: str, infinite: bool = False) -> Array:
        def refuse() -> Array:
            raise ProblemError(
                "intervals='exact' needs data that is constant on each edge, and this may vary "
                "along them; give one value per edge, or a number of intervals"
            )

        edges = np.arange(self.topology.n_edges)
        points = partial(Points, self.topology, edges, refuse)
        return on_edges(data, keyword, self.topology, points, infinite)

    at_nodes = at_cells

    def source(self, data: Any, keyword: str) -> Array:
        return self.at_nodes(data, keyword)

    def condense(self, terms: Terms) -> System:
        if terms.potential.min() < 0:
            raise ProblemError(
                "intervals='exact' needs potential ≥ 0, which is a decay; change its sign, or "
                "for a growth give a number of intervals"
            )
        return ExactEdges(self, terms) if terms.advection is None else ExactFlow(self, terms)

    assemble = condense

    def lumped_integrals(self, values: Array, share: Array | float = 1.0) -> Array:
        topology = self.topology
        return share * topology.lengths * (values[topology.tails] + values[topology.heads]) / 2

    def stretched(self, factor: float) -> ExactSpace:
        return ExactSpace(replace(self.topology, lengths=factor * self.topology.lengths))

    def spectrum(
        self, terms: Terms, robin: Array, free: Array, count: int
    ) -> tuple[Array, list[Function], Array]:
        return Spectrum(self, terms, robin, free).lowest(count)

    @property
    def weights(self) -> Array:
        ends = np.r_[self.topology.tails, self.topology.heads]
        return np.bincount(ends, np.tile(self.topology.lengths / 2, 2))

    def resolution(self) -> Array:
        return np.full(self.topology.n_edges, 64)

    def keywords(self) -> dict[str, Any]:
        return {"intervals": "exact"}

    def describe(self) -> str:
        return "exact"


class ExactEdges(SegmentSystem):
    """The continuous problem in terms of the values at the vertices."""

    space: ExactSpace

    def __init__(self, space: ExactSpace, terms: Terms) -> None:
        self.space = space
        segment = segments.continuous(space.topology.lengths, terms.diffusion, terms.potential)
        super().__init__(space.topology, terms, segment)

    def state(self, y: Array) -> Function:
        terms = self.terms
        zero = np.zeros_like(self.terms.source)
        drive = np.stack([terms.source, zero, zero, zero])
        return ExactFunction(self.space, y, terms.diffusion, terms.potential, drive)

    def adjoint(self, y: Array, p: Array) -> Function:
        terms = self.terms
        ends = y[self.first] - terms.target, y[self.second] - terms.target
        excess = terms.source - terms.potential * terms.target
        drive = terms.observe * np.stack([np.zeros_like(excess), *ends, excess])
        return ExactFunction(self.space, p, terms.diffusion, terms.potential, drive)


class ExactFunction(Function):
    """The solution of −a y'' + c y = drive · (1, φ₀, φ₁, ψ) with given values at the vertices.

    It is evaluated at a place by cutting the edge there into two segments.
    """

    gauss_points = 10

    def __init__(
        self, space: ExactSpace, vertices: Array, diffusion: Array, potential: Array, drive: Array
    ) -> None:
        self.space = space
        self._vertices = frozen(vertices)
        self.diffusion = diffusion
        self.potential = potential
        self.drive = drive

    @property
    def values(self) -> Array:
        return self._vertices

    def at_vertices(self) -> Array:
        return self._vertices

    def evaluate(self, edge: Array, s: Array) -> Array:
        return self._cut(edge, s)[0]

    def slope(self, edge: Array, s: Array) -> Array:
        return self._cut(edge, s)[1]

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        length = self.space.topology.lengths[edges, None]
        rate = np.sqrt(self.potential[edges] / self.diffusion[edges])[:, None]
        reach = np.array([0, 2, 5, 10, 20, 40]) / np.maximum(rate, 1 / length)
        near = np.minimum(reach, length / 2)  # graded towards both ends, where the layers are
        s = np.hstack([near, length - near[:, ::-1]])
        return np.repeat(np.arange(edges.start, edges.stop), s.shape[1]), s.ravel()

    def _cut(self, edge: Array, s: Array) -> tuple[Array, Array]:
        topology = self.space.topology
        length = topology.lengths[edge]
        a = self.diffusion[edge]
        c = self.potential[edge]
        tail, head = self._vertices[topology.tails[edge]], self._vertices[topology.heads[edge]]
        left = segments.continuous(np.maximum(s, 1e-40 * length), a, c)
        right = segments.continuous(np.maximum(length - s, 1e-40 * length), a, c)
        near, far, lift = segments.joint(left, right, c)
        constant, at_tail, at_head, bubble = self.drive[:, edge]
        here = near * at_tail + far * at_head + lift * bubble

        def load(part: Segment, at_end: Array) -> Array:
            shaped = part.square * here + part.cross * at_end + part.mixed * bubble
            return part.reach * constant + shaped

        from_left = load(left, at_tail)
        from_right = load(right, at_head)
        value = (
            near * tail + far * head + (from_left + from_right) * lift / (left.reach + right.reach)
        )
        flux = np.where(  # through the longer segment, where the difference does not cancel
            s > length / 2,
            left.conductance * (value - tail) + c * left.reach * value - from_left,
            right.conductance * (head - value) - c * right.reach * value + from_right,
        )
        return value, flux / a
