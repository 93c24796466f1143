"""Draw a model's predictions beside the measurements."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes

from graphpde.plotting.canvas import INK, chart, side_legend, to_axes_or_file
from graphpde.support.arrays import Array

_MOST_TRACES = 8


@to_axes_or_file
def draw_readings(
    labels: Sequence[Hashable],
    readings: Array,
    predicted: Array,
    times: Array,
    curves: tuple[Array, Array] | None,
    ax: Axes | None,
) -> Axes:
    """Draw readings over time with the model's `curves`, or else the model against the readings.

    The first form needs `curves`, several times, and only a few sensors.
    """
    if curves is None or len(times) < 2 or len(labels) > _MOST_TRACES:
        axes = chart(ax, (4.4, 4.2), xlabel="reading", ylabel="model")
        size = float(np.clip(60 / readings.size**0.5, 2, 6))
        axes.plot(
            readings.ravel(), predicted.ravel(), "o", ms=size, mew=0, alpha=0.75, color="#2a6f97"
        )
        start = float(np.nanmin(readings))
        axes.axline((start, start), slope=1, color=INK, lw=0.8, zorder=1)
        axes.set_aspect("equal", "datalim")
        return axes
    axes = chart(ax, (6.4, 3.8), xlabel="time", ylabel="state")
    lines = []
    for measured, modelled in zip(readings.T, curves[1].T, strict=True):
        lines += axes.plot(curves[0], modelled, lw=1.5, zorder=3)
        is_dense = np.isfinite(measured).sum() > 100
        style = {"ms": 2, "alpha": 0.3} if is_dense else {"ms": 4, "alpha": 0.7}
        axes.plot(times, measured, "o", mew=0, color=lines[-1].get_color(), **style)  # type: ignore[arg-type]
    lines += axes.plot([], [], color=INK, lw=1.5) + axes.plot([], [], "o", color=INK, ms=4, mew=0)
    side_legend(axes, lines, [*map(str, labels), "model", "readings"])
    return axes
