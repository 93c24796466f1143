"""The steady state equation −div(diffusion ∇y) + potential y = source, and its adjoint."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from graphpde.equations.base import (
    Assembly,
    Inflows,
    Matrices,
    State,
    StateEquation,
    Trajectory,
    require_finite,
)
from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.nonlinear.newton import DampedNewton
from graphpde.equations.null_space import NullSpace
from graphpde.fields import Field
from graphpde.fields.fluxes import Carriers
from graphpde.spaces.data.samples import Samples
from graphpde.support.arrays import Array, largest
from graphpde.support.progress import Progress


class SteadyAssembly(Assembly):
    """The matrices of the one solve, with and without linearized reactions."""

    def __init__(self, nodes: Nodes, linear: Nodes) -> None:
        self._nodes = nodes
        self._linear = linear

    def nodes(self, number: int = 0) -> Nodes:
        return self._nodes

    def matrices(self) -> Matrices:
        nodes, system, conditions = self._nodes, self._nodes.system, self._nodes.conditions
        known = nodes.known(conditions.values)
        load = nodes.free_load(system.load, conditions.values, conditions.flux)
        vectors = known[None], np.ones(1), load[None], (system.target - system.mass @ known)[None]
        return Matrices([nodes], [self._linear], [nodes.operator.matrix], [], *vectors)

    def inflows(self, vertices: Array) -> Inflows:
        nodes = self._nodes
        at = nodes.first_vertex + vertices
        rows = sparse.eye_array(nodes.size, format="csr")[at]
        on_controls = -nodes.control_loads[at] if nodes.actuator.kind == "distributed" else None
        return Inflows(
            nodes.inflow_matrix[at], -(nodes.system.load + nodes.source)[at], on_controls, rows
        )


class SteadyEquation(StateEquation):
    """An equation with one solve, whose states and adjoints are vectors on its `system`."""

    def __init__(self, data: EquationData, actuator: Actuator, whole: bool) -> None:
        super().__init__(data, actuator, whole)
        self._conditions = data.conditions.lowered(data.space, data.offset)
        self._discretize(whole)
        # Beside a reaction, a singular operator is left to that reaction.
        if not data.laws and (null_space := NullSpace.find(self._nodes, whole)):
            self._nodes.solver = self.null_space = null_space
            self.balance = null_space.balance(self._load)

    def forward(self, control: Array, homogeneous: bool) -> tuple[Array, Array]:
        if homogeneous:
            y = self._with_levels(self._nodes.solve(0.0, control[: self.n_controls]), control)
        else:
            y = self._raised(self._above_offset(control), control)
        return y[None], y

    def misfit(self, state: State) -> float:
        return self.system.misfit(state.tracked)

    def backward(self, loads: Array | None, tracked: State | None = None) -> Array:
        load = self._adjoint_load(tracked, loads)
        left = np.asarray(self._nodes.solve_adjoint(load)[1])
        return np.r_[left, self.null_space.totals(load)] if self.null_space else left

    def target_gradient(self) -> Array:
        return self.backward(-self.system.target[None])

    def state(self, control: Array, progress: bool | None = False) -> Field:
        nodes = self._nodes
        with Progress(progress, "solving", 1) as bar:
            y = self._above_offset(control)
            bar.step()
        load = self._source
        if self.actuator.kind == "distributed":
            load = load + nodes.control_operator @ control[: self.n_controls]
        function = self.system.state(self._raised(y, control))
        return Field(function, nodes.inflow(y, load), Carriers.of(self.data.terms))

    def adjoint(self, state: State, loads: Array | None, levels: Array | None) -> Field:
        p = self.trajectory(state, loads, levels).adjoints[0]
        flux = self._nodes.adjoint_inflow(p, self._adjoint_load(state, loads))
        return Field(self.system.adjoint(state.tracked, p), flux)

    def trajectory(self, state: State, loads: Array | None, levels: Array | None) -> Trajectory:
        p = self.adjoints(state, loads)[0]
        if self.null_space and levels is not None:
            p += self.null_space.lifted(levels, adjoint=True)
        return Trajectory(state.values, p[None], state.values)

    def adjoints(self, state: State, loads: Array | None) -> Array:
        return self._nodes.solve_adjoint(self._adjoint_load(state, loads), by_controls=False)[0][
            None
        ]

    def solve_nonlinear(self, control: Array, guess: Array | None = None) -> Array:
        nodes, conditions = self._linear, self.data.conditions
        y = np.array(self.data.initial if guess is None else guess[0])
        y[nodes.fixed] = conditions.values
        y[nodes.controlled] = control[: len(nodes.controlled)]
        free_load = nodes.free_load(self.system.load, conditions.values, conditions.flux)
        free_load -= nodes.coupling @ control
        return DampedNewton(self.data, nodes).solve(y, free_load, guess is None, largest(y))[None]

    def linearized(self, states: Array) -> Self:
        other = copy(self)
        other._use(DampedNewton(self.data, self._linear).linearized(states[0]))
        return other

    def keeping(self, whole: bool) -> Self:
        may_condense = self.data.terms.advection is None and self.actuator.kind != "distributed"
        may_condense &= not (self.data.laws or self.null_space)
        if whole != self.is_condensed or not (whole or may_condense):
            return self
        other = copy(self)
        other.whole = self.whole and whole
        other._discretize(whole)
        if self.null_space:
            other.null_space = NullSpace(other._nodes, self.null_space.names, self.whole)
            other._nodes.solver = other.null_space
        return other

    def with_potential(self, potential: Array) -> Self:
        other = type(self)(
            self.data.with_samples(potential=Samples(potential)), self.actuator, True
        )
        other._use(other._nodes.like(self._nodes))
        return other

    @property
    def assembly(self) -> SteadyAssembly:
        return SteadyAssembly(self._nodes, self._linear)

    def _discretize(self, whole: bool) -> None:
        data = self.data
        system_of = data.space.assemble if whole else data.space.condense
        self.system = system_of(data.terms)
        self._source = self.system.load
        if data.lowered_sources is not data.samples["source"]:
            self._source = system_of(replace(data.terms, source=data.lowered_sources.first)).load
        self._linear = Nodes(self.system, data.conditions, self.actuator)
        self._use(self._linear)

    def _use(self, nodes: Nodes) -> None:
        self.numbering = self._nodes = nodes
        self._load = nodes.free_load(self._source, self._conditions.values, self._conditions.flux)

    def _above_offset(self, control: Array) -> Array:
        own = self._lowered(control[: self.n_controls])
        y = require_finite(self._nodes.solve(self._load, own, self._conditions.values))
        return self._with_levels(y, control)

    def _raised(self, y: Array, control: Array) -> Array:
        """Return a solution plus the offset, with the given values exactly as they were given."""
        if not self.data.offset:
            return y
        nodes = self._nodes
        y = y + self.data.offset
        y[nodes.fixed] = self.data.conditions.values
        y[nodes.controlled] = control[: len(nodes.controlled)]
        return y

    def _with_levels(self, y: Array, control: Array) -> Array:
        return y + self.null_space.lifted(control[self.n_controls :]) if self.null_space else y

    def _adjoint_load(self, tracked: State | None, loads: Array | None) -> Array:
        if tracked is None or not self.observed.any():
            return np.zeros(self.system.size) if loads is None else loads[0]
        load = self.system.mass @ tracked.tracked
        if not tracked.homogeneous:
            load -= self.system.target
        return load if loads is None else load + loads[0]
