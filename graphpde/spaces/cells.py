"""Functions that are linear or multilinear on the cells of a grid or mesh."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from graphpde.arrays import Array, frozen, is_uniform
from graphpde.errors import ProblemError, counted
from graphpde.linalg.kronecker import Axis, Kronecker
from graphpde.linalg.operators import Assembled, Operator
from graphpde.spaces.base import Function, Layout, Space
from graphpde.spaces.data import on_cells
from graphpde.spaces.elements import Elements
from graphpde.spaces.system import System, Terms
from graphpde.topology import Topology
from graphpde.topology.cells import place_name
from graphpde.topology.labels import Labels
from graphpde.topology.lattice import Lattice


class CellSpace(Space):
    """Its nodes are the vertices. Sampled data with a single entry is the same everywhere."""

    coarser_advice = "use a coarser grid"

    def __init__(self, topology: Topology, lumped: bool = False) -> None:
        assert topology.cells is not None
        self.topology, self.cells, self.lumped = topology, topology.cells, lumped
        self.dimension = self.cells.dimension

    @property
    def n_nodes(self) -> int:
        return self.topology.n_vertices

    @property
    def mass_spectrum(self) -> tuple[float, float]:
        if self.lumped or not self.cells.boxes:
            return super().mass_spectrum
        return 0.5**self.dimension, 1.5**self.dimension

    @cached_property
    def elements(self) -> Elements:
        cells = self.cells
        self.require_memory(60 * 3**self.dimension, "assembling the matrices")
        return Elements(cells.points, cells.corners, cells.boxes, self.lumped, alike=cells.boxes)

    def facets(self, chosen: Array | slice = slice(None)) -> Elements:
        """Some facets of the boundary."""
        cells = self.cells
        return Elements(cells.points, cells.facets[chosen], cells.boxes, self.lumped)

    def form(self, diffusion: Array | float, potential: Array | float) -> Operator:
        """The matrix of ∫ diffusion ∇y · ∇w + potential y w."""
        cells, a, c = self.cells, np.atleast_1d(diffusion), np.atleast_1d(potential)
        if not (isinstance(cells, Lattice) and cells.mask is None and is_uniform(a, c)):
            return Assembled(self.elements.matrix(a, c), self.dimension)
        exact = cells.boxes or self.dimension == 1
        overlap = 1 / 6 if exact else 0.0
        axes = tuple(Axis(n, h, overlap) for n, h in zip(cells.shape, cells.steps, strict=True))
        separable = Kronecker(axes, a.item(0), c.item(0), self.lumped or not exact)
        if exact:
            return separable
        return Assembled(self.elements.matrix(a, c), self.dimension, like=separable)

    @cached_property
    def mass(self) -> Operator:
        """The matrix of ∫ y w."""
        return self.form(0.0, 1.0)

    @cached_property
    def weights(self) -> Array:
        return frozen(self.mass @ np.ones(self.n_nodes))

    def components(self, nodes: Array) -> Array:
        if isinstance(self.cells, Lattice) and self.cells.mask is None:
            return np.zeros(len(nodes), np.int32)
        return self.topology.components[nodes]

    def consistent(self) -> CellSpace:
        return self._consistent if self.lumped else self

    @cached_property
    def _consistent(self) -> CellSpace:
        return CellSpace(self.topology)

    def coarser(self) -> Space | None:
        cells = self.cells.coarser()
        if cells is None:
            return None
        topology = cells.topology()  # the user's labels mean nothing on it
        return CellSpace(
            replace(topology, labels=Labels(range(-topology.n_vertices, 0))), self.lumped
        )

    def refined(self, coarse: Space, rows: Array) -> Array:
        """Where a coarser mask leaves out a node, it gets 0."""
        assert coarse.topology.cells is not None
        corners, weights = coarse.topology.cells.locate(self.cells.points)
        weights = np.nan_to_num(weights)
        return np.array([(row[corners] * weights).sum(axis=1) for row in rows])

    def at_cells(self, data: Any, keyword: str) -> Array:
        return on_cells(data, keyword, self.topology, at_nodes=False)

    def at_nodes(self, data: Any, keyword: str, infinite: bool = False) -> Array:
        return on_cells(data, keyword, self.topology, at_nodes=True, infinite=infinite)

    def envelope(self, samples: Array, choose: np.ufunc) -> Array:
        return np.broadcast_to(samples, self.n_nodes)

    def between(self, named: Array) -> Array:
        return named[self.cells.corners].all(axis=1).astype(float)

    def touched(self, coefficient: Array) -> Array:
        if len(coefficient) == 1:
            return np.flatnonzero(np.full(self.n_nodes, coefficient[0] != 0))
        return np.flatnonzero(np.bincount(self.cells.corners[coefficient != 0].ravel()))

    def cell_name(self, coefficient: Array, index: int) -> str:
        centre = self.cells.points[self.cells.corners[index]].mean(axis=0)
        return f"the cell around {place_name(centre)}"

    def assemble(self, terms: Terms) -> System:
        return CellSystem(self, terms)

    def layout(self, terms: Terms) -> Layout:
        return Layout(None, partial(np.full, self.n_nodes), self.mass, self.assemble(terms).mass)

    def function(self, values: Array) -> CellFunction:
        return CellFunction(self, values)

    def interpolate(self, data: Any, keyword: str) -> CellFunction:
        return CellFunction(self, np.full(self.n_nodes, self.at_nodes(data, keyword)))

    def resolution(self) -> Array:
        return np.ones(self.topology.n_edges, int)

    def describe(self) -> str:
        kind = "Q1" if self.cells.boxes else "P1"
        return f"{counted(self.n_nodes, 'node')}, {counted(self.cells.count, f'{kind} cell')}"


class CellSystem(System):
    """One element on each cell, with the coefficients of its centre."""

    space: CellSpace

    def __init__(self, space: CellSpace, terms: Terms) -> None:
        self.space, self.terms, self.size = space, terms, space.n_nodes

    @cached_property
    def operator(self) -> Operator:
        return self.space.form(self.terms.diffusion, self.terms.potential)

    @cached_property
    def load(self) -> Array:
        source = np.full(self.size, self.terms.source)
        return self.space.mass @ source if source.any() else source

    @cached_property
    def mass(self) -> Operator:
        observe = self.terms.observe
        return self.space.mass if (observe == 1).all() else self.space.form(0.0, observe)

    @cached_property
    def target(self) -> Array:
        return self.mass @ np.full(self.size, self.terms.target)

    def misfit(self, y: Array) -> float:
        error = y - self.terms.target
        return float(error @ (self.mass @ error)) / 2

    def state(self, y: Array) -> Function:
        return CellFunction(self.space, y)

    def adjoint(self, y: Array, p: Array) -> Function:
        return CellFunction(self.space, p)


class CellFunction(Function):
    """A function that is given by its values at the vertices. Along an edge it is linear."""

    space: CellSpace
    nodal = True

    def __init__(self, space: CellSpace, values: Array) -> None:
        self.space, self._values = space, frozen(values)

    @property
    def values(self) -> Array:
        return self._values

    def at_vertices(self) -> Array:
        return self._values

    def evaluate(self, edge: Array, s: Array) -> Array:
        topology = self.space.topology
        part = s / topology.lengths[edge]
        tail, head = self._values[topology.tails[edge]], self._values[topology.heads[edge]]
        return tail * (1 - part) + head * part

    def slope(self, edge: Array, s: Array) -> Array:
        topology = self.space.topology
        rise = self._values[topology.heads[edge]] - self._values[topology.tails[edge]]
        return rise / topology.lengths[edge]

    def breaks(self, edges: slice) -> tuple[Array, Array]:
        lengths = self.space.topology.lengths[edges]
        return np.arange(edges.start, edges.stop).repeat(2), np.outer(lengths, [0, 1]).ravel()

    def sample(self, points: Array) -> Array:
        """The values at rows of coordinates, and NaN outside the domain."""
        parts = (
            self.space.cells.locate(points[i : i + 2**16]) for i in range(0, len(points), 2**16)
        )
        return np.concatenate([(self._values[at] * weights).sum(axis=1) for at, weights in parts])

    def at_points(self, points: Array) -> Array:
        values = self.sample(points)
        if np.isnan(values).any():
            point = place_name(points[np.isnan(values).argmax()])
            raise ProblemError(f"the point {point} is outside the field's domain; give one inside")
        return values

    def integral(self) -> float:
        return float(self.space.weights @ self._values)

    def square(self, slopes: bool) -> float:
        space = self.space.consistent()
        form = space.form(1.0, 1.0) if slopes else space.mass
        return float(self._values @ (form @ self._values))
