"""Convert spaces and functions to the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.spaces import ExtendedGraph, Space, space_on
from graphpde.spaces.base import Function
from graphpde.spaces.combination import Combination
from graphpde.spaces.mapped import Mapped
from graphpde.spaces.network.exact import ExactFunction, ExactSpace
from graphpde.spaces.network.exact_flow import FlowFunction
from graphpde.spaces.network.piecewise import Discontinuous
from graphpde.spaces.network.spectrum import Polynomials
from graphpde.spaces.parcels.function import Parcels, Profiles
from graphpde.spaces.patches.confined import Confined
from graphpde.spaces.patches.patch import NONE, Border, Patch, Subdomain
from graphpde.spaces.patches.projected import Projected
from graphpde.topology import Topology
from graphpde.topology.records import finite, indices, require

_OF_A_FLOW = ("flow", "diffusion", "potential", "source")


def patch_record(patch: Patch) -> dict[str, Any]:
    if isinstance(patch, Subdomain):
        return {"region": patch.inside}
    assert isinstance(patch, Border)
    return {"controls": patch.vertices, "facets": patch.facets}


def read_patch(record: Mapping[str, Any], space: Space) -> Patch:
    if "region" in record:
        return Subdomain(space, record["region"])
    vertices = indices(record["controls"], space.topology.n_vertices, "vertices")
    cells = space.topology.cells
    return Border(
        space, vertices, indices(record["facets"], len(cells.facets), "facets") if cells else NONE
    )


def function_record(function: Function) -> dict[str, Any]:
    if isinstance(function, Mapped):
        return function_record(function.interpolant)
    if isinstance(function, Combination):
        parts = [[factor, function_record(part)] for factor, part in function.parts]
        return {"parts": parts, "constant": function.constant}
    record = {"mesh": function.space.keywords(), "values": function.values}
    if isinstance(function, Confined):
        record["patch"] = patch_record(function.patch)
        if function.whole:
            record["whole"] = function_record(function.whole)
    if isinstance(function, Discontinuous):
        record["by_corner"] = function.by_corner
    if isinstance(function, Projected):
        record["projection"] = function.nodal_form()
    if isinstance(function, ExactFunction):
        record |= {name: getattr(function, name) for name in ("diffusion", "potential", "drive")}
    if isinstance(function, Polynomials):
        record["legendre"] = [function.coefficients, function.starts]
    if isinstance(function, Parcels):
        record["parcels"] = list(function.profiles)
    if isinstance(function, FlowFunction):
        record |= {name: getattr(function, name) for name in _OF_A_FLOW}
    return record


def read_function(
    record: Mapping[str, Any], topology: Topology, like: Space | None = None
) -> Function:
    """Rebuild a function from its record. Reuse the space `like` if its mesh is the same."""
    if "parts" in record:
        parts = [(float(factor), read_function(part, topology)) for factor, part in record["parts"]]
        return Combination(parts, float(record["constant"]))
    mesh = record["mesh"]
    is_same = like and all(np.array_equal(x, mesh.get(key)) for key, x in like.keywords().items())
    space = like if like and is_same else space_on(topology, **mesh)
    m = topology.n_edges
    if "patch" in record:
        patch = read_patch(record["patch"], space)
        if "projection" in record:
            return Projected.from_nodal_form(patch, **record["projection"])
        whole = read_function(record["whole"], topology, space) if "whole" in record else None
        return Confined(patch, finite(record["values"], patch.nodes.shape, "values"), whole)
    values = finite(record["values"], (space.n_nodes,), "values")
    if "by_corner" in record and isinstance(space, ExtendedGraph):
        by_corner = finite(record["by_corner"], (space.n_intervals, 2), "values")
        return Discontinuous(space, by_corner, values)
    if not isinstance(space, ExactSpace):
        return space.meshed.function(values)
    if "parcels" in record:
        starts, table = record["parcels"]
        profiles = Profiles.read(starts, table, m)
        return Parcels(space, values, lambda: profiles)
    if "legendre" in record:
        series, starts = record["legendre"]
        require(len(starts) == m + 1 and np.diff(starts).min() > 0, "coefficients")
        series = finite(series, (starts[-1],), "coefficients")
        return Polynomials(space, values, series, indices(starts, len(series) + 1, "coefficients"))
    if "flow" in record:
        return FlowFunction(
            space, values, *(finite(record[x], (m,), "coefficients") for x in _OF_A_FLOW)
        )
    a, c = (finite(record[name], (m,), "coefficients") for name in ("diffusion", "potential"))
    drive = finite(record["drive"], (4, m), "coefficients")
    return ExactFunction(ExactSpace(topology), values, a, c, drive)
