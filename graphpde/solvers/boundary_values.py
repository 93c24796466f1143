"""A preconditioner for an inflow on the boundary of a domain whose state has bounds.

Such bounds hold mostly on the boundary. In terms of its values g there, the inflow is M⁻¹ Λ g with
the Dirichlet-to-Neumann map Λ, and the barrier is a diagonal. Since Λ² is like the Laplacian of the
boundary, the Hessian in g is near a sparse matrix, however stiff the barrier.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from graphpde.equations.nodes import Actuator, Nodes
from graphpde.objectives.reduced import ReducedObjective
from graphpde.solvers.reduced_cg import Preconditioner
from graphpde.solvers.system import NewtonSystem
from graphpde.support.arrays import Array, LinearMap


class BoundaryValues:
    """A preconditioner that works in the state's values on the boundary.

    Systems without a barrier on the state go to the `fallback`.
    """

    def __init__(self, objective: ReducedObjective, fallback: Preconditioner) -> None:
        self._objective = objective
        self._fallback = fallback
        self._patch = objective.cost.patch

    @staticmethod
    def applies(objective: ReducedObjective) -> bool:
        equation = objective.equation
        cost = objective.cost
        is_plain = objective.admissible.is_everything and not (equation.time or cost.smooths)
        is_inflow = equation.actuator.kind == "neumann" and cost.patch is cost.patch.place
        return bool(objective.bounds and cost.is_function and cost.beta and is_plain and is_inflow)

    def __call__(self, system: NewtonSystem) -> LinearMap:
        if system.state_diagonal is None:
            return self._fallback(system)
        nodes = self._held
        inverse_mass = self._patch.mass_inverse
        weight, potential = self._scales
        barrier = system.state_diagonal[0, nodes.controlled] / weight
        solve = self._patch.sobolev(potential).plus_diagonal(barrier).inverse()

        def apply(residual: Array) -> Array:
            weights = np.zeros(nodes.system.size)
            weights[nodes.controlled] = inverse_mass(residual)
            values = solve(np.asarray(nodes.solve_adjoint(nodes.operator.T @ weights)[1])) / weight
            return inverse_mass((nodes.operator @ nodes.solve(0.0, values))[nodes.controlled])

        return apply

    @cached_property
    def _held(self) -> Nodes:
        """The equation with the values on the boundary as its control."""
        equation = self._objective.equation
        actuator = Actuator("dirichlet", self._patch)
        nodes = equation.assembly.nodes()
        return Nodes(nodes.system, nodes.conditions, actuator).like(nodes)

    @cached_property
    def _scales(self) -> tuple[float, float]:
        """The weight of the Laplacian, and the potential that is right for constant values."""
        nodes = self._held
        beta = self._objective.cost.beta
        weight = beta * float(nodes.system.terms.diffusion.mean()) ** 2
        y = nodes.solve(0.0, np.ones(len(nodes.controlled)))
        load = (nodes.operator @ y)[nodes.controlled]
        curvature = beta * load @ self._patch.mass_inverse(load) + y @ (nodes.system.mass @ y)
        return weight, float(curvature / (weight * self._patch.weights.sum()))
