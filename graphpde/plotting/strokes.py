"""Cut edges into short strokes, and hand matplotlib very many of them quickly."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from graphpde.arrays import Array, ragged, ranks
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
    def along(cls, curves: Curves, fine: bool) -> Strokes:
        """Follow the curves; if `fine`, in steps short enough for a colour to change smoothly."""
        edge, fraction = curves.knots
        if fine:
            wanted = np.clip(
                400 * curves.lengths(False) / np.ptp(curves.points, axis=0).max(), 4, 96
            )
            counts = np.maximum(wanted * min(1, _STROKES / wanted.sum()), 2).astype(int)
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
        values: Array | None = None,
        norm: Normalize | None = None,
        **style: Any,
    ) -> LineCollection:
        """The strokes through `points`, coloured by `values` at those points if they are given.

        Matplotlib's cost is per path, so when strokes are many, those of one shade share a path.
        """
        first = self.first
        colours = (
            np.zeros(len(first)) if values is None else (values[first] + values[first + 1]) / 2
        )
        paths = np.stack([points[first], points[first + 1]], axis=1)
        if (bundle := len(first) // _PATHS + 1) > 1:
            shade = np.clip(np.asarray(norm(colours) if norm else colours) * _SHADES, 0, _SHADES)
            place = ranks(shade.astype(int))
            key = shade.astype(int) * len(first) + place // bundle
            path = np.unique(key, return_inverse=True)[1]
            bundles = np.full((path.max() + 1, bundle, 3, points.shape[1]), np.nan)
            bundles[path, place % bundle, :2] = paths
            paths = bundles.reshape(len(bundles), -1, points.shape[1])
            colours = np.bincount(path, colours) / np.bincount(path)
        if points.shape[1] == 3:  # seen from above, what is higher is nearer
            order = np.argsort(paths[:, 0, 2] + paths[:, 1, 2])
        elif bundle > 1:  # so that no shade hides the others in a dense picture
            order = np.random.default_rng(0).permutation(len(paths))
        else:
            order = np.arange(len(paths))
        paths = paths[order]
        colours = colours[order]
        kind = LineCollection if points.shape[1] == 2 else Line3DCollection
        if values is not None:
            style.update(array=colours, norm=norm)
        lines: LineCollection = kind(list(paths), capstyle="round", **style)
        lines.set_rasterized(len(first) > 100_000)
        return lines
