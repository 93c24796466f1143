"""The cells that fill a grid or a mesh, and the facets that bound them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from graphpde.support.arrays import Array
from graphpde.topology.labels import Labels


class PerVertex(np.ndarray):
    """An array whose last axis is known to run over the vertices, whatever else is as long."""


class PerElement(np.ndarray):
    """An array whose last axis is known to run over a network's edges, or a domain's cells."""


class Cells(ABC):
    """The cells of a grid or mesh, simplices or `boxes`, given by the vertices at their corners.

    Each cell is an affine image of the unit simplex or box. The corners of a box are in the order
    of binary counting, with the first axis as the highest digit.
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
        """Return the corners of each point's cell, and their weights, which are NaN outside."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return the cells as plain values and arrays, for a saved file."""

    @abstractmethod
    def skeleton(self) -> tuple[Labels, Array, Array, Array]:
        """Return the vertices' labels, and the tails, heads and lengths of the cells' edges."""

    @abstractmethod
    def part(self, inside: Array) -> Cells:
        """Return the cells that the mask `inside` keeps, which must be whole components."""

    @abstractmethod
    def finer(self) -> Cells:
        """Return the same domain with every edge halved."""

    def flat(self, data: Any) -> Any:
        """Flatten data that is an array in the shape of the grid. Return other data unchanged."""
        return data

    def simplicial(self) -> Cells:
        """Return the same domain, with any boxes cut into simplices."""
        return self

    def coarser(self) -> Cells | None:
        """Return the domain with cells about twice as wide, or None if that is not worthwhile."""
        return None

    @property
    def regions(self) -> Mapping[str, Array]:
        """The numbers of the cells in each named part of the domain."""
        return {}

    @property
    def inner_sides(self) -> Mapping[str, Array]:
        """The vertices of each named set of facets that has no facet on the boundary."""
        return {}

    @property
    def names(self) -> list[str]:
        return [*self.sides, *self.inner_sides, *self.regions]

    def vertices_of(self, name: str) -> Array:
        """Return the indices of the vertices on a named side or in a named region."""
        if name not in self.sides:
            return (
                self.inner_sides[name]
                if name in self.inner_sides
                else np.unique(self.corners[self.regions[name]])
            )
        return np.unique(self.facets[self.sides[name]])

    def sizes(self) -> Array:
        """Return the volumes of the cells, up to a common factor."""
        if self.boxes:
            return np.ones(self.count)
        corners = self.points[self.corners]
        return abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))

    def centres(self, corners: Array, axis: int) -> Array:
        """Return one coordinate of the centres of the cells or facets with these corners."""
        return mean_at(self.points[:, axis], corners)

    def same(self, other: Cells) -> bool:
        """Return whether `other` has the same points and cells, in the same order."""
        return self is other or (
            np.array_equal(self.points, other.points)
            and np.array_equal(self.corners, other.corners)
        )


def mean_at(values: Array, corners: Array) -> Array:
    """Return the mean of the vertex values over each row of `corners`.

    The mean is exact where the values are equal.
    """
    first = values[corners[:, 0]]
    return first + sum(values[column] - first for column in corners.T[1:]) / corners.shape[1]


def place_name(point: Array) -> str:
    """Format a point for a message."""
    return f"({', '.join(f'{x:.6g}' for x in np.ravel(point))})"
