"""For a flow on a mesh: which nodes hold the water, and how fast that reacts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from graphpde.equations.laws import Law
from graphpde.spaces.base import MeshSpace
from graphpde.spaces.data.samples import Samples
from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import ProblemError

_TRICKLE = 0.1  # of the greatest mean flow at a vertex


def end_shares(space: MeshSpace, samples: Mapping[str, Samples], shift: float) -> Array | None:
    """Return `Terms.end_shares`, or None if they would all be NaN.

    Test functions that are fitted to the flow put the water of an interval at its downstream end.
    If the flow changes, that makes or loses mass. And a junction would hold, and age, the water of
    a pipe that only trickles into it. In both cases each node gets a share that never changes.
    """
    topology, intervals = space.topology, space.resolution()
    ends = np.array([topology.tails, topology.heads])
    widths = topology.lengths / intervals
    flows = _mean(space, samples["flow"])
    exchange = flows + _mean(space, samples["diffusion"]) / widths
    greatest = np.zeros(topology.n_vertices)
    np.maximum.at(greatest, ends.ravel(), np.tile(flows, 2))
    shares = (exchange >= _TRICKLE * greatest[ends]).astype(float)
    shares[:, (intervals == 1) & (exchange > 0) & ~shares.any(axis=0)] = 1.0
    if any(samples[name].changes for name in ("flow", "diffusion", "potential")):
        return shares
    downstream = np.where(samples["flow"].first > 0, shares[1], shares[0])
    is_slow = (flows > 0) & (2 * exchange < shift * _mean(space, samples["capacity"]) * widths)
    is_trickle = is_slow & (downstream == 0)
    return np.where(is_trickle, shares, np.nan) if is_trickle.any() else None


def fitted_to_flow(
    law: Law, space: MeshSpace, samples: Mapping[str, Samples], initial: Array
) -> Law:
    """Return a reaction with its `rates`, and taken at the nodes if a flow is too slow for it.

    The rates are its greatest slopes at 0 and at the extremes of the data. If it changes the water
    much within an interval, only values at the nodes keep the state from overshooting.
    """
    values = [0.0, initial.min(), initial.max()]
    values += [
        x for rows in samples["dirichlet"].chunks() if rows.size for x in (rows.min(), rows.max())
    ]
    states = np.tile([min(values), 0.0, max(values)], (len(law.elements.corners), 1))
    try:
        slopes = np.nan_to_num(law.of(states, 1), posinf=0.0).max(axis=1, initial=0.0)
    except ProblemError:  # a function that was not saved
        return law
    rates = np.maximum.reduceat(slopes, offsets(space.resolution())[:-1])
    widths = space.topology.lengths / space.resolution()
    flows = _mean(space, samples["flow"])
    is_stiff = (flows > 0) & (
        rates * widths > 2 * (flows + _mean(space, samples["diffusion"]) / widths)
    )
    if samples["flow"].changes or is_stiff.any():
        law = replace(law, elements=replace(law.elements, points_per_axis=0))
    return replace(law, rates=rates)


def _mean(space: MeshSpace, samples: Samples) -> Array:
    """Return the mean size of a coefficient on each edge, over all solves."""
    total = np.sum([abs(rows).sum(axis=0) for rows in samples.chunks()], axis=0) / samples.count
    return (
        total if len(total) == space.topology.n_edges else space.totals(total) / space.resolution()
    )
