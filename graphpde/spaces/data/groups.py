"""The groups of edges, cells or vertices that share a factor."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.spaces.base import Space
from graphpde.spaces.data.labelled import is_table
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, suggestion
from graphpde.topology import Topology
from graphpde.topology.attributes import find_name
from graphpde.topology.cells import PerVertex
from graphpde.topology.matching import match


class Groups(NamedTuple):
    """A partition of the edges or cells, or if `by_vertex` of the vertices, into groups.

    `numbers` has for each member the index of its group in `labels`.
    """

    labels: list[Hashable]
    numbers: Array
    by_vertex: bool = False

    @classmethod
    def read(cls, by: Any, space: Space) -> Groups:
        """Read the groups from the keyword ``by`` of a fit."""
        topology = space.topology
        values, by_vertex = _values(by, space)
        for place, value in enumerate(values):
            if value is None or str(value) in ("nan", "<NA>"):
                name = topology.labels.names[place] if by_vertex else place
                kind = "vertex" if by_vertex else "cell" if topology.cells else "edge"
                raise ProblemError(f"by has no group for the {kind} {name!r}; give one for each")
        known = {value: number for number, value in enumerate(dict.fromkeys(values))}
        return cls(list(known), np.array([known[value] for value in values]), by_vertex)

    def of_elements(self, topology: Topology) -> Array:
        """Return the index of the group of each edge or cell."""
        if not self.by_vertex:
            return self.numbers
        at_corners = self.numbers[_corners(topology)]
        if np.ptp(at_corners, axis=1).any():
            raise ProblemError(
                "by has a group for each vertex, and some edge or cell lies between two of them; "
                "give a group for each edge or cell"
            )
        return at_corners[:, 0]

    def of_boundary(self, topology: Topology, wanted: Array) -> Array:
        """Return the group of each vertex and then each facet, or −1 where `wanted` is false."""
        count = topology.n_vertices
        facets = topology.cells.facets if topology.cells else np.empty((0, 1), int)
        corners = _corners(topology)
        if self.by_vertex:
            return np.where(wanted, np.r_[self.numbers, self.numbers[facets[:, 0]]], -1)
        places = sparse.vstack([sparse.eye_array(count), _incidence(facets, count)], "csr")[wanted]
        shared = (places @ _incidence(corners, count).T).tocoo()
        is_part = shared.data >= places.sum(axis=1)[shared.row]
        rows = np.flatnonzero(wanted)[shared.row[is_part]]
        groups = self.numbers[shared.col[is_part]]
        numbers = np.full(len(wanted), -1)
        numbers[rows] = groups
        if len(torn := rows[numbers[rows] != groups]):
            raise ProblemError(
                f"robin acts at {topology.labels.names[torn[0]]!r}, where several groups meet; "
                "give by= for the vertices, as a dictionary or a vertex attribute"
            )
        return numbers


def _corners(topology: Topology) -> Array:
    cells = topology.cells
    return cells.corners if cells else np.column_stack([topology.tails, topology.heads])


def _incidence(corners: Array, size: int) -> sparse.csr_array:
    rows = np.arange(len(corners)).repeat(corners.shape[1])
    return sparse.csr_array((np.ones(corners.size), (rows, corners.ravel())), (len(corners), size))


def _values(by: Any, space: Space) -> tuple[list[Any], bool]:
    """Return the group label of each edge, cell or vertex, and whether they are by vertex."""
    topology = space.topology
    count = len(_corners(topology))
    kind = "cell" if topology.cells else "edge"
    if isinstance(by, str):
        for attributes in (topology.edge_attributes, topology.vertex_attributes):
            if name := find_name(attributes, by):
                return attributes[name].tolist(), attributes is topology.vertex_attributes
        if by == "region" and topology.cells and topology.cells.regions:
            groups = np.full(count, None)
            for name, cells in topology.cells.regions.items():
                groups[cells] = name
            return groups.tolist(), False
        if by != kind:
            names = [*topology.edge_attributes, *topology.vertex_attributes, kind]
            raise ProblemError(
                f"by={by!r}, but no attribute has that name; {suggestion(by, names)}"
            )
        return list(range(count)), False
    if callable(by):
        sampled = space.at_cells(by, "by")
        if len(sampled) > count:  # the middle of each edge decides
            sampled = sampled[np.cumsum(space.resolution()) - (space.resolution() + 1) // 2]
        return np.broadcast_to(sampled, count).tolist(), False
    is_column = is_table(by) and list(by.keys()) == list(range(count))
    if isinstance(by, Mapping) or (is_table(by) and not is_column):
        found = match(list(by.keys()), topology)
        given = [*(by.tolist() if is_table(by) else by.values()), None]
        return [given[entry] for entry in found.entries.tolist()], not found.by_edge
    if getattr(by, "ndim", 1) > 1:
        labels, numbers = np.unique(by, return_inverse=True)
        flat = topology.flat(numbers.reshape(by.shape))
        return labels[np.asarray(flat, int).ravel()].tolist(), isinstance(flat, PerVertex)
    values = by.tolist() if hasattr(by, "tolist") else list(by) if np.iterable(by) else by
    if not isinstance(values, list) or len(values) not in (count, topology.n_vertices):
        raise ProblemError(
            f"by must be an attribute's name, {kind!r}, or a group for each of the {count:,} "
            f"{kind}s"
        )
    return values, len(values) != count
