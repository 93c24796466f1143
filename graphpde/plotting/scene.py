"""What all pictures of functions share: one scale for many frames, and the marks of controls."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Normalize, to_rgba_array
from matplotlib.ticker import MaxNLocator

from graphpde.arrays import Array
from graphpde.plotting.canvas import mark, value_range
from graphpde.spaces.base import Function
from graphpde.spaces.patches.patch import Border, Patch

ACCENT = "#e8402a"
_CONTROL_MARKS = (
    (0, "control", "o", "white"),
    (1, "at the upper bound", "^", ACCENT),
    (-1, "at the lower bound", "v", "#7fd3ff"),
)


class Marks(NamedTuple):
    """Where a control lives, and for each of its nodes −1, 0 or +1: the bound that it is at."""

    patch: Patch
    sides: Array

    @property
    def points(self) -> tuple[Array, Array]:
        """The controls at separate vertices, and their sides."""
        if not isinstance(self.patch, Border):
            return np.empty(0, int), np.empty(0, int)
        alone = self.patch.alone | (self.patch.dimension == 0)
        return self.patch.vertices[alone], self.sides[alone]

    def draw_points(self, axes: Any, positions: Array) -> None:
        vertices, sides = self.points
        for side, name, marker, colour in _CONTROL_MARKS:
            mark(axes, positions[vertices[sides == side]], name, marker, colour, len(vertices))


class Scene(ABC):
    """Axes with a frame and a scale that fit several functions, to show one at a time."""

    axes: Any
    cmap: Any = "viridis"

    #: How far below the axes the legend goes, in points.
    legend_drop = 0.0

    _shown: tuple[Any, ...] = ()

    def show(self, function: Function, controls: Marks | None = None) -> None:
        """Draw a function in place of the last."""
        for artist in self._shown:
            artist.remove()
        before = set(self.axes.get_children())
        self._draw(function, controls)
        self._shown = tuple(artist for artist in self.axes.get_children() if artist not in before)

    def colours(self) -> Array:
        """The colours of the marks and of the scale, as rows (red, green, blue)."""
        marks = to_rgba_array([colour for *_, colour in _CONTROL_MARKS])
        scale = ScalarMappable(Normalize(0, 1), self.cmap).to_rgba(np.linspace(0, 1, 140))
        return np.vstack([marks, scale])[:, :3]

    @abstractmethod
    def _draw(self, function: Function, controls: Marks | None) -> None: ...

    def _add_colorbar(self, norm: Normalize, span: Array, label: str | None, pad: float) -> None:
        """It is pointed at an end that cuts off a part of `span`, the range of the values."""
        bottom, top = np.array([norm.vmin, norm.vmax], float)
        slack = 1e-6 * (top - bottom)
        below, above = bool(span[0] < bottom - slack), bool(span[1] > top + slack)
        extend = ("neither", "min", "max", "both")[below + 2 * above]
        place = {"shrink": 0.6, "aspect": 28, "pad": pad, "extend": extend}
        scale = ScalarMappable(norm, self.cmap)
        bar = self.axes.figure.colorbar(scale, ax=self.axes, label=label or "", **place)
        bar.outline.set_visible(False)
        if isinstance(norm, BoundaryNorm) and np.allclose(
            steps := np.diff(norm.boundaries), steps[0], atol=0
        ):  # round numbers, in place of every other level
            bar.set_ticks(MaxNLocator(6, steps=[1, 2, 5, 10]))
            bar.minorticks_off()


def span_of(samples: Iterable[Array]) -> Array:
    """The least and the greatest value in several arrays."""
    ends = np.array([(np.nanmin(x), np.nanmax(x)) for x in samples])
    return np.array([ends.min(), ends.max()])


def limits(
    span: Array, vmin: float | None = None, vmax: float | None = None
) -> tuple[float, float]:
    """The ends of a scale for values in `span`, unless the user set them."""
    low, high = value_range(span)
    return low if vmin is None else vmin, high if vmax is None else vmax
