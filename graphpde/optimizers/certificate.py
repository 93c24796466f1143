"""The duality gap: a proof of how far an objective can be above its minimum.

The gradient at a point, and the multipliers of the state bounds, give a convex minorant of the
Lagrangian that is separable in the controls. Its minimum is a lower bound on the optimum (Boyd and
Vandenberghe, Convex Optimization, section 5.5.1). Unlike a residual, the distance to that bound is
not divided by the size of the control, so an iterate that has run away cannot make it small.
"""

from __future__ import annotations

import numpy as np

from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.support.arrays import Array, clip, dot, largest

#: Where no cost and no bound holds a control, the minorant has no minimum. So it is compared with
#: the controls up to this many times the size of the present one (the normalized duality gap of
#: Applegate, Hinder, Lu and Lubin, 2023).
RADIUS = 1e6

#: The relative error of a number that was summed from a few others.
ROUNDING = 1e-14

#: The least size of an objective, as a share of the objective without control. Without this floor,
#: the relative gap of a target that can be met exactly would be 0/0.
NEGLIGIBLE = 1e-6


def relative_gap(objective: ReducedObjective, point: Point, dual: Point | None = None) -> float:
    """Return the duality gap relative to the size of the objective.

    The lower bound comes from the point `dual` if one is given, and else from `point`.
    """
    gap = duality_gap(objective, dual or point)
    if dual is not None:
        gap += point.value - dual.value + _gain_from_violations(objective, point, dual.multipliers)
    if objective.admissible.slopes is not None and not objective.bounds:
        gap = max(gap, point.value - objective.reference.value)  # whatever rounding hides
    return share_of_objective(objective, point, gap)


def share_of_objective(objective: ReducedObjective, point: Point, gap: float) -> float:
    """Return a difference of objectives divided by the sum of the sizes of their terms."""
    if not gap > 0:
        return 0.0 if gap <= 0 else np.inf
    return gap / (_objective_size(objective, point) or gap)


def duality_gap(objective: ReducedObjective, point: Point) -> float:
    """Return the objective minus the lower bound from the point's gradient and multipliers."""
    gradient, gap = _without_levels(objective, point)
    return gap + _gap_of_controls(objective, point, gradient) + _gap_of_states(objective, point)


def _without_levels(objective: ReducedObjective, point: Point) -> tuple[Array, float]:
    """Minimize over the floating levels. Return the gradient along the balance, and the gain."""
    admissible = objective.admissible
    if admissible.balance is None:
        return point.gradient, 0.0
    count = objective.cost.count
    slopes = point.gradient[count:]
    moves = -slopes / objective.level_column[count:]
    gradient = point.gradient + objective.level_column * moves[admissible.balance.group]
    multiplier = admissible.multiplier(point.control, gradient, objective.curvature, is_kept=True)
    if not objective.cost.beta:
        multiplier = admissible.dual_feasible(multiplier, gradient)
    return admissible.with_multiplier(gradient, multiplier), float(-slopes @ moves) / 2


def _gap_of_controls(objective: ReducedObjective, point: Point, gradient: Array) -> float:
    """Return the most that the minorant can fall when each control moves on its own."""
    cost = objective.cost
    admissible = objective.admissible
    own = slice(cost.count)
    control = point.control[own]
    gradient = gradient[own]
    noise = ROUNDING * (abs(point.gradient[own]) + abs(cost.linear[own]))
    convexity = objective.convexity[own]
    radius = np.where(convexity > 0, np.inf, RADIUS * objective.size(point.control))
    as_states = _limits_as_states(objective)
    is_free = admissible.is_everything and as_states is None
    if is_free:
        slopes = abs(_beyond(gradient, noise))
        gap = _descent(slopes, convexity, radius).sum()
    else:
        price = 0.0 if admissible.slopes is None else admissible.slopes[own]
        if admissible.slopes is not None:  # no better control has an L1 cost above the objective
            radius = np.maximum(radius, abs(point.value) / price)
        gap = 0.0
        slopes = np.zeros(len(control))
        for sign, limit in ((1, admissible.high[own]), (-1, admissible.low[own])):
            room = np.maximum(np.where(np.isinf(limit), radius, sign * (limit - control)), 0)
            if as_states is not None:
                room = clip(sign * (as_states[sign > 0] - control), 0, room)
            fall = -sign * gradient - noise
            # The L1 cost falls until the control is 0, and rises from there.
            first = clip(-sign * control, 0, room)
            gap += _descent(fall + price, convexity, first).sum()
            gap += _descent(fall - price - convexity * first, convexity, room - first).sum()
            slopes -= sign * (room > 0) * np.maximum(fall + np.where(first > 0, price, -price), 0)
    if cost.smooths and gap > 0:  # a diagonal bound misses the H1 cost of rough errors
        slopes = _beyond(gradient, noise) if is_free else slopes
        image = cost.by_step(cost.smoother, cost.padded(cost.rows(slopes)))[own]
        gap = min(gap, slopes @ image / (cost.beta * cost.tau))  # twice, as the smoother is rough
    return float(gap)


def _limits_as_states(objective: ReducedObjective) -> tuple[Array, Array] | None:
    """Return the limits that exact state bounds put on a Dirichlet control, or None.

    A Dirichlet control is also the value of the state, so it must meet the state bounds.
    """
    bounds = objective.bounds
    controlled = objective.equation.numbering.controlled
    if bounds is None or bounds.penalty or not len(controlled):
        return None
    collected = objective.equation.collected
    return collected(bounds.low[:, controlled], np.maximum), collected(
        bounds.high[:, controlled], np.minimum
    )


def _descent(slope: Array, convexity: Array, room: Array | float) -> Array:
    """Return the maximum of ``slope t − convexity t² / 2`` over 0 ≤ t ≤ room."""
    slope = np.maximum(slope, 0)
    stops = slope < convexity * room
    distance = np.where(stops, slope / np.where(stops, convexity, 1.0), room)
    return distance * (slope - convexity * distance / 2)


def _gap_of_states(objective: ReducedObjective, point: Point) -> float:
    """Return the part of the duality gap that is due to the state bounds.

    This is complementarity for exact bounds, and the Fenchel-Young gap for a penalty.
    """
    bounds = objective.bounds
    if bounds is None:
        return 0.0
    states = point.states
    multipliers = point.multipliers
    radius = RADIUS * max(objective.state_size, float(np.ptp(states)))
    excess = bounds.excess(states)
    inside = states - excess
    slack = np.where(multipliers > 0, bounds.high - inside, inside - bounds.low)
    noise = ROUNDING * largest(states)
    gap = float(dot(abs(multipliers), clip(slack - noise, 0, radius)))
    if not bounds.penalty:
        return gap + _gain_from_violations(objective, point, multipliers)
    error = _beyond(excess - bounds.penalty * multipliers / bounds.weights, noise)
    return gap + float(dot(bounds.weights, error**2)) / (2 * bounds.penalty)


def _gain_from_violations(objective: ReducedObjective, point: Point, multipliers: Array) -> float:
    """Return, to first order, what the objective gains by violating exact state bounds."""
    if objective.bounds is None or objective.bounds.penalty:
        return 0.0
    excess = _beyond(objective.bounds.excess(point.states), ROUNDING * largest(point.states))
    return float(dot(abs(multipliers), abs(excess)))


def _beyond(values: Array, noise: Array | float) -> Array:
    """Return the part of each value that exceeds the `noise` in magnitude."""
    return values - clip(values, -noise, noise)


def _objective_size(objective: ReducedObjective, point: Point) -> float:
    """Return the sum of the sizes of the objective's terms, unaffected by an offset in y."""
    cost = objective.cost
    reference = objective.reference
    prices = 0.0
    rest = point.value
    if cost.prices is not None:
        prices = dot(abs(cost.linear), abs(point.control))
        rest -= dot(cost.linear, point.control)
    gained = abs(reference.value - point.value)
    prices += 1e-18 * objective.gross_misfit  # what rounding leaves of a misfit of 0
    if any(np.any(x.linear) for x in objective.quadratics):  # such a term has no natural zero
        return gained + prices + NEGLIGIBLE * abs(rest)
    return abs(rest) + prices + NEGLIGIBLE * gained
