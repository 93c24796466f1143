"""Shifted solves on an extended graph, condensed to its vertices."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, is_uniform, offsets, ragged, ranks
from graphpde.compiled import in_parallel, thread_count
from graphpde.linalg.direct.factorization import compressed
from graphpde.spaces.base import Stepper
from graphpde.spaces.network.condensation import VariableEdges
from graphpde.spaces.network.modes import edge_modes
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.spaces.operands import NO_ROWS, Modes, Operands
from graphpde.spaces.stepping import lanes
from graphpde.spaces.terms import Terms

_LANES = 256
_WORTH_A_THREAD = 150_000  # slots


class EdgeStepper(Stepper):
    """Its vectors are the tiles of `lanes`. A lane is an edge, in the order of their intervals."""

    def __init__(self, space: Subdivision, terms: Terms, shift: float) -> None:
        space.require_memory(160, "stepping in time")
        self.space = space
        self._terms = terms
        self._shift = shift
        self.system = edges = VariableEdges(space, terms.shifted(shift))
        self._edges = np.argsort(space.intervals, kind="stable")
        topology = space.topology
        self.ends = np.stack([topology.tails[self._edges], topology.heads[self._edges]])

        counts = space.intervals[self._edges]
        firsts = np.flatnonzero(ranks(np.log2(counts).astype(int)) % _LANES == 0)
        widths = np.diff(firsts, append=len(counts))
        rows = counts[firsts + widths - 1] + 1  # padding at most doubles an edge
        starts = offsets(rows * widths)
        self._tiles = np.column_stack([starts[:-1], rows, firsts, widths])
        self.size = int(starts[-1])

        tile, place = ragged(rows * widths)
        row, lane = np.divmod(place, widths[tile])
        edge = self._edges[firsts[tile] + lane]
        count = space.intervals[edge]
        self._edge = edge
        self._source = space.starts[edge] + edge + np.minimum(row, count)
        inner = np.flatnonzero((row > 0) & (row < count))
        self.slots = np.empty(space.n_nodes, np.intp)
        self.slots[space.inner_starts[edge[inner]] + row[inner] - 1] = inner
        for is_end, vertices in ((row == 0, topology.tails), (row == count, topology.heads)):
            self.slots[space.n_inner + vertices[edge[is_end]]] = np.flatnonzero(is_end)

        self._factors = np.zeros((3, self.size))
        self._factors[0] = row == 0
        self._factors[1] = row >= count
        for packed, factor in zip(self._factors, edges.factors, strict=True):
            packed[self.slots[: space.n_inner]] = factor
        self._mass = shift * space.steps[edge] * ((row > 0) & (row <= count))
        self._observed = self._mass if terms.is_observed_evenly else self._weighed(terms.observe)
        self._inertial = self._mass if terms.capacity is None else self._weighed(terms.capacity)

    def _weighed(self, coefficient: Array) -> Array:
        return self._mass * self.space.expand(coefficient, 0)[self._source - self._edge - 1]

    @cached_property
    def _storage(self) -> sparse.csr_array:
        """From a vector to the content of each vertex."""
        vertices = self.space.topology.n_vertices
        entries = self._terms.storage, self.slots[-vertices:], np.arange(vertices + 1)
        return sparse.csr_array(entries, (vertices, self.size))

    def pack(self, samples: Array) -> Array:
        if len(samples) != self.space.topology.n_edges:
            return samples.take(self._source)
        return np.full(self.size, samples[0]) if is_uniform(samples) else samples.take(self._edge)

    def pack_nodes(self, values: Array) -> Array:
        return self.pack(self.space.by_edge(values))

    def reduce(
        self, previous: Array, drive: Array | None, weight: float | None, out: Array
    ) -> Array:
        loads = self._eliminate(previous, drive, weight, out)
        load = np.bincount(self.ends.ravel(), loads.ravel(), self.system.size)
        if self._terms.storage is not None:
            load += self._shift * (self._storage @ previous)
        return load

    def complete(self, kept: Array, out: Array) -> None:
        self._on_tiles(lanes.substitute, self._factors, kept.take(self.ends), out)

    def square(self, vector: Array) -> float:
        return lanes.square(self._tiles, self.space.overlap, vector, self._observed) / self._shift

    def operands(self) -> Operands | None:
        if len(self._shares) > 1:  # the calls cost nothing beside such sweeps, and can use threads
            return None
        sweeps = self._factors, self.space.overlap, self._inertial, self._mass, self._observed
        ends = self.ends.astype(np.uint32)
        storage = NO_ROWS if self._terms.storage is None else compressed(self._storage)
        return Operands(self._shift, self._tiles, ends, *sweeps, inertia=storage)

    def modes(self, solves: int) -> Modes | None:
        terms = self._terms
        edges = self.space.topology.n_edges
        data = terms.diffusion, terms.potential, terms.observe
        if any(len(x) != edges for x in data) or not terms.capacities.all():
            return None
        return edge_modes(self.space, terms, self._shift, solves)

    def _eliminate(
        self, previous: Array, drive: Array | None, weight: float | None, out: Array
    ) -> Array:
        loads = np.empty(self.ends.shape)
        mass = self._mass
        second: tuple[Array, Array, float]
        if drive is None:
            second = previous, mass, 0.0
        elif weight is None:
            second = drive, mass, 1 / self._shift
        else:
            second = drive, self._observed, weight / self._shift
        fixed = self._factors, self.space.overlap
        self._on_tiles(lanes.eliminate, *fixed, previous, self._inertial, *second, out, loads)
        return loads

    def _on_tiles(self, sweep: Callable[..., None], *arguments: object) -> None:
        in_parallel(lambda tiles: sweep(tiles, *arguments), self._shares)

    @cached_property
    def _shares(self) -> list[Array]:
        """The tiles, cut into one run of about equal work for each thread."""
        threads = min(thread_count(), max(self.size // _WORTH_A_THREAD, 1))
        cuts = np.searchsorted(self._tiles[:, 0], self.size * np.arange(1, threads) / threads)
        return np.split(self._tiles, cuts)
