"""Run the optimizer that the policy chooses for a convex problem, and the other if that fails."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.optimizers import presolve
from graphpde.optimizers.active_set import ActiveSetMethod, Start
from graphpde.optimizers.certificate import ROUNDING
from graphpde.optimizers.interior_point import InteriorPoint
from graphpde.optimizers.linear import by_simplex
from graphpde.optimizers.outcome import Outcome
from graphpde.optimizers.starts import rough_minimum
from graphpde.solvers import policy
from graphpde.solvers.options import Options
from graphpde.solvers.system import Monitor, NewtonStep, NewtonSystem


def minimize(
    objective: ReducedObjective, options: Options, monitor: Monitor, limit: int, near: Point | None
) -> Outcome:
    """Minimize a convex objective in at most `limit` steps.

    The search starts from `near`, a point near the optimum, if one is known.
    """
    if near is None and policy.may_presolve(options) and (smaller := presolve.relaxed(objective)):
        found = minimize(smaller, options, monitor, limit, None)
        if whole := presolve.lifted(objective, found, monitor.tol):
            monitor.choose("state bounds at the vertices alone", "they hold inside the edges too")
            return whole
    if policy.wants_simplex(objective, options):
        monitor.choose("HiGHS's simplex method", "the problem is a time-dependent linear programme")
        if vertex := by_simplex(objective, monitor, limit):
            return vertex
    if near is None and policy.wants_rough_start(objective, options):
        monitor.choose("a start from L-BFGS-B", "active sets are slow to settle on sharp fronts")
        near = rough_minimum(objective, 1e-12, policy.ROUGH_ITERATIONS)
    outcome = _minimize(objective, options, monitor, limit, near)
    if objective.admissible.balance is None or objective.admissible.slopes is None:
        return outcome
    # One control of each sum is left free for its multiplier, and takes up the sum's rounding.
    point = outcome.point
    kink = objective.admissible.kink
    is_rounding = abs(point.control - kink) <= ROUNDING * objective.size(point.control)
    return outcome._replace(
        point=point._replace(control=np.where(is_rounding, kink, point.control))
    )


def _minimize(
    objective: ReducedObjective, options: Options, monitor: Monitor, limit: int, near: Point | None
) -> Outcome:
    is_constrained = objective.bounds or not objective.admissible.is_everything
    optimizer, reason = policy.choose_optimizer(objective, options, is_warm=near is not None)
    if is_constrained:
        monitor.choose(optimizer, reason)
    solve = policy.linear_solver(objective, options, monitor, optimizer)

    def interior_point(limit: int) -> Outcome:
        forcing = policy.forcing(objective, "interior point", solve)
        return InteriorPoint(objective, solve, monitor.tol, options.barrier, forcing).minimize(
            limit
        )

    def refine(system: NewtonSystem) -> NewtonStep:
        return policy.Automatic(objective, replace(monitor, methods=[]))(system)

    if optimizer == "interior point":
        return interior_point(limit)
    forcing = policy.forcing(objective, optimizer, solve)
    is_automatic = isinstance(solve, policy.Automatic)
    method = ActiveSetMethod(
        objective, solve, monitor.tol, forcing, None if is_automatic else refine
    )
    start = Start.at(objective, near.control, near.multipliers) if near else None
    insists = options.method == "newton"
    outcome = method.minimize(limit, start, np.inf if insists else policy.ACTIVE_SET_RETRIES)
    if outcome.failure and insists and objective.bounds and not objective.bounds.penalty:
        interior_point(100)  # its multipliers show sooner if the bounds cannot be met
    if not (outcome.failure and is_constrained and len(outcome.history) < limit):
        return outcome
    monitor.choose("interior point", outcome.failure)
    again = interior_point(limit - len(outcome.history))
    return again._replace(history=outcome.history + again.history)
