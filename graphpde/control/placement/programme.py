"""The best choice for a linear programme, by mixed-integer programming.

Each candidate has a switch z, with low z ≤ u ≤ high z. A cost ½ beta u² enters by its tangents.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.control.placement.candidates import Candidates
from graphpde.support.arrays import Array, largest

_MOST_CONTROLS = 600  # over all steps
_MOST_ENTRIES = 3 * 10**6
_SECONDS = 60.0
_CAPS = (30.0, 3e3, 3e5)  # on a control, in units of what all candidates together need
_TANGENTS = 1.2 ** -np.arange(60)  # at these shares of the cap; they miss the square by under 1 %


class Choice(NamedTuple):
    """The sites that the mixed-integer programme chose, which are empty if it found none.

    `is_proven` says that they are the best choice, or if empty that no choice exists.
    """

    sites: tuple[int, ...]
    is_proven: bool


def is_possible(candidates: Candidates) -> bool:
    """Return whether the constraints are linear, and few enough for a mixed-integer programme."""
    statement = candidates.all._statement
    objective = statement.objective
    bounds = objective.bounds
    if candidates.kind != "neumann" or statement.reacts or objective.admissible.balance:
        return False
    size = objective.cost.count
    rows = int(bounds.is_bounded.sum()) if bounds else 0
    return (
        size <= _MOST_CONTROLS and size * rows <= _MOST_ENTRIES and not (bounds and bounds.penalty)
    )


def best_choice(candidates: Candidates, count: int) -> Choice:
    """Choose `count` sites by mixed-integer programming.

    A misfit that is not linear is left out, and the choice then merely meets the bounds.
    """
    objective = candidates.all._statement.objective
    together = candidates.all.solve(progress=False)  # raises if the bounds cannot be met at all
    low, high = candidates.low.ravel(), candidates.high.ravel()
    unit = largest(abs(np.atleast_2d(together.control)).sum(axis=1)) or 1.0
    prices = objective.origin.gradient if objective.has_linear_misfit else candidates.prices.ravel()
    matrix, floors, ceilings = np.zeros((0, len(low))), np.empty(0), np.empty(0)
    if bounds := objective.bounds:
        rows = bounds.is_bounded
        size = objective.state_size
        responses = (objective.equation.states(x, homogeneous=True)[rows] for x in np.eye(len(low)))
        matrix = np.column_stack(list(responses)) * (unit / size)
        floors, ceilings = (
            (x - objective.origin.states)[rows] / size for x in (bounds.low, bounds.high)
        )
    curvature = candidates.beta * objective.cost.tau * unit**2
    scale = max(largest(prices) * unit, curvature) or 1.0
    for cap in _CAPS:
        limits = np.clip(low / unit, -cap, cap), np.clip(high / unit, -cap, cap)
        is_capped = largest(np.r_[low, high]) > cap * unit
        found = _solved(
            prices * unit / scale,
            curvature / scale,
            (matrix, floors, ceilings),
            limits,
            len(candidates),
            count,
        )
        needs_more = (
            found.x is None
            or largest(abs(found.x[: len(low)]).reshape(-1, len(candidates)).sum(axis=1))
            >= 0.999 * cap
        )
        if found.status == 1 or not (is_capped and needs_more):
            break
    if found.x is None:
        return Choice((), found.status == 2)
    return Choice(
        tuple(np.argsort(-found.x[-len(candidates) :])[:count].tolist()), found.status == 0
    )


def _solved(
    prices: Array,
    curvature: float,
    rows: tuple[Array, Array, Array],
    limits: tuple[Array, Array],
    sites: int,
    count: int,
) -> Any:
    """Solve the mixed-integer programme, and return SciPy's result.

    The unknowns are the controls u, their quadratic costs w, and the switches z.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    matrix, floors, ceilings = rows
    low, high = limits
    size = len(low)
    eye = sparse.eye_array(size, format="csr")
    switches = sparse.vstack([sparse.eye_array(sites)] * (size // sites), "csr")

    def constraint(u: Any, w: Any, z: Any, least: Any, most: Any) -> LinearConstraint:
        height = next(x.shape[0] for x in (u, w, z) if x is not None)
        parts = [
            sparse.csr_array((height, n) if x is None else x)
            for x, n in ((u, size), (w, size), (z, sites))
        ]
        return LinearConstraint(sparse.hstack(parts), least, most)

    least, most = np.minimum(low, 0), np.maximum(high, 0)
    gains, losses = np.maximum(matrix, 0), np.minimum(matrix, 0)
    may_bite = (gains @ least + losses @ most < floors) | (gains @ most + losses @ least > ceilings)
    constraints = [
        constraint(matrix[may_bite], None, None, floors[may_bite], ceilings[may_bite]),
        constraint(eye, None, -switches * low[:, None], 0, np.inf),
        constraint(eye, None, -switches * high[:, None], -np.inf, 0),
        constraint(None, None, np.ones((1, sites)), count, count),
    ]
    if curvature * largest(np.r_[low, high]) > 1e-4:
        for side in (x for x in (least, most) if x.any()):
            for at in np.outer(
                _TANGENTS, side
            ):  # scaled by z, these are tangents of the perspective function, which are tight
                constraints.append(
                    constraint(-eye * at, eye, switches * (at**2 / 2)[:, None], 0, np.inf)
                )
    return milp(
        np.r_[prices, np.full(size, curvature), np.zeros(sites)],
        integrality=np.r_[np.zeros(2 * size), np.ones(sites)],
        bounds=Bounds(
            np.r_[least, np.zeros(size + sites)], np.r_[most, np.full(size, np.inf), np.ones(sites)]
        ),
        constraints=constraints,
        options={"time_limit": _SECONDS, "mip_rel_gap": 1e-6},
    )
