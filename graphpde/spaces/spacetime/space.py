"""Linear elements on a simplicial mesh of a graph times an interval of time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.spaces.base import Space
from graphpde.spaces.data.points import CellPoints, Points
from graphpde.spaces.data.sampling import at_places, on_edges
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.elements import Elements
from graphpde.spaces.network.extended import ExtendedGraph
from graphpde.spaces.patches.patch import Border
from graphpde.support.arrays import Array, ragged
from graphpde.support.memory import require_memory
from graphpde.topology.cells import mean_at
from graphpde.topology.domains.cylinder import Cylinder
from graphpde.topology.domains.simplices import faces, row_numbers


def edge_at(coordinates: Array) -> Array:
    """Return the edge e of each coordinate 2e + f on a network, where 0 ≤ f ≤ 1."""
    return (coordinates / 2 + 0.25).astype(int)


@dataclass(frozen=True, eq=False)
class SpaceTime:
    """A finite element space on a simplicial `mesh` of the `base` space times the grid `time`.

    On a network, the place at the fraction f of edge e has the coordinate 2e + f.
    """

    base: Space
    time: TimeGrid
    mesh: Cylinder

    @classmethod
    def over(cls, base: Space, time: TimeGrid) -> SpaceTime:
        """Build the space whose mesh has a prism, cut into simplices, for each element and step."""
        count, k = base.meshed.elements.corners.shape
        size = (time.steps + 1) * base.n_nodes
        require_memory(
            150 * count * k * time.steps + 130 * 2 ** (k + 1) * size,
            f"a space-time mesh of {size:,} vertices",
            f"use fewer steps, or {base.coarser_advice}",
        )
        if isinstance(base, ExtendedGraph):
            edge, j = ragged(base.intervals + 1)
            points = (2 * edge + j / base.intervals[edge])[:, None]
            nodes = base.by_edge(np.arange(base.n_nodes))
            return cls(base, time, Cylinder.over(points, base.apart, nodes, time.times))
        elements = base.meshed.elements
        return cls(
            base,
            time,
            Cylinder.over(elements.points, elements.corners, np.arange(base.n_nodes), time.times),
        )

    def record(self) -> dict[str, Any]:
        """Return the space as plain values and arrays, for a saved file."""
        mesh = {x.name: getattr(self.mesh, x.name) for x in fields(self.mesh)}
        return {
            "base": self.base.keywords(),
            "time": [self.time.end, self.time.steps],
            "cylinder": None if self.is_layered else mesh,
        }

    @property
    def is_layered(self) -> bool:
        """Whether the mesh is unrefined, and so still consists of the prisms that `over` built."""
        return self.mesh.size == self.base.n_nodes * (self.time.steps + 1)

    @property
    def is_network(self) -> bool:
        return self.base.topology.cells is None

    @cached_property
    def times(self) -> Array:
        """The time of each unknown."""
        return self.mesh.points[self.mesh.copies, -1]

    @cached_property
    def elements(self) -> Elements:
        """The simplices as elements. While the mesh `is_layered`, only those of the first step."""
        mesh = self.mesh
        count = len(mesh.simplices) // (self.time.steps if self.is_layered else 1)
        elements = Elements.between(mesh.points, mesh.simplices[:count], False, False)
        if self.is_network:
            elements.spans[:, :, 0] *= self.base.topology.lengths[
                self.edges(mesh.simplices[:count, 0]), None
            ]
        return replace(
            elements,
            size=2 * self.base.n_nodes if self.is_layered else mesh.size,
            corners=mesh.corners[:count],
        )

    @cached_property
    def volumes(self) -> Array:
        return np.resize(self.elements.sizes, len(self.mesh.simplices))

    def edges(self, points: Array) -> Array:
        """Return the edge of a network over which each of these mesh points lies."""
        return edge_at(self.mesh.points[points, 0])

    def matrix(self, diffusion: Array | float, potential: Array | float) -> sparse.csr_array:
        """Return the matrix of ∫ diffusion ∇y · ∇w + potential y w, with ∇ in space alone."""
        d = self.mesh.dimension - 1
        if np.any(diffusion):
            spatial = (
                diffusion
                if np.ndim(diffusion) == 3
                else np.reshape(diffusion, (-1, 1, 1)) * np.eye(d)
            )
            diffusion = np.pad(spatial, ((0, 0), (0, 1), (0, 1)))
        return self._repeated(self.elements.matrix(diffusion, potential))

    def time_derivative(self) -> sparse.csr_array:
        """Return the matrix of ∫ ∂y/∂t w."""
        elements = self.elements
        weights, shapes, slopes = elements.rule
        rates = elements.sizes[:, None] * np.linalg.inv(elements.spans)[:, -1]
        return self._repeated(
            elements.assemble([(rates, np.einsum("q,qi,qjb->bij", weights, shapes, slopes))])
        )

    def on_elements(self, given: Any, sampled: Array, keyword: str) -> Array:
        """Return a steady coefficient on `elements`.

        `given` is the user's data, and `sampled` its values on `base`.
        """
        count = len(self.elements.corners)
        if callable(given) and sampled.ndim == 1 and not self.is_layered:
            return self._called(given, keyword, self.centres(slice(count)), timed=False)
        values = self.base.meshed.per_element(sampled) if sampled.ndim == 1 else sampled
        return values if len(values) == 1 else values[self.mesh.roots[:count]]

    def centres(self, chosen: Array | slice = slice(None)) -> Array:
        return mean_at(self.mesh.points, self.mesh.simplices[chosen])

    def sampled(
        self, given: Any, rows: Sequence[Array] | Array, keyword: str, points: Array
    ) -> Array:
        """Return data at `points`: the function `given`, or else its `rows` interpolated.

        Each row has the values at the points of the mesh's first time plane (see `in_plane`). With
        n rows, they belong to the last n times of the grid.
        """
        if callable(given):
            return self._called(given, keyword, points, timed=True)
        rows = np.asarray(rows)
        if rows.min() == rows.max():
            return np.full(len(points), rows.flat[0])
        corners, weights = self.beneath(points[:, :-1])
        place = np.maximum(points[:, -1] / self.time.step - (self.time.steps + 1 - len(rows)), 0)
        early = np.minimum(place.astype(int), len(rows) - 1)
        parts = np.stack([1 + early - place, place - early])[..., None] * weights
        values = rows[np.stack([early, np.minimum(early + 1, len(rows) - 1)])[..., None], corners]
        return (np.where(parts > 1e-12, values, 0.0) * parts).sum(axis=(0, 2))

    def beneath(self, places: Array) -> tuple[Array, Array]:
        """Return the points of the first time plane around spatial `places`, and their weights."""
        base = self.base
        if not isinstance(base, ExtendedGraph):
            assert base.topology.cells is not None
            distinct, back = np.unique(places, axis=0, return_inverse=True)
            corners, weights = base.topology.cells.locate(distinct)
            return corners[back.ravel()], weights[back.ravel()]
        edge = edge_at(places[:, 0])
        along = (places[:, 0] - 2 * edge) * base.intervals[edge]
        j = np.clip(along.astype(int), 0, base.intervals[edge] - 1)
        return (base.starts[edge] + edge + j)[:, None] + [0, 1], np.column_stack(
            [1 + j - along, along - j]
        )

    def in_plane(self, values: Array) -> Array:
        """Convert values at the nodes of `base`, along the last axis, to rows for `sampled`."""
        base = self.base
        return (
            values[..., base.by_edge(np.arange(base.n_nodes))]
            if isinstance(base, ExtendedGraph)
            else values
        )

    @cached_property
    def posts(self) -> Array:
        """The node of `base` that each unknown stands over, or −1 if there is none."""
        if self.is_layered:
            return np.arange(self.mesh.size) % self.base.n_nodes
        corners, weights = self.beneath(self.mesh.points[self.mesh.copies, :-1])
        nodes = self.in_plane(np.arange(self.base.n_nodes))[
            corners[np.arange(len(corners)), weights.argmax(axis=1)]
        ]
        return np.where(weights.max(axis=1) > 1 - 1e-7, nodes, -1)

    def over_vertices(self, chosen: Array) -> tuple[Elements, Array]:
        """Return the time segments over the `chosen` vertices, and the vertex of each."""
        first = self.base.n_nodes - self.base.topology.n_vertices
        unknowns = np.flatnonzero(np.isin(self.posts, first + chosen))
        unknowns = unknowns[np.lexsort((self.times[unknowns], self.posts[unknowns]))]
        pairs = np.column_stack([unknowns[:-1], unknowns[1:]])
        pairs = pairs[np.diff(self.posts[unknowns]) == 0]
        return Elements.between(self.times[:, None], pairs, False, False), self.posts[
            pairs[:, 0]
        ] - first

    @cached_property
    def over_facets(self) -> tuple[Elements, Array]:
        """The faces over the boundary of a grid or mesh, and the facet of each."""
        cells = self.base.topology.cells
        mesh = self.mesh
        assert cells is not None
        outer = np.isin(cells.corners, cells.facets).sum(axis=1) >= cells.dimension
        every = faces(mesh.simplices[outer[mesh.roots]], mesh.dimension).reshape(-1, mesh.dimension)
        _, first, counts = np.unique(row_numbers(every), return_index=True, return_counts=True)
        every = every[first[counts == 1]]
        corners, weights = self.beneath(mesh.points[every, :-1].mean(axis=1))
        order = np.argsort(weights, axis=1)
        rows = np.take_along_axis(corners, order[:, 1:], axis=1)
        own, found = np.split(row_numbers(np.vstack([cells.facets, rows])), [len(cells.facets)])
        lateral = (weights.min(axis=1) < 1e-9) & np.isin(found, own)
        facets = np.argsort(own)[np.searchsorted(np.sort(own), found[lateral])]
        return Elements.between(mesh.points, every[lateral], False, False), facets

    @property
    def boundary(self) -> Elements:
        """The lateral boundary: the boundary of the graph times the time interval."""
        if self.is_network:
            return self.over_vertices(self.base.topology.boundary)[0]
        return self.over_facets[0]

    @property
    def is_glued(self) -> Array:
        """A mask of the unknowns that may join the space-time sheets of several edges."""
        return (self.posts >= 0) & self.is_network

    def over_fixed(self, vertices: Array) -> Array:
        """Return a mask of the unknowns over these vertices, or over the facets between them."""
        fixed = np.isin(self.posts, self.base.n_nodes - self.base.topology.n_vertices + vertices)
        if len(vertices) and not self.is_layered and not self.is_network:
            walls, facets = self.over_facets
            between = Border.of_vertices(self.base, vertices).facets
            fixed[walls.corners[np.isin(facets, between)]] = True
        return fixed

    def weighed(self, values: Array, weight: Array | float, mass: sparse.csr_array) -> Array:
        """Multiply values at the mesh points by the mass matrix with a `weight`.

        On a grid or mesh, `mass` is that matrix. On a network, each edge's sheet keeps its own
        result at a shared vertex.
        """
        if not self.is_network:
            return mass @ values
        simplices = self.mesh.simplices
        weights, shapes, _ = self.elements.rule
        sizes = self.volumes * np.resize(weight, len(simplices))
        local = sizes[:, None] * (values[simplices] @ (shapes.T * weights @ shapes))
        return np.bincount(simplices.ravel(), local.ravel())

    def load(self, values: Array, weight: Array | float, mass: sparse.csr_array) -> Array:
        """Return the result of `weighed`, summed over the points that share an unknown."""
        return np.bincount(self.mesh.unknowns, self.weighed(values, weight, mass))

    def inflow(self, flux: Array) -> Array:
        """Return the load of inflows at the base's vertices, given by step or as one row for all.

        On facets, the flux is the linear function that has the same loads on the base.
        """
        base = self.base
        load = np.zeros(self.mesh.size)
        at_vertices = flux.copy()
        if flux.any() and not self.is_network:
            border = Border.whole(base)
            at_vertices[:, border.vertices] = 0.0
            densities = np.array([border.mass_inverse(row[border.vertices]) for row in flux])
            load += self._load_on(self.boundary, border.extended(densities))
        if at_vertices.any():
            posts = self.over_vertices(np.flatnonzero(at_vertices.any(axis=0)))[0]
            rows = np.pad(at_vertices, ((0, 0), (base.n_nodes - flux.shape[1], 0)))
            load += self._load_on(posts, rows)
        return load

    def _load_on(self, part: Elements, rows: Array) -> Array:
        used = np.unique(part.corners)
        values = np.zeros(self.mesh.size)
        points = self.mesh.points[self.mesh.copies[used]]
        values[used] = self.sampled(None, self.in_plane(rows), "", points)
        return part.matrix(0.0, 1.0) @ values

    def _repeated(self, slab: sparse.csr_array) -> sparse.csr_array:
        if not self.is_layered:
            return slab
        n = self.base.n_nodes
        steps = self.time.steps
        total = sparse.csr_array((self.mesh.size,) * 2)
        for i, j in np.ndindex(2, 2):
            places = np.arange(steps) + i, np.arange(steps) + j
            when = sparse.csr_array((np.ones(steps), places), (steps + 1, steps + 1))
            total += sparse.kron(when, slab[i * n : (i + 1) * n, j * n : (j + 1) * n], "csr")
        return total

    def _called(
        self, function: Callable[[Points], Any], keyword: str, points: Array, timed: bool
    ) -> Array:
        """Evaluate a user's function at space-time points.

        It is called once for each time, so that ``p.t`` is a number, as it is everywhere else.
        """
        topology = self.base.topology
        values = np.empty(len(points))
        order = np.argsort(points[:, -1], kind="stable") if timed else np.arange(len(points))
        cuts = 1 + np.flatnonzero((np.diff(points[order, -1]) > 1e-13 * self.time.end) & timed)
        for chosen in np.split(order, cuts):
            here = points[chosen]
            time = float(points[chosen[0], -1])
            edge = edge_at(here[:, 0])
            p = (
                Points(topology, edge, partial(np.subtract, here[:, 0], 2 * edge))
                if self.is_network
                else CellPoints(here.shape[1] - 1, len(here), here.T.__getitem__)
            )
            p = p.reading(partial(float, time)) if timed else p
            if self.is_network:
                found = on_edges(
                    function, keyword, topology, partial(_same, p), infinite="bound" in keyword
                )
                values[chosen] = found if len(found) == len(chosen) else found[0]
            else:
                values[chosen] = at_places(function, keyword, p, infinite="bound" in keyword)
        return values


def _same(points: Points) -> Points:
    return points
