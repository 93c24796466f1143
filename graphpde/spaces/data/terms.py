"""Sample and check the coefficients of an equation and its misfit."""

from __future__ import annotations

from typing import Any

import numpy as np

from graphpde.arrays import Array, is_mask
from graphpde.errors import ProblemError
from graphpde.spaces.base import Space
from graphpde.spaces.data.labelled import arranged, region_mask
from graphpde.spaces.data.sampling import is_by_edge, truth
from graphpde.spaces.terms import Terms
from graphpde.topology.attributes import find_name, numbers
from graphpde.topology.cells import PerVertex


def sample_region(space: Space, data: Any, keyword: str) -> Array:
    """The coefficient that is 1 in a region. Vertices stand for all that lies between them."""
    topology = space.topology
    data = arranged(region_mask(data, keyword, topology), keyword, topology)
    is_name = isinstance(data, str) and not find_name(topology.edge_attributes, data)
    if is_name and (name := find_name(topology.vertex_attributes, data)):
        data = numbers(topology.vertex_attributes[name]).view(PerVertex)
    is_array = is_mask(data) or isinstance(data, PerVertex)
    if (
        is_array
        and np.shape(data) == (topology.n_vertices,)
        and not is_by_edge(data, topology, True)
    ):
        return space.between(truth(np.asarray(data), keyword).astype(bool))
    return truth(space.at_cells(data, keyword), keyword)


def sample_terms(
    space: Space,
    diffusion: Any = 1.0,
    potential: Any = 0.0,
    source: Any = 0.0,
    target: Any = 0.0,
    observe: Any = None,
    advection: Any = None,
) -> Terms:
    """Sample and check the data of an equation and its objective."""
    least, anisotropy = space.at_cells_or_matrices(diffusion, "diffusion")
    wind = None if advection is None else space.wind(advection, "advection")
    terms = Terms(
        least,
        space.at_cells(potential, "potential"),
        space.at_nodes(source, "source"),
        space.at_nodes(target, "target"),
        sample_region(space, True if observe is None else observe, "observe"),
        wind if wind is not None and wind.any() else None,
        anisotropy,
    )
    if terms.diffusion.min() <= 0:
        place = space.cell_name(terms.diffusion, int(terms.diffusion.argmin()))
        raise ProblemError(f"diffusion is {terms.diffusion.min():g} on {place}; make it positive")
    if not terms.observe.any():
        raise ProblemError(
            "observe is false in the middle of every interval or cell, so nothing is tracked; "
            "widen the region or refine the mesh"
        )
    return terms
