"""Choose the optimizer for a problem, and where it starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from graphpde.arrays import Array
from graphpde.control.active_set import UNSETTLED, ActiveSetMethod, Sets, Start
from graphpde.control.interior_point import InteriorPoint
from graphpde.control.keywords import Keywords
from graphpde.control.reduced import ReducedObjective
from graphpde.control.solvers import Automatic, linear_solver
from graphpde.control.statement import controlled_equation, reduced_objective
from graphpde.control.steps import Outcome, Stopping
from graphpde.errors import ProblemError

_HARD = 3000  # the ratio of the misfit's curvature to beta from which active sets are slow


def optimize(objective: ReducedObjective, keywords: Keywords, stopping: Stopping) -> Outcome:
    """Minimize by the method that the keywords name, or that suits the problem."""
    solve, limit = linear_solver(objective, keywords, stopping), keywords.max_iterations or 10_000
    cost, bounds, kinked = objective.cost, objective.bounds, not objective.admissible.is_everything
    is_automatic = isinstance(solve, Automatic)

    def interior_point(limit: int) -> Outcome:
        forcing = 1e-3 if is_automatic and not bounds else 1e-8 if bounds else 1e-6
        return InteriorPoint(objective, solve, stopping.tol, keywords.barrier, forcing).minimize(
            limit
        )

    method = "interior-point" if keywords.barrier else keywords.method
    if method == "interior-point" and (kinked or bounds):
        return interior_point(limit)
    nearly_linear = (
        kinked and cost.is_function and not cost.smooths and objective.gain > _HARD * cost.beta
    )
    if method == "auto" and ((bounds and not bounds.penalty) or (nearly_linear and not bounds)):
        return interior_point(limit)
    # The sets would creep, a layer of nodes at a time, where multipliers are measures.
    start = (
        _from_coarser(objective, keywords, stopping)
        if bounds or (cost.smooths and kinked)
        else None
    )
    forcing = 1e-3 if is_automatic and cost.is_function and kinked and not bounds else 0.0
    newton = ActiveSetMethod(objective, solve, stopping.tol, forcing)
    outcome = newton.minimize(limit, start, retries=np.inf if method == "newton" else 2)
    if outcome.failure != UNSETTLED:
        return outcome
    again = interior_point(limit - len(outcome.history))
    return again._replace(history=outcome.history + again.history)


def _from_coarser(
    objective: ReducedObjective, keywords: Keywords, stopping: Stopping
) -> Start | None:
    """There is none if the data is tied to the nodes, as arrays and a grid's labels are."""
    equation, admissible, cost = objective.equation, objective.admissible, objective.cost
    space, (kind, patch) = equation.space, equation.actuator
    if (coarse := space.coarser()) is None or keywords.own_preconditioner:
        return None
    try:
        problem = reduced_objective(controlled_equation(coarse, kind, keywords), keywords)
        point, _, failure = optimize(
            problem, keywords, replace(stopping, tol=max(stopping.tol, 1e-6))
        )
    except ProblemError:
        return None
    if failure:
        return None

    def refined(rows: Array) -> Array:
        return space.refined(coarse, rows)

    def on_controls(values: Array) -> Array:
        rows, other = problem.cost.rows(values), problem.cost.patch
        if not cost.is_function:
            return np.r_[rows.ravel(), values[problem.cost.count :]]
        covered = refined(other.extended(np.ones((1, len(other.nodes)))))[:, patch.nodes]
        rows = refined(other.extended(rows))[:, patch.nodes] / np.maximum(covered, 1e-9)
        return np.r_[rows.ravel(), values[problem.cost.count :]]

    control = on_controls(point.control)
    if len(control) != cost.size:
        return None
    pieces = np.rint(on_controls(problem.admissible.pieces(point.control).astype(float))).astype(
        np.int8
    )
    pieces = admissible.loosened(admissible.possible(pieces))
    control = objective.project(control)
    if not (bounds := objective.bounds) or not problem.bounds:
        return Start(control, Sets(pieces))
    sides = np.rint(refined(np.sign(point.multipliers))).astype(np.int8)
    sides *= np.isfinite(np.where(sides > 0, bounds.high, bounds.low))
    multipliers = refined(point.multipliers / problem.bounds.weights) * bounds.weights
    return Start(control, Sets(pieces, sides), multipliers)
