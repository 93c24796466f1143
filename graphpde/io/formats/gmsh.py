"""Gmsh meshes: their cells, sides and regions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from graphpde.graphs.mesh import mesh_of
from graphpde.io.formats.gmsh_sections import Contents, parse_gmsh
from graphpde.io.source import Source
from graphpde.support.arrays import Array
from graphpde.support.errors import listing
from graphpde.topology.domains.simplices import Simplices, row_numbers

_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_UNREAD = {
    "Periodic": "no sides are joined",
    "NodeData": "the mesh has no such values",
    "ElementData": "the cells have no such values",
    "PartitionedEntities": "the physical groups are missing",
}


def read_gmsh(file: Source) -> Simplices:
    """Read the cells of the highest dimension. Physical groups become regions and sides."""
    mesh = parse_gmsh(file)
    dimension = max(mesh.kinds, default=0)
    kinds = mesh.kinds.get(dimension, set())
    if not dimension or any(kind.rstrip("0123456789") != _SIMPLICES[dimension] for kind in kinds):
        raise file.error(
            f"its cells are {listing(sorted(kinds)) or 'none'}; mesh it with triangles or "
            "tetrahedra alone"
        )
    listed = _corners(file, mesh, dimension)
    # Format 2 repeats a cell for each physical group that it is in.
    _, first, copy_of = np.unique(row_numbers(listed), return_index=True, return_inverse=True)
    kept = np.sort(first)
    places = np.searchsorted(kept, first)[copy_of]
    regions = {name: np.unique(places[rows]) for name, rows in _groups(mesh, dimension).items()}
    notes = ("kept only the corners of the higher-order cells",) * (
        kinds != {_SIMPLICES[dimension]}
    )
    # Drop the points that are in no cell, such as the centre of an arc.
    used, corners = np.unique(listed[kept], return_inverse=True)
    facets = _corners(file, mesh, dimension - 1)
    is_on_cells = np.asarray(np.isin(facets, used).all(axis=1))
    sides = {
        name: np.searchsorted(used, facets[rows[is_on_cells[rows]]])
        for name, rows in _groups(mesh, dimension - 1).items()
    }
    lower = [name for k in range(dimension - 1) for name in _groups(mesh, k)]
    if lower:
        file.notes.append(
            f"the groups {listing(lower)} have too low a dimension to be sides, and were not read"
        )
    for section, meaning in _UNREAD.items():
        if section in mesh.sections:
            file.warn(f"${section} was not read, so {meaning}")
    found = mesh_of(mesh.points[used], corners.reshape(len(kept), -1), sides, (*file.notes, *notes))
    return replace(found, subdomains=regions)


def _corners(file: Source, mesh: Contents, dimension: int) -> Array:
    """Return the corners of the elements of one dimension, as indices into the points."""
    tags = np.vstack([np.empty((0, dimension + 1), int), *mesh.corners[dimension]])
    if len(unknown := tags[~np.isin(tags, mesh.node_tags)]):
        raise file.error(f"an element has the node {unknown[0]}, which $Nodes lacks; save it again")
    order = np.argsort(mesh.node_tags, kind="stable")
    return order[np.searchsorted(mesh.node_tags[order], tags, side="right") - 1]


def _groups(mesh: Contents, dimension: int) -> dict[str, Array]:
    """Return the elements in each physical group. An unnamed group is named by its number."""
    found: dict[str, list[Array]] = {}
    for tag, parts in mesh.groups[dimension].items():
        found.setdefault(mesh.names.get((dimension, tag), str(tag)), []).extend(parts)
    return {name: np.concatenate(parts) for name, parts in found.items()}
