"""The Hessian in time for a control at the vertices of a network, by the `Modes` of its edges.

Its cost does not grow with the number of intervals.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from graphpde.equations.stepping.loop import combine_earlier
from graphpde.equations.stepping.parts import solve, solve_transposed
from graphpde.equations.stepping.time_loop import TimeLoop
from graphpde.equations.stepping.vectors import copy, multiply_rows
from graphpde.spaces.lanes import CHANNELS, Modes
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel

_WIDTH = np.uint64(CHANNELS)


class EdgeModesHessian:
    """The product of the misfit's Hessian with a row of controls for each step."""

    def __init__(self, loop: TimeLoop, modes: Modes) -> None:
        self._loop = loop
        flat: dict[str, Any] = {"diagonal": modes.diagonal.ravel(), "beside": modes.beside.ravel()}
        self._modes = modes._replace(tiles=(modes.tiles * CHANNELS).astype(np.uint64), **flat)
        steps = loop.data.solves // loop.data.scheme.stages
        self._history = np.empty((steps, modes.diagonal.size))  # fresh pages would cost much

    def __call__(self, controls: Array, weights: Array) -> Array:
        """Return the product for the misfit in which each step has one of the `weights`."""
        loop, modes = self._loop, self._modes
        scheme = loop.data.scheme
        rings = np.zeros((2, scheme.stages + 2, len(modes.diagonal)))
        vectors = np.zeros(len(modes.observed)), *np.empty((2, loop.stepper.kept.size))
        gradient = np.zeros(controls.shape)
        with loop.lock:
            loop.use_linear_factor()
            tables = scheme.earlier, scheme.later, np.array(weights), np.array(controls, order="C")
            _product(modes, loop.stepper.system, *tables, self._history, rings, vectors, gradient)
        return gradient


@kernel(allocates=False, has_parts=True, patience=1.5, work=lambda *x: 10.0 * x[6].size)
def _product(
    modes: Modes, system: Any, earlier: Array, later: Array, weights: Array, controls: Array,
    history: Array, rings: Array, vectors: tuple[Array, Array, Array], gradient: Array,
) -> None:  # fmt: skip
    """Add the Hessian times `controls` to `gradient`. A ring's last row is room for a start."""
    stages = len(earlier)
    channels, load, y = vectors
    ring, room = rings[0, : stages + 1], rings[0, stages + 1]
    for number in range(len(controls) * stages):
        step, stage = number // stages, number % stages
        combine_earlier(earlier[stage], ring, number, 1, room)
        start = room if stages > 1 else ring[(number - 1) % len(ring)]
        _load(modes, start, channels, load)
        solve(system, load, controls[step], y)
        _advance(modes, start, y, channels, ring[number % len(ring)])
        if stage == stages - 1:
            copy(ring[number % len(ring)], history[step])
    ring = rings[1, : stages + 1]
    for number in range(len(controls) * stages - 1, -1, -1):
        step, stage = number // stages, number % stages
        combine_earlier(later[stage], ring, number, -1, room)
        start = room if stages > 1 else ring[(number + 1) % len(ring)]
        if stage == stages - 1:
            _add_misfit(modes, weights[step], history[step], start)
        _load(modes, start, channels, load)
        solve_transposed(system, load, y, gradient[step])
        _advance(modes, start, y, channels, ring[number % len(ring)])


@kernel(allocates=False)
def _load(modes: Modes, z: Array, channels: Array, load: Array) -> None:
    """Put the load that the modes z leave on the vertices into `load`."""
    for tile in range(len(modes.tiles) - 1):
        low, first = modes.tiles[tile], np.uint64(tile) * _WIDTH
        for lane in range(_WIDTH):
            channels[first + lane] = z[low + lane]
    multiply_rows(modes.outputs, 1.0, channels, load, False)


@kernel(allocates=False)
def _advance(modes: Modes, start: Array, y: Array, channels: Array, out: Array) -> None:
    """Put ``J start + (inputs @ y) e₀`` into `out`."""
    multiply_rows(modes.inputs, 1.0, y, channels, False)
    diagonal, beside = modes.diagonal, modes.beside
    for tile in range(len(modes.tiles) - 1):
        low, high, first = modes.tiles[tile], modes.tiles[tile + 1], np.uint64(tile) * _WIDTH
        for lane in range(_WIDTH):
            out[low + lane] = diagonal[low + lane] * start[low + lane] + channels[first + lane]
        for i in range(low + _WIDTH, high):
            out[i] = diagonal[i] * start[i] + beside[i - _WIDTH] * start[i - _WIDTH]
        for i in range(low, high - _WIDTH):
            out[i] += beside[i] * start[i + _WIDTH]


@kernel(allocates=False)
def _add_misfit(modes: Modes, weight: float, z: Array, out: Array) -> None:
    for tile in range(len(modes.tiles) - 1):
        low, first = modes.tiles[tile], np.uint64(tile) * _WIDTH
        for row in range((modes.tiles[tile + 1] - low) // _WIDTH):
            i = low + row * _WIDTH
            for lane in range(_WIDTH):
                out[i + lane] += weight * modes.observed[first + lane] * z[i + lane]
