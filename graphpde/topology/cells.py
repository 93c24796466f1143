"""The cells that fill a grid or a mesh, and the facets that bound them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.topology.labels import Labels


class PerVertex(np.ndarray):
    """An array whose last axis is known to run over the vertices, whatever else has its length."""


class PerElement(np.ndarray):
    """An array whose last axis is known to run over the edges of a network, or else the cells."""


class Cells(ABC):
    """Simplices, or `boxes`, given by the vertices at their corners.

    Each is an affine image of the unit one. The corners of a box are in the order of binary
    counting, with the first axis as the highest digit.
    """

    boxes: bool
    notes: tuple[str, ...] = ()

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of coordinates."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of cells."""

    @property
    @abstractmethod
    def points(self) -> Array:
        """A row of coordinates for each vertex."""

    @property
    @abstractmethod
    def corners(self) -> Array:
        """A row of vertices for each cell."""

    @property
    @abstractmethod
    def facets(self) -> Array:
        """A row of vertices for each facet of the boundary."""

    @property
    @abstractmethod
    def sides(self) -> Mapping[str, Array]:
        """The numbers of the facets in each named part of the boundary."""

    @abstractmethod
    def locate(self, points: Array) -> tuple[Array, Array]:
        """For each point, the corners of its cell and their weights, which are NaN outside."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """The cells as the contents of a saved file."""

    @abstractmethod
    def skeleton(self) -> tuple[Labels, Array, Array, Array]:
        """The labels of the vertices; and the tails, heads and lengths of the cells' edges."""

    @abstractmethod
    def part(self, inside: Array) -> Cells:
        """The cells that a mask keeps, which are whole components."""

    @abstractmethod
    def finer(self) -> Cells:
        """The same domain, with every edge halved."""

    def flat(self, data: Any) -> Any:
        """Data in which any array that is shaped like the domain has become a flat one."""
        return data

    def simplicial(self) -> Cells:
        """The same points with simplices between them."""
        return self

    def coarser(self) -> Cells | None:
        """The same domain with cells about twice as wide, if that is worth having."""
        return None

    @property
    def regions(self) -> Mapping[str, Array]:
        """The numbers of the cells in each named part of the domain."""
        return {}

    @property
    def inner_sides(self) -> Mapping[str, Array]:
        """The vertices on each named set of facets that does not touch the boundary with one."""
        return {}

    @property
    def names(self) -> list[str]:
        return [*self.sides, *self.inner_sides, *self.regions]

    def vertices_of(self, name: str) -> Array:
        """Those of a named part."""
        if name not in self.sides:
            return (
                self.inner_sides[name]
                if name in self.inner_sides
                else np.unique(self.corners[self.regions[name]])
            )
        return np.unique(self.facets[self.sides[name]])

    def sizes(self) -> Array:
        """The volumes of the cells, up to a common factor."""
        if self.boxes:
            return np.ones(self.count)
        corners = self.points[self.corners]
        return abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))

    def centres(self, corners: Array, axis: int) -> Array:
        """One coordinate of the centres of cells or facets."""
        return mean_at(self.points[:, axis], corners)

    def same(self, other: Cells) -> bool:
        """Whether the two have the same points and cells, in the same order."""
        return self is other or (
            np.array_equal(self.points, other.points)
            and np.array_equal(self.corners, other.corners)
        )


def mean_at(values: Array, corners: Array) -> Array:
    """The mean over each row of `corners` of values at the vertices, exact where they are equal."""
    first = values[corners[:, 0]]
    return first + sum(values[column] - first for column in corners.T[1:]) / corners.shape[1]


def place_name(point: Array) -> str:
    """How messages speak of a point."""
    return f"({', '.join(f'{x:.6g}' for x in np.ravel(point))})"
