"""The furniture of a picture: its axes, frame, marks and legend."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from graphpde.arrays import Array, is_number
from graphpde.errors import ProblemError
from graphpde.topology.curves import Curves, aspect

INK = "#1a1a1a"


def new_axes(
    ax: Axes | None,
    points: Array,
    geographic: bool,
    three: bool,
    width: float = 7.2,
    view: tuple[float, float] = (36, -68),
) -> Any:
    """The user's axes, or new ones in a figure of the shape of the points."""
    if ax is not None:
        if three and ax.name != "3d":
            raise ProblemError(
                "this picture needs 3D axes: plt.subplot(projection='3d'), or no ax="
            )
        return ax

    across, up = (np.ptp(points, axis=0) * aspect(points, geographic))[:2]
    height = (
        6.0 if three or not across else float(np.clip((width - 1.2) * up / across + 0.6, 3.0, 7.0))
    )
    figure = plt.figure(figsize=(width, height), layout="constrained")
    return (
        figure.add_subplot(projection="3d", elev=view[0], azim=view[1])
        if three
        else figure.add_subplot()
    )


def fitted(axes: Any, points: Array) -> Array:
    """The points with as many coordinates as the axes have."""
    return np.pad(points, ((0, 0), (0, 1)))[:, : 3 if axes.name == "3d" else 2]


def value_range(values: Array) -> tuple[float, float]:
    """The range of the values, widened if it is mere rounding."""
    low, high = float(values.min()), float(values.max())
    if high - low > 1e-7 * max(abs(low), abs(high)):
        return low, high
    margin = 0.05 * abs(low) or 1.0
    return low - margin, high + margin


def line_width(curves: Curves, given: float | None, factor: float = 1.0) -> float:
    """By default thinner for many edges, and for edges that are long against the picture."""
    if given is not None:
        if not is_number(given):
            raise ProblemError(f"linewidth is one number for all edges, not {given!r:.60}")
        return given
    detail = max(len(curves.counts), len(curves.points) / 4)
    ink = curves.lengths(False).sum() / np.ptp(curves.points, axis=0).max()
    return factor * float(np.clip(min(11 * detail**-0.27, 80 / ink), 0.25, 3.5))


def marker_area(count: int) -> float:
    return float(np.clip(260 / np.sqrt(max(count, 1)), 3, 55))


def mark(axes: Any, points: Array, name: str, marker: str, colour: str, crowd: int) -> None:
    if len(points):
        area = marker_area(crowd) * (1.0 if marker == "o" else 1.35)
        flat = {"depthshade": False} if axes.name == "3d" else {}
        style = {"facecolors": colour, "edgecolors": INK, "linewidths": np.sqrt(area) / 8}
        axes.scatter(*points.T, s=area, marker=marker, label=name, zorder=4, **style, **flat)


def frame(axes: Any, points: Array, scale: Array, title: str | None, heights: bool = False) -> None:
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
        axes.xaxis.line.set_color("none")
        axes.yaxis.line.set_color("none")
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


def add_legend(axes: Any, drop: float = 0.0) -> None:
    """Explain the marks, if there are any, `drop` points below the picture."""
    if axes.get_legend_handles_labels()[0]:
        below = offset_copy(axes.transAxes, axes.figure, y=-drop, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        spacing = {"handletextpad": 0.4, "handlelength": 1.2, "borderaxespad": 0, "ncols": 3}
        legend = axes.legend(frameon=False, fontsize=9, **spacing, **place)
        for handle in legend.legend_handles:
            if hasattr(handle, "set_sizes"):
                handle.set_sizes([40])


def chart(ax: Axes | None, size: tuple[float, float], **labels: str) -> Axes:
    """Axes for curves or points."""
    axes = ax or plt.figure(figsize=size, layout="constrained").add_subplot()
    axes.set(**labels)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def side_legend(axes: Axes, handles: list[Any], labels: list[str]) -> None:
    """The labels are the user's, and so no mathematics."""
    legend = axes.legend(handles, labels, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    for text in legend.get_texts():
        text.set_parse_math(False)
