"""The conditions at vertices and on the boundary: fixed values, Robin terms and inflows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from graphpde.spaces import Space
from graphpde.spaces.data.labelled import at_vertices
from graphpde.spaces.data.samples import Samples, sampled_at_vertices
from graphpde.spaces.data.time import Clock, TimeGrid
from graphpde.spaces.patches.boundary import NaturalData, fixed_values, is_zero
from graphpde.spaces.patches.patch import NONE, Border
from graphpde.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions of one solve.

    The state has the `values` at the vertices `fixed`, and elsewhere ``∂y/∂n + robin y = flux``.
    `flux` is the load on each vertex. `robin` acts at single vertices, and `transfer` at the
    quadrature points of the facets.
    """

    fixed: Array
    values: Array
    robin: Array
    flux: Array
    transfer: Array

    @property
    def least_robin(self) -> float:
        """The least Robin coefficient, or 0 if none is negative."""
        return float(min(self.robin.min(), self.transfer.min(initial=0.0)))

    def robin_loads(self, space: Space) -> Array:
        """Return what the Robin terms take from each vertex if the state is 1."""
        if self.transfer.size:
            return self.robin + space.facets().load(self.transfer)
        return self.robin

    def lowered(self, space: Space, offset: float) -> Conditions:
        """Return the conditions on the state minus a constant."""
        if not offset:
            return self
        flux = self.flux - offset * self.robin_loads(space)
        return replace(self, values=self.values - offset, flux=flux)

    @classmethod
    def of(cls, space: Space, samples: dict[str, Samples], number: int = 0) -> Conditions:
        """Return the conditions of one solve, from a result of `sample_conditions`."""
        size = space.topology.n_vertices
        values = samples["dirichlet"]
        robin, transfer = samples["robin"].dense(number, size)
        if transfer.any():
            transfer = transfer.reshape(len(space.facets().corners), -1)
        assert values.vertices is not None
        flux = samples["flux"].dense(number, size)[0]
        return cls(
            values.vertices,
            values.at(number),
            robin,
            flux,
            transfer[: None if transfer.any() else 0],
        )


def sample_conditions(
    space: Space,
    dirichlet: Any,
    robin: Any,
    flux: Any,
    controlled: Border | None = None,
    by_value: bool = True,
    time: TimeGrid | None = None,
    stages: tuple[float, ...] = (1.0,),
) -> dict[str, Samples]:
    """Sample the three keywords, given the part whose values or inflows are `controlled`.

    If no stage lies at the end of a step, the fixed values there are ``"dirichlet at ends"``.
    """
    controlled = controlled or Border(space, NONE)
    topology = space.topology
    none = Samples(np.zeros(0), vertices=NONE)

    def sampled(name: str, data: Any, sample: Any, shares: tuple[float, ...] = stages) -> Samples:
        clock = Clock(name, time, 1, shares) if time else None
        data = at_vertices(data, name, topology)
        return sampled_at_vertices(
            space, clock, data, sample, np.nan if name == "dirichlet" else 0.0
        )

    def values(data: Any) -> Array:
        whole = np.full(topology.n_vertices, np.nan)
        vertices, found = fixed_values(data, controlled, by_value)
        whole[vertices] = found
        return whole

    samples = dict.fromkeys(("dirichlet", "robin", "flux"), none)
    if dirichlet is not None and stages[-1] == 1:
        samples["dirichlet"] = sampled("dirichlet", dirichlet, values)
    elif dirichlet is not None:
        both = sampled("dirichlet", dirichlet, values, (*stages, 1.0))
        samples["dirichlet"], samples["dirichlet at ends"] = both.alternating()
    if not (is_zero(robin) and is_zero(flux)):
        fixed: Any = samples["dirichlet"].vertices
        held = np.union1d(fixed, controlled.vertices if by_value else NONE)
        reader = NaturalData(Border.of_vertices(space, held))
        samples["robin"] = sampled(
            "robin", robin, lambda x: np.concatenate(reader.sample(x, "robin"), axis=None)
        )
        samples["flux"] = sampled("flux", flux, reader.load)
    return samples
