"""The mesh graph: triangles or tetrahedra."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from graphpde.graphs.filled import FilledGraph
from graphpde.spaces.data.points import CellPoints
from graphpde.spaces.data.sampling import at_places, truth
from graphpde.support.arrays import Array
from graphpde.support.errors import GraphError, ProblemError, counted, listing, warn
from graphpde.topology import Topology
from graphpde.topology.domains.simplices import Simplices, row_numbers

_NAMES = ("segment", "segments"), ("triangle", "triangles"), ("tetrahedron", "tetrahedra")


class MeshGraph(FilledGraph):
    """A mesh of triangles or tetrahedra, with linear finite elements.

    A mesh has the methods of `MetricGraph` for solving, control and fitting. Its vertex labels are
    the row numbers of `points`. `graphpde.read_graph` reads a mesh from a Gmsh file.

    Parameters
    ----------
    points
        A row of two or three coordinates for each point.
    cells
        For each cell, the numbers of its three or four corners, in any order. The points are
        numbered from 0.
    sides
        For each name, a part of the boundary: a function of p that is true at the centres of its
        facets, or a row of points for each facet.

    Examples
    --------
    >>> import graphpde as gp
    >>> corners = [(0, 0), (1, 0), (0, 1)]
    >>> M = gp.MeshGraph(corners, [(0, 1, 2)], sides={"floor": lambda p: p.y == 0}).refined(2)
    >>> M, len(M.sides["floor"])
    (<MeshGraph: 15 vertices, 16 triangles>, 5)
    """

    def __init__(self, points: Any, cells: Any, sides: Mapping[str, Any] | None = None) -> None:
        super().__init__(Topology.of_cells(mesh_of(points, cells, sides or {})))

    @classmethod
    def from_skfem(cls, mesh: Any) -> Self:
        """Convert a MeshLine, MeshTri or MeshTet of scikit-fem, with its named parts.

        Parameters
        ----------
        mesh : skfem.Mesh
            The mesh to convert. It is not changed.

        Returns
        -------
        MeshGraph
        """
        if not all(hasattr(mesh, name) for name in ("p", "t", "facets")):
            raise GraphError(f"expected a mesh of scikit-fem, not {type(mesh).__name__}")
        if len(mesh.t) != len(mesh.p) + 1:
            raise GraphError(
                "the mesh has quadrilaterals or hexahedra; cut them with its to_meshtri() or "
                "to_meshtet()"
            )
        sides = {
            name: mesh.facets[:, np.asarray(x)].T for name, x in (mesh.boundaries or {}).items()
        }
        found = mesh_of(mesh.p.T[: mesh.t.max() + 1], mesh.t.T, sides)
        regions = {name: np.array(cells) for name, cells in (mesh.subdomains or {}).items()}
        return cls._of(Topology.of_cells(replace(found, subdomains=regions)))

    def __repr__(self) -> str:
        cells = counted(self._cells.count, *_NAMES[self.dimension - 1])
        return f"<MeshGraph: {counted(self.n_vertices, 'vertex', 'vertices')}, {cells}>"


def mesh_of(
    points: Any, cells: Any, sides: Mapping[str, Any], notes: tuple[str, ...] = ()
) -> Simplices:
    """Check the arguments of `MeshGraph`, and return the mesh that they describe."""
    try:
        points = np.array(points, float)
    except (TypeError, ValueError):
        points = np.empty(0)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not len(points) or points.shape[1] > 3:
        raise GraphError(
            "points must have a row of 2 or 3 coordinates for each point, not the shape "
            f"{points.shape}; transpose them if they are columns"
        )
    if not np.isfinite(points).all():
        raise GraphError(
            f"point {np.isfinite(points).all(axis=1).argmin()} is not finite; give it coordinates"
        )
    corners = _indices(cells, len(points), "cells")
    dimension = corners.shape[1] - 1
    if 0 < dimension < points.shape[1] and not np.ptp(points[:, dimension:], axis=0).any():
        points = points[:, :dimension].copy()  # a plane mesh, as Gmsh and meshio give it
    if dimension != points.shape[1] or not len(corners):
        raise GraphError(
            f"points with {counted(points.shape[1], 'coordinate')} need cells with "
            f"{points.shape[1] + 1} "
            f"corners, and cells has the shape {corners.shape}; give triangles in the plane, or "
            "tetrahedra in space"
        )
    if not isinstance(sides, Mapping) or not all(isinstance(name, str) for name in sides):
        raise GraphError("sides must be a dictionary whose keys are names")
    rows = {
        name: _indices(x, len(points), f"sides[{name!r}]", dimension)
        for name, x in sides.items()
        if not callable(x)
    }
    mesh = Simplices.checked(points, corners, rows, notes)
    centres = CellPoints(dimension, len(mesh.facets), partial(mesh.centres, mesh.facets))
    try:
        chosen = {
            name: mesh.facets[truth(at_places(x, name, centres), name) > 0]
            for name, x in sides.items()
            if callable(x)
        }
    except ProblemError as error:
        raise GraphError(f"in sides, {error}") from None
    mesh = replace(mesh, named={name: {**mesh.named, **chosen}[name] for name in sides})
    for name in mesh.sides:
        if len(np.unique(row_numbers(mesh.named[name]))) > len(mesh.sides[name]):
            mesh = replace(
                mesh,
                notes=(
                    *mesh.notes,
                    f"the side {name!r} is only the part that lies on the boundary",
                ),
            )
    if lost := [name for name in sides if name not in mesh.names]:
        warn(note := f"left out the sides {listing(lost)}, which hold no part of the boundary")
        mesh = replace(mesh, notes=(*mesh.notes, note))
    return mesh


def _indices(given: Any, count: int, keyword: str, width: int | None = None) -> Array:
    try:
        rows = np.array(given, float)
    except (TypeError, ValueError):
        rows = np.empty(1)
    rows = rows.reshape(0, width) if width and not rows.size else rows
    if rows.ndim != 2 or (rows != np.floor(rows)).any() or width not in (None, rows.shape[1]):
        raise GraphError(
            f"{keyword} must be rows of {width or 'equally many'} whole numbers, which count the "
            "points"
        )
    if (wrong := ((rows < 0) | (rows >= count)).any(axis=1)).any():
        raise GraphError(
            f"row {wrong.argmax()} of {keyword} is {tuple(map(int, rows[wrong.argmax()]))}, and "
            "the points are "
            f"counted from 0 to {count - 1}; if these count from 1, subtract 1"
        )
    return rows.astype(np.intp)
