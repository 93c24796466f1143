"""The parts of the time loop on a network."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.data import EquationData
from graphpde.equations.laws import Law
from graphpde.equations.nodes import Actuator
from graphpde.equations.stepping.edge_parts import (
    ControlSpread,
    EdgeChanges,
    EdgePoints,
    Edges,
    ThreadedEdges,
)
from graphpde.equations.stepping.sparse_system import SparseSystem
from graphpde.equations.stepping.stepper import Stepper
from graphpde.linalg.direct.triangular import Factor
from graphpde.spaces.lanes import IntervalMatrices, Lanes
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import Subdomain
from graphpde.spaces.transport import carried_out
from graphpde.support.arrays import Array, places_in
from graphpde.support.compiled import thread_count

_WORTH_A_THREAD = 150_000  # slots
_TABLE = 2**16  # coefficients in the tables of one stretch, which then stay in the cache
_KEPT_TABLES = 5 * 10**8  # bytes
_ON_EDGES = ("diffusion", "potential", "capacity", "inertia", "flow", "advection")
_AT_VERTICES = ("robin", "storage", "point_mass")


class EdgeStepper(Stepper):
    """Eliminates the nodes inside the edges, and solves on the vertices."""

    slow_rate = 5e-3

    def __init__(self, data: EquationData, actuator: Actuator, lanes: Lanes) -> None:
        super().__init__(data, actuator)
        self.lanes = lanes
        self.size, self.slots, self.nodes = lanes.size, lanes.slots, lanes.nodes
        self._terms = terms = data.terms.shifted(data.shift)
        self._on_edges = [name for name in _ON_EDGES if name in data.samples]
        self._tables: dict[int, EdgeChanges] = {}
        self._kept_bytes = 0
        self._current = np.full(1, -1)

        vertices = np.arange(self.kept.size)
        tails, heads = lanes.ends.astype(np.int32)
        rows, columns = (
            np.array([tails, heads, tails, heads]),
            np.array([heads, tails, tails, heads]),
        )
        pattern = sparse.csr_array((np.ones(rows.size), (rows.ravel(), columns.ravel())))
        self.system = SparseSystem.on(pattern, self.kept, self._inflows, terms.advection is None)
        first = np.zeros(1, int)
        matrices = lanes.matrices({x: data.samples[x].take(first) for x in self._on_edges}, terms)
        self._arrivals = matrices.arrivals
        at_vertices = self._at_vertices(first, vertices, matrices.arrivals)[0]
        self.system.matrix.diagonal[:] = at_vertices[:3]
        self.mesh = self._edges = self._mesh(
            matrices, self.system.entries(rows, columns), at_vertices[3:]
        )
        if (threads := min(thread_count(), self.size // _WORTH_A_THREAD)) > 1:
            self.mesh = ThreadedEdges(self._edges, threads)
        if data.changes and not self._edges_change and isinstance(self.system.factor, Factor):
            self.system = self.system._replace(factor=self.system.factor.with_local(self._changing))

    def pack(self, rows: Array) -> Array:
        return self.lanes.pack(rows)

    def sources(self, numbers: Array) -> Array:
        rows = self.data.lowered_sources.take(numbers)
        if not rows.any():
            return np.empty((0, 1, 0))
        if rows.ndim == 2:
            return self.pack(rows)[:, None].copy()
        packed = np.zeros((len(rows), 2, self.size))
        for end, slots in enumerate(self.lanes.interval_slots):
            packed[:, end, slots] = rows[:, self.lanes.intervals, end]
        return packed

    def prepare(self, first: int, stop: int) -> EdgeChanges | None:
        if not self.data.changes:
            return None
        changes = self._tables.get(first) or self._changes(np.arange(first, stop))
        if self.kept.n_controls and first not in self._tables and self._kept_bytes < _KEPT_TABLES:
            self._tables[first] = changes  # an optimizer will ask for them again and again
            self._kept_bytes += 3 * changes.blocks.nbytes + changes.at_vertices.nbytes
        return changes

    def _points(self, law: Law | None, is_inside: bool) -> tuple[Any, Array]:
        if not is_inside:
            return super()._points(law, is_inside)
        edges = self._edges
        count = len(edges.widths) if law else 0
        weights, places = np.zeros((2, 3))  # a lumped rule has only two points
        if law:
            rule = law.elements.rule
            weights[: len(rule.weights)], places[: len(rule.weights)] = (
                rule.weights,
                rule.shapes[:, 1],
            )
        points = EdgePoints(
            edges.tiles[: None if law else 0],
            tuple(places.tolist()),
            tuple(weights.tolist()),
            0.0 if self._terms.reacts_at_nodes else edges.overlap,
            edges.widths,
            edges.tests[: None if self._terms.is_flow else 0],
            np.zeros((4, count)),
        )
        return points, self.lanes.intervals[:count]

    def _longest_stretch(self) -> int:
        widths = [len(x.first) for x in self.data.samples.values() if x.changes]
        longest = super()._longest_stretch()
        return min(longest, max(_TABLE // max(*widths, 1), 2)) if self.data.changes else longest

    def _mesh(self, matrices: IntervalMatrices, entries: Array, at_vertices: Array) -> Edges:
        lanes, samples, terms = self.lanes, self.data.samples, self._terms
        columns = matrices.columns
        capacity = inertia = observed = lanes.widths  # sharing an array spares the cache
        if terms.capacity is not None or samples["capacity"].changes:
            capacity = matrices.weights[0, 0].take(columns)
        if terms.inertia is not None:
            inertia = matrices.weights[0, 1].take(columns)
        if not terms.is_observed_evenly and terms.observe.any():
            observed = lanes.widths * self.space.per_element(terms.observe)[lanes.intervals]
        factors: Any = list(np.zeros((3 if terms.advection is None else 5, len(columns))))
        heavy = self._vertices_of("storage", "point_mass")
        return Edges(
            lanes.tiles,
            lanes.ends,
            lanes.counts,
            lanes.overlap,
            lanes.widths,
            (capacity, capacity, inertia, observed),
            matrices.tests[0].take(columns, axis=1),
            matrices.blocks[0].take(columns, axis=1),
            tuple(factors[:3] + factors[-2:]),
            entries,
            np.zeros((4, lanes.ends.shape[1])),
            heavy,
            lanes.slots[-self.kept.size :][heavy],
            at_vertices.copy(),
            self._spread(),
        )

    def _spread(self) -> ControlSpread:
        """Return the source of each distributed control on the intervals that it touches."""
        lanes, patch = self.lanes, self.actuator.patch
        controls = intervals = np.zeros(0, int)
        slots, values = np.zeros((2, 0), int), np.zeros((2, 0))
        if isinstance(region := patch.place, Subdomain):
            corners = self.space.elements.corners[lanes.intervals]
            is_inside = self.space.per_element(region.inside)[lanes.intervals] * lanes.widths > 0
            if isinstance(patch, Inputs):
                fields = region.extended(patch.fields)[:, corners]
                fields = fields if patch.by_corner is None else patch.by_corner[:, lanes.intervals]
                controls, intervals = np.nonzero(fields.any(axis=2) & is_inside)
                values = fields[controls, intervals].T
            else:
                inside = np.flatnonzero(is_inside)
                controls = places_in(region.nodes, self.space.n_nodes)[corners[inside]].T.ravel()
                intervals, values = np.tile(inside, 2), np.eye(2).repeat(len(inside), axis=1)
            slots = lanes.interval_slots[:, intervals]
        numbers = (np.ascontiguousarray(x, np.uint32) for x in (controls, intervals, slots))
        return ControlSpread(*numbers, np.ascontiguousarray(values))  # type: ignore[call-arg]

    def _changes(self, numbers: Array) -> EdgeChanges:
        """Return the tables of some solves. A solve like the one before it needs no row."""
        rows = self.data.changing_rows(numbers)
        is_new = np.arange(len(numbers)) == 0
        for own in rows.values():
            is_new[1:] |= (own[1:] != own[:-1]).any(axis=1)
        firsts = numbers[is_new]
        columns = np.zeros(0, np.uint32)
        blocks = weights = tests = np.zeros((0, 0, 0))
        arrivals = self._arrivals
        rows = rows if is_new.all() else {name: own[is_new] for name, own in rows.items()}
        if self._edges_change:
            given = {
                name: rows.get(name, self.data.samples[name].first[None]) for name in self._on_edges
            }
            columns, blocks, weights, tests, arrivals = self.lanes.matrices(given, self._terms)
            count = 2 if "inertia" in rows else 1 if "capacity" in rows else 0
            weights = weights[:, :count]
        at_vertices = self._at_vertices(firsts, self._changing, arrivals, rows)
        tables = (
            np.ascontiguousarray(x) for x in (blocks, weights, tests, self._changing, at_vertices)
        )
        return EdgeChanges(np.cumsum(is_new) - 1, firsts, self._current, columns, *tables)

    def _at_vertices(
        self, numbers: Array, vertices: Array, arrivals: Array | None, rows: Any = ()
    ) -> Array:
        """Return `EdgeChanges.at_vertices` for some solves, of which some `rows` are known."""
        table = np.zeros((len(numbers), 5, len(vertices)))
        shunt, robin, leaving, storage, point_mass = table.swapaxes(0, 1)
        for name, own in zip(_AT_VERTICES, (robin, storage, point_mass), strict=True):
            if samples := self.data.samples.get(name):
                own[:] = samples.spread(
                    rows[name] if name in rows else samples.first[None], vertices
                )
        if arrivals is not None:
            is_leaf = self.space.topology.degrees[vertices] == 1
            leaving[:] = carried_out(self._terms.is_flow, is_leaf, storage, arrivals[:, vertices])
            shunt[:] = leaving - arrivals[:, vertices]
        shunt += robin + self.data.shift * (storage + self.data.shift * point_mass)
        return table

    def _vertices_of(self, *names: str) -> Array:
        samples = self.data.samples
        own: list[Any] = [samples[name].vertices for name in names if name in samples]
        return np.unique(np.concatenate([np.zeros(0, int), *own]))

    @cached_property
    def _edges_change(self) -> bool:
        return any(self.data.samples[name].changes for name in self._on_edges)

    @cached_property
    def _changing(self) -> Array:
        """The vertices whose own coefficients change."""
        changing = [name for name, samples in self.data.samples.items() if samples.changes]
        if {"flow", "advection"} & set(changing):
            return np.arange(self.kept.size)
        return self._vertices_of(*(name for name in changing if name in _AT_VERTICES))
