"""Pictures of a space-time mesh."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from graphpde.plotting.canvas import new_axes, to_axes_or_file
from graphpde.plotting.layout import drawing
from graphpde.plotting.network import draw_network
from graphpde.spaces.data.time import moment
from graphpde.spaces.spacetime.space import SpaceTime, edge_at
from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import ProblemError


@to_axes_or_file
def draw_section(
    space: SpaceTime,
    time: float | None,
    ax: Axes | None,
    *,
    color: Any = "#44546a",
    linewidth: float | None = None,
    title: str | None = None,
) -> Axes:
    """Draw the section of a space-time mesh at one time.

    Over a network or a line, draw the whole mesh if no time is given.
    """
    mesh = space.mesh
    if mesh.dimension > 3:
        raise ProblemError(
            "at one time, this space-time mesh is three-dimensional and cannot be drawn; draw the "
            "field with plot(z=...)"
        )
    if mesh.dimension == 2 and time is None:
        axes = ax or plt.figure(figsize=(7.2, 4.2), layout="constrained").add_subplot()
        polygons = _unrolled(space, axes)[mesh.simplices]
    else:
        time = space.time.end / 2 if time is None else time
        cuts = mesh.section(time)[1]
        title = moment(time) if title is None else title
        if mesh.dimension == 2:
            return _on_network(space, np.unique(cuts[~np.isnan(cuts)]), ax, color, linewidth, title)
        polygons = _in_order(cuts)
        axes = new_axes(ax, mesh.points[:, :2], False, False, None, 5.4)
        axes.set(aspect="equal", xlabel="x", ylabel="y")
    width = (
        float(np.clip(22 / np.sqrt(len(polygons)), 0.08, 0.7)) if linewidth is None else linewidth
    )
    axes.add_collection(
        PolyCollection(list(polygons), facecolors="none", edgecolors=color, linewidths=width)
    )
    axes.margins(0.01)
    axes.autoscale_view()
    axes.set_title(title or "")
    axes.spines[:].set_visible(False)
    return axes


def _in_order(cuts: Array) -> Array:
    """Return the three or four points where a plane cuts each tetrahedron, in cyclic order."""
    offsets = cuts - np.nanmean(cuts, axis=1, keepdims=True)
    order = np.argsort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)[:, :4]
    polygons = np.take_along_axis(cuts, order[..., None], axis=1)
    return np.where(np.isnan(polygons), polygons[:, :1], polygons)


def _unrolled(space: SpaceTime, axes: Axes) -> Array:
    """Return the mesh points, with the edges' sheets laid side by side at their true lengths."""
    points = space.mesh.points
    topology = space.base.topology
    axes.set(xlabel="x", ylabel="time")
    if not space.is_network:
        return points
    lengths = topology.lengths
    edge = space.edges(np.arange(len(points)))
    starts = offsets(lengths + 0.08 * lengths.mean())
    axes.set(xlabel="edge", xticks=[])
    if topology.n_edges <= 12:
        names = [topology.edge_name(e).removeprefix("edge ") for e in range(topology.n_edges)]
        axes.set_xticks(starts[:-1] + lengths / 2, names, parse_math=False)
        axes.tick_params(axis="x", length=0)
    return np.column_stack([starts[edge] + (points[:, 0] - 2 * edge) * lengths[edge], points[:, 1]])


def _on_network(
    space: SpaceTime,
    places: Array,
    ax: Axes | None,
    color: Any,
    linewidth: float | None,
    title: str,
) -> Axes:
    """Draw the graph, with a dot wherever the plane of the section cuts an edge of the mesh."""
    axes = draw_network(
        space.base.topology, ax, color="#c2c6cc", linewidth=linewidth, labels=False, title=title
    )
    points = np.column_stack([places, 0 * places])
    if space.is_network:
        edge = edge_at(places)
        points = drawing(space.base.topology).curves.locate(edge, places - 2 * edge)
    axes.scatter(
        points[:, 0],
        points[:, 1],
        s=float(np.clip(3000 / len(points), 0.5, 10)),
        color=color,
        linewidths=0,
        zorder=3.5,
    )
    return axes
