"""Pictures of time-dependent fields: animations, and controls as curves over time."""

from __future__ import annotations

import io
import sys
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import AbstractMovieWriter, FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from PIL import Image

from graphpde.plotting.canvas import INK, add_legend, chart, side_legend, to_axes_or_file
from graphpde.plotting.pictures import scene_for
from graphpde.plotting.scene import Marks
from graphpde.spaces.base import Function
from graphpde.spaces.data.time import moment
from graphpde.spaces.patches.patch import Border
from graphpde.support.arrays import Array, is_integer, is_number
from graphpde.support.errors import ProblemError
from graphpde.support.files import PathLike, replacing
from graphpde.support.progress import Progress


class Animation(FuncAnimation):
    """A matplotlib animation that a notebook plays without further settings."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()


class _GifWriter(AbstractMovieWriter):
    """A GIF writer with one palette for all frames. A palette per frame would flicker."""

    def __init__(self, fps: Any, colours: Array) -> None:
        super().__init__(fps)
        greys = np.linspace(0, 1, 32)[:, None].repeat(3, axis=1)
        smoothed = [1 - share * (1 - colours[::4]) for share in (0.7, 0.35)]  # at a line's edge
        palette = np.vstack([colours, *smoothed, greys])
        self._palette = Image.new("P", (1, 1))
        self._frames = list[Image.Image]()
        self._palette.putpalette(np.round(255 * palette).astype(np.uint8).tobytes())

    def setup(self, fig: Any, outfile: Any, dpi: float | None = None) -> None:
        super().setup(fig, outfile, dpi)

    def grab_frame(self, **options: Any) -> None:
        options.update(format="rgba", dpi=self.dpi)
        self.fig.savefig(pixels := io.BytesIO(), **options)
        frame = Image.frombytes("RGBA", self.frame_size, pixels.getvalue()).convert("RGB")
        self._frames.append(frame.quantize(palette=self._palette, dither=Image.Dither.NONE))

    def finish(self) -> None:
        first, *others = self._frames
        first.save(
            self.outfile, save_all=True, append_images=others, duration=1000 / self.fps, loop=0
        )


def animate(
    times: Array,
    functions: Sequence[Function],
    path: PathLike | None,
    fps: float,
    every: int,
    *,
    controls: Sequence[Marks] | None = None,
    title: str | None = None,
    **style: Any,
) -> FuncAnimation:
    """Show the functions one after the other, and write them to `path` if that is given."""
    if not (is_number(fps) and 0 < fps < np.inf):
        raise ProblemError(f"fps, the frames per second, must be a positive number, not {fps!r}")
    if not (is_integer(every) and every >= 1):
        raise ProblemError(f"every, the steps in a frame, must be 1 or more, not {every!r}")
    times, functions, controls = times[::every], functions[::every], controls and controls[::every]
    if path is not None and Path(path).suffix.lower() != ".gif":
        raise ProblemError("animate writes .gif files; for others, call save on what it returns")
    if functions[0].space.topology.cells:
        finest = max((function.detailed.space for function in functions), key=lambda x: x.n_nodes)
        if finest is not functions[0].space:
            functions = [finest.meshed.interpolate(function.detailed, "") for function in functions]
    scene = scene_for(functions, **style)
    figure = scene.axes.get_figure()

    def show(k: int) -> list[Any]:
        scene.show(functions[k], controls[k] if controls else None)
        scene.axes.set_title(f"{title + ', ' if title else ''}{moment(times[k])}")
        return []

    if controls:  # the legend has every mark that will occur
        patch = controls[0].patch
        kinds = np.unique([np.where(x.sizes == 0, 2, x.sides) for x in controls])
        if isinstance(patch, Border) and not patch.dimension:
            patch = Border(patch.space, np.resize(patch.vertices, len(kinds)))
        kinds = np.resize(kinds, len(patch.nodes))
        scene.show(
            functions[0], Marks(patch, kinds, (kinds != 2).astype(float), controls[0].sensors)
        )
        add_legend(scene.axes, scene.legend_drop)
    show(0)
    if style.get("ax") is None:  # lay it out once, so that it does not jitter
        for _ in range(3):  # with equal axes, that takes some rounds
            figure.draw_without_rendering()
        figure.set_layout_engine("none")
    animation = Animation(figure, show, len(times), interval=1000 / fps)
    if path is not None:
        with replacing(path) as scratch, Progress(None, "frames", len(times)) as bar:
            writer = _GifWriter(fps, scene.colours())
            animation.save(scratch, writer, dpi=90, progress_callback=lambda *_: bar.step())
    if style.get("ax") is None and (path is not None or "ipykernel" in sys.modules):
        plt.close(figure)  # otherwise a notebook would also show a still picture
    return animation


@to_axes_or_file
def draw_controls(
    times: Array, values: Array, low: Array, high: Array, names: Sequence[Hashable], ax: Axes | None
) -> Axes:
    """Draw columns of values, each constant over a step, with the bounds that they touch."""
    axes = chart(ax, (6.4, 3.8), xlabel="time", ylabel="control")
    moments = np.repeat(times, 2)[1:-1]
    if len(names) <= 10:
        shown: list[Any] = [
            axes.plot(moments, np.repeat(column, 2), lw=1.6)[0] for column in values.T
        ]
        labels = [str(name) for name in names]
    else:
        x, rows = times[1:], values
        if np.diff(values, axis=0).any(axis=1).sum() < 12:  # more stairs would blur
            x, rows = moments, values.repeat(2, axis=0)
        paths = [np.column_stack([x, column]) for column in rows.T]
        alpha = float(np.clip(4 / np.sqrt(len(names)), 0.05, 0.7))
        axes.add_collection(LineCollection(paths, colors="#2a6f97", linewidths=0.6, alpha=alpha))
        shown = [axes.plot([], [], color="#2a6f97", lw=0.8)[0]]
        shown += axes.plot(x, np.median(rows, axis=1), color="#e8402a", lw=1.8)
        labels = [f"{len(names):,} controls", "their median"]
    touched = np.hstack([bound[:, (values == bound).any(axis=0)] for bound in (low, high)])
    if touched.size:
        touched = np.unique(touched, axis=1)
        touched[np.isinf(touched)] = np.nan
        stairs = [np.column_stack([moments, np.repeat(column, 2)]) for column in touched.T]
        dashes = LineCollection(stairs, colors=INK, linewidths=0.9, linestyles="--", zorder=3)
        shown.append(axes.add_collection(dashes))
        labels.append("bound")
    side_legend(axes, shown, labels)
    axes.autoscale_view()
    axes.set_xlim(times[0], times[-1])
    return axes
