"""The steady state equation −div(diffusion ∇y) + potential y = source, and its adjoint."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from graphpde.arrays import Array, LinearMap
from graphpde.equations.base import Matrices, StateEquation, require_finite
from graphpde.equations.conditions import Conditions
from graphpde.equations.floating import Floating
from graphpde.equations.goals import Goals, Quadratic
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.offset import common_offset
from graphpde.fields import Field
from graphpde.progress import Progress
from graphpde.spaces import Space
from graphpde.spaces.system import Terms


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
        self.system = space.assemble(terms) if whole else space.condense(terms)
        self.nodes = Nodes(self.system, conditions, actuator)
        self.guess = guess
        if guess is None:
            self.offset = common_offset(space, terms, conditions, [terms.source])
        self._conditions, self._source = conditions.lowered(space, self.offset), self.system.load
        if loss := self.offset * terms.potential.flat[0]:
            lowered = replace(terms, source=terms.source - loss)
            self._source = (space.assemble if whole else space.condense)(lowered).load
        self._load = self._free_load(self.nodes)
        self._floating = Floating.find(self.nodes, conditions, whole) if guess is None else None
        if self._floating:
            self.nodes.solver, self.balance = self._floating, self._floating.balance(self._load)

    def _misfit(self, control: Array) -> float:
        return self.system.misfit(self._solve(control))

    def _evaluate(self, control: Array, pull: LinearMap | None) -> tuple[float, Array]:
        y = self._solve(control)
        load = self._misfit_load(y)
        return self.system.misfit(y), self._back(load + pull(y[None])[0] if pull else load)

    def _hessian(self, direction: Array, pull: LinearMap | None) -> Array:
        y = self._solve(direction, homogeneous=True)
        load = self.system.mass @ y
        return self._back(load + pull(y[None])[0] if pull else load)

    def states(self, control: Array, homogeneous: bool = False) -> Array:
        return self._solve(control, homogeneous)[None]

    def pull_back(self, loads: Array) -> Array:
        return self._back(loads[0])

    def target_gradient(self) -> Array:
        return self._back(-self.system.target)

    def target_range(self) -> tuple[float, ...]:
        target = self.terms.target
        return (target.min(), target.max()) if self.terms.observe.any() else ()

    def state(self, control: Array, progress: bool | None = False) -> Field:
        with Progress(progress, "solving", 1) as bar:
            y = self._above_offset(control)
            bar.step()
        flux = self.nodes.inflow(y, self._source, control[: self.n_controls])
        return Field(self.system.state(self._raised(y, control)), flux)

    def _adjoint(self, control: Array, loads: Array | None, levels: Array | None) -> Field:
        y = self._solve(control)
        load = self._misfit_load(y) + (0.0 if loads is None else loads[0])
        p, _ = self.nodes.solve_adjoint(load)
        if self._floating and levels is not None:
            p += self._floating.lifted(levels, adjoint=True)
        return Field(self.system.adjoint(y, p), self.nodes.adjoint_inflow(p, load))

    def matrices(self) -> Matrices:
        nodes, floating, extras = self.nodes, self._floating, self.extras
        if self.system.size < self.space.n_nodes:
            nodes = Nodes(self.space.assemble(self.terms), self.conditions, self.actuator)
            floating = floating and Floating(nodes, floating.names, self.whole)
            extras = self._quadratics(self.goals, nodes) if self.goals else ()
        target = nodes.system.target - nodes.system.mass @ nodes.known(self.conditions.values[0])
        load = nodes.free_load(
            nodes.system.load, self.conditions.values[0], self.conditions.flux[0]
        )
        return Matrices([nodes], None, 1.0, np.ones(1), load[None], target[None], extras, floating)

    def damped(self, potential: Array) -> SteadyEquation:
        terms = replace(self.terms, potential=potential)
        other = SteadyEquation(self.space, terms, self.conditions, self.actuator, whole=True)
        return other.with_nodes([other.nodes.like(self.nodes)])

    def with_nodes(self, nodes: list[Nodes]) -> SteadyEquation:
        other = copy(self)
        other.nodes, other._load = nodes[0], self._free_load(nodes[0])
        return other.with_goals(self.goals)

    def step_load(self, step: int, previous: Array | None) -> tuple[Array, Array, Array]:
        load = self.system.load + self.nodes.padded(self.conditions.flux[0])
        assert self.guess is not None
        return load, self.conditions.values[0], self.guess

    def _quadratics(self, goals: Goals, nodes: Nodes | None = None) -> tuple[Quadratic, ...]:
        nodes = nodes or self.nodes
        loads = nodes.system.load[nodes.first_vertex + goals.outlets]
        return goals.quadratics([nodes], loads[None], None, self.step_weights)

    def _free_load(self, nodes: Nodes) -> Array:
        return nodes.free_load(self._source, self._conditions.values[0], self._conditions.flux[0])

    def _solve(self, control: Array, homogeneous: bool = False) -> Array:
        if homogeneous:
            return self._with_levels(self.nodes.solve(0.0, control[: self.n_controls]), control)
        return self._raised(self._above_offset(control), control)

    def _above_offset(self, control: Array) -> Array:
        own = self._lowered(control[: self.n_controls])
        y = require_finite(self.nodes.solve(self._load, own, self._conditions.values[0]))
        return self._with_levels(y, control)

    def _raised(self, y: Array, control: Array) -> Array:
        return self.nodes.raised(y, self.offset, control, self.conditions.values[0])

    def _with_levels(self, y: Array, control: Array) -> Array:
        return y + self._floating.lifted(control[self.n_controls :]) if self._floating else y

    def _back(self, load: Array) -> Array:
        left = self.nodes.solve_adjoint(load)[1]
        return np.r_[left, self._floating.totals(load)] if self._floating else left

    def _misfit_load(self, y: Array) -> Array:
        return self.system.mass @ y - self.system.target
