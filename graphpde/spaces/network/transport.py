"""A wind or a flow along the edges of a network, as a 2 x 2 block for each interval.

The two differ in their test functions and at the vertices. A wind has those of SUPG, a junction
balances its total flux, and a leaf is open. A flow has those of a `Passage`, and what does not
balance at a vertex leaves with the value there, or enters clean.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.linalg.operators import Assembled, Operator
from graphpde.linalg.stencil import interval_mass
from graphpde.spaces.base import Blocks, System
from graphpde.spaces.elements import Elements
from graphpde.spaces.network.passages import Passage
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.spaces.terms import Terms
from graphpde.spaces.transport import TransportSystem, upwinding
from graphpde.topology import Topology

_DIFFERENCE = np.array([[1.0, -1.0], [-1.0, 1.0]])


def net_arrivals(topology: Topology, at_tails: Array, at_heads: Array) -> Array:
    """At each vertex, what the edges carry into it, less what they carry away."""
    size = topology.n_vertices
    return np.bincount(topology.heads, at_heads, size) - np.bincount(topology.tails, at_tails, size)


def carried_out(topology: Topology, terms: Terms, arrivals: Array) -> Array:
    """The part of the arrivals that leaves the network. A tank takes or gives all of them."""
    if not terms.is_flow:
        return arrivals * (topology.degrees == 1)
    is_tank = False if terms.storage is None else terms.storage > 0
    return np.where(is_tank, arrivals, np.maximum(arrivals, 0))


def fitted_blocks(
    length: Array,
    flow: Array,
    diffusion: Array,
    potential: Array,
    shifted: Array,
    ends: Array,
    *,
    reacts: bool = False,
    counts: Array | int = 1,
) -> tuple[Array, Array]:
    """For intervals with these `ends`: the blocks of the steady equation, and those of ∫ y ψ.

    The data is that of runs of so many `counts` intervals.

    Where nothing moves, each node follows its own equation, and has no effect on a vertex at which
    something does. If even the `shifted` potential is 0 there, and nothing `reacts`, it has no
    equation, and lies between its neighbours.
    """
    decay = np.maximum(potential, 0)
    passage = Passage(length, flow, diffusion, decay)
    own = passage.reaches - passage.overlaps
    masses = np.array([[own[0], passage.overlaps[0]], [passage.overlaps[1], own[1]]])
    masses = masses.transpose(2, 0, 1)
    blocks = passage.links.T[:, :, None] * _DIFFERENCE
    blocks += (decay * passage.reaches).T[:, :, None] * np.eye(2)
    blocks += (potential - decay)[:, None, None] * masses
    data = blocks, masses, length, flow, diffusion, potential, shifted
    blocks, masses, length, flow, diffusion, potential, shifted = (
        x.repeat(counts, 0) for x in data
    )
    if (is_still := (flow == 0) & (diffusion == 0)).any():
        weights = (np.bincount(ends[~is_still].ravel(), minlength=ends.max() + 1) == 0)[
            ends[is_still]
        ] * length[is_still, None]
        has_equation = (shifted[is_still] != 0)[:, None]
        masses[is_still] = (weights * (has_equation | reacts) / 2)[:, :, None] * np.eye(2)
        # Beside a reaction, a trace of that keeps its derivative regular.
        ties = (weights > 0) * (1e-18 if reacts else 1.0) * (abs(flow).max() or 1.0)
        blocks[is_still] = (ties * ~has_equation)[:, :, None] * _DIFFERENCE
        blocks[is_still] += potential[is_still, None, None] * masses[is_still]
    return blocks, masses


def from_blocks(blocks: Array, ends: Array, size: int) -> sparse.csr_array:
    """The sum of a 2 x 2 block for each row of `ends`."""
    ends = ends.astype(np.int32 if size < 2**31 else np.int64)
    places = ends.repeat(2, axis=1).ravel(), np.tile(ends, 2).ravel()
    return sparse.csr_array((blocks.ravel(), places), (size, size))


class WindOnEdges(TransportSystem):
    space: Subdivision

    def __init__(self, plain: System) -> None:
        super().__init__(plain)
        space = self.space
        assert self.terms.advection is not None
        speeds = space.per_corner(self.terms.advection)
        self._speeds = speeds.mean(axis=1)
        self._ends = np.column_stack(space.interval_ends)
        at_ends = speeds[space.starts[:-1], 0], speeds[space.starts[1:] - 1, 1]
        self._arrivals = net_arrivals(space.topology, *at_ends)

    @cached_property
    def carried_out(self) -> Array:
        leaving = carried_out(self.space.topology, self.terms, self._arrivals)
        return np.pad(leaving, (self.space.n_inner, 0))

    @cached_property
    def operator(self) -> Operator:
        blocks = self._blocks[0]
        if self.terms.shift:
            capacity = self.space.per_element(self.terms.capacities)
            blocks = blocks + (self.terms.shift * capacity)[:, None, None] * self._inertia
        matrix = from_blocks(blocks, self._ends, self.size)
        matrix.setdiag(
            matrix.diagonal() + self.carried_out - np.pad(self._arrivals, (self.space.n_inner, 0))
        )
        return Assembled(matrix, 1, symmetric=False)

    @cached_property
    def tests(self) -> Array | None:
        if not self.terms.is_flow:
            return None
        own, shared = interval_mass(self.space.overlap, 1.0, 0.0)
        inverse = np.linalg.inv([[own, shared], [shared, own]])
        return self._inertia @ inverse / self.space.per_element(self.space.steps)[:, None, None]

    def tested_mass(self, weight: Array, apart: Elements | None = None) -> sparse.csr_array:
        weights = weight if len(weight) == 1 else self.space.per_element(weight)
        ends, size = (apart.corners, apart.size) if apart else (self._ends, self.size)
        return from_blocks(weights[:, None, None] * self._inertia, ends, size)

    def blocks(self) -> Blocks:
        elements = self.space.elements
        return Blocks(self._blocks[0], self._inertia, elements.blocks(elements.forms(0.0, 1.0)))

    @cached_property
    def _inertia(self) -> Array:
        """The masses for all but the potential.

        A flow's are lumped as far as it takes to make a step's matrix an M-matrix, if that is
        asked.
        """
        terms = self.terms
        blocks, masses = self._blocks
        if not terms.is_flow or not (self.space.lumped or terms.is_monotone):
            return masses
        overlaps = masses[:, [0, 1], [1, 0]]
        weights = terms.shift * self.space.per_element(terms.capacities)[:, None]
        links = np.maximum(-blocks[:, [0, 1], [1, 0]], 0)
        allowed = np.divide(links, weights, out=overlaps.copy(), where=weights * overlaps > links)
        moved = overlaps if self.space.lumped else overlaps - allowed
        return masses + moved[:, :, None] * _DIFFERENCE

    @cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """Each interval's block of the steady equation, and its ∫ y w."""
        space = self.space
        terms = self.terms
        speeds = self._speeds
        coefficients = space.steps, terms.diffusion, terms.steady_potential, terms.potential
        if terms.is_flow and all(len(x) == len(space.steps) for x in coefficients):
            by_edge = space.steps, speeds[space.starts[:-1]], *coefficients[1:], self._ends
            return fitted_blocks(*by_edge, reacts=terms.reacts, counts=space.intervals)
        h, diffusion, potential, shifted = map(space.per_element, coefficients)
        data = h, speeds, diffusion, potential, shifted, self._ends
        if terms.is_flow:
            return fitted_blocks(*data, reacts=terms.reacts)
        peclet = abs(speeds) * h / (2 * diffusion)
        means = (1 + np.outer(np.sign(speeds) * upwinding(peclet), [-1, 1])) / 2  # of the tests
        own, shared = interval_mass(space.overlap, 1.0, 0.0)
        masses = np.array([[own, shared], [shared, own]]) + (means[:, :, None] - 0.5) / 2
        masses *= h[:, None, None]
        blocks = (diffusion / h)[:, None, None] * _DIFFERENCE + potential[:, None, None] * masses
        blocks += (speeds[:, None] * means)[:, :, None] * [-1, 1]
        chosen = np.flatnonzero((peclet > 1) & self._run_into_merges())
        blocks[chosen], masses[chosen] = fitted_blocks(*(x[chosen] for x in data))
        return blocks, masses

    def _run_into_merges(self) -> Array:
        """The intervals after which the state may jump. SUPG would be of first order there."""
        downwind = np.where(self._speeds > 0, self._ends[:, 1], self._ends[:, 0])
        arriving = np.bincount(downwind, self._speeds != 0, self.size)
        return (arriving[downwind] > 1) & (downwind >= self.space.n_inner)
