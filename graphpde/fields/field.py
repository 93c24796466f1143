"""A function on a graph."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde import archive
from graphpde.arrays import Array, frozen, is_number
from graphpde.errors import ProblemError, check_choice
from graphpde.fields.export import Film, Layers
from graphpde.fields.records import function_record
from graphpde.files import PathLike
from graphpde.portable import by_record, pack
from graphpde.spaces.base import Function, Timed
from graphpde.spaces.combination import combine
from graphpde.spaces.data.sampling import function_in
from graphpde.spaces.data.terms import sample_terms
from graphpde.spaces.data.types import Data, Region
from graphpde.spaces.patches.confined import Confined
from graphpde.spaces.patches.projected import Projected
from graphpde.spaces.spacetime.slices import Slice
from graphpde.topology import libraries
from graphpde.topology.records import topology_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Field:
    """A continuous function on a graph: a state, an adjoint, a control, a mode, or data.

    Fields on one graph can be added and subtracted, also across meshes, and scaled or shifted by
    numbers. A Field is accepted wherever data is.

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

    __array_priority__ = 1  # so that a numpy number times a Field is a Field

    def __init__(self, function: Function, flux: Array | Callable[[], Array] | None = None) -> None:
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
        """The values at the given labels, or at all vertices in the order of ``G.vertices``.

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
        """The values at the equally spaced nodes of an edge, both ends included.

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
        """The values at ``at(edge, s)`` or at ``at(points)``.

        Parameters
        ----------
        edge
            An index into ``G.edges``, an array of such, or a pair ``(u, v)``. Without `s`:
            the coordinates of a point, or one row for each of many. On a network they are moved to
            the nearest place.
        s
            Distances from the edge's first vertex, or from u.

        Returns
        -------
        float or ndarray
        """
        values = self._sampler(edge, s)(self.function)
        return values if values.ndim else float(values)

    def norm(self, kind: str = "L2") -> float:
        """The ``"L2"`` norm, or the ``"H1"`` norm (∫ y² + |∇y|²)^½, without quadrature error.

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
        """The integral over the whole graph; for a control, over where it lives.

        Returns
        -------
        float
        """
        return self.function.integral()

    def min(self, *axis: Any, **options: Any) -> Any:
        """The least of `values`.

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
        """The greatest of `values`.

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
        """The discrete Kirchhoff flux: what flows into the network at each vertex.

        It is a(y, φ) − (source, φ) for the vertex's hat function φ, which tends to the sum of
        diffusion ∂y/∂n over its edges at second order, and conserves mass exactly.

        Parameters
        ----------
        vertices
            Labels, or the name of a side; all vertices by default.
        source, diffusion, potential
            If none is given, a solution uses the equation that it solves, and sums and multiples
            of solutions use theirs. Otherwise, and for any other field, they default to 0, 1, 0.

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
                "a slice of a space-time field balances no equation at its one time; solve with "
                "time steps, or give diffusion= for the flux of a steady equation"
            )
        if isinstance(self.function, Confined):
            raise ProblemError("a control on a part of the graph has no flux; ask the state")
        system = self.space.assemble(terms := sample_terms(self.space, **given))
        if self.function.nodal or system.size > self._topology.n_vertices:
            flux = (system.operator @ self.values - system.load)[-self._topology.n_vertices :]
        else:
            flux = self._pointwise_flux(terms.diffusion)
        return flux[self._select(vertices)]

    def plot(self, ax: Axes | None = None, *, raised: bool = False, **style: Any) -> Axes:
        """Draw the field.

        A network is coloured along its edges. A field on cells is a curve in 1D, filled contours
        in 2D, and slices in 3D. A control on their boundary is unrolled.

        Parameters
        ----------
        ax
            Where to draw; a new figure by default.
        raised
            Draw the field in 3D, as a height above the graph.
        **style
            ``cmap``, ``vmin``, ``vmax``, ``colorbar``, ``label`` (of the values) and ``title``;
            ``linewidth`` for networks and curves; ``levels`` for contours; and in 3D ``x``, ``y``
            or ``z``, the places of the slices. A single slice is drawn flat.

        Returns
        -------
        Axes
        """
        from graphpde.plotting import draw_function

        return draw_function(self.function, ax, raised=raised, **style)

    def to_networkx(self, name: str = "value", create_using: Any = None) -> Any:
        """The graph, with the attribute `name`: the value on vertices, and the mean on edges.

        Parameters
        ----------
        name : str
            What the values are called there.
        create_using : networkx graph class, optional
            By default a Graph, or a MultiGraph if there are parallel edges.

        Returns
        -------
        networkx graph
        """
        return libraries.to_networkx(self._layers(name).annotated(), create_using)

    def to_igraph(self, name: str = "value", directed: bool = False) -> Any:
        """Like `to_networkx`, for igraph.

        Parameters
        ----------
        name : str
            What the values are called there.
        directed : bool
            Whether each edge is an arc from its first vertex to its second.

        Returns
        -------
        igraph.Graph
        """
        return libraries.to_igraph(self._layers(name).annotated(), directed)

    def export(self, path: PathLike, name: str = "value", *, along_edges: bool = False) -> None:
        """Write a ``.csv``, ``.geojson``, ``.vtu`` or ``.vtk`` file for other programs.

        A field in time goes to ``.csv``, or to ``.pvd``: a series of VTK files.

        Parameters
        ----------
        path : str or path
            The file to write. A failure leaves an earlier one whole.
        name : str
            What the values are called there.
        along_edges : bool
            Whether a CSV file has a row for each node of each edge, and not for each vertex.
        """
        self._layers(name).export(path, along_edges)

    def save(self, path: PathLike) -> None:
        """Save the field with its graph, for `graphpde.load`.

        Parameters
        ----------
        path : str or path
            The file to write. A failure leaves an earlier one whole.
        """
        contents = {"graph": topology_record(self._topology), "field": self._record()}
        archive.write(path, "field", contents)

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(function := getattr(self, "function", None), Slice):
            return by_record("slice", topology=self._topology, record=function.record())
        functions = [frame.function for frame in getattr(self, "frames", [self])]
        projections = [x.projection for x in functions if isinstance(x, Projected)]
        curved = pack(projections) if any(x.curved for x in projections) else None
        return by_record(
            "field", topology=self._topology, record=self._record(), projections=curved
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

    def __mul__(self, factor: float) -> Field:
        return self._combined(float(factor), 0.0, 0.0) if is_number(factor) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Field:
        return self * (1 / float(divisor)) if is_number(divisor) else NotImplemented

    def __neg__(self) -> Field:
        return self * -1.0

    def __repr__(self) -> str:
        values = self.at_vertices()
        span = f"{values.min():.4g} to {values.max():.4g} at the vertices"
        return f"<Field: {self.space.describe()}; {span}>"

    def _layers(self, name: str) -> Layers | Film:
        return Layers({name: self.function})

    def _record(self) -> dict[str, Any]:
        return {"function": function_record(self.function), "flux": self._flux}

    def _combined(self, factor: float, other: Any, other_factor: float) -> Field:
        if isinstance(other, Timed) and isinstance(other, Field):
            return other._combined(other_factor, self, factor)
        if is_number(other):
            flux = None if self._flux is None else factor * self._flux
            return Field(combine([(factor, self.function)], other_factor * float(other)), flux)
        if function := function_in(other, self._topology, "the other operand"):
            same = function.space.topology.same_network(self._topology)
            known = same and self._flux is not None and other._flux is not None
            flux = factor * self._flux + other_factor * other._flux if known else None  # type: ignore[operator]
            return Field(combine([(factor, self.function), (other_factor, function)]), flux)
        return NotImplemented

    def _select(self, vertices: Any) -> Array | slice:
        if vertices is None:
            return slice(None)
        topology = self._topology
        if topology.cells and isinstance(vertices, str) and vertices in topology.cells.sides:
            return topology.cells.on_side(vertices)
        return topology.labels.find(vertices, "vertices")

    def _along(self, edge: Any, s: Any) -> tuple[Array, Array]:
        topology = self._topology
        backwards = False
        if isinstance(edge, np.ndarray | list | range) and np.asarray(edge).dtype.kind in "iu":
            for extreme in (np.min(edge, initial=0), np.max(edge, initial=0)):
                topology.find_edge(extreme)
            index = np.asarray(edge) % topology.n_edges
        else:
            found, backwards = topology.find_edge(edge)
            index = np.asarray(found)
        index, s = np.broadcast_arrays(index, np.asarray(s, float))
        length = topology.lengths[index]
        outside = ~((s >= -1e-9 * length) & (s <= (1 + 1e-9) * length))
        if outside.any():
            raise ProblemError(
                f"s={s[outside][0]:g} is not on {topology.edge_name(index[outside][0])}; "
                f"s runs from 0 to its length, {length[outside][0]:g}"
            )
        return index, np.clip(length - s if backwards else s, 0, length)

    def _sampler(self, edge: Any, s: Any) -> Callable[[Function], Array]:
        if s is None:
            points = self._points(edge)
            rows = points.reshape(-1, points.shape[-1])
            if self._topology.cells:
                return lambda function: function.at_points(rows).reshape(points.shape[:-1])
            assert self._topology.geometry is not None
            edges, fraction = (
                x.reshape(points.shape[:-1]) for x in self._topology.geometry.nearest(rows)
            )
            s = fraction * self._topology.lengths[edges]
        else:
            edges, s = self._along(edge, s)
        return lambda function: function.evaluate(edges.ravel(), s.ravel()).reshape(edges.shape)

    def _points(self, points: Any) -> Array:
        positions = self._topology.positions
        try:
            points = np.asarray(points, float)
        except (TypeError, ValueError):
            raise ProblemError(
                f"at takes coordinates, not {points!r:.60}; for labels, use at_vertices"
            ) from None
        if positions is None:
            raise ProblemError("the graph has no positions; build it with pos=, or use at(edge, s)")
        dimension = positions.shape[1]
        if dimension == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (dimension,) or not points.size or not np.isfinite(points).all():
            raise ProblemError(
                f"points must be rows of {dimension} finite coordinates; or use at(edge, s)"
            )
        return points

    def _pointwise_flux(self, diffusion: Array) -> Array:
        """The limit of the discrete flux, for a field without a mesh."""
        topology = self._topology
        edges = np.arange(self._topology.n_edges)
        at_tails = diffusion * self.function.slope(edges, np.zeros(len(edges)))
        at_heads = diffusion * self.function.slope(edges, topology.lengths)
        size = topology.n_vertices
        return np.bincount(topology.heads, at_heads, size) - np.bincount(
            topology.tails, at_tails, size
        )
