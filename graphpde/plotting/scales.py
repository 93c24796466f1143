"""Choose the colours for some values, and their scale."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, FuncNorm, LinearSegmentedColormap, LogNorm, Normalize

from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError

ZERO = "#dcdfe4"
#: Colour maps for values that mostly lie near one end. That end is a grey, which recedes on white
#: paper.
_RISING = LinearSegmentedColormap.from_list(
    "rising", ["#d3d8df", "#f6d46b", "#f08a2c", "#c62a3c", "#4a0d4e"]
)
_FALLING = LinearSegmentedColormap.from_list(
    "falling", ["#101c50", "#1f62ab", "#3fb1c9", "#a5dcc3", "#d3d8df"]
)
_SIGNED = 0.03  # a scale diverges if more than this share of the range is on each side of 0
_CROWDED = 0.04  # a scale is stretched if half of the values lie within this share of the range
_DENSE = 100_000  # among more values than this, a few outliers cannot be seen
_SAMPLES = 400_000


@dataclass(frozen=True)
class Look:
    """The keywords that all pictures of values have."""

    cmap: Any = None
    norm: Any = None
    vmin: float | None = None
    vmax: float | None = None
    alpha: float | None = None
    colorbar: bool | None = None
    label: str | None = None
    title: str | None = None
    figsize: tuple[float, float] | None = None


class Scale(NamedTuple):
    """A colour scale: a colour map, a norm, and the `span` of the values.

    Most values lie near `usual`. If `has_zeros` is set, exact zeros are drawn in the colour `ZERO`.
    """

    cmap: Colormap
    norm: Normalize
    span: Array
    usual: float
    has_zeros: bool = False

    @classmethod
    def of(cls, frames: Iterable[Array], look: Look, on_lines: bool) -> Scale:
        """Return one scale that suits all frames.

        If the values are drawn `on_lines`, 0 must be visible on white, and the scale may be
        stretched.
        """
        span, sample, count = _summary(frames)
        quartiles = np.quantile(sample, [0.25, 0.5, 0.75])
        low, high = limits(span, look.vmin, look.vmax)
        is_free = all(x is None for x in (look.cmap, look.norm, look.vmin, look.vmax))
        is_signed = min(-low, high) > _SIGNED * (high - low) and (is_free or low == -high)
        if is_signed:
            low, high = -max(-low, high), max(-low, high)
        usual = 0.0 if is_signed else float(quartiles[1])
        spread = float(np.quantile(abs(sample), 0.75) if is_signed else quartiles[2] - quartiles[0])
        place = (usual - low) / (high - low)
        is_lopsided = spread < 3 * _CROWDED * (high - low) and np.ptp(span) > 0
        is_lopsided &= look.vmin is None or look.vmax is None  # panels of one range look alike
        is_lopsided |= count > 1
        cmap: Any = "viridis"
        if is_signed:
            cmap = "coolwarm" if on_lines else "RdBu_r"
        elif is_lopsided and (place < 0.3 or place > 0.7 or count > 1):
            cmap = _FALLING if place > 0.7 and (count == 1 or high <= 0) else _RISING
        norm = Normalize(low, high)
        is_crowded = spread < _CROWDED * (high - low) and np.mean(sample != usual) > 0.5
        is_crowded &= cmap != "viridis" or len(sample) > _DENSE
        if look.norm is not None:
            norm = _given(look, span, sample)
        elif is_free and on_lines and is_crowded and np.ptp(span) > 0.5 * (high - low):
            norm = _stretched(usual, max(spread, (high - low) / 300), low, high)
        has_zeros = is_free and 0.02 < np.mean(sample == 0) < 1
        return cls(
            colormaps.get_cmap(cmap if look.cmap is None else look.cmap),
            norm,
            span,
            usual,
            bool(has_zeros),
        )

    def ticks(self) -> Array | None:
        """Return round, about evenly spaced ticks for a stretched scale, and None for any other."""
        if not isinstance(self.norm, FuncNorm):
            return None
        places = np.asarray(self.norm.inverse(np.linspace(0, 1, 8)))
        units = 10 ** np.floor(np.log10(np.gradient(places) * 0.8))
        ticks = np.unique(np.round(places / units) * units) + 0.0
        return ticks[(ticks >= places[0] - 1e-9 * units[0]) & (ticks <= places[-1])]


def _summary(frames: Iterable[Array]) -> tuple[Array, Array, int]:
    """Return the range of the values, a sample of them, and the number of frames."""
    ends = []
    samples = []
    for frame in frames:
        values = frame[np.isfinite(frame)]
        ends.append((values.min(), values.max()))
        samples.append(values[:: 1 + len(values) * len(ends) // _SAMPLES])
    return np.array([np.min(ends), np.max(ends)]), np.concatenate(samples), len(ends)


def _given(look: Look, span: Array, sample: Array) -> Normalize:
    norm = (
        {"log": LogNorm(), "linear": Normalize()}.get(look.norm)
        if isinstance(look.norm, str)
        else look.norm
    )
    if not isinstance(norm, Normalize):
        raise ProblemError(
            f"norm is 'linear', 'log' or one of matplotlib's norms, not {look.norm!r:.60}"
        )
    if isinstance(norm, LogNorm) and span[1] <= 0:
        raise ProblemError("a logarithmic scale needs positive values; leave out norm=")
    for name in ("vmin", "vmax"):
        if getattr(look, name) is not None:
            setattr(norm, name, getattr(look, name))
    norm.autoscale_None(np.r_[span, sample])
    return norm


def _stretched(centre: float, width: float, low: float, high: float) -> Normalize:
    """Return a norm that is linear within `width` of the centre, and logarithmic beyond."""
    functions = lambda x: np.arcsinh((x - centre) / width), lambda t: centre + width * np.sinh(t)
    return FuncNorm(functions, low, high)


def span_of(samples: Iterable[Array]) -> Array:
    """Return the least and the greatest value in several arrays."""
    return _summary(samples)[0]


def limits(
    span: Array, vmin: float | None = None, vmax: float | None = None
) -> tuple[float, float]:
    """Return the ends of a scale: `vmin` and `vmax` if given, and otherwise those of `span`.

    A span that is no wider than rounding errors is widened.
    """
    low, high = span.tolist()
    if high - low <= 1e-7 * max(abs(low), abs(high)):
        margin = 0.05 * abs(low) or 1.0
        low, high = low - margin, high + margin
    return low if vmin is None else vmin, high if vmax is None else vmax
