"""Interpret the keywords ``bounds`` and ``state_bounds``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.arrays import Array, frozen, is_number, largest
from graphpde.control.state_bounds import StateBounds
from graphpde.equations.base import StateEquation
from graphpde.errors import ProblemError, listing
from graphpde.spaces.confined import Confined
from graphpde.spaces.data import Sampled, by_label, function_in, labelled, on_vertices, one_each
from graphpde.spaces.inputs import Inputs
from graphpde.spaces.patches import Border, Patch, Region
from graphpde.spaces.time import in_time


def read_bounds(bounds: Any, equation: StateEquation) -> tuple[Array, Array]:
    """The lower and the upper bound of each control, infinite where there is none."""
    low, high = _read(bounds, "bounds", "control", equation, equation.actuator.patch)
    return frozen(low.reshape(equation.control_shape)), frozen(high.reshape(equation.control_shape))


def read_state_bounds(
    bounds: Any, penalty: float | None, equation: StateEquation
) -> StateBounds | None:
    """The bounds on the state, if any is finite."""
    if bounds is None:
        return None
    space = equation.space
    low, high = _read(bounds, "state_bounds", "node", equation, Region.read(space, None, ""))
    if np.isinf(low).all() and np.isinf(high).all():
        return None
    fixed, values = equation.nodes.fixed, np.array(equation.conditions.values)
    if not penalty:
        slack = 1e-12 * largest(np.r_[values.ravel(), equation.target_range()])  # sin(pi) is not 0
        outside = (values < low[:, fixed] - slack) | (values > high[:, fixed] + slack)
        if outside.any():
            raise ProblemError(
                "the problem is infeasible: dirichlet fixes the state outside state_bounds at "
                f"{listing(space.node_labels(fixed[outside.any(axis=0)]))}; make them agree"
            )
        low[:, fixed], high[:, fixed] = -np.inf, np.inf
    return StateBounds(low, high, equation.step_weights * space.weights, float(penalty or 0))


def _read(
    bounds: Any, keyword: str, subject: str, equation: StateEquation, patch: Patch
) -> list[Array]:
    bounds, time = (None, None) if bounds is None else bounds, equation.time
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ProblemError(
            f"{keyword} must be a pair (low, high), each None or data, as in (0, None)"
        )
    shape, adjective = (equation.steps, len(patch.nodes)), "state " * (subject == "node")

    def side(data: Any, name: str, default: float) -> Array:
        given = np.shape(data) if isinstance(data, list | np.ndarray) else None
        if time and given == shape[:1] != shape[1:]:
            raise ProblemError(
                f"{name} has one value per step; give it as a column, values[:, None]"
            )
        data = data if time and given == shape else patch.space.topology.flat(data)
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


def _side(data: Any, name: str, default: float, patch: Patch) -> Array:
    if data is None:
        return np.full(len(patch.nodes), default)
    return on_patch_nodes(data, name, patch, np.maximum if default < 0 else np.minimum, default)


def _by_name(
    data: Mapping[Any, Any], name: str, patch: Patch, infinite: bool, default: float
) -> Array:
    """A dictionary by label, side or input. What it leaves out has the `default`."""
    topology, data = patch.space.topology, {key: x for key, x in data.items() if x is not None}
    values = np.full(len(patch.nodes), default)

    def put(places: Array, given: Any, names: Any) -> None:
        if (places < 0).any():
            raise ProblemError(
                f"{name} names {listing(names)}, where there is no control; name controls only"
            )
        values[places] = given

    if isinstance(patch, Inputs):
        for key, given in data.items():
            place = np.array([patch.names.index(key) if key in patch.names else -1])
            put(place, one_each(given, name, 1, lambda _: "for an input", infinite), [key])
        return values
    places = patch.vertex_places()
    for side in [key for key in data if topology.cells and isinstance(key, str)]:
        vertices = Border.read(patch.space, side, name).vertices
        put(
            places[vertices],
            on_vertices(data.pop(side), name, topology, vertices, infinite),
            [side],
        )
    vertices, given = by_label(data, name, topology, infinite)
    put(places[vertices], given, topology.labels.of(vertices[places[vertices] < 0]))
    return values


def on_patch_nodes(
    data: Any, name: str, patch: Patch, tighter: np.ufunc | None = None, default: float = 0.0
) -> Array:
    """Data, or one value for each node, at the nodes of a patch.

    It is a bound if there is a way to choose the `tighter` of two values, and may then be infinite.
    """
    space, infinite = patch.space, tighter is not None
    if isinstance(data, Sampled) and data.values.shape == patch.nodes.shape:
        return data.values
    if isinstance(data := labelled(data), Mapping):
        return _by_name(data, name, patch, infinite, default)
    if isinstance(patch, Border):
        return on_vertices(data, name, space.topology, patch.vertices, infinite)
    is_array = isinstance(data, list | tuple | np.ndarray)
    if is_number(data) or (is_array and np.shape(data) == patch.nodes.shape):
        return one_each(
            data,
            name,
            len(patch.nodes),
            lambda i: f"at the node {patch.labels(np.array([i]))[0]!r}",
            infinite,
        )
    if isinstance(patch, Inputs):
        raise ProblemError(f"{name} must be a number, one for each of the inputs, or a dictionary")
    if tighter is None:
        function = function_in(data, space.topology, name)
        data = function.spread if isinstance(function, Confined) else data
        return space.interpolate(data, name).values[patch.nodes]
    return space.envelope(space.at_nodes(data, name, infinite), tighter)[patch.nodes]
