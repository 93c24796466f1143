"""State bounds at the vertices alone, which mostly hold inside the edges too.

That is the maximum principle. The relaxed problem condenses, and is many times cheaper. If its
optimum meets all bounds, it is the optimum, and has the same certificate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from graphpde.objectives.reduced import ReducedObjective
from graphpde.objectives.term import KeywordTerm
from graphpde.optimizers.certificate import relative_gap
from graphpde.optimizers.outcome import Outcome


def relaxed(objective: ReducedObjective) -> ReducedObjective | None:
    """The problem without the bounds at the inner nodes, if that is worth trying."""
    bounds = objective.bounds
    equation = objective.equation
    inner = equation.nodes.first_vertex
    if bounds is None or inner < equation.space.topology.n_vertices:
        return None
    has_inner_bounds = bounds.is_bounded[:, :inner].any()
    terms = (term for term in objective.state_terms if isinstance(term, KeywordTerm))
    if equation.time and (has_inner_bounds or any(term.needs_all_nodes for term in terms)):
        return None
    if (bounds.penalty and has_inner_bounds) or not bounds.is_bounded[:, inner:].any():
        return None
    if (condensed := equation.condensed()) is None:
        return None
    low, high, weights = (x[:, inner:].copy() for x in (bounds.low, bounds.high, bounds.weights))
    return replace(
        objective.on(condensed), bounds=replace(bounds, low=low, high=high, weights=weights)
    )


def lifted(objective: ReducedObjective, outcome: Outcome, tol: float) -> Outcome | None:
    """The outcome of the `relaxed` problem as one of the whole, if it is certified there."""
    if outcome.failure:
        return None
    inner = objective.equation.nodes.first_vertex
    multipliers = np.pad(outcome.point.multipliers, ((0, 0), (inner, 0)))
    point = objective.at(outcome.point.control, multipliers)
    gap = relative_gap(objective, point) if outcome.gap is None else outcome.gap
    return outcome._replace(point=point, gap=gap) if objective.residual(point) <= tol else None
