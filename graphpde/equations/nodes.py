"""A system with its conditions applied, and the way in which a control enters it."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap
from graphpde.equations.conditions import Conditions
from graphpde.linalg.direct.factorization import (
    LU,
    SingularError,
    Triangular,
    checked_lu,
    transposed,
)
from graphpde.linalg.laplacian import fills_in
from graphpde.linalg.operators import Block, Separable, each
from graphpde.linalg.sparse_solver import factored
from graphpde.spaces import Space
from graphpde.spaces.base import System
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import NONE, Border, Patch, Subdomain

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
        self.system = system
        self.actuator = actuator
        space = system.space
        self.first_vertex = start = system.size - len(conditions.robin)
        self.driven = actuator.patch.place.nodes - (space.n_nodes - system.size)
        self.controlled = self.driven if actuator.kind == "dirichlet" else NONE
        self.fixed = start + conditions.fixed
        self.free = np.delete(np.arange(system.size), np.concatenate([self.controlled, self.fixed]))
        self.inner_operator = system.operator  # without the Robin terms
        if (stored := system.terms.shift_at_vertices) is not None:
            self.inner_operator = system.operator.plus_diagonal(self.padded(stored))
        self.operator = self.inner_operator.plus_diagonal(self.padded(conditions.robin))
        if conditions.transfer.size:
            self.operator = self.operator.plus(space.facets().matrix(0.0, conditions.transfer))
        self.definite = system.definite and conditions.least_robin >= 0
        self._inside: sparse.csr_array | None = None
        self._boundary: sparse.csr_array | None = None
        self.source = self._inlet = np.broadcast_to(0.0, system.size)  # the loads of reactions
        self._conditions = conditions
        self._split()

    @cached_property
    def inlets(self) -> Array:
        """The vertices through which anything can flow in or out."""
        conditions = self._conditions
        is_open = sum((flux != 0 for flux in conditions.flux), conditions.robin != 0)
        is_open[self.system.space.topology.boundary] = is_open[conditions.fixed] = True
        is_open |= self.system.carried_out[self.first_vertex :] != 0
        if self.actuator.kind != "distributed":
            is_open[self.driven - self.first_vertex] = True
        return np.flatnonzero(is_open)

    def reacting(
        self,
        inside: sparse.csr_array,
        source: Array,
        boundary: sparse.csr_array,
        inlet: Array,
        definite: bool,
    ) -> Nodes:
        """A copy with more matrices and loads, inside and on the boundary."""
        other = copy(self)
        vars(other).pop("solver", None)
        other.operator = self.operator.plus(inside + boundary)
        other.definite = definite
        other._inside = inside
        other.source = source
        other._inlet = inlet
        other._boundary = boundary
        other._split()
        return other

    def like(self, other: Nodes) -> Nodes:
        """These nodes with the reactions of others."""
        if other._inside is None:
            return self
        return self.reacting(
            other._inside, other.source, other._boundary, other._inlet, other.definite
        )

    def _split(self) -> None:
        self.block = self.operator.restricted(self.free)
        if self.actuator.kind == "dirichlet":
            self.coupling = self.operator.between(self.free, self.controlled)
        elif self._inside is None:
            self.coupling = self._load_coupling()
        self._coupling_transposed = self.coupling.T

    @cached_property
    def solver(self) -> LinearMap:
        """Solves with `block`."""
        block = self.block
        try:
            if not self.definite:
                return checked_lu(block.matrix)
            if block.symmetric or block.dimension > 1:
                return block.inverse()
            return checked_lu(block.matrix, partial(factored, dimension=1, symmetric=False))
        except SingularError:
            raise SingularError(self._cure()) from None

    def factors(self) -> Triangular | None:
        """Those of `block` for a compiled loop, unless they would fill in."""
        if not len(self.free):
            return None
        if self.definite and self.block.symmetric:
            return self.block.factors()
        solver = self.solver  # it refuses a singular block
        return (solver if isinstance(solver, LU) else LU(self.block.matrix)).factors()

    def _cure(self) -> str:
        """What to do about a singular `block`."""
        if not self.definite:
            return (
                "move a negative potential or robin coefficient away from the eigenvalue that it "
                "meets"
            )
        if self.system.terms.is_flow:
            return (
                "some part gets no flow and has no decay, or is a tank that only empties; give "
                "dirichlet= there, or a diffusion or potential, or solve in time"
            )
        return (
            "the advection piles the state up faster than diffusion can carry it off, as where "
            "winds meet or blow from an open end; balance the speeds at the junctions, give "
            "dirichlet= where the wind enters, or raise the potential or the diffusion"
        )

    def energy_matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Those of a wave's potential energy, with the springs, and of its kinetic energy."""
        terms = self.system.terms
        steady = self.system.space.assemble(
            replace(terms, potential=terms.steady_potential, shift=0.0)
        )
        return Nodes(
            steady, self._conditions, self.actuator
        ).operator.matrix, self.system.inertia_mass()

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
        if self._inside is not None:
            load += self.source + self._inlet
        return (load - self.operator @ self.known(values) if values.any() else load)[self.free]

    def solve(self, free_load: Array | float, control: Array, values: Array | float = 0.0) -> Array:
        """The solution on all nodes, for a result of `free_load`."""
        y = np.empty(self.system.size)
        y[self.fixed] = values
        if len(self.controlled):
            y[self.controlled] = control
        y[self.free] = self.solver(free_load - self.coupling @ control)
        return y

    def raised(self, y: Array, offset: float, control: Array, values: Array) -> Array:
        """A solution plus a constant, in which the given values are exactly as they were given."""
        if not offset:
            return y
        y = y + offset
        y[self.fixed] = values
        y[self.controlled] = control[: len(self.controlled)]
        return y

    def solve_adjoint(self, load: Array) -> tuple[Array, Array]:
        """The solution that is 0 where it is not free, and the load left on the controls."""
        p = np.zeros(self.system.size)
        p[self.free] = inside = transposed(self.solver)(load[self.free])
        left = load[self.controlled] if len(self.controlled) else 0.0
        return p, left - self._coupling_transposed @ inside

    def many_adjoints(self, loads: Array) -> Array:
        """For columns of loads; faster than `solve_adjoint`, and less exact across wide scales."""
        if not len(self.free) or fills_in(self.block.matrix):
            return np.column_stack([self.solve_adjoint(load)[0] for load in loads.T])
        p = np.zeros(loads.shape)
        p[self.free] = LU(self.block.matrix).transposed(loads[self.free])
        return p

    def inflow(self, y: Array, load: Array) -> Array:
        """What flows in at each vertex, for a solution and the load that it had."""
        if self._inside is None and self.operator.symmetric:
            flux = self.inner_operator @ y - load
        else:
            flux = self.inflow_matrix @ y - load - self.source
        return flux[self.first_vertex :]

    def sources_at_vertices(self, controls: Array) -> Array:
        """The loads of rows of a distributed control, which `inflow` wrongly counts."""
        mass = self.actuator.patch.mass
        if isinstance(mass, Separable) and self.operator.symmetric:
            return each(mass, controls)
        return each(self.control_loads[self.first_vertex :], controls)

    def adjoint_inflow(self, p: Array, load: Array) -> Array:
        """The same for the adjoint."""
        flux = self.inner_operator.T @ p - load
        return (flux if self._inside is None else flux + self._inside.T @ p)[self.first_vertex :]

    @property
    def inflow_matrix(self) -> sparse.csr_array:
        """The part of `inflow` that is linear in the state, on all nodes."""
        matrix = self.inner_operator.matrix - sparse.diags_array(self.system.carried_out)
        return sparse.csr_array(matrix if self._inside is None else matrix + self._inside)

    @cached_property
    def control_loads(self) -> sparse.csr_array:
        """The matrix from a control that is a source or an inflow to its load on all nodes."""
        patch = self.actuator.patch
        if isinstance(patch, Inputs) and patch.by_corner is not None:
            assemble, terms = self.system.space.assemble, self.system.terms
            return sparse.csr_array(
                np.column_stack([assemble(replace(terms, source=x)).load for x in patch.by_corner])
            )
        count = len(self.driven)
        place = patch.place
        spread = sparse.csr_array(
            (np.ones(count), (self.driven, np.arange(count))), (self.system.size, count)
        )
        tested = self.system.tested_mass(place.inside) if isinstance(place, Subdomain) else None
        loads = spread @ place.mass.matrix if tested is None else tested @ spread
        return loads @ sparse.csr_array(patch.fields.T) if isinstance(patch, Inputs) else loads

    def _load_coupling(self) -> Any:
        mass = self.actuator.patch.mass
        if isinstance(mass, Separable) and self.operator.symmetric:
            return Block(mass, self.system.size, self.free, self.driven, -1.0)
        return -self.control_loads[self.free]
