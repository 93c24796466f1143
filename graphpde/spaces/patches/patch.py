"""The places where a control lives: a region of the graph, or a part of its boundary."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import sparse

from graphpde.linalg.operators import Assembled, Operator
from graphpde.spaces.base import Space
from graphpde.spaces.data.labelled import region_mask
from graphpde.spaces.data.sampling import find_vertices, function_in, on_cells, truth
from graphpde.spaces.data.terms import sample_region
from graphpde.spaces.elements import Elements
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array, LinearMap, frozen, is_mask, offsets
from graphpde.support.errors import ProblemError, listing
from graphpde.topology.cells import PerElement, PerVertex

NONE = frozen(np.empty(0, np.intp))


@dataclass(frozen=True, eq=False)
class Patch(ABC):
    """The part of a space where a control lives: its nodes, and the matrices of its functions."""

    space: Space

    @property
    @abstractmethod
    def nodes(self) -> Array:
        """The nodes, in the order of the matrices."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The dimension of the patch, which is 0 for separate vertices."""

    @property
    @abstractmethod
    def mass(self) -> Any:
        """The operator of ∫ u w."""

    @abstractmethod
    def sobolev(self, potential: float = 1.0) -> Operator:
        """Return the operator of ∫ ∇u · ∇w + potential u w."""

    @cached_property
    def weights(self) -> Array:
        """The row sums of `mass`."""
        size = len(self.nodes)
        return frozen(self.mass @ np.ones(size) if self.dimension else np.ones(size))

    @cached_property
    def consistent(self) -> Self:
        """This patch with a consistent mass matrix, one that is not lumped."""
        return replace(self, space=self.space.consistent()) if self.space.lumped else self

    @cached_property
    def mass_inverse(self) -> LinearMap:
        return self.mass.inverse()

    @property
    def elements(self) -> tuple[Elements, Array]:
        """The patch's cells, intervals or facets, and their indices among all of their kind."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def place(self) -> Patch:
        """The patch on which the control acts: this one, or for `Inputs` their base."""
        return self

    def labels(self, chosen: Array | slice = slice(None)) -> tuple[Hashable, ...]:
        """Return the labels by which users know the `chosen` nodes of the patch."""
        return self.space.node_labels(self.nodes[chosen])

    def vertex_places(self) -> Array:
        """Return for each vertex its index in `nodes`, or −1 if it is not in the patch."""
        size = self.space.topology.n_vertices
        vertices = self.nodes - (self.space.n_nodes - size)
        places = np.full(size, -1)
        places[vertices[vertices >= 0]] = np.flatnonzero(vertices >= 0)
        return places

    def extended(self, values: Array) -> Array:
        """Extend values at the patch's nodes by 0 to all nodes, along the last axis."""
        whole = np.zeros((*values.shape[:-1], self.space.n_nodes))
        whole[..., self.nodes] = values
        return whole


@dataclass(frozen=True, eq=False)
class Subdomain(Patch):
    """The cells or intervals on which the sampled coefficient `inside` is 1."""

    inside: Array

    @classmethod
    def read(cls, space: Space, selection: Any, keyword: str) -> Subdomain:
        """Read a subdomain from a region, from edges as pairs, or from labels of vertices.

        Labels select all edges or cells between those vertices.
        """
        topology = space.topology
        if topology.cells and isinstance(selection, str) and selection in topology.cells.sides:
            raise ProblemError(
                f"{keyword}={selection!r} is a side, and this acts inside the domain; "
                "give a region, as in lambda p: p.x < 0.5, or use neumann_control"
            )
        inside = _inside(space, True if selection is None else selection, keyword)
        if not inside.any():
            raise ProblemError(
                f"{keyword} contains no whole {'cell' if topology.cells else 'interval'}, so the "
                "region is empty on this mesh; widen the region or refine the mesh. For sources "
                "at single vertices, use neumann_control"
            )
        return cls(space, inside)

    @cached_property
    def nodes(self) -> Array:
        return frozen(self.space.meshed.touched(self.inside))

    @property
    def dimension(self) -> int:
        return self.space.dimension

    @cached_property
    def mass(self) -> Any:
        mass = self.space.assemble(self._terms(0.0)).mass
        if not isinstance(mass, Operator):
            mass = Assembled(mass, self.dimension)
        return self._own(mass)

    def sobolev(self, potential: float = 1.0) -> Operator:
        return self._own(self.space.assemble(self._terms(potential)).operator)

    @cached_property
    def elements(self) -> tuple[Elements, Array]:
        every = self.space.meshed.elements
        chosen = np.flatnonzero(
            np.full(len(every.corners), self.space.meshed.per_element(self.inside))
        )
        spans = every.spans if len(every.spans) == 1 else every.spans[chosen]
        return replace(every, corners=every.corners[chosen], spans=spans), chosen

    def interval_at(self, edge: Array, s: Array) -> tuple[Array, Array]:
        """Return the interval of the region at each place of a network, and how far in it lies.

        A node belongs to both of its intervals on the edge. Outside the region the interval is −1.
        """
        space = self.space
        counts = space.resolution()
        starts = offsets(counts)[edge]
        place = s / space.topology.lengths[edge] * counts[edge]
        inside = space.meshed.per_element(self.inside) > 0
        before, after = (
            starts + np.clip(place + x, 0, counts[edge] - 1).astype(int) for x in (-1e-7, 1e-7)
        )
        interval = np.where(inside[after], after, before)
        return np.where(inside[interval], interval, -1), place + starts - interval

    def node_values(self, samples: Array) -> Array:
        """Return sampled data at the nodes, from inside the region and with the same integral."""
        elements, chosen = self.elements
        return elements.node_means(self.space.meshed.per_corner(samples)[chosen])[self.nodes]

    def cut_off(self, samples: Array) -> Array:
        """Return sampled data at the corners of all elements, with 0 outside the region."""
        return self.space.meshed.per_element(self.inside)[:, None] * self.space.meshed.per_corner(
            samples
        )

    def shared_out(self, amounts: Array) -> Array:
        """Share amounts at the nodes out to the edges or cells, in proportion to `weights`."""
        density = self.extended(amounts / self.weights)
        return self.space.lumped_integrals(density, self.space.meshed.per_element(self.inside))

    def products(self, left: Array, right: Array, diffusion: float = 0.0) -> Array:
        """Return ∫ u w + diffusion ∇u · ∇w on each edge or cell, summed over rows of u and w.

        A row has the values at the nodes, or in `left` also those at the corners of all elements.
        """
        elements = self.space.meshed.elements
        inside = self.space.meshed.per_element(self.inside)
        blocks = elements.blocks(elements.forms(diffusion * inside, inside))
        u, w = (x if x.ndim == 3 else self.extended(x)[:, elements.corners] for x in (left, right))
        u = np.broadcast_to(u, w.shape)
        return self.space.totals(np.einsum("nei,eij,nej->e", u, blocks, w))

    def _terms(self, potential: float) -> Terms:
        zero = self.space.at_nodes(0.0, "source")
        return Terms(self.inside, potential * self.inside, zero, zero, self.inside)

    def _own(self, operator: Operator) -> Operator:
        return (
            operator if len(self.nodes) == self.space.n_nodes else operator.restricted(self.nodes)
        )


def _inside(space: Space, selection: Any, keyword: str) -> Array:
    topology = space.topology
    selection = region_mask(selection, keyword, topology)
    if isinstance(selection, str | PerVertex | PerElement) or not isinstance(selection, Iterable):
        return sample_region(space, selection, keyword)
    items = topology.labels.as_list(
        topology.flat(selection) if _is_mask_array(selection) else selection
    )
    if topology.cells and items and all(isinstance(x, str) for x in items):
        return np.max([sample_region(space, name, keyword) for name in items], axis=0)
    if len(items) > 2 and all(isinstance(x, Real | np.bool_) and x in (0, 1) for x in items):
        items = list(map(bool, items))
    if is_mask(items):
        shaped = topology.flat(selection)
        return sample_region(
            space,
            shaped if isinstance(shaped, PerVertex | PerElement) else np.array(items),
            keyword,
        )
    are_pairs = all(isinstance(x, tuple | list) and x not in topology.labels for x in items)
    if are_pairs and not topology.cells:
        edges = [topology.find_edge(pair)[0] for pair in items]
        return np.isin(np.arange(topology.n_edges), edges).astype(float)
    return space.between(
        np.isin(np.arange(topology.n_vertices), topology.labels.find(items, keyword))
    )


def _is_mask_array(selection: Any) -> bool:
    """Return whether a selection is an array of 0 and 1: a mask on a grid, and not labels."""
    return isinstance(selection, np.ndarray) and bool(np.isin(selection, (0, 1)).all())


@dataclass(frozen=True, eq=False)
class Border(Patch):
    """A part of the boundary: some `vertices`, and the `facets` between them.

    A vertex on none of the facets is a point of weight 1. On a network, every vertex is one.
    """

    vertices: Array
    facets: Array = field(default_factory=lambda: NONE)

    @classmethod
    def whole(cls, space: Space) -> Border:
        """Return the whole boundary."""
        cells = space.topology.cells
        return cls(space, space.topology.boundary, np.arange(len(cells.facets)) if cells else NONE)

    @classmethod
    def read(cls, space: Space, selection: Any, keyword: str) -> Border:
        """Read a border from labels, names of sides, or a region, whose boundary part is taken."""
        topology = space.topology
        cells = space.topology.cells
        if isinstance(selection, Border):
            if not selection.space.topology.same_network(topology):
                raise ProblemError(f"{keyword} is a part of another graph; name it again")
            return cls(space, selection.vertices, selection.facets)
        selection = region_mask(selection, keyword, topology)
        if cells is None:
            return cls(space, find_vertices(selection, keyword, topology))
        if callable(selection) or function_in(selection, topology, keyword):
            inside = on_cells(selection, keyword, topology, at_nodes=False, corners=cells.facets)
            return cls.of_facets(
                space, np.flatnonzero(truth(np.full(len(cells.facets), inside), keyword))
            )
        if is_mask(flat := topology.flat(selection)):
            named = np.isin(np.arange(space.n_nodes), find_vertices(flat, keyword, topology))
            return cls.of_facets(space, np.flatnonzero(named[cells.facets].all(axis=1)))
        if isinstance(selection, str) or selection in topology.labels:
            selection = [selection]
        elif isinstance(selection, set | frozenset):
            selection = sorted(selection, key=lambda x: (isinstance(x, str), x))
        items = topology.labels.as_list(selection)
        if unknown := [x for x in items if isinstance(x, str) and x not in cells.names]:
            raise ProblemError(
                f"{keyword} names {listing(unknown)}, but there is no such side; "
                f"choose from {listing(cells.names, 12) or 'the labels'}"
            )
        sides = [cells.sides[x] for x in items if isinstance(x, str) and x in cells.sides]
        inner = [cells.vertices_of(x) for x in items if isinstance(x, str) and x not in cells.sides]
        labels = [x for x in items if not isinstance(x, str)]
        vertices = topology.labels.find_distinct(labels, keyword)
        part = cls.of_vertices(
            space, np.unique(np.concatenate([vertices, *inner])) if inner else vertices
        )
        return (
            cls.of_facets(space, np.concatenate([part.facets, *sides]), part.vertices)
            if sides
            else part
        )

    @classmethod
    def to_control(cls, space: Space, selection: Any) -> Border:
        """Read the keyword ``controls`` as a border, and raise if it is empty."""
        border = cls.whole(space) if selection is None else cls.read(space, selection, "controls")
        if len(border.vertices):
            return border
        if space.has_facets:
            raise ProblemError(
                "controls contains no part of the boundary, so there is nothing to control; give "
                "a region that touches the boundary, the names of sides, or the labels of vertices"
            )
        reason = "the graph has no boundary" if selection is None else "controls is empty"
        raise ProblemError(
            f"{reason}, so there is nothing to control; name some vertices, as in "
            f"controls={list(space.topology.labels.names[:2])!r} or controls=G.sample_vertices(k)"
        )

    @classmethod
    def of_facets(cls, space: Space, facets: Array, others: Array = NONE) -> Border:
        """Return the border of these facets and their corners, plus the vertices `others`."""
        assert space.topology.cells is not None
        return cls(
            space, np.union1d(space.topology.cells.facets[facets], others), np.unique(facets)
        )

    @classmethod
    def of_vertices(cls, space: Space, vertices: Array) -> Border:
        """Return the border of these vertices and the facets whose corners are all among them."""
        if (cells := space.topology.cells) is None:
            return cls(space, vertices)
        return cls(space, vertices, np.flatnonzero(np.isin(cells.facets, vertices).all(axis=1)))

    def rest(self) -> Border:
        """Return the rest of the boundary. Both parts have the corners where their facets meet."""
        whole = Border.whole(self.space)
        if self.space.topology.cells is None:
            return Border(self.space, whole.vertices[~np.isin(whole.vertices, self.vertices)])
        rest = Border.of_facets(self.space, np.setdiff1d(whole.facets, self.facets))
        return replace(rest, vertices=np.setdiff1d(rest.vertices, self.vertices[self.alone]))

    @cached_property
    def alone(self) -> Array:
        """A mask of the `vertices` that lie on none of the `facets`, and so are single points."""
        cells = self.space.topology.cells
        return ~np.isin(self.vertices, cells.facets[self.facets] if cells else NONE)

    @cached_property
    def nodes(self) -> Array:
        return self.vertices + (self.space.n_nodes - self.space.topology.n_vertices)

    @property
    def dimension(self) -> int:
        return self.space.dimension - 1 if len(self.facets) else 0

    @cached_property
    def mass(self) -> Operator:
        return self._form(0.0, 1.0)

    def sobolev(self, potential: float = 1.0) -> Operator:
        return self._form(1.0, potential)

    @cached_property
    def elements(self) -> tuple[Elements, Array]:
        return self.space.facets(self.facets), self.facets

    def _form(self, diffusion: float, potential: float) -> Operator:
        matrix = sparse.diags_array(potential * self.alone)
        if len(self.facets):
            whole = self.space.facets(self.facets).matrix(diffusion, potential)
            matrix = matrix + whole[self.vertices][:, self.vertices]
        return Assembled(sparse.csr_array(matrix), max(self.dimension, 1))
