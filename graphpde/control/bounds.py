"""Interpret the keywords ``bounds`` and ``state_bounds``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.equations.base import StateEquation
from graphpde.objectives.state_bounds import StateBounds
from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.time import in_time
from graphpde.spaces.patches.patch import Border, Patch, Subdomain
from graphpde.spaces.patches.values import for_patch, has_all_vertices, on_patch_nodes
from graphpde.support.arrays import Array, frozen, is_number, is_plain_table, largest
from graphpde.support.errors import ProblemError, listing, warn


def read_bounds(bounds: Any, equation: StateEquation) -> tuple[Array, Array]:
    """Return the lower and the upper bound of each control, infinite where there is none.

    A control that is held for several steps must meet the bounds of all of them.
    """
    low, high = _read(bounds, "bounds", "control", equation, equation.actuator.patch)
    low, high = equation.collected(low, np.maximum), equation.collected(high, np.minimum)
    if len(crossed := np.flatnonzero(equation.by_step(low > high))) and equation.time:
        step, place = divmod(crossed[0], equation.control_shape[-1])
        label = equation.actuator.patch.labels(np.array([place]))[0]
        raise ProblemError(
            f"no single value of the control {label!r} meets the bounds of all the steps in one "
            f"hold, which starts at t={equation.time.times[step]:g}; widen the bounds, or give a "
            "shorter hold"
        )
    return frozen(low), frozen(high)


def read_state_bounds(
    bounds: Any, penalty: float | None, equation: StateEquation
) -> StateBounds | None:
    """Return the bounds on the state, or None if no bound is finite."""
    if bounds is None:
        return None
    space = equation.space
    if space.is_exact:
        nodes: Patch = Border.of_vertices(space, np.arange(space.n_nodes))
    else:
        nodes = Subdomain.read(space, None, "")
    low, high = _read(bounds, "state_bounds", "node", equation, nodes)
    if space.is_exact:
        _require_extremes_at_vertices(bounds, penalty, equation)
    if np.isinf(low).all() and np.isinf(high).all():
        return None
    fixed = equation.numbering.fixed
    values = equation.data.end_values
    if not penalty:
        slack = 1e-12 * largest(np.r_[values.ravel(), equation.target_range()])  # sin(pi) is not 0
        outside = (values < low[:, fixed] - slack) | (values > high[:, fixed] + slack)
        if outside.any():
            raise ProblemError(
                "the problem is infeasible: dirichlet fixes the state outside state_bounds at "
                f"{listing(space.node_labels(fixed[outside.any(axis=0)]))}; make them agree"
            )
        low[:, fixed] = -np.inf
        high[:, fixed] = np.inf
    return StateBounds(low, high, equation.step_weights * space.weights, float(penalty or 0))


def _require_extremes_at_vertices(
    bounds: Any, penalty: float | None, equation: StateEquation
) -> None:
    """Raise unless state bounds at the vertices also hold inside the edges.

    Without a mesh, only vertices can be bounded. The maximum principle says when that is enough.
    """
    data = equation.data
    source, potential = (data.samples[name].rows for name in ("source", "potential"))
    for sign, side in zip((-1, 1), bounds, strict=True):
        if side is None or isinstance(side, Mapping) or is_table(side):
            continue
        is_constant = is_number(side) and not penalty
        if not is_constant or (
            np.isfinite(side) and (sign * (source - potential * side) > 0).any()
        ):
            raise ProblemError(
                "with intervals='exact', state_bounds cannot be enforced inside the edges; name "
                "the vertices in a dictionary, or give a number of intervals"
            )


def _read(
    bounds: Any, keyword: str, subject: str, equation: StateEquation, patch: Patch
) -> list[Array]:
    bounds = (None, None) if bounds is None else bounds
    time = equation.time
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ProblemError(
            f"{keyword} must be a pair (low, high), each None or data, as in (0, None); for "
            "SciPy's list of pairs, give tuple(map(list, zip(*pairs))), with ±inf for None"
        )
    if len(patch.nodes) == 2 and _may_be_pairs(bounds):
        warn(
            f"{keyword} was read as (lower bounds, upper bounds), and not as SciPy's pair for each "
            f"{subject}; to be sure, give a tuple of two arrays or dictionaries"
        )
    shape = (equation.steps, len(patch.nodes))
    adjective = "state " * (subject == "node")

    def side(data: Any, name: str, default: float) -> Array:
        if time and is_plain_table(data, shape):
            return data.copy()
        given = np.shape(data) if isinstance(data, list | np.ndarray) else None
        if time and given == shape[:1] != shape[1:]:
            raise ProblemError(
                f"{name} has one value per step; give it as a column, values[:, None]"
            )
        data = data if time and given == shape else for_patch(data, name, patch)
        if isinstance(data, Mapping):
            _warn_of_unbounded_edges(data, name, patch)
        rows = in_time(data, name, time, lambda x: _side(x, name, default, patch))
        return np.broadcast_to(rows, shape).copy()

    low = side(bounds[0], f"the lower {adjective}bound", -np.inf)
    high = side(bounds[1], f"the upper {adjective}bound", np.inf)
    crossed = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if len(crossed):
        i = crossed[0]
        step, place = divmod(i, shape[1])
        label = patch.labels(np.array([place]))[0]
        when = f" at t={time.times[step + 1]:g}" if time else ""
        raise ProblemError(
            f"the {adjective}bounds cross at the {subject} {label!r}{when}: "
            f"no number lies from {low.flat[i]:g} to {high.flat[i]:g}; give (low, high), low ≤ high"
        )
    return [low, high]


def _may_be_pairs(bounds: Any) -> bool:
    """Return whether two pairs may be meant as SciPy's (low, high) for each of two controls.

    They are read as (lower bounds, upper bounds), so this is true only if the meanings differ.
    """
    if not all(isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2 for pair in bounds):
        return False
    kinds = type(bounds), type(bounds[0])
    if kinds in ((tuple, list), (tuple, np.ndarray), (list, np.ndarray)):
        return False
    numbers = all(is_number(x) for pair in bounds for x in pair)
    return not numbers or (
        all(low <= high for low, high in bounds) and bounds[0][1] != bounds[1][0]
    )


def _side(data: Any, name: str, default: float, patch: Patch) -> Array:
    if data is None:
        return np.full(len(patch.nodes), default)
    return on_patch_nodes(data, name, patch, np.maximum if default < 0 else np.minimum, default)


def _warn_of_unbounded_edges(data: Mapping[Any, Any], name: str, patch: Patch) -> None:
    if has_all_vertices(data, patch):
        warn(
            f"{name} is a dictionary, so it applies only at the vertices; for a bound that is "
            "linear along the edges, give G.field(values)"
        )
