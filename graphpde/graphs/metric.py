"""The metric graph: a network whose edges are intervals."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from graphpde import archive
from graphpde.arrays import Array, is_integer
from graphpde.control import ControlProblem, ControlResult
from graphpde.control.placement import place_controls
from graphpde.equations.conditions import Conditions
from graphpde.equations.eigenmodes import eigenmodes
from graphpde.equations.statement import semilinear, state_equation
from graphpde.errors import GraphError, ProblemError, counted
from graphpde.fields import Field, TimeField
from graphpde.files import PathLike
from graphpde.graphs import convert, lines, tables
from graphpde.spaces import ExtendedGraph, Space, space_on
from graphpde.spaces.exact import ExactSpace
from graphpde.spaces.system import sample_terms
from graphpde.spaces.time import TimeGrid, at_step, check_time, in_time
from graphpde.topology import Topology, libraries
from graphpde.topology.records import topology_record
from graphpde.topology.simplify import simplify

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MetricGraph:
    """An immutable network with a length for each edge, on which PDEs can be posed.

    Build one with a ``from_`` method or with `graphpde.read_graph`. Loops, parallel edges and
    several components are allowed. Edges of length 0 are contracted and isolated vertices dropped,
    each with a `GraphWarning`.

    Examples
    --------
    >>> import graphpde as gp
    >>> G = gp.MetricGraph.from_edges([("a", "b"), ("b", "c")], lengths=[1.0, 2.5])
    >>> G
    <MetricGraph: 3 vertices, 2 edges, total length 3.5>
    >>> G.boundary
    ('a', 'c')
    """

    def __init__(self, topology: Topology) -> None:
        if not isinstance(topology, Topology):
            raise TypeError(
                "use MetricGraph.from_networkx, from_igraph, from_scipy or from_edges to build one"
            )
        vars(self)["_topology"] = topology

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        length: Any = None,
        pos: Any = None,
        *,
        reciprocal: str = "merge",
        boundary: Any = None,
    ) -> Self:
        """Convert any networkx graph, with its labels, attributes, positions and curves.

        Parameters
        ----------
        graph
            A Graph, DiGraph, MultiGraph or MultiDiGraph. It is not changed.
        length
            An attribute's name, a number, one value for each of ``graph.edges``, ``"euclidean"``,
            or ``"geodesic"`` (metres, from longitude and latitude). By default, the attribute
            length, len, distance or dist in any letter case, or 1 if there is none.
        pos
            A dictionary by label, an array, or the names of one or more vertex attributes. By
            default, the attributes pos, or x, y and z, or lon and lat. An edge attribute
            ``geometry`` (a LineString, its WKT, or a list of points) gives an edge its curve.
        reciprocal : {"merge", "keep"}
            Whether opposite arcs of equal length in a directed graph are one edge or two.
        boundary
            Labels. By default, where the vertex attribute ``boundary`` is True, or the leaves.
        """
        return cls._network(convert.from_networkx(graph).build(length, pos, reciprocal, boundary))

    @classmethod
    def from_igraph(
        cls,
        graph: Any,
        length: Any = None,
        pos: Any = None,
        *,
        reciprocal: str = "merge",
        boundary: Any = None,
    ) -> Self:
        """Convert an igraph graph, as in `from_networkx`.

        The labels are the vertex attribute ``name`` if its values are distinct, else the indices.
        """
        return cls._network(convert.from_igraph(graph).build(length, pos, reciprocal, boundary))

    @classmethod
    def from_scipy(
        cls,
        matrix: Any,
        length: Any = None,
        pos: Any = None,
        *,
        labels: Iterable[Hashable] | None = None,
        loops: bool | None = None,
        reciprocal: str = "merge",
        boundary: Any = None,
    ) -> Self:
        """Convert a sparse or dense adjacency matrix, as in `from_networkx`.

        Each nonzero entry is an arc, row by row, and its value is the attribute ``weight``: pass
        ``length="weight"`` if the entries are lengths. An array of lengths has one for each entry,
        or for each edge.

        Parameters
        ----------
        labels
            One for each row; 0, 1, ... by default.
        loops
            Whether entries on the diagonal are loops. By default they are, unless it is full.
        """
        draft = convert.from_scipy(matrix, labels, loops)
        if np.ndim(length) == 1 and len(length) != len(draft.tails):
            draft = convert.undirected(draft)
        return cls._network(draft.build(length, pos, reciprocal, boundary))

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[Any],
        lengths: Any = None,
        pos: Any = None,
        *,
        vertices: Iterable[Hashable] | None = None,
        attributes: Mapping[str, Any] | None = None,
        boundary: Any = None,
    ) -> Self:
        """Build from pairs of labels, keeping their order and direction.

        Parameters
        ----------
        lengths, pos, boundary
            As in `from_networkx`. An array `pos` has a row for each of `vertices`; without those,
            row i is for the label i if the labels are 0, 1, ...
        vertices
            The order of the labels; by default, that in which they first appear.
        attributes
            For each name, one value per edge.
        """
        draft = convert.from_edges(edges, vertices, attributes)
        if vertices is None:
            pos = convert.rows_by_label(pos, draft.labels)
        return cls._network(draft.build(lengths, pos, boundary=boundary))

    @classmethod
    def from_pandas(
        cls,
        edges: Any,
        source: Any = None,
        target: Any = None,
        length: Any = None,
        *,
        nodes: Any = None,
        pos: Any = None,
        directed: bool = False,
        boundary: Any = None,
    ) -> Self:
        """Build from a data frame, or a dictionary of columns, with a row for each edge.

        Parameters
        ----------
        source, target
            The columns with the two ends; by default, those whose names say so. The other columns
            become attributes.
        length, pos, boundary
            As in `from_networkx`.
        nodes
            A frame with the coordinates and attributes of the vertices. Their labels are its index,
            or a column such as ``id``.
        directed
            Whether the rows are arcs, of which opposite ones with equal lengths are one edge.
        """
        draft = replace(tables.from_pandas(edges, source, target, nodes), directed=directed)
        draft = tables.with_length_column(draft) if length is None else draft
        return cls._network(draft.build(length, pos, boundary=boundary))

    @classmethod
    def from_lines(
        cls,
        shapes: Any,
        length: Any = None,
        *,
        snap: float = 0.0,
        crossings: bool = False,
        boundary: Any = None,
    ) -> Self:
        """Build from lines, cutting each where another one ends on one of its points.

        Parameters
        ----------
        shapes
            A GeoJSON dictionary, an object with ``__geo_interface__`` such as a GeoDataFrame or a
            shapely geometry, or a list of those. Properties become attributes.
        length
            By default ``"geodesic"`` for longitude and latitude, and otherwise ``"euclidean"``.
            A property named here is shared among the pieces of its feature.
        snap
            The distance within which an end meets a point; metres for longitude and latitude.
        crossings
            Whether lines also join where they share a point at which neither ends.
        boundary
            Labels, which are 0, 1, ... in the order in which the lines reach the vertices.
        """
        draft = lines.from_lines(shapes, length, snap, crossings, geojson=False)
        return cls._network(draft.build(boundary=boundary))

    @property
    def topology(self) -> Topology:
        """The arrays behind the graph. Not part of the stable interface."""
        topology: Topology = vars(self)["_topology"]
        return topology

    @cached_property
    def vertices(self) -> tuple[Hashable, ...]:
        """The labels of the vertices."""
        return tuple(self.topology.labels.names)

    @cached_property
    def edges(self) -> tuple[tuple[Hashable, Hashable], ...]:
        """The edges as pairs of labels. Arc length runs from the first to the second."""
        labels, topology = self.topology.labels, self.topology
        return tuple(zip(labels.of(topology.tails), labels.of(topology.heads), strict=True))

    @property
    def boundary(self) -> tuple[Hashable, ...]:
        """The labels of the boundary vertices: the leaves, unless others were given."""
        return self.topology.labels.of(self.topology.boundary)

    @property
    def lengths(self) -> Array:
        """The length of each edge."""
        return self.topology.lengths

    @property
    def positions(self) -> Array | None:
        """A row of coordinates for each vertex, or None."""
        return self.topology.positions

    @property
    def edge_attributes(self) -> Mapping[Any, Array]:
        """For each name, one value per edge; None where an edge has none."""
        return MappingProxyType(self.topology.edge_attributes)

    @property
    def vertex_attributes(self) -> Mapping[Any, Array]:
        """For each name, one value per vertex; None where a vertex has none."""
        return MappingProxyType(self.topology.vertex_attributes)

    @property
    def notes(self) -> tuple[str, ...]:
        """All that was changed or assumed on the way from the input to this graph."""
        return self.topology.notes

    @property
    def n_vertices(self) -> int:
        """The number of vertices."""
        return self.topology.n_vertices

    @property
    def n_edges(self) -> int:
        """The number of edges."""
        return self.topology.n_edges

    @property
    def total_length(self) -> float:
        """The sum of the lengths."""
        return float(self.lengths.sum())

    def sample_vertices(self, count: int, seed: Any = 0) -> list[Hashable]:
        """The labels of `count` distinct random vertices. `seed` may be a numpy Generator."""
        if not is_integer(count) or not 0 <= count <= self.n_vertices:
            raise GraphError(
                f"cannot sample {count!r} vertices; give a whole number up to {self.n_vertices}"
            )
        chosen = np.random.default_rng(seed).choice(self.n_vertices, count, replace=False)
        return list(self.topology.labels.of(np.sort(chosen)))

    def largest_component(self) -> Self:
        """The connected component with the most vertices."""
        return self._of(self.topology.largest_component())

    def simplify(self, keep: Any = None, by: str | Iterable[str] = ()) -> Self:
        """Merge each chain of vertices of degree 2 into one curved edge of the same length.

        Where an attribute differs along a chain, numbers are averaged by length, and anything
        else becomes None. The boundary and one vertex of each bare ring stay.

        Parameters
        ----------
        keep
            The labels of vertices to spare.
        by
            Edge attributes. A vertex at which one of them changes is spared.

        Examples
        --------
        >>> import graphpde as gp
        >>> gp.MetricGraph.from_edges(zip("abcd", "bcde")).simplify(keep="c").edges
        (('a', 'c'), ('c', 'e'))
        """
        return self._of(simplify(self.topology, keep, by))

    def save(self, path: PathLike) -> None:
        """Save the graph for `graphpde.load`. A failure leaves an earlier file whole."""
        archive.write(path, "graph", {"graph": topology_record(self.topology)})

    def to_networkx(self, create_using: Any = None) -> Any:
        """A networkx graph with the attributes, and ``length``, ``pos`` and ``geometry``.

        It is a Graph, or a MultiGraph if there are parallel edges, unless `create_using` names
        one of the four classes. A directed one has one arc for each edge.
        """
        return libraries.to_networkx(self.topology, create_using)

    def to_igraph(self, directed: bool = False) -> Any:
        """An igraph graph like that of `to_networkx`, with the labels in the attribute ``name``."""
        return libraries.to_igraph(self.topology, directed)

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the graph with its boundary marked, and return the axes.

        `style` may hold ``color``, ``linewidth``, ``title``, and ``labels`` to write the vertices'
        names, which is the default for up to 30 of them.
        """
        from graphpde.plotting import draw_graph

        return draw_graph(self.topology, ax, **style)

    def extended(
        self, intervals: Any = None, *, h: Any = None, mass: str = "consistent"
    ) -> ExtendedGraph:
        """The graph with its edges cut into intervals, and its finite element matrices.

        Parameters
        ----------
        intervals
            The number of equal intervals on each edge, or one number per edge; 16 by default.
        h
            In place of that, the greatest length of an interval.
        mass : {"consistent", "lumped"}
        """
        space = self._meshed(intervals, h, mass)
        if not isinstance(space, ExtendedGraph):
            raise ProblemError(
                "extended cuts the edges of a network, and this graph has cells; its matrices are "
                "G.stiffness and G.mass"
            )
        return space

    def field(
        self, data: Any, *, intervals: Any = None, h: Any = None, time: TimeGrid | None = None
    ) -> Field:
        """Interpolate data. Where its edges disagree, a vertex takes the mean of their values."""
        space, data = self._meshed(intervals, h), self.topology.flat(data)
        frames = in_time(
            data, "data", check_time(time), lambda x: Field(space.interpolate(x, "data")), 0
        )
        if time is None:
            return frames[0]
        return TimeField(time.times, [at_step(frames, k, time) for k in range(time.steps + 1)])

    def solve(
        self,
        source: Any = 0.0,
        *,
        diffusion: Any = 1.0,
        advection: Any = None,
        potential: Any = 0.0,
        reaction: Any = None,
        boundary_reaction: Any = None,
        dirichlet: Any = None,
        robin: Any = 0.0,
        flux: Any = 0.0,
        time: TimeGrid | None = None,
        initial: Any = 0.0,
        intervals: Any = None,
        h: Any = None,
        mass: str = "consistent",
        progress: bool | None = None,
    ) -> Field:
        """Solve −(diffusion y')' + potential y = source, with y continuous at the vertices.

        Parameters
        ----------
        source, diffusion, potential : data
            A number, one value per edge, the name of an edge attribute, a `Field`, or a vectorized
            function of one argument with the arrays x, y, z, edge, s (arc length) and length.
        advection
            A wind w, which adds w · ∇y: a signed speed along each edge, or a vector on cells.
        reaction, boundary_reaction
            A term R(y) inside, or in the boundary condition: a numpy polynomial, or a function
            with its two derivatives.
        dirichlet
            Fixed values: a dictionary by label, or data on the boundary.
        robin, flux
            At every other vertex, Σ diffusion ∂y/∂n + robin y = flux, so a positive flux flows
            in. Each is a dictionary by label, or data on the rest of the boundary.
        time, initial
            With a `TimeGrid`, the equation gains ∂y/∂t and starts from the data `initial`, and the
            result is a `TimeField`. `source`, `dirichlet` and `flux` may then read ``p.t``, or
            have a row for each step.
        progress
            Whether to show a bar. By default, on a terminal or notebook once work takes seconds.
        intervals, h, mass
            As in `extended`. ``intervals="exact"`` solves the continuous problem, for data that is
            constant on each edge.

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("depot", "a"), ("a", "b")])
        >>> G.solve(source=1.0, dirichlet={"depot": 0.0}).at_vertices()
        array([0. , 1.5, 2. ])
        """
        equation = state_equation(
            space_on(self.topology, intervals, h, mass),
            source=source,
            diffusion=diffusion,
            potential=potential,
            dirichlet=dirichlet,
            robin=robin,
            flux=flux,
            time=time,
            initial=initial,
            advection=advection,
            reacts=reaction is not None or boundary_reaction is not None,
        )
        if nonlinear := semilinear(equation, reaction, boundary_reaction):
            return nonlinear.linearized(nonlinear.solve(np.empty(0), None, progress)).state(
                np.empty(0)
            )
        return equation.state(np.empty(0), progress)

    def eigenmodes(
        self,
        count: int = 6,
        *,
        diffusion: Any = 1.0,
        potential: Any = 0.0,
        dirichlet: Any = None,
        robin: Any = 0.0,
        intervals: Any = None,
        h: Any = None,
        mass: str = "consistent",
    ) -> tuple[Array, list[Field]]:
        """The lowest eigenvalues of −(diffusion y')' + potential y, and their orthonormal modes.

        The keywords are those of `solve`. A repeated eigenvalue is listed as often as it occurs.

        Examples
        --------
        >>> import graphpde as gp
        >>> values, modes = gp.datasets.star(3).eigenmodes(4, dirichlet=0, intervals=256)
        >>> (values / np.pi**2).round(3)
        array([0.25, 1.  , 1.  , 2.25])
        """
        space = self._meshed(intervals, h, mass)
        conditions = Conditions.read(space, dirichlet, robin, None)
        return eigenmodes(space, sample_terms(space, diffusion, potential), conditions, count)

    def control_problem(self, kind: str, **keywords: Any) -> ControlProblem:
        """State a "dirichlet", "neumann" or "distributed" problem without solving it."""
        return ControlProblem(self, kind, keywords)

    def dirichlet_control(self, beta: float, **keywords: Any) -> ControlResult:
        """Choose the values u at some vertices that minimize ½‖y − target‖² + ½ beta Σu².

        Parameters
        ----------
        beta : float
            The cost of the control.
        sparsity : float
            The weight of its L1 norm, which makes it exactly 0 where it would do little.
        regularization : {"L2", "H1"}
            The norm that beta weighs, for a control that is a function.
        controls : labels or region, default ``G.boundary``
            The vertices whose values are chosen.
        inputs : list or dictionary of data
            For the other two kinds: fields, of which the control is a combination.
        target : data or None, default 1
        observe : region, default everywhere
            Where the target is tracked. A region is data that is true or false.
        outflow, outflow_weight
            Wanted outflows by label, and the weight of their squared errors.
        control_cost, state_cost : data
            Linear terms: a price of the control, and one of the state on the boundary.
        bounds : (low, high)
            Each is None, data, one value per control, or a dictionary by label.
        state_bounds, penalty
            Bounds on the state. They are exact, or with a penalty cost ‖excess‖² / (2 penalty).
        source, diffusion, advection, potential, reaction, boundary_reaction, dirichlet, robin, flux
            The state equation, as in `solve`. Under a reaction, the optimum is a local one.
        time, initial, intervals, h, mass
            As in `solve`. In time, the objective is τ times its sum over the steps, and `target`
            and `bounds` may change from step to step.
        discretization : {"nodal", "variational", "space-time"}
            For the other two kinds: a control with values at the nodes, one that is never put on
            the mesh, or one that is constant on the simplices of a mesh of space and time.
        refine : int
            The rounds of adaptive refinement of that mesh.
        method : {"auto", "newton", "interior-point"}
            Active sets, or path following. The default chooses by the problem.
        barrier : float
            A fixed factor by which the barrier falls, in place of the predictor-corrector.
        solver : {"auto", "reduced", "direct", "minres", "gmres"}
            CG on the controls of the condensed problem, or a solver for the optimality system.
        preconditioner : name, None or callable
            ``"jacobi"`` for "reduced"; ``"simple"``, ``"two-term"``, ``"matching"``, ``"robust"``
            or ``"scaled"`` for "minres" and "gmres", and ``"permuted"`` for "gmres".
        inner : {"factorization", "amg"}
            How those invert their blocks.
        restart : int
            The iterations after which GMRES restarts.
        tol : float, default 1e-8
            The bound on ``result.residual``.
        max_iterations : int
            A limit for the optimizer's steps, and for the iterations of each linear solve.
        progress : bool
            Whether to show a bar. By default, on a terminal or notebook once work takes seconds.

        Examples
        --------
        >>> import graphpde as gp
        >>> r = gp.datasets.star(3).dirichlet_control(beta=1e-2, potential=1, bounds=(0, 1.2))
        >>> r.controls, r.control
        ((1, 2, 3), array([1.2, 1.2, 1.2]))
        """
        return self.control_problem("dirichlet", beta=beta, **keywords).solve()

    def neumann_control(self, beta: float, **keywords: Any) -> ControlResult:
        """Choose the inflow u at some vertices, or through a part of the boundary.

        There, diffusion ∂y/∂n + robin y = flux + u. The keywords are those of `dirichlet_control`.
        With potential 0 and no fixed value, the inflow balances the source, and the level of the
        state is chosen with it.

        Examples
        --------
        >>> import graphpde as gp
        >>> r = gp.datasets.star(4).neumann_control(beta=1e-2, source=-1.0)
        >>> r.control
        array([1., 1., 1., 1.])
        """
        return self.control_problem("neumann", beta=beta, **keywords).solve()

    def distributed_control(self, beta: float, **keywords: Any) -> ControlResult:
        """Choose a source u, everywhere or on the region `controls`.

        The keywords are those of `dirichlet_control`. A region may also be given as labels, for all
        that lies between them, or on a network as a list of edges.

        Examples
        --------
        >>> import graphpde as gp
        >>> S = gp.GridGraph((33, 33))
        >>> hill = lambda p: np.sin(np.pi * p.x) * np.sin(np.pi * p.y)
        >>> r = S.distributed_control(beta=1e-4, target=hill, dirichlet=0)
        >>> round(r.control.at([0.5, 0.5]), 3)
        19.013
        """
        return self.control_problem("distributed", beta=beta, **keywords).solve()

    def place_controls(
        self, k: int, beta: float, kind: str = "neumann", **keywords: Any
    ) -> ControlResult:
        """Choose `k` vertices to control, and solve the problem with those alone.

        The sparsity is lowered until a few times `k` candidates act. Those that do least are
        dropped, and others are tried in exchange. The choice is good, and need not be the best.

        Parameters
        ----------
        kind : {"neumann", "dirichlet"}
        controls : labels or region, default all vertices that are not fixed
            The candidates. The chosen ones are the result's ``controls``.
        **keywords
            As in `dirichlet_control`.

        Examples
        --------
        >>> import graphpde as gp
        >>> path = gp.MetricGraph.from_edges(zip(range(20), range(1, 21)))
        >>> hill = lambda p: abs(p.edge - 4.5) < 2
        >>> path.place_controls(1, beta=1e-3, potential=1, target=hill).controls
        (5,)
        """
        return place_controls(self, k, kind, {"beta": beta, **keywords})

    def __repr__(self) -> str:
        return (
            f"<MetricGraph: {counted(self.n_vertices, 'vertex', 'vertices')}, "
            f"{counted(self.n_edges, 'edge')}, total length {self.total_length:.6g}>"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"graphs are immutable; build a new one to change {name}")

    def _meshed(self, intervals: Any, h: Any, mass: str = "consistent") -> Space:
        if isinstance(space := space_on(self.topology, intervals, h, mass), ExactSpace):
            raise ProblemError("this needs a mesh; give a number of intervals in place of 'exact'")
        return space

    @classmethod
    def _of(cls, topology: Topology) -> Self:
        graph = object.__new__(cls)
        MetricGraph.__init__(graph, topology)
        return graph

    @classmethod
    def _network(cls, topology: Topology) -> Self:
        return cls(topology)
