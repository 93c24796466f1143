"""Functions on flat surfaces: filled contours of a plane domain, a slice, or an unfolded box."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from graphpde.plotting.canvas import INK, new_axes
from graphpde.plotting.scales import ZERO, Look, Scale, limits
from graphpde.plotting.scene import ACCENT, Marks, Scene
from graphpde.spaces.base import Function
from graphpde.spaces.patches.confined import Confined
from graphpde.spaces.patches.patch import Border, Patch, Subdomain
from graphpde.support.arrays import Array, is_integer
from graphpde.support.errors import ProblemError
from graphpde.topology.cells import Cells
from graphpde.topology.domains.lattice import Lattice


class Sheet(NamedTuple):
    """A flat surface to draw on: points `x`, `y`, and the `triangles` between them.

    If `triangles` is None, the points form a raster. `values` evaluates a function at the points.
    """

    x: Array
    y: Array
    triangles: Array | None
    values: Callable[[Function], Array]


def triangles_of(corners: Array) -> Array:
    """Return the corners of triangles unchanged, and cut plane boxes into two triangles each."""
    return corners if corners.shape[1] == 3 else corners[:, [[0, 2, 3], [0, 3, 1]]].reshape(-1, 3)


def polygons_of(corners: Array) -> Array:
    """Return the corners of triangles or plane boxes, in order around each cell."""
    return corners[:, [0, 2, 3, 1]] if corners.shape[1] == 4 else corners


def region_cells(patch: Subdomain, cells: Cells) -> Array:
    return cells.corners[np.broadcast_to(patch.inside, cells.count) > 0]


def plane_sheet(function: Function, cells: Cells) -> Sheet:
    """Return the sheet of a whole plane domain, or of the region that a function is confined to."""
    x, y = cells.points.T
    if isinstance(function, Confined) and isinstance(function.patch, Subdomain):
        triangles = triangles_of(region_cells(function.patch, cells))
        return Sheet(x, y, triangles, lambda f: f.at_vertices())
    if isinstance(cells, Lattice) and cells.boxes and cells.mask is None:
        shape = cells.shape
        return Sheet(
            x.reshape(shape), y.reshape(shape), None, lambda f: f.at_vertices().reshape(shape)
        )
    return Sheet(x, y, triangles_of(cells.corners), lambda f: f.at_vertices())


class Contours(Scene):
    """A scene of filled contours on one sheet, with the `outline` of the domain."""

    scale: Scale
    legend_drop = 34.0

    def __init__(
        self,
        functions: Sequence[Function],
        sheet: Sheet,
        outline: Array,
        names: tuple[str, str] | None,
        ax: Axes | None,
        look: Look,
        *,
        levels: Any = 16,
    ) -> None:
        self._sheet = sheet
        self._alpha = look.alpha
        points = np.column_stack([sheet.x.ravel(), sheet.y.ravel()])
        points = np.vstack([points, outline.reshape(-1, 2)])
        self.axes = axes = new_axes(ax, points, False, False, look.figsize, 5.8 if names else 7.2)
        used = slice(None) if sheet.triangles is None else np.unique(sheet.triangles)
        if not is_integer(levels):
            ends = _levels(levels, 0, 1)[[0, -1]].tolist()
            look = replace(look, vmin=ends[0], vmax=ends[1])
        scale = Scale.of((sheet.values(f)[used] for f in functions), look, on_lines=False)
        scale = scale._replace(
            has_zeros=scale.has_zeros
            and any(_has_zero_cell(sheet, sheet.values(f)) for f in functions)
        )
        self._levels = _levels(levels, *np.array([scale.norm.vmin, scale.norm.vmax], float))
        if look.norm is not None and is_integer(levels):
            self._levels = np.asarray(scale.norm.inverse(np.linspace(0, 1, levels + 1)))
        self.scale = (
            scale if look.norm else scale._replace(norm=BoundaryNorm(self._levels, scale.cmap.N))
        )
        axes.add_collection(LineCollection(list(outline), colors=INK, linewidths=0.8, zorder=3))
        (left, bottom) = points.min(axis=0)
        (right, top) = points.max(axis=0)
        margin = 0.012 * max(right - left, top - bottom)
        axes.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin))
        thin = not 0.1 < (right - left) / (top - bottom) < 10
        axes.set(aspect="auto" if thin else "equal", title=look.title or "")
        axes.spines[:].set_visible(False)
        if names:
            axes.set(xlabel=names[0], ylabel=names[1])
        else:
            axes.set_axis_off()
        self._add_colorbar(self.scale, look, 0.03)

    def _draw(self, function: Function, controls: Marks | None) -> None:
        x, y, triangles, values = self._sheet
        span = self._levels[-1] - self._levels[0]
        exact = values(function)
        z = exact
        if isinstance(self.scale.norm, BoundaryNorm):  # otherwise rounding would speckle a plateau
            z = np.clip(z, self._levels[0] + 1e-9 * span, self._levels[-1] - 1e-9 * span)
            z = np.round(z / span, 9) * span + 1e-10 * span
        mesh = (x, y) if triangles is None else (Triangulation(x, y, triangles),)
        fill = self.axes.contourf if triangles is None else self.axes.tricontourf
        style = {"cmap": self.scale.cmap, "norm": self.scale.norm, "alpha": self._alpha}
        filled = fill(*mesh, np.ma.masked_invalid(z), self._levels, zorder=2, **style)
        filled.set(edgecolor="face", linewidth=0.2 * (self._alpha is None))
        if self.scale.has_zeros:
            fill(
                *mesh,
                np.ma.masked_invalid(np.sign(abs(exact))),
                [-1, 0.02],
                colors=ZERO,
                zorder=2.1,
            )
        if controls and (cells := controls.patch.space.topology.cells) and cells.dimension == 2:
            draw_patch(self.axes, controls.patch, cells)
            controls.draw_points(self.axes, cells.points)


def _has_zero_cell(sheet: Sheet, values: Array) -> bool:
    is_zero = values == 0
    if sheet.triangles is None:
        return bool(
            (is_zero[1:, 1:] & is_zero[:-1, 1:] & is_zero[1:, :-1] & is_zero[:-1, :-1]).any()
        )
    return bool(is_zero[sheet.triangles].all(axis=1).any())


def _levels(levels: Any, low: float, high: float) -> Array:
    if is_integer(levels) and 2 <= levels <= 200:
        slack = 1e-9 * (high - low)
        locator = MaxNLocator(levels, steps=[1, 2, 2.5, 4, 5, 10])
        edges = np.array(locator.tick_values(low + slack, high - slack))
        if low == -high:  # put 0 in the middle of a diverging scale, not in the colour of one sign
            step = edges[1] - edges[0]
            count = np.ceil((high - slack) / step + 0.5)
            return step * (np.arange(-count, count) + 0.5)
        return edges
    if np.ndim(levels) != 1 or len(levels) < 2 or (np.diff(levels) <= 0).any():
        raise ProblemError("levels is a number of contours from 2 to 200, or their rising values")
    return np.array(levels, float)


def draw_patch(axes: Any, patch: Patch, cells: Cells) -> None:
    """Outline a control region unless it is the whole domain, or highlight a boundary part."""
    if isinstance(patch, Border):
        lines = cells.facets[patch.facets]
        style = {"linewidths": 3.0, "capstyle": "projecting"}
    elif isinstance(patch, Subdomain) and not patch.inside.all():
        polygons = polygons_of(region_cells(patch, cells))
        sides = np.sort(np.stack([polygons, np.roll(polygons, 1, axis=1)], axis=-1).reshape(-1, 2))
        sides, counts = np.unique(sides, axis=0, return_counts=True)
        lines = sides[counts == 1]
        style = {"linewidths": 1.6, "capstyle": "round"}
    else:
        return
    if len(lines):
        shown = LineCollection(
            list(cells.points[lines]), colors=ACCENT, zorder=3.5, label="control", **style
        )
        axes.add_collection(shown).set_clip_on(False)


class Relief(Scene):
    """A scene that shows a function on a plane domain as a surface in 3D."""

    scale: Scale

    def __init__(
        self, functions: Sequence[Function], sheet: Sheet, ax: Axes | None, look: Look
    ) -> None:
        self._sheet = sheet
        self._alpha = look.alpha
        points = np.column_stack([sheet.x.ravel(), sheet.y.ravel()])
        self.axes = axes = new_axes(ax, points, False, True, look.figsize)
        self.scale = Scale.of(map(sheet.values, functions), look, on_lines=False)._replace(
            has_zeros=False
        )
        low, high = limits(self.scale.span)
        width, depth = np.ptp(points, axis=0)
        axes.set(
            xlabel="x",
            ylabel="y",
            zlabel=look.label or "",
            zlim=(low, high),
            title=look.title or "",
        )
        axes.set_box_aspect((width, depth, 0.55 * max(width, depth)), zoom=0.92)
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.pane.set_visible(False)
            axis.set_major_locator(MaxNLocator(4))
        self._add_colorbar(self.scale, replace(look, label=""), 0.11)

    def _draw(self, function: Function, controls: Marks | None) -> None:
        x, y, triangles, values = self._sheet
        style = {
            "cmap": self.scale.cmap,
            "norm": self.scale.norm,
            "alpha": self._alpha,
            "linewidth": 0,
            "antialiased": False,
        }
        if triangles is None:
            self.axes.plot_surface(x, y, values(function), rcount=130, ccount=130, **style)
        else:
            self.axes.plot_trisurf(x, y, values(function), triangles=triangles, **style)
