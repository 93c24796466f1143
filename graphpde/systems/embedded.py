"""Steps of order 4 that estimate their own error, for systems with a stiff movement or stiff rates.

Both methods are L-stable in their implicit part, and have the same diagonal. So they share the
factors of the movements.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from graphpde.support.arrays import Array
from graphpde.systems.marching import Scheme, one_step
from graphpde.systems.model import Model, Moment
from graphpde.systems.poles import crosses_pole
from graphpde.systems.stages import StageError, Stages

_DIAGONAL = 1 / 4


class Attempt(NamedTuple):
    """The `end` of a step, and its `errors` without those that stiffness damps.

    The step `is_limited` if it is about as long as its method's stability allows.
    """

    end: Array
    errors: Array
    is_limited: bool = False


class Implicit:
    """The method of Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.6.5."""

    _SCHEME = Scheme(
        (
            (_DIAGONAL,),
            (1 / 2, _DIAGONAL),
            (17 / 50, -1 / 25, _DIAGONAL),
            (371 / 1360, -137 / 2720, 15 / 544, _DIAGONAL),
            (25 / 24, -49 / 48, 125 / 16, -85 / 12, _DIAGONAL),
        )
    )
    _ERRORS = np.subtract(_SCHEME.rows[-1], [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
    shares = _SCHEME.shares

    def __init__(self, model: Model, tol: float) -> None:
        # An iteration conserves what the rates at one node do. Sums over contacts need its limit.
        self._stages = Stages(model, 1e-13 if model.rates.slots else tol / 100)
        self._last: tuple[Array | None, Array | None] = None, None  # an end and its slope

    def attempt(self, moments: list[Moment], length: float, start: Array) -> Attempt:
        """Take a step, or raise `StageError`."""
        slope = self._last[1] if self._last[0] is start else None
        states, slopes = one_step(self._stages, self._SCHEME, moments, length, start, slope)
        self._last = states[-1], slopes[-1]
        errors = _damped(_combined(length * self._ERRORS, np.array(slopes)), moments[-1], length)
        return Attempt(states[-1], self._stages.inverse(errors))


class Additive:
    """The method ARK4(3)6L[2]SA of Kennedy and Carpenter (2003), whose rates are explicit.

    Only the movements are implicit, so it needs no iteration. Every free node must have a mass.
    """

    _WEIGHTS = 82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, _DIAGONAL
    _ERRORS = np.subtract(
        _WEIGHTS,
        [
            *(4586570599 / 29645900160, 0, 178811875 / 945068544),
            *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
        ],
    )
    _EXPLICIT = (
        (1 / 2,),
        (13861 / 62500, 6889 / 62500),
        (-0.04884659515311857, -0.17772065232640102, 0.8465672474795197),
        (-0.15541685842491548, -0.3567050098221991, 1.0587258798684427, 0.30339598837867193),
        (
            *(0.2014243506726763, 0.008742057842904185, 0.15993995707168115),
            *(0.4038290605220775, 4040 / 17871),
        ),
    )
    _IMPLICIT = (
        (1 / 4,),
        (8611 / 62500, -1743 / 31250),
        (5012029 / 34652500, -654441 / 2922500, 174375 / 388108),
        (0.09825878328356477, -0.5915442428196704, 730878875 / 902184768, 2285395 / 8070912),
        _WEIGHTS[:-1],
    )
    #: For each stage, the weights of the earlier rates and movements in turn.
    _ROWS = tuple(np.ravel(pair, "F") for pair in zip(_EXPLICIT, _IMPLICIT, strict=True))
    _STABLE = 2.0  # about half the step that is stable, times the fastest rate
    shares = (0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1)

    def __init__(self, model: Model) -> None:
        self._model = model
        self._slopes = np.zeros((2 * len(self.shares), *model.initial.shape))

    def attempt(self, moments: list[Moment], length: float, start: Array) -> Attempt:
        """Take a step, or raise `StageError`."""
        model, slopes, own = self._model, self._slopes, _DIAGONAL * length
        stage = moments[0].with_fixed_values(start.copy())
        slopes[0] = model.evaluation(stage, moments[0]).values()
        for k, movement in moments[0].movements.items():
            slopes[1, k] = movement.rate(stage[k])
        for row, moment in zip(self._ROWS, moments[1:], strict=True):
            stage = start + _combined(length * row, slopes)
            if not np.isfinite(stage.sum()):
                raise StageError("an explicit stage is not finite")
            for k, movement in moment.movements.items():
                moved = movement.step(stage[k], own)
                slopes[len(row) + 1, k], stage[k] = (moved - stage[k]) * (1 / own), moved
            slopes[len(row)] = model.evaluation(stage, moment).values()
        totals = slopes[::2] + slopes[1::2]
        end = moment.with_fixed_values(
            start + _combined(np.multiply(length, self._WEIGHTS), totals)
        )
        # The last stage is at the same time as the end, so the two show how stiff the rates are.
        apart = abs(model.evaluation(end, moment).values() - slopes[-2]).max()
        if not np.isfinite(apart + end.sum()) or crosses_pole(model, moment, start, end):
            raise StageError("an explicit step has left the range of the rates")
        errors = _damped(_combined(length * self._ERRORS, totals), moment, length)
        return Attempt(end, errors, length * apart > self._STABLE * abs(end - stage).max())


def _combined(weights: Array, slopes: Array) -> Array:
    return np.einsum("k,kij->ij", weights, slopes[: len(weights)])


def _damped(errors: Array, moment: Moment, length: float) -> Array:
    for k, movement in moment.movements.items():
        errors[k] = movement.step(errors[k], _DIAGONAL * length, is_forced=False)
    return errors
