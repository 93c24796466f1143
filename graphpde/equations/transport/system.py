"""The linear system of a plug flow for some data: its weights, its load, and where doses enter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn
from weakref import WeakKeyDictionary

import numpy as np

from graphpde.equations.data import EquationData
from graphpde.equations.transport.routing import Routing, are_same, routing_of
from graphpde.equations.transport.substitution import Substitution
from graphpde.equations.transport.tanks import mixing
from graphpde.equations.transport.weights import gains, lasting_water, survivals
from graphpde.spaces.parcels.function import Profiles
from graphpde.spaces.parcels.pipes import Pipes, Reactions
from graphpde.support.arrays import Array, places_in, ragged
from graphpde.support.compiled import kernel
from graphpde.support.errors import ProblemError, listing


@dataclass
class _Last:
    """The parts of a routing's last system, each with the data from which it was computed."""

    rates: list[Array]
    reactions: Reactions
    weights: Array
    water: tuple[list[Array], Array | None] | None = None  # the load of the water in the pipes


_last: WeakKeyDictionary[Routing, _Last] = WeakKeyDictionary()


class Ports(NamedTuple):
    """Where the inputs at some vertices enter the load, with a row for each step.

    An input is added to the load of one of the `unknowns`, times one of the `factors`.
    """

    unknowns: Array
    factors: Array

    def add(self, rows: Array, load: Array) -> None:
        """Add a row of inputs for each step, or one for all, to a load."""
        np.add.at(load, self.unknowns.ravel(), (self.factors * rows).ravel())

    def read(self, adjoint: Array) -> Array:
        """Apply the transpose of `add`."""
        return self.factors * adjoint[self.unknowns]


class PlugFlowSystem:
    """The system z = W z + load, for data in which the vertices `given` have known values."""

    def __init__(self, data: EquationData, given: Array) -> None:
        assert data.time is not None
        self.data = data
        self.given = given
        topology, time = data.space.topology, data.time
        capacity = data.samples["capacity"].first
        pipes = Pipes.of(
            topology.tails,
            topology.heads,
            capacity * topology.lengths / time.step,
            data.samples["flow"].rows,
            data.traces,
            steps=time.steps,
            is_periodic=time.periodic,
        )
        #: The factor from a potential or a source to its effect on the water in one step.
        self.per_capacity = time.step / np.where(capacity > 0, capacity, np.inf)
        self.routing: Routing = routing_of(topology, pipes, self._others("storage", given))
        #: The vertices without a tank or a given value that have a Robin term.
        self.leaks = self._others("robin", np.r_[given, self.routing.tanks])
        self._parts = self._reused_parts()
        self.reactions = self._parts.reactions
        self.substitution = Substitution(self.routing, self._parts.weights, self._refuse_loop)

    def at(self, name: str, vertices: Array) -> Array:
        """Return a keyword's data at some vertices, with a row for each step or one for all."""
        if (samples := self.data.samples.get(name)) is None:
            return np.zeros((1, len(vertices)))
        return samples.spread(samples.rows, vertices)

    def load(self) -> Array:
        """Return the load of the data, without any control."""
        data, routing = self.data, self.routing
        load = self._load_of_water()
        if not routing.pipes.is_periodic:
            routing.at_vertices(load)[0] = data.initial
        routing.at_vertices(load)[1:, data.fixed] = data.samples["dirichlet"].rows
        if len(dosed := self._others("flux", self.given)):
            self._require_flow(dosed)
            self.doses(dosed).add(self.at("flux", dosed), load)
        return load

    def initial(self, reactions: Reactions) -> Profiles:
        """Return the water that is in the pipes from the start, or in a period for ever."""
        if self.routing.pipes.is_periodic:
            return lasting_water(reactions, self.routing.pipes.steps)
        assert self.data.initial_water is not None
        return self.data.initial_water.profiles

    def values(self, vertices: Array) -> Ports:
        """Return the ports for the values at some of the `given` vertices."""
        return Ports(self.routing.places(vertices), np.ones((1, len(vertices))))

    def doses(self, vertices: Array) -> Ports:
        """Return the ports for inflows. A dose into still water waits for the next flow."""
        routing = self.routing
        steps = routing.pipes.steps
        dilution = self.dilution(vertices)
        is_open = dilution != 0
        unknowns = routing.places(vertices)
        factors = np.divide(1.0, dilution, out=np.zeros(dilution.shape), where=is_open)
        tanks = places_in(routing.tanks, self.data.space.n_nodes)[vertices]
        if len(columns := np.flatnonzero(tanks >= 0)):
            unknowns[:, columns], factors[:, columns] = routing.tank_inflows[:, tanks[columns]], 1.0
            is_open[:, columns] |= self.at("storage", vertices[columns]) > 0
        if len(columns := np.flatnonzero(~is_open.all(axis=0))):
            due = np.where(is_open[:, columns], np.arange(steps)[:, None], steps)
            due = np.minimum.accumulate(due[::-1])[::-1]
            if routing.pipes.is_periodic:
                due = np.where(due < steps, due, due[0])
            unknowns[:, columns] = unknowns[due % steps, columns]
            factors[:, columns] = factors[due % steps, columns] * (due < steps)
        return Ports(unknowns, factors)

    def through(self, vertices: Array) -> Array:
        """Return the flow through some vertices in each step, which includes any demand."""
        _, arriving, leaving = self.routing.vertices
        return np.maximum(arriving[:, vertices], leaving[:, vertices])

    def dilution(self, vertices: Array) -> Array:
        """Return the factor of a junction's value in its balance of mass, in each step."""
        return self.through(vertices) + self.at("robin", vertices)

    def scaled(self, by_piece: Array) -> Array:
        """Scale values of the pieces in place, for the given vertices and the Robin terms."""
        pieces, factors = self._scales
        by_piece[pieces] *= factors
        return by_piece

    def add_by_row(self, by_piece: Array, load: Array) -> None:
        """Add values of the pieces to the load of their rows."""
        rows = self.routing.rows
        _add_by_row(rows.unknowns, rows.starts, by_piece, load)

    @property
    def tank_pieces(self) -> Array:
        """The numbers of the four pieces that take the `tank_weights`, for each step and tank."""
        routing = self.routing
        firsts = routing.rows.starts[routing.vertices.rows[:, routing.tanks] + 1]
        return firsts[:, :, None] + np.arange(4)

    def tank_weights(self, robin_factor: float = 1.0) -> Array:
        """Return the result of `mixing` for each step and tank."""
        assert self.data.time is not None
        _, arriving, leaving = self.routing.vertices
        tanks = self.routing.tanks
        volumes = self.at("storage", tanks) / self.data.time.step
        robin = robin_factor * self.at("robin", tanks)
        return mixing(volumes, arriving[:, tanks], leaving[:, tanks], robin)

    def _reused_parts(self) -> _Last:
        """Return the reactions and the entries of W, from the last system if they are the same."""
        routing, samples = self.routing, self.data.samples
        potential, sources = samples["potential"].rows, self.per_capacity * samples["source"].rows
        key = [self.per_capacity, potential, self.given, self.leaks, self.at("robin", self.leaks)]
        key += [self.at(name, routing.tanks) for name in ("storage", "robin")]
        parts = _last.pop(routing, None)
        if parts is None or not are_same(parts.rates, key):
            del parts
            reactions = Reactions.of(self.per_capacity * potential, sources)
            parts = _Last(key, reactions, self.scaled(survivals(routing, reactions)))
            parts.weights[self.tank_pieces] = self.tank_weights()
        elif not np.array_equal(parts.reactions.sources, sources):
            parts = _Last(key, Reactions.of(parts.reactions.rates, sources), parts.weights)
        _last[routing] = parts
        return parts

    def _load_of_water(self) -> Array:
        """Return the load that comes from the source and the initial water in the pipes."""
        initial = self.initial(self.reactions)
        water = self._parts.water
        if water is None or not are_same(water[0], initial):
            load = None
            if (brought := gains(self.routing, self.reactions, initial)) is not None:
                self.add_by_row(self.scaled(brought), load := np.zeros(self.routing.size))
            water = self._parts.water = list(initial), load
        return np.zeros(self.routing.size) if water[1] is None else water[1].copy()

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """The pieces that enter the given vertices and the `leaks`, and a factor for each."""
        routing = self.routing
        dilution, through = self.dilution(self.leaks), self.through(self.leaks)
        if (is_undone := (dilution <= 0) & (dilution != through)).any():
            labels = self.data.space.topology.labels.of(self.leaks[is_undone.any(axis=0)])
            raise ProblemError(
                f"the negative robin at {listing(labels)} adds more than the flow carries away; "
                "raise it, or give storage= there"
            )
        shares = np.divide(through, dilution, out=np.ones(through.shape), where=dilution != 0)
        factors = np.hstack([shares, np.zeros((len(shares), len(self.given)))]).ravel()
        rows = routing.vertices.rows[:, np.r_[self.leaks, self.given]].ravel()
        starts = routing.rows.starts[rows].astype(np.int64)
        row, place = ragged(routing.rows.starts[rows + 1] - starts)
        return starts[row] + place, factors[row]

    def _others(self, name: str, known: Array) -> Array:
        """Return the vertices at which a keyword has data, other than some `known` ones."""
        is_wanted = np.zeros(self.data.space.n_nodes, bool)
        if samples := self.data.samples.get(name):
            is_wanted[samples.vertices] = True
        is_wanted[known] = False
        return np.flatnonzero(is_wanted)

    def _require_flow(self, dosed: Array) -> None:
        is_stuck = ~(self.dilution(dosed).any(axis=0) | self.at("storage", dosed).any(axis=0))
        if is_stuck.any():
            labels = self.data.space.topology.labels.of(dosed[is_stuck])
            raise ProblemError(
                f"flux enters at {listing(labels)}, where no flow ever carries it away; put the "
                "flux at another vertex"
            )

    def _refuse_loop(self, loop: int) -> NoReturn:
        assert self.data.time is not None
        rows = self.routing.rows
        step, vertex = divmod(int(rows.unknowns[rows.loops[loop, 1] - 1]), self.data.space.n_nodes)
        raise ProblemError(
            f"in the step to t={self.data.time.times[step]:g}, water circles through "
            f"{self.data.space.topology.labels.names[vertex]!r} in a loop that has no volume and "
            "no inflow, so its value is not determined; give a pipe of that loop some capacity"
        )


@kernel(allocates=False)
def _add_by_row(unknowns: Array, starts: Array, by_piece: Array, load: Array) -> None:
    for row in range(len(unknowns)):
        total = 0.0
        for piece in range(starts[row], starts[row + 1]):
            total += by_piece[piece]
        load[unknowns[row]] += total
