"""Steps that adapt to a tolerance, by the cheapest of three methods that is stable.

SciPy's explicit Dormand-Prince pair comes first. If the movement is stiff, that becomes implicit.
If the rates are stiff, they do so too.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NoReturn

import numpy as np

from graphpde.support.arrays import Array, dot
from graphpde.support.errors import ConvergenceError
from graphpde.systems.embedded import Additive, Implicit
from graphpde.systems.model import Model, Moment
from graphpde.systems.poles import crosses_pole
from graphpde.systems.pulses import stops_of
from graphpde.systems.stages import StageError

_FLOOR = 0.1  # of a species' greatest value: smaller values have an absolute tolerance
_STABLE = 3.0  # the explicit method's step times the fastest rate
_IMPLICIT_COST = 12  # explicit steps, for each time of the output
_MOST_STIFF_STEPS = 300
_MOST_LIMITED = 5  # steps that explicit rates keep short, before those become implicit
_SHORTEST = 1e-13  # of the duration
_MOST_FORCED = 30  # very short steps in a row that may miss the tolerance, at a jump in the data


class Adaptive:
    """One adaptive pass through a model's time grid."""

    def __init__(self, model: Model, tol: float) -> None:
        self._model = model
        self._tol = tol
        self._times = model.time.times
        self._stops = stops_of(model)
        self._now, self._state = 0.0, model.initial
        self._next = 1  # the number of the next time of the output
        self._length = model.time.step
        self._has_jumps = any(len(x.jumps) for x in model.varying)
        self._steady = None if model.varying else model.moment(0, 0.0)

    def states(self) -> Iterator[Array]:
        """Yield the state at each time of the grid after the first."""
        movements = self._model.moment(0, 0.0).movements.values()
        fastest = max((x.matrices.fastest_rate for x in movements), default=0.0)
        if not self._is_stiff(fastest):
            yield from self._explicit()
        elif fastest < np.inf:
            yield from self._stepped(Additive(self._model))
        yield from self._stepped(Implicit(self._model, self._tol))

    def _is_stiff(self, rate: float) -> bool:
        """Return whether explicit steps to the end, at this fastest rate, would cost too much."""
        steps = rate * (self._times[-1] - self._now) / _STABLE
        return not steps <= max(_MOST_STIFF_STEPS, _IMPLICIT_COST * (len(self._times) - self._next))

    def _moment(self, time: float, stop: float) -> Moment:
        """Return the data at a time. At a jump, it is that of the stretch which ends at `stop`."""
        if self._steady:
            return Moment(np.float64(time), *self._steady[1:])
        grid = self._model.time
        if self._has_jumps:  # rounding must not take the time into another stretch
            time = min(time + 1e-14 * grid.end, stop - 1e-14 * grid.end)
        last = int(np.searchsorted(self._times, stop)) - 1
        step = min(int(time / grid.step + 1e-9), last)
        return self._model.moment(step, min(max(time / grid.step - step, 0.0), 1.0))

    def _allowed(self, state: Array) -> Array:
        """Return the absolute part of the tolerance for each species, as a column."""
        sizes = abs(state).max(axis=1, keepdims=True)
        return self._tol * (_FLOOR * sizes + 1e-6 * sizes.max() + 1e-30)

    def _explicit(self) -> Iterator[Array]:
        """Take explicit steps until the end, or until they fail or stiffness holds them back."""
        from scipy.integrate import RK45

        model, shape = self._model, self._state.shape
        for stop in self._stops:

            def slope(time: float, flat: Array, stop: float = stop) -> Array:
                moment = self._moment(time, stop)
                state = flat.reshape(shape)
                state = moment.with_fixed_values(state.copy()) if moment.movements else state
                rates = model.evaluation(state, moment).values()
                for k, movement in moment.movements.items():
                    rates[k] += movement.rate(state[k])
                    rates[k, movement.matrices.fixed] = 0.0
                return rates.ravel()

            with np.errstate(all="ignore"):
                first = min(self._length, stop - self._now) / (1 if self._now else 100)
                solver = RK45(
                    slope, self._now, self._state.ravel(), stop, rtol=self._tol, first_step=first
                )
            count = 0
            while solver.status == "running":
                solver.atol = self._allowed(self._state).repeat(shape[1])
                with np.errstate(all="ignore"):
                    solver.step()
                    moment, end = self._moment(solver.t, stop), solver.y.reshape(shape)
                    has_jumped = crosses_pole(model, moment, self._state, end)
                if (
                    solver.status == "failed"
                    or has_jumped
                    or solver.step_size < _SHORTEST * (solver.t < stop) * self._times[-1]
                ):
                    return
                self._length = solver.h_abs
                self._now = solver.t
                self._state = moment.with_fixed_values(end.copy())
                reached = self._times[self._next : np.searchsorted(self._times, solver.t, "right")]
                between = solver.dense_output()(reached).T if len(reached) else ()
                for time, flat in zip(reached, between, strict=True):
                    self._next += 1
                    yield self._moment(time, stop).with_fixed_values(flat.reshape(shape))
                if (count := count + 1) % 20 == 0 and self._is_held_back(solver):
                    return

    def _is_held_back(self, solver: object) -> bool:
        """Return whether stability limits the steps, by Hairer and Wanner's test of two stages."""
        slopes, length = solver.K, solver.step_size  # type: ignore[attr-defined]
        apart = length * ((solver.B - np.append(solver.A[-1], 0.0)) @ slopes[:-1])  # type: ignore[attr-defined]
        rate = np.linalg.norm(slopes[-1] - slopes[-2]) / (np.linalg.norm(apart) or np.inf)
        return bool(rate * length > _STABLE / 2 and self._is_stiff(float(rate)))

    def _stepped(self, method: Additive | Implicit) -> Iterator[Array]:
        """Take steps to the end, or until explicit rates hold them back.

        Their lengths halve and double, so that the factors can be used again.
        """
        forced = limited = 0
        for stop in np.union1d(self._stops, self._times[self._next :]):
            if stop <= self._now:
                continue
            begin, span = self._now, stop - self._now
            level = max(int(np.ceil(np.log2(span / self._length) - 1e-9)), 0)
            done = 0  # steps of the length span / 2^level
            while done < 2**level:
                length = float(f"{span / 2**level:.12g}")
                moments = [
                    self._moment(begin + span * (done + x) / 2**level, stop) for x in method.shares
                ]
                error, failure, is_limited = np.inf, None, True
                with np.errstate(all="ignore"):
                    try:
                        end, errors, is_limited = method.attempt(moments, length, self._state)
                        sizes = np.maximum(abs(end), abs(self._state))
                        errors /= self._allowed(sizes) + self._tol * sizes
                        error = np.sqrt(dot(errors, errors) / errors.size)
                    except StageError as caught:
                        failure = caught
                is_shortest = length < _SHORTEST * self._times[-1]
                limited += is_limited and level > 1
                if isinstance(method, Additive) and (limited > _MOST_LIMITED or is_shortest):
                    self._length = span
                    return
                forced = forced + (error > 1) if length < 1e3 * _SHORTEST * self._times[-1] else 0
                if error <= 1 or (is_shortest and error < np.inf and forced <= _MOST_FORCED):
                    self._state, done = end, done + 1
                    self._now = begin + span * done / 2**level
                    self._length = length * (2 if error < 0.04 else 1)
                    if error < 0.04 and level and done % 2 == 0:
                        level, done = level - 1, done // 2
                    continue
                if is_shortest:
                    self._give_up(failure)
                finer = int(np.clip(np.ceil(np.log2(error) / 3), 1, 3)) if np.isfinite(error) else 2
                level, done = level + finer, done * 2**finer
            self._now = stop
            if stop == self._times[self._next]:
                self._next += 1
                yield self._state

    def _give_up(self, failure: StageError | None) -> NoReturn:
        if failure and "not a finite number" in str(failure):
            raise ConvergenceError(str(failure))
        model, where = self._model, abs(self._state)
        with np.errstate(all="ignore"), suppress(ValueError):
            rates = model.evaluation(self._state, self._moment(self._now, self._times[-1])).values()
            where = abs(rates) / self._allowed(self._state)
        raise ConvergenceError(
            f"the steps have become too short at t={self._now:g}, because of {model.worst(where)}. "
            "Either the state blows up there, or it leaves the range in which its rate is defined"
        )
