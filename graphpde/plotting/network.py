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

from graphpde.arrays import Array, is_number
from graphpde.errors import ProblemError
from graphpde.plotting.layout import drawing
from graphpde.plotting.strokes import Strokes
from graphpde.spaces.base import Function
from graphpde.topology import Topology
from graphpde.topology.curves import Curves, aspect

#: Controlled vertices, and for each −1, 0 or +1: the bound that it is at.
Marks: TypeAlias = tuple[Array, Array]

_INK = "#1a1a1a"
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
    axes = _axes(ax, curves.points, curves.geographic, three=False)
    strokes = Strokes.along(curves, fine=False)
    points, positions = _fitted(axes, strokes.points), _fitted(axes, positions)
    if not is_color_like(color):
        raise ProblemError(
            "color is one colour; to show data on the edges, use G.field(data).plot()"
        )
    width = _linewidth(curves, linewidth, 0.7)
    alpha = float(np.clip(20_000 / topology.n_edges, 0.2, 1))
    _add(axes, strokes.collection(points, colors=color, linewidths=width, alpha=alpha))
    if topology.n_vertices <= 200:
        axes.scatter(*positions.T, s=_marker_area(topology.n_vertices) / 3, color=color, zorder=3)
    _mark(axes, positions[topology.boundary], "boundary", "o", "white", len(topology.boundary))
    if topology.n_vertices <= 30 if labels is None else labels:
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8}
        above = offset_copy(axes.transData, axes.figure, y=7, units="points")
        text = {"ha": "center", "va": "bottom", "fontsize": 9, "bbox": box, "transform": above}
        for label, point in zip(topology.labels.names, positions, strict=True):
            axes.text(*point, str(label), parse_math=False, zorder=6, **text)
    _frame(axes, points, aspect(points, curves.geographic), title)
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
        self.axes = axes = _axes(ax, curves.points, curves.geographic, three=raised)
        self.raised = raised = raised or (axes.name == "3d" and positions.shape[1] == 2)
        self._strokes = strokes = Strokes.along(curves, fine=True)
        self._places = strokes.edge, strokes.fraction * topology.lengths[strokes.edge]
        self._points, self._positions = _fitted(axes, strokes.points), _fitted(axes, positions)
        self._shown: list[Any] = []

        samples = (function.evaluate(*self._places) for function in functions)
        low, high = _range(np.array([(values.min(), values.max()) for values in samples]))
        norm = Normalize(low if vmin is None else vmin, high if vmax is None else vmax)
        width = _linewidth(curves, linewidth)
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
        _frame(axes, extent, scale, title, heights=raised)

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
                _mark(axes, positions[vertices[sides == side]], name, marker, colour, len(vertices))
        self._shown = [artist for artist in axes.get_children() if artist not in before]


def _lifted(points: Array, heights: Array | float) -> Array:
    return np.column_stack([points[:, :2], np.broadcast_to(heights, len(points))])


def _axes(ax: Axes | None, points: Array, geographic: bool, three: bool) -> Any:
    if ax is not None:
        if three and ax.name != "3d":
            raise ProblemError("raised=True needs 3D axes: plt.subplot(projection='3d'), or no ax=")
        return ax
    import matplotlib.pyplot as plt

    across, up = (np.ptp(points, axis=0) * aspect(points, geographic))[:2]
    height = 6.0 if three or not across else float(np.clip(6 * up / across + 0.6, 3.0, 7.0))
    figure = plt.figure(figsize=(7.2, height), layout="constrained")
    return figure.add_subplot(projection="3d", elev=36, azim=-68) if three else figure.add_subplot()


def _fitted(axes: Any, points: Array) -> Array:
    """The points with as many coordinates as the axes have."""
    return np.pad(points, ((0, 0), (0, 1)))[:, : 3 if axes.name == "3d" else 2]


def _add(axes: Any, lines: Any) -> None:
    axes.add_collection(lines, autolim=False)


def _range(values: Array) -> tuple[float, float]:
    """The range of the values, widened if it is mere rounding."""
    low, high = float(values.min()), float(values.max())
    if high - low > 1e-7 * max(abs(low), abs(high)):
        return low, high
    margin = 0.05 * abs(low) or 1.0
    return low - margin, high + margin


def _linewidth(curves: Curves, given: float | None, factor: float = 1.0) -> float:
    """By default thinner for many edges, and for edges that are long against the picture."""
    if given is not None:
        if not is_number(given):
            raise ProblemError(f"linewidth is one number for all edges, not {given!r:.60}")
        return given
    ink = curves.lengths(False).sum() / np.ptp(curves.points, axis=0).max()
    return factor * float(np.clip(min(11 * len(curves.counts) ** -0.27, 80 / ink), 0.25, 3.5))


def _marker_area(count: int) -> float:
    return float(np.clip(260 / np.sqrt(max(count, 1)), 3, 55))


def _mark(axes: Any, points: Array, name: str, marker: str, colour: str, crowd: int) -> None:
    if len(points):
        area = _marker_area(crowd) * (1.0 if marker == "o" else 1.35)
        flat = {"depthshade": False} if axes.name == "3d" else {}
        style = {"facecolors": colour, "edgecolors": _INK, "linewidths": np.sqrt(area) / 8}
        axes.scatter(*points.T, s=area, marker=marker, label=name, zorder=4, **style, **flat)


def _frame(
    axes: Any, points: Array, scale: Array, title: str | None, heights: bool = False
) -> None:
    """Frame the points, with `scale` as the drawn length of a unit along each axis."""
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.04 * ((high - low) * scale).max() / scale
    low, high = low - margin, high + margin
    if axes.name == "3d":
        axes.computed_zorder = False
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
        axes.set_box_aspect((high - low) * scale, zoom=1.08)
        axes.set(xticks=[], yticks=[])
        for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
            axis.pane.set_visible(False)
        axes.xaxis.line.set_visible(False)
        axes.yaxis.line.set_visible(False)
        axes.grid(False)
    else:
        axes.update_datalim([low, high])
        axes.margins(0)
        axes.autoscale_view()
        axes.set_aspect(scale[1] / scale[0])
    if not heights:
        axes.set_axis_off()
    if title:
        axes.set_title(title)


def add_legend(axes: Any, heights: bool = False) -> None:
    """Explain the marks, if there are any, below the picture."""
    if axes.get_legend_handles_labels()[0]:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.05 * heights), "ncols": 3}
        legend = axes.legend(frameon=False, fontsize=9, handletextpad=0.1, borderaxespad=0, **place)
        for handle in legend.legend_handles:
            if hasattr(handle, "set_sizes"):
                handle.set_sizes([40])
