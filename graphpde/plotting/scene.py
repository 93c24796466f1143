"""What all pictures of functions share: one scale for many frames, and the marks of controls."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Normalize, to_rgba_array
from matplotlib.ticker import MaxNLocator

from graphpde.plotting.canvas import INK, mark, marker_area
from graphpde.plotting.scales import ZERO, Look, Scale
from graphpde.spaces.base import Function
from graphpde.spaces.patches.patch import Border, Patch
from graphpde.support.arrays import Array

ACCENT = "#e8402a"
_IDLE = "#8a9099"
_CONTROL_MARKS = (
    (0, "control", "o", "white"),
    (1, "at the upper bound", "^", ACCENT),
    (-1, "at the lower bound", "v", "#7fd3ff"),
)


class Marks(NamedTuple):
    """What a picture shows of a control: its `patch`, and the bound that each node is at.

    `sides` is −1 at the lower bound, +1 at the upper bound, and 0 elsewhere. `sizes` are the
    magnitudes as fractions of the greatest. `sensors` are the vertices that have sensors.
    """

    patch: Patch
    sides: Array
    sizes: Array | None = None
    sensors: Array = np.empty(0, int)

    @property
    def points(self) -> tuple[Array, Array, Array]:
        """The vertices of the point controls, with their `sides` and `sizes`."""
        if not isinstance(self.patch, Border):
            return np.empty(0, int), np.empty(0, int), np.empty(0)
        alone = self.patch.alone | (self.patch.dimension == 0)
        sizes = np.ones(len(alone)) if self.sizes is None else self.sizes
        return self.patch.vertices[alone], self.sides[alone], sizes[alone]

    def draw_points(self, axes: Any, positions: Array) -> None:
        """Draw the sensors and the point controls.

        The area of a marker grows with its control. Controls at 0 are small and grey.
        """
        vertices, sides, sizes = self.points
        if len(seen := positions[self.sensors]):
            style = {"c": INK, "marker": "s", "linewidths": 0, "zorder": 3.6}
            axes.scatter(*seen.T, s=marker_area(len(seen)) / 3, label="sensor", **style)
        area = marker_area(int(np.count_nonzero(sizes)))
        if len(idle := positions[vertices[sizes == 0]]):
            axes.scatter(
                *idle.T,
                s=marker_area(len(idle)) / 5,
                c=_IDLE,
                linewidths=0,
                label="idle",
                zorder=3.8,
            )
        areas = area * (
            1.0 if self.sizes is None or len(np.unique(sizes)) == 1 else 0.15 + 1.45 * sizes
        )
        for side, name, marker, colour in _CONTROL_MARKS:
            own = (sides == side) & (sizes > 0)
            mark(
                axes,
                positions[vertices[own]],
                name,
                marker,
                colour,
                np.broadcast_to(areas, len(own))[own],
            )


class Scene(ABC):
    """Axes with a frame and a scale that fit several functions, to show one at a time."""

    axes: Any
    scale: Scale | None = None

    #: How far below the axes the legend goes, in points.
    legend_drop = 0.0

    _shown: tuple[Any, ...] = ()

    def show(self, function: Function, controls: Marks | None = None) -> None:
        """Draw a function in place of the previous one."""
        for artist in self._shown:
            artist.remove()
        before = set(self.axes.get_children())
        self._draw(function, controls)
        self._shown = tuple(artist for artist in self.axes.get_children() if artist not in before)

    def colours(self) -> Array:
        """Return the colours of the markers and of the scale, as rows (red, green, blue)."""
        marks = to_rgba_array([colour for *_, colour in _CONTROL_MARKS])
        scale = ScalarMappable(
            Normalize(0, 1), self.scale.cmap if self.scale else "viridis"
        ).to_rgba(np.linspace(0, 1, 140))
        return np.vstack([marks, scale])[:, :3]

    @abstractmethod
    def _draw(self, function: Function, controls: Marks | None) -> None: ...

    def _add_colorbar(self, scale: Scale, look: Look, pad: float) -> None:
        """Add a colour bar, with a pointed end wherever the scale cuts off some values."""
        if look.colorbar is not None and not look.colorbar:
            return
        norm = scale.norm
        bottom, top = np.array([norm.vmin, norm.vmax], float)
        slack = 1e-6 * (top - bottom)
        below, above = bool(scale.span[0] < bottom - slack), bool(scale.span[1] > top + slack)
        extend = ("neither", "min", "max", "both")[below + 2 * above]
        place = {"shrink": 0.6, "aspect": 28, "pad": pad, "extend": extend}
        colours = ScalarMappable(norm, scale.cmap)
        bar = self.axes.figure.colorbar(colours, ax=self.axes, label=look.label or "", **place)
        bar.outline.set_visible(False)
        if (ticks := scale.ticks()) is not None:
            bar.set_ticks(ticks, labels=[f"{x:.8g}".replace("-", "−") for x in ticks])
        if isinstance(norm, BoundaryNorm) and np.allclose(
            steps := np.diff(norm.boundaries), steps[0], atol=0
        ):  # round numbers, in place of every other level
            bar.set_ticks(MaxNLocator(6, steps=[1, 2, 5, 10]))
            bar.minorticks_off()
        if scale.has_zeros and bottom <= 0 <= top:
            bar.ax.axhline(0, color=ZERO, linewidth=5, clip_on=False, solid_capstyle="butt")
