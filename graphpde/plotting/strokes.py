"""Cut edges into short strokes, and hand matplotlib very many of them quickly."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from graphpde.plotting.scales import ZERO, Scale
from graphpde.spaces.data.sampling import on_edges
from graphpde.support.arrays import Array, is_number, ragged, ranks
from graphpde.topology import Topology
from graphpde.topology.attributes import find_name, numbers
from graphpde.topology.curves import Curves

_STROKES = 400_000  # in a whole picture
_PATHS = 8_000
_SHADES = 256


class Strokes(NamedTuple):
    """Points along the edges. A stroke joins point i to point i + 1 for each i in `first`."""

    edge: Array
    fraction: Array
    points: Array
    first: Array

    @classmethod
    def along(cls, curves: Curves, fine: bool, most: int = _STROKES) -> Strokes:
        """Return strokes along the curves; if `fine`, short enough for smooth changes of colour."""
        edge, fraction = curves.knots
        if fine:
            wanted = np.clip(
                400 * curves.lengths(False) / np.ptp(curves.points, axis=0).max(), 4, 96
            )
            counts = np.maximum(wanted * min(1, most / wanted.sum()), 2).astype(int)
            extra, j = ragged(counts - 1)
            edge = np.r_[edge, extra]
            fraction = np.r_[fraction, (j + 1) / counts[extra]]
            order = np.lexsort((fraction, edge))
            edge = edge[order]
            fraction = fraction[order]
        points = curves.locate(edge, fraction)
        return cls(edge, fraction, points, np.flatnonzero(edge[:-1] == edge[1:]))

    def collection(
        self,
        points: Array,
        widths: Array,
        values: Array | None = None,
        scale: Scale | None = None,
        **style: Any,
    ) -> LineCollection:
        """Return the strokes as a collection of lines, coloured by `values` if these are given.

        The lines run through `points`, and `widths` has one entry for each edge. Unusual values are
        drawn on top. Matplotlib's cost is per path, so if there are many strokes, those of one
        shade and width share a path.
        """
        first = self.first
        colours = (
            np.zeros(len(first)) if values is None else (values[first] + values[first + 1]) / 2
        )
        widths = widths[self.edge[first]]
        paths = np.stack([points[first], points[first + 1]], axis=1)
        if (bundle := len(first) // _PATHS + 1) > 1:
            shade = (self._shades(colours, scale) * _SHADES).astype(int) * 2 + (colours == 0)
            kind = np.unique(
                shade * 64 + np.minimum(np.sqrt(widths) * 12, 63).astype(int), return_inverse=True
            )[1]
            place = ranks(kind)
            path = np.unique(kind * len(first) + place // bundle, return_inverse=True)[1]
            bundles = np.full((path.max() + 1, bundle, 3, points.shape[1]), np.nan)
            bundles[path, place % bundle, :2] = paths
            paths = bundles.reshape(len(bundles), -1, points.shape[1])
            colours, widths = (np.bincount(path, x) / np.bincount(path) for x in (colours, widths))
        if points.shape[1] == 3:  # seen from above, what is higher is nearer
            order = np.argsort(paths[:, 0, 2] + paths[:, 1, 2])
        else:
            usual = self._shades(np.array([scale.usual if scale else 0.0]), scale)
            order = np.argsort(abs(self._shades(colours, scale) - usual), kind="stable")
        colours = colours[order]
        if scale:
            cmap = scale.cmap.with_extremes(bad=ZERO)
            shown = np.ma.masked_equal(colours, 0) if scale.has_zeros else colours
            style.update(array=shown, norm=scale.norm, cmap=cmap)
        collection = LineCollection if points.shape[1] == 2 else Line3DCollection
        lines: LineCollection = collection(
            list(paths[order]), linewidths=widths[order], capstyle="round", **style
        )
        lines.set_rasterized(len(first) > 100_000)
        return lines

    @staticmethod
    def _shades(values: Array, scale: Scale | None) -> Array:
        return np.clip(np.ma.filled(scale.norm(values), 0), 0, 1) if scale else values


def line_widths(topology: Topology, curves: Curves, given: Any, factor: float) -> Array:
    """Return the width of each edge's line, in points.

    By default, lines are thinner if the edges are many or long, and vary with an attribute
    ``diameter``. `given` numbers that could be widths in points are used as they are. Other data is
    scaled.
    """
    if is_number(given):
        return np.full(topology.n_edges, float(given))
    detail = max(len(curves.counts), len(curves.points) / 4)
    ink = curves.lengths(False).sum() / np.ptp(curves.points, axis=0).max()
    usual = factor * float(np.clip(min(11 * detail**-0.27, 80 / ink), 0.25, 3.5))
    if given is None:
        name = find_name(topology.edge_attributes, "diameter")
        data = (
            np.nan_to_num(numbers(topology.edge_attributes[name]))
            if name
            else np.ones(topology.n_edges)
        )
    else:
        data = on_edges(given, "linewidth", topology)
    data = abs(data)
    if given is not None and not isinstance(given, str) and 0.5 <= data.max() <= 12:
        return data
    typical = np.median(data[data > 0]) if data.any() else 1.0
    return np.clip(usual * (data / typical) ** 0.75, 0.3 * usual, max(2 * usual, 6 * factor))
