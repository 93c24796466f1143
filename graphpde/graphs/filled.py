"""The base class of grids and meshes, which have cells and named sides as well as edges."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NoReturn, Self

import numpy as np
from scipy import sparse

from graphpde.graphs.metric import MetricGraph
from graphpde.spaces.cells.space import CellSpace
from graphpde.support.arrays import Array, is_integer
from graphpde.support.errors import GraphError
from graphpde.topology import Topology
from graphpde.topology.cells import Cells


class FilledGraph(MetricGraph):
    """A metric graph whose cells are filled, so that the PDE is posed on them."""

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self._cells.dimension

    @property
    def cells(self) -> Array:
        """The corners of each cell, as indices into `vertices`."""
        return self._cells.corners

    @cached_property
    def sides(self) -> Mapping[str, tuple[Hashable, ...]]:
        """The labels of the vertices on each named part of the boundary."""
        cells = self._cells
        labels = self.topology.labels
        return MappingProxyType({name: labels.of(cells.vertices_of(name)) for name in cells.sides})

    @cached_property
    def regions(self) -> Mapping[str, tuple[Hashable, ...]]:
        """The labels of the vertices in each named subdomain, and on each side that lies inside."""
        cells = self._cells
        names = *cells.regions, *cells.inner_sides
        return MappingProxyType(
            {name: self.topology.labels.of(cells.vertices_of(name)) for name in names}
        )

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The stiffness matrix, of ∫ ∇y · ∇w, in the order of `vertices`."""
        return CellSpace(self.topology).form(1.0, 0.0).matrix

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The mass matrix, of ∫ y w, in the order of `vertices`."""
        return CellSpace(self.topology).mass.matrix

    def refined(self, times: int = 1) -> Self:
        """Return the graph with every edge halved `times` times.

        The vertices of a mesh keep their labels.

        Parameters
        ----------
        times : int
            How often to halve the edges.

        Returns
        -------
        GridGraph or MeshGraph
        """
        if not is_integer(times) or times < 0:
            raise GraphError(f"times must be a whole number, 0 or more, not {times!r}")
        cells = self._cells
        for _ in range(times):
            cells = cells.finer()
        return self._of(Topology.of_cells(cells))

    def largest_component(self) -> Self:
        components = self.topology.components
        inside = components[self.cells[:, 0]] == np.bincount(components).argmax()
        return self if inside.all() else self._of(Topology.of_cells(self._cells.part(inside)))

    def simplify(self, keep: Any = None, by: Any = ()) -> NoReturn:
        """Raise a `GraphError`, since only a network can be simplified.

        Parameters
        ----------
        keep, by
            Not used.
        """
        raise GraphError(
            "simplify is for networks, and this graph is a grid or mesh; build a coarser one "
            "instead"
        )

    @classmethod
    def _network(cls, topology: Topology) -> NoReturn:
        raise GraphError(
            f"a network has no cells; call this method on MetricGraph, not on {cls.__name__}"
        )

    @property
    def _cells(self) -> Cells:
        assert self.topology.cells is not None
        return self.topology.cells
