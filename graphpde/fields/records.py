"""Spaces and functions as the contents of a saved file, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from graphpde.spaces import ExtendedGraph, Space, network_space
from graphpde.spaces.base import Function
from graphpde.spaces.exact import ExactFunction, ExactSpace
from graphpde.spaces.functions import Combination, Piecewise
from graphpde.topology import Topology
from graphpde.topology.records import finite


def mesh_record(space: Space) -> dict[str, Any]:
    """The keywords that give this space."""
    if isinstance(space, ExtendedGraph):
        return {"intervals": space.intervals, "mass": "lumped" if space.lumped else "consistent"}
    return {"intervals": "exact"}


def function_record(function: Function) -> dict[str, Any]:
    if isinstance(function, Combination):
        parts = [[factor, function_record(part)] for factor, part in function.parts]
        return {"parts": parts, "constant": function.constant}
    record = {"mesh": mesh_record(function.space), "values": function.values}
    if isinstance(function, ExactFunction):
        record |= {name: getattr(function, name) for name in ("diffusion", "potential", "drive")}
    return record


def read_function(record: Mapping[str, Any], topology: Topology) -> Function:
    if "parts" in record:
        parts = [(float(factor), read_function(part, topology)) for factor, part in record["parts"]]
        return Combination(parts, float(record["constant"]))
    space, m = network_space(topology, **record["mesh"]), topology.n_edges
    values = finite(record["values"], (space.n_nodes,), "values")
    if isinstance(space, ExtendedGraph):
        return Piecewise(space, values)
    a, c = (finite(record[name], (m,), "coefficients") for name in ("diffusion", "potential"))
    drive = finite(record["drive"], (4, m), "coefficients")
    return ExactFunction(ExactSpace(topology), values, a, c, drive)
