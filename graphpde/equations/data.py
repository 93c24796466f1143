"""The sampled data of an equation: the one record from which it is solved, changed and saved."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from graphpde.equations.conditions import Conditions
from graphpde.equations.laws import Law
from graphpde.equations.mixing import end_shares
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.null_space import unanchored
from graphpde.equations.offset import common_offset
from graphpde.equations.schemes import IMPLICIT_EULER, TimeScheme, scheme_for
from graphpde.spaces.base import Space, System
from graphpde.spaces.data.samples import Samples
from graphpde.spaces.data.terms import AT_VERTICES, checked_terms
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.parcels.function import Parcels
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import ProblemError, listing

#: The keywords that make up the matrix of a solve.
COEFFICIENTS = ("diffusion", "potential", "advection", "flow", "capacity", "inertia", *AT_VERTICES)


@dataclass(frozen=True, eq=False)
class EquationData:
    """The `samples` of each keyword in every solve, and the `laws` of any reactions.

    A steady equation has one solve. `starts` has the samples of ``initial`` and
    ``initial_velocity``, with any jumps. The target has a row for each time that counts.
    """

    space: Space
    time: TimeGrid | None
    samples: dict[str, Samples]
    starts: dict[str, Array] = field(default_factory=dict)
    laws: dict[str, Law] = field(default_factory=dict)
    is_kept: bool = False  # whether all rows have been computed
    initial_water: Parcels | None = None  # the start of a plug flow, in place of `starts`

    @property
    def is_plug_flow(self) -> bool:
        """Whether the equation is in time, and has no mesh."""
        return self.time is not None and self.space.is_exact

    @property
    def is_wave(self) -> bool:
        """Whether the equation is of second order in time."""
        return self.time is not None and "inertia" in self.samples

    @cached_property
    def scheme(self) -> TimeScheme:
        """The time scheme. A steady equation is like one step of one stage."""
        return scheme_for(self.time, self.is_wave) if self.time else IMPLICIT_EULER

    @property
    def shift(self) -> float:
        """The multiple of the capacity in the matrix of each solve."""
        return self.scheme.shift(self.time.step) if self.time else 0.0

    @property
    def solves(self) -> int:
        """The number of solves."""
        return self.time.steps * self.scheme.stages if self.time else 1

    @cached_property
    def solve_times(self) -> Array:
        """The time of each solve."""
        if self.time is None:
            return np.zeros(1)
        shares = 1 - np.array(self.scheme.times)
        return (self.time.times[1:, None] - shares * self.time.step).ravel()

    @property
    def fixed(self) -> Array:
        """The vertices whose values are given."""
        return self.samples["dirichlet"].vertices  # type: ignore[return-value]

    @property
    def end_values(self) -> Array:
        """The fixed values at the end of each step, or one row for all."""
        if at_ends := self.samples.get("dirichlet at ends"):
            return at_ends.rows
        stages = self.scheme.stages
        return self.samples["dirichlet"].take(np.arange(stages - 1, self.solves, stages))

    @cached_property
    def changing(self) -> list[str]:
        """The keywords that make the matrix of a solve depend on the time."""
        names = (x for x in (*COEFFICIENTS, "robin") if x in self.samples)
        return [name for name in names if self.samples[name].changes]

    @property
    def changes(self) -> bool:
        """Whether coefficients depend on the time."""
        return bool(self.changing)

    @property
    def is_stationary(self) -> bool:
        """Whether the equation is steady, or a diffusion from a start with constant matrices."""
        is_periodic = self.time and self.time.periodic
        return not (self.changes or self.is_wave or is_periodic or self.is_plug_flow)

    @cached_property
    def traces(self) -> Array:
        """The flow along each edge below which it is stagnant, in time and without diffusion.

        A hydraulic solver leaves such traces in closed pipes. They would fill a dead end with clean
        water at once, though they never flush its pipe.
        """
        assert self.time is not None
        space, flow = self.space, self.samples["flow"]
        capacity = self.samples["capacity"].first
        if len(capacity) > space.topology.n_edges:
            capacity = capacity[offsets(space.resolution())[:-1]]
        greatest = max(max(rows.max(), -rows.min()) for rows in flow.chunks())
        return trace_flows(greatest, capacity * space.topology.lengths, self.time.end)

    @cached_property
    def terms(self) -> Terms:
        """The terms of the first solve."""
        return self.terms_at(0)

    @cached_property
    def conditions(self) -> Conditions:
        """The conditions of the first solve."""
        return Conditions.of(self.space, self.samples)

    @cached_property
    def initial(self) -> Array:
        """The state at t₀ on all nodes, or the first guess for a reaction."""
        if self.is_plug_flow:
            water = self.initial_water
            return water.at_vertices() if water else np.zeros(self.space.n_nodes)
        return self._start("initial")

    @cached_property
    def carry(self) -> Array:
        """The state at t₀ less the `offset`, followed by the velocity of a wave."""
        velocity = self._start("initial_velocity") if self.is_wave else np.zeros(0)
        return np.r_[self.initial - self.offset, velocity]

    @cached_property
    def first_solves(self) -> Array:
        """The solves whose coefficients differ from those of the solve before."""
        is_new = np.arange(self.solves) == 0
        for name in self.changing:
            rows = self.samples[name].rows.reshape(self.solves, -1)
            is_new[1:] |= (rows[1:] != rows[:-1]).any(axis=1)
        return np.flatnonzero(is_new)

    @cached_property
    def offset(self) -> float:
        """The constant that a linear equation is solved without. See `common_offset`."""
        if self.laws or not self.is_stationary:
            return 0.0
        initial = self.initial if self.time else None
        return common_offset(self.space, self.terms, self.conditions, self.samples, initial)

    @cached_property
    def lowered_sources(self) -> Samples:
        """The source of the equation for the state minus the `offset`."""
        loss = self.offset * self.terms.potential.flat[0]
        return (
            self.samples["source"].map(lambda rows: rows - loss) if loss else self.samples["source"]
        )

    @cached_property
    def lowered_inputs(self) -> list[Samples]:
        """The fixed values, the inflows and a wave's end values, less the `offset`."""
        values, flux = self.samples["dirichlet"], self.samples["flux"]
        if offset := self.offset:
            vertices = self.inflow_vertices
            losses = offset * self.conditions.robin_loads(self.space)[vertices]
            values = values.map(lambda rows: rows - offset)
            flux = flux.map(lambda rows: self.samples["flux"].spread(rows, vertices) - losses)
        return [values, flux, *[self.samples.get("dirichlet at ends", values)] * self.is_wave]

    @cached_property
    def inflow_vertices(self) -> Array:
        """The vertices that the inflows among the `lowered_inputs` belong to."""
        vertices: Any = self.samples["flux"].vertices
        if not self.offset:
            return vertices
        return np.union1d(vertices, np.flatnonzero(self.conditions.robin_loads(self.space)))

    @cached_property
    def anchor(self) -> float:
        """A potential that is small beside the lowest eigenvalue that is not 0."""
        volume = self.space.weights.sum()
        return float(0.1 * self.terms.diffusion.min() / volume ** (2 / self.space.dimension))

    def kept(self) -> EquationData:
        """Return the data with all of its rows computed and checked, for more than one pass."""
        if self.is_kept:
            return self
        samples = {name: own.kept(name) for name, own in self.samples.items()}
        kept = replace(self, samples=samples, is_kept=True)
        kept._check(np.arange(self.solves), {name: samples[name].rows for name in kept.changing})
        return kept

    def with_samples(self, **changes: Samples) -> EquationData:
        """Return the data with other samples for some keywords."""
        return replace(self, samples=self.samples | changes)

    def terms_at(self, number: int, rows: Mapping[str, Array] | None = None) -> Terms:
        """Return the checked terms of one solve. Its `changing_rows` may be known already.

        In a time-dependent equation, the source and the target of the terms are 0.
        """
        space, time = self.space, self.time
        samples = {"observe": self.samples["observe"].first}
        for name in ("source", "target"):
            samples[name] = space.at_nodes(0.0, name) if time else self.samples[name].first
        for name in COEFFICIENTS:
            if own := self.samples.get(name):
                row = rows[name][0] if rows and name in rows else own.at(number)
                is_sparse = own.vertices is not None
                samples[name] = (
                    own.spread(row[None], np.arange(space.topology.n_vertices))[0]
                    if is_sparse
                    else row
                )
        may_move = bool({"flow", "advection", "diffusion"}.intersection(self.changing))
        try:
            terms = checked_terms(space, samples, may_move)
            if time:
                _check_growth(terms, self.shift, time)
        except ProblemError as error:
            if not (time and number):
                raise
            end = time.times[number // self.scheme.stages + 1]
            raise ProblemError(f"in the step to t={end:g}, {error}") from None
        is_monotone = time is not None and time.order == 1
        return replace(
            terms, is_monotone=is_monotone, reacts="reaction" in self.laws, **self._of_flow
        )

    @cached_property
    def _of_flow(self) -> dict[str, Any]:
        """The parts of the terms of a flow on a mesh that are the same in all solves."""
        parts: dict[str, Any] = {}
        if "flow" not in self.samples or self.space.is_exact:
            return parts
        if self.time:
            parts["end_shares"] = end_shares(self.space.meshed, self.samples, self.shift)
        if law := self.laws.get("reaction"):
            parts |= {
                "reaction_rates": law.rates,
                "reacts_at_nodes": not law.elements.points_per_axis,
            }
        return parts

    def changing_rows(self, numbers: Array) -> dict[str, Array]:
        """Return the rows of the `changing` keywords for some solves, after checking them."""
        rows = {name: self.samples[name].take(numbers) for name in self.changing}
        self._check(numbers, rows)
        return rows

    def _check(self, numbers: Array, rows: Mapping[str, Array]) -> None:
        """Raise if the `changing_rows` of some solves break a rule."""
        is_suspect = np.zeros(len(numbers), bool)
        for name, own in rows.items():
            if name == "diffusion" and own.ndim == 4:
                own = np.linalg.eigvalsh(own)
            if name not in ("flow", "advection", "robin") and own.size:
                least = own.reshape(len(own), -1).min(axis=1)
                must_be_positive = name == "inertia" or (
                    name == "diffusion" and "flow" not in self.samples
                )
                is_suspect |= (least <= 0 if must_be_positive else least < 0) & (
                    name != "potential"
                )
        if rows.keys() & {"potential", "capacity", "inertia"}:
            potential, capacity, inertia = (
                rows.get(x, self.samples[x].first[None]) if x in self.samples else np.zeros((1, 1))
                for x in ("potential", "capacity", "inertia")
            )
            if (least := potential.reshape(len(potential), -1).min(axis=1)).min() < 0:
                stored = capacity.min(axis=1) + self.shift * inertia.min(axis=1)
                is_suspect |= (least < 0) & (-least >= self.shift * stored)
        for k in np.flatnonzero(is_suspect).tolist():
            self.terms_at(numbers[k], {name: own[k:] for name, own in rows.items()})

    def nodes(
        self, number: int, actuator: Actuator, rows: Mapping[str, Array] | None = None
    ) -> Nodes:
        """Return the assembled system of one solve on all nodes, without reactions."""
        terms = self.terms_at(number, rows) if number and self.changes else self.terms
        conditions = Conditions.of(self.space, self.samples, number) if number else self.conditions
        system = self.space.assemble(terms.shifted(self.shift) if self.time else terms)
        return Nodes(system, conditions, actuator)

    def systems(self) -> Iterator[tuple[System, Array]]:
        """Yield the system on all nodes for each set of coefficients, with its solves' numbers."""
        for numbers in np.split(np.arange(self.solves), self.first_solves[1:]):
            terms = self.terms_at(numbers[0]) if numbers[0] else self.terms
            yield self.space.assemble(terms.shifted(self.shift) if self.time else terms), numbers

    def require_anchors(self, nodes: Nodes, number: int) -> None:
        """Refuse a linear solve in which some component has no unique state."""
        if self.laws or not self.time or not len(loose := unanchored(nodes)):
            return
        topology = self.space.topology
        labels = topology.labels.of(np.flatnonzero(topology.components == loose[0]))
        when = f" at t={self.time.times[number // self.scheme.stages + 1]:g}" * self.changes
        raise ProblemError(
            f"the state is not unique{when} on the component with the vertices "
            f"{listing(labels)}: it has no capacity, storage, potential or fixed vertex; "
            "give it one of those"
        )

    def _start(self, name: str) -> Array:
        terms = self.terms
        weight = terms.capacity if terms.inertia is None else terms.inertia
        return self.space.meshed.initial_values(self.starts[name], weight if self.time else None)


def trace_flows(greatest: float, volumes: Array, duration: float) -> Array:
    """Return the flows that are a millionth of the `greatest`, and would not flush their pipes."""
    return np.minimum(1e-6 * greatest, volumes / duration)


def _check_growth(terms: Terms, shift: float, time: TimeGrid) -> None:
    if terms.potential.min() >= 0:
        return
    capacity = terms.capacities + (0.0 if terms.inertia is None else shift * terms.inertia)
    growth = float((-terms.potential.T / np.where(capacity > 0, capacity, np.inf)).max())
    if growth >= shift:
        raise ProblemError(
            f"implicit steps cannot follow the growth that the potential {terms.potential.min():g} "
            f"causes; use more than {int(time.steps * growth / shift)} steps"
        )
