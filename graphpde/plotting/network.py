"""Draw a network, or a function on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, is_color_like, to_rgba_array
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
    value_range,
)
from graphpde.plotting.layout import drawing
from graphpde.plotting.strokes import Strokes
from graphpde.spaces.base import Function
from graphpde.topology import Topology
from graphpde.topology.curves import aspect

#: Controlled vertices, and for each −1, 0 or +1: the bound that it is at.
Marks: TypeAlias = tuple[Array, Array]

_CONTROL_MARKS = (
    (0, "control", "o", "white"),
    (1, "at the upper bound", "^", "#e8402a"),
    (-1, "at the lower bound", "v", "#7fd3ff"),
)


def draw_graph(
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
    points, positions = fitted(axes, strokes.points), fitted(axes, positions)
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
    if topology.n_vertices <= 30 if labels is None else labels:
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        above = offset_copy(axes.transData, axes.figure, y=7, units="points")
        text = {"ha": "center", "va": "bottom", "fontsize": 9, "bbox": box, "transform": above}
        for label, point in zip(topology.labels.names, positions, strict=True):
            axes.text(*point, str(label), parse_math=False, zorder=6, **text)
    frame(axes, points, aspect(points, curves.geographic), title)
    add_legend(axes)
    return axes


def draw_function(
    function: Function, ax: Axes | None = None, *, controls: Marks | None = None, **style: Any
) -> Axes:
    """Colour the edges by a function."""
    scene = Scene([function], ax, **style)
    scene.show(function, controls)
    add_legend(scene.axes, scene.raised)
    return scene.axes


class Scene:
    """Axes with a frame and a colour scale that fit several functions, to show one at a time."""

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
        self._points, self._positions = fitted(axes, strokes.points), fitted(axes, positions)
        self._shown: list[Any] = []

        samples = (function.evaluate(*self._places) for function in functions)
        low, high = value_range(np.array([(values.min(), values.max()) for values in samples]))
        norm = Normalize(low if vmin is None else vmin, high if vmax is None else vmax)
        width = line_width(curves, linewidth)
        self._style = {"norm": norm, "cmap": cmap, "linewidths": width, "zorder": 2}
        extent, scale = self._points, aspect(self._points, curves.geographic)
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
            place = {"shrink": 0.6, "aspect": 28, "pad": 0.08 if raised else 0.02}
            bar = axes.figure.colorbar(
                ScalarMappable(norm, cmap), ax=axes, label=label or "", **place
            )
            bar.outline.set_visible(False)
        frame(axes, extent, scale, title, heights=raised)

    def colours(self) -> Array:
        """The colours of the marks and of the scale, as rows (red, green, blue)."""
        marks = to_rgba_array([colour for *_, colour in _CONTROL_MARKS])
        scale = ScalarMappable(Normalize(0, 1), self._style["cmap"]).to_rgba(np.linspace(0, 1, 140))
        return np.vstack([marks, scale])[:, :3]

    def show(self, function: Function, controls: Marks | None = None) -> None:
        """Draw a function in place of the last."""
        for artist in self._shown:
            artist.remove()
        axes, before = self.axes, set(self.axes.get_children())
        values, points, positions = function.evaluate(*self._places), self._points, self._positions
        if self.raised:
            points, positions = _lifted(points, values), _lifted(positions, function.at_vertices())
        _add(axes, self._strokes.collection(points, values, **self._style))
        if controls is not None:
            vertices, sides = controls
            for x, y, z in positions[vertices] if self.raised and len(vertices) <= 60 else ():
                axes.plot(
                    [x, x], [y, y], [self._floor, z], color="#8a9099", lw=0.6, ls=":", zorder=1.5
                )
            for side, name, marker, colour in _CONTROL_MARKS:
                mark(axes, positions[vertices[sides == side]], name, marker, colour, len(vertices))
        self._shown = [artist for artist in axes.get_children() if artist not in before]


def _lifted(points: Array, heights: Array | float) -> Array:
    return np.column_stack([points[:, :2], np.broadcast_to(heights, len(points))])


def _add(axes: Any, lines: Any) -> None:
    axes.add_collection(lines, autolim=False)  # the frame is set apart, and paths hold NaN
