"""What a control problem may ask of a state equation, and the sorting of nodes that all share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap
from graphpde.equations.conditions import Conditions
from graphpde.errors import ProblemError
from graphpde.fields import Field
from graphpde.linalg.factorization import checked_lu
from graphpde.linalg.laplacian import LaplacianSolver
from graphpde.spaces import Space
from graphpde.spaces.system import System, Terms
from graphpde.spaces.time import TimeGrid


class Nodes:
    """A system with its Robin terms, and its nodes sorted into controlled, fixed and free."""

    def __init__(self, system: System, conditions: Conditions, controls: Array) -> None:
        self.system = system
        self.first_vertex = start = system.size - len(conditions.robin)
        self.controlled, self.fixed = start + controls, start + conditions.fixed
        self.free = np.delete(np.arange(system.size), np.concatenate([self.controlled, self.fixed]))
        self.operator = system.operator.plus_diagonal(self.padded(conditions.robin))
        self.block = self.operator.restricted(self.free)
        self.coupling = self.operator.between(self.free, self.controlled)
        self._coupling_transposed = self.coupling.T
        self.definite = system.definite and conditions.robin.min() >= 0

    @cached_property
    def solver(self) -> LinearMap:
        """Solves with the block of the free nodes."""
        return LaplacianSolver(self.block) if self.definite else checked_lu(self.block.matrix)

    def padded(self, at_vertices: Array) -> Array:
        """Values at the vertices, as a vector on all nodes."""
        return np.concatenate([np.zeros(self.first_vertex), at_vertices])

    def known(self, values: Array) -> Array:
        """The vector with these values at the fixed nodes, and 0 elsewhere."""
        y = np.zeros(self.system.size)
        y[self.fixed] = values
        return y

    def free_load(self, load: Array, values: Array, flux: Array) -> Array:
        """A load on all nodes as one on the free nodes, with the fixed values and the inflow."""
        load = load + self.padded(flux)
        return (load - self.operator @ self.known(values) if values.any() else load)[self.free]

    def solve(self, free_load: Array | float, control: Array, values: Array | float = 0.0) -> Array:
        """The solution on all nodes, for a result of `free_load`."""
        y = np.empty(self.system.size)
        y[self.fixed], y[self.controlled] = values, control
        y[self.free] = self.solver(free_load - self.coupling @ control)
        return y

    def solve_adjoint(self, load: Array) -> tuple[Array, Array]:
        """The solution that is 0 where it is not free, and the load left on the controls."""
        p = np.zeros(self.system.size)
        p[self.free] = inside = self.solver(load[self.free])
        return p, load[self.controlled] - self._coupling_transposed @ inside


class Matrices(NamedTuple):
    """An equation on all nodes: ``nodes.operator @ y[k] − inertia @ y[k − 1]`` is ``load[k]``.

    The misfit is ``step Σ weights[k] (y[k] · mass y[k] / 2) − step Σ target[k] · y[k]`` plus a
    constant. A steady equation has one row, and no inertia.
    """

    nodes: Nodes
    inertia: sparse.csr_array | None
    step: float
    weights: Array
    load: Array  # on the free nodes, with all that is known moved into it
    target: Array  # on all nodes, likewise


class StateEquation(ABC):
    """The state as an affine function of its values at the vertices `controls`, and its misfit.

    Controls are flat arrays, step by step in time.
    """

    time: TimeGrid | None = None

    def __init__(self, space: Space, terms: Terms, conditions: Conditions, controls: Array) -> None:
        self.space, self.terms, self.conditions, self.controls = space, terms, conditions, controls
        space.advise(terms)

    @property
    def control_shape(self) -> tuple[int, ...]:
        """The shape in which users see a control."""
        return (self.time.steps, len(self.controls)) if self.time else (len(self.controls),)

    @abstractmethod
    def misfit(self, control: Array) -> float:
        """½‖y − target‖²."""

    @abstractmethod
    def evaluate(self, control: Array) -> tuple[float, Array]:
        """The misfit and its gradient, from one state."""

    @abstractmethod
    def hessian(self, direction: Array) -> Array:
        """The misfit's Hessian times a vector."""

    @abstractmethod
    def target_gradient(self) -> Array:
        """The part of the gradient that comes from the target."""

    @abstractmethod
    def local_curvature(self) -> Array:
        """What each control adds to the Hessian's diagonal on the edges next to it."""

    @abstractmethod
    def state(self, control: Array, progress: bool | None = False) -> Field:
        """The state on the whole graph."""

    @abstractmethod
    def adjoint(self, control: Array) -> Field:
        """The adjoint on the whole graph."""

    @abstractmethod
    def matrices(self) -> Matrices:
        """The equation without condensation."""

    def mass(self, unobserved: float) -> sparse.csr_array:
        """The mass matrix on all nodes, with this weight outside the observed region."""
        weights = np.maximum(self.terms.observe, unobserved)
        return self.space.assemble(replace(self.terms, observe=weights)).mass


def require_finite(values: Array) -> Array:
    """Refuse a state that left the range of floating point numbers."""
    if not np.isfinite(values).all():
        raise ProblemError("the state overflows; rescale the lengths or the data")
    return values
