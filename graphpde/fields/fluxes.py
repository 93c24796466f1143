"""The fluxes of a field along the edges and into the vertices."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from graphpde.spaces.base import Function
from graphpde.spaces.data.terms import sample_terms
from graphpde.spaces.patches.confined import Confined
from graphpde.spaces.terms import Terms
from graphpde.spaces.transport import upwinding
from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import ProblemError


class Carriers(NamedTuple):
    """The coefficients of the total flux ``advection y − diffusion y'``, sampled by a space."""

    diffusion: Array
    advection: Array | None

    @classmethod
    def of(cls, terms: Terms) -> Carriers:
        return cls(terms.diffusion, terms.advection)

    def same(self, other: Carriers | None) -> bool:
        return other is not None and all(map(np.array_equal, self, other))  # type: ignore[arg-type]


def vertex_flux(function: Function, equation: dict[str, Any]) -> Array:
    """Return the flux into each vertex, as the residual of a steady equation there."""
    _require_state(function)
    topology = function.space.topology
    system = function.space.assemble(terms := sample_terms(function.space, **equation))
    if function.nodal or system.size > topology.n_vertices:
        return (system.operator @ function.values - system.load)[-topology.n_vertices :]
    edges = np.arange(topology.n_edges)
    at_tails = terms.diffusion * function.slope(edges, np.zeros(len(edges)))
    at_heads = terms.diffusion * function.slope(edges, topology.lengths)
    size = topology.n_vertices
    return np.bincount(topology.heads, at_heads, size) - np.bincount(topology.tails, at_tails, size)


def edge_flux(function: Function, carriers: Carriers) -> Array:
    """Return the mean of the total flux along each edge."""
    _require_state(function)
    space = function.space
    topology = space.topology
    diffusion, advection = carriers
    if space.is_exact or (advection is None and len(diffusion) == topology.n_edges):
        y = function.at_vertices()
        total = diffusion * (y[topology.tails] - y[topology.heads])
        total += 0.0 if advection is None else advection * function.along_edges(function.evaluate)
        return total / topology.lengths
    elements = space.meshed.elements
    starts = offsets(space.resolution())
    y = function.values[elements.corners]
    diffusion = space.meshed.per_element(diffusion)
    drops = y[:, 0] - y[:, 1]
    total = diffusion * drops
    if advection is not None:
        speeds = space.meshed.per_corner(advection).mean(axis=1)
        total += elements.sizes * speeds * y.mean(axis=1)
        # The state may jump across a thin boundary layer at the downstream vertex of an edge.
        last = np.where(speeds[starts[:-1]] > 0, starts[1:] - 1, starts[:-1])
        swept = abs(speeds * elements.sizes)[last]
        peclet = swept / np.maximum(2 * diffusion[last], 1e-30 * swept + 1e-300)
        total[last] += swept * upwinding(peclet) * drops[last] / 2
    return np.add.reduceat(total, starts[:-1]) / topology.lengths


def _require_state(function: Function) -> None:
    if isinstance(function, Confined):
        raise ProblemError("a control on a part of the graph has no flux; use result.state.flux()")
