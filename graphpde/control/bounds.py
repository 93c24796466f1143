"""Interpret the keyword ``bounds``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.arrays import Array, frozen
from graphpde.equations.base import StateEquation
from graphpde.errors import ProblemError, listing
from graphpde.spaces.data import by_label, labelled, on_vertices
from graphpde.spaces.time import in_time
from graphpde.topology import Topology


def read_bounds(bounds: Any, equation: StateEquation) -> tuple[Array, Array]:
    """The lower and the upper bound of each control, infinite where there is none."""
    if bounds is None:
        bounds = (None, None)
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ProblemError("bounds must be a pair (low, high), each None or data, as in (0, None)")
    topology, controls, shape = equation.space.topology, equation.controls, equation.control_shape

    def side(data: Any, name: str, default: float) -> Array:
        if (
            equation.time
            and isinstance(data, list | np.ndarray)
            and np.shape(data) == shape[:1] != shape[1:]
        ):
            raise ProblemError(
                f"{name} has one value per step; give it as a column, values[:, None]"
            )
        rows = in_time(
            data, name, equation.time, lambda x: _side(x, name, default, topology, controls)
        )
        return np.broadcast_to(rows, (1, *shape))[0].copy()

    low, high = (
        side(bounds[0], "the lower bound", -np.inf),
        side(bounds[1], "the upper bound", np.inf),
    )
    crossed = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if len(crossed):
        i = crossed[0]
        step, place = divmod(i, len(controls))
        when = f" at t={equation.time.times[step + 1]:g}" if equation.time else ""
        raise ProblemError(
            f"the bounds cross at the control {topology.labels.names[controls[place]]!r}{when}: no "
            f"number lies from {low.flat[i]:g} to {high.flat[i]:g}; give (low, high), low ≤ high"
        )
    return frozen(low), frozen(high)


def _side(data: Any, name: str, default: float, topology: Topology, controls: Array) -> Array:
    if data is None:
        return np.full(len(controls), default)
    if not isinstance(data := labelled(data), Mapping):
        return on_vertices(data, name, topology, controls, infinite=True)
    data = {label: default if value is None else value for label, value in data.items()}
    vertices, values = by_label(data, name, topology, infinite=True)
    if len(strangers := np.setdiff1d(vertices, controls)):
        raise ProblemError(
            f"{name} names {listing(topology.labels.of(strangers))}, where there is no control; "
            "name controls only"
        )
    everywhere = np.full(topology.n_vertices, default)
    everywhere[vertices] = values
    return everywhere[controls]
