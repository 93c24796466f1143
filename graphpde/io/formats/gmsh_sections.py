"""The nodes, elements and physical groups in a Gmsh file of format 2 or 4, as text or binary.

meshio's reader is not used: it allocates whatever a count or a node's tag claims, and fails unless
all entities are in a physical group.
"""

from __future__ import annotations

import re
import warnings
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from graphpde.io.source import FileError, Source
from graphpde.support.arrays import Array
from graphpde.topology.attributes import is_too_sparse

#: The dimension and the number of corners of each shape.
_SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
_START = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.M)


class Contents:
    """The contents of a Gmsh file. `kinds`, `corners` and `groups` are keyed by dimension.

    `corners` holds blocks of rows of node tags, one row per element. `groups` maps each physical
    tag to the indices of its elements among those rows. `names` is keyed by dimension and physical
    tag.
    """

    def __init__(self, sections: set[str]) -> None:
        self.sections = sections
        self.points: Array = np.empty((0, 3))
        self.node_tags: Array = np.empty(0, int)
        self.names: dict[tuple[int, int], str] = {}
        self.kinds: dict[int, set[str]] = defaultdict(set)
        self.corners: dict[int, list[Array]] = defaultdict(list)
        self.groups: dict[int, dict[int, list[Array]]] = defaultdict(lambda: defaultdict(list))


class _Numbers:
    """A cursor over the numbers in one section. In a binary section, sizes have `size_type`."""

    def __init__(self, file: Source, name: str, body: bytes, size_type: str | None) -> None:
        self.file = file
        self.is_binary = size_type is not None
        self.size_type = size_type or "u8"
        self._name = name
        self._place = 0
        self._body = body
        if not self.is_binary:
            with warnings.catch_warnings(action="error"):  # older NumPy only warns of a non-number
                self._numbers = np.fromstring(body.strip(), sep=" ")

    def take(self, count: int, dtype: Any) -> Array:
        """Return the next `count` numbers, or raise if the section has too few."""
        if self.is_binary:
            size = count * np.dtype(dtype).itemsize
            if not 0 <= size <= len(self._body) - self._place:
                raise self.too_short()
            self._place += size
            return np.frombuffer(self._body, dtype, count, self._place - size)
        if not 0 <= count <= len(self._numbers) - self._place:
            raise self.too_short()
        self._place += count
        return self._numbers[self._place - count : self._place]

    def integers(self, count: int, dtype: str = "i4") -> list[int]:
        return list(map(int, self.take(count, dtype).tolist()))

    def size(self) -> int:
        return self.integers(1, self.size_type)[0]

    def count_in_text(self) -> int:
        """Return the count that opens a section of format 2, and is text in binary files too."""
        if not self.is_binary:
            return self.size()
        self._place = self._body.index(b"\n") + 1
        return int(self._body[: self._place])

    def rest(self) -> Array:
        """Return all the remaining numbers as integers."""
        left = (len(self._body) - self._place) // 4 if self.is_binary else None
        return _whole(self._numbers[self._place :] if left is None else self.take(left, "i4"))

    def tagged_points(self, count: int) -> tuple[Array, Array]:
        """Return the tags and the coordinates of nodes that have the tag before the coordinates."""
        if self.is_binary:
            rows = self.take(count, [("tag", "i4"), ("point", "f8", 3)])
            return rows["tag"], rows["point"]
        rows = self.take(4 * count, "f8").reshape(count, 4)
        return rows[:, 0], rows[:, 1:]

    def too_short(self) -> FileError:
        return self.file.error(
            f"a count in ${self._name} claims more than that section holds; correct the count, or "
            "save the mesh again"
        )


def parse_gmsh(file: Source) -> Contents:
    """Return the contents of a Gmsh file, without trusting any count in it."""
    content = file.content
    is_binary = isinstance(content, bytes) and content[:100].split()[2:3] == [b"1"]
    data = file.binary if is_binary else file.text.encode()
    sections = dict(_sections(data))
    if "Elements" not in sections:
        is_whole = re.search(
            rb"\$End(?!Nodes|Entities|PhysicalNames|MeshFormat)\w+\s*$", data[-100:]
        )
        fault = "has no $Elements" if is_whole else "is truncated before the end of its $Elements"
        raise file.error(f"it {fault}; mesh it and save it again")
    mesh = Contents(set(sections))
    name = "MeshFormat"

    def numbers(section: str) -> _Numbers:
        nonlocal name
        name = section
        return _Numbers(file, name, sections[name], f"u{int(width)}" if is_binary else None)

    try:
        version, _, width = sections[name].split()[:3]
        if version[:1] not in b"24" or (is_binary and b"\n\1\0\0\0" not in sections[name]):
            raise file.error("it is not a Gmsh mesh of format 2.2 or 4.1; save it as one, in text")
        if version.startswith(b"2"):
            nodes = numbers("Nodes")
            tags, mesh.points = nodes.tagged_points(nodes.count_in_text())
            mesh.node_tags = _whole(tags)
            _elements_of_format_2(numbers("Elements"), mesh)
        else:
            is_early = float(version) == 4
            groups = _entities(numbers("Entities"), is_early) if "Entities" in sections else {}
            _nodes_of_format_4(numbers("Nodes"), mesh, is_early)
            _elements_of_format_4(numbers("Elements"), mesh, groups, is_early)
        name = "PhysicalNames"
        for line in sections.get(name, b"").decode().strip().split("\n")[1:]:
            dimension, tag, label = line.strip().split(maxsplit=2)
            mesh.names[int(dimension), int(tag)] = label.strip('"')
    except FileError:
        raise
    except (ValueError, TypeError, LookupError, OverflowError, DeprecationWarning) as error:
        fault = f"damaged ({error!s:.80})" if name in sections else "missing"
        raise file.error(f"its ${name} is {fault}; save the mesh again") from None
    return mesh


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the body of each section, up to one that has no end."""
    end = 0
    while start := _START.search(data, end):
        if (end := data.find(b"$End" + start[1], start.end())) < 0:
            return
        yield start[1].decode(), data[start.end() : end]
        end += 1


def _whole(numbers: Array) -> Array:
    if (
        numbers.dtype.kind == "f"
        and not ((abs(numbers) < 2**53) & (numbers == np.rint(numbers))).all()
    ):
        raise ValueError("a tag is not a whole number")
    return numbers.astype(np.int64)


@cache
def _element(code: int) -> tuple[str, int, int]:
    """Return the name, the dimension and the number of nodes of a type of element."""
    from meshio.gmsh import gmsh_to_meshio_type

    if (kind := gmsh_to_meshio_type.get(code)) is None:
        raise ValueError(f"there is no element of type {code}")
    shape = kind.rstrip("0123456789")
    dimension, corners = _SHAPES[shape]
    return kind, dimension, int(kind.removeprefix(shape) or corners)


def _elements_of_format_2(numbers: _Numbers, mesh: Contents) -> None:
    """Read elements that have a number, tags and nodes. The first tag is the physical group."""
    total = numbers.count_in_text()
    values = numbers.rest()
    items = values.data
    found = {dimension: (array("q"), array("q")) for dimension in range(4)}
    place = 0
    while total > 0:
        if place + 3 > len(items):
            raise numbers.too_short()
        if numbers.is_binary:  # one header stands for several elements
            code, count, n_tags = items[place : place + 3]
            width = 1 + n_tags
        else:
            code, count, n_tags = items[place + 1], 1, items[place + 2]
            width = n_tags
        kind, dimension, n_nodes = _element(code)
        width += n_nodes
        place += 3
        if min(count, n_tags) < 0 or place + count * width > len(items):
            raise numbers.too_short()
        mesh.kinds[dimension].add(kind)
        starts, groups = found[dimension]
        for _ in range(count):
            place += width
            starts.append(place - n_nodes)
            groups.append(items[place - n_nodes - n_tags] if n_tags else 0)
        total -= count
    for dimension, (starts, groups) in found.items():
        mesh.corners[dimension] = [values[np.add.outer(starts, np.arange(dimension + 1))]]
        order = np.argsort(groups, kind="stable")
        tags, first = np.unique(np.array(groups)[order], return_index=True)
        for tag, members in zip(tags.tolist(), np.split(order, first[1:]), strict=False):
            if tag > 0:
                mesh.groups[dimension][tag].append(members)


def _entities(numbers: _Numbers, is_early: bool) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and its own tag."""
    groups = {}
    for dimension, count in enumerate(numbers.integers(4, numbers.size_type)):
        for _ in range(count):
            (tag,) = numbers.integers(1)
            numbers.take(6 if dimension or is_early else 3, "f8")  # the bounding box
            groups[dimension, tag] = [abs(x) for x in numbers.integers(numbers.size()) if x]
            if dimension:
                numbers.take(numbers.size(), "i4")  # the entities that bound it
    return groups


def _nodes_of_format_4(numbers: _Numbers, mesh: Contents, is_early: bool) -> None:
    """Read blocks of nodes. The early version, 4.0, has each tag beside its coordinates."""
    blocks = [(mesh.node_tags, mesh.points)]
    for _ in range(numbers.integers(2 if is_early else 4, numbers.size_type)[0]):
        dimension, _, is_parametric = numbers.integers(3)
        count = numbers.size()
        if is_early:
            blocks.append(numbers.tagged_points(count))
            continue
        width = 3 + dimension * is_parametric
        tags = numbers.take(count, numbers.size_type)
        blocks.append((tags, numbers.take(count * width, "f8").reshape(count, width)[:, :3]))
    mesh.node_tags = _whole(np.concatenate([tags for tags, _ in blocks]))
    mesh.points = np.vstack([points for _, points in blocks])


def _elements_of_format_4(
    numbers: _Numbers, mesh: Contents, groups: dict[tuple[int, int], list[int]], is_early: bool
) -> None:
    """Read blocks of elements, each of which is in the physical groups of its entity."""
    counts = Counter[int]()
    memberships = 0
    for _ in range(numbers.integers(2 if is_early else 4, numbers.size_type)[0]):
        first, second, code = numbers.integers(3)
        kind, dimension, n_nodes = _element(code)
        if not (count := numbers.size()):
            continue
        rows = numbers.take(count * (1 + n_nodes), "i4" if is_early else numbers.size_type)
        mesh.kinds[dimension].add(kind)
        mesh.corners[dimension].append(_whole(rows.reshape(count, -1)[:, 1 : dimension + 2]))
        members = counts[dimension] + np.arange(count)
        counts[dimension] += count
        tags = groups.get((second, first) if is_early else (first, second), [])
        memberships += count * len(tags)
        if is_too_sparse(memberships, 1, counts.total()):
            raise numbers.file.error(
                "its elements are each in hundreds of physical groups, which is past the limit; "
                "keep the groups that you need"
            )
        for tag in tags:
            mesh.groups[dimension][tag].append(members)
