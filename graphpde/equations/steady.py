"""The steady state equation −(diffusion y')' + potential y = source, and its adjoint."""

from __future__ import annotations

import numpy as np

from graphpde.arrays import Array
from graphpde.equations.base import Matrices, Nodes, StateEquation, require_finite
from graphpde.equations.conditions import Conditions
from graphpde.errors import ProblemError, counted, listing
from graphpde.fields import Field
from graphpde.progress import Progress
from graphpde.spaces import Space
from graphpde.spaces.system import Terms
from graphpde.topology.network import components


class SteadyEquation(StateEquation):
    """States and adjoints are vectors on the nodes of the space's smallest system."""

    def __init__(self, space: Space, terms: Terms, conditions: Conditions, controls: Array) -> None:
        self.system = space.condense(terms)
        self.nodes = Nodes(self.system, conditions, controls)
        super().__init__(space, terms, conditions, controls)
        self._check_anchored()
        self._load = self._free_load(self.nodes)

    def misfit(self, control: Array) -> float:
        return self.system.misfit(self._solve(control))

    def evaluate(self, control: Array) -> tuple[float, Array]:
        y = self._solve(control)
        return self.system.misfit(y), self.nodes.solve_adjoint(self._misfit_load(y))[1]

    def hessian(self, direction: Array) -> Array:
        return self.nodes.solve_adjoint(self.system.mass @ self.nodes.solve(0.0, direction))[1]

    def target_gradient(self) -> Array:
        return self.nodes.solve_adjoint(-self.system.target)[1]

    def local_curvature(self) -> Array:
        return self.system.mass.diagonal()[self.nodes.controlled]

    def state(self, control: Array, progress: bool | None = False) -> Field:
        with Progress(progress, "solving", 1) as bar:
            y = self._solve(control)
            bar.step()
        flux = self.system.operator @ y - self.system.load
        return Field(self.system.state(y), flux[self.nodes.first_vertex :])

    def adjoint(self, control: Array) -> Field:
        y = self._solve(control)
        load = self._misfit_load(y)
        p, _ = self.nodes.solve_adjoint(load)
        flux = self.system.operator @ p - load
        return Field(self.system.adjoint(y, p), flux[self.nodes.first_vertex :])

    def matrices(self) -> Matrices:
        nodes = Nodes(self.space.assemble(self.terms), self.conditions, self.controls)
        target = nodes.system.target - nodes.system.mass @ nodes.known(self.conditions.values[0])
        return Matrices(nodes, None, 1.0, np.ones(1), self._free_load(nodes)[None], target[None])

    def _free_load(self, nodes: Nodes) -> Array:
        return nodes.free_load(
            nodes.system.load, self.conditions.values[0], self.conditions.flux[0]
        )

    def _solve(self, control: Array) -> Array:
        return require_finite(self.nodes.solve(self._load, control, self.conditions.values[0]))

    def _misfit_load(self, y: Array) -> Array:
        return self.system.mass @ y - self.system.target

    def _check_anchored(self) -> None:
        """Refuse a component on which a constant could be added to any solution."""
        anchored = self.nodes.operator.shunts != 0
        if anchored.all() or self.terms.potential.all():
            return
        topology, system = self.space.topology, self.system
        anchored[np.setdiff1d(np.arange(system.size), self.nodes.free, assume_unique=True)] = True
        component = components(system.size, system.first, system.second)
        floating = np.bincount(component, anchored)[component[self.nodes.first_vertex :]] == 0
        if floating.any():
            of_vertices = topology.components
            first = np.flatnonzero(of_vertices == of_vertices[floating.argmax()])
            others = len(np.unique(of_vertices[floating])) - 1
            raise ProblemError(
                f"the state is not unique on the component with the vertices "
                f"{listing(topology.labels.of(first))}"
                + (f", and on {counted(others, 'other component')}" if others else "")
                + ": it has potential 0 and no fixed or controlled vertex; fix or control one, "
                "give a positive potential, or use G.largest_component()"
            )
