"""The state at the end: ½ weight ‖y(end) − final‖² on the whole graph, and likewise for ∂y/∂t.

With the weight ``"energy"``, the two are the potential and the kinetic energy of the difference.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.base import State, StateEquation
from graphpde.equations.waves import Wave
from graphpde.linalg.operators import assembled
from graphpde.objectives.term import Derivative, KeywordTerm, Quadratic
from graphpde.spaces import space_on
from graphpde.spaces.base import Timed
from graphpde.spaces.data.time import TimeGrid, in_time
from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import ProblemError, positive
from graphpde.topology import Topology


class FinalState(KeywordTerm):
    """The term of the objective that the keyword ``final`` adds."""

    keywords = ("final", "final_weight")
    needs_all_nodes = True

    def __init__(self, equation: StateEquation, final: Any, weight: Any) -> None:
        super().__init__(equation)
        time = equation.time
        if time is None:
            raise ProblemError(
                "final= is the state at the last time; add time=gp.TimeGrid(end, steps), or for "
                "a steady problem give target="
            )
        self.is_energy = isinstance(weight, str) and weight == "energy"
        if self.is_energy and equation.data.terms.inertia is None:
            raise ProblemError(
                "final_weight='energy' is only for a wave equation; give inertia=, or a number"
            )
        if self.is_energy and not equation.assembly.nodes(-1).definite:
            raise ProblemError(
                "with a negative potential or robin, the energy can be negative; give a number as "
                "final_weight"
            )
        self.weight = 1.0 if weight is None or self.is_energy else positive("final_weight", weight)
        keyword = self.keywords[0]
        sample = partial(equation.space.at_nodes, keyword=keyword)
        is_timed = callable(final) or isinstance(final, Timed)
        self.samples = in_time(final, keyword, time if is_timed else None, sample, time.steps)[0]

    def form(self) -> Quadratic:
        """Return the form, in which each edge has ends of its own, since the goal may jump."""
        equation = self.equation
        space = equation.space.meshed
        terms = equation.data.terms
        on_states, constant = self._at_end()
        if self.is_energy:
            goal = space.initial_values(self.samples, terms.inertia)
            return Quadratic(on_states, constant - goal, self._energy_matrix())
        nodes, mass = space.unfolded_mass()
        goal = space.unfolded(self.samples)
        return Quadratic(on_states[nodes], constant[nodes] - goal, self.weight * assembled(mass))

    def _at_end(self) -> tuple[sparse.csr_array, Array]:
        """Return what is tracked at the nodes, as a matrix on the states and a constant."""
        nodes = self.equation.space.n_nodes
        size = self.equation.solves * nodes
        return sparse.eye_array(nodes, size, k=size - nodes, format="csr"), np.zeros(nodes)

    def _energy_matrix(self) -> sparse.csr_array:
        return self.equation.assembly.nodes(-1).energy_matrices()[0]

    def differentiate(self, state: State, total: Derivative) -> None:
        is_product = state.homogeneous and not state.is_solved
        if is_product and (product := self.equation.final_hessian(state.control)) is not None:
            total.by_control = total.by_control + self.weight * product
        else:
            super().differentiate(state, total)

    def stretching(self, state: State) -> Array:
        errors = self.quadratic.residual(state.values, state.control)
        firsts = offsets(self.equation.space.resolution() + 1)[:-1]
        return np.add.reduceat(errors * (self.quadratic.weight @ errors), firsts) / 2

    def record(self) -> dict[str, Any]:
        weight = "energy" if self.is_energy else self.weight
        return {self.keywords[0]: [self.equation.space.keywords(), self.samples, weight]}

    @classmethod
    def restate(
        cls, record: Mapping[str, Any], topology: Topology, time: TimeGrid
    ) -> dict[str, Any]:
        if (keyword := cls.keywords[0]) not in record:
            return {}
        mesh, samples, weight = record[keyword]
        return {keyword: space_on(topology, **mesh).restated(samples), "final_weight": weight}


class FinalVelocity(FinalState):
    """The misfit of a wave's last velocity, which is 0 where the value is given."""

    keywords = ("final_velocity", "final_weight")

    def _at_end(self) -> tuple[sparse.csr_array, Array]:
        data = self.equation.data
        wave = Wave(data, self.equation.numbering)
        weights, free = wave.velocity_weights(np.array([data.solves])), wave.free_mask()
        constant = free @ (weights[0, :2] @ data.carry.reshape(2, -1))
        return sparse.kron(sparse.csr_array(weights[:, 2:]), free, "csr"), constant

    def _energy_matrix(self) -> sparse.csr_array:
        return self.equation.assembly.nodes(-1).energy_matrices()[1]
