"""A presolve that first imposes the state bounds at the vertices alone.

By the maximum principle, the bounds then usually hold inside the edges too. The relaxed problem
condenses, and is many times cheaper. If its optimum meets all bounds, it is the optimum of the
whole problem, and has the same certificate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from graphpde.objectives.reduced import ReducedObjective
from graphpde.objectives.term import KeywordTerm
from graphpde.optimizers.certificate import relative_gap
from graphpde.optimizers.outcome import Outcome


def relaxed(objective: ReducedObjective) -> ReducedObjective | None:
    """Return the problem without bounds at the inner nodes, or None if it is not worth trying."""
    bounds = objective.bounds
    equation = objective.equation
    inner = equation.numbering.first_vertex
    if bounds is None or inner < equation.space.topology.n_vertices:
        return None
    has_inner_bounds = bounds.is_bounded[:, :inner].any()
    terms = (term for term in objective.state_terms if isinstance(term, KeywordTerm))
    if equation.time and (has_inner_bounds or any(term.needs_all_nodes for term in terms)):
        return None
    if (bounds.penalty and has_inner_bounds) or not bounds.is_bounded[:, inner:].any():
        return None
    if not (condensed := equation.keeping(whole=False)).is_condensed:
        return None
    low, high, weights = (x[:, inner:].copy() for x in (bounds.low, bounds.high, bounds.weights))
    return replace(
        objective.on(condensed), bounds=replace(bounds, low=low, high=high, weights=weights)
    )


def lifted(objective: ReducedObjective, outcome: Outcome, tol: float) -> Outcome | None:
    """Return the `relaxed` problem's outcome for the whole one, or None if not optimal there."""
    if outcome.failure:
        return None
    inner = objective.equation.numbering.first_vertex
    multipliers = np.pad(outcome.point.multipliers, ((0, 0), (inner, 0)))
    point = objective.at(outcome.point.control, multipliers)
    gap = relative_gap(objective, point) if outcome.gap is None else outcome.gap
    return outcome._replace(point=point, gap=gap) if objective.residual(point) <= tol else None
