"""Advice on an advection or a flow along a network, where the answer would mislead."""

from __future__ import annotations

import numpy as np

from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Actuator
from graphpde.spaces import Space
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import ProblemError, listing, logger

_NOTICEABLE = 0.05  # the share by which an advection may multiply a value


def check_transport(data: EquationData, actuator: Actuator) -> None:
    """Refuse a dose that nothing carries away, and warn where a result would mislead."""
    space, terms, conditions = data.space, data.terms, data.conditions
    topology = space.topology
    is_steady = data.time is None
    if terms.advection is None or space.has_facets:
        return
    driven = actuator.patch.place.nodes - (space.n_nodes - topology.n_vertices)
    is_free = np.ones(topology.n_vertices, bool)
    is_free[conditions.fixed] = False
    flux = data.samples["flux"]
    is_dosed = np.zeros(topology.n_vertices, bool)
    is_dosed[flux.vertices] = np.any([rows.any(axis=0) for rows in flux.chunks()], axis=0)
    if actuator.kind == "dirichlet":
        is_free[driven] = False
    if terms.is_flow:
        _check_flow(space, terms, is_free & is_dosed & (conditions.robin == 0), is_steady)
        return
    if actuator.kind == "neumann":
        is_dosed[driven] = True
    _advise_on_advection(space, terms, is_free, is_dosed)


def _check_flow(space: Space, terms: Terms, is_dosed: Array, is_steady: bool) -> None:
    topology = space.topology
    assert terms.advection is not None
    is_still = (terms.advection == 0) & ~_on_any_part(space, terms.diffusion, 0)
    if not is_still.any():
        return
    is_idle = np.ones(topology.n_vertices, bool)
    is_idle[topology.tails[~is_still]] = is_idle[topology.heads[~is_still]] = False
    if terms.storage is not None and not is_steady:
        is_idle &= terms.storage == 0
    if len(stuck := np.flatnonzero(is_idle & is_dosed)):
        raise ProblemError(
            f"flux enters at {listing(topology.labels.of(stuck))}, where neither flow nor "
            "diffusion carries it away; put the flux at another vertex, or give a diffusion"
        )
    grows = (
        is_still & _on_any_part(space, terms.source, 1) & ~_on_any_part(space, terms.potential, 0)
    )
    if is_steady and not terms.reacts and grows.any():
        logger.warning(
            f"nothing flows along {topology.edge_name(int(grows.argmax()))}, so the source makes "
            "the state there grow without end. This affects no other edge, and the values shown "
            "on such edges are those of their ends; to see the growth, add time="
        )


def _on_any_part(space: Space, samples: Array, extra: int) -> Array:
    """Return whether each edge has a sample other than 0, of one per interval and `extra` more."""
    if samples.ndim == 2:
        samples, extra = abs(samples).sum(axis=1), 0
    if len(samples) == space.topology.n_edges:
        return samples != 0
    return np.logical_or.reduceat(samples != 0, offsets(space.resolution() + extra)[:-1])


def _advise_on_advection(space: Space, terms: Terms, is_free: Array, is_dosed: Array) -> None:
    topology = space.topology
    assert terms.advection is not None
    starts = offsets(space.resolution())
    speeds = space.meshed.per_corner(terms.advection)
    towards = np.r_[-speeds[starts[:-1], 0], speeds[starts[1:] - 1, 1]]
    ends = np.r_[topology.tails, topology.heads]
    conductances = space.meshed.per_element(terms.diffusion)[starts[:-1]] / topology.lengths
    exchange = np.bincount(ends, np.tile(conductances, 2) + abs(towards))
    excess = np.bincount(ends, towards) / exchange * is_free
    is_leaf = topology.degrees == 1
    if len(piles := np.flatnonzero(~is_leaf & (excess > _NOTICEABLE))):
        logger.warning(
            f"more advection arrives at {listing(topology.labels.of(piles))} than leaves, so the "
            "state piles up there. A time-dependent state may then grow without end, and a steady "
            "state may be negative; for a concentration in pipes, rivers or streets, give flow= "
            "in place of advection="
        )
    if len(inlets := np.flatnonzero(is_leaf & is_dosed & (excess < -_NOTICEABLE))):
        logger.warning(
            f"advection enters through the open end {listing(topology.labels.of(inlets))} and "
            "carries in the value of the state there, which amplifies any inflow; for a dose into "
            "a stream, give flow= in place of advection="
        )
