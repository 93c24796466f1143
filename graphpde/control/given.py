"""Convert a control that the user gives into a vector for the objective."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from graphpde.equations.base import StateEquation
from graphpde.fields import Field
from graphpde.linalg.newton import Report, Steps, run
from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.objectives.state_bounds import AugmentedLagrangian
from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.time import in_time
from graphpde.spaces.data.timetables import match_tables
from graphpde.spaces.patches.patch import Patch
from graphpde.spaces.patches.values import for_patch, on_patch_nodes
from graphpde.support.arrays import Array, is_plain_table, largest
from graphpde.support.errors import ProblemError
from graphpde.topology.cells import PerVertex


def is_flat(equation: StateEquation, control: Any) -> bool:
    return isinstance(control, np.ndarray) and control.shape == (
        equation.n_controls * equation.hold,
    )


def read_control(equation: StateEquation, control: Any) -> Array:
    """Return a user's control as a flat vector.

    It may be an array like ``result.control``, a flat array, a dictionary, or other data. If the
    control is held for several steps, it is the mean over those.
    """
    shape = equation.control_shape
    patch = equation.actuator.patch
    control = match_tables({"the control": control}, equation.time)["the control"]
    control = control.reshape(shape) if is_flat(equation, control) else control
    if equation.time and is_plain_table(control, shape) and np.isfinite(control).all():
        return held(equation, control).copy()
    if is_table(control) or getattr(control, "shape", None) != shape:
        control = for_patch(control, "the control", patch)
    rows = in_time(control, "the control", equation.time, partial(_row, patch))
    return held(equation, np.broadcast_to(rows, (1, *shape)))


def held(equation: StateEquation, rows: Array) -> Array:
    """Return the mean over each hold of a row for each step. Values that are held stay exact."""
    if equation.hold == 1:
        return rows.ravel()
    least, most = (equation.collected(rows, x) for x in (np.minimum, np.maximum))
    return np.where(least == most, least, equation.collected(rows) / equation.hold)


def _row(patch: Patch, control: Any) -> Array:
    if isinstance(control, Mapping):
        values = on_patch_nodes(control, "the control", patch, default=np.nan)
        if np.isnan(values).any():
            raise ProblemError("the control must name each of P.controls, and nothing else")
        return values
    fits = isinstance(control, Field | PerVertex) or np.shape(control) in ((), patch.nodes.shape)
    if not fits and not patch.dimension:
        raise ProblemError(
            f"the control has shape {np.shape(control)}; "
            f"give one value for each of the {len(patch.nodes)} in P.controls"
        )
    return on_patch_nodes(control, "the control", patch)


def penalized(objective: ReducedObjective, vector: Array) -> Point:
    """Return the point of a control, with any penalty on the state included in its gradient."""
    bounds = objective.bounds
    if not (bounds and bounds.penalty):
        return objective.at(vector)
    return objective.at(
        vector, AugmentedLagrangian(bounds, bounds.penalty, np.zeros(1)).multipliers
    )


def with_best_levels(objective: ReducedObjective, control: Array) -> Array:
    """Return the control, followed by the best level for each floating component."""
    balance = objective.equation.balance
    bounds = objective.bounds
    if balance is None:
        return control
    count = len(control)
    vector = objective.cost.padded(objective.cost.rows(control))
    excess = balance.sums(vector) - balance.goal
    if (abs(excess) > 1e-8 * (balance.gross(vector) + abs(balance.goal))).any():
        raise ProblemError(
            "this control has no steady state: with potential 0 and no fixed value, it must "
            f"balance the source and the flux, and is off by {largest(excess):g}"
        )

    def steps() -> Steps[Array]:
        """Take Newton steps in the levels until the curvature no longer changes.

        The objective is convex and piecewise quadratic, so that is its minimum.
        """
        levels = (np.arange(len(vector)) >= count).astype(float)
        previous = np.empty(0)
        while True:
            point = penalized(objective, vector)
            diagonal = None
            if bounds and bounds.penalty:
                diagonal = (point.multipliers != 0) * bounds.weights / bounds.penalty
            curvature = objective.hessian(levels, diagonal)[count:]
            yield Report(vector, np.array_equal(curvature, previous))
            vector[count:] -= point.gradient[count:] / curvature
            previous = curvature

    return run(steps(), vector, limit=100)[0]
