"""Sample and check the coefficients of an equation and its misfit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.spaces.base import Space, SpaceWithLengths
from graphpde.spaces.data.labelled import arranged, at_vertices, region_mask
from graphpde.spaces.data.sampling import by_label, is_by_edge, on_vertices, truth
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, is_mask, offsets
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology
from graphpde.topology.attributes import find_name, numbers
from graphpde.topology.cells import PerVertex
from graphpde.topology.splitting import at_own_vertices

AT_VERTICES = ("storage", "point_mass")
_REQUIRED: dict[str, Any] = {"diffusion": 1.0, "potential": 0.0, "source": 0.0, "target": 0.0}


def sample_region(space: Space, data: Any, keyword: str, weights: bool = False) -> Array:
    """Return the coefficient that is 1 in a region. Vertices stand for all that lies between them.

    With `weights`, the region may also be any other data.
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


def sample_terms(space: Space, **given: Any) -> Terms:
    """Sample and check the steady data of an equation and its misfit. None means the default."""
    given = with_defaults(given)
    return checked_terms(space, {name: sample_term(space, name, x) for name, x in given.items()})


def with_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the terms that are given or have a default, and refuse those that exclude others."""
    given = {name: data for name, data in given.items() if data is not None or name in _REQUIRED}
    if "flow" in given and "advection" in given:
        raise ProblemError(
            "flow= and advection= cannot be used together; give flow, a volume per time, for "
            "pipes and rivers, or else advection, a velocity"
        )
    if "point_mass" in given and "inertia" not in given:
        raise ProblemError(
            "point_mass= applies only to a wave; give inertia=, or leave out point_mass="
        )
    if "inertia" in given and given.keys() & {"flow", "advection"}:
        raise ProblemError(
            "a wave cannot have advection or flow; leave out inertia=, or advection= and flow="
        )
    return _REQUIRED | {"observe": True, "capacity": float("inertia" not in given)} | given


def sample_term(space: Space, name: str, data: Any) -> Array:
    """Sample the steady data of one keyword. A diffusion that is a matrix gets three axes."""
    if name == "diffusion":
        least, matrices = space.at_cells_or_matrices(data, name)
        return least if matrices is None else matrices
    if name == "observe":
        return sample_region(space, data, name, weights=True)
    if name in AT_VERTICES:
        return vertex_weights(data, name, space.topology)
    if name == "flow":
        return _flow(space, data)
    if name == "advection":
        return space.meshed.velocity(data, name)
    samplers = {"source": space.source, "target": space.at_nodes}
    return samplers.get(name, space.at_cells)(data, name)


def checked_terms(space: Space, samples: Mapping[str, Array], may_move: bool = False) -> Terms:
    """Check sampled data, and return it as `Terms`.

    A flow or an advection that is 0 everywhere is left out, unless it `may_move` at other times.
    """
    least = diffusion = samples["diffusion"]
    if diffusion.ndim == 3:
        least = np.linalg.eigvalsh(diffusion)[:, 0]
    is_flow = "flow" in samples
    if not is_flow and least.min() <= 0:
        place = space.cell_name(least, int(least.argmin()))
        hint = "" if space.topology.cells or least.min() else ", or give flow="
        raise ProblemError(f"diffusion is {least.min():g} on {place}; make it positive{hint}")
    potential, capacity, inertia = samples["potential"], samples["capacity"], samples.get("inertia")
    if inertia is not None and inertia.min() <= 0:
        place = space.cell_name(inertia, int(inertia.argmin()))
        raise ProblemError(
            f"inertia is {inertia.min():g} on {place}; make it positive, or leave it out"
        )
    is_plain = inertia is None and (_nonnegative(space, capacity, "capacity") == 1).all()
    if not is_plain and len({len(x) for x in (potential, capacity, inertia) if x is not None}) > 1:
        capacity = space.meshed.per_element(capacity)
        inertia = None if inertia is None else space.meshed.per_element(inertia)
        potential = space.meshed.per_element(potential) if potential.ndim == 1 else potential
    velocity = samples.get("flow", samples.get("advection"))
    moves = velocity is not None and (may_move or velocity.any() or not least.all())
    return Terms(
        _nonnegative(space, least, "diffusion"),
        potential,
        samples["source"],
        samples["target"],
        _nonnegative(space, samples["observe"], "observe"),
        velocity if moves else None,
        diffusion if diffusion.ndim == 3 else None,
        is_flow,
        None if is_plain else _nonnegative(space, capacity, "capacity"),
        _at_some_vertices(space.topology, samples, "storage"),
        inertia,
        _at_some_vertices(space.topology, samples, "point_mass"),
    )


def _nonnegative(space: Space, values: Array, keyword: str) -> Array:
    if values.min() < 0:
        place = space.cell_name(values, int(values.argmin()))
        raise ProblemError(f"{keyword} is {values.min():g} on {place}; make it 0 or more")
    return values


def vertex_weights(data: Any, keyword: str, topology: Topology) -> Array:
    """Sample data at all vertices. A dictionary or an attribute is 0 where it has no value."""
    data = at_vertices(data, keyword, topology)
    values = np.zeros(topology.n_vertices)
    if isinstance(data, Mapping):
        vertices, given = by_label(data, keyword, topology)
        values[vertices] = given
    else:
        if isinstance(data, str) and (name := find_name(topology.vertex_attributes, data)):
            data = at_own_vertices(topology, name).view(PerVertex)
        values[:] = on_vertices(data, keyword, topology, np.arange(len(values)))
    return values


def _at_some_vertices(
    topology: Topology, samples: Mapping[str, Array], keyword: str
) -> Array | None:
    """Return checked weights at the vertices, or None if there are none."""
    values = samples.get(keyword, np.zeros(1))
    if values.min() < 0:
        label = topology.labels.names[int(values.argmin())]
        raise ProblemError(
            f"{keyword} is {values.min():g} at the vertex {label!r}; make it 0 or more"
        )
    return values if values.any() else None


def _flow(space: Space, data: Any) -> Array:
    """Sample a flow, which has one value for each edge."""
    if not isinstance(space, SpaceWithLengths):
        raise ProblemError(
            "flow= is a volume per time along the edges of a network; on a grid or mesh, give a "
            "velocity as advection="
        )
    values = space.at_cells(data, "flow")
    if len(values) == space.topology.n_edges:
        return values
    first = values[offsets(space.resolution())[:-1]]
    if (varies := values != first.repeat(space.resolution())).any():
        raise ProblemError(
            f"flow changes along {space.cell_name(values, int(varies.argmax()))}; give one "
            "value per edge, and use G.split where something flows in or out"
        )
    return first
