"""The parts of a state in time as a field: its inflows, and what carries its flux."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Numbering
from graphpde.fields.fluxes import Carriers
from graphpde.support.arrays import Array, largest


@dataclass(frozen=True, eq=False)
class ChangingCarriers(Sequence[Carriers]):
    """The carriers of the flux in some `solves`, each found when it is asked for."""

    data: EquationData
    solves: Array

    def __len__(self) -> int:
        return len(self.solves)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return replace(self, solves=self.solves[index])
        return Carriers.of(self.data.terms_at(int(self.solves[index])))


def carriers(data: EquationData) -> Sequence[Carriers]:
    """Return the carriers of the step that ends at each time, or one for all."""
    if not {"diffusion", "flow", "advection"}.intersection(data.changing):
        return [Carriers.of(data.terms)]
    ends = np.arange(data.scheme.stages - 1, data.solves, data.scheme.stages)
    return ChangingCarriers(data, np.r_[ends[0], ends])


def inlets(data: EquationData, numbering: Numbering) -> Array:
    """Return the vertices at which something may flow in or out."""
    space, samples = data.space, data.samples
    if {"flow", "advection"}.intersection(data.changing):
        return np.arange(space.topology.n_vertices)
    parts: list[Any] = [samples[name].vertices for name in ("dirichlet", "robin", "flux")]
    if numbering.actuator.kind != "distributed":
        parts.append(numbering.driven - numbering.first_vertex)
    if len(samples["robin"].first) > len(parts[1]):
        parts.append(space.facets().corners.ravel())
    first_vertex = space.n_nodes - space.topology.n_vertices
    if law := data.laws.get("boundary_reaction"):
        parts.append(law.elements.corners.ravel() - first_vertex)
    if data.terms.advection is not None:
        carried_out = space.assemble(data.terms.shifted(data.shift)).carried_out
        parts.append(np.flatnonzero(carried_out[first_vertex:]))
    return np.unique(np.concatenate(parts))


def stage_shares(data: EquationData, values: Array, initial: Array) -> Array:
    """Return each stage's share in the inflow of its step, at vertices with these given `values`.

    The inflow is that at the end of the step. But in a step in which the given value jumps, a
    scheme of several stages gets even its sign wrong, so there it is the mean over the step.
    """
    stages = data.scheme.stages
    first, last = values[::stages], values[stages - 1 :: stages]
    before = np.vstack([initial, last[:-1]])
    early, whole = abs(first - before), abs(last - before)
    earlier = np.vstack([np.zeros(len(initial)), whole[:-1]])
    is_sudden = (first == last) | ((early > 0.5 * whole) & (early > 4 * earlier))
    jumps = is_sudden & (early > 1e-12 * max(largest(values), largest(data.initial)))
    return np.where(jumps[:, None], data.scheme.shares[:, None], np.eye(stages)[-1][:, None])
