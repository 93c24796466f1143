"""Prove that no admissible control keeps the state within its bounds."""

from __future__ import annotations

import numpy as np

from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.support.arrays import dot, largest
from graphpde.support.errors import ProblemError

_FARTHEST = 1e7  # times the size that the data suggests, for controls without bounds


def refuse_if_infeasible(objective: ReducedObjective, point: Point) -> None:
    """Raise `ProblemError` if the multipliers prove that no control meets the state bounds.

    The proof is Farkas's lemma: a weighted sum of the states is out of bounds for every admissible
    control. If there is no solution, the multipliers grow towards such weights.
    """
    bounds = objective.bounds
    admissible = objective.admissible
    if bounds is None or bounds.penalty:
        return
    limits = np.where(point.multipliers > 0, bounds.high, bounds.low)
    weights = np.where(np.isfinite(limits), point.multipliers, 0.0)
    far = _FARTHEST * objective.size(objective.reference.control)
    # The test is affine in the control. It is made at the reference point, whose states are
    # accurate however far the iterate has run. An admissible iterate may refute it first.
    control = point.control
    is_inside = ((admissible.low <= control) & (control <= admissible.high)).all()
    may_refute = is_inside and largest(control) < far
    for origin in (point, objective.reference) if may_refute else (objective.reference,):
        beyond = origin.states - np.where(weights != 0, limits, origin.states)
        excess = dot(weights, beyond)
        if not excess > 1e-9 * objective.state_size * abs(weights).sum():
            return
    slopes = objective.equation.pull_back(weights)
    if admissible.balance:
        multiplier = admissible.multiplier(point.control, point.gradient, objective.curvature)
        slopes = admissible.with_multiplier(slopes, multiplier)
    best = np.clip(np.where(slopes > 0, -far, far), admissible.low, admissible.high)
    if (rest := excess + float(slopes @ (best - origin.control))) > 1e-6 * excess:
        step, node = np.unravel_index(np.argmax(weights * beyond), weights.shape)
        equation = objective.equation
        first = equation.space.n_nodes - weights.shape[1]
        when = f" at t={equation.time.times[step + 1]:g}" if equation.time else ""
        side = "above its upper" if weights[step, node] > 0 else "below its lower"
        searched = f" (controls up to {far:.0e} were considered)" * bool((abs(best) == far).any())
        raise ProblemError(
            "the problem is infeasible: no admissible control keeps the state within state_bounds"
            f"{searched}. It misses them by at least {rest / abs(weights).sum():.2g}, as around "
            f"the node {equation.space.node_labels(np.array([node + first]))[0]!r}{when}, where "
            f"it is {side} bound; widen bounds or state_bounds, add controls, or soften the state "
            "bounds with penalty="
        )
