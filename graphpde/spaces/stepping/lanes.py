"""Compiled time steps along many edges at once.

The sweep along one edge is a chain in which each number waits for the last, so edges are laid side
by side in tiles: row j of a tile holds node j of each of its edges, ends included, and the inner
loops run along a row in vector instructions. A row of `tiles` is (first slot, rows, first lane,
lanes). Shorter edges are padded with massless nodes that copy their head.
"""

from __future__ import annotations

import numpy as np

from graphpde.arrays import Array
from graphpde.compiled import kernel
from graphpde.linalg.stencil import interval_mass

_mass = kernel(interval_mass)


@kernel
def _view(vector: Array, tile: Array) -> Array:
    return vector[tile[0] : tile[0] + tile[1] * tile[3]].reshape(tile[1], tile[3])


@kernel
def eliminate(
    tiles: Array,
    factors: Array,
    overlap: float,
    x: Array,
    x_mass: Array,
    g: Array,
    g_mass: Array,
    g_scale: float,
    out: Array,
    ends: Array,
) -> None:
    """Move the load ``M(x_mass) x + g_scale M(g_mass) g`` to `ends`, and put the offsets in `out`.

    The masses are those of the interval before each slot. See `sweeps` for the `factors`.
    """
    for tile in tiles:
        to_tail = _view(factors[0], tile)
        to_next = _view(factors[1], tile)
        inverse = _view(factors[2], tile)
        u = _view(x, tile)
        mu = _view(x_mass, tile)
        v = _view(g, tile)
        mv = _view(g_mass, tile)
        offset = _view(out, tile)
        lanes = tile[3]
        tail = ends[0][tile[2] : tile[2] + lanes]
        carried = ends[1][tile[2] : tile[2] + lanes]
        for lane in range(lanes):
            tail[lane] = 0.0
            carried[lane] = 0.0
        for row in range(tile[1] - 1):
            for lane in range(lanes):
                a, b = mu[row + 1, lane], g_scale * mv[row + 1, lane]
                left = a * u[row, lane] + b * v[row, lane]
                right = a * u[row + 1, lane] + b * v[row + 1, lane]
                left, right = _mass(overlap, left, right)
                load = carried[lane] + left
                tail[lane] += to_tail[row, lane] * load
                carried[lane] = to_next[row, lane] * load + right
                offset[row, lane] = inverse[row, lane] * load


@kernel
def substitute(tiles: Array, factors: Array, ends: Array, out: Array) -> None:
    """Turn the offsets in `out` into values, given those at the `ends`."""
    for tile in tiles:
        to_tail = _view(factors[0], tile)
        to_next = _view(factors[1], tile)
        y = _view(out, tile)
        lanes = tile[3]
        tail, head = ends[0][tile[2] : tile[2] + lanes], ends[1][tile[2] : tile[2] + lanes]
        value = head.copy()
        for lane in range(lanes):
            y[tile[1] - 1, lane] = value[lane]
        for row in range(tile[1] - 2, -1, -1):
            for lane in range(lanes):
                value[lane] = (
                    y[row, lane]
                    + to_tail[row, lane] * tail[lane]
                    + to_next[row, lane] * value[lane]
                )
                y[row, lane] = value[lane]


@kernel
def square(tiles: Array, overlap: float, g: Array, mass: Array) -> float:
    """g · M(mass) g."""
    total = 0.0
    for tile in tiles:
        v = _view(g, tile)
        m = _view(mass, tile)
        sums = np.zeros(tile[3])
        for row in range(tile[1] - 1):
            for lane in range(tile[3]):
                left, right = _mass(overlap, v[row, lane], v[row + 1, lane])
                sums[lane] += m[row + 1, lane] * (left * v[row, lane] + right * v[row + 1, lane])
        total += sums.sum()
    return total
