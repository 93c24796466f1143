"""A function on a graph."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from graphpde.fields.export import Film, Layers
from graphpde.fields.fluxes import Carriers, edge_flux, vertex_flux
from graphpde.fields.places import sampler
from graphpde.fields.records import function_record
from graphpde.spaces.base import Function, Timed
from graphpde.spaces.combination import combine
from graphpde.spaces.data.sampling import function_in
from graphpde.spaces.data.terms import sample_terms
from graphpde.spaces.data.types import Data, Region
from graphpde.spaces.mapped import mapped
from graphpde.spaces.patches.projected import Projected
from graphpde.spaces.spacetime.slices import Slice
from graphpde.support import archive
from graphpde.support.arrays import Array, frozen, is_number
from graphpde.support.errors import Habits, ProblemError, check_choice
from graphpde.support.extras import optional
from graphpde.support.files import PathLike, is_picture
from graphpde.support.portable import by_record, pack
from graphpde.topology import frames, libraries
from graphpde.topology.records import topology_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Field(Habits):
    """A function on a graph: a state, an adjoint, a control, a mode, or data.

    Read its values with `at_vertices` or `at`, draw it with `plot`, or turn it into a table with
    `to_pandas`. You can add, subtract, multiply and divide fields on the same graph, even if their
    meshes differ. Every argument of the type Data accepts a Field.

    Examples
    --------
    >>> import graphpde as gp
    >>> G = gp.MetricGraph.from_edges([("a", "b")], lengths=[2.0])
    >>> y = G.solve(source=1.0, dirichlet=0.0, intervals=4)
    >>> y.on_edge(("a", "b"))
    array([0.   , 0.375, 0.5  , 0.375, 0.   ])
    >>> round(y.at(0, 1.0), 6)
    0.5
    >>> y.flux()
    array([-1., -1.])
    """

    _carriers: Carriers | None = None
    __array_priority__ = 1  # so that a numpy number times a Field is a Field

    __iter__: Any = None
    _habits: ClassVar = {
        "mean sum": "y.integral() and G.total_length, or y.to_pandas()",
        "to_numpy toarray tolist": "y.at_vertices(), or y.values for all nodes",
        "items keys get loc iloc index idxmax idxmin argmax argmin to_dict": "y.to_pandas()",
        "to_csv to_file": "y.export(path)",
        "show draw": "y.plot()",
    }

    def __init__(
        self,
        function: Function,
        flux: Array | Callable[[], Array] | None = None,
        carriers: Carriers | None = None,
    ) -> None:
        self._carriers = None if function.space.topology.cells else carriers
        self.function = function
        self.space = function.space
        self._topology = function.space.topology
        self._given_flux = flux

    @cached_property
    def _flux(self) -> Array | None:
        flux = self._given_flux
        return None if flux is None else frozen(flux() if callable(flux) else flux)

    @property
    def values(self) -> Array:
        """The values at the nodes of the extended graph: the inner ones, then the vertices.

        A grid, a mesh and a solution with ``intervals="exact"`` have no nodes but the vertices. A
        control has values at its own nodes only, in the order of ``result.controls``.
        """
        return self.function.values

    def at_vertices(self, vertices: Region | None = None) -> Array:
        """Return the values at some vertices, or at all of them.

        Parameters
        ----------
        vertices : labels or the name of a side, optional
            By default all, in the order of ``G.vertices``.

        Returns
        -------
        ndarray
        """
        return self.function.at_vertices()[self._select(vertices)]

    def on_edge(self, edge: Any) -> Array:
        """Return the values at the equally spaced nodes of an edge, both ends included.

        An exact solution is sampled at 65 points.

        Parameters
        ----------
        edge : int or pair of labels
            An index into ``G.edges``, or ``(u, v)`` to go from u to v.

        Returns
        -------
        ndarray
        """
        index, _ = self._topology.find_edge(edge)
        count = self.space.resolution()[index]
        return np.asarray(self.at(edge, np.linspace(0, self._topology.lengths[index], count + 1)))

    def at(self, edge: Any, s: Any = None) -> Any:
        """Return the values at places on edges, ``at(edge, s)``, or at points, ``at(points)``.

        Parameters
        ----------
        edge
            An index into ``G.edges``, an array of such, or a pair ``(u, v)``. Without `s`:
            the coordinates of a point, or one row for each of many. Shapely points and a GeoSeries
            work too. On a network, each point is moved to the nearest place on an edge, with a
            warning if that place is far away.
        s
            Distances from the edge's first vertex, or from u.

        Returns
        -------
        float or ndarray
        """
        values = sampler(self._topology, edge, s)(self.function)
        return values if values.ndim else float(values)

    def norm(self, kind: str = "L2") -> float:
        """Return the L2 norm, or the H1 norm (∫ y² + ∇y·∇y)^½, without quadrature error.

        Parameters
        ----------
        kind : {"L2", "H1"}
            The norm.

        Returns
        -------
        float
        """
        check_choice("kind", kind, ("L2", "H1"))
        return float(np.sqrt(self.function.square(slopes=kind == "H1")))

    def integral(self) -> float:
        """Return the integral over the whole graph, or for a control, over its region.

        Returns
        -------
        float
        """
        return self.function.integral()

    def min(self, *axis: Any, **options: Any) -> Any:
        """Return the least of `values`.

        Parameters
        ----------
        *axis
            As for numpy's function.
        **options
            As for numpy's function.

        Returns
        -------
        float
        """
        return self.values.min(*axis, **options)

    def max(self, *axis: Any, **options: Any) -> Any:
        """Return the greatest of `values`.

        Parameters
        ----------
        *axis
            As for numpy's function.
        **options
            As for numpy's function.

        Returns
        -------
        float
        """
        return self.values.max(*axis, **options)

    def flux(
        self,
        vertices: Region | None = None,
        *,
        source: Data | None = None,
        diffusion: Data | None = None,
        potential: Data | None = None,
    ) -> Array:
        """Return what flows into the network at each vertex.

        This is the discrete Kirchhoff flux: the residual of the equation, tested with the vertex's
        hat function. It converges at second order to the sum of diffusion ∂y/∂n over the vertex's
        edges, and conserves mass exactly.

        Parameters
        ----------
        vertices
            Labels, or the name of a side; all vertices by default.
        source, diffusion, potential
            If you give none of these, a solution uses the coefficients of its own equation, and so
            do sums and multiples of solutions. In all other cases, the defaults are 0, 1 and 0.

        Returns
        -------
        ndarray
        """
        given = {"source": source, "diffusion": diffusion, "potential": potential}
        given = {keyword: data for keyword, data in given.items() if data is not None}
        if self._flux is not None and not given:
            return self._flux[self._select(vertices)]
        if isinstance(self.function, Slice) and not given:
            raise ProblemError(
                "a slice of a space-time field has no flux, since it solves no equation at a "
                "single time; solve with time steps, or give diffusion= for the flux of a steady "
                "equation"
            )
        return vertex_flux(self.function, given)[self._select(vertices)]

    def edge_flux(
        self,
        *,
        diffusion: Data | None = None,
        advection: Data | None = None,
        flow: Data | None = None,
    ) -> Array:
        """Return the mean flux along each edge.

        The flux is w y − diffusion y′, where w is the flow or the advection velocity.

        Parameters
        ----------
        diffusion, advection, flow : Data, optional
            If you give none of these, a solution uses the coefficients of its own equation. In all
            other cases, the defaults are 1, 0 and 0.

        Returns
        -------
        ndarray
            In the order of ``G.edges``; positive from an edge's first vertex to its second.

        Examples
        --------
        >>> import graphpde as gp
        >>> G = gp.MetricGraph.from_edges([("a", "b"), ("c", "b")])
        >>> G.solve(dirichlet={"a": 1.0, "c": 0.0}, diffusion=4.0).edge_flux()
        array([ 2., -2.])
        """
        if self._topology.cells:
            raise ProblemError("edge_flux is for networks; on a grid or mesh, see flux(side)")
        given = {"diffusion": diffusion, "advection": advection, "flow": flow}
        given = {keyword: data for keyword, data in given.items() if data is not None}
        if self._carriers and not given:
            return edge_flux(self.function, self._carriers)
        if not given and (self._flux is not None or isinstance(self.function, Slice)):
            raise ProblemError(
                "this field does not know the coefficients of its equation; give diffusion=, and "
                "any flow= or advection="
            )
        return edge_flux(self.function, Carriers.of(sample_terms(self.space, **given)))

    def apply(self, function: Callable[..., Any], *others: Field) -> Field:
        """Return the field that results from applying a function to this field and `others`.

        Parameters
        ----------
        function : callable
            A function that takes an array of values for each field, as numpy's functions do.
        *others : Field
            The further arguments of `function`.

        Returns
        -------
        Field

        Examples
        --------
        >>> import graphpde as gp
        >>> y = gp.MetricGraph.from_edges([(0, 1)]).field(lambda p: p.s)
        >>> round(y.apply(np.exp).integral(), 9), round((y * y).integral(), 9)
        (1.718281828, 0.333333333)
        """
        if not callable(function) or not all(isinstance(other, Field) for other in others):
            raise TypeError("apply takes a function, and then any more fields that it needs")
        fields = self, *others
        if timed := [field for field in fields if isinstance(field, Timed)]:
            return timed[0]._by_frame(lambda first, *rest: first.apply(function, *rest), fields)  # type: ignore[attr-defined]
        parts = [function_in(field, self._topology, "the other operand") for field in fields]
        return Field(mapped(function, [part for part in parts if part]))

    def plot(
        self, ax: Axes | PathLike | None = None, *, raised: bool = False, **style: Any
    ) -> Axes:
        """Draw the field.

        A network is coloured along its edges. A field on cells is a curve in 1D, filled contours in
        2D, and slices in 3D. A boundary control is drawn on the unrolled boundary.

        Parameters
        ----------
        ax
            Where to draw: some axes, a file such as ``"state.png"``, or by default a new figure.
        raised
            Draw the field in 3D, as a height above the graph.
        **style
            ``cmap``, ``norm``, ``vmin``, ``vmax``, ``alpha``, ``colorbar``, ``label`` (of the
            values), ``title`` and ``figsize``. Networks also take ``linewidth`` (a number, or data
            on the edges), ``labels`` (True, some labels, or texts by label), ``pos`` and
            ``scalebar``. Contours take ``levels``. In 3D, ``x``, ``y`` or ``z`` gives the places of
            the slices. A single slice is drawn flat.

        Returns
        -------
        Axes
        """
        from graphpde.plotting import draw_function

        return draw_function(self.function, ax, raised=raised, **style)

    def explore(self, path: PathLike | None = None, **style: Any) -> Any:
        """Draw an interactive picture, with values on hover and a time slider. This needs plotly.

        Parameters
        ----------
        path : str or path, optional
            An ``.html`` file to write it to, which works offline.
        **style
            ``cmap``, ``norm``, ``vmin``, ``vmax``, ``label``, ``title`` and ``pos``, as in
            `Field.plot`.

        Returns
        -------
        plotly.graph_objects.Figure
        """
        from graphpde.plotting.interactive import explore

        functions = [frame.function for frame in getattr(self, "frames", [self])]
        return explore(self._topology, functions, getattr(self, "times", None), path, **style)

    def to_networkx(self, name: str = "value", create_using: Any = None) -> Any:
        """Return a networkx graph with the values on its vertices, and their means on its edges.

        Parameters
        ----------
        name : str
            The name of the attribute that holds them.
        create_using : networkx graph class, optional
            By default a Graph, or a MultiGraph if there are parallel edges.

        Returns
        -------
        networkx graph
        """
        return libraries.to_networkx(self._layers(name).annotated(), create_using)

    def to_igraph(self, name: str = "value", directed: bool = False) -> Any:
        """Return an igraph graph with the values on its vertices, and their means on its edges.

        Parameters
        ----------
        name : str
            The name of the attribute that holds them.
        directed : bool
            Whether each edge is an arc from its first vertex to its second.

        Returns
        -------
        igraph.Graph
        """
        return libraries.to_igraph(self._layers(name).annotated(), directed)

    def to_pandas(self, name: str = "value") -> Any:
        """Return the values at the vertices, indexed by label.

        Parameters
        ----------
        name : str
            The name of the Series.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            For a time-dependent field, a row for each time and a column for each label.
        """
        index = frames.label_index(self._labels)
        return optional("pandas", "a table").Series(self.at_vertices(), index, name=name, copy=True)

    def to_geopandas(
        self, name: str = "value", *, of: str = "edges", time: float | None = None
    ) -> Any:
        """Return the graph as a map, with the mean on each edge, or on each cell of a plane.

        Parameters
        ----------
        name : str
            The name of the column of values.
        of : {"edges", "vertices"}
            What each row is.
        time : float, optional
            For a time-dependent field, the time to take; by default the last.

        Returns
        -------
        geopandas.GeoDataFrame
            In the graph's reference system, with its curves and attributes.
        """
        return self._frame(time)._layers(name).at(None).to_geopandas(of)

    def export(self, path: PathLike, name: str = "value", *, along_edges: bool = False) -> None:
        """Write a ``.csv``, ``.geojson``, ``.gpkg``, ``.vtu`` or ``.vtk`` file for other programs.

        A time-dependent field can be written to ``.csv``, or to ``.pvd``: a series of VTK files.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file stays intact.
        name : str
            The name of the values in the file.
        along_edges : bool
            Whether a CSV file has a row for each node of each edge, and not for each vertex.
        """
        self._layers(name).export(path, along_edges)

    def save(self, path: PathLike) -> None:
        """Save the field with its graph, for `graphpde.load`.

        Parameters
        ----------
        path : str or path
            The file to write. If writing fails, an existing file stays intact. If the name ends
            like a picture's, as with ``.png``, the picture of `plot` is saved instead.
        """
        if is_picture(path):
            self.plot(path)
            return
        contents = {"graph": topology_record(self._topology), "field": self._record()}
        archive.write(path, "field", contents)

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(function := getattr(self, "function", None), Slice):
            return by_record("slice", topology=self._topology, record=function.record())
        functions = [frame.function for frame in self._whole_frames]
        projections = [x.projection for x in functions if isinstance(x, Projected)]
        curved = pack(projections) if any(x.curved for x in projections) else None
        return by_record(
            "field", topology=self._topology, record=self._record(), projections=curved
        )

    def __getitem__(self, label: Any) -> Field:
        raise TypeError(
            f"a steady field has no y[{label!r:.40}]; use y.at_vertices([{label!r:.40}]) for a "
            "label, y.to_pandas() for all, or y.values for the nodes"
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __add__(self, other: Field | float) -> Field:
        return self._combined(1.0, other, 1.0)

    __radd__ = __add__

    def __sub__(self, other: Field | float) -> Field:
        return self._combined(1.0, other, -1.0)

    def __rsub__(self, other: float) -> Field:
        return self._combined(-1.0, other, 1.0)

    def __mul__(self, factor: Field | float) -> Field:
        if isinstance(factor, Field):
            return self.apply(np.multiply, factor)
        return self._combined(float(factor), 0.0, 0.0) if is_number(factor) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: Field | float) -> Field:
        if isinstance(divisor, Field):
            return self.apply(np.divide, divisor)
        return self * (1 / float(divisor)) if is_number(divisor) else NotImplemented

    def __rtruediv__(self, number: float) -> Field:
        return self.apply(lambda y: number / y) if is_number(number) else NotImplemented

    def __pow__(self, exponent: float) -> Field:
        return self.apply(lambda y: y**exponent) if is_number(exponent) else NotImplemented

    def __rpow__(self, base: float) -> Field:
        return self.apply(lambda y: base**y) if is_number(base) else NotImplemented

    def __abs__(self) -> Field:
        return self.apply(np.abs)

    def __neg__(self) -> Field:
        return self * -1.0

    def __repr__(self) -> str:
        values = self.at_vertices()
        span = f"{values.min():.4g} to {values.max():.4g} at the vertices"
        return f"<Field: {self.space.describe()}; {span}>"

    @property
    def _whole_frames(self) -> Sequence[Field]:
        return getattr(self, "frames", [self])

    @property
    def _labels(self) -> Sequence[Hashable]:
        """The labels of the vertices whose values `at_vertices` returns."""
        return self._topology.labels.names

    def _frame(self, time: float | None) -> Field:
        if time is not None:
            raise ProblemError("time= needs a time-dependent field; this one is steady")
        return self

    def _layers(self, name: str) -> Layers | Film:
        return Layers({name: self.function})

    def _record(self) -> dict[str, Any]:
        carriers = self._carriers and list(self._carriers)
        return {
            "function": function_record(self.function),
            "flux": self._flux,
            "carriers": carriers,
        }

    def _combined(self, factor: float, other: Any, other_factor: float) -> Field:
        if isinstance(other, Timed) and isinstance(other, Field):
            return other._combined(other_factor, self, factor)
        if is_number(other):
            flux = None if self._flux is None else factor * self._flux
            scaled = combine([(factor, self.function)], other_factor * float(other))
            return Field(scaled, flux, self._carriers)
        if function := function_in(other, self._topology, "the other operand"):
            same = function.space.topology.same_network(self._topology)
            known = same and self._flux is not None and other._flux is not None
            flux = factor * self._flux + other_factor * other._flux if known else None  # type: ignore[operator]
            is_alike = np.array_equal(function.space.resolution(), self.space.resolution())
            is_shared = (
                known and is_alike and self._carriers and self._carriers.same(other._carriers)
            )
            total = combine([(factor, self.function), (other_factor, function)])
            return Field(total, flux, self._carriers if is_shared else None)
        return NotImplemented

    def _select(self, vertices: Any) -> Array | slice:
        return slice(None) if vertices is None else self._topology.select(vertices, "vertices")
