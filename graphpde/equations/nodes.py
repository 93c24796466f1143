"""A system with its conditions applied, and the way in which a control enters it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap, places_in
from graphpde.equations.conditions import Conditions
from graphpde.linalg.factorization import checked_lu, transposed
from graphpde.linalg.kronecker import Kronecker
from graphpde.linalg.operators import Block
from graphpde.spaces import Space
from graphpde.spaces.cells import CellSpace
from graphpde.spaces.patches import NONE, Border, Patch
from graphpde.spaces.system import System

KINDS = ("dirichlet", "neumann", "distributed")


class Actuator(NamedTuple):
    """A control is the state's value on `patch`, an inflow there, or a source there."""

    kind: str
    patch: Patch

    @classmethod
    def none(cls, space: Space) -> Actuator:
        return cls("dirichlet", Border(space, NONE))


class Nodes:
    """A system with its Robin terms, and its nodes sorted into controlled, fixed and free.

    On the free nodes, ``block @ y + coupling @ control`` is the load.
    """

    def __init__(self, system: System, conditions: Conditions, actuator: Actuator) -> None:
        self.system, self.actuator, space = system, actuator, system.space
        self.first_vertex = start = system.size - len(conditions.robin)
        self._driven = actuator.patch.nodes - (space.n_nodes - system.size)
        self.controlled = self._driven if actuator.kind == "dirichlet" else NONE
        self.fixed = start + conditions.fixed
        self.free = np.delete(np.arange(system.size), np.concatenate([self.controlled, self.fixed]))
        self.operator = system.operator.plus_diagonal(self.padded(conditions.robin))
        if conditions.transfer.size and isinstance(space, CellSpace):
            self.operator = self.operator.plus(space.facets().matrix(0.0, conditions.transfer))
        self.block = self.operator.restricted(self.free)
        self.coupling = self._coupling()
        self._coupling_transposed = self.coupling.T
        self.definite = system.definite and conditions.least_robin >= 0

    @cached_property
    def solver(self) -> LinearMap:
        """Solves with `block`."""
        return self.block.inverse() if self.definite else checked_lu(self.block.matrix)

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
        y[self.fixed] = values
        if len(self.controlled):
            y[self.controlled] = control
        y[self.free] = self.solver(free_load - self.coupling @ control)
        return y

    def solve_adjoint(self, load: Array) -> tuple[Array, Array]:
        """The solution that is 0 where it is not free, and the load left on the controls."""
        p = np.zeros(self.system.size)
        p[self.free] = inside = transposed(self.solver)(load[self.free])
        left = load[self.controlled] if len(self.controlled) else 0.0
        return p, left - self._coupling_transposed @ inside

    def inflow(self, y: Array, load: Array, control: Array | None = None) -> Array:
        """What flows in at each vertex. A distributed `control` is a source, and no such inflow."""
        flux = self.system.operator @ y - load
        if control is not None and self.actuator.kind == "distributed":
            flux[self._driven] -= self.actuator.patch.mass @ control
        return flux[self.first_vertex :]

    def _coupling(self) -> Any:
        kind, patch = self.actuator
        if kind == "dirichlet":
            return self.operator.between(self.free, self.controlled)
        if isinstance(patch.mass, Kronecker):
            return Block(patch.mass, self.system.size, self.free, self._driven, -1.0)
        entries = patch.mass.matrix.tocoo()
        rows = places_in(self.free, self.system.size)[self._driven[entries.row]]
        places = rows[rows >= 0], entries.col[rows >= 0]
        return sparse.csr_array(
            (-entries.data[rows >= 0], places), (len(self.free), len(self._driven))
        )
