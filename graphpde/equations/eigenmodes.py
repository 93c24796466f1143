"""The lowest eigenvalues and eigenfunctions of the state operator."""

from __future__ import annotations

from typing import Any

import numpy as np

from graphpde.equations.conditions import Conditions
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.null_space import unanchored
from graphpde.fields import Field
from graphpde.fields.fluxes import Carriers
from graphpde.linalg.eigenvalues import lowest_eigenpairs
from graphpde.linalg.operators import assembled
from graphpde.spaces import Space
from graphpde.spaces.base import SpaceWithSpectrum
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, LinearMap, is_integer, with_positive_peak
from graphpde.support.errors import ProblemError, logger

_TRUSTED = 0.02  # the relative error of an eigenvalue above which to warn
_WEIGHTLESS = (
    "a component has no capacity, storage, potential or fixed vertex, so any number is an "
    "eigenvalue; give it one of those"
)


def eigenmodes(
    space: Space, terms: Terms, conditions: Conditions, count: Any
) -> tuple[Array, list[Field]]:
    """Return the `count` lowest eigenvalues, with modes orthonormal in capacity and storage."""
    if conditions.values.any():
        raise ProblemError("eigenmodes are 0 at fixed vertices; give dirichlet the value 0")
    if isinstance(space, SpaceWithSpectrum):
        return _without_a_mesh(space, terms, conditions, count)
    nodes = Nodes(space.assemble(terms), conditions, Actuator.none(space))
    free = nodes.free
    inertia = assembled(nodes.system.capacity_mass())
    mass = inertia[free][:, free]
    most = int(np.count_nonzero(mass.diagonal()))
    if not is_integer(count) or not 1 <= count <= most:
        nodes_with = "" if most == len(free) else " that have capacity or storage"
        cure = "refine it" if terms.capacities.any() else "give a capacity, or more storage"
        raise ProblemError(
            f"the number of modes must be a whole number from 1 to {most}, the free nodes of "
            f"this mesh{nodes_with}, not {count!r}; for more, {cure}"
        )
    space.require_memory(8 * (4 * count + 40), f"finding {count} modes")
    inverse = _shifted_inverse(space, terms, conditions, nodes, count, float(inertia.sum()))
    values, vectors = lowest_eigenpairs(nodes.block.__matmul__, mass, inverse, count)

    _advise(space, terms, values)
    modes = []
    for value, vector in zip(values, vectors.T, strict=True):
        y = np.zeros(space.n_nodes)
        y[free] = with_positive_peak(vector)
        flux = nodes.inflow(y, value * (inertia @ y))
        modes.append(Field(space.meshed.function(y), flux, Carriers.of(terms)))
    return values, modes


def _without_a_mesh(
    space: SpaceWithSpectrum, terms: Terms, conditions: Conditions, count: Any
) -> tuple[Array, list[Field]]:
    if not is_integer(count) or count < 1:
        raise ProblemError(f"the number of modes must be a whole number, 1 or more, not {count!r}")
    topology = space.topology
    anchors = [conditions.fixed, np.flatnonzero(conditions.robin)]
    anchors += [space.reached(terms.potential), space.reached(terms.capacities)]
    anchors += [] if terms.storage is None else [np.flatnonzero(terms.storage)]
    if len(np.unique(topology.components[np.concatenate(anchors)])) <= topology.components.max():
        raise ProblemError(_WEIGHTLESS)
    free = np.delete(np.arange(topology.n_vertices), conditions.fixed)
    values, modes, inflows = space.spectrum(terms, conditions.robin, free, count)
    return values, list(map(Field, modes, inflows, [Carriers.of(terms)] * count))


def _advise(space: Space, terms: Terms, values: Array) -> None:
    """Warn of eigenvalues that are too high for the mesh.

    Linear elements of width h get the eigenvalue of the wave number k wrong by the share (k h)² /
    12.
    """
    widths = np.linalg.norm(space.meshed.elements.spans, axis=2).max(axis=1)
    weights = widths**2 / (12 * space.meshed.per_element(terms.diffusion))
    potential = space.meshed.per_element(terms.potential)
    capacity = space.meshed.per_element(terms.capacities)
    errors = np.array([(weights * (value * capacity - potential)).max() for value in values])
    if errors[-1] > _TRUSTED:
        good = int((errors <= _TRUSTED).sum())
        factor = np.sqrt(errors[-1] / _TRUSTED)
        finer = space.finer_advice(widths.max(), factor)
        logger.warning(
            f"the mesh resolves only {good} of these {len(values)} modes to {_TRUSTED:.0%}, and "
            f"the last eigenvalue may be off by {errors[-1]:.0%}; {finer}, or ask for fewer"
        )


def _shifted_inverse(
    space: Space, terms: Terms, conditions: Conditions, nodes: Nodes, count: int, content: float
) -> LinearMap:
    """Return a solver on the free nodes for the operator, shifted to be positive definite.

    The shift goes as far below the spectrum as Weyl's law puts the wanted eigenvalues above it.
    """
    diffusion = terms.diffusion.min()
    weights = space.weights
    ones = np.ones(space.n_nodes)
    gap = diffusion * np.pi**2 * (count / weights.sum()) ** (2 / space.dimension)
    gap *= weights.sum() / content
    capacity = terms.capacities
    if not capacity.all() and min(terms.potential.min(), conditions.least_robin) < 0:
        raise ProblemError(
            "with a negative potential or robin coefficient, eigenmodes need a positive capacity "
            "everywhere; give a small positive capacity"
        )
    if conditions.least_robin < 0:
        # This much more potential outweighs an attracting boundary, node by node.
        pulls = nodes.system.operator @ ones - nodes.operator @ ones
        low, high = space.mass_spectrum(space.dimension)
        bound = max((pulls / weights).max(), 0) * high / low
        gap += (
            2 * min(bound, space.trace_bound(-conditions.least_robin, diffusion)) / capacity.min()
        )
    lowest = float((terms.potential / capacity).min()) if capacity.all() else 0.0
    lowest = lowest if terms.storage is None else min(lowest, 0.0)
    nodes = Nodes(space.assemble(terms.shifted(gap - lowest)), conditions, Actuator.none(space))
    if len(unanchored(nodes)):
        raise ProblemError(_WEIGHTLESS)
    return nodes.solver
