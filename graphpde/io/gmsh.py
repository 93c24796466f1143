"""Gmsh meshes, of format 2 or 4, as text or binary. meshio parses them."""

from __future__ import annotations

import contextlib
import io
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.errors import listing
from graphpde.graphs.mesh import mesh_of
from graphpde.io.source import Source
from graphpde.topology.domains.simplices import Simplices, row_numbers

_SIMPLICES = ("vertex", "line", "triangle", "tetra")


def read_gmsh(file: Source) -> Simplices:
    """The cells of the highest dimension, with the physical groups on their boundary as sides."""
    mesh = _parsed(file)
    dimension = max((block.dim for block in mesh.cells), default=0)
    kinds = {block.type for block in mesh.cells if block.dim == dimension}
    if not dimension or any(kind.rstrip("0123456789") != _SIMPLICES[dimension] for kind in kinds):
        raise file.error(
            f"its cells are {listing(sorted(kinds)) or 'none'}; mesh it with triangles or "
            "tetrahedra alone"
        )
    cells = np.vstack(
        [block.data[:, : dimension + 1] for block in mesh.cells if block.dim == dimension]
    )
    # Format 2 repeats a cell for each physical group that it is in.
    cells = cells[np.sort(np.unique(row_numbers(cells), return_index=True)[1])]
    notes = ("kept only the corners of the higher-order cells",) * (
        kinds != {_SIMPLICES[dimension]}
    )
    used, corners = np.unique(cells, return_inverse=True)  # leaves out, say, the centre of an arc
    sides = {
        name: np.searchsorted(used, rows[np.isin(rows, used).all(axis=1)])
        for name, rows in _groups(mesh, dimension - 1).items()
    }
    return mesh_of(mesh.points[used], corners.reshape(cells.shape), sides, (*file.notes, *notes))


def _parsed(file: Source) -> Any:
    from meshio import gmsh

    content = file.content
    is_binary = isinstance(content, bytes) and content[:100].split()[2:3] == [b"1"]
    data = content if is_binary and isinstance(content, bytes) else file.text.lstrip().encode()
    if b"$EndElements" not in data:
        raise file.error("it is truncated, or has no $Elements; save the mesh again")
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (path := Path(folder, "mesh.msh")).write_bytes(data)
        try:
            return gmsh.read(path)
        except Exception as error:  # meshio fails in many ways
            raise file.error(
                f"it is no Gmsh mesh of format 2.2 or 4.1, or is damaged ({error!r:.120})"
            ) from None


def _groups(mesh: Any, dimension: int) -> dict[str, Array]:
    """A group without a name gets its number for one."""
    names = {int(tag): name for name, (tag, own) in mesh.field_data.items() if own == dimension}
    tags = mesh.cell_data.get("gmsh:physical", [])
    found = defaultdict(list)
    for number, block in enumerate(mesh.cells):
        if block.dim != dimension:
            continue
        rows = block.data[:, : dimension + 1]
        if len(tags) == len(mesh.cells):
            for tag in np.unique(tags[number][tags[number] > 0]).tolist():
                found[names.get(tag, str(tag))].append(rows[tags[number] == tag])
        for name in names.values():  # in format 4, a curve may be in several groups
            if (members := mesh.cell_sets.get(name)) and members[number] is not None:
                found[name].append(rows[members[number]])
    return {name: np.vstack(parts) for name, parts in found.items()}
