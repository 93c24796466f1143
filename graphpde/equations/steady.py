"""The steady state equation −div(diffusion ∇y) + potential y = source, and its adjoint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations.base import Matrices, State, StateEquation, Trajectory, require_finite
from graphpde.equations.conditions import Conditions
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.null_space import NullSpace
from graphpde.equations.offset import common_offset
from graphpde.fields import Field
from graphpde.fields.fluxes import Carriers
from graphpde.progress import Progress
from graphpde.spaces import Space
from graphpde.spaces.base import System
from graphpde.spaces.terms import Terms


class SteadyEquation(StateEquation):
    """States and adjoints are vectors on the nodes of its `system`."""

    def __init__(
        self,
        space: Space,
        terms: Terms,
        conditions: Conditions,
        actuator: Actuator,
        whole: bool,
        guess: Array | None = None,
    ) -> None:
        """With a first `guess` for a reaction, a singular operator is left to that reaction."""
        super().__init__(space, terms, conditions, actuator, whole)
        self.guess = guess
        if guess is None:
            self.offset = common_offset(space, terms, conditions, [terms.source])
        self._conditions = conditions.lowered(space, self.offset)
        self._discretize(space.assemble if whole else space.condense)
        if guess is None and (null_space := NullSpace.find(self.nodes, conditions, whole)):
            self.nodes.solver = self.null_space = null_space
            self.balance = null_space.balance(self._load)

    def _discretize(self, system_of: Callable[[Terms], System]) -> None:
        self.system = system_of(self.terms)
        self._source = self.system.load
        if loss := self.offset * self.terms.potential.flat[0]:
            self._source = system_of(replace(self.terms, source=self.terms.source - loss)).load
        self._use(Nodes(self.system, self.conditions, self.actuator))

    def _use(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.by_solve = [nodes]
        conditions = self._conditions
        self._load = nodes.free_load(self._source, conditions.values[0], conditions.flux[0])

    def forward(self, control: Array, homogeneous: bool) -> tuple[Array, Array]:
        if homogeneous:
            y = self._with_levels(self.nodes.solve(0.0, control[: self.n_controls]), control)
        else:
            y = self._raised(self._above_offset(control), control)
        return y[None], y

    def misfit(self, state: State) -> float:
        return self.system.misfit(state.tracked)

    def backward(self, loads: Array | None, tracked: State | None = None) -> Array:
        load = self._adjoint_load(tracked, loads)
        left = self.nodes.solve_adjoint(load)[1]
        return np.r_[left, self.null_space.totals(load)] if self.null_space else left

    def adjoints(self, state: State, loads: Array | None) -> Array:
        return self.nodes.solve_adjoint(self._adjoint_load(state, loads))[0][None]

    def state(self, control: Array, progress: bool | None = False) -> Field:
        with Progress(progress, "solving", 1) as bar:
            y = self._above_offset(control)
            bar.step()
        flux = self.nodes.inflow(y, self._source)
        if self.actuator.kind == "distributed":
            flux -= self.nodes.sources_at_vertices(control[None, : self.n_controls])[0]
        return Field(self.system.state(self._raised(y, control)), flux, Carriers.of(self.terms))

    def adjoint(self, state: State, loads: Array | None, levels: Array | None) -> Field:
        p = self._adjoint_at(state, loads, levels)
        flux = self.nodes.adjoint_inflow(p, self._adjoint_load(state, loads))
        return Field(self.system.adjoint(state.tracked, p), flux)

    def trajectory(self, state: State, loads: Array | None, levels: Array | None) -> Trajectory:
        return Trajectory(state.values, self._adjoint_at(state, loads, levels)[None], state.values)

    def _adjoint_at(self, state: State, loads: Array | None, levels: Array | None) -> Array:
        p = self.adjoints(state, loads)[0]
        if self.null_space and levels is not None:
            p += self.null_space.lifted(levels, adjoint=True)
        return p

    def target_gradient(self) -> Array:
        return self.backward(-self.system.target[None])

    def target_range(self) -> tuple[float, ...]:
        target = self.terms.target
        return (target.min(), target.max()) if self.terms.observe.any() else ()

    def on_all_nodes(self) -> SteadyEquation:
        if not self.is_condensed:
            return self
        other = copy(self)
        other._discretize(self.space.assemble)
        if self.null_space:
            other.null_space = NullSpace(other.nodes, self.null_space.names, self.whole)
            other.nodes.solver = other.null_space
        return other

    def condensed(self) -> SteadyEquation | None:
        if not self._may_condense or self.guess is not None or self.terms.potential.min() < 0:
            return None
        other = copy(self)
        other.whole = False
        other._discretize(self.space.condense)
        return other if other.is_condensed else None

    def matrices(self) -> Matrices:
        values = self.conditions.values[0]
        target = self.system.target - self.system.mass @ self.nodes.known(values)
        load = self.nodes.free_load(self.system.load, values, self.conditions.flux[0])
        return Matrices(self.by_solve, np.ones(1), load[None], target[None])

    def inflows(self, vertices: Array) -> tuple[sparse.csr_array, Array]:
        at = self.nodes.first_vertex + vertices
        return self.nodes.inflow_matrix[at], -(self.system.load + self.nodes.source)[at]

    def with_potential(self, potential: Array) -> SteadyEquation:
        terms = replace(self.terms, potential=potential)
        other = SteadyEquation(self.space, terms, self.conditions, self.actuator, whole=True)
        return other.with_nodes([other.nodes.like(self.nodes)])

    def with_nodes(self, by_solve: list[Nodes]) -> SteadyEquation:
        other = copy(self)
        other._use(by_solve[0])
        return other

    def next_solve(self, solved: Sequence[Array]) -> tuple[Array, Array, Array]:
        assert self.guess is not None
        load = self.system.load + self.nodes.padded(self.conditions.flux[0])
        return load, self.conditions.values[0], self.guess

    def _above_offset(self, control: Array) -> Array:
        own = self._lowered(control[: self.n_controls])
        y = require_finite(self.nodes.solve(self._load, own, self._conditions.values[0]))
        return self._with_levels(y, control)

    def _raised(self, y: Array, control: Array) -> Array:
        return self.nodes.raised(y, self.offset, control, self.conditions.values[0])

    def _with_levels(self, y: Array, control: Array) -> Array:
        return y + self.null_space.lifted(control[self.n_controls :]) if self.null_space else y

    def _adjoint_load(self, tracked: State | None, loads: Array | None) -> Array:
        if tracked is None or not self.terms.observe.any():
            return np.zeros(self.system.size) if loads is None else loads[0]
        load = self.system.mass @ tracked.tracked
        if not tracked.homogeneous:
            load -= self.system.target
        return load if loads is None else load + loads[0]
