"""The steady state equation −(diffusion y')' + potential y = source, and its adjoint."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap
from graphpde.equations.conditions import NO_VERTICES, Conditions
from graphpde.errors import ProblemError, counted, listing
from graphpde.fields import Field
from graphpde.linalg.factorization import checked_lu
from graphpde.linalg.laplacian import LaplacianSolver
from graphpde.spaces import Space
from graphpde.spaces.system import System, Terms
from graphpde.topology.network import components


class Nodes:
    """A system with its vertex conditions, and its nodes sorted into controlled, fixed and free."""

    def __init__(self, system: System, conditions: Conditions, controls: Array) -> None:
        self.system = system
        self.first_vertex = start = system.size - len(conditions.robin)
        self.controlled = start + controls
        self.known = np.zeros(system.size)
        self.known[start + conditions.fixed] = conditions.values
        is_free = np.ones(system.size, bool)
        is_free[self.controlled] = is_free[start + conditions.fixed] = False
        self.free = np.flatnonzero(is_free)

        self.operator = system.operator.plus_diagonal(np.pad(conditions.robin, (start, 0)))
        self.block = self.operator.restricted(self.free)
        load = system.load + np.pad(conditions.flux, (start, 0))
        self.load = (load - self.operator @ self.known if self.known.any() else load)[self.free]
        self.coupling = self.operator.between(self.free, self.controlled)

    def misfit_gradient(self, y: Array) -> Array:
        """The derivative of ½‖y − target‖²."""
        return self.system.mass @ y - self.system.target


class SteadyEquation:
    """The state as an affine function of its values at the vertices `controls`.

    States and adjoints are vectors on the nodes of the space's smallest system.
    """

    def __init__(
        self, space: Space, terms: Terms, conditions: Conditions, controls: Array = NO_VERTICES
    ) -> None:
        self.space, self.terms, self.conditions, self.controls = space, terms, conditions, controls
        self.definite = terms.potential.min() >= 0 and conditions.robin.min() >= 0
        self.system = space.condense(terms)
        self.nodes = Nodes(self.system, conditions, controls)
        self._coupling_transposed = self.nodes.coupling.T
        self._check_anchored()
        space.advise(terms)

    @cached_property
    def assembled(self) -> Nodes:
        """The same equation on all nodes of the space."""
        if self.system.size == self.space.n_nodes:
            return self.nodes
        return Nodes(self.space.assemble(self.terms), self.conditions, self.controls)

    @cached_property
    def _solve(self) -> LinearMap:
        block = self.nodes.block
        return LaplacianSolver(block) if self.definite else checked_lu(block.matrix)

    def state(self, control: Array, homogeneous: bool = False) -> Array:
        """The state for a control; if `homogeneous`, with all other data set to 0."""
        nodes = self.nodes
        y = np.zeros_like(nodes.known) if homogeneous else nodes.known.copy()
        y[nodes.controlled] = control
        y[nodes.free] = self._solve((0.0 if homogeneous else nodes.load) - nodes.coupling @ control)
        return y

    def pull_back(self, load: Array) -> Array:
        """The transpose of the homogeneous `state`."""
        adjoint = self._solve(load[self.nodes.free])
        return load[self.nodes.controlled] - self._coupling_transposed @ adjoint

    def misfit(self, y: Array) -> float:
        """½‖y − target‖²."""
        return self.system.misfit(y)

    def misfit_gradient(self, y: Array, homogeneous: bool = False) -> Array:
        """The derivative of `misfit`; if `homogeneous`, that of its quadratic part."""
        return self.system.mass @ y if homogeneous else self.nodes.misfit_gradient(y)

    def regular_mass(self, unobserved: float) -> sparse.csr_array:
        """The mass matrix of `assembled`, with a small weight outside the observed region."""
        if self.terms.observe.all():
            return self.assembled.system.mass
        weights = np.maximum(self.terms.observe, unobserved)
        return self.space.assemble(replace(self.terms, observe=weights)).mass

    def local_curvature(self) -> Array:
        """What each control adds to the misfit on the edges next to it."""
        return self.system.mass.diagonal()[self.nodes.controlled]

    def state_field(self, y: Array) -> Field:
        """A state as a function on the whole graph."""
        if not np.isfinite(y).all():
            raise ProblemError("the state overflows; rescale the lengths or the data")
        flux = self.system.operator @ y - self.system.load
        return Field(self.system.state(y), flux[self.nodes.first_vertex :])

    def adjoint_field(self, y: Array) -> Field:
        """The adjoint of a state, as a function on the whole graph."""
        load, p = self.misfit_gradient(y), np.zeros_like(y)
        p[self.nodes.free] = self._solve(load[self.nodes.free])
        flux = self.system.operator @ p - load
        return Field(self.system.adjoint(y, p), flux[self.nodes.first_vertex :])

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
