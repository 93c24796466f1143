"""The metric graph: a network whose edges are intervals."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from graphpde.graphs import convert, lines, tables
from graphpde.graphs.attributes import DegreeView, with_attributes
from graphpde.graphs.problems import Problems
from graphpde.spaces.data.types import Region
from graphpde.support import archive
from graphpde.support.arrays import Array, is_integer, is_mask
from graphpde.support.errors import GraphError, Habits, counted, listing, warn
from graphpde.support.files import PathLike, is_picture
from graphpde.support.portable import by_record, subclass_of
from graphpde.topology import Topology, frames, libraries
from graphpde.topology.cleaning import drop_isolated_vertices
from graphpde.topology.crs import parsed
from graphpde.topology.records import topology_record
from graphpde.topology.simplify import simplify
from graphpde.topology.splitting import split

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MetricGraph(Problems, Habits):
    """A network whose edges have lengths, on which you can solve and control PDEs.

    Do not call ``MetricGraph(...)`` yourself. Build a graph with one of these:

    - `from_networkx` or `from_igraph`, for a graph of those libraries;
    - `from_edges`, for pairs of vertex labels;
    - `from_pandas`, for a table with a row for each edge;
    - `from_scipy`, for an adjacency matrix;
    - `from_lines`, for geometry such as a GeoDataFrame;
    - `graphpde.read_graph`, for a file;
    - `graphpde.datasets`, for a ready-made network.

    Then call `solve` for an equation, `dirichlet_control`, `neumann_control` or
    `distributed_control` for an optimal control, `fit` to fit coefficients, or `system` for several
    species.

    A graph cannot be changed after it is built. It may have loops, parallel edges and several
    components. Edges of length 0 are contracted and isolated vertices are dropped, each with a
    `GraphWarning`.

    Examples
    --------
    >>> import graphpde as gp
    >>> G = gp.MetricGraph.from_edges([("a", "b"), ("b", "c")], lengths=[1.0, 2.5])
    >>> G
    <MetricGraph: 3 vertices, 2 edges, total length 3.5>
    >>> G.boundary
    ('a', 'c')
    """

    _habits: ClassVar = {
        "nodes vs": "G.vertices, or G.vertex_attributes",
        "number_of_nodes order vcount": "G.n_vertices",
        "number_of_edges ecount": "G.n_edges",
        "neighbors adj get_edge_data has_edge": "G.to_networkx(), or G.edges",
        "add_edge add_node remove_edge remove_node": "G.to_networkx() to edit a copy, or G.split",
        "draw": "G.plot()",
    }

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
        boundary: Region | None = None,
    ) -> Self:
        """Convert a networkx graph, and keep its labels, attributes, positions and curves.

        The new graph's ``notes`` say which lengths and positions were taken.

        Parameters
        ----------
        graph : networkx graph
            A Graph, DiGraph, MultiGraph or MultiDiGraph. It is not changed.
        length : str, float or array, optional
            The edge lengths: the name of an attribute, a number, one value for each of
            ``graph.edges``, ``"euclidean"``, or ``"geodesic"`` (metres, from longitude and
            latitude). The default is an attribute called length, len, distance or dist, in any
            letter case and with any unit. Without one, the edges' curves are measured. Without
            curves, every length is 1.
        pos : dictionary, array, str or list of str, optional
            The positions of the vertices: a dictionary by label, an array, or the names of one or
            more vertex attributes. The default is the attribute pos, or x, y and z, or lon and lat.
            An edge attribute ``geometry`` (a LineString, its WKT text, or a list of points) gives
            an edge its curve.

        Returns
        -------
        MetricGraph

        Examples
        --------
        >>> import graphpde as gp
        >>> import networkx as nx
        >>> gp.MetricGraph.from_networkx(nx.path_graph(4), length=2.0)
        <MetricGraph: 4 vertices, 3 edges, total length 6>

        Other Parameters
        ----------------
        reciprocal : {"merge", "keep"}, default "merge"
            Whether two opposite arcs of equal length in a directed graph become one edge or two.
        boundary : labels, optional
            The boundary vertices. The default is the vertices whose attribute ``boundary`` is True,
            or else the leaves.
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
        boundary: Region | None = None,
    ) -> Self:
        """Convert an igraph graph, by the rules of `from_networkx`.

        The labels are the vertex attribute ``name`` if its values are distinct, else the indices.

        Parameters
        ----------
        graph : igraph.Graph
            The graph to convert. It is not changed.
        length : optional
            As in `from_networkx`.
        pos : optional
            As in `from_networkx`.
        reciprocal : {"merge", "keep"}
            As in `from_networkx`.
        boundary : labels, optional
            As in `from_networkx`.

        Returns
        -------
        MetricGraph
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
        boundary: Region | None = None,
    ) -> Self:
        """Convert a sparse or dense adjacency matrix, by the rules of `from_networkx`.

        Each nonzero entry is an arc, and the arcs are ordered row by row. The entry's value becomes
        the attribute ``weight``. Pass ``length="weight"`` if the entries are lengths. An array of
        lengths has one for each entry, or for each edge.

        Parameters
        ----------
        matrix : sparse or dense matrix
            A row and a column for each vertex.
        length : optional
            As in `from_networkx`.
        pos : optional
            As in `from_networkx`.
        labels
            The vertex labels, one for each row. The default is 0, 1, ...
        loops
            Whether entries on the diagonal are loops. By default they are, unless the whole
            diagonal is nonzero.
        reciprocal : {"merge", "keep"}
            As in `from_networkx`.
        boundary : labels, optional
            As in `from_networkx`.

        Returns
        -------
        MetricGraph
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
        reciprocal: str | None = None,
        boundary: Region | None = None,
    ) -> Self:
        """Build a graph from pairs of labels, keeping their order and direction.

        Parameters
        ----------
        edges : iterable of pairs
            The labels at the two ends of each edge.
        lengths, pos, boundary
            As in `from_networkx`. An array `pos` has a row for each of `vertices`. If `vertices` is
            not given and the labels are 0, 1, ..., row i belongs to the label i.
        vertices
            All labels, in the order wanted. By default they are ordered by first appearance.
        attributes
            For each name, one value per edge.
        reciprocal : {"merge", "keep"}, optional
            What to do if most edges are listed from both ends. By default both stay, with a
            warning.

        Returns
        -------
        MetricGraph
        """
        draft = convert.from_edges(edges, vertices, attributes)
        if vertices is None:
            pos = convert.rows_by_label(pos, draft.labels)
        return cls._network(draft.build(lengths, pos, reciprocal, boundary, repeats="warn"))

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
        reciprocal: str | None = None,
        boundary: Region | None = None,
    ) -> Self:
        """Build a graph from a data frame, or a dictionary of columns, with a row for each edge.

        Parameters
        ----------
        edges : DataFrame or dictionary of columns
            The table of edges.
        source, target
            The columns with the two ends; by default, those whose names say so. The other columns
            become attributes.
        length, pos, boundary
            As in `from_networkx`.
        nodes
            A frame with the coordinates and attributes of the vertices. Their labels are its index,
            or a column such as ``id``.
        directed
            Whether the rows are directed arcs. Two opposite arcs of equal length then become one
            edge.
        reciprocal : {"merge", "keep"}, optional
            What to do if most edges are listed from both ends. By default both stay, with a
            warning.

        Returns
        -------
        MetricGraph
        """
        draft = replace(tables.from_pandas(edges, source, target, nodes), directed=directed)
        return cls._network(draft.build(length, pos, reciprocal, boundary, repeats="warn"))

    @classmethod
    def from_lines(
        cls,
        shapes: Any,
        length: Any = None,
        *,
        snap: float = 0.0,
        crossings: bool = False,
        reciprocal: str | None = None,
        boundary: Region | None = None,
    ) -> Self:
        """Build a graph from geometric lines, such as streets, rivers or pipes.

        A line is cut into two edges wherever another line ends on one of its points.

        Parameters
        ----------
        shapes
            A GeoJSON dictionary, an object with ``__geo_interface__`` such as a GeoDataFrame or a
            shapely geometry, or a list of those. Properties become attributes.
        length
            By default ``"geodesic"`` for longitude and latitude, and otherwise ``"euclidean"``.
            A property named here gives the length of a feature, which is divided among its pieces.
        snap
            The distance within which an end meets another line; metres for longitude and latitude.
        crossings
            Whether lines also join where they share a point at which neither ends.
        reciprocal : {"merge", "keep"}, optional
            What to do with a line that is drawn once in each direction. By default it is one edge,
            with a warning.
        boundary
            The labels of the boundary vertices. The labels are 0, 1, ..., in the order in which the
            lines reach the vertices.

        Returns
        -------
        MetricGraph
        """
        draft = lines.from_lines(shapes, length, snap, crossings, geojson=False)
        return cls._network(draft.build(None, None, reciprocal, boundary))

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
        labels = self.topology.labels
        topology = self.topology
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
    def crs(self) -> Any:
        """The reference system of the positions: a ``pyproj.CRS``, text without pyproj, or None."""
        return parsed(self.topology.crs) or self.topology.crs

    @property
    def edge_attributes(self) -> Mapping[Any, Array]:
        """The edge attributes by name, with one value per edge, and None for a missing one."""
        return MappingProxyType(self.topology.edge_attributes)

    @property
    def vertex_attributes(self) -> Mapping[Any, Array]:
        """The vertex attributes by name, with one value per vertex, and None for a missing one."""
        return MappingProxyType(self.topology.vertex_attributes)

    @property
    def notes(self) -> tuple[str, ...]:
        """Notes on everything that was changed or assumed in building the graph from its input."""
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

    @property
    def degree(self) -> DegreeView:
        """The number of edge ends at each vertex, as in networkx.

        ``G.degree[v]`` and ``G.degree(v)`` give the degree of one vertex, and ``dict(G.degree)``
        all degrees. ``G.degree(weight="length")`` sums an edge attribute.
        """
        return DegreeView(self.topology, self.topology.degrees)

    def sample_vertices(self, count: int, seed: Any = 0) -> list[Hashable]:
        """Return the labels of `count` distinct random vertices.

        Parameters
        ----------
        count : int
            How many to draw.
        seed : int or numpy Generator
            The seed of the random numbers.

        Returns
        -------
        list
        """
        if not is_integer(count) or not 0 <= count <= self.n_vertices:
            raise GraphError(
                f"cannot sample {count!r} vertices; give a whole number up to {self.n_vertices}"
            )
        chosen = np.random.default_rng(seed).choice(self.n_vertices, count, replace=False)
        return list(self.topology.labels.of(np.sort(chosen)))

    def largest_component(self) -> Self:
        """Return the connected component with the most vertices.

        Returns
        -------
        MetricGraph
        """
        return self._of(self.topology.largest_component())

    def subgraph(self, vertices: Iterable[Hashable]) -> Self:
        """Return the graph of the edges between some vertices, without any isolated vertices.

        Parameters
        ----------
        vertices : labels
            The vertices to keep. Unknown labels are left out, with a warning.

        Returns
        -------
        MetricGraph
        """
        network = self._as_network("subgraph")
        labels = vertices if is_mask(vertices) else network.labels.as_list(vertices)
        if not is_mask(labels) and (unknown := [x for x in labels if x not in network.labels]):
            warn(f"subgraph left out {listing(unknown)}, since the graph has no such vertex")
            labels = [x for x in labels if x in network.labels]
        inside = np.zeros(self.n_vertices, bool)
        inside[network.labels.find(labels, "vertices", GraphError)] = True
        edges = np.flatnonzero(inside[network.tails] & inside[network.heads])
        if not len(edges):
            raise GraphError("no edge joins two of these vertices; name both ends of an edge")
        part = network.with_edges(edges).with_vertices(np.flatnonzero(inside))
        return self._of(drop_isolated_vertices(part))

    def split(self, points: Any = None, *, at: Any = None, within: float | None = None) -> Self:
        """Return the graph with new vertices inside edges, for sensors, doses or controls there.

        The parts of an edge keep its direction, curve and attributes. If a place is already a
        vertex, the new label becomes a second label of that vertex.

        Parameters
        ----------
        points : dictionary or GeoSeries, optional
            For each new label, coordinates or a shapely point. The new vertex is at the nearest
            place on the network.
        at : dictionary, optional
            For each new label, ``(edge, s)`` as in `Field.at`.
        within : float, optional
            How far a point may lie from the network; in metres for longitude and latitude. The
            default is the length of the nearest edge or of the median edge, whichever is greater.

        Returns
        -------
        MetricGraph

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("a", "b")], 4.0, pos={"a": (0, 0), "b": (4, 0)})
        >>> H = G.split({"leak": (1.0, 0.2)})
        >>> H.edges, H.lengths
        ((('a', 'leak'), ('leak', 'b')), array([1., 3.]))
        """
        return self._of(split(self._as_network("split"), points, at, within))

    def with_attributes(self, **attributes: Any) -> Self:
        """Return the graph with more attributes, which survive `split`, `simplify` and `subgraph`.

        Parameters
        ----------
        **attributes
            For each name: one value for each edge, or else for each vertex; a dictionary or Series
            by label; one value for all edges; or a function or `Field`, for its mean on each edge.

        Returns
        -------
        MetricGraph

        Examples
        --------
        >>> import graphpde as gp
        >>> gp.datasets.star(2).with_attributes(area=[0.5, 2.0]).edge_attributes["area"]
        array([0.5, 2. ])
        """
        return self._of(with_attributes(self._as_network("with_attributes"), attributes))

    def simplify(self, keep: Any = None, by: str | Iterable[str] = ()) -> Self:
        """Merge each chain of vertices of degree 2 into one curved edge of the same length.

        Where an attribute differs along a chain, numbers are averaged by length, and anything else
        becomes None. The boundary vertices are kept, and so is one vertex of each component that is
        just a ring.

        Parameters
        ----------
        keep
            The labels of vertices that must not be removed.
        by
            Names of edge attributes. A vertex at which one of them changes is kept.

        Returns
        -------
        MetricGraph

        Examples
        --------
        >>> import graphpde as gp
        >>> gp.MetricGraph.from_edges(zip("abcd", "bcde")).simplify(keep="c").edges
        (('a', 'c'), ('c', 'e'))
        """
        return self._of(simplify(self.topology, keep, by))

    def save(self, path: PathLike) -> None:
        """Save the graph for `graphpde.load`.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file stays intact. If the name ends
            like a picture's, as with ``.png``, the picture of `plot` is saved instead.
        """
        if is_picture(path):
            self.plot(path)
            return
        archive.write(path, "graph", {"graph": topology_record(self.topology)})

    def to_networkx(self, create_using: Any = None) -> Any:
        """Return a networkx graph with all attributes, plus ``length``, ``pos`` and ``geometry``.

        A directed graph has one arc for each edge.

        Parameters
        ----------
        create_using : networkx graph class, optional
            By default a Graph, or a MultiGraph if there are parallel edges.

        Returns
        -------
        networkx graph
        """
        return libraries.to_networkx(self.topology, create_using)

    def to_igraph(self, directed: bool = False) -> Any:
        """Return an igraph graph with the attributes of `to_networkx`, and the labels in ``name``.

        Parameters
        ----------
        directed : bool
            Whether each edge is an arc from its first vertex to its second.

        Returns
        -------
        igraph.Graph
        """
        return libraries.to_igraph(self.topology, directed)

    def to_pandas(self, of: str = "edges") -> Any:
        """Return a table of the edges, with ``source``, ``target``, ``length`` and the attributes.

        Parameters
        ----------
        of : {"edges", "vertices"}
            What each row is.

        Returns
        -------
        pandas.DataFrame
            The edges in the order of `edges`, or the vertices by label.
        """
        return frames.to_pandas(self.topology, of)

    def to_geopandas(self, of: str = "edges") -> Any:
        """Return the table of `to_pandas` with curves or points, in the graph's reference system.

        Parameters
        ----------
        of : {"edges", "vertices"}
            What each row is.

        Returns
        -------
        geopandas.GeoDataFrame
        """
        return frames.to_geopandas(self.topology, of)

    def plot(self, ax: Axes | PathLike | None = None, **style: Any) -> Axes:
        """Draw the graph with its boundary marked.

        Parameters
        ----------
        ax : Axes or path, optional
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        **style
            ``color``, ``alpha``, ``title`` and ``figsize``; and ``linewidth``, ``labels``, ``pos``
            and ``scalebar`` as in `Field.plot`. Up to 30 vertices have their labels by default.

        Returns
        -------
        Axes
        """
        from graphpde.plotting import draw_graph

        return draw_graph(self.topology, ax, **style)

    def explore(self, path: PathLike | None = None, **style: Any) -> Any:
        """Draw an interactive picture that shows the labels on hover. This needs plotly.

        Parameters
        ----------
        path : str or path, optional
            An ``.html`` file to write it to, which works offline.
        **style
            ``title`` and ``pos``, as in `plot`.

        Returns
        -------
        plotly.graph_objects.Figure
        """
        from graphpde.plotting.interactive import explore

        return explore(self.topology, [], None, path, **style)

    def __len__(self) -> int:
        return self.n_vertices

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.vertices)

    def __contains__(self, label: Any) -> bool:
        return label in self.topology.labels

    def __repr__(self) -> str:
        return (
            f"<MetricGraph: {counted(self.n_vertices, 'vertex', 'vertices')}, "
            f"{counted(self.n_edges, 'edge')}, total length {self.total_length:.6g}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return by_record("graph", topology=self.topology, subclass=subclass_of(self))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"graphs are immutable; build a new one to change {name}")

    def _as_network(self, method: str) -> Topology:
        if self.topology.cells:
            raise GraphError(
                f"{method} is for networks, and this graph is a grid or mesh; build another grid "
                "or mesh, or give data as arrays and functions"
            )
        return self.topology

    @classmethod
    def _of(cls, topology: Topology) -> Self:
        graph = object.__new__(cls)
        MetricGraph.__init__(graph, topology)
        return graph

    @classmethod
    def _network(cls, topology: Topology) -> Self:
        return cls(topology)
