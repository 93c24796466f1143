"""The edges of an extended graph side by side, and the matrices of their intervals."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from graphpde.spaces.lanes import IntervalMatrices, Lanes, Modes
from graphpde.spaces.network.modes import edge_modes
from graphpde.spaces.network.subdivision import Subdivision
from graphpde.spaces.network.transport import transport_matrices
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, offsets, ranks

_LANES = 256


class EdgeLanes(Lanes):
    """The lanes of an extended graph, in the order of their numbers of intervals."""

    def __init__(self, space: Subdivision) -> None:
        space.require_memory(200, "stepping in time")
        self._space = space
        topology = space.topology
        edges = np.argsort(space.intervals, kind="stable")
        counts = space.intervals[edges]
        firsts = np.flatnonzero(ranks(np.log2(counts).astype(int)) % _LANES == 0)
        lanes = np.diff(firsts, append=len(counts))
        rows = counts[firsts + lanes - 1] + 1  # padding at most doubles an edge
        starts = offsets(rows * lanes)
        self.size = int(starts[-1])
        self.tiles = np.column_stack([starts[:-1], rows, firsts, lanes]).astype(np.uint64)
        self.ends = np.array([topology.tails[edges], topology.heads[edges]], np.uint32)
        self.counts = counts.astype(np.uint64)
        self.overlap = space.overlap

        self._edge = edge = np.empty(self.size, np.intp)
        row = np.empty(self.size, np.intp)
        self._has_interval = np.ones(self.size, bool)
        for start, height, first, width in self.tiles.tolist():
            stop = start + height * width
            edge[start:stop].reshape(height, width)[:] = edges[first : first + width]
            row[start:stop].reshape(height, width)[:] = np.arange(height)[:, None]
            self._has_interval[stop - width : stop] = False
        count = space.intervals[edge]
        self._samples = (space.starts[:-1] + np.arange(len(edges)))[edge] + np.minimum(row, count)
        self.nodes = space.by_edge(np.arange(space.n_nodes, dtype=np.uint32))[self._samples]
        self.slots = np.empty(space.n_nodes, np.uint32)
        self.slots[self.nodes[::-1]] = np.arange(self.size - 1, -1, -1)
        self._owners = edge[self._has_interval]
        self._is_real = (row < count)[self._has_interval]
        self.widths = space.steps[self._owners] * self._is_real
        self._columns: tuple[Array, Subdivision, Array] | None = None

    @cached_property
    def intervals(self) -> Array:  # type: ignore[override]
        return self._samples[self._has_interval] - self._owners - ~self._is_real

    @cached_property
    def interval_slots(self) -> Array:  # type: ignore[override]
        first = np.flatnonzero(self._has_interval)
        _, rows, _, lanes = self.tiles.astype(int).T
        return np.array([first, first + lanes.repeat((rows - 1) * lanes)])

    def pack(self, rows: Array) -> Array:
        is_by_edge = rows.shape[1] == self._space.topology.n_edges
        return rows.take(self._edge if is_by_edge else self._samples, axis=1)

    def matrices(self, rows: Mapping[str, Array], like: Terms) -> IntervalMatrices:
        space = self._space
        velocity = None if like.advection is None else rows.get("flow", rows.get("advection"))
        coefficients = [rows[name] for name in ("diffusion", "potential", "capacity")]
        coefficients.append(rows.get("inertia", np.zeros((1, len(space.steps)))))
        mesh, columns = self._representatives(coefficients, velocity, like)
        h = mesh.expand(space.steps, 0)
        diffusion, potential, capacity, inertia = (mesh.expand_rows(x) for x in coefficients)
        count = max(len(x) for x in (*coefficients, diffusion if velocity is None else velocity))
        blocks = np.zeros((count, 4, len(h) + 1))
        weights = np.zeros((max(len(capacity), len(inertia)), 2, len(h) + 1))
        weights[:, 0, :-1], weights[:, 1, :-1] = capacity * h, inertia * h
        if velocity is None:
            leak = h * potential + like.shift * (weights[:, 0] + like.shift * weights[:, 1])[:, :-1]
            blocks[:, :2, :-1] = (diffusion / h - self.overlap * leak)[:, None]
            blocks[:, 2:, :-1] = leak[:, None] / 2
            return IntervalMatrices(columns, blocks, weights, blocks[:, :0], None)
        found = transport_matrices(mesh, space.steps, [velocity, *coefficients[:3]], like)
        stored = like.shift * capacity
        tests = np.zeros((count, 4, len(h) + 1))
        for end in (0, 1):
            own, masses = found.lumped[end], found.masses[end]
            blocks[:, end, :-1] = found.links[end] - stored * own[1 - end]
            blocks[:, 2 + end, :-1] = (potential + stored) * (masses[0] + masses[1])
            tests[:, 2 * end, :-1], tests[:, 2 * end + 1, :-1] = own / h
        return IntervalMatrices(columns, blocks, weights, tests, found.arrivals)

    def modes(self, terms: Terms, solves: int) -> Modes | None:
        space = self._space
        data = terms.diffusion, terms.potential, terms.observe
        is_constant = all(len(x) == space.topology.n_edges for x in data)
        is_plain = terms.advection is None and terms.capacities.all() and terms.potential.min() >= 0
        if not (is_constant and is_plain and space.n_inner):
            return None
        return edge_modes(space, terms, solves)

    def _representatives(
        self, coefficients: list[Array], velocity: Array | None, like: Terms
    ) -> tuple[Subdivision, Array]:
        """Return a mesh with as few intervals as have matrices of their own, and their columns.

        With data that is constant on an edge, one interval stands for all. The first and the last
        one differ from the others under advection, in a pipe in which nothing moves, and beside a
        vertex that holds none of their water.
        """
        space = self._space
        counts = np.ones_like(space.intervals)
        given = coefficients if velocity is None else [*coefficients, velocity]
        if any(x.shape[1] != len(counts) for x in given):
            counts = space.intervals
        elif velocity is not None:
            is_still = ((velocity == 0) & (coefficients[0] == 0)).any(axis=0)
            is_uneven = like.end_shares is not None and (like.end_shares == 0).any(axis=0)
            counts = np.where(
                is_still | is_uneven | (not like.is_flow), np.minimum(space.intervals, 3), 1
            )
        if self._columns is None or not np.array_equal(self._columns[0], counts):
            mesh = type(space)(space.topology, counts, space.lumped)
            columns = mesh.starts[self._owners]
            if counts.max() > 1:
                own, count = counts[self._owners], space.intervals[self._owners]
                j = self.intervals - space.starts[self._owners]
                columns += np.where(
                    own == count, j, np.minimum(1 * (j > 0) + (j == count - 1), own - 1)
                )
            columns[~self._is_real] = mesh.n_intervals
            self._columns = counts, mesh, columns.astype(np.uint32)
        return self._columns[1:]
