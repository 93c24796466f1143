"""Data by label: dictionaries and pandas objects, as arrays in the order of the graph."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, is_mask
from graphpde.support.errors import ProblemError, counted, listing, warn
from graphpde.topology import Topology
from graphpde.topology.cells import PerElement, PerVertex
from graphpde.topology.matching import Match, match, match_ids, match_index, matched_values

_MAY_BE_PARTIAL = ("initial", "initial_velocity")
SIGNED = ("advection", "flow")


def is_table(data: Any) -> bool:
    """Return whether `data` is a pandas Series or DataFrame. A frame has a column per label."""
    return hasattr(data, "to_numpy") and hasattr(data, "axes")


def by_vertex_if_degrees(data: Any) -> Any:
    """Convert ``G.degree``, also that of networkx, to a dictionary, and pass other data through.

    A degree view is callable, and would otherwise be taken for a function.
    """
    return dict(data) if type(data).__name__.endswith("DegreeView") else data


def arranged(data: Any, keyword: str, topology: Topology) -> Any:
    """Convert data for the whole graph to a flat array, if it has labels or a grid's shape.

    In a time-dependent problem, a frame or a dictionary of sequences gives a row for each step.
    """
    data = by_vertex_if_degrees(data)
    if not (is_table(data) or isinstance(data, Mapping)):
        return topology.flat(data)
    keys, values = _keys_and_values(data)
    if topology.cells and topology.cells.regions and all(isinstance(key, str) for key in keys):
        return dict(data.items())
    found = match_index(data, topology)
    if (
        found.unknown
        or keyword in SIGNED
        or (found.entries.min() < 0 and keyword not in _MAY_BE_PARTIAL)
    ):
        found = match_ids(keys, topology) or found
    if is_table(data) and _is_positional(data, found, keyword, topology):
        return values
    if values.dtype == object:  # functions and the like, which `by_label` evaluates
        return data
    return _complete(found, values, keyword, topology)


def arranged_values(keys: list[Any], values: Array, keyword: str, topology: Topology) -> Array:
    """Return the numbers `values`, which belong to `keys`, as an array in the graph's order."""
    return _complete(match(keys, topology), values, keyword, topology)


def at_vertices(data: Any, keyword: str, topology: Topology) -> Any:
    """Convert data for some vertices to a dictionary by vertex or side, or to a flat array."""
    data = by_vertex_if_degrees(data)
    if not (is_table(data) or isinstance(data, Mapping)):
        return topology.flat(data)
    keys = list(data.axes[-1] if is_table(data) else data)
    if any(isinstance(key, tuple) for key in keys) and match(keys, topology).by_edge:
        return arranged(data, keyword, topology)
    if not is_table(data):
        return data
    if data.ndim == 2 and keys == list(range(len(keys))):  # as pandas numbers an array's columns
        found = match(keys, topology)
        if found.unknown or found.entries.min() < 0:
            return data.to_numpy()
        return data.to_numpy()[:, found.entries].view(PerVertex)
    if len(set(keys)) < len(keys):
        raise ProblemError(f"{keyword} has a label more than once in its index; list each once")
    return dict(data.items())


def region_mask(selection: Any, keyword: str, topology: Topology) -> Any:
    """Convert truth values by label to a `PerVertex` or `PerElement` mask, false by default.

    Anything else is returned as it is.
    """
    if not (is_table(selection) or isinstance(selection, Mapping)):
        return selection
    values = list(selection.to_numpy() if is_table(selection) else selection.values())
    are_bits = len(set(values)) < len(values) and set(values) <= {0, 1}
    if not (is_mask(values) or are_bits):
        return selection
    found = match_index(selection, topology)
    if is_table(selection) and _is_positional(selection, found, keyword, topology):
        return np.array(values, bool)
    _refuse_if_unknown(found, keyword, topology)
    mask = matched_values(found, np.array(values, float), keyword, topology) == 1
    return mask.view(PerElement if found.by_edge else PerVertex)


def _keys_and_values(data: Any) -> tuple[list[Any], Array]:
    """Return the keys and the values of a dictionary or a pandas object.

    The values are floats with the keys along their last axis, or objects if some are not numbers.
    """
    if is_table(data):
        try:
            return list(data.axes[-1]), _real(data.to_numpy(na_value=np.nan))
        except (TypeError, ValueError):
            return list(data.axes[-1]), data.to_numpy(object)
    try:
        if all(np.isscalar(value) for value in data.values()):
            return list(data), _real(np.array(list(data.values())))
        return list(data), _real(np.stack(np.broadcast_arrays(*data.values()), axis=-1))
    except (TypeError, ValueError):
        return list(data), np.empty(len(data), object)


def _real(values: Array) -> Array:
    if values.dtype.kind in "cU":
        raise TypeError
    return values.astype(float)


def _is_positional(table: Any, found: Match, keyword: str, topology: Topology) -> bool:
    """Return whether to read a pandas object by position, like a column of the edge table."""
    keys = list(table.axes[-1])
    cells = topology.cells
    sizes = (cells.count, topology.n_vertices) if cells else (topology.n_edges,)
    if found.by_edge or len(keys) not in sizes:
        return False
    is_numbered = keys == list(range(len(keys)))
    if not found.unknown and found.entries.min() >= 0:
        if not is_numbered or cells:
            return False
        is_column = getattr(table, "name", None) in tuple(topology.edge_attributes)
        warn(
            f"{keyword} is numbered 0 to {len(keys) - 1}, which fits both the vertices and the "
            f"edges, and was read by {'edge' if is_column else 'vertex'}; to be sure, give a "
            "dictionary for vertices, or .to_numpy() for edges"
        )
        return is_column
    if not is_numbered:
        named = "the vertices" if cells else "the vertices, or the edges as (u, v)"
        warn(
            f"{keyword} was read by position, since its index does not name all of {named}; index "
            "it by those, give a dictionary, or pass .to_numpy() if its order is that of the graph"
        )
    return True


def _refuse_if_unknown(found: Match, keyword: str, topology: Topology) -> None:
    """Raise for keys that the graph lacks, unless the other keys cover the whole graph."""
    if found.unknown and found.entries.min() < 0:
        kinds = "vertex" if topology.cells else "edge" if found.by_edge else "vertex or edge"
        raise ProblemError(
            f"{keyword} names {listing(found.unknown)}, but the graph has no such {kinds}; "
            f"its labels are {listing(topology.labels.names)}"
        )


def _complete(found: Match, values: Array, keyword: str, topology: Topology) -> Array:
    _refuse_if_unknown(found, keyword, topology)
    missing = np.flatnonzero(found.entries < 0)
    if len(missing) and keyword not in _MAY_BE_PARTIAL:
        raise ProblemError(_lacking(found.by_edge, missing, keyword, topology))
    if not values.size:
        return np.zeros(len(missing)).view(PerVertex)
    result = matched_values(found, values, keyword, topology, keyword in SIGNED)
    result[..., missing] = 0.0
    return result.view(PerElement if found.by_edge else PerVertex)


def _lacking(by_edge: bool, missing: Array, keyword: str, topology: Topology) -> str:
    if by_edge:
        first = topology.edge_name(missing[0])
        every = "dict.fromkeys(G.edges, 0)"
    else:
        first = f"vertex {topology.labels.names[missing[0]]!r}"
        every = "dict.fromkeys(G.vertices, 0)"
    others = f" and {counted(len(missing) - 1, 'other')}" if len(missing) > 1 else ""
    cure = {
        "source": "; for inflows at single vertices, use flux=",
        "potential": "; for losses at single vertices, use robin=",
        "inertia": "; for masses at single vertices, use point_mass=",
        "capacity": "; for tanks at single vertices, use storage=",
        "target": "; to track single vertices, use sensors=, and for a part of the graph observe=",
    }.get(keyword, "")
    return (
        f"{keyword} has no value for the {first}{others}; give one for each, as in "
        f"{every} | {{...}}{'' if by_edge else cure}"
    )
