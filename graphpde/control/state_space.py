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


class _Members(NamedTuple):
    mass: sparse.csr_array
    stiffness: sparse.csr_array
    input: sparse.csr_array
    input_mass: sparse.csr_array
    load: Array
    observed: sparse.csr_array
    cost: sparse.csr_array
    free: Array


class StateSpace(_Members):
    """The matrices of a linear problem, as `ControlProblem.matrices` describes them.

    The rest of the misfit is in attributes, so that the tuple unpacks into its eight members.
    """

    target: Array
    cross: sparse.csr_array
    input_observed: sparse.csr_array
    input_target: Array


def state_space(objective: ReducedObjective) -> StateSpace:
    """Return the matrices of a problem, or raise if it has none that hold at all times."""
    equation = objective.equation
    space = equation.space
    data = equation.data
    conditions = data.conditions
    terms = replace(
        data.terms, source=data.samples["source"].first, target=data.samples["target"].first
    )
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
    observed = assembled(system.mass)
    matrices = StateSpace(
        inertia[free][:, free],
        nodes.block.matrix.copy(),
        inputs,
        rates if len(nodes.controlled) else sparse.csr_array(inputs.shape),
        nodes.free_load(system.load, conditions.values, conditions.flux),
        observed[free][:, free],
        objective.cost.beta * objective.cost.block.matrix,
        free.copy(),
    )
    target = system.target - observed[:, nodes.fixed] @ conditions.values
    values = sparse.eye_array(system.size, format="csc")[:, nodes.controlled]  # that controls set
    if not len(nodes.controlled):
        values = sparse.csc_array((system.size, inputs.shape[1]))
    matrices.target, matrices.input_target = target[free], target @ values
    matrices.cross = sparse.csr_array(observed[free] @ values)
    matrices.input_observed = sparse.csr_array(values.T @ observed @ values)
    return matrices
