"""Sample and check the coefficients of an equation and its misfit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.arrays import Array, is_mask
from graphpde.errors import ProblemError
from graphpde.spaces.base import Space
from graphpde.spaces.data.labelled import arranged, at_vertices, region_mask
from graphpde.spaces.data.sampling import by_label, is_by_edge, on_vertices, truth
from graphpde.spaces.terms import Terms
from graphpde.topology import Topology
from graphpde.topology.attributes import find_name, numbers
from graphpde.topology.cells import PerVertex
from graphpde.topology.splitting import at_own_vertices


def sample_region(space: Space, data: Any, keyword: str, weights: bool = False) -> Array:
    """The coefficient that is 1 in a region. Vertices stand for all that lies between them.

    With `weights`, it may also be any other data.
    """
    topology = space.topology
    data = arranged(region_mask(data, keyword, topology), keyword, topology)
    is_name = isinstance(data, str) and not find_name(topology.edge_attributes, data)
    if is_name and (name := find_name(topology.vertex_attributes, data)):
        data = numbers(topology.vertex_attributes[name]).view(PerVertex)
    if weights and isinstance(data, PerVertex) and not np.isin(data, (0, 1)).all():
        return space.at_cells(data, keyword)
    is_array = is_mask(data) or isinstance(data, PerVertex)
    if (
        is_array
        and np.shape(data) == (topology.n_vertices,)
        and not is_by_edge(data, topology, True)
    ):
        return space.between(truth(np.asarray(data), keyword).astype(bool))
    values = space.at_cells(data, keyword)
    return values if weights else truth(values, keyword)


def sample_terms(
    space: Space,
    diffusion: Any = 1.0,
    potential: Any = 0.0,
    source: Any = 0.0,
    target: Any = 0.0,
    observe: Any = None,
    advection: Any = None,
    flow: Any = None,
    capacity: Any = None,
    storage: Any = None,
    inertia: Any = None,
    point_mass: Any = None,
) -> Terms:
    """Sample and check the data of an equation and its objective."""
    if flow is not None and advection is not None:
        raise ProblemError(
            "flow= and advection= both carry the state along; give flow, a volume per time, for "
            "pipes and rivers, or else advection"
        )
    least, anisotropy = space.at_cells_or_matrices(diffusion, "diffusion")
    wind = None if advection is None else space.wind(advection, "advection")
    if flow is not None:
        wind = space.flow(flow)
    if flow is None and least.min() <= 0:
        place = space.cell_name(least, int(least.argmin()))
        hint = "" if space.topology.cells or least.min() else ", or give flow="
        raise ProblemError(f"diffusion is {least.min():g} on {place}; make it positive{hint}")
    weights = sample_region(space, True if observe is None else observe, "observe", weights=True)
    if not _nonnegative(space, weights, "observe").any():
        raise ProblemError(
            "observe is false in the middle of every interval or cell, so nothing is tracked; "
            "widen the region or refine the mesh"
        )
    potential = space.at_cells(potential, "potential")
    if inertia is None and point_mass is not None:
        raise ProblemError("point_mass= belongs to a wave; give inertia=, or leave it out")
    if inertia is not None:
        inertia = _inertia(space, inertia, has_wind=wind is not None)
        capacity = 0.0 if capacity is None else capacity
    if capacity is not None:
        capacity = _nonnegative(space, space.at_cells(capacity, "capacity"), "capacity")
        if len({len(x) for x in (potential, capacity, inertia) if x is not None}) > 1:
            capacity = space.per_element(capacity)
            inertia = None if inertia is None else space.per_element(inertia)
            potential = space.per_element(potential) if potential.ndim == 1 else potential
    return Terms(
        _nonnegative(space, least, "diffusion"),
        potential,
        space.at_nodes_or_corners(source, "source"),
        space.at_nodes(target, "target"),
        weights,
        wind if wind is not None and (wind.any() or not least.all()) else None,
        anisotropy,
        flow is not None,
        None if capacity is None or (capacity == 1).all() else capacity,
        _vertex_weights(storage, "storage", space.topology),
        inertia,
        _vertex_weights(point_mass, "point_mass", space.topology),
    )


def _inertia(space: Space, data: Any, has_wind: bool) -> Array:
    if has_wind:
        raise ProblemError(
            "a wave cannot be carried along; leave out inertia=, or advection= and flow="
        )
    values = space.at_cells(data, "inertia")
    if values.min() <= 0:
        place = space.cell_name(values, int(values.argmin()))
        raise ProblemError(
            f"inertia is {values.min():g} on {place}; make it positive, or leave it out"
        )
    return values


def _nonnegative(space: Space, values: Array, keyword: str) -> Array:
    if values.min() < 0:
        place = space.cell_name(values, int(values.argmin()))
        raise ProblemError(f"{keyword} is {values.min():g} on {place}; make it 0 or more")
    return values


def _vertex_weights(data: Any, keyword: str, topology: Topology) -> Array | None:
    """A dictionary or an attribute is 0 where it has no value."""
    if data is None:
        return None
    data = at_vertices(data, keyword, topology)
    values = np.zeros(topology.n_vertices)
    if isinstance(data, Mapping):
        vertices, given = by_label(data, keyword, topology)
        values[vertices] = given
    else:
        if isinstance(data, str) and (name := find_name(topology.vertex_attributes, data)):
            data = at_own_vertices(topology, name).view(PerVertex)
        values[:] = on_vertices(data, keyword, topology, np.arange(len(values)))
    if values.min() < 0:
        label = topology.labels.names[int(values.argmin())]
        raise ProblemError(
            f"{keyword} is {values.min():g} at the vertex {label!r}; make it 0 or more"
        )
    return values if values.any() else None
