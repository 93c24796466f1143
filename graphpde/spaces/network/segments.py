"""Closed forms for a stretch of edge on which diffusion and potential ≥ 0 are constant.

With a = diffusion and c = potential, let φ₀ and φ₁ solve −a y'' + c y = 0 with the end values
(1, 0) and (0, 1), and let ψ solve −a y'' + c y = 1 with (0, 0). No formula here subtracts nearly
equal numbers or forms a growing exponential, so all hold from c L²/a = 0 to infinity.
"""

from __future__ import annotations

from fractions import Fraction
from functools import cache
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from graphpde.linalg.stencil import interval_mass
from graphpde.support.arrays import Array


class Segment(NamedTuple):
    """A stretch of edge, condensed to its two ends. It looks the same from both."""

    conductance: Array  # the flux that φ₀ sends through the far end
    reach: Array  # ∫ φ₀
    square: Array  # ∫ φ₀²
    cross: Array  # ∫ φ₀ φ₁
    mixed: Array  # ∫ φ₀ ψ
    bubble: Array  # ∫ ψ²


def joint(left: Segment, right: Segment, potential: Array) -> tuple[Array, Array, Array]:
    """Return the values of φ₀, φ₁ and ψ at the node where two segments meet."""
    reach = left.reach + right.reach
    pivot = left.conductance + right.conductance + potential * reach
    return left.conductance / pivot, right.conductance / pivot, reach / pivot


def join(left: Segment, right: Segment, potential: Array) -> Segment:
    """Eliminate the node between two segments."""
    near, far, lift = joint(left, right, potential)
    square = left.square + right.square
    mixed = left.mixed + right.mixed
    return Segment(
        conductance=near * right.conductance,
        reach=left.reach + near * (left.reach + right.reach),
        square=left.square + near * (2 * left.cross + near * square),
        cross=far * left.cross + near * (right.cross + far * square),
        mixed=left.mixed + lift * left.cross + near * (mixed + lift * square),
        bubble=left.bubble + right.bubble + lift * (2 * mixed + lift * square),
    )


def discrete(h: Array, count: Array, diffusion: Array, potential: Array, overlap: float) -> Segment:
    """Return the segment of `count` linear elements of length `h`, by repeated doubling."""
    zero = np.zeros_like(h)
    conductance = diffusion / h - potential * h * overlap
    element = result = Segment(conductance, h / 2, *interval_mass(overlap, h, 0.0), zero, zero)
    for bit in reversed(range(int(count.max()).bit_length() - 1)):
        started = count >> (bit + 1) > 0
        result = _choose(started, join(result, result, potential), result)
        odd = started & ((count >> bit) & 1 == 1)
        if odd.any():
            result = _choose(odd, join(result, element, potential), result)
    return result


def _choose(where: Array, yes: Segment, no: Segment) -> Segment:
    if where.all():
        return yes
    return Segment(*(np.where(where, a, b) for a, b in zip(yes, no, strict=True)))


class Decay(NamedTuple):
    """The decay of discrete solutions along an edge: a factor ``± exp(−rate)`` per interval."""

    rate: Array
    alternates: Array  # the sign is negative, as on consistent elements with c h²/a > 6
    depth: Array  # 1/c, kept finite in step with `rate` as c tends to 0

    @classmethod
    def of(cls, h: Array, diffusion: Array, potential: Array, overlap: float) -> Decay:
        q = np.maximum(potential * h**2 / diffusion, 1e-100)
        link = 1 - overlap * q
        excess = np.where(link > 0, q, q + 4 * link) / np.maximum(np.abs(link), 1e-100)
        return cls(2 * np.arcsinh(np.sqrt(excess) / 2), link < 0, h**2 / (diffusion * q))

    def lost(self, steps: Array) -> Array:
        """Return one minus the decay factor over `steps` intervals."""
        lost = -np.expm1(-self.rate * steps)
        if self.alternates.any():
            return np.where(self.alternates & (steps % 2 == 1), 2 - lost, lost)
        return lost


def continuous(length: Array, diffusion: Array, potential: Array) -> Segment:
    """Return the segment of the differential equation itself, without a mesh.

    With z = x² = c L²/a, all follows from W = x / sinh x, T = tanh(x/2) / (x/2), U = (1 − T)/z
    and their derivatives by z, which come from power series where z < 1.
    """
    scale = length**2 / diffusion
    z = potential * scale
    large = np.maximum(z, 1.0)
    x = np.sqrt(large)
    decay = np.exp(-x)
    w = 2 * x * decay / (1 - decay**2)
    t = 2 / x * (1 - decay) / (1 + decay)
    dw = w * (1 - x * (1 + decay**2) / (1 - decay**2)) / (2 * large)
    dt = (4 * decay / (1 + decay) ** 2 - t) / (2 * large)
    du = -(dt + (1 - t) / large) / large
    small = z < 1
    for closed, series in zip((w, t, dw, dt, du), _series(), strict=True):
        closed[small] = polynomial.polyval(z[small], series)
    return Segment(
        conductance=diffusion / length * w,
        reach=length * t / 2,
        square=length * ((t + z * dt) / 2 + dw),
        cross=-length * dw,
        mixed=-length * scale * dt / 2,
        bubble=-length * scale**2 * du,
    )


@cache
def _series(terms: int = 22) -> tuple[Array, ...]:
    """Return the coefficients of W, T, W', T' and U' in powers of z."""
    w = [Fraction(1)]  # from W · (sinh x)/x = 1
    for k in range(1, terms):
        w.append(-sum((w[j] / factorial(2 * (k - j) + 1) for j in range(k)), Fraction()))
    # T = 2 W (cosh x − 1)/z
    t = [sum(2 * w[j] / factorial(2 * (k - j) + 2) for j in range(k + 1)) for k in range(terms)]
    w_series = np.array(w, float)
    t_series = np.array(t, float)
    return w_series, t_series, *map(polynomial.polyder, (w_series, t_series, -t_series[1:]))
