"""Functions that are linear or multilinear on the cells of a grid or mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from graphpde.linalg import stencil
from graphpde.linalg.chebyshev import chebyshev
from graphpde.linalg.kronecker import Axis, Kronecker
from graphpde.linalg.operators import Assembled, Operator
from graphpde.spaces.base import Function, MeshSpace, Space, System
from graphpde.spaces.cells.vectors import matrices_on_cells, vectors_on_cells
from graphpde.spaces.data.points import CellPoints
from graphpde.spaces.data.sampling import Sampled, at_places, function_in, on_cells
from graphpde.spaces.elements import Elements
from graphpde.spaces.terms import Terms
from graphpde.spaces.transport import WindOnCells
from graphpde.support.arrays import Array, frozen, is_uniform
from graphpde.support.errors import ProblemError, counted
from graphpde.topology import Topology
from graphpde.topology.cells import PerElement, place_name
from graphpde.topology.domains.lattice import Lattice
from graphpde.topology.labels import Labels


class CellSpace(MeshSpace):
    """Its nodes are the vertices. Sampled data with a single entry is the same everywhere.

    An `accurate` space integrates functions by quadrature, where another interpolates them: a
    potential has a value at each point of the rule, and a source or a target is projected.
    """

    coarser_advice = "use a coarser grid"
    has_facets = True

    def __init__(self, topology: Topology, lumped: bool = False, accurate: bool = False) -> None:
        assert topology.cells is not None
        self.topology = topology
        self.cells = topology.cells
        self.lumped = lumped
        self.dimension = self.cells.dimension
        self.accurate = accurate

    @property
    def n_nodes(self) -> int:
        return self.topology.n_vertices

    def mass_spectrum(self, dimension: int) -> tuple[float, float]:
        if self.lumped or not self.cells.boxes:
            return super().mass_spectrum(dimension)
        return 0.5**dimension, 1.5**dimension

    @cached_property
    def elements(self) -> Elements:
        cells = self.cells
        self.require_memory(60 * 3**self.dimension, "assembling the matrices")
        return Elements.between(
            cells.points, cells.corners, cells.boxes, self.lumped, alike=cells.boxes
        )

    def facets(self, chosen: Array | slice = slice(None)) -> Elements:
        """Return some facets of the boundary."""
        cells = self.cells
        facets = Elements.between(cells.points, cells.facets[chosen], cells.boxes, self.lumped)
        # Data on the boundary may have kinks of its own, and there are few facets.
        return (
            replace(facets, points_per_axis=48 if self.dimension == 2 else 4)
            if self.accurate
            else facets
        )

    def boundary_elements(self) -> Elements:
        return self.facets()

    def on_facets(self, data: Any, keyword: str, chosen: Array) -> Array:
        facets = self.facets(chosen)
        if function := function_in(data, self.topology, keyword):
            places = [facets.quadrature_points(axis).ravel() for axis in range(self.dimension)]
            values = function.at_points(np.column_stack(places))
        else:
            count = len(chosen) * len(facets.rule.weights)
            points = CellPoints(self.dimension, count, facets.quadrature_points)
            values = at_places(data, keyword, points)
        return values.reshape(len(chosen), -1)

    @property
    def sides(self) -> Mapping[str, Array]:
        return self.cells.sides

    @property
    def regions(self) -> Mapping[str, Array]:
        return self.cells.regions

    def finer_advice(self, width: float, factor: float) -> str:
        return f"use G.refined({int(np.ceil(np.log2(factor)))})"

    def form(self, diffusion: Array | float, potential: Array | float) -> Operator:
        """Return the matrix of ∫ diffusion ∇y · ∇w + potential y w."""
        cells = self.cells
        a = np.atleast_1d(diffusion)
        c = np.atleast_1d(potential)
        if not isinstance(cells, Lattice) or cells.mask is not None or a.ndim > 1:
            return Assembled(self.elements.matrix(a, c), self.dimension)
        separable = cells.boxes or self.dimension == 1  # simplices are near to finite differences
        overlap = stencil.overlap(lumped=not separable)
        axes = tuple(Axis(n, h, overlap) for n, h in zip(cells.shape, cells.steps, strict=True))
        if separable and is_uniform(a, c):
            return Kronecker(axes, a.item(0), c.item(0), self.lumped)
        like = Kronecker(
            axes, float(a.mean()), max(float(c.mean()), 0.0), self.lumped or not separable
        )
        return Assembled(
            self.elements.matrix(a, c), self.dimension, like=like if a.max() < 8 * a.min() else None
        )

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

    def coarser(self) -> MeshSpace | None:
        cells = self.cells.coarser()
        if cells is None:
            return None
        topology = Topology.of_cells(cells)  # the user's labels mean nothing on it
        return CellSpace(
            replace(topology, labels=Labels(range(-topology.n_vertices, 0))),
            self.lumped,
            self.accurate,
        )

    def refined(self, coarse: Space, rows: Array) -> Array:
        """Interpolate rows from a coarser space. A node that its mask leaves out gets 0."""
        assert coarse.topology.cells is not None
        corners, weights = coarse.topology.cells.locate(self.cells.points)
        weights = np.nan_to_num(weights)
        return np.array([(row[corners] * weights).sum(axis=1) for row in rows])

    def at_cells(self, data: Any, keyword: str) -> Array:
        if self.accurate and keyword == "potential" and callable(data):
            values = self._at_points(data, keyword)
            return values[0, :1] if is_uniform(values) else values
        if self.accurate and np.shape(data) == (self.cells.count, len(self.elements.rule.weights)):
            return np.array(data, float)
        return on_cells(data, keyword, self.topology, at_nodes=False)

    def at_nodes(self, data: Any, keyword: str, infinite: bool = False) -> Array:
        if self.accurate and callable(data) and not infinite:
            load = self.elements.load(self._at_points(data, keyword))
            mass = self.mass
            spectrum = self.mass_spectrum(self.dimension)
            return chebyshev(mass.__matmul__, 1 / mass.diagonal(), spectrum, 1e-14)(load)
        return on_cells(data, keyword, self.topology, at_nodes=True, infinite=infinite)

    def _at_points(self, function: Any, keyword: str) -> Array:
        count = self.cells.count * len(self.elements.rule.weights)
        points = CellPoints(self.dimension, count, self.elements.quadrature_points)
        return at_places(function, keyword, points).reshape(self.cells.count, -1)

    def at_cells_or_matrices(self, data: Any, keyword: str) -> tuple[Array, Array | None]:
        values = matrices_on_cells(data, keyword, self.topology)
        return (values, None) if values.ndim == 1 else (np.linalg.eigvalsh(values)[:, 0], values)

    def velocity(self, data: Any, keyword: str) -> Array:
        return vectors_on_cells(data, keyword, self.topology)

    def per_element(self, coefficient: Array) -> Array:
        return coefficient if coefficient.ndim == 1 else coefficient.mean(axis=1)

    def per_corner(self, samples: Array) -> Array:
        if samples.ndim == 2:
            return samples
        return np.broadcast_to(samples, self.n_nodes)[self.cells.corners]

    def source(self, data: Any, keyword: str) -> Array:
        if isinstance(data, Sampled) and data.values.shape == self.cells.corners.shape:
            return data.values
        return super().source(data, keyword)

    def gathered(self, by_corner: Array) -> Array:
        corners = self.cells.corners
        sizes = self.cells.sizes()
        around = np.bincount(corners.ravel(), sizes.repeat(corners.shape[1]))
        return sizes * (np.bincount(corners.ravel(), by_corner.ravel()) / around)[corners].sum(
            axis=1
        )

    def envelope(self, samples: Array, choose: np.ufunc) -> Array:
        return np.broadcast_to(samples, self.n_nodes)

    def between(self, named: Array) -> Array:
        return named[self.cells.corners].all(axis=1).astype(float)

    def touched(self, coefficient: Array) -> Array:
        if len(coefficient) == 1:
            return np.flatnonzero(np.full(self.n_nodes, coefficient[0] != 0))
        return np.flatnonzero(
            np.bincount(self.cells.corners[self.per_element(abs(coefficient)) != 0].ravel())
        )

    def cell_name(self, coefficient: Array, index: int) -> str:
        centre = self.cells.points[self.cells.corners[index]].mean(axis=0)
        return f"the cell around {place_name(centre)}"

    def assemble(self, terms: Terms) -> System:
        plain = CellSystem(self, terms)
        return plain if terms.advection is None else WindOnCells(plain)

    def unfolded_mass(self) -> tuple[Array, Operator]:
        return np.arange(self.n_nodes), self.mass

    def function(self, values: Array) -> CellFunction:
        return CellFunction(self, values)

    def interpolate(self, data: Any, keyword: str) -> CellFunction:
        return CellFunction(self, np.full(self.n_nodes, self.at_nodes(data, keyword)))

    def resolution(self) -> Array:
        return np.ones(self.topology.n_edges, int)

    def keywords(self) -> dict[str, Any]:
        return {"mass": "lumped" if self.lumped else "consistent"}

    def restated(self, samples: Array) -> Any:
        if len(samples) == 1:
            return samples[0]
        return Sampled(samples) if samples.ndim == 1 else samples.view(PerElement)

    def shown(self, samples: Array) -> Any:
        if len(samples) == 1:
            return samples[0]
        return samples.view(PerElement) if len(samples) == self.n_nodes else samples

    def describe(self) -> str:
        kind = "Q1" if self.cells.boxes else "P1"
        return f"{counted(self.n_nodes, 'node')}, {counted(self.cells.count, f'{kind} cell')}"


class CellSystem(System):
    """One element on each cell, with the coefficients of its centre."""

    space: CellSpace

    def __init__(self, space: CellSpace, terms: Terms) -> None:
        self.space = space
        self.terms = terms
        self.size = space.n_nodes

    @cached_property
    def operator(self) -> Operator:
        terms = self.terms
        diffusion = terms.diffusion if terms.anisotropy is None else terms.anisotropy
        return self.space.form(diffusion, terms.potential)

    @cached_property
    def load(self) -> Array:
        if self.terms.source.ndim == 2:
            return self.space.elements.corner_load(self.terms.source)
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
        self.space = space
        self._values = frozen(values)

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

    def at_points(self, points: Array) -> Array:
        parts = (
            self.space.cells.locate(points[i : i + 2**16]) for i in range(0, len(points), 2**16)
        )
        values = np.concatenate([(self._values[at] * weights).sum(axis=1) for at, weights in parts])
        return require_inside(values, points)

    def integral(self) -> float:
        return float(self.space.weights @ self._values)

    def square(self, slopes: bool) -> float:
        space = self.space.consistent()
        form = space.form(1.0, 1.0) if slopes else space.mass
        return float(self._values @ (form @ self._values))


def require_inside(values: Array, points: Array) -> Array:
    """Refuse the values at some points if one is NaN, as it is outside the domain."""
    if np.isnan(values).any():
        point = place_name(points[np.isnan(values).argmax()])
        raise ProblemError(f"the point {point} is outside the field's domain; give one inside")
    return values
