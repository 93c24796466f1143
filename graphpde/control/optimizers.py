"""Choose the optimizer for a problem, and where it starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from graphpde.arrays import Array
from graphpde.control.active_set import ActiveSetMethod, Sets, Start
from graphpde.control.certificate import relative_gap
from graphpde.control.interior_point import InteriorPoint
from graphpde.control.nonlinear import DampedNewton
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.solvers import Automatic, linear_solver
from graphpde.control.statement import Statement
from graphpde.control.steps import Newton, NewtonSystem, Outcome, Stopping
from graphpde.control.variational import VariationalNewton
from graphpde.errors import ConvergenceError, ProblemError

_HARD = 3000  # the ratio of the misfit's curvature to beta from which active sets are slow


def optimize(
    statement: Statement, stopping: Stopping, near: Point | None = None
) -> tuple[Outcome, ReducedObjective]:
    """The outcome, and the linear problem that holds at its last iterate.

    It starts from a point that is `near` the optimum, if one is known.
    """
    objective, limit = statement.objective, statement.keywords.max_iterations or 10_000
    coarse = near or _on_coarser_mesh(statement, stopping)
    if statement.semilinear is None:
        outcome = _linear(statement, objective, coarse, stopping, limit)
        if outcome.gap is None:
            outcome = outcome._replace(gap=relative_gap(objective, outcome.point))
        return outcome, objective
    first = coarse or Point(objective.project(np.zeros(objective.cost.size)), 0.0, np.empty(0))
    if statement.projections:
        cut = VariationalNewton(objective, statement.projections).cut(
            coarse.trace if coarse else np.zeros(objective.cost.count)
        )
        first = first._replace(control=statement.nodal(cut.load), trace=cut.trace, cost=cut.cost)

    def inner(
        model: ReducedObjective, start: Point | None, stopping: Stopping, limit: int
    ) -> Outcome:
        return _linear(statement, model, start or (first if coarse else None), stopping, limit)

    newton = DampedNewton(objective, statement.semilinear, inner, statement.residual)
    return newton.minimize(first, stopping, min(limit, 500))


def _linear(
    statement: Statement,
    objective: ReducedObjective,
    near: Point | None,
    stopping: Stopping,
    limit: int,
) -> Outcome:
    """Minimize by the method that the keywords name, or that suits the problem."""
    keywords, bounds, kinked = (
        statement.keywords,
        objective.bounds,
        not objective.admissible.is_everything,
    )
    if statement.projections:
        return VariationalNewton(objective, statement.projections).minimize(
            stopping, limit, near.trace if near else None
        )
    solve = linear_solver(objective, keywords, stopping)
    is_automatic = isinstance(solve, Automatic)

    def interior_point(limit: int) -> Outcome:
        forcing = 1e-8 if bounds else 1e-3 if is_automatic else 1e-6
        return InteriorPoint(objective, solve, stopping.tol, keywords.barrier, forcing).minimize(
            limit
        )

    if (kinked or bounds) and (
        keywords.wants_interior_point
        or (near is None and _suits_interior_point(statement, objective))
    ):
        return interior_point(limit)
    forcing = 1e-3 if is_automatic and objective.cost.is_function and kinked and not bounds else 0.0

    def refine(system: NewtonSystem) -> Newton:
        return Automatic(objective, stopping)(system)

    newton = ActiveSetMethod(
        objective, solve, stopping.tol, forcing, None if is_automatic else refine
    )
    outcome = newton.minimize(
        limit,
        _start(objective, near) if near else None,
        np.inf if keywords.method == "newton" else 2,
    )
    if outcome.failure and keywords.method == "newton" and bounds and not bounds.penalty:
        interior_point(100)  # its multipliers show sooner if the bounds cannot be met
    if not (outcome.failure and (kinked or bounds) and len(outcome.history) < limit):
        return outcome
    again = interior_point(limit - len(outcome.history))
    return again._replace(history=outcome.history + again.history)


def _suits_interior_point(statement: Statement, objective: ReducedObjective) -> bool:
    """Under exact state bounds, or with so small a beta that the problem is nearly linear."""
    cost, bounds = objective.cost, objective.bounds
    if statement.keywords.method != "auto":
        return False
    if bounds:
        return not bounds.penalty
    return cost.is_function and not cost.smooths and objective.gain > _HARD * cost.beta


def _start(objective: ReducedObjective, near: Point) -> Start:
    admissible = objective.admissible
    pieces = admissible.loosened(admissible.pieces(near.control))
    if objective.bounds is None:
        return Start(near.control, Sets(pieces))
    sides = np.sign(near.multipliers).astype(np.int8)
    sides *= np.isfinite(np.where(sides > 0, objective.bounds.high, objective.bounds.low))
    return Start(near.control, Sets(pieces, sides), near.multipliers * (sides != 0))


def _on_coarser_mesh(statement: Statement, stopping: Stopping) -> Point | None:
    """The optimum there, where the sets would otherwise creep by a layer of nodes at a time.

    There is none if data is tied to the nodes, as arrays and a grid's labels are.
    """
    objective, keywords = statement.objective, statement.keywords
    cost, bounds, space = objective.cost, objective.bounds, objective.equation.space
    kinked = not objective.admissible.is_everything
    creeps = bounds or (kinked and (cost.smooths or statement.projections))
    if not creeps or keywords.own_preconditioner or keywords.wants_interior_point:
        return None
    if (bounds and not bounds.penalty and keywords.method == "auto") or not (
        coarser := space.coarser()
    ):
        return None
    try:
        coarse = Statement.read(coarser, statement.kind, keywords)
        point, _, failure, _ = optimize(coarse, replace(stopping, tol=max(stopping.tol, 1e-6)))[0]
    except (ProblemError, ConvergenceError):
        return None
    other = coarse.objective
    if failure or other.cost.size - other.cost.count != cost.size - cost.count:
        return None

    def on_controls(values: Array) -> Array:
        rows, patch = other.cost.rows(values), other.cost.patch
        if cost.is_function:
            covered = space.refined(coarser, patch.extended(np.ones((1, len(patch.nodes)))))
            rows = (space.refined(coarser, patch.extended(rows)) / np.maximum(covered, 1e-9))[
                :, cost.patch.nodes
            ]
        return np.r_[rows.ravel(), values[other.cost.count :]]

    if len(control := on_controls(point.control)) != cost.size:
        return None
    if statement.projections:
        return Point(control, 0.0, np.empty(0), trace=on_controls(point.trace))
    # A node is held where most of the coarse nodes around it are.
    admissible = objective.admissible
    pieces = admissible.possible(
        np.rint(on_controls(other.admissible.pieces(point.control) * 1.0)).astype(np.int8)
    )
    control = objective.project(np.where(pieces % 2, control, admissible.corners(pieces)))
    if not (bounds and other.bounds):
        return Point(control, 0.0, np.empty(0))
    held = abs(space.refined(coarser, np.sign(point.multipliers))) > 0.5
    multipliers = (
        held * space.refined(coarser, point.multipliers / other.bounds.weights) * bounds.weights
    )
    return Point(control, 0.0, np.empty(0), multipliers=multipliers)
