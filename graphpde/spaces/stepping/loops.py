"""Compiled loops over all solves of a time scheme, forwards and backwards.

`spare` is a ring of the vectors of the last solves. `weights` has a row for each stage, with the
weights of the solves 1, 2, ... before it, or backwards after it. An array without rows is left out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64 as at

from graphpde.arrays import Array
from graphpde.compiled import kernel
from graphpde.linalg.direct.factorization import Triangular
from graphpde.linalg.direct.triangular import substitute
from graphpde.spaces.operands import Modes, Operands, Rows
from graphpde.spaces.stepping import lanes

CHANNELS = 64  # in a tile of `Modes`


class Kept(NamedTuple):
    """The system on the kept nodes, with `factors` whose rows and columns are such nodes.

    A solve has a row of *inputs*, the controls first. `coupling` leads from them to the loads of
    the factors' rows, and the nodes `given` have the values of the inputs `sources`.
    """

    factors: Triangular
    coupling: Rows  # with a row for each input
    given: Array
    sources: Array
    inlets: Array
    inflow: Rows  # from the kept nodes to the inlets


@kernel(inline=True)
def _add_product(matrix: Rows, factor: float, x: Array, out: Array) -> None:
    starts, indices, values = matrix
    for row in range(len(starts) - 1):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[indices[entry]]
        out[row] += factor * total


@kernel(inline=True)
def _start(weights: Array, spare: Array, number: int, direction: int, mixed: Array) -> Array:
    """The combination of the solves that came before this one."""
    if len(weights) == 1 and weights[0] == 1:
        return spare[(number - direction) % len(spare)]
    mixed[:] = 0.0
    for lag in range(len(weights)):
        vector = spare[(number - direction * (lag + 1)) % len(spare)]
        for i in range(len(mixed) if weights[lag] else 0):
            mixed[i] += weights[lag] * vector[i]
    return mixed


@kernel
def _solve(kept: Kept, load: Array, inputs: Array, x: Array, y: Array) -> None:
    starts, indices, values = kept.coupling
    for j in range(len(x)):
        x[j] = load[kept.factors.rows[j]]
    for i in range(len(inputs)):
        for entry in range(starts[i], starts[i + 1]):
            x[indices[entry]] += values[entry] * inputs[i]
    substitute(kept.factors, x)
    for j in range(len(x)):
        y[kept.factors.columns[j]] = x[j]
    for k in range(len(kept.given)):
        y[kept.given[k]] = inputs[kept.sources[k]] if kept.sources[k] < len(inputs) else 0.0


@kernel
def _solve_adjoint(kept: Kept, load: Array, x: Array, p: Array, gradient: Array) -> None:
    """The `factors` are the transposed ones. The load that is left is added to `gradient`."""
    starts, indices, values = kept.coupling
    _solve(kept, load, gradient[:0], x, p)
    for i in range(len(gradient)):
        for entry in range(starts[i], starts[i + 1]):
            gradient[i] += values[entry] * x[indices[entry]]
    for k in range(len(kept.given)):
        if kept.sources[k] < len(gradient):
            gradient[kept.sources[k]] += load[kept.given[k]]


@kernel
def _reduce(
    own: Operands, start: Array, drive: Array, weight: float, is_adjoint: bool,
    out: Array, ends: Array, load: Array,
) -> None:  # fmt: skip
    """`Stepper.reduce`. The drive counts only if it has a weight."""
    load[:] = 0.0
    if not len(own.tiles):
        _add_product(own.adjoint_inertia if is_adjoint else own.inertia, own.shift, start, load)
        if weight:
            _add_product(own.observed if is_adjoint else own.loads, weight, drive, load)
        return
    _add_product(own.inertia, own.shift, start, load)
    mass = own.observed_mass if is_adjoint else own.mass
    lanes.eliminate(
        own.tiles,
        own.factors,
        own.overlap,
        start,
        own.inertial_mass,
        drive,
        mass,
        weight / own.shift,
        out,
        ends,
    )
    for lane in range(ends.shape[1]):
        load[own.ends[0, lane]] += ends[0, lane]
        load[own.ends[1, lane]] += ends[1, lane]


@kernel
def _complete(own: Operands, y: Array, ends: Array, out: Array) -> None:
    for i in range(len(own.nodes)):
        out[i] = y[own.nodes[i]]
    for lane in range(ends.shape[1]):
        ends[0, lane] = y[own.ends[0, lane]]
        ends[1, lane] = y[own.ends[1, lane]]
    lanes.substitute(own.tiles, own.factors, ends, out)


@kernel
def _record(
    kept: Kept, vector: Array, y: Array, load: Array, number: int,
    values: Array, slots: Array, flux: Array,
) -> None:  # fmt: skip
    """Fill a row of each of the `Outputs`."""
    if len(values):
        row = values[number]
        for i in range(len(row)):
            row[i] = vector[slots[i]]
    if len(flux):
        row = flux[number]
        for i in range(len(row)):
            row[i] = -load[kept.inlets[i]]
        _add_product(kept.inflow, 1.0, y, row)


@kernel
def forwards(
    own: Operands, kept: Kept, weights: Array, spare: Array, first: int, stop: int,
    sources: Array, inputs: Array, trajectory: Array,
    values: Array, slots: Array, flux: Array, size: int,
) -> None:  # fmt: skip
    """The solves from `first` to `stop`, on `size` kept nodes. A single source serves all steps."""
    mixed, ends = np.empty(spare.shape[1]), np.empty(own.ends.shape)
    load, y, x = np.empty(size), np.empty(size), np.empty(len(kept.factors.rows))
    for number in range(first, stop):
        step, stage = number // len(weights), number % len(weights)
        out = spare[number % len(spare)]
        start = _start(weights[stage], spare, number, 1, mixed)
        source = sources[number % len(sources)] if len(sources) else start
        _reduce(own, start, source, 1.0 if len(sources) else 0.0, False, out, ends, load)
        _solve(kept, load, inputs[number], x, y)
        _complete(own, y, ends, out)
        _record(kept, out, y, load, number, values, slots, flux)
        if len(trajectory) and stage + 1 == len(weights):
            _copy(out, trajectory[step + 1])


@kernel
def backwards(
    own: Operands, kept: Kept, weights: Array, spare: Array, step_weights: Array,
    errors: Array, loads: Array, gradient: Array,
    values: Array, slots: Array, flux: Array, size: int,
) -> None:  # fmt: skip
    """The transpose, for `errors` with a row for each time or one for all, and `loads` by solve."""
    mixed, ends = np.empty(spare.shape[1]), np.empty(own.ends.shape)
    load, p, x = np.empty(size), np.empty(size), np.empty(len(kept.factors.rows))
    for number in range(len(gradient) * len(weights) - 1, -1, -1):
        step, stage = number // len(weights), number % len(weights)
        out = spare[number % len(spare)]
        start = _start(weights[stage], spare, number, -1, mixed)
        is_driven = len(errors) > 0 and stage + 1 == len(weights)
        drive = errors[min(step + 1, len(errors) - 1)] if is_driven else start
        _reduce(own, start, drive, step_weights[step + 1] * is_driven, True, out, ends, load)
        for i in range(size if len(loads) else 0):
            load[i] += loads[number, i]
        _solve_adjoint(kept, load, x, p, gradient[step])
        _complete(own, p, ends, out)
        _record(kept, out, p, load, number, values, slots, flux)


@kernel(inline=True)
def _copy(source: Array, out: Array) -> None:
    """numba's own assignment to a slice is several times slower."""
    for i in range(len(out)):
        out[i] = source[i]


@kernel(inline=True)
def _firsts(modes: Modes, z: Array, out: Array) -> None:
    for tile in range(len(modes.tiles) - 1):
        for lane in range(CHANNELS):
            out[at(tile * CHANNELS + lane)] = z[at(modes.tiles[tile] * CHANNELS + lane)]


@kernel
def _advance(modes: Modes, start: Array, y: Array, channels: Array, out: Array) -> None:
    """``out = J start + (inputs @ y) e₀``. `beside` is 0 in the last row of each channel."""
    channels[:] = 0.0
    _add_product(modes.inputs, 1.0, y, channels)
    diagonal, beside = modes.diagonal.ravel(), modes.beside.ravel()
    for tile in range(len(modes.tiles) - 1):
        low, high = modes.tiles[tile] * CHANNELS, modes.tiles[tile + 1] * CHANNELS
        for lane in range(CHANNELS):
            i = at(low + lane)
            out[i] = diagonal[i] * start[i] + channels[at(tile * CHANNELS + lane)]
        for k in range(low + CHANNELS, high):
            i, above = at(k), at(k - CHANNELS)
            out[i] = diagonal[i] * start[i] + beside[above] * start[above]
        for k in range(low, high - CHANNELS):
            out[at(k)] += beside[at(k)] * start[at(k + CHANNELS)]


@kernel
def hessian(
    modes: Modes, kept: Kept, adjoint: Kept, earlier: Array, later: Array, step_weights: Array,
    controls: Array, trajectory: Array, gradient: Array, size: int,
) -> None:  # fmt: skip
    """Add the misfit's Hessian over τ times `controls` to `gradient`. `trajectory` is scratch."""
    stages = len(earlier)
    spare, mixed = np.zeros((stages + 1, trajectory.shape[1])), np.empty(trajectory.shape[1])
    load, y, x = np.empty(size), np.empty(size), np.empty(len(kept.factors.rows))
    channels = np.empty(len(modes.observed))
    for number in range(len(controls) * stages):
        step, stage = number // stages, number % stages
        start = _start(earlier[stage], spare, number, 1, mixed)
        _firsts(modes, start, channels)
        load[:] = 0.0
        _add_product(modes.outputs, 1.0, channels, load)
        _solve(kept, load, controls[step], x, y)
        _advance(modes, start, y, channels, spare[number % len(spare)])
        if stage + 1 == stages:
            _copy(spare[number % len(spare)], trajectory[step])
    spare[:] = 0.0
    for number in range(len(controls) * stages - 1, -1, -1):
        step, stage = number // stages, number % stages
        start = _start(later[stage], spare, number, -1, mixed)
        if stage + 1 == stages:  # with one stage, no other solve reads this vector
            state, weight = trajectory[step], step_weights[step + 1]
            for tile in range(len(modes.tiles) - 1):
                for row in range(modes.tiles[tile], modes.tiles[tile + 1]):
                    for lane in range(CHANNELS):
                        i = at(row * CHANNELS + lane)
                        start[i] += weight * modes.observed[at(tile * CHANNELS + lane)] * state[i]
        _firsts(modes, start, channels)
        load[:] = 0.0
        _add_product(modes.outputs, 1.0, channels, load)
        _solve_adjoint(adjoint, load, x, y, gradient[step])
        _advance(modes, start, y, channels, spare[number % len(spare)])
