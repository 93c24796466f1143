"""The nodes of a system, sorted by their conditions, and the way in which a control enters it."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.equations.conditions import Conditions
from graphpde.linalg.direct.factorization import LU, SingularError, checked_lu, transposed
from graphpde.linalg.laplacian import fills_in
from graphpde.linalg.operators import Block, Separable, assembled
from graphpde.linalg.sparse_solver import factored
from graphpde.spaces import Space
from graphpde.spaces.base import System
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import NONE, Border, Patch, Subdomain
from graphpde.support.arrays import Array, LinearMap

KINDS = ("dirichlet", "neumann", "distributed")


class Actuator(NamedTuple):
    """How a control acts on its `patch`: as the state's value, as an inflow, or as a source."""

    kind: str
    patch: Patch

    @classmethod
    def none(cls, space: Space) -> Actuator:
        """Return the actuator of an equation without a control."""
        return cls("dirichlet", Border(space, NONE))


class Numbering:
    """The last `size` nodes of a space, sorted into controlled, fixed and free ones.

    The vertices come last. The nodes on which the control acts are `driven`, and they are
    `controlled` if the control is their value.
    """

    def __init__(self, space: Space, size: int, fixed: Array, actuator: Actuator) -> None:
        self.size = size
        self.actuator = actuator
        self.n_controls = len(actuator.patch.nodes)
        self.first_vertex = size - space.topology.n_vertices
        self.driven = actuator.patch.place.nodes - (space.n_nodes - size)
        self.controlled = self.driven if actuator.kind == "dirichlet" else NONE
        self.fixed = self.first_vertex + fixed

    @cached_property
    def free(self) -> Array:
        """The nodes whose values are unknown."""
        return np.delete(np.arange(self.size), np.concatenate([self.controlled, self.fixed]))

    @property
    def plain_control_loads(self) -> sparse.csr_array:
        """The matrix from a source or an inflow to its load, without advection or flow."""
        return self._with_inputs(self._spread @ self.actuator.patch.place.mass.matrix)

    def padded(self, at_vertices: Array) -> Array:
        """Return values at the vertices as a vector on all nodes."""
        return np.concatenate([np.zeros(self.first_vertex), at_vertices])

    def known(self, values: Array) -> Array:
        """Return the vector with these values at the fixed nodes, and 0 elsewhere."""
        y = np.zeros(self.size)
        y[self.fixed] = values
        return y

    @property
    def _spread(self) -> sparse.csr_array:
        count = len(self.driven)
        entries = np.ones(count), (self.driven, np.arange(count))
        return sparse.csr_array(entries, (self.size, count))

    def _with_inputs(self, loads: sparse.csr_array) -> sparse.csr_array:
        patch = self.actuator.patch
        return loads @ sparse.csr_array(patch.fields.T) if isinstance(patch, Inputs) else loads


class Nodes(Numbering):
    """The assembled system of one solve, with its conditions.

    On the free nodes, ``block @ y + coupling @ control`` is the load.
    """

    def __init__(self, system: System, conditions: Conditions, actuator: Actuator) -> None:
        space = system.space
        super().__init__(space, system.size, conditions.fixed, actuator)
        self.system = system
        self.conditions = conditions
        self.inner_operator = system.operator  # without the Robin terms
        if (stored := system.terms.shift_at_vertices) is not None:
            self.inner_operator = system.operator.plus_diagonal(self.padded(stored))
        self.operator = self.inner_operator.plus_diagonal(self.padded(conditions.robin))
        if conditions.transfer.size:
            self.operator = self.operator.plus(space.facets().matrix(0.0, conditions.transfer))
        self.definite = system.definite and conditions.least_robin >= 0
        self._reactions: tuple[Any, ...] = ()
        self._inside: sparse.csr_array | None = None
        #: The loads of linearized reactions, inside and on the boundary.
        self.source = self.inlet = np.broadcast_to(0.0, system.size)

    @cached_property
    def block(self) -> Any:
        """The operator between the free nodes."""
        return self.operator.restricted(self.free)

    @cached_property
    def coupling(self) -> Any:
        """The operator from the control to the equations of the free nodes."""
        if self.actuator.kind == "dirichlet":
            return self.operator.between(self.free, self.controlled)
        if isinstance(loads := self.control_operator, Block):
            return replace(loads, rows=self.free, factor=-1.0)
        return -loads[self.free]

    @cached_property
    def solver(self) -> LinearMap:
        """The function that solves with `block`."""
        block = self.block
        try:
            if not self.definite:
                return checked_lu(block.matrix)
            if block.symmetric or block.dimension > 1:
                return block.inverse()
            return checked_lu(block.matrix, partial(factored, dimension=1, symmetric=False))
        except SingularError:
            raise SingularError(self.cure()) from None

    @cached_property
    def masses(self) -> tuple[Any, Any, Any, Any]:
        """The operators of the capacity, its transpose, the inertia, and what is observed."""
        system = self.system
        capacity = system.capacity_mass()
        inertia = capacity if system.terms.inertia is None else system.inertia_mass()
        return capacity, capacity.T, inertia, system.mass

    @cached_property
    def source_mass(self) -> Any:
        """The operator from a source at the nodes to its load."""
        return self.system.weighted_mass(np.ones_like(self.system.terms.observe))

    @cached_property
    def control_loads(self) -> sparse.csr_array:
        """The matrix from a control that is a source or an inflow to its load on all nodes."""
        patch = self.actuator.patch
        if isinstance(patch, Inputs) and patch.by_corner is not None:
            assemble, terms = self.system.space.assemble, self.system.terms
            loads = [assemble(replace(terms, source=x)).load for x in patch.by_corner]
            return sparse.csr_array(np.column_stack(loads))
        place = patch.place
        tested = self.system.tested_mass(place.inside) if isinstance(place, Subdomain) else None
        return (
            self.plain_control_loads if tested is None else self._with_inputs(tested @ self._spread)
        )

    @cached_property
    def control_operator(self) -> Any:
        """`control_loads`, which on a uniform grid are not assembled."""
        mass = self.actuator.patch.mass
        if isinstance(mass, Separable) and self.operator.symmetric:
            return Block(mass, self.size, np.arange(self.size), self.driven)
        return self.control_loads

    @cached_property
    def transposed_control_operator(self) -> Any:
        """The transpose of `control_operator`."""
        return self.control_operator.T

    @property
    def inflow_matrix(self) -> sparse.csr_array:
        """The part of `inflow` that is linear in the state, on all nodes."""
        matrix = self.inner_operator.matrix - sparse.diags_array(self.system.carried_out)
        return sparse.csr_array(matrix if self._inside is None else matrix + self._inside)

    def reacting(
        self,
        inside: sparse.csr_array,
        boundary: sparse.csr_array,
        least_inside: float,
        least_boundary: float,
        loads: tuple[Array, Array] | None = None,
    ) -> Nodes:
        """Return a copy with the matrices of linearized reactions, and their least slopes."""
        other = copy(self)
        stale = [
            "block",
            "solver",
            *["coupling", "_transposed_coupling"] * bool(len(self.controlled)),
        ]
        for name in stale:
            vars(other).pop(name, None)
        other.operator = self.operator.plus(inside + boundary)
        other.definite = bool(
            self.system.terms.potential.min() + least_inside >= 0
            and min(self.conditions.least_robin, least_boundary) >= 0
        )
        other._reactions = inside, boundary, least_inside, least_boundary, loads
        other._inside = inside
        other.source, other.inlet = loads or (self.source, self.inlet)
        return other

    def like(self, other: Nodes) -> Nodes:
        """Return these nodes with the linearized reactions of others."""
        return self.reacting(*other._reactions) if other._reactions else self

    def cure(self) -> str:
        """Return what a user can do about a singular `block`."""
        if not self.definite:
            return (
                "a negative potential or robin coefficient is at resonance with an eigenvalue; "
                "change that coefficient a little"
            )
        if self.system.terms.is_flow:
            return (
                "some part gets no flow and has no decay, or is a tank that only empties; give "
                "dirichlet= there, or a diffusion or potential, or add time="
            )
        return (
            "the advection piles the state up faster than diffusion can carry it off, as happens "
            "where velocities meet or enter through an open end; balance the speeds at the "
            "junctions, give dirichlet= where the advection enters, or raise the potential or the "
            "diffusion"
        )

    def energy_matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the matrices of a wave's potential energy, with springs, and kinetic energy."""
        terms = self.system.terms
        steady = self.system.space.assemble(
            replace(terms, potential=terms.steady_potential, shift=0.0)
        )
        stiffness = Nodes(steady, self.conditions, self.actuator).operator.matrix
        return stiffness, assembled(self.system.inertia_mass())

    def free_load(self, load: Array, values: Array, flux: Array) -> Array:
        """Return the load on the free nodes, from one on all nodes, fixed values and inflows."""
        load = load + self.padded(flux)
        if self._inside is not None:
            load += self.source + self.inlet
        return (load - self.operator @ self.known(values) if values.any() else load)[self.free]

    def solve(self, free_load: Array | float, control: Array, values: Array | float = 0.0) -> Array:
        """Return the solution on all nodes, for a result of `free_load`."""
        y = np.empty(self.size)
        y[self.fixed] = values
        if len(self.controlled):
            y[self.controlled] = control
        y[self.free] = self.solver(free_load - self.coupling @ control)
        return y

    def solve_adjoint(self, load: Array, by_controls: bool = True) -> tuple[Array, Array | float]:
        """Return the adjoint, which is 0 where the state is given, and its load `by_controls`."""
        p = np.zeros(self.size)
        p[self.free] = inside = transposed(self.solver)(load[self.free])
        if not by_controls:
            return p, 0.0
        left = load[self.controlled] if len(self.controlled) else 0.0
        return p, left - self._transposed_coupling @ inside

    def many_adjoints(self, loads: Array) -> Array:
        """Return the adjoints for columns of loads, quickly but less exactly."""
        if not len(self.free) or fills_in(self.block.matrix):
            return np.column_stack([self.solve_adjoint(load)[0] for load in loads.T])
        p = np.zeros(loads.shape)
        p[self.free] = LU(self.block.matrix).transposed(loads[self.free])
        return p

    def inflow(self, y: Array, load: Array) -> Array:
        """Return what flows in at each vertex, for a solution and the load that it had."""
        if self._inside is None and self.operator.symmetric:
            flux = self.inner_operator @ y - load
        else:
            flux = self.inflow_matrix @ y - load - self.source
        return flux[self.first_vertex :]

    def adjoint_inflow(self, p: Array, load: Array) -> Array:
        """Return what flows in at each vertex, for an adjoint and the load that it had."""
        flux = self.inner_operator.T @ p - load
        return (flux if self._inside is None else flux + self._inside.T @ p)[self.first_vertex :]

    @cached_property
    def _transposed_coupling(self) -> Any:
        return self.coupling.T
