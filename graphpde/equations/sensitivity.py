"""How a misfit depends on the coefficients: the adjoint times the residual's change.

With the residual R(y, θ) = 0 and the adjoint p, the derivative by θ is that of the Lagrangian
misfit − τ Σ p · R at fixed y and p (Hinze, Pinnau, Ulbrich and Ulbrich, Optimization with PDE
Constraints, section 1.6.2). The Lagrangian is a sum over the elements, so one adjoint gives all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from graphpde.equations.base import StateEquation, Trajectory
from graphpde.equations.conditions import Conditions
from graphpde.equations.nonlinear.reaction import Reaction
from graphpde.spaces.base import System
from graphpde.spaces.patches.inputs import Inputs
from graphpde.spaces.patches.patch import Subdomain
from graphpde.spaces.perturbation import Perturbation
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError

_CHUNK = 2**19  # values at a time


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The derivatives of a misfit by the coefficients, at a state and its adjoint.

    `weights` multiply the residuals. They are the adjoints, plus more where an outflow is tracked.
    """

    equation: StateEquation
    trajectory: Trajectory
    weights: Array
    control: Array

    def derivative(self, name: str, relative: bool = False) -> Array:
        """Return each edge's or cell's derivative by a coefficient, its logarithm or length."""
        equation = self.equation
        if equation.has_whole_edges:
            residuals, misfits = self._on_edges(name, relative)
            return misfits - (residuals * self.weights[0][self._ends]).sum(axis=0)
        space = equation.space.meshed
        space.require_memory(60 * 4**space.dimension, "the sensitivities")
        if name == "source":
            return space.gathered(np.sum([self._by_source(*x) for x in self._systems], axis=0))
        total = sum(
            self._by_element(Perturbation(system, name, relative), system, solves)
            for system, solves in self._systems
        )
        result = space.totals(np.broadcast_to(total, len(space.elements.corners)))
        if name == "length":
            result = result + self._misfits() / space.topology.lengths
        return result + self._through_initial(name, relative)

    def residual_changes(self, name: str) -> tuple[Array, Array, Array]:
        """Return the derivative of a steady equation's residual by the logarithm of a coefficient.

        It is a row of values for each element, their nodes, and the element's edge or cell.
        """
        space = self.equation.space
        if self.equation.has_whole_edges:
            return self._on_edges(name, True)[0].T, self._ends.T, np.arange(space.topology.n_edges)
        system = self._systems[0][0]
        operator, tested, _ = Perturbation(system, name, True).derivatives(lambda x: x.blocks())
        corners = space.meshed.elements.corners
        values = operator @ self.trajectory.stages[0][corners][..., None]
        first = np.zeros(1, int)
        values -= tested @ self._sources(system, first)[0][..., None]
        if self._reacts and system.tests is not None:
            values += tested @ self._reactions(system, first)[0][..., None]
        return values[..., 0], corners, space.meshed.owners

    def robin_changes(self, solve: int = 0) -> list[tuple[Array, Array]]:
        """Return `residual_changes` for ``robin``, at the vertices and on the facets."""
        equation = self.equation
        conditions = Conditions.of(equation.space, equation.data.samples, solve)
        y = self.trajectory.stages[solve]
        vertices = np.arange(len(y) - len(conditions.robin), len(y))[:, None]
        facets = equation.space.facets()
        on_facets = np.zeros(facets.corners.shape)
        if conditions.transfer.size:
            blocks = facets.blocks(facets.forms(0.0, conditions.transfer))
            on_facets = np.einsum("eij,ej->ei", blocks, y[facets.corners])
        return [(conditions.robin[:, None] * y[vertices], vertices), (on_facets, facets.corners)]

    def by_robin(self) -> Array:
        """Return the derivative by the logarithm of ``robin``, at vertices and then facets."""
        total: Array | float = 0.0
        for solve, p in enumerate(self.trajectory.adjoints):
            parts = [(values * p[nodes]).sum(axis=1) for values, nodes in self.robin_changes(solve)]
            total = total + np.concatenate(parts)
        return -self.equation.tau * np.asarray(total)

    @cached_property
    def _ends(self) -> Array:
        topology = self.equation.space.topology
        return np.array([topology.tails, topology.heads])

    def _on_edges(self, name: str, relative: bool) -> list[Array]:
        y = self.trajectory.stages[0]
        change = Perturbation(self.equation.assembly.nodes().system, name, relative)
        return change.derivatives(lambda system: system.on_edges(y), axis=-1)

    @cached_property
    def _systems(self) -> list[tuple[System, Array]]:
        """The systems on all nodes, each with the numbers of its solves."""
        return list(self.equation.data.systems())

    @property
    def _reacts(self) -> bool:
        return "reaction" in self.equation.data.laws

    def _by_source(self, system: System, solves: Array) -> Array:
        weights = self.weights[solves].sum(axis=0)[system.space.meshed.elements.corners]
        return self.equation.tau * (weights[:, None] @ system.blocks().tested)[:, 0]

    def _by_element(self, change: Perturbation, system: System, solves: Array) -> Array:
        """Return each element's derivative, without the terms whose matrices do not change."""
        terms = system.terms
        stages, _, _, rates, accelerations = self.trajectory
        corners = system.space.meshed.elements.corners
        operator, tested, mass = change.derivatives(lambda x: x.blocks())
        if self._reacts and system.tests is not None:  # it is tested as a source
            mass = tested

        def against(matrices: Array, rows: Array | Callable[[Array], Array] | None) -> Array:
            if rows is None or not matrices.any():
                return np.zeros(1)
            at_corners = rows if callable(rows) else lambda part: rows[part][:, corners]
            return (matrices * self._correlation(solves, at_corners)).sum(axis=(1, 2))

        def weighted(weight: Array | None, matrices: Array) -> Array:
            return matrices if weight is None else change.spread(weight)[:, None, None] * matrices

        storing = weighted(terms.capacity, tested)
        if change.name == "capacity":
            storing = storing + change.unit[:, None, None] * system.blocks().tested
        total = against(operator, stages) + against(storing, rates)
        total = total + against(weighted(terms.inertia, tested), accelerations)
        total = total - against(tested, lambda part: self._sources(system, part))
        if self._reacts:
            total = total + against(mass, lambda part: self._reactions(system, part))
        return -self.equation.tau * total

    def _correlation(self, solves: Array, at_corners: Callable[[Array], Array]) -> Array:
        """Return each element's matrix of the weights times some values, summed over the solves."""
        corners = self.equation.space.meshed.elements.corners
        count = corners.shape[1]
        total = np.zeros((count, count, len(corners)))
        for part in np.array_split(solves, -(-len(solves) // max(_CHUNK // corners.size, 1))):
            weights = self.weights[part]
            values = at_corners(part)
            for i in range(count):
                own = weights.take(corners[:, i], axis=1)
                for j in range(count):
                    total[i, j] += np.einsum("ne,ne->e", own, values[..., j])
        return total.transpose(2, 0, 1)

    def _sources(self, system: System, solves: Array) -> Array:
        """Return the source and any distributed control, at the corners."""
        equation = self.equation
        space = equation.space.meshed
        values = np.array(
            [space.per_corner(x) for x in equation.data.samples["source"].take(solves)]
        )
        patch = equation.actuator.patch
        if isinstance(patch.place, Subdomain):
            rows = equation.by_step(self.control)[solves // equation.stages]
            if isinstance(patch, Inputs) and patch.by_corner is not None:
                return values + np.tensordot(rows, patch.by_corner, 1)
            rows = patch.place.extended(rows @ patch.fields if isinstance(patch, Inputs) else rows)
            values = (
                values
                + space.per_element(patch.place.inside)[:, None] * rows[:, space.elements.corners]
            )
        return np.broadcast_to(values, (len(solves), *values.shape[1:]))

    def _reactions(self, system: System, solves: Array) -> Array:
        """Return the reaction as a source at the corners, with the same loads on each element."""
        data = self.equation.data
        law = data.laws["reaction"]
        weights, shapes, _ = law.elements.rule
        elements = law.elements
        mass = elements.blocks(elements.forms(0.0, 1.0))[0] / elements.sizes[0]
        projection = np.linalg.solve(mass, shapes.T * weights).T
        reactions = (Reaction(law, time, None) for time in data.solve_times[solves])
        pairs = zip(reactions, self.trajectory.stages[solves], strict=True)
        return np.array([reaction.values(y) @ projection for reaction, y in pairs])

    def _misfits(self) -> Array:
        """Return the misfit of the target on each edge."""
        equation = self.equation
        space = equation.space.meshed
        elements = space.elements
        total = np.zeros(len(elements.corners))
        mass = elements.blocks(elements.forms(0.0, space.per_element(equation.observed)))
        weights = equation.tau * equation.time.weights if equation.time else np.ones(1)
        for k in np.flatnonzero(weights * equation.observed.any()).tolist():
            errors = self.trajectory.times[k][elements.corners] - space.per_corner(self._target(k))
            total += weights[k] / 2 * np.einsum("ei,eij,ej->e", errors, mass, errors)
        return space.totals(total)

    def _target(self, step: int) -> Array:
        return self.equation.data.samples["target"].at(step - self.equation.steps - 1)

    def _through_initial(self, name: str, relative: bool) -> Array | float:
        """Return the derivative through the weighted mean of a jump of ``initial``."""
        equation = self.equation
        if name not in ("capacity", "length") or not equation.space.jumps:
            return 0.0
        if equation.time is None or equation.time.periodic:
            return 0.0
        data, space = equation.data, equation.space.meshed
        terms = data.terms
        jumps = self._jumps(data.starts["initial"], data.initial)
        if terms.inertia is not None:
            velocity = self._jumps(data.starts["initial_velocity"], data.carry[space.n_nodes :])
            if name == "length" and (jumps.any() or velocity.any()):
                raise ProblemError(
                    "the initial condition of this wave jumps at a vertex, so it depends on the "
                    "lengths; give one without jumps, as in initial=G.field(G.field(data).values)"
                )
            return 0.0
        if not jumps.any() or not terms.capacities.any():
            return 0.0
        corners = space.elements.corners
        load = np.zeros(space.n_nodes)
        shares = data.scheme.recurrence(equation.steps)[: equation.stages, [0]].toarray()[:, 0]
        for number, share in enumerate(shares):
            system = space.assemble(data.terms_at(number).shifted(data.shift))
            load += share * system.terms.shift * (system.capacity_mass().T @ self.weights[number])
        if weight := equation.time.weights[0]:
            mass = space.elements.blocks(
                space.elements.forms(0.0, space.per_element(terms.observe))
            )
            errors = data.initial[corners] - space.per_corner(self._target(0))
            load += weight * np.bincount(corners.ravel(), (mass @ errors[..., None]).ravel())
        widths = space.topology.lengths / space.resolution()
        capacity = space.totals(space.per_element(terms.capacities)) / space.resolution()
        around = np.bincount(self._ends.ravel(), np.tile(widths * capacity, 2))
        slopes = np.divide(
            load[-len(around) :], around, out=np.zeros(len(around)), where=around > 0
        )
        unit = (
            capacity / space.resolution()
            if name == "length"
            else widths * (capacity if relative else 1)
        )
        return equation.tau * unit * (slopes[self._ends] * jumps).sum(axis=0)

    def _jumps(self, samples: Array, values: Array) -> Array:
        """Return by how much data at each edge's tail and head exceeds the value at the vertex."""
        space = self.equation.space.meshed
        excess = space.per_corner(samples) - values[space.elements.corners]
        excess[abs(excess) <= 1e-14 * abs(values).max()] = 0.0
        lasts = np.cumsum(space.resolution()) - 1
        return np.array([excess[lasts + 1 - space.resolution(), 0], excess[lasts, 1]])
