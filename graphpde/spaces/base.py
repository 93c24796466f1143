"""What the layers above may ask of any space, of its systems, and of its functions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.linalg.operators import Operator, assembled
from graphpde.spaces.elements import Elements
from graphpde.spaces.lanes import Lanes
from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.support.memory import require_memory
from graphpde.support.portable import by_record
from graphpde.topology import Topology

COARSER = "use fewer intervals or a larger h, or intervals='exact' for data constant on each edge"


class Blocks(NamedTuple):
    """The matrices of each element, or one for all, with a row for each test function."""

    operator: Array  # of the steady equation
    tested: Array  # ∫ y w with the equation's test functions
    mass: Array  # the same with the basis


class Space(ABC):
    """Functions on a graph, described by their values at nodes. The vertices are the last nodes."""

    topology: Topology
    dimension = 1
    lumped = False
    accurate = False
    has_facets = False
    jumps = False  # whether data may jump at a vertex
    is_exact = False  # its functions have a closed form between the nodes
    coarser_advice = COARSER

    @property
    def meshed(self) -> MeshSpace:
        """This space, for work that needs intervals or cells. A space without those is refused."""
        if not isinstance(self, MeshSpace):
            raise ProblemError(
                "intervals='exact' is for steady problems and for plug flow, with controls at "
                "vertices and without advection or reaction; give a number of intervals"
            )
        return self

    @property
    @abstractmethod
    def n_nodes(self) -> int:
        """The number of nodes."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """The integral of each node's basis function."""

    @property
    def vertex_weights(self) -> Array:
        """The last of `weights`."""
        return self.weights[-self.topology.n_vertices :]

    @abstractmethod
    def components(self, nodes: Array) -> Array:
        """Return the number of the connected component of each of some nodes."""

    def mass_spectrum(self, dimension: int) -> tuple[float, float]:
        """Return bounds on the eigenvalues of a mass matrix over its diagonal."""
        return (1.0, 1.0) if self.lumped else (0.5, 1 + dimension / 2)

    @abstractmethod
    def at_cells(self, data: Any, keyword: str) -> Array:
        """Sample a coefficient."""

    @abstractmethod
    def at_nodes(self, data: Any, keyword: str, infinite: bool = False) -> Array:
        """Sample a source, a target or a bound, which on a network may jump at a vertex."""

    def at_cells_or_matrices(self, data: Any, keyword: str) -> tuple[Array, Array | None]:
        """Sample a coefficient; or the least eigenvalues of a matrix, and then that too."""
        if isinstance(data, list | tuple | np.ndarray) and np.ndim(data) == 2:
            raise ProblemError(
                f"{keyword} is a number along an edge; a matrix needs a grid or mesh"
            )
        return self.at_cells(data, keyword), None

    def facets(self, chosen: Array | slice = slice(None)) -> Elements:
        """Return some facets of the boundary. A network has separate points, and none."""
        return Elements.at_nodes(self.n_nodes, np.empty(0, np.intp))

    @abstractmethod
    def boundary_elements(self) -> Elements:
        """Return what an integral over the boundary runs over: its facets, or else its points."""

    def on_facets(self, data: Any, keyword: str, chosen: Array) -> Array:
        """Return data at the quadrature points of some `facets`, with a row for each."""
        return np.empty((0, 1))

    def totals(self, by_element: Array) -> Array:
        """Sum values on the `elements` over each edge of a network. Cells stay as they are."""
        return by_element

    @abstractmethod
    def gathered(self, by_corner: Array) -> Array:
        """Return the transpose of `per_corner` and `at_nodes`, for a value on each edge or cell."""

    @abstractmethod
    def between(self, named: Array) -> Array:
        """Return the coefficient that is 1 on the edges or cells between masked vertices."""

    @abstractmethod
    def cell_name(self, coefficient: Array, index: int) -> str:
        """Return how messages speak of the place of a coefficient's entry."""

    @abstractmethod
    def assemble(self, terms: Terms) -> System:
        """Return the system for all nodes."""

    def condense(self, terms: Terms) -> System:
        """Return the smallest system that has the same solution and the same objective."""
        return self.assemble(terms)

    def keeps_constants(self, terms: Terms) -> bool:
        """Return whether a constant state has no flux anywhere."""
        return True

    def has_elements_of(self, other: Space) -> bool:
        """Return whether another space on this graph has the same intervals or cells."""
        cells, others = self.topology.cells, other.topology.cells
        if cells and others:
            return cells.same(others)
        return np.array_equal(self.resolution(), other.resolution())

    def coarser(self) -> MeshSpace | None:
        """Return a space about half as fine, if that is worth having."""
        return None

    @property
    def separator(self) -> float:
        """About how many nodes it takes to cut the graph in two."""
        return float(self.n_nodes ** (1 - 1 / self.dimension))

    def fill(self) -> tuple[float, float]:
        """Estimate the multiplications and the entries of a Cholesky factor."""
        separator = self.separator
        return 15 * separator**3, 25 * separator**2 + 30 * self.n_nodes

    def consistent(self) -> Space:
        """Return the same space without lumping."""
        return self

    @property
    def sides(self) -> Mapping[str, Array]:
        """The numbers of the `facets` in each named part of the boundary."""
        return {}

    @property
    def regions(self) -> Mapping[str, Array]:
        """The numbers of the cells in each named region."""
        return {}

    def node_labels(self, nodes: Array) -> tuple[Hashable, ...]:
        """Return what users call these nodes."""
        return self.topology.labels.of(nodes)

    def is_continuous(self, samples: Array) -> bool:
        """Return whether sampled data has only one value at each node, up to rounding."""
        return samples.ndim == 1

    @abstractmethod
    def resolution(self) -> Array:
        """Return for each edge the number of equal intervals in which to show a function."""

    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """Return the keywords that give this space."""

    def restated(self, samples: Array) -> Any:
        """Return saved samples as data from which sampling gives them again."""
        return samples

    def shown(self, samples: Array) -> Any:
        """Return a result of `at_cells` for users: as a number or a plain array, if it can."""
        return self.restated(samples)

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("space", topology=self.topology, accurate=self.accurate, **self.keywords())

    @abstractmethod
    def describe(self) -> str:
        """Return a few words for a repr."""

    @abstractmethod
    def finer_advice(self, width: float, factor: float) -> str:
        """Return how a user makes elements of this `width` smaller by a `factor`."""

    def trace_bound(self, robin: float, diffusion: float) -> float:
        """Return a potential that outweighs the Robin coefficient −`robin` on any mesh."""
        return np.inf

    def advise(self, terms: Terms, may_be_exact: bool) -> None:  # noqa: B027
        """Tell the user if the space is too coarse for this equation."""

    def require_memory(self, bytes_per_node: float, what: str) -> None:
        """Refuse work that takes so much memory, beside the scratch space for one whole edge."""
        scratch = 0 if self.topology.cells else 150 * float(self.resolution().max())
        what = f"{what} on {self.n_nodes:,} nodes"
        require_memory(bytes_per_node * self.n_nodes + scratch, what, self.coarser_advice)

    def chunks(self, size: int) -> Iterator[slice]:
        """Return runs of edges with about `size` intervals each."""
        self.require_memory(0, "evaluating a function")
        ends = np.cumsum(self.resolution())
        cuts = np.searchsorted(ends, np.arange(size, ends[-1], size), side="right")
        for start, stop in pairwise(np.unique([0, *cuts, len(ends)]).tolist()):
            yield slice(start, stop)

    @abstractmethod
    def source(self, data: Any, keyword: str) -> Array:
        """Sample a source like `at_nodes`, or like `per_corner` if it jumps between elements."""

    @abstractmethod
    def reached(self, coefficient: Array) -> Array:
        """Return some vertices of just those components on which a coefficient is not 0."""

    @abstractmethod
    def lumped_integrals(self, values: Array, share: Array | float = 1.0) -> Array:
        """Return the lumped ∫ values on each edge or cell, over a share of each element."""


class SpaceWithLengths(Space):
    """A space on a graph whose edges have lengths of their own, as those of a network do."""

    @abstractmethod
    def stretched(self, factor: float) -> Space:
        """Return the same space with longer edges."""


class SpaceWithSpectrum(Space):
    """A space that finds its eigenvalues without matrices."""

    @abstractmethod
    def spectrum(
        self, terms: Terms, robin: Array, free: Array, count: int
    ) -> tuple[Array, list[Function], Array]:
        """Return the lowest eigenvalues, their modes, and the inflows of those."""


class MeshSpace(Space):
    """A space with a mesh, whose `elements` are intervals or cells."""

    def unfolded(self, samples: Array) -> Array:
        """Return a result of `at_nodes` with all of its entries, also where it is constant."""
        if samples.ndim == 2:
            return self.elements.node_means(samples)
        return np.full(self.n_nodes, samples)

    def source(self, data: Any, keyword: str) -> Array:
        function = getattr(data, "function", data)
        if isinstance(function, Function) and function.jumps_inside:
            self.at_nodes(data, keyword)  # which refuses a field on another graph
            return function.on_elements(self)
        return self.at_nodes(data, keyword)

    def velocity(self, data: Any, keyword: str) -> Array:
        """Sample an advection. On a network it is the velocity from first vertex to second."""
        return self.at_nodes(data, keyword)

    @property
    @abstractmethod
    def elements(self) -> Elements:
        """The cells or the intervals."""

    @abstractmethod
    def per_element(self, coefficient: Array) -> Array:
        """Return a result of `at_cells` with a value for each of `elements`, or one for all."""

    @abstractmethod
    def per_corner(self, samples: Array) -> Array:
        """Return sampled data at the corners of each of the `elements`.

        Samples with two axes are such values already. They are how data that jumps between
        elements is kept.
        """

    @property
    def owners(self) -> Array:
        """The edge or cell of each of the `elements`."""
        return np.arange(len(self.elements.corners))

    @abstractmethod
    def envelope(self, samples: Array, choose: np.ufunc) -> Array:
        """Return a result of `at_nodes` with one value at each node: at a jump, the one chosen."""

    @abstractmethod
    def touched(self, coefficient: Array) -> Array:
        """Return the nodes of the intervals or cells on which a coefficient is not 0."""

    @abstractmethod
    def unfolded_mass(self) -> tuple[Array, Any]:
        """Return the node of each entry of a result of `unfolded`, and their mass matrix."""

    @property
    def lanes(self) -> Lanes | None:
        """The layout in which the time loop eliminates the nodes inside the edges of a network."""
        return None

    def reached(self, coefficient: Array) -> Array:
        return self.touched(coefficient)

    def refined(self, coarse: MeshSpace, rows: Array) -> Array:
        """Interpolate rows of values at the nodes of a `coarser` space."""
        return np.array([self.interpolate(coarse.function(row), "").values for row in rows])

    @abstractmethod
    def function(self, values: Array) -> Function:
        """Return the function with these values at the nodes."""

    @abstractmethod
    def interpolate(self, data: Any, keyword: str) -> Function:
        """Return the function that has the values of `data` at the nodes."""

    def function_of(self, samples: Array) -> Function:
        """Return the function that sampled data describes. On a network it keeps any jumps."""
        return self.function(self.unfolded(samples))

    def field(self, data: Any) -> Function:
        """Return the function that data describes. An array may have the values at the nodes."""
        return self.interpolate(data, "data")

    def initial_values(self, samples: Array, capacity: Array | None = None) -> Array:
        """Return one value at each node for sampled data. Where it jumps, its integral is kept."""
        return self.unfolded(samples)

    def lumped_integrals(self, values: Array, share: Array | float = 1.0) -> Array:
        elements = self.elements
        return self.totals(share * elements.sizes * values[elements.corners].mean(axis=1))


class Function(ABC):
    """A function on a graph. A place is an edge and the distance from its tail.

    Where the function jumps at a vertex, `evaluate` gives the value on the edge that is asked for.
    """

    space: Space

    #: Whether the values at the nodes of each edge or cell fail to describe it; see `on_elements`.
    jumps_inside = False

    #: Whether it is the interpolant of its `values`.
    nodal = False

    #: The Gauss points that integrate its square to rounding between two `breaks`.
    gauss_points = 2

    @property
    @abstractmethod
    def values(self) -> Array:
        """The values at the nodes of `space`."""

    @abstractmethod
    def at_vertices(self) -> Array:
        """Return the values at the vertices."""

    @abstractmethod
    def evaluate(self, edge: Array, s: Array) -> Array:
        """Return the values at the given places."""

    @abstractmethod
    def slope(self, edge: Array, s: Array) -> Array:
        """Return the derivatives along the edges at the given places."""

    @abstractmethod
    def breaks(self, edges: slice) -> tuple[Array, Array]:
        """Return places on these edges, with their ends, between which it is smooth."""

    @property
    def detailed(self) -> Function:
        """The function to draw, which may be on a finer mesh than `values` are."""
        return self

    def at_points(self, points: Array) -> Array:
        """Return the values at rows of coordinates, for a function on cells."""
        raise NotImplementedError

    def on_elements(self, space: MeshSpace) -> Array:
        """Return the values at the corners of each element of a space, as seen from inside it."""
        return space.per_corner(space.at_nodes(self, "a field"))

    def integral(self) -> float:
        """Return the integral over the whole graph."""
        return float(self.along_edges(self.evaluate).sum())

    def square(self, slopes: bool) -> float:
        """Return the squared L2 norm, or with `slopes` the squared H1 norm."""
        square = self.along_edges(lambda edge, s: self.evaluate(edge, s) ** 2)
        if slopes:
            square += self.along_edges(lambda edge, s: self.slope(edge, s) ** 2)
        return float(square.sum())

    def along_edges(self, integrand: Callable[[Array, Array], Array]) -> Array:
        """Integrate ``integrand(edge, s)`` over each edge, piecewise between the `breaks`."""
        totals = np.zeros(self.space.topology.n_edges)
        for edges, edge, s, weights in self.quadrature():
            totals[edges] += np.bincount(edge - edges.start, weights * integrand(edge, s))
        return totals

    def quadrature(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Return Gauss's rule in parts: a run of edges, and places on them with their weights."""
        nodes, weights = np.polynomial.legendre.leggauss(self.gauss_points)
        for edges in self.space.chunks(2**16):
            edge, s = self.breaks(edges)
            first = np.flatnonzero((edge[:-1] == edge[1:]) & (s[:-1] < s[1:]))
            half = (s[first + 1] - s[first]) / 2
            for node, weight in zip(nodes, weights, strict=True):
                yield edges, edge[first], s[first] + half * (node + 1), weight * half


def merged_breaks(functions: Iterable[Function], edges: slice) -> tuple[Array, Array]:
    """Return the `breaks` of several functions together."""
    edge, s = map(np.concatenate, zip(*(f.breaks(edges) for f in functions), strict=True))
    order = np.lexsort((s, edge))
    return edge[order], s[order]


class System(ABC):
    """An equation and its misfit on `size` nodes, the vertices last.

    The state solves ``operator @ y = load`` at free nodes, and the gradient of its misfit is
    ``mass @ y − target``.
    """

    space: Space
    terms: Terms
    size: int

    @property
    @abstractmethod
    def operator(self) -> Operator: ...

    @property
    @abstractmethod
    def load(self) -> Array: ...

    @property
    @abstractmethod
    def mass(self) -> Any:
        """An operator or a sparse matrix."""

    @property
    @abstractmethod
    def target(self) -> Array: ...

    @abstractmethod
    def misfit(self, y: Array) -> float:
        """Return ½‖y − target‖² on the observed region."""

    @abstractmethod
    def state(self, y: Array) -> Function:
        """Return the solution that has the values `y` at this system's nodes."""

    @abstractmethod
    def adjoint(self, y: Array, p: Array) -> Function:
        """Return the adjoint of the state `y` that has the values `p` at this system's nodes."""

    def blocks(self) -> Blocks:
        """Return the matrices of each element, for a system on all nodes of a mesh."""
        space = self.space
        terms = self.terms
        elements = space.meshed.elements
        diffusion = terms.diffusion if terms.anisotropy is None else terms.anisotropy
        data = (
            x if x.ndim > 1 else space.meshed.per_element(x)
            for x in (diffusion, terms.steady_potential)
        )
        mass = elements.blocks(elements.forms(0.0, 1.0))
        return Blocks(elements.blocks(elements.forms(*data)), mass, mass)

    def on_edges(self, y: Array) -> tuple[Array, Array]:
        """Return what each edge adds to the residual at its tail and head, and to the misfit.

        It is for a system on the vertices alone.
        """
        raise NotImplementedError

    @cached_property
    def carried_out(self) -> Array:
        """The speed or flow with which the state is carried out of a network at each node."""
        return np.zeros(self.size)

    @property
    def tests(self) -> Array | None:
        """For each element, its test functions in terms of its basis, if a flow has its own."""
        return None

    def tested_mass(self, weight: Array, apart: Elements | None = None) -> sparse.csr_array | None:
        """Return the matrix of ∫ weight y w, if the test functions w are not the basis.

        The elements may be taken `apart`, with nodes of their own.
        """
        return None

    def weighted_mass(self, weight: Array, at_vertices: Array | None = None) -> Any:
        """Return the operator of ∫ weight y w with the equation's test functions, on all nodes.

        Weights `at_vertices` are added to its diagonal.
        """
        if (mass := self.tested_mass(weight)) is None:
            mass = self.space.assemble(replace(self.terms, observe=weight)).mass
        if at_vertices is None:
            return mass
        return assembled(mass) + sparse.diags_array(
            np.pad(at_vertices, (self.size - len(at_vertices), 0))
        )

    def capacity_mass(self) -> Any:
        """Return the operator of ∂y/∂t, with the capacity and the storage, on all nodes."""
        return self.weighted_mass(self.terms.capacities, self.terms.storage)

    def inertia_mass(self) -> Any:
        """Return the operator of a wave's ∂²y/∂t², with the inertia and the point masses."""
        assert self.terms.inertia is not None
        return self.weighted_mass(self.terms.inertia, self.terms.point_mass)

    @property
    def definite(self) -> bool:
        """Whether the operator is known to have no negative eigenvalue."""
        return bool(self.terms.potential.min() >= 0)


class Timed(ABC):
    """A function on a graph that changes in time."""

    @abstractmethod
    def at_time(self, time: float) -> Any:
        """Return the function at one time, as steady data."""
