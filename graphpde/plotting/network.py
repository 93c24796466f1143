"""Draw a network, or a function on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, is_color_like
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from graphpde.arrays import Array
from graphpde.errors import ProblemError
from graphpde.plotting.canvas import (
    add_legend,
    fitted,
    frame,
    line_width,
    mark,
    marker_area,
    new_axes,
)
from graphpde.plotting.layout import drawing
from graphpde.plotting.scene import Marks, Scene, limits, span_of
from graphpde.plotting.strokes import Strokes
from graphpde.spaces.base import Function
from graphpde.spaces.patches.confined import Confined, on_patch
from graphpde.spaces.patches.patch import Patch, Subdomain
from graphpde.topology import Topology
from graphpde.topology.curves import aspect


def draw_network(
    topology: Topology,
    ax: Axes | None = None,
    *,
    color: Any = "#44546a",
    linewidth: float | None = None,
    labels: bool | None = None,
    title: str | None = None,
) -> Axes:
    """Draw the edges, and mark the boundary."""
    positions, curves = drawing(topology)
    axes = new_axes(ax, curves.points, curves.geographic, three=False)
    strokes = Strokes.along(curves, fine=False)
    points = fitted(axes, strokes.points)
    positions = fitted(axes, positions)
    if not is_color_like(color):
        raise ProblemError(
            "color is one colour; to show data on the edges, use G.field(data).plot()"
        )
    width = line_width(curves, linewidth, 0.7)
    alpha = float(np.clip(20_000 / topology.n_edges, 0.2, 1))
    _add(axes, strokes.collection(points, colors=color, linewidths=width, alpha=alpha))
    if topology.n_vertices <= 200:
        axes.scatter(*positions.T, s=marker_area(topology.n_vertices) / 3, color=color, zorder=3)
    mark(axes, positions[topology.boundary], "boundary", "o", "white", len(topology.boundary))
    labelled = topology.n_vertices <= 30 if labels is None else labels
    if labelled:
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        above = offset_copy(axes.transData, axes.figure, y=7, units="points")
        text = {"ha": "center", "va": "bottom", "fontsize": 9, "bbox": box, "transform": above}
        for label, point in zip(topology.labels.names, positions, strict=True):
            axes.text(*point, str(label), parse_math=False, zorder=6, **text)
    frame(axes, points, aspect(points, curves.geographic), None)
    if title:
        axes.set_title(title, pad=16 if labelled else None)  # clear of the highest label
    add_legend(axes)
    return axes


class NetworkScene(Scene):
    """The edges in the colours of a function."""

    def __init__(
        self,
        functions: Sequence[Function],
        ax: Axes | None = None,
        *,
        raised: bool = False,
        cmap: Any = "viridis",
        vmin: float | None = None,
        vmax: float | None = None,
        linewidth: float | None = None,
        colorbar: bool | None = None,
        label: str | None = None,
        title: str | None = None,
    ) -> None:
        topology = functions[0].space.topology
        positions, curves = drawing(topology)
        self.axes = axes = new_axes(ax, curves.points, curves.geographic, three=raised)
        self.raised = raised = raised or (axes.name == "3d" and positions.shape[1] == 2)
        self._strokes = strokes = Strokes.along(curves, fine=True)
        self._places = strokes.edge, strokes.fraction * topology.lengths[strokes.edge]
        self._points = fitted(axes, strokes.points)
        self._positions = fitted(axes, positions)
        self.cmap = cmap
        self.legend_drop = -18.0 * raised

        span = span_of(function.evaluate(*self._places) for function in functions)
        low, high = limits(span)
        norm = Normalize(*limits(span, vmin, vmax))
        width = line_width(curves, linewidth)
        self._style = {"norm": norm, "cmap": cmap, "linewidths": width, "zorder": 2}
        extent = self._points
        scale = aspect(self._points, curves.geographic)
        if raised:
            self._floor = low - 0.25 * (high - low)
            ground = Strokes.along(curves, fine=False)
            shadow = _lifted(ground.points, self._floor)
            _add(axes, ground.collection(shadow, colors="#c2c6cc", linewidths=0.5 * width))
            extent = np.vstack([shadow, _lifted(shadow[:1], high)])
            scale[2] = 0.42 * (np.ptp(shadow, axis=0) * scale).max() / (high - self._floor)
            ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
            axes.set(zticks=ticks[(ticks >= low) & (ticks <= high)], zlabel=label or "")
        if not raised if colorbar is None else colorbar:
            self._add_colorbar(norm, span, label, 0.08 if raised else 0.02)
        frame(axes, extent, scale, title, heights=raised)

    def _draw(self, function: Function, controls: Marks | None) -> None:
        axes = self.axes
        values = function.evaluate(*self._places)
        points = self._points
        positions = self._positions
        if self.raised:
            points = _lifted(points, values)
            positions = _lifted(positions, function.at_vertices())
        coloured = points
        if isinstance(function, Confined):  # what lies outside its region stays grey
            coloured = self._within(function.patch, points)
            _add(
                axes,
                self._strokes.collection(
                    points, colors="#d5d9de", linewidths=self._style["linewidths"]
                ),
            )
        _add(axes, self._strokes.collection(coloured, values, **self._style))
        if controls is not None:
            vertices = controls.points[0]
            for x, y, z in positions[vertices] if self.raised and len(vertices) <= 60 else ():
                axes.plot(
                    [x, x], [y, y], [self._floor, z], color="#8a9099", lw=0.6, ls=":", zorder=1.5
                )
            controls.draw_points(axes, positions)
            if isinstance(controls.patch, Subdomain) and not controls.patch.inside.all():
                halo = self._within(controls.patch, points)
                style = {"linewidths": 3 + 1.5 * self._style["linewidths"], "zorder": 1.8}
                _add(
                    axes, self._strokes.collection(halo, colors="#f6b3aa", label="control", **style)
                )

    def _within(self, patch: Patch, points: Array) -> Array:
        inside = on_patch(patch, np.ones(len(patch.nodes))).evaluate(*self._places)
        return np.where(inside[:, None] > 0, points, np.nan)


def _lifted(points: Array, heights: Array | float) -> Array:
    return np.column_stack([points[:, :2], np.broadcast_to(heights, len(points))])


def _add(axes: Any, lines: Any) -> None:
    axes.add_collection(lines, autolim=False)  # the frame is set apart, and paths hold NaN
