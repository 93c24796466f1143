"""A system with its data sampled on a space and a time grid: what the time steps work on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from graphpde.spaces import space_on
from graphpde.spaces.base import MeshSpace
from graphpde.spaces.data.labelled import arranged, at_vertices, is_table
from graphpde.spaces.data.terms import sample_term, vertex_weights
from graphpde.spaces.data.time import TimeGrid, at_start
from graphpde.spaces.data.timetables import Schedule, match_tables
from graphpde.support.arrays import Array, is_number
from graphpde.support.errors import ProblemError
from graphpde.systems.contacts import Contacts
from graphpde.systems.movement import Movement, Mover
from graphpde.systems.rates import Evaluation, Formulas, Scope, formulas_in
from graphpde.systems.species import Species
from graphpde.systems.varying import Varying, about
from graphpde.topology import Topology
from graphpde.topology.attributes import numbers


@dataclass(frozen=True, eq=False)
class AtNodes:
    """Data that has a value at each node of a system already, or such a row for each step."""

    values: Array

    def __repr__(self) -> str:
        low, high = self.values.min(), self.values.max()
        return f"<values from {low:.4g} to {high:.4g}; np.asarray gives them at the nodes>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)


@dataclass(frozen=True, eq=False)
class Scaled:
    """A parameter that changes in time, times a fitted factor: a number, or one at each node."""

    data: Any
    factor: Any

    def __repr__(self) -> str:
        factor = "a factor at each node" if np.ndim(self.factor) else f"{self.factor:.6g}"
        return f"<the given data times {factor}>"


@dataclass(frozen=True, eq=False)
class Statement:
    """What a user has said of a system, after the checks that need no time grid."""

    space: MeshSpace
    species: dict[str, Species]
    parameters: dict[str, Any]
    is_on_vertices: bool
    contacts: Contacts | None

    @cached_property
    def scope(self) -> Scope:
        """The names that formulas may read. A parameter hides an attribute of the same name."""
        topology = self.space.topology
        attributes = [*topology.vertex_attributes]
        if not self.is_on_vertices:
            attributes += (
                [*self.space.regions] if topology.cells else ["length", *topology.edge_attributes]
            )
        taken = {*self.species, *self.parameters, "t"}
        data = [name for name, x in self.parameters.items() if not isinstance(x, str)]
        data += [x for x in attributes if isinstance(x, str) and x not in taken]
        definitions = tuple((name, x) for name, x in self.parameters.items() if isinstance(x, str))
        return Scope(tuple(self.species), definitions, tuple(data), self.is_on_vertices)

    @cached_property
    def rates(self) -> Formulas:
        """The rates of the species."""
        texts = tuple((f"the rate of {name!r}", x.rate) for name, x in self.species.items())
        return formulas_in(self.scope, texts)

    @cached_property
    def weights(self) -> Array:
        """The weight of each node in an integral over the graph, which on the vertices is a sum."""
        return np.ones(self.space.n_nodes) if self.is_on_vertices else self.space.weights

    @cached_property
    def moving_space(self) -> MeshSpace:
        """The space of the movements. On the vertices of a grid or mesh, they follow its edges."""
        topology = self.space.topology
        if self.is_on_vertices and topology.cells:
            return space_on(replace(topology, cells=None), 1, mass="lumped").meshed
        return self.space

    def data_of(self, name: str) -> dict[str, Any]:
        """Return the keywords of a species, with each parameter that they name in its place."""
        topology = self.space.topology
        attributes = {*topology.vertex_attributes, *topology.edge_attributes}

        def filled(value: Any, keyword: str) -> Any:
            if isinstance(value, dict):
                return {label: filled(x, keyword) for label, x in value.items()}
            if not isinstance(value, str):
                return value
            if value in self.parameters:
                is_formula = isinstance(self.parameters[value], str)
            else:
                is_formula = value not in attributes and any(sign in value for sign in "+-*/(")
            if is_formula:
                raise ProblemError(
                    f"the {keyword} of {name!r} is {value!r}, which is a formula; a species' "
                    "keywords take data, such as a number or a function of p, or the name of a "
                    "parameter that is such data"
                )
            return self.parameters.get(value, value)

        return {x: filled(value, x) for x, value in self.species[name]._data.items()}

    def place(self, node: int) -> str:
        """Return how messages speak of a node."""
        label = self.space.node_labels(np.array([node]))[0]
        if hasattr(label, "edge"):
            return f"inside {self.space.topology.edge_name(label.edge)}"
        return f"at the vertex {label!r}"

    def arranged(self, data: Any, keyword: str) -> Any:
        """Convert data with labels for `at_nodes`."""
        if isinstance(data, AtNodes):
            return data
        return (at_vertices if self.is_on_vertices else arranged)(
            data, keyword, self.space.topology
        )

    def at_nodes(self, data: Any, keyword: str) -> Any:
        """Sample steady data at the nodes; a number stays one. At a jump, its integral is kept."""
        if isinstance(data, AtNodes):
            if data.values.shape not in ((), (self.space.n_nodes,)):
                raise ProblemError(f"{keyword} has the values of another mesh; pass it again")
            return data.values
        if is_number(data) and np.isfinite(data):
            return np.float64(data)
        if self.is_on_vertices:
            return vertex_weights(data, keyword, self.space.topology)
        return self.space.initial_values(self.space.source(data, keyword), self._capacity)

    @cached_property
    def _capacity(self) -> Array | None:
        """The first steady capacity among the species, which weighs the edges at a vertex."""
        for name in self.species:
            if (data := self.data_of(name).get("capacity")) is not None:
                try:
                    return sample_term(self.space, "capacity", self.arranged(data, "capacity"))
                except (
                    ProblemError,
                    AttributeError,
                ):  # it changes, or its species will say why not
                    continue
        return None


class Moment(NamedTuple):
    """The data of a system at one time. `movements` is by the number of the species."""

    time: float
    data: dict[str, Any]
    movements: dict[int, Movement]

    def with_fixed_values(self, state: Array) -> Array:
        """Write the Dirichlet values into a state, and return it."""
        for k, movement in self.movements.items():
            state[k, movement.matrices.fixed] = movement.values
        return state


class Model:
    """A system on a time grid. A state has a row for each species, and a column for each node."""

    def __init__(
        self, statement: Statement, time: TimeGrid, *others: Formulas, adapts: bool = False
    ) -> None:
        """Sample the data that the rates read, and that any `others` formulas do.

        For a method that `adapts` its steps, tables keep their own times.
        """
        self.statement = statement
        self._adapts = adapts
        self.time = time
        self.names = list(statement.species)
        self.rates = statement.rates
        read = {name for formulas in (self.rates, *others) for name in formulas.data}
        self.data = {name: self._parameter(name) for name in sorted(read)}
        self.initial = np.empty((len(self.names), statement.space.n_nodes))
        self.movers: dict[int, Mover] = {}
        for k, name in enumerate(self.names):
            data, what = statement.data_of(name), f"the species {name!r}"
            with about(what):
                initial = at_start(data.pop("initial", 0.0), "initial", time)
                self.initial[k] = statement.at_nodes(
                    statement.arranged(initial, "initial"), "initial"
                )
                data = match_tables(data, time, adapts)
                if statement.is_on_vertices:
                    storage = _storage(data.get("storage", 1.0), statement.space.topology)
                    data |= {"capacity": 0.0, "storage": storage}
            if data.keys() - {"capacity", "storage"}:
                self.movers[k] = Mover(what, statement.moving_space, data, time)
        self._adjust: Callable[[int, dict[str, Any]], Mapping[str, Any]] | None = None

    @property
    def varying(self) -> list[Varying]:
        """All data that changes in time."""
        data = [
            *self.data.values(),
            *(x for mover in self.movers.values() for x in mover.data.values()),
        ]
        return [x for x in data if x.changes]

    def adjusted(self, adjust: Callable[[int, dict[str, Any]], Mapping[str, Any]]) -> Model:
        """Return the model in which a function of the step and the parameters gives other ones."""
        other = copy(self)
        other._adjust = adjust
        return other

    def moment(self, step: int, share: float) -> Moment:
        """Return the data when this share of a step has passed."""
        data = {name: own.at(step, share) for name, own in self.data.items()}
        if self._adjust:
            data |= self._adjust(step, data)
        movements = {k: mover.at(step, share) for k, mover in self.movers.items()}
        return Moment(np.float64(self.time.end * (step + share) / self.time.steps), data, movements)

    def evaluation(
        self, state: Array, moment: Moment, formulas: Formulas | None = None
    ) -> Evaluation:
        """Return the rates, or other formulas, at a state."""
        return Evaluation(
            formulas or self.rates, self.statement.contacts, state, moment.time, moment.data
        )

    def worst(self, values: Array) -> str:
        """Name the species and the place of the greatest of some values, or of the first NaN."""
        species, node = np.unravel_index(np.argmax(values), values.shape)
        return f"{self.names[species]!r} {self.statement.place(int(node))}"

    def _parameter(self, name: str) -> Varying:
        statement, what = self.statement, f"the parameter {name!r}"
        data, factor = statement.parameters.get(name, name), 1.0
        while isinstance(data, Scaled):
            data, factor = data.data, factor * data.factor
        if is_table(data) and data.ndim == 2 and list(data.columns) == [name]:
            data = data[name]  # as a single control gives it
        with about(what):
            series = self._as_series(data, name)
            data = self._matched(data) if series is None else series
        if series is not None:
            data = data if isinstance(data, Schedule) else data[:, None]
            return Varying(what, name, data, self.time, lambda x: factor * np.ravel(x)[0])
        if isinstance(data, AtNodes) and data.values.ndim == 2:
            return Varying(what, name, data.values, self.time, lambda row: factor * row)
        try:
            return Varying(
                *(what, name, data, self.time),
                sample=lambda x: factor * statement.at_nodes(x, name),
                arrange=partial(statement.arranged, keyword=name),
            )
        except ProblemError as error:
            if hasattr(data, "to_frame") and data.index.dtype.kind in "iu":
                raise ProblemError(
                    f"{error}. If the index has times, give them as floats"
                ) from None
            raise

    def _matched(self, data: Any) -> Any:
        return match_tables({"the parameter": data}, self.time, self._adapts)["the parameter"]

    def _as_series(self, data: Any, name: str) -> Any:
        """Return the values of data that has one for each step or time, and none for each place.

        That is an array that fits only the times, or a series whose index is not of labels.
        """
        topology, steps = self.statement.space.topology, self.time.steps
        if isinstance(data, list | np.ndarray) and np.ndim(data) == 1:
            places = self.statement.is_on_vertices or topology.cells
            count = topology.n_vertices if places else topology.n_edges
            if len(data) == count or len(data) not in (steps, steps + 1):
                return None
        elif hasattr(data, "to_frame") and data.index.dtype.kind == "f":
            if any(isinstance(x, float) for x in topology.labels.names):
                return None
            if isinstance(data := self._matched({name: data})[name], Schedule):
                return data
        else:
            return None
        if not np.isfinite(values := numbers(np.asarray(data))).all():
            raise ProblemError("some values are not finite numbers; give one for each time")
        return values


def _storage(given: Any, topology: Topology) -> Any:
    """Return the storage of a species on the vertices, which is 1 where it is not given."""
    if isinstance(given, Schedule):
        return replace(given, rows=[_storage(x, topology) for x in given.rows])
    given = at_vertices(given, "storage", topology)
    if not isinstance(given, Mapping):
        return given
    is_left = np.ones(topology.n_vertices, bool)
    for key in given:
        is_left[topology.select(key if isinstance(key, str) else [key], "storage")] = False
    return dict.fromkeys(topology.labels.of(np.flatnonzero(is_left)), 1.0) | dict(given)
