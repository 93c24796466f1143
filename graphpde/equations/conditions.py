"""The conditions at the vertices: fixed values, Robin coefficients and inflows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphpde.arrays import Array, is_number
from graphpde.errors import ProblemError, listing
from graphpde.spaces.data import by_label, labelled, on_vertices
from graphpde.spaces.time import TimeGrid, in_time
from graphpde.topology import Topology

NO_VERTICES = np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class Conditions:
    """y = `values` at the vertices `fixed`, and ``∂y/∂n + robin y = flux`` at all that are free.

    `values` and `flux` have an array for each step in time, or one for all.
    """

    fixed: Array
    values: list[Array]
    robin: Array
    flux: list[Array]

    @classmethod
    def read(
        cls,
        topology: Topology,
        dirichlet: Any,
        robin: Any,
        flux: Any,
        controls: Array = NO_VERTICES,
        time: TimeGrid | None = None,
    ) -> Conditions:
        """Interpret the three keywords, given the vertices whose values are `controls`."""
        taken = np.zeros(topology.n_vertices, bool)
        taken[controls] = True
        found = [(NO_VERTICES, np.empty(0))]
        if dirichlet is not None:
            found = in_time(
                dirichlet, "dirichlet", time, lambda x: _located(x, "dirichlet", topology, taken)
            )
        fixed = found[0][0]
        taken[fixed] = True

        def everywhere(data: Any, keyword: str) -> Array:
            result = np.zeros(topology.n_vertices)
            if data is not None and not (is_number(data) and data == 0):
                vertices, values = _located(data, keyword, topology, taken)
                result[vertices] = values
            return result

        inflows = in_time(flux, "flux", time, lambda x: everywhere(x, "flux"))
        return cls(fixed, [values for _, values in found], everywhere(robin, "robin"), inflows)


def _located(data: Any, keyword: str, topology: Topology, taken: Array) -> tuple[Array, Array]:
    """The vertices that `data` is for, none of them `taken`, and its values there."""
    if isinstance(data := labelled(data), Mapping):
        vertices, values = by_label(data, keyword, topology)
        if taken[vertices].any():
            raise ProblemError(
                f"{keyword} names {listing(topology.labels.of(vertices[taken[vertices]]))}, where "
                "the value is already controlled or fixed; give each vertex one condition "
                "(controls= is the whole boundary unless you set it)"
            )
        return vertices, values
    boundary = topology.boundary
    vertices = boundary[~taken[boundary]]
    if not len(vertices):
        reason = "all of it is controlled or fixed" if len(boundary) else "this graph has none"
        raise ProblemError(
            f"{keyword} is given as data on the boundary, but {reason}; "
            f"name the vertices, as in {keyword}={{label: value}}"
        )
    return vertices, on_vertices(data, keyword, topology, vertices)
