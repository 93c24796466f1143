"""How one species moves: mass (∂c/∂t − rate) + stiffness c = load, with a diagonal mass."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.equations.conditions import Conditions, sample_conditions
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.linalg.direct.factorization import SingularError, checked_lu, transposed
from graphpde.linalg.sparse_solver import factored
from graphpde.spaces.base import MeshSpace
from graphpde.spaces.data.labelled import arranged, at_vertices
from graphpde.spaces.data.terms import checked_terms, sample_term, with_defaults
from graphpde.spaces.data.time import TimeGrid
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.errors import ProblemError
from graphpde.systems.varying import Varying, about

_COEFFICIENTS = ("diffusion", "flow", "advection", "capacity", "storage")
_CONDITIONS = ("dirichlet", "robin", "flux")
_KEPT_FACTORS = 3


class Matrices:
    """The mass and the stiffness of a species, with the solvers of their implicit steps."""

    def __init__(
        self, what: str, space: MeshSpace, samples: Mapping[str, Array], conditions: Conditions
    ) -> None:
        self._what, self._space, self._conditions = what, space, conditions
        diffusion = samples["diffusion"]
        self._diffuses = bool(diffusion.any())
        if not self._diffuses and "advection" in samples:
            raise ProblemError("advection needs a positive diffusion; give one, or flow=")
        if not (self._diffuses or "flow" in samples):
            samples = {**samples, "diffusion": np.ones_like(diffusion)}
        elif space.jumps and not diffusion.all() and "advection" not in samples:
            samples = {"flow": np.zeros(space.topology.n_edges), **samples}
        terms = checked_terms(space, samples)
        if terms.is_flow:  # each node holds the same water, so that all species agree on it
            terms = replace(terms, end_shares=np.ones((2, space.topology.n_edges)))
        self._terms = terms
        self._plain = replace(terms, advection=None, diffusion=np.ones_like(terms.diffusion))
        self.mass = space.assemble(self._plain).capacity_mass() @ np.ones(space.n_nodes)
        self.fixed = space.n_nodes - space.topology.n_vertices + conditions.fixed
        self.free = (
            np.delete(np.arange(space.n_nodes), self.fixed) if len(self.fixed) else slice(None)
        )
        self._solvers: dict[float, LinearMap] = {}

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The matrix of diffusion, transport and Robin terms."""
        terms, space = self._terms, self._space
        if terms.is_flow and terms.advection is not None:  # without a shift, still water would mix
            return sparse.csr_array(
                self._nodes(1.0).operator.matrix - sparse.diags_array(self.mass)
            )
        if self._diffuses:
            return sparse.csr_array(self._nodes(0.0).operator.matrix)
        losses = self._conditions.robin_loads(space)
        return sparse.diags_array(np.pad(losses, (space.n_nodes - len(losses), 0)), format="csr")

    @cached_property
    def fastest_rate(self) -> float:
        """A bound on the rates of the movement, which is infinite if some node holds nothing."""
        sums, mass = abs(self.stiffness).sum(axis=1)[self.free], self.mass[self.free]
        return float((sums / mass).max(initial=0.0)) if mass.all() else np.inf

    @cached_property
    def inverse_mass(self) -> Array:
        """The reciprocal of the mass, which is 0 at the fixed nodes."""
        inverse = np.zeros(len(self.mass))
        inverse[self.free] = 1 / self.mass[self.free]
        return inverse

    def load_of(self, source: Array) -> Array:
        """Return the load of a sampled source."""
        return self._space.assemble(replace(self._plain, source=source)).load

    def solver(self, shift: float) -> LinearMap:
        """Return the solver for shift · mass + stiffness on the free nodes."""
        if shift not in self._solvers:
            if len(self._solvers) == _KEPT_FACTORS:
                del self._solvers[next(iter(self._solvers))]
            if self._diffuses and self._terms.advection is None and self.mass.any():
                self._solvers[shift] = self._nodes(shift).solver
                return self._solvers[shift]
            matrix = sparse.csr_array(self.stiffness + sparse.diags_array(shift * self.mass))
            factor = partial(factored, dimension=self._space.dimension, symmetric=False)
            try:
                self._solvers[shift] = checked_lu(matrix[self.free][:, self.free], factor)
            except SingularError:
                raise ProblemError(
                    f"{self._what} is not determined where it has no capacity, no storage and no "
                    "movement; give it one of those"
                ) from None
        return self._solvers[shift]

    def _nodes(self, shift: float) -> Nodes:
        system = self._space.assemble(self._terms.shifted(shift) if shift else self._terms)
        return Nodes(system, self._conditions, Actuator.none(self._space))


class Movement(NamedTuple):
    """The `matrices` of a species at one moment, with its load and its fixed values."""

    matrices: Matrices
    load: Array
    values: Array

    def rate(self, state: Array) -> Array:
        """Return the rate of change that the movement causes. Every free node must have a mass."""
        rates = self.load - self.matrices.stiffness @ state
        rates *= self.matrices.inverse_mass
        return rates

    def step(self, start: Array, length: float, is_forced: bool = True) -> Array:
        """Return an implicit Euler step. Unless it `is_forced`, the load and the values are 0."""
        matrices = self.matrices
        load = matrices.mass * start
        load *= 1 / length
        if is_forced:
            load += self.load
        if not len(matrices.fixed):
            return matrices.solver(1 / length)(load)
        result = np.zeros(len(start))
        if is_forced and self.values.any():
            result[matrices.fixed] = self.values
            load -= matrices.stiffness @ result
        result[matrices.free] = matrices.solver(1 / length)(load[matrices.free])
        return result

    def transposed_step(self, weights: Array, length: float) -> Array:
        """Apply the transpose of the `step` that is not forced."""
        matrices = self.matrices
        result = np.zeros(len(weights))
        result[matrices.free] = transposed(matrices.solver(1 / length))(
            weights[matrices.free].copy()
        )
        return result * matrices.mass / length


class Mover:
    """The data that moves one species. It gives the `Movement` at any moment."""

    def __init__(
        self, what: str, space: MeshSpace, data: Mapping[str, Any], time: TimeGrid
    ) -> None:
        """Sample the data, whose tables are matched to the steps already."""
        self._what, self._space = what, space
        with about(what):
            given = with_defaults(
                {"diffusion": 0.0} | {x: data[x] for x in (*_COEFFICIENTS, "source") if x in data}
            )
        given |= {x: data[x] for x in _CONDITIONS if x in data}
        self.data: dict[str, Varying] = {}
        for name, own in given.items():
            sample = self._condition if name in _CONDITIONS else partial(sample_term, space)
            arrange = at_vertices if name in (*_CONDITIONS, "storage") else arranged
            by_label = partial(arrange, keyword=name, topology=space.topology)
            self.data[name] = Varying(what, name, own, time, partial(sample, name), by_label)
        self._is_steady = not any(x.changes for x in self.data.values())
        self._none = Conditions.of(space, sample_conditions(space, None, None, None))
        self._last: tuple[dict[str, Any], Movement] | None = None

    def at(self, step: int, share: float) -> Movement:
        """Return the movement when this share of a step has passed."""
        if self._last and self._is_steady:
            return self._last[1]
        samples = {name: own.at(step, share) for name, own in self.data.items()}
        old, last = self._last or ({}, None)
        changed = {name for name, own in samples.items() if own is not old.get(name)}
        if last and not changed:
            return last
        values, robin, flux = (samples.get(name, self._none) for name in _CONDITIONS)
        if last is None or any(
            not np.array_equal(
                *(
                    np.r_[x.robin, x.transfer.ravel()] if name == "robin" else x
                    for x in (samples[name], old[name])
                )
            )
            for name in changed & {*_COEFFICIENTS, "robin"}
        ):
            conditions = replace(robin, fixed=values.fixed, values=values.values)
            with about(self._what):
                matrices = Matrices(self._what, self._space, samples, conditions)
        else:
            matrices = last.matrices
        load = np.pad(flux.flux, (self._space.n_nodes - len(flux.flux), 0))
        if samples["source"].any():
            load += matrices.load_of(samples["source"])
        self._last = samples, Movement(matrices, load, values.values)
        return self._last[1]

    def _condition(self, name: str, data: Any) -> Conditions:
        given = (data if x == name else None for x in _CONDITIONS)
        return Conditions.of(self._space, sample_conditions(self._space, *given))  # type: ignore[arg-type]
