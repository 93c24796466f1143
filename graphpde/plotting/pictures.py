"""Choose the picture that suits a graph or a function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from graphpde.plotting import solids
from graphpde.plotting.canvas import INK, add_legend, check_style, new_axes, to_axes_or_file
from graphpde.plotting.contours import Contours, Relief, plane_sheet, polygons_of
from graphpde.plotting.network import NetworkScene, draw_network
from graphpde.plotting.profiles import Profile, boundary_track, line_track
from graphpde.plotting.scales import Look
from graphpde.plotting.scene import Marks, Scene
from graphpde.spaces.base import Function
from graphpde.spaces.patches.confined import Confined
from graphpde.spaces.patches.patch import Border
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology
from graphpde.topology.cells import Cells
from graphpde.topology.domains.lattice import Lattice


@to_axes_or_file
def draw_graph(topology: Topology, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a network's edges, or the cells of a plane domain, or the surface of a solid."""
    cells = topology.cells
    if (
        cells is None
        or cells.dimension == 1
        or style.get("labels")
        or (cells.dimension == 2 and topology.n_vertices <= 200)
    ):
        check_style(style, _keywords(draw_network))
        return draw_network(topology, ax, **style)
    style.pop("labels", None)
    check_style(style, _keywords(_draw_cells))
    return _draw_cells(topology, cells, ax, **style)


def _keywords(function: Callable[..., Any]) -> list[str]:
    return [
        x.name
        for x in inspect.signature(function).parameters.values()
        if x.kind == x.KEYWORD_ONLY and x.default is not x.empty
    ]


def _draw_cells(
    topology: Topology,
    cells: Cells,
    ax: Axes | None,
    *,
    color: Any = "#44546a",
    linewidth: float | None = None,
    alpha: float | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
) -> Axes:
    axes = new_axes(ax, cells.points, False, cells.dimension == 3, figsize, 5.8, (24, -56))
    across = cells.count ** (1 / cells.dimension)
    width = float(np.clip(14 / across, 0.1, 0.8)) if linewidth is None else linewidth
    if cells.dimension == 3:
        polygons = cells.points[polygons_of(cells.facets)]
        style = {"facecolors": "#dfe6ee", "edgecolors": color, "linewidths": 0.6 * width}
        axes.add_collection(Poly3DCollection(polygons, alpha=alpha, **style), autolim=False)
        solids.frame_solid(axes, cells.points, title)
        return axes
    edges = cells.points[np.column_stack([topology.tails, topology.heads, topology.heads])]
    edges[:, 2] = np.nan  # one path with gaps is far quicker than a path for each edge
    axes.plot(*edges.reshape(-1, 2).T, color=color, linewidth=width, alpha=alpha)
    axes.add_collection(
        LineCollection(list(cells.points[cells.facets]), colors=INK, linewidths=1.2, zorder=3)
    )
    axes.margins(0.012)
    axes.set(aspect="equal", xlabel="x", ylabel="y", title=title or "")
    axes.spines[:].set_visible(False)
    return axes


@to_axes_or_file
def draw_function(
    function: Function, ax: Axes | None = None, *, controls: Marks | None = None, **style: Any
) -> Axes:
    function = function.detailed if function.space.topology.cells else function
    scene = scene_for([function], ax, **style)
    scene.show(function, controls)
    add_legend(scene.axes, scene.legend_drop)
    return scene.axes


def scene_for(
    functions: Sequence[Function], ax: Any = None, raised: bool = False, **style: Any
) -> Scene:
    """Return the scene that suits some functions, which must all be defined on the same domain."""
    first = functions[0]
    cells = functions[0].space.topology.cells
    if cells is None:
        return _build_scene(partial(NetworkScene, functions, raised), ax, style)
    border = (
        first.patch if isinstance(first, Confined) and isinstance(first.patch, Border) else None
    )
    in_space = ax is not None and ax.name == "3d"
    if raised and (cells.dimension != 2 or border):
        raise ProblemError("raised=True is for networks and plane domains; leave it out")
    make: partial[Any]
    names: dict[str, Any] = {}
    if cells.dimension == 1:
        make = partial(Profile, functions, line_track(first, cells))
    elif cells.dimension == 2 and border:
        make = partial(Profile, functions, boundary_track(cells, border.facets))
    elif cells.dimension == 2 and (raised or in_space):
        make = partial(Relief, functions, plane_sheet(first, cells))
    elif cells.dimension == 2:
        make = partial(
            Contours, functions, plane_sheet(first, cells), cells.points[cells.facets], ("x", "y")
        )
    elif border and isinstance(cells, Lattice) and cells.mask is None and not in_space:
        sheet, outline, names = solids.unfolded(cells, border.facets)
        make = partial(Contours, functions, sheet, outline, None)
    elif border:
        make = partial(solids.Solid, functions, solids.surface(cells, border.facets))
    else:
        cuts = solids.read_cuts(
            cells, {name: style.pop(name) for name in "xyz" if name in style}, functions
        )
        if len(cuts) == 1 and not in_space:
            name = "xyz"[cuts[0][0]]
            across, up = (other for other in "xyz" if other != name)
            style.setdefault("title", f"{name} = {cuts[0][1]:g}")
            make = partial(
                Contours,
                functions,
                solids.flat_slice(cells, cuts[0]),
                np.empty((0, 2, 2)),
                (across, up),
            )
        else:
            make = partial(solids.Solid, functions, solids.slices(cells, cuts))
    scene = _build_scene(make, ax, style)
    for name, middle in names.items():
        box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": "none", "alpha": 0.75}
        scene.axes.text(*middle, name, ha="center", va="center", fontsize=9, bbox=box, zorder=5)
    return scene


def _build_scene(make: partial[Any], ax: Any, style: dict[str, Any]) -> Scene:
    shared = [field.name for field in fields(Look)]
    if make.func is Profile:
        shared = [name for name in shared if name not in ("cmap", "norm", "colorbar")]
    check_style(style, [*shared, *_keywords(make)])
    look = Look(**{name: style.pop(name) for name in shared if name in style})
    return make(ax, look, **style)
