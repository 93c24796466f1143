"""A mesh of segments, triangles or tetrahedra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from graphpde.support.arrays import Array, frozen, places_in
from graphpde.support.errors import GraphError, counted, listing, warn
from graphpde.support.memory import require_memory
from graphpde.topology.cells import Cells
from graphpde.topology.labels import Labels

#: The children of a refined simplex, by its number of corners. The indices count its corners first,
#: and then the midpoints of the pairs of corners in order.
_CHILDREN = {
    1: [[0]],
    2: [[0, 2], [2, 1]],
    3: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 4, 5]],
    4: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]],
}
#: The octahedron inside a tetrahedron, cut around each of its three diagonals.
_CORES = [
    [[4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]],
    [[5, 8, 4, 6], [5, 8, 6, 9], [5, 8, 9, 7], [5, 8, 7, 4]],
    [[6, 7, 4, 5], [6, 7, 5, 9], [6, 7, 9, 8], [6, 7, 8, 4]],
]


def row_numbers(rows: Array) -> Array:
    """Return a number for each row of integers ≥ 0, equal where the rows are equal as sets."""
    rows = np.sort(rows, axis=1).astype(np.int64)
    keys = rows[:, 0]
    size = int(rows.max(initial=0)) + 1
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * size >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * size + column
    return keys


def faces(corners: Array, size: int) -> Array:
    """Return all sets of `size` corners of each cell, indexed by (cell, face, corner)."""
    return corners[:, list(combinations(range(corners.shape[1]), size))]


@dataclass(frozen=True, eq=False)
class Simplices(Cells):
    """A mesh of segments, triangles or tetrahedra.

    `named` holds the facets of each side as rows of corners, and `subdomains` the cells of each
    region. `parent` is the mesh that this one refines.
    """

    coordinates: Array
    simplices: Array
    named: Mapping[str, Array] = field(default_factory=dict)
    labels: Sequence[int] | None = None
    parent: Simplices | None = None
    notes: tuple[str, ...] = ()
    subdomains: Mapping[str, Array] | None = None
    boxes = False

    @classmethod
    def checked(
        cls, points: Array, corners: Array, named: Mapping[str, Array], notes: Sequence[str] = ()
    ) -> Simplices:
        """Build a mesh. Raise for flat or overlapping cells, and drop the points in no cell."""
        spans = points[corners[:, 1:]] - points[corners[:, :1]]
        box_volumes = np.abs(spans).max(axis=1).prod(axis=1)
        if len(flat := np.flatnonzero(np.abs(np.linalg.det(spans)) <= 1e-13 * box_volumes)):
            raise GraphError(
                f"{'cells' if len(flat) > 1 else 'cell'} {listing(flat.tolist())} of the mesh "
                f"{'are' if len(flat) > 1 else 'is'} degenerate: the corners "
                f"{tuple(corners[flat[0]].tolist())} span no "
                f"{('length', 'area', 'volume')[points.shape[1] - 1]}; "
                "remove such cells, or move their points"
            )
        used = np.flatnonzero(np.bincount(corners.ravel(), minlength=len(points)))
        mesh = cls(frozen(points), frozen(corners), named, notes=tuple(notes))
        for size, most, fault in (
            (corners.shape[1], 1, "are the same"),
            (corners.shape[1] - 1, 2, "share one face"),
        ):
            keys = row_numbers(faces(corners, size).reshape(-1, size))
            distinct, counts = np.unique(keys, return_counts=True)
            if counts.max() > most:
                cells = np.flatnonzero(keys == distinct[counts.argmax()]) // (
                    len(keys) // len(corners)
                )
                raise GraphError(
                    f"the cells {listing(cells.tolist())} {fault}, so they overlap; remove all but "
                    f"{most}"
                )
        if len(used) == len(points):
            return mesh
        warn(note := f"dropped {counted(len(points) - len(used), 'point')} that no cell has")
        return replace(mesh.part(np.ones(len(corners), bool)), notes=(*notes, note))

    @property
    def dimension(self) -> int:
        return self.coordinates.shape[1]

    @property
    def count(self) -> int:
        return len(self.simplices)

    @property
    def points(self) -> Array:
        return self.coordinates

    @property
    def corners(self) -> Array:
        return self.simplices

    @cached_property
    def facets(self) -> Array:
        every = faces(self.simplices, self.dimension).reshape(-1, self.dimension)
        _, first, counts = np.unique(row_numbers(every), return_index=True, return_counts=True)
        return frozen(every[first[counts == 1]])

    @cached_property
    def sides(self) -> Mapping[str, Array]:
        found = {name: frozen(np.unique(x[x >= 0])) for name, x in self._among(self.facets).items()}
        return {name: facets for name, facets in found.items() if len(facets)}

    @property
    def regions(self) -> Mapping[str, Array]:
        return self.subdomains or {}

    @cached_property
    def inner_sides(self) -> Mapping[str, Array]:
        return {name: np.unique(rows) for name, rows in self._inner_facets.items()}

    @cached_property
    def _inner_facets(self) -> dict[str, Array]:
        if self.named.keys() <= self.sides.keys():
            return {}
        places = self._among(faces(self.simplices, self.dimension).reshape(-1, self.dimension))
        found = {x: rows[places[x] >= 0] for x, rows in self.named.items() if x not in self.sides}
        return {name: rows for name, rows in found.items() if len(rows)}

    def _among(self, facets: Array) -> dict[str, Array]:
        """Return, for each named side, the index in `facets` of each of its rows, or −1."""
        parts = [facets, *self.named.values()]
        numbers = np.unique(row_numbers(np.vstack(parts)), return_inverse=True)[1]
        own, *named = np.split(numbers, np.cumsum([len(x) for x in parts[:-1]]))
        places = places_in(own, len(numbers)).astype(np.intp)
        return {name: places[x] for name, x in zip(self.named, named, strict=True)}

    def locate(self, points: Array) -> tuple[Array, Array]:
        cell, weights = self.find(points)
        return self.simplices[cell], weights

    def find(self, points: Array) -> tuple[Array, Array]:
        """Return the index of each point's cell, and its corners' weights (NaN outside)."""
        from scipy.spatial import KDTree

        cell = np.zeros(len(points), int)
        weights = np.full((len(points), self.dimension + 1), np.nan)
        for start in range(0, len(points), 2**14):
            wanted = KDTree(points[start : start + 2**14])
            for members, tree, radius in self._trees:
                pairs = wanted.sparse_distance_matrix(tree, radius, output_type="ndarray")
                point = start + pairs["i"]
                candidate = members[pairs["j"]]
                offset = points[point] - self.coordinates[self.simplices[candidate, 0]]
                local = np.einsum("ij,ijk->ik", offset, self._inverses[candidate])
                local = np.column_stack([1 - local.sum(axis=1), local])
                inside = local.min(axis=1) > -1e-9
                cell[point[inside]] = candidate[inside]
                weights[point[inside]] = local[inside]
        return cell, weights

    def record(self) -> dict[str, Any]:
        labels = None if self.labels is None else np.array(self.labels)
        regions = {"regions": dict(self.regions)} if self.regions else {}
        parts = {"points": self.coordinates, "cells": self.simplices, "sides": dict(self.named)}
        return {"mesh": {**parts, "labels": labels, "notes": list(self.notes), **regions}}

    def skeleton(self) -> tuple[Labels, Array, Array, Array]:
        tails, heads = self._edges[0].T.copy()
        labels = Labels(range(len(self.coordinates)) if self.labels is None else self.labels)
        spans = self.coordinates[heads] - self.coordinates[tails]
        return labels, tails, heads, np.linalg.norm(spans, axis=1)

    def part(self, inside: Array) -> Simplices:
        kept = np.flatnonzero(np.bincount(self.simplices[inside].ravel()))
        new = np.full(len(self.coordinates), -1)
        new[kept] = np.arange(len(kept))
        named = {name: new[rows][(new[rows] >= 0).all(axis=1)] for name, rows in self.named.items()}
        labels = kept if self.labels is None else np.array(self.labels)[kept]
        return Simplices(
            frozen(self.coordinates[kept]),
            frozen(new[self.simplices[inside]]),
            named,
            tuple(labels.tolist()),
            None,
            self.notes,
            {name: (np.cumsum(inside) - 1)[x[inside[x]]] for name, x in self.regions.items()},
        )

    def coarser(self) -> Simplices | None:
        return self.parent if self.count > 400 else None

    def finer(self) -> Simplices:
        require_memory(
            1500 * 2**self.dimension * self.count,
            "the finer mesh",
            "refine it less often",
            GraphError,
        )
        (ends, keys) = self._edges
        n = len(self.coordinates)
        points = np.vstack([self.coordinates, self.coordinates[ends].mean(axis=1)])

        def split(corners: Array) -> Array:
            pairs = (
                np.sort(faces(corners, 2), axis=2)
                if corners.shape[1] > 1
                else np.empty((len(corners), 0, 2), int)
            )
            nodes = np.hstack(
                [corners, n + np.searchsorted(keys, pairs[..., 0] * n + pairs[..., 1])]
            )
            children = nodes[:, _CHILDREN[corners.shape[1]]]
            if corners.shape[1] == 4:  # the shortest diagonal keeps the shapes from degenerating
                lengths = [
                    np.linalg.norm(points[nodes[:, a]] - points[nodes[:, b]], axis=1)
                    for (a, b, *_), *_ in _CORES
                ]
                cores = np.array(_CORES)[np.argmin(lengths, axis=0)]
                children = np.hstack([children, np.take_along_axis(nodes[:, None], cores, axis=2)])
            return children.reshape(-1, corners.shape[1])

        named = {name: split(self.facets[facets]) for name, facets in self.sides.items()}
        named |= {name: split(rows) for name, rows in self._inner_facets.items()}
        children = 2**self.dimension
        regions = {
            name: (children * x[:, None] + np.arange(children)).ravel()
            for name, x in self.regions.items()
        }
        labels = self.labels and (
            *self.labels,
            *range(max(self.labels) + 1, max(self.labels) + 1 + len(ends)),
        )
        return Simplices(
            frozen(points), frozen(split(self.simplices)), named, labels, self, self.notes, regions
        )

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        """The two ends of each edge, and a key for each edge in ascending order."""
        pairs = np.sort(faces(self.simplices, 2).reshape(-1, 2), axis=1)
        n = len(self.coordinates)
        keys = np.unique(pairs[:, 0] * np.int64(n) + pairs[:, 1])
        return np.column_stack(np.divmod(keys, n)), keys

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(
            self.coordinates[self.simplices[:, 1:]] - self.coordinates[self.simplices[:, :1]]
        )

    @cached_property
    def _trees(self) -> list[tuple[Array, Any, float]]:
        """The cells in groups of similar size: indices, a k-d tree of centres, and a radius."""
        from scipy.spatial import KDTree

        corners = self.coordinates[self.simplices]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) * (1 + 1e-8)
        level = np.floor(np.log2(radii / radii.min()) + 1e-6)
        groups = [np.flatnonzero(level == x) for x in np.unique(level)]
        return [(members, KDTree(centres[members]), radii[members].max()) for members in groups]
