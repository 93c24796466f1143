"""Gmsh meshes, of format 2 or 4, as text or binary. meshio parses them."""

from __future__ import annotations

import contextlib
import io
import re
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.errors import listing
from graphpde.graphs.mesh import mesh_of
from graphpde.io.source import Source
from graphpde.topology.domains.simplices import Simplices, row_numbers

_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_UNREAD = {
    "$Periodic": "no sides are joined",
    "$NodeData": "the mesh has no such values",
    "$ElementData": "the cells have no such values",
}


def read_gmsh(file: Source) -> Simplices:
    """The cells of the highest dimension. Physical groups are their regions and their sides."""
    content = file.content
    is_binary = isinstance(content, bytes) and content[:100].split()[2:3] == [b"1"]
    data = file.binary if is_binary else _all_in_groups(file.text.lstrip()).encode()
    mesh = _parsed(file, data)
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
    regions = {}
    for name, rows in _groups(mesh, dimension).items():
        own, given = np.split(row_numbers(np.vstack([cells, rows])), [len(cells)])
        regions[name] = np.flatnonzero(np.isin(own, given))
    lower = [name for k in range(dimension - 1) for name in _groups(mesh, k)]
    if lower:
        file.notes.append(
            f"the groups {listing(lower)} are too thin to be sides, and were not read"
        )
    for section, meaning in _UNREAD.items():
        if section.encode() in data:
            file.warn(f"{section} was not read, so {meaning}")
    found = mesh_of(mesh.points[used], corners.reshape(cells.shape), sides, (*file.notes, *notes))
    return replace(found, subdomains={name: x for name, x in regions.items() if len(x)})


def _all_in_groups(text: str) -> str:
    """meshio fails unless all entities are in a physical group. The rest get the tag 0."""
    found = re.search(r"\$Entities\n\s*(\d+) .*\n([^$]*)", text)
    if not found or not re.match(r"\$MeshFormat\s+4\.1", text):
        return text
    rows = [line.split() for line in found[2].splitlines()]
    for number, words in enumerate(rows):
        place = 4 if number < int(found[1]) else 7  # a point has one corner, and the others two
        if words[place : place + 1] == ["0"]:
            words[place] = "1 0"
    return text[: found.start(2)] + "".join(" ".join(x) + "\n" for x in rows) + text[found.end(2) :]


def _parsed(file: Source, data: bytes) -> Any:
    from meshio import gmsh

    if b"$EndElements" not in data:
        is_whole = re.search(
            rb"\$End(?!Nodes|Entities|PhysicalNames|MeshFormat)\w+\s*$", data[-100:]
        )
        fault = "has no $Elements" if is_whole else "is truncated before the end of its $Elements"
        raise file.error(f"it {fault}; mesh it and save it again")
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (path := Path(folder, "mesh.msh")).write_bytes(data)
        try:
            return gmsh.read(path)
        except Exception as error:  # meshio fails in many ways
            if "gmsh:physical" in str(error):
                raise file.error(
                    "only some of it is in physical groups, as with Mesh.SaveAll=1; save it as "
                    "text, or without that"
                ) from None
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
