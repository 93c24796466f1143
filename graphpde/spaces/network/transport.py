"""An advection or a flow along the edges of a network, as a 2 x 2 block for each interval.

The two differ in their test functions and at the vertices. An advection has the test functions of
SUPG, a junction balances its total flux, and a leaf is open. A flow has those of a `Passage`. Flow
that does not balance at a vertex leaves with the value there, or enters with the value 0.

An edge with `Terms.end_shares` is *shared*. Its test functions ignore the decay, so that they sum
to 1, and its masses are arranged so that a step conserves mass whatever the flow was before.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.linalg.operators import Assembled, Operator
from graphpde.linalg.stencil import interval_mass
from graphpde.spaces.base import Blocks
from graphpde.spaces.elements import Elements
from graphpde.spaces.network.passages import Passage
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.spaces.terms import Terms
from graphpde.spaces.transport import TransportSystem, carried_out, upwinding
from graphpde.support.arrays import Array
from graphpde.topology import Topology

_DIFFERENCE = np.array([[1.0, -1.0], [-1.0, 1.0]])
#: At order 2, shared masses are lumped only where the water moves less than about this share of
#: an interval in a step. Without any lumping, the step would be singular as the flow stops.
_SLOW = 0.01


class TransportMatrices(NamedTuple):
    """The blocks of the intervals. The last two axes count sets of coefficients, and intervals.

    A block of the steady equation has minus the two `links` beside its diagonal, and its row sums
    are the potential times those of `masses`.
    """

    links: Array
    masses: Array  # ∫ y w with the test functions w
    lumped: Array  # the masses of all terms but the potential
    arrivals: Array  # at each vertex, what the edges bring less what they carry away

    def steady_blocks(self, potential: Array) -> Array:
        """Return each interval's block of the steady equation, for the first coefficients."""
        sums = potential * self.masses[:, :, 0].sum(axis=1)
        return self.links[:, 0].T[:, :, None] * _DIFFERENCE + sums.T[:, :, None] * np.eye(2)


def _net_arrivals(topology: Topology, at_tails: Array, at_heads: Array) -> Array:
    """Return what the edges carry into each vertex, less what they carry away."""
    size = topology.n_vertices
    return np.bincount(topology.heads, at_heads, size) - np.bincount(topology.tails, at_tails, size)


def transport_matrices(
    mesh: Subdivision, steps: Array, coefficients: Sequence[Array], like: Terms
) -> TransportMatrices:
    """Return the blocks for the sampled velocity, diffusion, potential and capacity.

    Each of those has a row for every set of coefficients, or one for all. The intervals of each
    edge have the length `steps`. The shift and the kind of transport are those of the terms that
    the coefficients are `like`.
    """
    velocity, diffusion, potential, capacity = coefficients
    count = max(map(len, (velocity, diffusion, potential, capacity)))
    speeds = at_tails = at_heads = velocity
    if velocity.shape[1] != len(steps):
        speeds = velocity[:, mesh.apart].mean(axis=2)
        at_tails, at_heads = (
            velocity[:, mesh.apart[mesh.starts[:-1], 0]],
            velocity[:, mesh.apart[mesh.starts[1:] - 1, 1]],
        )
    arrivals = np.array(
        [_net_arrivals(mesh.topology, *x) for x in zip(at_tails, at_heads, strict=True)]
    )
    given = steps[None], speeds, diffusion, potential
    if not (like.is_flow and all(x.shape[1] == len(steps) for x in given)):
        given = tuple(map(mesh.expand_rows, given))  # type: ignore[assignment]
    given = tuple(np.broadcast_to(x, (count, x.shape[1])) for x in given)  # type: ignore[assignment]
    if not like.is_flow:
        links, masses = _upwinded(mesh, *given)
        return TransportMatrices(links, masses, masses, arrivals)
    h, speeds, diffusion, potential = given
    is_shared = np.zeros(len(steps), bool) if like.end_shares is None else like.end_shares[0] >= 0
    fitted_to = potential * ~(is_shared if h.shape[1] == len(steps) else mesh.expand(is_shared, 0))
    links, masses = map(mesh.expand_rows, _fitted(h, speeds, diffusion, fitted_to))
    h, speeds, diffusion, potential, capacity = map(mesh.expand_rows, (*given, capacity))
    stored = like.shift * capacity
    is_still = (speeds == 0) & (diffusion == 0)
    shares = _interval_shares(mesh, like.end_shares)
    if is_still.any():
        _hold_still(mesh, links, masses, is_still, potential + stored != 0, h, speeds, shares, like)
    lumped = masses
    rates = 0.0 if like.reaction_rates is None else mesh.expand(like.reaction_rates, 0)
    if not is_shared.all() and (mesh.lumped or like.is_monotone or np.any(rates)):
        lumped = _lumped(masses, links, None if mesh.lumped else like.is_monotone * stored + rates)
    if is_shared.any():
        losses = (stored if like.is_monotone else _SLOW * stored) + np.maximum(potential, 0) + rates
        shared = _shared(masses, links, shares, None if mesh.lumped else losses)
        beside = potential * np.array([shared[0, 1], shared[1, 0]])
        if is_shared.all():
            return TransportMatrices(links - beside, shared, shared, arrivals)
        is_shared = mesh.expand(is_shared, 0)
        links = links - is_shared * beside
        masses, lumped = (np.where(is_shared, shared, x) for x in (masses, lumped))
    return TransportMatrices(links, masses, lumped, arrivals)


def _interval_shares(mesh: Subdivision, end_shares: Array | None) -> Array:
    """Return the `Terms.end_shares` for both ends of every interval."""
    if end_shares is None:
        return np.broadcast_to(np.nan, (2, mesh.n_intervals))
    shares = np.tile(mesh.expand(0 * end_shares[0] + 1, 0), (2, 1))
    shares[0, mesh.starts[:-1]], shares[1, mesh.starts[1:] - 1] = end_shares
    return shares


def _shared(masses: Array, links: Array, shares: Array, losses: Array | None) -> Array:
    """Return masses whose column sums, the water that each node holds, are the same for any flow.

    An end without a share hands its column to the other. Then the masses are lumped within each
    column: wholly, or as far as it takes to make the matrix with these `losses` an M-matrix.
    """
    masses = masses.copy()
    for end in 0, 1:
        giving = np.flatnonzero(shares[end] == 0)
        masses[:, 1 - end, :, giving] += (
            masses[:, end, :, giving] * shares[1 - end, giving, None, None]
        )
        masses[:, end, :, giving] = 0.0
    for row in 0, 1:
        beside = masses[row, 1 - row]
        kept = np.zeros(beside.shape)
        if losses is not None:
            kept = np.divide(
                links[row], losses, out=beside.copy(), where=losses * beside > links[row]
            )
        masses[1 - row, 1 - row] += beside - kept
        masses[row, 1 - row] = kept
    return masses


def _fitted(h: Array, flow: Array, diffusion: Array, potential: Array) -> tuple[Array, Array]:
    """Return the links and the masses for the test functions of a `Passage`."""
    decay = np.maximum(potential, 0)
    passage = Passage(h, flow, diffusion, decay)
    overlaps = passage.overlaps
    own = passage.reaches - overlaps
    masses = np.array([[own[0], overlaps[0]], [overlaps[1], own[1]]])
    return passage.links - (potential - decay) * overlaps, masses


def _hold_still(
    mesh: Subdivision,
    links: Array,
    masses: Array,
    is_still: Array,
    has_equation: Array,
    h: Array,
    flow: Array,
    shares: Array,
    like: Terms,
) -> None:
    """Set the blocks of the intervals in which nothing moves.

    There each node follows its own equation. Unless a vertex has a share in the interval, that has
    no effect on it while something else moves there. A node that has no equation lies between its
    neighbours.
    """
    sets, intervals = np.nonzero(is_still)
    ends = np.array(mesh.interval_ends)
    still_ends = ends[:, intervals] + mesh.n_nodes * sets
    degrees = np.bincount(ends.ravel())[ends[:, intervals]]
    is_alone = np.bincount(still_ends.ravel())[still_ends] == degrees
    has_equation, shares = has_equation[is_still], shares[:, intervals]
    is_held = (
        np.bincount(still_ends.ravel(), (has_equation & (shares != 0)).ravel())[still_ends] > 0
    )
    if like.shift and like.storage is not None:
        is_held |= np.pad(like.storage > 0, (mesh.n_inner, 0))[ends[:, intervals]]
    # Beside a reaction, a trace of the tie to the neighbours keeps the derivative regular.
    greatest = abs(flow).max(axis=1)[sets]
    ties = (1e-18 if like.reacts else 1.0) * np.where(greatest > 0, greatest, 1.0)
    links[:, is_still] = (is_alone & ~is_held & ~has_equation) * ties
    halves = (is_alone | (shares >= 0)) * h[is_still] / 2 * (has_equation | like.reacts)
    masses[:, :, is_still] = halves * np.eye(2)[:, :, None]


def _lumped(masses: Array, links: Array, stored: Array | None) -> Array:
    """Lump masses wholly, or as far as it takes to make the matrix of a step an M-matrix."""
    moved = np.array([masses[0, 1], masses[1, 0]])
    if stored is not None:
        links = np.maximum(links, 0)
        moved -= np.divide(links, stored, out=moved.copy(), where=stored * moved > links)
    return masses + moved[:, None] * _DIFFERENCE[:, :, None, None]


def _upwinded(
    mesh: Subdivision, h: Array, speeds: Array, diffusion: Array, potential: Array
) -> tuple[Array, Array]:
    """Return the links and the masses for the test functions of SUPG."""
    peclet = abs(speeds) * h / (2 * diffusion)
    tilt = np.sign(speeds) * upwinding(peclet) / 2
    means = np.array([0.5 - tilt, 0.5 + tilt])  # of the test functions
    own, shared = interval_mass(mesh.overlap, 1.0, 0.0)
    plain = np.array([[own, shared], [shared, own]])[:, :, None, None]
    masses = h * (plain + (means[:, None] - 0.5) / 2)
    links = diffusion / h - potential * np.array([masses[0, 1], masses[1, 0]])
    links += speeds * np.array([-means[0], means[1]])
    # The state may jump where streams merge, and SUPG would be of first order there.
    first, second = mesh.interval_ends
    downwind = np.where(speeds > 0, second, first)
    places = downwind + mesh.n_nodes * np.arange(len(speeds))[:, None]
    arriving = np.bincount(places.ravel(), speeds.ravel() != 0)[places]
    chosen = (peclet > 1) & (arriving > 1) & (downwind >= mesh.n_inner)
    links[:, chosen], masses[:, :, chosen] = _fitted(
        *(x[chosen] for x in (h, speeds, diffusion, potential))
    )
    return links, masses


def from_blocks(blocks: Array, ends: Array, size: int) -> sparse.csr_array:
    """Return the sum of a 2 x 2 block for each row of `ends`."""
    ends = ends.astype(np.int32 if size < 2**31 else np.int64)
    places = ends.repeat(2, axis=1).ravel(), np.tile(ends, 2).ravel()
    return sparse.csr_array((blocks.ravel(), places), (size, size))


class TransportOnEdges(TransportSystem):
    """The system of an advection or a flow on all nodes of an extended graph."""

    space: Subdivision

    @cached_property
    def carried_out(self) -> Array:
        terms = self.terms
        arrivals = self._matrices.arrivals[0]
        leaving = carried_out(
            terms.is_flow, self.space.topology.degrees == 1, terms.storage, arrivals
        )
        return np.pad(leaving, (self.space.n_inner, 0))

    @cached_property
    def operator(self) -> Operator:
        space = self.space
        stored = self.terms.shift * space.per_element(self.terms.capacities)
        blocks = self._steady + stored[:, None, None] * self._lumped
        matrix = from_blocks(blocks, np.column_stack(space.interval_ends), self.size)
        arrivals = np.pad(self._matrices.arrivals[0], (space.n_inner, 0))
        matrix.setdiag(matrix.diagonal() + (self.carried_out - arrivals))
        return Assembled(matrix, 1, symmetric=False)

    @cached_property
    def tests(self) -> Array | None:
        if not self.terms.is_flow:
            return None
        overlap = 0.0 if self.terms.reacts_at_nodes else self.space.overlap
        own, shared = interval_mass(overlap, 1.0, 0.0)
        inverse = np.linalg.inv([[own, shared], [shared, own]])
        return self._lumped @ inverse / self.space.per_element(self.space.steps)[:, None, None]

    def tested_mass(self, weight: Array, apart: Elements | None = None) -> sparse.csr_array:
        weights = weight if len(weight) == 1 else self.space.per_element(weight)
        elements = apart or self.space.elements
        return from_blocks(weights[:, None, None] * self._lumped, elements.corners, elements.size)

    def blocks(self) -> Blocks:
        elements = self.space.elements
        return Blocks(self._steady, self._lumped, elements.blocks(elements.forms(0.0, 1.0)))

    @cached_property
    def _matrices(self) -> TransportMatrices:
        terms = self.terms
        assert terms.advection is not None
        rows = terms.advection, terms.diffusion, terms.steady_potential, terms.capacities
        return transport_matrices(self.space, self.space.steps, [x[None] for x in rows], terms)

    @property
    def _lumped(self) -> Array:
        return self._matrices.lumped[:, :, 0].transpose(2, 0, 1)

    @cached_property
    def _steady(self) -> Array:
        return self._matrices.steady_blocks(self.space.per_element(self.terms.steady_potential))
