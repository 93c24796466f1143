"""The coefficients of an equation and its misfit, as arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from graphpde.support.arrays import Array

_SAMPLED = ("diffusion", "potential", "source", "target", "observe", "advection", "anisotropy")


@dataclass(frozen=True, eq=False)
class Terms:
    """Data as a space sampled it. An array with one value per edge is constant along each.

    `advection` is sampled at the nodes on a network, and has a row for each cell elsewhere. If it
    `is_flow`, it has one value per edge. Where the diffusion is a matrix, that is `anisotropy`, and
    `diffusion` is its least eigenvalue. A `source` that jumps between elements has a row for each,
    with the values at its corners. A `capacity` of None is 1, and `storage` is by vertex.

    Terms with a `shift` have that multiple of the capacity in their potential, and of the storage
    at their vertices. The `inertia` of a wave has its square, and so has its `point_mass`.

    `end_shares` belongs to a flow in time, and has a row for the tails and one for the heads. It is
    1 where a vertex holds the water of half an interval, and 0 where it holds none. It is NaN for
    the edges whose test functions decide that.
    """

    diffusion: Array
    potential: Array
    source: Array
    target: Array
    observe: Array
    advection: Array | None = None
    anisotropy: Array | None = None
    is_flow: bool = False
    capacity: Array | None = None
    storage: Array | None = None
    inertia: Array | None = None
    point_mass: Array | None = None
    is_monotone: bool = False  # whether steps in time are to keep a flow's fronts from overshooting
    reacts: bool = False  # whether a reaction will be added inside
    reaction_rates: Array | None = None  # under a flow, about its greatest slope on each edge
    reacts_at_nodes: bool = False  # whether it is taken at the nodes, and linear between them
    end_shares: Array | None = None
    shift: float = 0.0
    unshifted: Array | None = None  # the potential

    @property
    def arrays(self) -> dict[str, Array]:
        """The arrays that the steady equation and the misfit have, by name."""
        return {name: data for name in _SAMPLED if (data := getattr(self, name)) is not None}

    @property
    def capacities(self) -> Array:
        """The capacity, also where it is 1."""
        return np.ones(len(self.potential)) if self.capacity is None else self.capacity

    @property
    def is_observed_evenly(self) -> bool:
        """Whether the misfit has the weight 1 everywhere."""
        return bool((self.observe == 1).all())

    @property
    def steady_potential(self) -> Array:
        return self.potential if self.unshifted is None else self.unshifted

    @property
    def shift_at_vertices(self) -> Array | None:
        """What the `shift` adds there, if anything."""
        weights = (self.shift, self.storage), (self.shift**2, self.point_mass)
        parts = [factor * x for factor, x in weights if factor and x is not None]
        return np.sum(parts, axis=0) if parts else None

    def shifted(self, shift: float) -> Terms:
        """Return the terms of K + shift M."""
        added = shift if self.capacity is None else shift * self.capacity
        added = added if self.inertia is None else added + shift**2 * self.inertia
        potential = (self.potential.T + added).T  # which may have a column for each point of a rule
        return replace(self, potential=potential, shift=shift, unshifted=self.potential)
