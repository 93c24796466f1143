"""Choose the optimizer for a problem, and where it starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from graphpde.arrays import Array
from graphpde.control.active_set import ActiveSetMethod, Sets, Start
from graphpde.control.keywords import Keywords
from graphpde.control.reduced import ReducedObjective
from graphpde.control.solvers import linear_solver
from graphpde.control.statement import controlled_equation, reduced_objective
from graphpde.control.steps import Outcome, Stopping
from graphpde.errors import ProblemError


def optimize(objective: ReducedObjective, keywords: Keywords, stopping: Stopping) -> Outcome:
    """Minimize, from a coarser mesh's optimum where the active sets would otherwise creep."""
    creeps = objective.bounds or (objective.cost.smooths and not objective.admissible.is_everything)
    start = _from_coarser(objective, keywords, stopping) if creeps else None
    method = ActiveSetMethod(objective, linear_solver(objective, keywords, stopping), stopping.tol)
    return method.minimize(keywords.max_iterations or 10_000, start)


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
