"""Find the times at which adaptive steps must stop, so that they miss no pulse in the data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from graphpde.formulas.programs import Programs
from graphpde.support.arrays import Array
from graphpde.systems.model import Model
from graphpde.systems.varying import Varying

#: The times at which a function of the time is sampled, and those for a formula.
_FUNCTION_SAMPLES, _FORMULA_SAMPLES = 4000, 100_000
_NOTICEABLE = 0.1  # of a signal's range


def stops_of(model: Model) -> Array:
    """Return the stops, which end with the end of the grid.

    A table may jump at each of its times. A function or a formula is sampled finely, and gets a
    stop wherever a straight line between the other stops would miss it.
    """
    time = model.time
    stops = [time.times[1:] if any(x.is_table for x in model.varying) else time.times[-1:]]
    stops += [data.jumps for data in model.varying]
    times = np.linspace(0, time.end, _FUNCTION_SAMPLES + 1)
    for data in model.varying:
        if data.is_function:
            stops.append(times[_corners(_signal(data, times / time.step, time.steps))])
    times = np.linspace(0, time.end, _FORMULA_SAMPLES + 1)
    stops += [times[_corners(signal)] for signal in _formula_signals(model, times)]
    found = np.concatenate(stops)
    on_grid = np.rint(found / time.step).astype(int)
    return np.unique(np.where(abs(found / time.step - on_grid) < 1e-9, time.times[on_grid], found))


def _signal(data: Varying, places: Array, steps: int) -> Array:
    """Return a random combination of the samples at each of some times, given in steps."""

    def flat(samples: Any) -> Array:
        if hasattr(samples, "robin"):
            return np.r_[samples.values, samples.robin, samples.flux, samples.transfer.ravel()]
        return np.ravel(samples)

    weights = np.random.default_rng(0).uniform(1, 2, 1009)
    signal = np.empty(len(places))
    for k, place in enumerate(places.tolist()):
        step = min(int(place), steps - 1)
        values = flat(data.at(step, place - step))
        signal[k] = values @ np.resize(weights, len(values)) / len(values)
    return signal


def _formula_signals(model: Model, times: Array) -> Iterator[Array]:
    """Yield, at a few nodes, each term that depends on the time but on no species."""
    formulas, count = model.rates, len(model.names)
    data = model.moment(0, 0.0).data
    nodes = np.unique(np.linspace(0, model.initial.shape[1] - 1, 8).astype(int))
    inputs: list[Any] = [0.0] * len(formulas.inputs)
    inputs[count] = times[:, None]
    for name, place in formulas.data.items():
        inputs[place] = data[name][nodes] if np.ndim(data[name]) else data[name]
    for programs in (*formulas.arguments, formulas.values):
        program = programs.program
        reads, moving = program.inputs_read(), {*range(count), *formulas.slots}
        terms = range(program.inputs, program.registers)
        if wanted := [x for x in terms if count in reads[x] and not reads[x] & moving]:
            with np.errstate(all="ignore"):
                signals = Programs(program, wanted)(inputs)
            yield from (
                column for x in signals for column in np.nan_to_num(x, posinf=0, neginf=0).T
            )


def _corners(signal: Array) -> list[int]:
    """Return the inner corners of a polyline near a signal, by Douglas and Peucker's method."""
    allowed = max(_NOTICEABLE * float(np.ptp(signal)), 1e-12 * float(abs(signal).max()))
    corners, pending = [], [(0, len(signal) - 1)]
    while pending:
        first, last = pending.pop()
        errors = abs(
            signal[first : last + 1] - np.linspace(signal[first], signal[last], last - first + 1)
        )
        if errors.max() > allowed:
            corners.append(worst := first + int(errors.argmax()))
            pending += [(first, worst), (worst, last)]
    return corners
