"""Draw some named quantities over time."""

from __future__ import annotations

from collections.abc import Mapping

from matplotlib.axes import Axes

from graphpde.plotting.canvas import chart, side_legend, to_axes_or_file
from graphpde.support.arrays import Array


@to_axes_or_file
def draw_curves(times: Array, curves: Mapping[str, Array], label: str, ax: Axes | None) -> Axes:
    """Draw a line for each curve, with its name in the legend."""
    axes = chart(ax, (6.4, 3.8), xlabel="time", ylabel=label)
    lines = [axes.plot(times, values, lw=1.8)[0] for values in curves.values()]
    axes.set_xlim(times[0], times[-1])
    side_legend(axes, lines, list(curves))
    return axes
