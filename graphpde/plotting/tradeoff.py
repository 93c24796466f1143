"""The L-curve of a sweep."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from graphpde.arrays import Array


def draw_tradeoff(
    beta: Array, sparsity: Array, norm: Array, misfit: Array, *, ax: Axes | None
) -> Axes:
    """A curve along beta for each sparsity; or, with only one beta, along the sparsity."""
    axes = ax or plt.figure(figsize=(5.6, 4.0), layout="constrained").add_subplot()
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
            text = f"{name} = {along[i]:.2g}"
            axes.annotate(text, (norm[i], misfit[i]), (-4, -4), **style)
    if len(curves) > 1:
        axes.legend(frameon=False)
    axes.set(xlabel="norm of the control", ylabel="misfit")
    axes.spines[["top", "right"]].set_visible(False)
    return axes
