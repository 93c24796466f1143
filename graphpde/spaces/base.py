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

from graphpde.arrays import Array
from graphpde.errors import ProblemError
from graphpde.linalg.operators import Operator, assembled
from graphpde.memory import require_memory
from graphpde.portable import by_record
from graphpde.spaces.elements import Elements
from graphpde.spaces.operands import Modes, Operands
from graphpde.spaces.terms import Terms
from graphpde.topology import Topology

COARSER = "use fewer intervals or a larger h, or intervals='exact' for data constant on each edge"


class Layout(NamedTuple):
    """Vectors with an entry for each node, or on a network for each node of each edge."""

    nodes: Array | None  # the node of each entry, unless that is its index
    expand: Callable[[Array], Array]  # makes one from a result of `Space.at_nodes`
    loads: Any  # the matrix that turns a source into a load
    inertia: Any  # the same with the capacity and the storage
    observed: Any  # the mass matrix of the observed region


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
    jumps = False  # whether data may, at a vertex
    is_exact = False  # its functions have a closed form between the nodes
    coarser_advice = COARSER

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
        """The number of the connected component of each of some nodes."""

    def mass_spectrum(self, dimension: int) -> tuple[float, float]:
        """Bounds on the eigenvalues of a mass matrix over its diagonal, inside or on facets."""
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

    def unfolded(self, samples: Array) -> Array:
        """A result of `at_nodes` with all of its entries, also where it is constant."""
        if samples.ndim == 2:
            return self.elements.node_means(samples)
        return np.full(self.n_nodes, samples)

    def at_nodes_or_corners(self, data: Any, keyword: str) -> Array:
        """Sample a source: like `at_nodes`, or like `per_corner` if it jumps between elements."""
        function = getattr(data, "function", data)
        if isinstance(function, Function) and function.jumps_inside:
            self.at_nodes(data, keyword)  # which refuses a field on another graph
            return function.on_elements(self)
        return self.at_nodes(data, keyword)

    def wind(self, data: Any, keyword: str) -> Array:
        """Sample an advection. On a network it is the velocity from first vertex to second."""
        return self.at_nodes(data, keyword)

    def flow(self, data: Any) -> Array:
        """Sample a flow, which has one value per edge."""
        raise ProblemError(
            "flow= is a volume per time along the edges of a network; on a grid or mesh, give a "
            "velocity as advection="
        )

    @property
    @abstractmethod
    def elements(self) -> Elements:
        """The cells or the intervals."""

    def facets(self, chosen: Array | slice = slice(None)) -> Elements:
        """Some facets of the boundary. A network has none: its boundary is separate points."""
        return Elements.at_nodes(self.n_nodes, np.empty(0, np.intp))

    @abstractmethod
    def boundary_elements(self) -> Elements:
        """What an integral over the boundary runs over: its facets, or else its points."""

    def on_facets(self, data: Any, keyword: str, chosen: Array) -> Array:
        """A function or a Field at the quadrature points of some `facets`, with a row for each."""
        return np.empty((0, 1))

    @abstractmethod
    def per_element(self, coefficient: Array) -> Array:
        """A result of `at_cells` with a value for each of `elements`, or one for all."""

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

    def totals(self, by_element: Array) -> Array:
        """Sum values on the `elements` over each edge of a network. Cells stay as they are."""
        return by_element

    @abstractmethod
    def gathered(self, by_corner: Array) -> Array:
        """The transpose of `per_corner` and `at_nodes`, for a value on each edge or cell."""

    def stretched(self, factor: float) -> Space:
        """The same space with longer edges."""
        raise ProblemError(
            "the edges of a grid or mesh have no lengths of their own; ask for a coefficient"
        )

    @abstractmethod
    def envelope(self, samples: Array, choose: np.ufunc) -> Array:
        """A result of `at_nodes` with one value at each node: at a jump, the one chosen."""

    @abstractmethod
    def between(self, named: Array) -> Array:
        """The coefficient that is 1 on the edges or cells whose vertices are all in a mask."""

    @abstractmethod
    def touched(self, coefficient: Array) -> Array:
        """The nodes of the intervals or cells on which a coefficient is not 0."""

    @abstractmethod
    def cell_name(self, coefficient: Array, index: int) -> str:
        """How messages speak of the place of a coefficient's entry."""

    @abstractmethod
    def assemble(self, terms: Terms) -> System:
        """The system for all nodes."""

    @abstractmethod
    def layout(self, terms: Terms) -> Layout:
        """How to integrate the results of `at_nodes`."""

    def corner_layout(self, terms: Terms) -> Layout:
        """Return the layout in which each element has corners of its own."""
        corners = self.elements.corners
        entries = np.arange(corners.size).reshape(corners.shape)
        return self._split_layout(terms, entries, lambda x: self.per_corner(x).ravel())

    def _split_layout(
        self, terms: Terms, entries: Array, expand: Callable[[Array], Array]
    ) -> Layout:
        """Return the layout in which the corners of the elements have these entries."""
        nodes = np.empty(entries.max() + 1, np.intp)
        nodes[entries] = self.elements.corners
        apart = replace(self.elements, size=len(nodes), corners=entries)
        system = self.assemble(terms)

        def tested(weight: Array) -> sparse.csr_array:
            mass = system.tested_mass(weight, apart)
            return apart.matrix(0.0, self.per_element(weight)) if mass is None else mass

        loads = inertia = observed = tested(np.ones(len(entries)))
        if terms.advection is not None or not terms.is_observed_evenly:
            observed = apart.matrix(0.0, self.per_element(terms.observe))
        if terms.capacity is not None:
            inertia = tested(terms.capacity)
        if terms.storage is not None:
            stored = np.pad(terms.storage, (self.n_nodes - len(terms.storage), 0))
            inertia = inertia + sparse.diags_array((stored / np.bincount(nodes))[nodes])
        return Layout(nodes, expand, loads, inertia, observed)

    def condense(self, terms: Terms) -> System:
        """The smallest system that has the same solution and the same objective."""
        return self.assemble(terms)

    def stepper(self, terms: Terms, shift: float) -> Stepper | None:
        """A faster way to solve with K + shift M than on all nodes, if there is one."""
        return None

    def spectrum(
        self, terms: Terms, robin: Array, free: Array, count: int
    ) -> tuple[Array, list[Function], Array]:
        """The lowest eigenvalues, their modes and the inflows of those, if the space `is_exact`."""
        raise NotImplementedError

    def keeps_constants(self, terms: Terms) -> bool:
        """Whether a constant state has no flux anywhere."""
        return True

    def reached(self, coefficient: Array) -> Array:
        """Some vertices, of each component on which a coefficient is not 0 and of no other."""
        return self.touched(coefficient)

    def has_elements_of(self, other: Space) -> bool:
        """Return whether another space on this graph has the same intervals or cells."""
        cells, others = self.topology.cells, other.topology.cells
        if cells and others:
            return cells.same(others)
        return np.array_equal(self.resolution(), other.resolution())

    def coarser(self) -> Space | None:
        """A space about half as fine, if that is worth having."""
        return None

    def refined(self, coarse: Space, rows: Array) -> Array:
        """Interpolate rows of values at the nodes of a `coarser` space."""
        return np.array([self.interpolate(coarse.function(row), "").values for row in rows])

    @property
    def separator(self) -> float:
        """About how many nodes it takes to cut the graph in two."""
        return float(self.n_nodes ** (1 - 1 / self.dimension))

    def fill(self) -> tuple[float, float]:
        """About the multiplications and entries of a Cholesky factor in minimum degree order."""
        separator = self.separator
        return 15 * separator**3, 25 * separator**2 + 30 * self.n_nodes

    def consistent(self) -> Space:
        """The same space without lumping."""
        return self

    @property
    def sides(self) -> Mapping[str, Array]:
        """The numbers of the `facets` in each named part of the boundary."""
        return {}

    def node_labels(self, nodes: Array) -> tuple[Hashable, ...]:
        """What users call these nodes."""
        return self.topology.labels.of(nodes)

    @abstractmethod
    def function(self, values: Array) -> Function:
        """The function with these values at the nodes."""

    @abstractmethod
    def interpolate(self, data: Any, keyword: str) -> Function:
        """The function that has the values of `data` at the nodes."""

    def function_of(self, samples: Array) -> Function:
        """Return the function that sampled data describes. On a network it keeps any jumps."""
        return self.function(self.unfolded(samples))

    def is_continuous(self, samples: Array) -> bool:
        """Return whether sampled data has only one value at each node, up to rounding."""
        return samples.ndim == 1

    def field(self, data: Any) -> Function:
        """Return the function that data describes. An array may have the values at the nodes."""
        return self.interpolate(data, "data")

    def initial_values(self, samples: Array, capacity: Array | None = None) -> Array:
        """Return one value at each node for sampled data. Where it jumps, its integral is kept."""
        return self.unfolded(samples)

    @abstractmethod
    def resolution(self) -> Array:
        """For each edge, the number of equal intervals in which to show a function."""

    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """Those that give this space."""

    def lumped_integrals(self, values: Array, share: Array | float = 1.0) -> Array:
        """∫ values on each edge or cell by the rule of `weights`, over a share of each element."""
        elements = self.elements
        return self.totals(share * elements.sizes * values[elements.corners].mean(axis=1))

    def restated(self, samples: Array) -> Any:
        """A saved result of `at_cells`, `at_nodes` or `wind`, as data that gives it again."""
        return samples

    def shown(self, samples: Array) -> Any:
        """A result of `at_cells` as data for users: a number or a plain array, if one will do."""
        return self.restated(samples)

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("space", topology=self.topology, accurate=self.accurate, **self.keywords())

    @abstractmethod
    def describe(self) -> str:
        """A few words for a repr."""

    @abstractmethod
    def finer_advice(self, width: float, factor: float) -> str:
        """How a user makes elements of this `width` smaller by a `factor`."""

    def trace_bound(self, robin: float, diffusion: float) -> float:
        """A potential that outweighs the Robin coefficient −`robin` on any mesh."""
        return np.inf

    def advise(self, terms: Terms, may_be_exact: bool) -> None:  # noqa: B027
        """Tell the user if the space is too coarse for this equation."""

    def require_memory(self, bytes_per_node: float, what: str) -> None:
        """Refuse work that takes so much memory, beside the scratch space for one whole edge."""
        scratch = 0 if self.topology.cells else 150 * float(self.resolution().max())
        what = f"{what} on {self.n_nodes:,} nodes"
        require_memory(bytes_per_node * self.n_nodes + scratch, what, self.coarser_advice)

    def chunks(self, size: int) -> Iterator[slice]:
        """Runs of edges with about `size` intervals each."""
        self.require_memory(0, "evaluating a function")
        ends = np.cumsum(self.resolution())
        cuts = np.searchsorted(ends, np.arange(size, ends[-1], size), side="right")
        for start, stop in pairwise(np.unique([0, *cuts, len(ends)]).tolist()):
            yield slice(start, stop)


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
        """The values at the vertices."""

    @abstractmethod
    def evaluate(self, edge: Array, s: Array) -> Array:
        """The values at the given places."""

    @abstractmethod
    def slope(self, edge: Array, s: Array) -> Array:
        """The derivatives along the edges at the given places."""

    @abstractmethod
    def breaks(self, edges: slice) -> tuple[Array, Array]:
        """Places on these edges, their ends included, between which the function is smooth."""

    @property
    def detailed(self) -> Function:
        """The function to draw, which may be on a finer mesh than `values` are."""
        return self

    def at_points(self, points: Array) -> Array:
        """The values at rows of coordinates, for a function on cells."""
        raise NotImplementedError

    def on_elements(self, space: Space) -> Array:
        """Return the values at the corners of each element of a space, as seen from inside it."""
        return space.per_corner(space.at_nodes(self, "a field"))

    def integral(self) -> float:
        """The integral over the whole graph."""
        return float(self.along_edges(self.evaluate).sum())

    def square(self, slopes: bool) -> float:
        """The squared L2 norm, or with `slopes` the squared H1 norm."""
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
        """Gauss's rule in parts: a run of edges, and places on them with their weights."""
        nodes, weights = np.polynomial.legendre.leggauss(self.gauss_points)
        for edges in self.space.chunks(2**16):
            edge, s = self.breaks(edges)
            first = np.flatnonzero((edge[:-1] == edge[1:]) & (s[:-1] < s[1:]))
            half = (s[first + 1] - s[first]) / 2
            for node, weight in zip(nodes, weights, strict=True):
                yield edges, edge[first], s[first] + half * (node + 1), weight * half


def merged_breaks(functions: Iterable[Function], edges: slice) -> tuple[Array, Array]:
    """The `breaks` of all."""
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
        """½‖y − target‖² on the observed region."""

    @abstractmethod
    def state(self, y: Array) -> Function:
        """The solution that has the values `y` at this system's nodes."""

    @abstractmethod
    def adjoint(self, y: Array, p: Array) -> Function:
        """The adjoint of the state `y` that has the values `p` at this system's nodes."""

    def blocks(self) -> Blocks:
        """Those of a system on all nodes of a mesh."""
        space = self.space
        terms = self.terms
        elements = space.elements
        diffusion = terms.diffusion if terms.anisotropy is None else terms.anisotropy
        data = (
            x if x.ndim > 1 else space.per_element(x) for x in (diffusion, terms.steady_potential)
        )
        mass = elements.blocks(elements.forms(0.0, 1.0))
        return Blocks(elements.blocks(elements.forms(*data)), mass, mass)

    def on_edges(self, y: Array) -> tuple[Array, Array]:
        """What each edge adds to the residual at its tail and head, as two rows, and to the misfit.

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
        """The matrix of ∫ weight y w, if the test functions w are not the basis.

        The elements may be taken `apart`, with nodes of their own.
        """
        return None

    def weighted_mass(self, weight: Array) -> sparse.csr_array:
        """The matrix of ∫ weight y w with the equation's test functions, on all nodes."""
        if (tested := self.tested_mass(weight)) is not None:
            return tested
        return assembled(self.space.assemble(replace(self.terms, observe=weight)).mass)

    def capacity_mass(self) -> sparse.csr_array:
        """The matrix of ∂y/∂t, with the capacity and the storage, on all nodes."""
        return self._mass_with_points(self.terms.capacities, self.terms.storage)

    def inertia_mass(self) -> sparse.csr_array:
        """That of a wave's ∂²y/∂t², with the point masses."""
        assert self.terms.inertia is not None
        return self._mass_with_points(self.terms.inertia, self.terms.point_mass)

    def _mass_with_points(self, weight: Array, at_vertices: Array | None) -> sparse.csr_array:
        mass = self.weighted_mass(weight)
        if at_vertices is None:
            return mass
        return mass + sparse.diags_array(np.pad(at_vertices, (self.size - len(at_vertices), 0)))

    @property
    def definite(self) -> bool:
        """Whether the operator is known to have no negative eigenvalue."""
        return bool(self.terms.potential.min() >= 0)


class Timed(ABC):
    """A function on a graph that changes in time."""

    @abstractmethod
    def at_time(self, time: float) -> Any:
        """The steady data that it is at a time."""


class Stepper(ABC):
    """Solves with K + shift M in two halves, between which the caller solves on `system`.

    Its vectors have `size` entries, in whatever order makes that fast.
    """

    system: System
    size: int
    slots: Array  # an entry that holds the value of each node

    @abstractmethod
    def pack(self, samples: Array) -> Array:
        """A result of `Space.at_nodes` as a vector."""

    @abstractmethod
    def pack_nodes(self, values: Array) -> Array:
        """Values at the nodes as a vector."""

    @abstractmethod
    def reduce(
        self, previous: Array, drive: Array | None, weight: float | None, out: Array
    ) -> Array:
        """Condense the load ``shift inertia previous + M drive`` to `system`, and prepare `out`.

        With a `weight`, the step is an adjoint one: the inertia is transposed, and the drive is
        multiplied by the weight and by that of the misfit.
        """

    @abstractmethod
    def complete(self, kept: Array, out: Array) -> None:
        """Turn the prepared `out` into the solution that has the values `kept` on `system`."""

    @abstractmethod
    def square(self, vector: Array) -> float:
        """The squared L2 norm on the observed region."""

    @abstractmethod
    def operands(self) -> Operands | None:
        """What a compiled loop needs to do `reduce` and `complete`, if that is faster."""

    def modes(self, solves: int) -> Modes | None:
        """A smaller model of the eliminated nodes for so many solves, if there is one."""
        return None
