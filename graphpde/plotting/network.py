"""Draw a network, or a function on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from graphpde.plotting.canvas import (
    INK,
    add_legend,
    add_scale_bar,
    fitted,
    frame,
    mark,
    marker_area,
    new_axes,
    zoom,
)
from graphpde.plotting.layout import Drawing, drawing, flattened
from graphpde.plotting.scales import Look, Scale, limits
from graphpde.plotting.scene import Marks, Scene
from graphpde.plotting.strokes import Strokes, line_widths
from graphpde.spaces.base import Function
from graphpde.spaces.patches.confined import Confined, on_patch
from graphpde.spaces.patches.patch import Patch, Subdomain
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology
from graphpde.topology.crs import parsed
from graphpde.topology.curves import EARTH_RADIUS, Curves, aspect

_MOST_DISCS = 200


def draw_network(
    topology: Topology,
    ax: Axes | None = None,
    *,
    color: Any = "#44546a",
    alpha: float | None = None,
    linewidth: Any = None,
    labels: Any = None,
    pos: Any = None,
    scalebar: bool | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
) -> Axes:
    """Draw the edges, and mark the boundary."""
    if not is_color_like(color):
        raise ProblemError(
            "color is one colour; to show data on the edges, use G.field(data).plot()"
        )
    positions, curves = _drawing_for_axes(topology, pos, ax, raised=False)
    axes = new_axes(ax, curves.points, curves.geographic, False, figsize)
    strokes = Strokes.along(curves, fine=False)
    points = fitted(axes, strokes.points)
    positions = fitted(axes, positions)
    widths = line_widths(topology, curves, linewidth, 0.7 * zoom(axes))
    alpha = float(np.clip(20_000 / topology.n_edges, 0.2, 1)) if alpha is None else alpha
    _add(axes, strokes.collection(points, widths, colors=color, alpha=alpha))
    if topology.n_vertices <= _MOST_DISCS:
        axes.scatter(
            *positions.T, s=zoom(axes) * marker_area(topology.n_vertices) / 3, color=color, zorder=3
        )
    mark(
        axes,
        positions[topology.boundary],
        "boundary",
        "o",
        "white",
        marker_area(len(topology.boundary)),
    )
    is_labelled = _add_labels(
        axes, topology, positions, topology.n_vertices <= 30 if labels is None else labels
    )
    frame(axes, points, aspect(points, curves.geographic), None)
    _add_scale_bar(axes, topology, curves, scalebar, pos)
    if title:
        axes.set_title(title, pad=16 if is_labelled else None)  # clear of the highest label
    add_legend(axes)
    return axes


def _drawing_for_axes(topology: Topology, pos: Any, ax: Axes | None, raised: bool) -> Drawing:
    found = drawing(topology, pos)
    return found if ax is not None and ax.name == "3d" and not raised else flattened(found)


def _add_labels(axes: Any, topology: Topology, positions: Array, labels: Any) -> bool:
    """Write labels at vertices, and return whether there are any.

    `labels` is True for all vertices, a list of labels, or a dictionary of texts by label.
    """
    if labels is None or isinstance(labels, bool | np.bool_):
        labels = topology.labels.names if labels else ()
    names = topology.labels.as_list(list(labels) if isinstance(labels, Mapping) else labels)
    texts = labels.values() if isinstance(labels, Mapping) else names
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
    above = offset_copy(axes.transData, axes.figure, y=7, units="points")
    style = {"ha": "center", "va": "bottom", "fontsize": 9, "bbox": box, "transform": above}
    points = positions[topology.labels.find(names, "labels")]
    if 0 < len(points) < len(positions):  # mark the vertices, to show which ones are meant
        axes.plot(*points.T, "o", ms=4.5, color=INK, mec="white", mew=0.6, zorder=3.5)
    for text, point in zip(texts, points, strict=True):
        axes.text(*point, str(text), parse_math=False, zorder=6, **style)
    return bool(len(names))


def _add_scale_bar(
    axes: Any, topology: Topology, curves: Curves, wanted: bool | None, pos: Any
) -> None:
    """Add a scale bar if it is `wanted`: by default, on a map or a drawing that is to scale."""
    own = topology.geometry if pos is None else None
    if wanted is None:
        is_to_scale = own is not None and topology.n_edges > 30 and np.ptp(topology.lengths) > 0
        is_to_scale = (
            is_to_scale and own and np.allclose(own.lengths(False), topology.lengths, 0.02)
        )
        wanted = bool(own and (topology.crs or is_to_scale))
    width = np.ptp(curves.points[:, 0])
    if not wanted or axes.name == "3d" or not width:
        return
    if curves.geographic:
        add_scale_bar(axes, width, aspect(curves.points, True)[0] * np.radians(EARTH_RADIUS), "m")
    elif own and (system := parsed(topology.crs)) and system.axis_info:
        add_scale_bar(axes, width, system.axis_info[0].unit_conversion_factor, "m")
    else:
        add_scale_bar(axes, width, 1.0, "")


def _is_social(topology: Topology) -> bool:
    """Return whether a graph is small, and its edges are ties whose drawn lengths mean nothing."""
    if topology.n_vertices > _MOST_DISCS or np.ptp(topology.lengths):
        return False
    drawn = None if topology.geometry is None else topology.geometry.lengths(False)
    return drawn is None or not np.allclose(drawn, drawn[0], 0.02)


class NetworkScene(Scene):
    """A scene that colours the edges of a network by the values of a function."""

    scale: Scale

    def __init__(
        self,
        functions: Sequence[Function],
        raised: bool,
        ax: Axes | None,
        look: Look,
        *,
        linewidth: Any = None,
        labels: Any = None,
        pos: Any = None,
        scalebar: bool | None = None,
    ) -> None:
        topology = functions[0].space.topology
        positions, curves = _drawing_for_axes(topology, pos, ax, raised)
        self.axes = axes = new_axes(ax, curves.points, curves.geographic, raised, look.figsize)
        self.raised = raised = raised or (axes.name == "3d" and positions.shape[1] == 2)
        self._strokes = strokes = Strokes.along(curves, fine=True)
        self._places = strokes.edge, strokes.fraction * topology.lengths[strokes.edge]
        self._points = fitted(axes, strokes.points)
        self._positions = fitted(axes, positions)
        self._labels = labels
        self._alpha = look.alpha
        self._widths = line_widths(topology, curves, linewidth, zoom(axes))
        self._has_discs = (
            _is_social(topology) and axes.name != "3d" and not isinstance(functions[0], Confined)
        )
        if self._has_discs and linewidth is None:
            self._widths = 0.5 * self._widths
        self.legend_drop = -18.0 * raised
        self.scale = Scale.of((x.evaluate(*self._places) for x in functions), look, on_lines=True)

        extent = self._points
        scale = aspect(self._points, curves.geographic)
        if raised:
            low, high = limits(self.scale.span)
            self._floor = low - 0.25 * (high - low)
            ground = Strokes.along(curves, fine=False)
            shadow = _lifted(ground.points, self._floor)
            _add(axes, ground.collection(shadow, 0.5 * self._widths, colors="#c2c6cc"))
            extent = np.vstack([shadow, _lifted(shadow[:1], high)])
            scale[2] = 0.42 * (np.ptp(shadow, axis=0) * scale).max() / (high - self._floor)
            ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
            axes.set(zticks=ticks[(ticks >= low) & (ticks <= high)], zlabel=look.label or "")
        self._add_colorbar(
            self.scale, replace(look, label="") if raised else look, 0.11 if raised else 0.02
        )
        frame(axes, extent, scale, look.title, heights=raised)
        _add_scale_bar(axes, topology, curves, scalebar, pos)

    def _draw(self, function: Function, controls: Marks | None) -> None:
        axes = self.axes
        strokes = self._strokes
        values = function.evaluate(*self._places)
        points = self._points
        positions = self._positions
        if self.raised:
            points = _lifted(points, values)
            positions = _lifted(positions, function.at_vertices())
        coloured = points
        if isinstance(function, Confined):  # what lies outside its region stays faint
            coloured = self._within(function.patch, points)
            if np.isnan(coloured).any():
                _add(axes, strokes.collection(points, 0.4 * self._widths, colors="#d5d9de"))
        _add(
            axes,
            strokes.collection(
                coloured, self._widths, values, self.scale, alpha=self._alpha, zorder=2
            ),
        )
        if self._has_discs:
            axes.scatter(
                *positions.T,
                s=1.6 * zoom(axes) * marker_area(len(positions)),
                c=function.at_vertices(),
                cmap=self.scale.cmap,
                norm=self.scale.norm,
                edgecolors="white",
                linewidths=0.7,
                zorder=3,
            )
        _add_labels(axes, function.space.topology, positions, self._labels)
        if controls is not None:
            vertices, _, sizes = controls.points
            acting = positions[vertices[sizes > 0]]
            for x, y, z in acting if self.raised and len(acting) <= 60 else ():
                axes.plot(
                    [x, x], [y, y], [self._floor, z], color="#8a9099", lw=0.6, ls=":", zorder=1.5
                )
            controls.draw_points(axes, positions)
            if isinstance(controls.patch, Subdomain) and not controls.patch.inside.all():
                halo = self._within(controls.patch, points)
                style: dict[str, Any] = {"colors": "#f6b3aa", "label": "control", "zorder": 1.8}
                _add(axes, strokes.collection(halo, 3 + 1.5 * self._widths, **style))

    def _within(self, patch: Patch, points: Array) -> Array:
        inside = on_patch(patch, np.ones(len(patch.nodes))).evaluate(*self._places)
        return np.where(inside[:, None] > 0, points, np.nan)


def _lifted(points: Array, heights: Array | float) -> Array:
    return np.column_stack([points[:, :2], np.broadcast_to(heights, len(points))])


def _add(axes: Any, lines: Any) -> None:
    axes.add_collection(lines, autolim=False)  # `frame` sets the limits; paths hold NaN
