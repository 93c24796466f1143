"""The derivative of an optimal objective by the data, which is that of its Lagrangian."""

from __future__ import annotations

from typing import NamedTuple

from graphpde.control.statement import Statement
from graphpde.equations.base import State
from graphpde.equations.transport.derivatives import require_rate
from graphpde.fields.element_values import ElementValues
from graphpde.objectives.objective import Point, lagrangian
from graphpde.objectives.reduced import ReducedObjective
from graphpde.spaces import Space
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, check_choice

NAMES = ("diffusion", "potential", "capacity", "source", "length")


class Optimum(NamedTuple):
    """A solution, the linear problem there, and the multipliers of any balance."""

    point: Point
    objective: ReducedObjective
    levels: Array | None


def check_name(statement: Statement, name: str) -> str:
    """Return the standard form of `name`, or raise if the objective has no derivative by it."""
    name = "length" if name == "lengths" else name
    check_choice("name", name, NAMES)
    keywords = statement.keywords
    equation = statement.objective.equation
    if keywords.discretization == "space-time" or (
        keywords.discretization != "nodal" and name == "length"
    ):
        raise ProblemError(
            f"there is no sensitivity to {name} under discretization={keywords.discretization!r}; "
            "leave out discretization="
        )
    if equation.data.is_plug_flow:
        require_rate(name)
    if name == "capacity" and not equation.time:
        raise ProblemError("a steady state does not depend on the capacity; ask for another name")
    if keywords.final_weight == "energy" and name not in ("capacity", "source"):
        raise ProblemError(
            f"final_weight='energy' changes with the {name}, so this sensitivity is not "
            "available; give a number as final_weight, or use target="
        )
    by_change = map(equation.data.terms_at, equation.data.first_solves.tolist())
    if name == "diffusion" and any(_has_still_edges(equation.space, terms) for terms in by_change):
        raise ProblemError(
            "some pipe has neither flow nor diffusion, and there the objective has no derivative "
            "by the diffusion; give a small positive diffusion"
        )
    return name


def _has_still_edges(space: Space, terms: Terms) -> bool:
    if not terms.is_flow or terms.advection is None:
        return False
    return not (space.totals(terms.diffusion) + abs(terms.advection)).all()


def sensitivity(statement: Statement, optimum: Optimum, name: str) -> ElementValues:
    """Return the derivative of the optimal objective by the data `name` on each edge or cell.

    At an optimum the control's own change adds nothing, whatever bounds or kinks hold it.
    """
    point, objective, levels = optimum
    topology = objective.equation.space.topology
    state = State(objective.equation, point.control)
    multipliers = point.multipliers if objective.bounds else None
    values = lagrangian(objective.state_terms, state, multipliers, levels).derivative(name)
    if name == "length":
        values = values + sum(term.stretching(state) for term in objective.terms) / topology.lengths
    return ElementValues.of(values, topology, f"d objective / d {name}")
