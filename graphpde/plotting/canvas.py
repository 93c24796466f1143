"""The common parts of all pictures: axes, frames, markers and legends."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import offset_copy
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, listing
from graphpde.support.files import PICTURES, replacing
from graphpde.topology.curves import aspect

INK = "#1a1a1a"


def to_axes_or_file(draw: Callable[..., Axes]) -> Callable[..., Axes]:
    """Let a function's parameter ``ax`` also be the path of a picture."""
    signature = inspect.signature(draw)

    @wraps(draw)
    def drawn(*arguments: Any, **keywords: Any) -> Axes:
        call = signature.bind(*arguments, **keywords)
        path = call.arguments.get("ax")
        if path is None or isinstance(path, Axes):
            return draw(*arguments, **keywords)
        if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in PICTURES:
            raise ProblemError(
                "ax is one of matplotlib's Axes, or a file name that ends with "
                f"{listing(PICTURES, 3)}, not {path!r:.60}; for other keywords, give their names"
            )
        call.arguments["ax"] = None
        axes = draw(*call.args, **call.kwargs)
        figure: Any = axes.figure
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=200)
        plt.close(figure)
        return axes

    return drawn


def check_style(style: Iterable[str], known: Collection[str]) -> None:
    if unknown := [name for name in style if name not in known]:
        raise TypeError(
            f"this kind of picture has no {listing(unknown)}; it takes {listing(known, 20)}"
        )


def new_axes(
    ax: Axes | None,
    points: Array,
    geographic: bool,
    three: bool,
    figsize: tuple[float, float] | None,
    width: float = 7.2,
    view: tuple[float, float] = (36, -68),
) -> Any:
    """Return the user's axes, or new ones in a figure whose shape fits the points."""
    if ax is not None:
        if three and ax.name != "3d":
            raise ProblemError(
                "this picture needs 3D axes: plt.subplot(projection='3d'), or no ax="
            )
        return _resized(ax, figsize)
    across, up = (np.ptp(points, axis=0) * aspect(points, geographic))[:2]
    shape = up / across if across else np.inf
    height = 5.6 if three else float(np.clip((width - 1.2) * shape + 0.6, 2.6, 7.0))
    width = width if three else float(np.clip(6.4 / max(shape, 1e-9) + 1.2, 3.6, width))
    figure = plt.figure(figsize=figsize or (width, height), layout="constrained")
    if three:  # the layout does not see the label of the third axis
        figure.set_layout_engine("constrained", rect=(0, 0, 0.96, 1))
    return (
        figure.add_subplot(projection="3d", elev=view[0], azim=view[1])
        if three
        else figure.add_subplot()
    )


def _resized(ax: Any, figsize: tuple[float, float] | None) -> Any:
    if figsize is not None:
        ax.figure.set_size_inches(figsize)
    return ax


def zoom(axes: Any) -> float:
    """Return the size of some axes relative to a whole figure, for scaling lines and markers."""
    box = axes.get_window_extent()
    return float(np.clip(np.sqrt(box.width * box.height) / axes.figure.dpi / 3.8, 0.3, 1.0))


def fitted(axes: Any, points: Array) -> Array:
    """Return the points with as many coordinates as the axes have."""
    return np.pad(points, ((0, 0), (0, 1)))[:, : 3 if axes.name == "3d" else 2]


def marker_area(count: int) -> float:
    return float(np.clip(260 / np.sqrt(max(count, 1)), 3, 55))


def mark(
    axes: Any, points: Array, name: str, marker: str, colour: str, areas: Array | float
) -> None:
    if len(points):
        areas = areas * zoom(axes) * (1.0 if marker == "o" else 1.35)
        flat = {"depthshade": False} if axes.name == "3d" else {}
        style = {
            "facecolors": colour,
            "edgecolors": INK,
            "linewidths": np.minimum(np.sqrt(areas) / 8, 0.9),
        }
        axes.scatter(*points.T, s=areas, marker=marker, label=name, zorder=4, **style, **flat)


def add_scale_bar(axes: Any, width: float, per_unit: float, unit: str) -> None:
    """Add a scale bar that is about a fifth of the `width` of a map.

    One unit of the map's coordinates is `per_unit` times the `unit` long.
    """
    wanted = width * per_unit / 5
    power = 10 ** np.floor(np.log10(wanted))
    size = power * max(step for step in (1, 2, 5) if step * power <= wanted * (1 + 1e-9))
    text = f"{size / 1000:g} km" if unit == "m" and size >= 1000 else f"{size:g} {unit}".strip()
    place = {
        "pad": 0.1,
        "borderpad": 0,
        "sep": 3,
        "frameon": False,
        "bbox_to_anchor": (0, 0),
        "bbox_transform": axes.transAxes,
    }
    font = FontProperties(size=8)
    axes.add_artist(
        AnchoredSizeBar(
            axes.transData,
            size / per_unit,
            text,
            "upper left",
            color=INK,
            fontproperties=font,
            **place,
        )
    )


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
    """Add a legend `drop` points below the picture, if anything in it has a label."""
    if axes.get_legend_handles_labels()[0]:
        below = offset_copy(axes.transAxes, axes.figure, y=-drop, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        spacing = {
            "handletextpad": 0.4,
            "handlelength": 1.2,
            "borderaxespad": 0,
            "ncols": 4 if zoom(axes) > 0.8 else 2,
            "columnspacing": 1.2,
        }
        legend = axes.legend(frameon=False, fontsize=9, **spacing, **place)
        for handle in legend.legend_handles:
            if hasattr(handle, "set_sizes"):
                handle.set_sizes([8 if handle.get_label() == "idle" else 40])


def chart(
    ax: Axes | None,
    size: tuple[float, float],
    figsize: tuple[float, float] | None = None,
    **labels: str,
) -> Axes:
    """Return axes for a line or scatter chart."""
    axes = ax or plt.figure(figsize=size, layout="constrained").add_subplot()
    _resized(axes, figsize)
    axes.set(**labels)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def side_legend(axes: Axes, handles: list[Any], labels: list[str]) -> None:
    """Add a legend to the right of the axes. The user's labels are not parsed as mathematics."""
    legend = axes.legend(handles, labels, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    for text in legend.get_texts():
        text.set_parse_math(False)
