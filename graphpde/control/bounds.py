"""Interpret the keyword ``bounds``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.arrays import Array, frozen
from graphpde.errors import ProblemError, listing
from graphpde.spaces.data import by_label, on_vertices
from graphpde.topology import Topology


def read_bounds(bounds: Any, topology: Topology, controls: Array) -> tuple[Array, Array]:
    """The lower and the upper bound of each control, infinite where there is none."""
    if bounds is None:
        bounds = (None, None)
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ProblemError("bounds must be a pair (low, high), each None or data, as in (0, None)")
    low = _side(bounds[0], "the lower bound", -np.inf, topology, controls)
    high = _side(bounds[1], "the upper bound", np.inf, topology, controls)
    crossed = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if len(crossed):
        i = crossed[0]
        raise ProblemError(
            f"the bounds cross at the control {topology.labels.names[controls[i]]!r}, where no "
            f"number lies between low={low[i]:g} and high={high[i]:g}; give (low, high), low ≤ high"
        )
    return frozen(low), frozen(high)


def _side(data: Any, name: str, default: float, topology: Topology, controls: Array) -> Array:
    if data is None:
        return np.full(len(controls), default)
    if not isinstance(data, Mapping):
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
