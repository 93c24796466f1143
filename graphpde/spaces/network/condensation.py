"""Systems on the vertices alone, from which the inner nodes of the edges are eliminated."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from graphpde.spaces.base import Function
from graphpde.spaces.network import segments, sweeps
from graphpde.spaces.network.blocks import Misfit, Stiffness, TwoNodeSystem
from graphpde.spaces.network.piecewise import Piecewise
from graphpde.spaces.network.segments import Decay, Segment
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, LinearMap, is_uniform, ragged
from graphpde.topology import Topology

_CHUNK = 2**14  # nodes at a time, so that temporaries stay in the cache


class SegmentSystem(TwoNodeSystem):
    """A system on edges along which all data is constant, so that each is one `Segment`."""

    def __init__(self, topology: Topology, terms: Terms, segment: Segment) -> None:
        super().__init__(topology.tails, topology.heads, topology.n_vertices)
        self.terms = terms
        self.segment = Segment(*(np.broadcast_to(part, topology.n_edges) for part in segment))

    @cached_property
    def stiffness(self) -> Stiffness:
        reach = self.segment.reach
        shunt = self.terms.potential * reach
        load = self.terms.source * reach
        return Stiffness(self.segment.conductance, (shunt, shunt), (load, load))

    @cached_property
    def tracking(self) -> Misfit:
        terms = self.terms
        segment = self.segment
        excess = terms.source - terms.potential * terms.target  # ρ = excess ψ
        square = terms.observe * segment.square
        rest = terms.observe * excess * segment.mixed
        return Misfit(
            (terms.target, terms.target),
            (square, square),
            terms.observe * segment.cross,
            (rest, rest),
            terms.observe * excess**2 * segment.bubble,
        )


class ConstantEdges(SegmentSystem):
    """The condensed system of linear elements under data that is constant on each edge.

    Its cost depends on the size of the graph alone, and not on the number of intervals.
    """

    space: Subdivision

    def __init__(self, space: Subdivision, terms: Terms) -> None:
        self.space = space
        shape = (space.steps, space.intervals, terms.diffusion, terms.potential)
        self._all_alike = is_uniform(*shape)
        h, count, diffusion, potential = (x[:1] if self._all_alike else x for x in shape)
        self._decay = Decay.of(h, diffusion, potential, space.overlap)
        segment = segments.discrete(h, count, diffusion, potential, space.overlap)
        super().__init__(space.topology, terms, segment)

    def state(self, y: Array) -> Function:
        return Piecewise(self.space, y, lambda out: self._fill(y, out))

    def adjoint(self, y: Array, p: Array) -> Function:
        def fill(out: Array) -> None:
            VariableEdges(self.space, self.terms).fill_adjoint(y, p, out)

        return Piecewise(self.space, p, fill)

    def _fill(self, y: Array, out: Array) -> None:
        weights = np.stack([y[self.first], y[self.second], self.terms.source])
        counts = self.space.intervals
        if self._all_alike:
            j = np.arange(1, counts[0])
            lost = self._decay.lost(j)
            whole = self._decay.lost(counts[:1])
            shapes = _blend(np.eye(3)[:, :, None], lost, lost[::-1], whole, self._decay.depth)
            rows = out.reshape(len(counts), len(j))
            for edges in self.space.chunks(4 * _CHUNK):  # too small for BLAS to wake its threads
                np.matmul(weights.T[edges], shapes, out=rows[edges])
            return
        whole = self._decay.lost(counts)
        starts = self.space.inner_starts
        for edges in self.space.chunks(_CHUNK):
            n = counts[edges]
            if is_uniform(n):  # one row for each edge
                j = np.arange(1, n[0])
                index = (edges, None)
                decay = Decay(*(x[index] for x in self._decay))
                lost = decay.lost(j)
                mirrored = lost[:, ::-1]
            else:
                edge, j = ragged(n - 1)
                index = (edge + edges.start,)  # type: ignore[assignment]
                decay = Decay(*(x[index] for x in self._decay))
                lost = decay.lost(j + 1)
                mirrored = lost[np.arange(len(j)) + n[edge] - 2 - 2 * j]
            values = _blend(weights[:, *index], lost, mirrored, whole[index], decay.depth)
            out[starts[edges.start] : starts[edges.stop]] = values.ravel()


def _blend(weights: Array, u: Array, v: Array, whole: Array, depth: Array) -> Array:
    """Return ``weights · (φ₀, φ₁, ψ)`` at the inner nodes, for the functions of `segments`.

    `u` and `v` are `Decay.lost` over the distances to the tail and the head, and `whole` over the
    whole edge.
    """
    tail, head, source = weights
    scale = 1 / (whole * (2 - whole))
    values = (tail * scale) * (1 - u) * (2 - v) + (source * depth / (2 - whole)) * u
    values *= v
    values += (head * scale) * (1 - v) * (2 - u) * u
    return values


class VariableEdges(TwoNodeSystem):
    """The condensed system of linear elements under any data with potential ≥ 0.

    Compiled sweeps along the edges eliminate the inner nodes.
    """

    space: Subdivision

    def __init__(self, space: Subdivision, terms: Terms) -> None:
        space.require_memory(64, "data that varies along the edges")
        topology = space.topology
        super().__init__(topology.tails, topology.heads, topology.n_vertices)
        self.space = space
        self.terms = terms
        self._sweeps = sweeps
        self.factors, ends = sweeps.factor(
            space.starts, space.steps, terms.diffusion, terms.potential, space.overlap
        )
        self._offsets, loads = self._eliminate(terms.source, np.ones(topology.n_edges))
        self._stiffness = Stiffness(ends[0], (ends[1], ends[2]), (loads[0], loads[1]))

    @property
    def stiffness(self) -> Stiffness:
        return self._stiffness

    @cached_property
    def tracking(self) -> Misfit:
        space = self.space
        terms = self.terms
        d0, d1, m00, m11, m01, r0, r1, rest = self._sweeps.integrate_shapes(
            space.starts,
            space.steps,
            self.factors,
            self._offsets,
            terms.target,
            terms.observe,
            space.overlap,
        )
        return Misfit((d0, d1), (m00, m11), m01, (r0, r1), rest)

    def state(self, y: Array) -> Function:
        return Piecewise(self.space, y, lambda out: self._substitute(self._offsets, y, out))

    def adjoint(self, y: Array, p: Array) -> Function:
        return Piecewise(self.space, p, lambda out: self.fill_adjoint(y, p, out))

    def fill_adjoint(self, y: Array, p: Array, out: Array) -> None:
        """Write the adjoint's values at the inner nodes to `out`."""
        space = self.space
        misfit = space.by_edge(self.state(y).values) - space.expand(self.terms.target, 1)
        self._substitute(self._eliminate(misfit, self.terms.observe)[0], p, out)

    def inverse(self, added: Array, free: Array) -> LinearMap:
        """Return a solver for loads at the inner nodes and the vertices `free`.

        The other vertices are held at 0. `added` goes on the diagonal at the free vertices.
        """
        solve = self.operator.restricted(free).plus_diagonal(added).inverse()
        n_inner = self.space.n_inner

        def apply(load: Array) -> Array:
            result = np.array(load)
            ends = np.zeros((2, len(self.first)))
            inner = result[:n_inner]
            y = np.zeros(self.size)
            self._sweeps.eliminate(self.space.starts, self.factors, inner, ends)
            result[n_inner:] = y[free] = solve(load[n_inner:] + self._gather(*ends)[free])
            self._substitute(inner, y, inner)
            return result

        return apply

    def _eliminate(self, values: Array, weight: Array) -> tuple[Array, Array]:
        space = self.space
        inner, ends = self._sweeps.weigh(space.starts, space.steps, values, weight, space.overlap)
        self._sweeps.eliminate(space.starts, self.factors, inner, ends)
        return inner, ends

    def _substitute(self, offsets: Array, y: Array, out: Array) -> None:
        ends = y[self.first], y[self.second]
        self._sweeps.substitute(self.space.starts, self.factors, offsets, *ends, out)
