"""Functions as curves: on a line, or along the unrolled boundary of a plane domain."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from graphpde.plotting.canvas import chart
from graphpde.plotting.scales import Look, limits, span_of
from graphpde.plotting.scene import ACCENT, Marks, Scene
from graphpde.spaces.base import Function
from graphpde.spaces.patches.confined import Confined, on_patch
from graphpde.spaces.patches.patch import Subdomain
from graphpde.spaces.patches.projected import Projected
from graphpde.support.arrays import Array
from graphpde.topology.cells import Cells


class Track(NamedTuple):
    """The segments along which a function is drawn as a curve.

    `ends` are their vertices, and `places` the positions of those on the horizontal axis.
    """

    ends: Array
    places: Array
    name: str
    stretches: Sequence[tuple[str, float, float]] = ()


def line_track(function: Function, cells: Cells) -> Track:
    ends = cells.corners
    if isinstance(function, Confined) and isinstance(function.patch, Subdomain):
        ends = ends[np.broadcast_to(function.patch.inside, len(ends)) > 0]
    ends = ends[np.argsort(cells.points[ends, 0].min(axis=1))]
    return Track(ends, cells.points[ends, 0], "x")


def boundary_track(cells: Cells, facets: Array) -> Track:
    """Return the track of some boundary facets, unrolled by arc length.

    Each loop of the boundary runs anticlockwise from its lowest vertex on the left.
    """
    order, ends = map(np.concatenate, zip(*_loops(cells), strict=True))
    lengths = np.linalg.norm(np.diff(cells.points[ends], axis=1)[:, 0], axis=1)
    stops = np.cumsum(lengths)
    places = np.column_stack([np.r_[0, stops[:-1]], stops])
    names = np.full(len(order), "", object)
    for name, side in cells.sides.items():
        names[side] = name
    stretches = []
    for name, run in groupby(range(len(order)), lambda i: str(names[order[i]])):
        members = list(run)
        stretches.append((name, places[members[0], 0], places[members[-1], 1]))
    shown = np.isin(order, facets)
    return Track(ends[shown], places[shown], "arc length along the boundary", stretches)


def _loops(cells: Cells) -> list[tuple[Array, Array]]:
    facets = cells.facets.tolist()
    at = defaultdict(list)
    loops = []
    for number, pair in enumerate(facets):
        for vertex in pair:
            at[vertex].append(number)
    for vertex in sorted(at, key=lambda v: tuple(cells.points[v])):
        order = []
        path = [vertex]
        while at[path[-1]]:
            order.append(number := at[path[-1]].pop())
            path.append(sum(facets[number]) - path[-1])
            at[path[-1]].remove(number)
        if order:
            x, y = cells.points[path].T
            if x[:-1] @ y[1:] < x[1:] @ y[:-1]:
                order = order[::-1]
                path = path[::-1]
            loops.append((np.array(order), np.column_stack([path[:-1], path[1:]])))
    return loops


class Profile(Scene):
    """A scene that shows a function as a curve over a `Track`."""

    legend_drop = 34.0

    def __init__(
        self,
        functions: Sequence[Function],
        track: Track,
        ax: Axes | None,
        look: Look,
        *,
        linewidth: float = 1.8,
        color: str | None = None,
    ) -> None:
        self._track = track
        self._style = {"linewidth": linewidth, "color": color or "#2a6f97", "alpha": look.alpha}
        fresh = ax is None or not ax.lines
        self.axes = axes = chart(ax, (6.4, 3.6), look.figsize)
        if color is None and not fresh:  # a second curve in the same axes gets its own colour
            self._style["color"] = f"C{sum(line.get_gid() == 'field' for line in axes.lines)}"
        low, high = limits(span_of(f.at_vertices()[track.ends] for f in functions))
        start, stop = track.places.min(), track.places.max()
        axes.update_datalim([(start, low), (stop, high)])
        axes.margins(x=0.01)
        axes.autoscale_view()
        if look.vmin is not None or look.vmax is not None:
            axes.set_ylim(look.vmin, look.vmax)
        axes.set(xlabel=track.name, ylabel=look.label or "", title=look.title or "")
        stretches = [x for x in track.stretches if start < x[2] and x[1] < stop]
        if fresh and 0 < len(stretches) <= 12:
            for _, _, end in stretches[:-1]:
                axes.axvline(end, color="#c2c6cc", linewidth=0.8, zorder=0)
            top = axes.secondary_xaxis("top")
            middles = [(max(a, start) + min(b, stop)) / 2 for _, a, b in stretches]
            top.set_xticks(middles, [name for name, _, _ in stretches])
            top.tick_params(length=0, labelcolor="#555b63")
            top.spines[:].set_visible(False)

    def _draw(self, function: Function, controls: Marks | None) -> None:
        ends = self._track.ends
        places = self._track.places
        values = function.at_vertices()
        gaps = 2 * (
            1 + np.flatnonzero((ends[1:, 0] != ends[:-1, 1]) | (places[1:, 0] != places[:-1, 1]))
        )
        x, y = (np.insert(part.ravel(), gaps, np.nan) for part in (places, values[ends]))
        positions = function.space.topology.positions
        if isinstance(function, Projected) and positions is not None:  # it has kinks between nodes
            part = np.linspace(1e-7, 1 - 1e-7, max(4000 // len(ends), 2))
            points = (
                positions[ends[:, :1]] * (1 - part)[:, None]
                + positions[ends[:, 1:]] * part[:, None]
            )
            fine = (
                places[:, :1] + np.diff(places) * part,
                function.at_points(points.reshape(-1, points.shape[2])),
            )
            x, y = (np.insert(row.ravel(), gaps // 2 * len(part), np.nan) for row in fine)
        self.axes.plot(x, y, gid="field", **self._style)
        if controls is not None and positions is not None:
            controls.draw_points(self.axes, np.column_stack([positions, values]))
            if isinstance(patch := controls.patch, Subdomain) and not patch.inside.all():
                inside = on_patch(patch, np.ones(len(patch.nodes)))
                covered = inside.at_points(places.mean(axis=1, keepdims=True)).repeat(2) > 0
                style = {"color": ACCENT, "alpha": 0.12, "linewidth": 0, "label": "control"}
                transform = self.axes.get_xaxis_transform()
                self.axes.fill_between(places.ravel(), 0, 1, covered, transform=transform, **style)
