"""The places at which users ask for the values of a field."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from graphpde.spaces.base import Function
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, counted, warn
from graphpde.topology import Topology
from graphpde.topology.locating import coordinates, how_far, nearest


def sampler(topology: Topology, edge: Any, s: Any) -> Callable[[Function], Array]:
    """Return a callable that evaluates a function at the places ``(edge, s)``.

    If `s` is None, `edge` holds the coordinates of points instead.
    """
    if s is not None:
        edges, s = _along(topology, edge, s)
        return lambda function: function.evaluate(edges.ravel(), s.ravel()).reshape(edges.shape)
    points = coordinates(edge, topology)
    rows = points.reshape(-1, points.shape[-1])
    if topology.cells:
        return lambda function: function.at_points(rows).reshape(points.shape[:-1])
    found = nearest(topology, rows)
    if found.is_far.any():
        k = int(found.is_far.argmax())
        warn(
            f"at() moved {counted(int(found.is_far.sum()), 'point')} a long way to the nearest "
            f"edge: {how_far(topology, rows[k], found.distances[k])}"
        )
    s = found.fractions * topology.lengths[found.edges]
    return lambda function: function.evaluate(found.edges, s).reshape(points.shape[:-1])


def _along(topology: Topology, edge: Any, s: Any) -> tuple[Array, Array]:
    backwards = False
    if isinstance(edge, np.ndarray | list | range) and np.asarray(edge).dtype.kind in "iu":
        for extreme in (np.min(edge, initial=0), np.max(edge, initial=0)):
            topology.find_edge(extreme)
        index = np.asarray(edge) % topology.n_edges
    else:
        found, backwards = topology.find_edge(edge)
        index = np.asarray(found)
    index, s = np.broadcast_arrays(index, np.asarray(s, float))
    length = topology.lengths[index]
    outside = ~((s >= -1e-9 * length) & (s <= (1 + 1e-9) * length))
    if outside.any():
        raise ProblemError(
            f"s={s[outside][0]:g} is not on {topology.edge_name(index[outside][0])}; "
            f"s runs from 0 to its length, {length[outside][0]:g}"
        )
    return index, np.clip(length - s if backwards else s, 0, length)
