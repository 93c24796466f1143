"""Draw the results of a parameter sweep: its L-curve, and its objectives."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from graphpde.plotting.canvas import chart, to_axes_or_file
from graphpde.support.arrays import Array


@to_axes_or_file
def draw_tradeoff(
    beta: Array, sparsity: Array, norm: Array, misfit: Array, *, ax: Axes | None
) -> Axes:
    """Draw the misfit against the control's norm, with one curve along beta for each sparsity.

    If there is only one beta, the curve runs along the sparsity.
    """
    axes = chart(ax, (5.6, 4.0), xlabel="norm of the control", ylabel="misfit")
    along_beta = len(set(beta)) > 1 or len(set(sparsity)) == 1
    name, along, across = ("β", beta, sparsity) if along_beta else ("sparsity", sparsity, 0 * beta)
    curves = []
    for value in np.unique(across):
        chosen = np.flatnonzero(across == value)
        curves.append(chosen := chosen[np.argsort(-along[chosen])])
        axes.plot(norm[chosen], misfit[chosen], "o-", ms=4, lw=1.4, label=f"sparsity {value:g}")
    for values, set_scale in ((norm, axes.set_xscale), (misfit, axes.set_yscale)):
        set_scale("log" if 0 < 10 * values.min() < values.max() else "linear")
    axes.margins(0.15, 0.1)
    axes.autoscale_view()
    places = axes.transAxes.inverted().transform(axes.transData.transform(np.c_[norm, misfit]))
    last = np.array([np.inf, np.inf])
    # The curve with the least sparsity lies lowest, so there is room beneath it.
    style: dict[str, Any] = {"textcoords": "offset points", "size": 8, "ha": "right", "va": "top"}
    for i in curves[0]:
        if (abs(places[i] - last) > (0.2, 0.09)).any():  # clear of the label before
            last = places[i]
            text = f"{name} = {float(f'{along[i]:.2g}'):g}"
            axes.annotate(text, (norm[i], misfit[i]), (-4, -4), **style)
    if len(curves) > 1:
        axes.legend(frameon=False)
    return axes


@to_axes_or_file
def draw_objectives(rows: list[dict[str, Any]], names: list[str], *, ax: Axes | None) -> Axes:
    """Draw the objective against the last of `names`, with a series per value of the others."""
    axes = chart(ax, (5.6, 4.0), xlabel=names[-1], ylabel="objective")
    along = names[-1]
    places = list(dict.fromkeys(row[along] for row in rows))
    others = [x for x in (*names[:-1], "beta", "sparsity") if len({row[x] for row in rows}) > 1]
    is_number = along != "scenario" and not any(isinstance(x, str) for x in places)
    series: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        label = ", ".join(
            f"{x} {row[x]:g}" if isinstance(row[x], float) else f"{x} {row[x]}" for x in others
        )
        series.setdefault(label, []).append(
            (row[along] if is_number else places.index(row[along]), row["objective"])
        )
    for label, points in series.items():
        axes.plot(
            *np.transpose(sorted(points)), "o-" if is_number else "o", ms=5, lw=1.4, label=label
        )
    if not is_number and len(places) <= 20:
        axes.set_xticks(range(len(places)), map(str, places), parse_math=False)
        axes.set_xlim(-0.5, len(places) - 0.5)
    if is_number and 0 < 30 * min(places) < max(places):
        axes.set_xscale("log")
    if others:
        for text in axes.legend(frameon=False).get_texts():
            text.set_parse_math(False)
    return axes
