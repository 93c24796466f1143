"""Interactive pictures by plotly, with zoom, values on hover, and a time slider."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from graphpde.plotting import solids
from graphpde.plotting.canvas import INK, check_style
from graphpde.plotting.layout import drawing, flattened
from graphpde.plotting.scales import ZERO, Look, Scale
from graphpde.plotting.scene import Marks
from graphpde.plotting.strokes import Strokes, line_widths
from graphpde.spaces.base import Function
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.support.extras import optional
from graphpde.support.files import PathLike, replacing
from graphpde.topology import Topology
from graphpde.topology.cells import Cells
from graphpde.topology.curves import aspect

Trace = dict[str, Any]
#: A function that returns the traces for one function and its controls. Any property that they omit
#: stays as in the first frame.
Painter = Callable[[Function, Marks | None], list[Trace]]

_STYLE = ("cmap", "norm", "vmin", "vmax", "label", "title", "pos")
_MOST_FRAMES = 101
_MOST_STROKES = 600_000  # in all frames; beyond that, only the vertices change their colours
_MOST_POINTS = 20_000  # the most points that are drawn without WebGL
_SHADES = 24


def explore(
    topology: Topology,
    functions: Sequence[Function],
    times: Array | None,
    path: PathLike | None,
    controls: Sequence[Marks] | None = None,
    **style: Any,
) -> Any:
    """Return a plotly figure of the functions, or of the bare graph if there are none.

    The figure is also written to `path`, if that is given.
    """
    plotly = optional("plotly.graph_objects", "explore")
    check_style(style, _STYLE if functions else _STYLE[-2:])
    if path is not None and Path(path).suffix.lower() not in (".html", ".htm"):
        raise ProblemError("explore writes one .html file; for a still picture, use plot")
    pos = style.pop("pos", None)
    look = Look(**style)
    chosen = (
        np.unique(np.linspace(0, len(functions) - 1, min(len(functions), _MOST_FRAMES)).round())
        .astype(int)
        .tolist()
    )
    shown = [functions[k] for k in chosen]
    if topology.cells and shown:
        if pos is not None:
            raise ProblemError("pos= moves the vertices of a network; leave it out on cells")
        fixed, paint, layout = _on_cells(topology, topology.cells, shown, look)
    else:
        fixed, paint, layout = _on_network(topology, shown, look, pos)
    frames = [paint(functions[k], controls[k] if controls else None) for k in chosen]
    still, last = fixed
    changing = frames[-1] if frames else []
    figure = plotly.Figure([*still, *(a | b for a, b in zip(last, changing, strict=True))], layout)
    margin = {"l": 10, "r": 10, "b": 30, "t": 50 if look.title else 25}
    figure.update_layout(
        template="simple_white",
        title=_text(look.title or ""),
        margin=margin,
        showlegend=False,
        hovermode="closest",
        hoverlabel={"bgcolor": "white"},
        uirevision=1,
    )
    if times is not None:
        numbers = list(range(len(still), len(figure.data)))
        figure.frames = [
            {"name": str(k), "traces": numbers, "data": data}
            for k, data in zip(chosen, frames, strict=True)
        ]
        figure.update_layout(_slider(chosen, times))
    if path is not None:
        with replacing(path) as scratch:
            config = {"displaylogo": False, "scrollZoom": True}
            figure.write_html(scratch, config, auto_play=False, include_plotlyjs=True)
    return figure


def _text(label: Any) -> str:
    """Escape a label, since plotly would take its tags, entities and dollar signs for markup."""
    return escape(str(label), quote=False).replace("$", "&#36;")


def _slider(frames: list[int], times: Array) -> dict[str, Any]:
    def jump(names: Any, duration: int) -> dict[str, Any]:
        settings = {
            "mode": "immediate",
            "frame": {"duration": duration},
            "transition": {"duration": 0},
        }
        return {"method": "animate", "args": [names, settings]}

    steps = [{"label": f"{times[k]:.4g}", **jump([str(k)], 0)} for k in frames]
    slider = {
        "steps": steps,
        "active": len(steps) - 1,
        "currentvalue": {"prefix": "t = "},
        "x": 0.14,
        "len": 0.86,
    }
    buttons = [{"label": "play", **jump(None, 100)}, {"label": "stop", **jump([None], 0)}]
    menu = {
        "type": "buttons",
        "direction": "left",
        "buttons": buttons,
        "x": 0,
        "y": 0,
        "xanchor": "left",
        "pad": {"t": 45},
    }
    return {"sliders": [slider], "updatemenus": [menu]}


def _shades(scale: Scale, values: Array) -> Array:
    shades = np.clip(np.ma.filled(scale.norm(np.nan_to_num(values)), 0), 0, 1)
    return np.where(np.isnan(values), np.nan, shades).astype(np.float32)


def _colour_axis(scale: Scale, look: Look) -> dict[str, Any]:
    """Return the layout of the colour axis, which runs from 0 to 1 so that any norm works."""
    from matplotlib.ticker import MaxNLocator

    ticks = scale.ticks()
    low, high = np.array([scale.norm.vmin, scale.norm.vmax], float)
    ticks = np.array(MaxNLocator(6).tick_values(low, high)) if ticks is None else ticks
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    bar = {
        "tickvals": _shades(scale, ticks).tolist(),
        "ticktext": [f"{x:.8g}" for x in ticks],
        "len": 0.7,
        "thickness": 14,
    }
    bar |= {"title": {"text": _text(look.label or ""), "side": "right"}, "outlinewidth": 0}
    colours = [[x, to_hex(scale.cmap(x))] for x in np.linspace(0, 1, 33).tolist()]
    return {"coloraxis": {"cmin": 0, "cmax": 1, "colorscale": colours, "colorbar": bar}}


def _path(strokes: Strokes, chosen: Array | slice = slice(None)) -> Trace:
    """Return the chosen strokes as one line with gaps. Consecutive strokes share a point."""
    first = strokes.first[chosen]
    is_last = np.diff(first, append=-1) != 1
    points = np.stack(
        [strokes.points[first], strokes.points[first + 1], np.full((len(first), 2), np.nan)], axis=1
    )
    points = points[np.column_stack([np.ones(len(first), bool), is_last, is_last])]
    is_fine = np.ptp(strokes.points, axis=0).max() > 0.01 * abs(strokes.points).max()
    x, y = points.T.astype(np.float32 if is_fine else float)
    return {"type": "scatter", "x": x, "y": y}


def _on_network(
    topology: Topology, functions: list[Function], look: Look, pos: Any
) -> tuple[tuple[list[Trace], list[Trace]], Painter, dict[str, Any]]:
    """Return a network's fixed and changing traces, the painter of the latter, and the layout."""
    positions, curves = flattened(drawing(topology, pos))
    width = float(np.median(line_widths(topology, curves, np.ones(topology.n_edges) * 100, 1.5)))
    axis = {"visible": False}
    layout = {
        "xaxis": axis,
        "yaxis": axis
        | {"scaleanchor": "x", "scaleratio": 1 / aspect(positions, curves.geographic)[0]},
    }
    coarse = Strokes.along(curves, fine=False)
    line = {"mode": "lines", "hoverinfo": "skip"}
    grey = _path(coarse) | line | {"line": {"color": "#c3c9d1", "width": width}}
    kind = "scatter" if topology.n_vertices <= _MOST_POINTS else "scattergl"
    names = [_text(label) for label in topology.labels.names]
    size = float(np.clip(90 / topology.n_vertices**0.4, 2.5, 11))
    dots: Trace = {
        "type": kind,
        "mode": "markers",
        "x": positions[:, 0],
        "y": positions[:, 1],
        "text": names,
    }
    if not functions:
        dots |= {"marker": {"color": "#44546a", "size": size}, "customdata": topology.degrees}
        return (
            (
                [grey, dots | {"hovertemplate": "%{text}<br>degree %{customdata}<extra></extra>"}],
                [],
            ),
            lambda *_: [],
            layout,
        )

    budget = _MOST_STROKES // len(functions)
    strokes = Strokes.along(curves, fine=True, most=min(budget, 40_000))
    has_lines = len(strokes.first) <= budget
    places = strokes.edge, strokes.fraction * topology.lengths[strokes.edge]
    scale = Scale.of(
        (x.evaluate(*places) if has_lines else x.at_vertices() for x in functions),
        look,
        on_lines=True,
    )
    size /= (
        2 if has_lines and topology.n_edges > 5 * topology.n_vertices else 1.4
    )  # smaller dots, since the lines show the values
    levels = np.linspace(0, 1, _SHADES)
    # Draw unusual values on top.
    order = np.argsort(abs(levels - _shades(scale, np.array([scale.usual]))))
    colours = (
        {-1: ZERO, **{k: to_hex(scale.cmap(levels[k])) for k in order.tolist()}}
        if has_lines
        else {}
    )
    traces: list[Trace] = [
        line | {"line": {"color": colour, "width": width}} for colour in colours.values()
    ]
    value = (
        f"{_text(look.label or 'value').replace('%', '&#37;')} %{{customdata:.6g}}<extra></extra>"
    )
    edges = np.arange(topology.n_edges if topology.n_edges * len(functions) <= _MOST_POINTS else 0)
    middles = curves.locate(edges, np.full(len(edges), 0.5))
    pairs = [f"{names[topology.tails[e]]} – {names[topology.heads[e]]}" for e in edges]
    unseen = {
        "mode": "markers",
        "x": middles[:, 0],
        "y": middles[:, 1],
        "text": pairs,
        "marker": {"opacity": 0},
    }
    traces += [
        unseen | {"hovertemplate": "the middle of %{text}<br>" + value},
        dots | {"hovertemplate": "%{text}<br>" + value},
    ]
    traces.append({"mode": "markers", "hovertemplate": "control at %{text}<br>" + value})

    def paint(function: Function, controls: Marks | None) -> list[Trace]:
        found = []
        if has_lines:
            values = function.evaluate(*places)
            means = (values[strokes.first] + values[strokes.first + 1]) / 2
            shades = np.where(
                scale.has_zeros & (means == 0), -1, np.rint(_shades(scale, means) * (_SHADES - 1))
            )
            found = [_path(strokes, shades == k) for k in colours]
        values = function.at_vertices()
        found.append(
            {"type": "scatter", "customdata": function.evaluate(edges, topology.lengths[edges] / 2)}
        )
        found.append(
            {
                "type": kind,
                "customdata": values,
                "marker": {"color": _shades(scale, values), "coloraxis": "coloraxis", "size": size},
            }
        )
        vertices, _, sizes = controls.points if controls else (edges[:0], None, np.empty(0))
        rings = {
            "symbol": "circle-open",
            "color": INK,
            "size": np.where(sizes > 0, size + 3 + 1.2 * size * np.sqrt(sizes), 0),
        }
        x, y = positions[vertices].T
        found.append(
            {
                "type": "scatter",
                "x": x,
                "y": y,
                "text": [names[v] for v in vertices],
                "customdata": values[vertices],
                "marker": rings,
            }
        )
        return found

    return ([] if has_lines else [grey], traces), paint, layout | _colour_axis(scale, look)


def _on_cells(
    topology: Topology, cells: Cells, functions: list[Function], look: Look
) -> tuple[tuple[list[Trace], list[Trace]], Painter, dict[str, Any]]:
    """Return the traces, painter and layout for a grid or mesh, as `_on_network` does.

    The picture is a curve in 1D, a raster in 2D, and slices in 3D.
    """
    scale = Scale.of((x.at_vertices() for x in functions), look, on_lines=False)
    points = cells.points
    if cells.dimension == 1:
        order = np.argsort(points[:, 0])
        curve = {
            "x": points[order, 0],
            "text": [_text(x) for x in topology.labels.of(order)],
            "hovertemplate": "%{text}<br>%{y:.6g}<extra></extra>",
        }
        low, high = np.array([scale.norm.vmin, scale.norm.vmax], float)
        axis = {
            "title": _text(look.label or ""),
            "range": [low - (high - low) / 20, high + (high - low) / 20],
        }
        return (
            ([], [curve]),
            lambda f, _: [{"type": "scatter", "y": f.at_vertices()[order]}],
            {"xaxis": {"title": "x"}, "yaxis": axis},
        )
    count = int(np.clip((_MOST_STROKES / len(functions)) ** 0.5, 40, 257))
    style = {
        "coloraxis": "coloraxis",
        "hovertemplate": "x %{x:.4g}, y %{y:.4g}<br>%{customdata:.6g}<extra></extra>",
    }
    if cells.dimension == 2:
        x, y = np.linspace(points.min(axis=0), points.max(axis=0), count).T
        rasters = [np.stack(np.meshgrid(x, y), axis=-1)]
        traces = [
            style
            | {"x": x, "y": y, "hoverongaps": False, "zsmooth": "best" if cells.boxes else False}
        ]
        layout = {
            "xaxis": {"title": "x", "constrain": "domain"},
            "yaxis": {"title": "y", "scaleanchor": "x", "constrain": "domain"},
        }
    else:
        rasters = [
            solids.raster(cells, cut, count // 3) for cut in solids.read_cuts(cells, {}, functions)
        ]
        traces = [style | dict(zip("xyz", np.moveaxis(x, -1, 0), strict=True)) for x in rasters]
        layout = {"scene": {"aspectmode": "data"}}
    samplers = [solids.sampler(cells, x)[1] for x in rasters]
    kind, key = ("heatmap", "z") if cells.dimension == 2 else ("surface", "surfacecolor")

    def paint(function: Function, _: Marks | None) -> list[Trace]:
        found = (sample(function).astype(np.float32) for sample in samplers)
        return [
            {"type": kind, key: _shades(scale, values), "customdata": values} for values in found
        ]

    return ([], traces), paint, layout | _colour_axis(scale, look)
