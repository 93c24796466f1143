"""A finished network: checked, cleaned and immutable."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from graphpde.support.arrays import Array, frozen, is_integer, ranks
from graphpde.support.errors import ProblemError, listing
from graphpde.support.portable import by_record
from graphpde.topology.attributes import REVERSE_KEY, Attributes, take
from graphpde.topology.cells import Cells
from graphpde.topology.crs import WGS84
from graphpde.topology.curves import Curves
from graphpde.topology.labels import Labels


def components(size: int, tails: Array, heads: Array) -> Array:
    """Return the number of the connected component of each of `size` vertices."""
    links = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    return csgraph.connected_components(links, directed=False)[1]


@dataclass(frozen=True, eq=False)
class Topology:
    """The vertices, edges, geometry and attributes of a graph, as immutable arrays.

    Edge ``e`` runs from vertex ``tails[e]`` to vertex ``heads[e]``, and is ``lengths[e]`` long.
    `curves` is None if all edges are straight. `marked` lists the boundary vertices, and is None if
    those are the leaves. `geographic` positions are (longitude, latitude). `notes` tell how the
    input was changed. `cells` fill a grid or a mesh, and are None on a network. `keys` are the edge
    keys of a multigraph. `reference` names the reference system of the positions, if the source
    did.
    """

    labels: Labels
    tails: Array
    heads: Array
    lengths: Array
    positions: Array | None = None
    curves: Curves | None = None
    geographic: bool = False
    marked: Array | None = None
    edge_attributes: Attributes = field(default_factory=dict)
    vertex_attributes: Attributes = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    cells: Cells | None = None
    keys: Array | None = None
    reference: str | None = None

    def __post_init__(self) -> None:
        for array in (self.tails, self.heads, self.lengths, self.positions, self.marked):
            if array is not None:
                frozen(array)
        if {"id", "type"} <= self.edge_attributes.keys():  # pipes, whose solvers name nodes by text
            self.labels.accept_text()

    @classmethod
    def of_cells(cls, cells: Cells) -> Topology:
        """Return the topology made of the vertices and edges of a grid or mesh."""
        boundary = np.unique(cells.facets)
        return cls(*cells.skeleton(), cells.points, marked=boundary, notes=cells.notes, cells=cells)

    @property
    def n_vertices(self) -> int:
        return len(self.labels)

    @property
    def n_edges(self) -> int:
        return len(self.tails)

    @property
    def crs(self) -> str | None:
        return self.reference or (WGS84 if self.geographic else None)

    @cached_property
    def degrees(self) -> Array:
        """The number of edge ends at each vertex; a loop has two."""
        return frozen(np.bincount(np.r_[self.tails, self.heads], minlength=self.n_vertices))

    @cached_property
    def components(self) -> Array:
        """The number of each vertex's connected component."""
        return frozen(components(self.n_vertices, self.tails, self.heads))

    @property
    def boundary(self) -> Array:
        """The indices of the boundary vertices."""
        return np.flatnonzero(self.degrees == 1) if self.marked is None else self.marked

    @cached_property
    def pairs(self) -> Array:
        """One number for each edge, which parallel edges share whatever their direction."""
        low, high = np.minimum(self.tails, self.heads), np.maximum(self.tails, self.heads)
        return frozen(low.astype(np.int64) * self.n_vertices + high)

    @cached_property
    def geometry(self) -> Curves | None:
        """A polyline for every edge, or None if the vertices have no positions."""
        if self.curves is not None or self.positions is None:
            return self.curves
        ends = self.positions[self.tails], self.positions[self.heads]
        return Curves.straight(*ends, self.geographic)

    @cached_property
    def edge_keys(self) -> list[Any]:
        """The keys that tell parallel edges apart: the source's, or else 0, 1, ... in order."""
        keys = self.edge_attributes.get("key") if self.keys is None else self.keys
        if keys is None:
            keys = ranks(np.unique(self.pairs, return_inverse=True)[1])
        return list(keys.tolist())

    @cached_property
    def reverse_keys(self) -> list[Any]:
        """The keys that identify the edges when they are named from head to tail."""
        keys = self.edge_attributes.get(REVERSE_KEY)
        return self.edge_keys if keys is None else list(keys.tolist())

    def select(self, vertices: Any, keyword: str) -> Array:
        """Return the indices of some labels, or of the vertices on a named side or region."""
        if self.cells and isinstance(vertices, str) and vertices in self.cells.names:
            return self.cells.vertices_of(vertices)
        return self.labels.find(vertices, keyword)

    def edge_name(self, edge: int) -> str:
        """Format an edge for a message."""
        tail, head = self.labels.names[self.tails[edge]], self.labels.names[self.heads[edge]]
        return f"edge ({tail!r}, {head!r})"

    def find_edge(self, edge: Any) -> tuple[int, bool]:
        """Return the index of an edge, and whether it was named from head to tail.

        The edge is given as an index, as ``(u, v)`` or as ``(u, v, key)``.
        """
        if is_integer(edge):
            if not -self.n_edges <= edge < self.n_edges:
                raise ProblemError(f"there is no edge {edge}; the graph has {self.n_edges} edges")
            return int(edge) % self.n_edges, False
        if not isinstance(edge, tuple | list) or len(edge) not in (2, 3):
            raise ProblemError(f"an edge is an index into G.edges or a pair (u, v), not {edge!r}")
        u, v = self.labels.find(list(edge[:2]), "the edge")
        found = np.flatnonzero(self.pairs == min(u, v) * self.n_vertices + max(u, v)).tolist()
        if len(edge) == 3:
            forwards = [e for e in found if self.tails[e] == u and self.edge_keys[e] == edge[2]]
            found = forwards or [
                e for e in found if self.heads[e] == u and self.reverse_keys[e] == edge[2]
            ]
        if not found:
            raise ProblemError(
                f"no edge joins {edge[0]!r} and {edge[1]!r}{' with that key' * (len(edge) - 2)}; "
                "see G.edges"
            )
        if len(found) > 1:
            raise ProblemError(
                f"{len(found)} edges join {edge[0]!r} and {edge[1]!r}; "
                f"name one by its index: {listing(found)}"
            )
        return found[0], bool(self.tails[found[0]] != u)

    def same_network(self, other: Topology) -> bool:
        """Return whether `other` has the same labels, edges and lengths, in the same order."""
        if self.cells or other.cells:
            return bool(self.cells and other.cells and self.cells.same(other.cells))
        return self is other or (
            np.array_equal(self.tails, other.tails)
            and np.array_equal(self.heads, other.heads)
            and np.array_equal(self.lengths, other.lengths)
            and self.labels.names == other.labels.names
        )

    @cached_property
    def simplicial(self) -> Topology:
        """The topology with the same vertices, and any boxes cut into simplices."""
        return (
            Topology.of_cells(self.cells.simplicial()) if self.cells and self.cells.boxes else self
        )

    def flat(self, data: Any) -> Any:
        """Flatten data that is an array in the shape of the grid; see `Cells.flat`."""
        return self.cells.flat(data) if self.cells else data

    def with_edges(self, edges: Array) -> Topology:
        """Return the topology with only these edges, and all vertices."""
        return replace(
            self,
            tails=self.tails[edges],
            heads=self.heads[edges],
            lengths=self.lengths[edges],
            curves=self.curves and self.curves.take(edges),
            edge_attributes=take(self.edge_attributes, edges),
            keys=None if self.keys is None else self.keys[edges],
        )

    def with_vertices(self, kept: Array, new_index: Array | None = None) -> Topology:
        """Return the topology with the vertices `kept`. `new_index` may merge others into them."""
        if new_index is None:
            new_index = np.full(self.n_vertices, -1)
            new_index[kept] = np.arange(len(kept))
        marked = self.marked
        if marked is not None:
            marked = np.array([i for i in dict.fromkeys(new_index[marked].tolist()) if i >= 0], int)
        return replace(
            self,
            labels=self.labels.renumbered(new_index, kept),
            tails=new_index[self.tails],
            heads=new_index[self.heads],
            positions=None if self.positions is None else self.positions[kept],
            marked=marked,
            vertex_attributes=take(self.vertex_attributes, kept),
        )

    def largest_component(self) -> Topology:
        """Return the connected component with the most vertices."""
        inside = self.components == np.bincount(self.components).argmax()
        edges = np.flatnonzero(inside[self.tails])
        return self.with_edges(edges).with_vertices(np.flatnonzero(inside))

    def record(self) -> dict[str, Any]:
        """Return the graph as plain values and arrays.

        The user's labels and attributes are included as they are, and may be any objects.
        """
        if self.cells:
            return self.cells.record()
        curves = self.curves
        return {
            "labels": list(self.labels.names),
            "aliases": [list(pair) for pair in self.labels.aliases.items()],
            "tails": self.tails,
            "heads": self.heads,
            "lengths": self.lengths,
            "positions": self.positions,
            "curves": curves and [curves.points, curves.starts, curves.fractions],
            "geographic": bool(self.geographic),
            "crs": self.reference,
            "boundary": self.marked,
            "edge_attributes": dict(self.edge_attributes),
            "vertex_attributes": dict(self.vertex_attributes),
            "notes": list(self.notes),
            **({} if self.keys is None else {"keys": self.keys}),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        coarser = getattr(self.cells, "parent", None)
        return by_record(
            "topology", record=self.record(), coarser=coarser and self.of_cells(coarser)
        )

    def noting(self, note: str) -> Topology:
        """Return the same network with one more note."""
        return replace(self, notes=(*self.notes, note))
