"""Starting points near the optimum: from a coarser mesh, other costs, or a few cheap iterations."""

from __future__ import annotations

import numpy as np

from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.support.arrays import Array, clip

_BASIS = 16  # vectors, at most


def prolonged(point: Point, coarse: ReducedObjective, fine: ReducedObjective) -> Point | None:
    """Interpolate a coarse mesh's optimum to a fine one, or return None if the controls differ."""
    space = fine.equation.space
    coarser = coarse.equation.space
    patch = coarse.cost.patch

    def on_controls(values: Array) -> Array:
        rows = coarse.cost.rows(values)
        if fine.cost.is_function:
            covered = space.meshed.refined(
                coarser.meshed, patch.extended(np.ones((1, len(patch.nodes))))
            )
            whole = space.meshed.refined(coarser.meshed, patch.extended(rows)) / np.maximum(
                covered, 1e-9
            )
            rows = whole[:, fine.cost.patch.nodes]
        return np.r_[rows.ravel(), values[coarse.cost.count :]]

    has_same_levels = coarse.cost.size - coarse.cost.count == fine.cost.size - fine.cost.count
    if not has_same_levels or len(control := on_controls(point.control)) != fine.cost.size:
        return None
    if point.trace.size:
        return Point(control, trace=on_controls(point.trace))
    # A node is held where most of the coarse nodes around it are.
    votes = on_controls(coarse.admissible.statuses(point.control).astype(float))
    statuses = fine.admissible.possible(np.rint(votes).astype(np.int8))
    control = fine.project(np.where(statuses % 2, control, fine.admissible.corners(statuses)))
    if not (fine.bounds and coarse.bounds):
        return Point(control)
    held = abs(space.meshed.refined(coarser.meshed, np.sign(point.multipliers))) > 0.5
    densities = space.meshed.refined(coarser.meshed, point.multipliers / coarse.bounds.weights)
    return Point(control, multipliers=held * densities * fine.bounds.weights)


class Span:
    """An orthonormal basis of earlier optima, with its images under the misfit's Hessian."""

    def __init__(self) -> None:
        self._basis: list[Array] = []
        self._images: list[Array] = []

    def minimum(self, objective: ReducedObjective, latest: Array) -> Point | None:
        """Add the `latest` optimum to the span, and minimize an unconstrained objective over it."""
        self._extend(objective, latest)
        if not self._basis:
            return None
        basis = np.array(self._basis)
        images = np.array(self._images) + [objective.cost @ vector for vector in basis]
        weights = np.linalg.lstsq(basis @ images.T, -basis @ objective.origin.gradient)[0]
        return Point(weights @ basis)

    def _extend(self, objective: ReducedObjective, control: Array) -> None:
        if len(self._basis) == _BASIS:
            self._basis.clear()
            self._images.clear()
        new = control.copy()
        for vector in 2 * self._basis:  # twice, against rounding
            new -= (vector @ new) * vector
        if (size := np.linalg.norm(new)) > 1e-10 * np.linalg.norm(control):
            self._basis.append(new / size)
            self._images.append(objective.misfit_hessian(self._basis[-1]))


def rough_minimum(objective: ReducedObjective, fall: float, iterations: int) -> Point:
    """Iterate by L-BFGS-B from the least control, until the objective falls by less than `fall`."""
    from scipy.optimize import Bounds, minimize

    low, high = objective.admissible.low, objective.admissible.high
    start = objective.reference
    size = 1e-12 * abs(start.value) or 1.0  # SciPy's test is relative only for values above 1
    scale = np.sqrt(size / objective.curvature)

    def scaled(x: Array) -> tuple[float, Array]:
        point = objective.at(scale * x)
        return point.value / size, scale * point.gradient / size

    options = {"maxiter": iterations, "ftol": fall, "gtol": 0.0}
    box = Bounds(low / scale, high / scale)
    found = minimize(
        scaled, start.control / scale, jac=True, method="L-BFGS-B", bounds=box, options=options
    )
    is_at_bound = [found.x <= box.lb, found.x >= box.ub]
    return objective.at(np.select(is_at_bound, [low, high], clip(scale * found.x, low, high)))
