"""Turn the forms in which users give data into arrays of finite numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphpde.spaces.base import Function, Timed
from graphpde.spaces.data.labelled import arranged, arranged_values, is_table, region_mask
from graphpde.spaces.data.points import CellPoints, Points, vertex_points
from graphpde.support.arrays import Array, is_mask
from graphpde.support.errors import ProblemError, counted, suggestion, warn
from graphpde.topology import Topology
from graphpde.topology.attributes import Attributes, find_name, numbers
from graphpde.topology.cells import Cells, PerElement, PerVertex, mean_at, place_name
from graphpde.topology.matching import match, match_ids
from graphpde.topology.simplify import has_lost_signs


@dataclass(frozen=True, eq=False)
class Sampled:
    """The values of a user's function on the mesh, which replace it in a saved problem.

    On a network, that is the mesh with `intervals`. Data for the controls is at their `nodes`.
    """

    values: Array
    intervals: Array | None = None
    nodes: Array | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)


def function_in(data: Any, topology: Topology, keyword: str) -> Function | None:
    """Return the function behind `data` if that is a Field, and else None."""
    if isinstance(data, Timed):
        raise ProblemError(f"{keyword} must be steady here; choose one time, as in y[-1]")
    function = getattr(data, "function", data)
    if not isinstance(function, Function):
        return None
    own = function.space.topology
    cells = topology.cells
    if cells and own.cells and cells.dimension == own.cells.dimension:
        return function
    if not own.same_network(topology):
        raise ProblemError(f"{keyword} is a Field on another graph; give one on this graph")
    return function


def at_corners(function: Function, cells: Cells, vertices: Array | slice = slice(None)) -> Array:
    """Return a function's values at the vertices of some cells, which need not be its own."""
    own = function.space.topology.cells
    if own and own.same(cells):
        return function.at_vertices()[vertices]
    return function.at_points(cells.points[vertices])


def on_cells(
    data: Any,
    keyword: str,
    topology: Topology,
    at_nodes: bool,
    infinite: bool = False,
    corners: Array | None = None,
) -> Array:
    """Sample data on a grid or mesh: at each vertex if `at_nodes`, else at each cell's centre.

    Rows of `corners` may take the place of the cells. Constant data may give a single value.
    """
    cells = topology.cells
    n = topology.n_vertices
    assert cells is not None

    def rows() -> Array:
        return cells.corners if corners is None else corners

    def coordinate(axis: int) -> Array:
        return cells.points[:, axis] if at_nodes else cells.centres(rows(), axis)

    count = n if at_nodes else cells.count if corners is None else len(corners)
    data = _arranged(_by_region(data, keyword, cells), keyword, topology)
    if function := function_in(data, topology, keyword):
        values = at_corners(function, cells)
        by_vertex = True
    elif callable(data):
        values = function_values(data, keyword, CellPoints(cells.dimension, count, coordinate))
        by_vertex = at_nodes
    elif isinstance(data, str):
        raise ProblemError(f"{keyword}={data!r} names an attribute, and only networks have those")
    else:
        values = _floats(data.values if isinstance(data, Sampled) else data, keyword)
        by_vertex = values.shape == (n,) and _is_by_vertex(data, keyword, topology, at_nodes)
        if values.shape not in ((), (1,), (n,), (cells.count,)):
            raise ProblemError(
                f"{keyword} has shape {values.shape}, and the graph has {n:,} vertices and "
                f"{cells.count:,} cells; give a number, a function, a Field, or one value for each "
                "vertex or each cell"
            )
    if values.size > 1 and by_vertex and not at_nodes:
        values = mean_at(values, rows())
    elif values.size > 1 and at_nodes and not by_vertex:
        each = rows().ravel()
        sizes = cells.sizes().repeat(rows().shape[1])  # keeps the integral
        values = np.bincount(each, sizes * values.repeat(rows().shape[1])) / np.bincount(
            each, sizes
        )

    def place(i: int) -> str:
        return f"at {place_name(np.array([coordinate(a)[i] for a in range(cells.dimension)]))}"

    return _finite(np.atleast_1d(values), keyword, place, infinite)


def _by_region(data: Any, keyword: str, cells: Cells) -> Any:
    """Convert data that names regions to values by cell, and pass other data through.

    A region's name means 1 inside it and 0 outside. A dictionary has a number for each region.
    """
    regions = cells.regions
    is_by_name = isinstance(data, Mapping) and data and all(isinstance(key, str) for key in data)
    if not regions or not (isinstance(data, str) or is_by_name):
        return data
    values = np.full(cells.count, np.nan if is_by_name else 0.0)
    for name, value in data.items() if is_by_name else [(data, 1.0)]:
        if name not in regions:
            raise ProblemError(
                f"{keyword} names {name!r}, which is not a region of cells; "
                f"{suggestion(name, regions)}"
            )
        values[regions[name]] = _floats(value, f"{keyword}[{name!r}]")
    return values.view(PerElement)


def _is_by_vertex(data: Any, keyword: str, topology: Topology, at_nodes: bool) -> bool:
    """Return whether an array with an entry per vertex is by vertex, and not by cell.

    This is in doubt only if there are as many cells as vertices.
    """
    assert topology.cells is not None
    if isinstance(data, PerVertex | PerElement) or topology.cells.count != topology.n_vertices:
        return not isinstance(data, PerElement)
    if not isinstance(data, Sampled) and np.ptp(_floats(data, keyword)):
        warn(
            f"there are as many cells as vertices, and {keyword} was read by "
            f"{'vertex' if at_nodes else 'cell'}; to be sure, give a function, a dictionary by "
            "vertex, or on a grid an array shaped like its vertices or its boxes"
        )
    return at_nodes


def _arranged(data: Any, keyword: str, topology: Topology) -> Any:
    """Return `arranged` data, with any functions or names in a dictionary evaluated."""
    data = arranged(data, keyword, topology)
    if not (isinstance(data, Mapping) or is_table(data)):
        return data
    if all(key in topology.labels for key in data.keys()):  # noqa: SIM118
        values = by_label(dict(data.items()), keyword, topology)[1]
    else:
        values = np.array([_for_edge(x, key, keyword, topology) for key, x in data.items()])
    return arranged_values(list(data.keys()), values, keyword, topology)


def _for_edge(value: Any, key: Any, keyword: str, topology: Topology) -> float:
    """Return the one value that a dictionary gives an edge, by calling it if it is a function."""
    name = f"{keyword}[{key!r}]"
    if callable(value) and not topology.cells:
        found = match([key], topology)
        if found.unknown or not found.by_edge:
            found = match_ids([key], topology) or found
        edge = np.full(3, found.entries.argmax())
        value = function_values(
            value, name, Points(topology, edge, lambda: np.array([0.21, 0.5, 0.87]))
        )
        if np.ptp(value):
            raise ProblemError(
                f"{name} varies along its edge, and a dictionary has one value for each; give one "
                "function for all edges, which may read p.edge"
            )
        value = value.flat[0]
    if (number := _floats(value, name)).size != 1:
        raise ProblemError(f"{name} has {number.size} values; give one, or add time=")
    return number.item()


def at_places(
    data: Callable[[Points], Any], keyword: str, points: Points, infinite: bool = False
) -> Array:
    """Return the checked values of a user's function at some points of a grid or mesh."""
    values = np.full(len(points), function_values(data, keyword, points))
    return _finite(
        values,
        keyword,
        lambda i: f"at {place_name(np.array([points.x[i], points.y[i], points.z[i]]))}",
        infinite,
    )


def on_edges(
    data: Any,
    keyword: str,
    topology: Topology,
    points: Callable[[], Points] | None = None,
    infinite: bool = False,
) -> Array:
    """Return one value per edge, or for a function or a Field one for each of `points()`."""
    if isinstance(data, Sampled):
        raise ProblemError(
            f"{keyword} was a function, and was saved as its values on one mesh; "
            f"to change the mesh, pass {keyword}= again"
        )
    data = _arranged(data, keyword, topology)
    attributes = {"length": topology.lengths, **topology.edge_attributes}
    if isinstance(data, str) and not find_name(attributes, data):
        named = {**topology.vertex_attributes, **attributes}
        data = _attribute(named, data, keyword, "edge attribute or vertex").view(PerVertex)
    if isinstance(data, PerVertex):
        data = _linear(_floats(data, keyword), keyword, topology, infinite)
        if callable(data) and not points:
            raise ProblemError(f"{keyword} belongs to edges; give it by edge, not by vertex")
    function = function_in(data, topology, keyword)
    if points and (function or callable(data)):
        p = points()
        data = function.evaluate(p.edge, p.s) if function else function_values(data, keyword, p)
        if data.ndim:
            return _finite(data, keyword, lambda i: f"on {topology.edge_name(p.edge[i])}", infinite)
    if isinstance(data, str):
        values = _attribute(attributes, data, keyword, "edge")
        if keyword in ("advection", "flow") and has_lost_signs(topology, data):
            warn(
                f"edges or their keys were reversed without changing the sign of {data!r}, so the "
                f"{keyword} on them is wrong; use simplify(by=[{data!r}]), and keys as in G.edges"
            )
    else:
        values = _floats(data, keyword)
    if values.ndim == 0:
        values = np.full(topology.n_edges, values)
    if values.shape != (topology.n_edges,):
        raise ProblemError(
            f"{keyword} has shape {values.shape}, and the graph has "
            f"{counted(topology.n_edges, 'edge')}; give a number, one value per edge or a "
            "function (with time=, also a TimeField, or such a row for each step). Values at the "
            "vertices go into a dictionary by label, and those at all nodes into G.field"
        )
    return _finite(values, keyword, lambda i: f"on {topology.edge_name(i)}", infinite)


def _linear(values: Array, keyword: str, topology: Topology, infinite: bool) -> Any:
    """Convert values at the vertices to data that is linear along each edge."""
    if values.ndim != 1:
        raise ProblemError(f"{keyword} has several values for each vertex, but must be steady")
    names = topology.labels.names
    _finite(values, keyword, lambda i: f"at the vertex {names[i]!r}", infinite)
    tail, head = values[topology.tails], values[topology.heads]
    if np.array_equal(tail, head):
        return tail

    def along(p: Points) -> Array:
        part = p.s / p.length
        first = tail[p.edge]
        last = head[p.edge]
        inside = np.where(np.isinf(first), first, first + part * (last - first))
        return np.select([part == 0, part == 1], [first, last], inside)

    return along


def on_vertices(
    data: Any, keyword: str, topology: Topology, vertices: Array, infinite: bool = False
) -> Array:
    """Return one value for each of `vertices`. Infinite ones are allowed only if `infinite`."""
    if function := function_in(data, topology, keyword):
        cells = topology.cells
        values = (
            at_corners(function, cells, vertices) if cells else function.at_vertices()[vertices]
        )
    elif callable(data):
        values = np.full(
            len(vertices), function_values(data, keyword, vertex_points(topology, vertices))
        )
    elif not isinstance(data, str):
        values = _spread(topology.flat(data), keyword, topology, vertices)
    elif find_name(topology.vertex_attributes, data):
        values = _attribute(topology.vertex_attributes, data, keyword, "vertex")[vertices]
    else:
        attributes = {**topology.vertex_attributes, **topology.edge_attributes}
        per_edge = _attribute(attributes, data, keyword, "vertex or edge")
        values = _at_ends(per_edge, keyword, topology, vertices)
    names = topology.labels.names
    return _finite(values, keyword, lambda i: f"at the vertex {names[vertices[i]]!r}", infinite)


def one_each(
    data: Any, keyword: str, count: int, place: Callable[[int], str], infinite: bool
) -> Array:
    """Return a number or an array as `count` checked values."""
    return _finite(np.full(count, _floats(data, keyword)), keyword, place, infinite)


def by_label(
    data: Mapping[Any, Any], keyword: str, topology: Topology, infinite: bool = False
) -> tuple[Array, Array]:
    """Return the vertices that a dictionary names, and the values that it gives them."""
    vertices = topology.labels.find_distinct(list(data), keyword)
    values = np.empty(len(vertices))
    for i, (label, value) in enumerate(data.items()):
        name = f"{keyword}[{label!r}]"
        if isinstance(value, int | float) and np.isfinite(value):
            values[i] = value
        else:
            values[i] = on_vertices(value, name, topology, vertices[i : i + 1], infinite)[0]
    return vertices, values


def truth(values: Array, keyword: str) -> Array:
    """Check that sampled data describes a region."""
    if not ((values == 0) | (values == 1)).all():
        raise ProblemError(
            f"{keyword} is a region, so it must be true or false everywhere; "
            "compare, as in lambda p: p.x > 0"
        )
    return values


def find_vertices(selection: Any, keyword: str, topology: Topology) -> Array:
    """Return the distinct vertices that labels name, or that lie in a region."""
    if topology.cells and isinstance(selection, str) and selection in topology.cells.names:
        return topology.cells.vertices_of(selection)
    selection = region_mask(selection, keyword, topology)
    is_name = isinstance(selection, str) and (
        find_name(topology.vertex_attributes, selection)
        or find_name(topology.edge_attributes, selection)
    )
    is_region = is_name or callable(selection) or function_in(selection, topology, keyword)
    if not is_mask(selection) and (selection in topology.labels or not is_region):
        return topology.labels.find_distinct(selection, keyword)
    by_edge = (
        not find_name(topology.vertex_attributes, selection)
        if is_name
        else is_mask(selection) and is_by_edge(selection, topology, default=False)
    )
    if by_edge:
        inside = truth(on_edges(selection, keyword, topology), keyword) > 0
        return np.union1d(topology.tails[inside], topology.heads[inside])
    everywhere = np.arange(topology.n_vertices)
    return np.flatnonzero(truth(on_vertices(selection, keyword, topology, everywhere), keyword))


def is_by_edge(mask: Any, topology: Topology, default: bool) -> bool:
    """Return whether a mask is by edge or cell. `default` decides if it fits the vertices too."""
    if isinstance(mask, PerVertex | PerElement):
        return isinstance(mask, PerElement)
    count = topology.cells.count if topology.cells else topology.n_edges
    return np.size(mask) == count and (default or count != topology.n_vertices)


def _floats(data: Any, keyword: str) -> Array:
    try:
        if data is not None and not np.iscomplexobj(data):
            return (
                np.ma.filled(data.astype(float), np.nan)
                if np.ma.isMA(data)
                else np.array(data, float)
            )
    except (TypeError, ValueError):
        pass
    raise ProblemError(
        f"{keyword} must be real data: a number, an array, an attribute's name, a Field or a "
        f"function of p, not {data!r:.60}"
    )


def _attribute(attributes: Attributes, name: str, keyword: str, owner: str) -> Array:
    if (found := find_name(attributes, name)) is None:
        raise ProblemError(
            f"{keyword}={name!r}, but no {owner} attribute has that name; "
            f"{suggestion(name, attributes)}"
        )
    return numbers(attributes[found])


def called(function: Callable[[Points], Any], keyword: str, points: Points) -> Any:
    """Call a user's function at `points`, and turn its failures into a `ProblemError`."""
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported with its place
            return function(points)
    except ProblemError as error:
        raise ProblemError(f"{keyword}: {error}") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ProblemError(
            f"the function given as {keyword} failed: {error}. It gets one argument "
            "p whose p.x, p.y, p.z, p.edge, p.s, p.length are arrays and p.t a number, so use "
            "numpy's functions, and np.where in place of if"
        ) from error


def function_values(function: Callable[[Points], Any], keyword: str, points: Points) -> Array:
    values = _floats(called(function, keyword, points), f"the result of {keyword}")
    if values.shape not in ((), (len(points),)):
        raise ProblemError(
            f"the function given as {keyword} returned shape {values.shape} for "
            f"{counted(len(points), 'point')}; return one value for each"
        )
    return values


def _spread(data: Any, keyword: str, topology: Topology, vertices: Array) -> Array:
    values = _floats(data, keyword)
    if isinstance(data, PerVertex) and values.ndim == 1:
        return values[vertices]
    if isinstance(data, PerElement) and values.ndim == 1 and not topology.cells:
        return _at_ends(values, keyword, topology, vertices)
    if values.ndim == 0:
        return np.full(len(vertices), values)
    if values.shape == vertices.shape:
        return values
    if values.shape == (topology.n_vertices,):
        return values[vertices]
    if values.shape == (topology.n_edges,):
        return _at_ends(values, keyword, topology, vertices)
    raise ProblemError(
        f"{keyword} has shape {values.shape}, and applies to "
        f"{counted(len(vertices), 'vertex', 'vertices')}; give one value for each, or a dictionary"
    )


def _at_ends(per_edge: Array, keyword: str, topology: Topology, vertices: Array) -> Array:
    """Return values given per edge at the `vertices`, and raise if a vertex's edges disagree."""
    ends = np.r_[topology.tails, topology.heads]
    values = np.tile(per_edge, 2)
    result = np.empty(topology.n_vertices)
    result[ends] = values
    clashes = np.intersect1d(ends[(result[ends] != values) & ~np.isnan(result[ends])], vertices)
    if len(clashes):
        raise ProblemError(
            f"{keyword} is given per edge, and the edges at the vertex "
            f"{topology.labels.names[clashes[0]]!r} disagree; give a dictionary by label"
        )
    return result[vertices]


def _finite(
    values: Array, keyword: str, place: Callable[[int], str], infinite: bool = False
) -> Array:
    good = ~np.isnan(values) if infinite else np.isfinite(values)
    if not good.all():
        i = int(good.argmin())
        fault = "NaN or missing" if np.isnan(values[i]) else "infinite"
        raise ProblemError(f"{keyword} is {fault} {place(i)}; give a finite number there")
    return values
