"""Functions on a solid: slices through it, and its surface."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from graphpde.plotting.canvas import new_axes
from graphpde.plotting.contours import Sheet, polygons_of, triangles_of
from graphpde.plotting.scales import Look, Scale
from graphpde.plotting.scene import Marks, Scene
from graphpde.spaces.base import Function
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.topology.cells import Cells
from graphpde.topology.domains.lattice import Lattice


class Tiles(NamedTuple):
    """Small polygons in space, indexed by (polygon, corner, coordinate).

    `values` evaluates a function on each polygon.
    """

    polygons: Array
    values: Callable[[Function], Array]


def read_cuts(
    cells: Cells, given: Mapping[str, Any], functions: Sequence[Function]
) -> list[tuple[int, float]]:
    """Return the axis and the position of each slice; by default, three through the peak."""
    low, high = cells.points.min(axis=0), cells.points.max(axis=0)
    if not given:
        sizes = np.max(
            [abs(x - np.median(x)) for x in (f.at_vertices() for f in functions)], axis=0
        )
        peaks = cells.points[sizes >= (1 - 1e-6) * sizes.max()]
        return list(enumerate(peaks[np.linalg.norm(peaks - (low + high) / 2, axis=1).argmin()]))
    cuts = [("xyz".index(name), x) for name, places in given.items() for x in np.ravel(places)]
    for axis, place in cuts:
        if not low[axis] <= place <= high[axis]:
            raise ProblemError(
                f"the slice {'xyz'[axis]}={place:g} misses the domain; "
                f"give a place from {low[axis]:g} to {high[axis]:g}"
            )
    return cuts


def raster(cells: Cells, cut: tuple[int, float], count: int) -> Array:
    """Return a raster of points on a slice, indexed by (row, column, coordinate)."""
    low, high = cells.points.min(axis=0), cells.points.max(axis=0)
    axes = [
        np.array([cut[1]]) if a == cut[0] else np.linspace(low[a], high[a], count) for a in range(3)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(count, count, 3)


def sampler(cells: Cells, points: Array) -> tuple[Array, Callable[[Function], Array]]:
    corners, weights = cells.locate(points.reshape(-1, cells.dimension))
    if np.isnan(weights).all():
        raise ProblemError("the slices miss the domain; place them with x=, y= or z=")
    shape = points.shape[:-1]
    inside = ~np.isnan(weights[:, 0]).reshape(shape)
    return inside, lambda f: (f.at_vertices()[corners] * weights).sum(axis=1).reshape(shape)


def flat_slice(cells: Cells, cut: tuple[int, float]) -> Sheet:
    points = raster(cells, cut, 257)
    x, y = (points[..., axis] for axis in range(3) if axis != cut[0])
    return Sheet(x, y, None, sampler(cells, points)[1])


def slices(cells: Cells, cuts: Sequence[tuple[int, float]]) -> Tiles:
    """Return all slices as one set of tiles, so that each hides what is behind it."""
    rasters = np.array([raster(cells, cut, 65) for cut in cuts])
    corners = rasters[:, :-1, :-1], rasters[:, 1:, :-1], rasters[:, 1:, 1:], rasters[:, :-1, 1:]
    polygons = np.stack(corners, axis=-2).reshape(-1, 4, 3)
    inside, values = sampler(cells, polygons.mean(axis=1))
    return Tiles(polygons[inside], lambda function: values(function)[inside])


def surface(cells: Cells, facets: Array) -> Tiles:
    corners = polygons_of(cells.facets[facets])
    return Tiles(cells.points[corners], lambda f: f.at_vertices()[corners].mean(axis=1))


def unfolded(box: Lattice, facets: Array) -> tuple[Sheet, Array, dict[str, Array]]:
    """Unfold a box around its front. Return the sheet, its outline, and the middle of each side."""
    a, b, c = np.ptp(box.extent, axis=1)
    placings: dict[str, Callable[..., tuple[Array, Array]]] = {
        "front": lambda x, y, z: (x, y),
        "right": lambda x, y, z: (a + z, y),
        "back": lambda x, y, z: (2 * a + c - x, y),
        "left": lambda x, y, z: (-z, y),
        "top": lambda x, y, z: (x, b + z),
        "bottom": lambda x, y, z: (x, -z),
    }
    points: list[Array] = []
    triangles = []
    vertices = []
    outline = []
    middles = {}
    for name, place in placings.items():
        own = box.vertices_of(name)
        plane = np.column_stack(place(*(box.points[own] - box.extent[:, 0]).T))
        shown = triangles_of(box.facets[np.intersect1d(box.sides[name], facets)])
        triangles.append(np.searchsorted(own, shown) + sum(map(len, points)))
        points.append(plane)
        vertices.append(own)
        (left, bottom) = plane.min(axis=0)
        (right, top) = plane.max(axis=0)
        outline.append([(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)])
        middles[name] = np.array([(left + right) / 2, (bottom + top) / 2])
    sources = np.concatenate(vertices)
    (x, y) = np.concatenate(points).T
    sheet = Sheet(x, y, np.concatenate(triangles), lambda f: f.at_vertices()[sources])
    return sheet, np.array(outline), middles


def frame_solid(axes: Any, points: Array, title: str | None) -> None:
    """Set up labelled 3D axes around the bounding box of the points."""
    low, high = points.min(axis=0), points.max(axis=0)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set(xlabel="x", ylabel="y", zlabel="z", title=title or "")
    axes.set_box_aspect(high - low, zoom=0.88)
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.pane.set(facecolor="#f6f7f9", edgecolor="#c2c6cc", alpha=1)
        axis.set_major_locator(MaxNLocator(4, prune="lower" if axis is axes.yaxis else None))


class Solid(Scene):
    """A scene that shows a function as coloured tiles in space."""

    scale: Scale

    def __init__(
        self, functions: Sequence[Function], tiles: Tiles, ax: Axes | None, look: Look
    ) -> None:
        self._tiles = tiles
        self._alpha = look.alpha
        self._points = points = np.asarray(functions[0].space.topology.positions)
        self.axes = new_axes(ax, points, False, True, look.figsize, view=(24, -56))
        self.axes.computed_zorder = False
        self.scale = Scale.of(map(tiles.values, functions), look, on_lines=False)._replace(
            has_zeros=False
        )
        frame_solid(self.axes, points, look.title)
        self._add_colorbar(self.scale, look, 0.08)

    def _draw(self, function: Function, controls: Marks | None) -> None:
        style = {
            "cmap": self.scale.cmap,
            "norm": self.scale.norm,
            "alpha": self._alpha,
            "linewidths": 0,
            "antialiased": False,
        }
        tiles = Poly3DCollection(self._tiles.polygons, **style)
        tiles.set_array(self._tiles.values(function))
        self.axes.add_collection(tiles, autolim=False)
        if controls is not None:
            controls.draw_points(self.axes, self._points)
