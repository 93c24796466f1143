"""A linear problem as matrices, before time is cut into steps."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from scipy import sparse

from graphpde.equations.nodes import Nodes
from graphpde.linalg.operators import assembled
from graphpde.objectives.reduced import ReducedObjective
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError


class StateSpace(NamedTuple):
    """The matrices of a linear problem, as `ControlProblem.matrices` describes them."""

    mass: sparse.csr_array
    stiffness: sparse.csr_array
    input: sparse.csr_array
    input_mass: sparse.csr_array
    load: Array
    observed: sparse.csr_array
    cost: sparse.csr_array
    free: Array


def state_space(objective: ReducedObjective) -> StateSpace:
    """Return the matrices of a problem, or raise if it has none that hold at all times."""
    equation = objective.equation
    space = equation.space
    data = equation.data
    conditions = data.conditions
    terms = replace(data.terms, source=data.samples["source"].first)
    if terms.is_flow:  # a shift too small to show gives stagnant edges their equation in time
        terms = terms.shifted(1e-100)
    if space.is_exact or terms.inertia is not None or data.changes:
        raise ProblemError(
            "matrices() is for an equation of first order in time, with steady coefficients and a "
            "mesh; leave out inertia= or intervals='exact', or give coefficients that do not "
            "change in time"
        )
    system = space.assemble(terms)
    inertia = assembled(system.capacity_mass())
    nodes = Nodes(system, conditions, equation.actuator)
    free = nodes.free
    inputs = sparse.csr_array(-assembled(nodes.coupling))
    rates = -inertia[free][:, nodes.controlled]
    return StateSpace(
        inertia[free][:, free],
        nodes.block.matrix.copy(),
        inputs,
        rates if len(nodes.controlled) else sparse.csr_array(inputs.shape),
        nodes.free_load(system.load, conditions.values, conditions.flux),
        assembled(system.mass)[free][:, free],
        objective.cost.beta * objective.cost.block.matrix,
        free.copy(),
    )
