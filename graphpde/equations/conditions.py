"""The conditions at vertices and on the boundary: fixed values, Robin terms and inflows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.spaces import Space
from graphpde.spaces.data.labelled import at_vertices
from graphpde.spaces.data.time import TimeGrid, in_time
from graphpde.spaces.patches.boundary import NaturalData, fixed_values, is_zero
from graphpde.spaces.patches.patch import NONE, Border


@dataclass(frozen=True, eq=False)
class Conditions:
    """y = `values` at the vertices `fixed`, and ``∂y/∂n + robin y = flux`` where it is free.

    `values` and `flux` have an array for each solve in time, or one for all, and `end_values` one
    for each step. `flux` is the load on each vertex. `robin` acts at single vertices, and
    `transfer` at the facets' quadrature points.
    """

    fixed: Array
    values: list[Array]
    robin: Array
    flux: list[Array]
    transfer: Array
    end_values: list[Array]
    #: For each solve, `robin` and `transfer`, if those change. The two above are the first.
    changing: list[tuple[Array, Array]] = field(default_factory=list)

    @classmethod
    def read(
        cls,
        space: Space,
        dirichlet: Any,
        robin: Any,
        flux: Any,
        controlled: Border | None = None,
        by_value: bool = True,
        time: TimeGrid | None = None,
        stages: tuple[float, ...] = (1.0,),
    ) -> Conditions:
        """Interpret the three keywords, given the part whose values or inflows are `controlled`."""
        controlled = controlled or Border(space, NONE)
        dirichlet = at_vertices(dirichlet, "dirichlet", space.topology)
        robin = at_vertices(robin, "robin", space.topology)
        flux = at_vertices(flux, "flux", space.topology)
        found = [(NONE, np.empty(0))]
        shares = stages if stages[-1] == 1 else (*stages, 1.0)
        if dirichlet is not None:
            found = in_time(
                dirichlet,
                "dirichlet",
                time,
                lambda x: fixed_values(x, controlled, by_value),
                stages=shares,
            )
        fixed = found[0][0]
        reader = None
        if not (is_zero(robin) and is_zero(flux)):
            held = np.union1d(fixed, controlled.vertices if by_value else NONE)
            reader = NaturalData(Border.of_vertices(space, held))
        zero = np.zeros(space.topology.n_vertices)
        robins = [(zero, np.empty(0))]
        inflows = [zero]
        if reader:
            robins = in_time(
                robin, "robin", time, partial(reader.sample, keyword="robin"), 1, stages
            )
            inflows = in_time(flux, "flux", time, reader.load, stages=stages)
        values = [values for _, values in found]
        at_ends = values[len(shares) - 1 :: len(shares)] or values
        values = values if shares == stages else values[::2]
        changing = robins if len(robins) > 1 else []
        return cls(fixed, values, robins[0][0], inflows, robins[0][1], at_ends, changing)

    def at_solve(self, number: int) -> Conditions:
        """With the Robin terms of one solve."""
        if not self.changing:
            return self
        return replace(self, robin=self.changing[number][0], transfer=self.changing[number][1])

    def robin_loads(self, space: Space) -> Array:
        """What the Robin terms take from each vertex if the state is 1."""
        if self.transfer.size:
            return self.robin + space.facets().load(self.transfer)
        return self.robin

    def lowered(self, space: Space, offset: float) -> Conditions:
        """The conditions on the state minus a constant."""
        if not offset:
            return self
        losses = offset * self.robin_loads(space)
        return replace(
            self, values=[x - offset for x in self.values], flux=[x - losses for x in self.flux]
        )

    @property
    def least_robin(self) -> float:
        return float(min(self.robin.min(), self.transfer.min(initial=0.0)))
