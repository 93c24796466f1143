"""Steps of the time grid for a system, forwards and backwards.

The schemes are diagonally implicit Runge-Kutta methods whose last stage ends the step. They are
L-stable, and conserve whatever sums the rates and the movements conserve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.memory import fits
from graphpde.systems.model import Model, Moment
from graphpde.systems.stages import Hints, StageError, Stages


class Scheme(NamedTuple):
    """A Butcher table by rows, each of which ends with its diagonal entry."""

    rows: tuple[tuple[float, ...], ...]

    @property
    def diagonal(self) -> float:
        return self.rows[0][0]

    @property
    def shares(self) -> list[float]:
        """The share of the step that has passed at each stage."""
        return [*map(sum, self.rows[:-1]), 1.0]


_ALEXANDER = 1 - 0.5**0.5
#: Implicit Euler, and Alexander's (1977) method of order 2.
SCHEMES = {1: Scheme(((1.0,),)), 2: Scheme(((_ALEXANDER,), (1 - _ALEXANDER, _ALEXANDER)))}
#: Two steps of implicit Euler with Alexander's times. They take over a step in which something is
#: used up so fast that the method of order 2 overshoots, and has no solution.
_RESCUE = Scheme(((_ALEXANDER,), (_ALEXANDER, 1 - _ALEXANDER)))


class Step(NamedTuple):
    """A step that has been taken: its scheme, and the moment and the state of each stage."""

    scheme: Scheme
    moments: list[Moment]
    states: list[Array]


def one_step(
    stages: Stages,
    scheme: Scheme,
    moments: list[Moment],
    length: float,
    start: Array,
    slope: Array | None,
) -> tuple[list[Array], list[Array]]:
    """Return the stages of a step and their slopes. An earlier `slope` gives the first guess."""
    states: list[Array] = []
    slopes: list[Array] = []
    for row, moment in zip(scheme.rows, moments, strict=True):
        base, own = start, row[-1] * length
        for weight, earlier in zip(row, slopes, strict=False):
            base = base + (weight * length) * earlier
        states.append(
            stages.solve(moment, own, base, start, base if slope is None else base + own * slope)
        )
        slopes.append(slope := (states[-1] - base) / own)
    return states, slopes


def steps_of(
    model: Model, start: Array, steps: range, hints: Hints | None = None
) -> Iterator[Step]:
    """Take some steps of the model's grid."""
    stages, slope, length = Stages(model, hints=hints), None, model.time.step
    for step in steps:
        scheme = SCHEMES[model.time.order]
        moments = [model.moment(step, share) for share in scheme.shares]
        with np.errstate(all="ignore"):
            try:
                states, slopes = one_step(stages, scheme, moments, length, start, slope)
            except StageError:
                if model.time.order == 1:
                    raise
                scheme = _RESCUE
                states, slopes = one_step(stages, scheme, moments, length, start, None)
        start, slope = states[-1], slopes[-1]
        yield Step(scheme, moments, states)


class Run:
    """One pass through all steps, which keeps what its adjoint needs.

    That is all stages if they fit in memory. Otherwise it is a checkpoint for each of about √steps
    stretches, whose stages are computed again on the way back.
    """

    def __init__(
        self,
        model: Model,
        visit: Callable[[int, int, Moment, Array], None],
        hints: Hints | None = None,
    ) -> None:
        """Run the model. `visit` gets each step, stage number, moment and state.

        The `hints` are those of an earlier run of a similar model.
        """
        self._model = model
        time = model.time
        self._length = time.steps
        size = model.initial.nbytes * time.steps * time.order
        if not fits(4 * size):
            self._length = int(np.ceil(time.steps**0.5))
        self.hints = hints or Hints(is_kept=fits(12 * size))
        self._starts = [model.initial]
        self._last: list[Step] = []
        try:
            self._forwards(visit)
        except StageError as error:  # `control` and `fit` have no adaptive steps to offer
            raise StageError(str(error).removesuffix(", or give tol=")) from None

    def _forwards(self, visit: Callable[[int, int, Moment, Array], None]) -> None:
        model = self._model
        steps = steps_of(model, model.initial, range(model.time.steps), self.hints)
        for step, taken in enumerate(steps):
            if len(self._last) == self._length:
                self._starts.append(self._last[-1].states[-1])
                self._last = []
            self._last.append(taken)
            for number, pair in enumerate(zip(taken.moments, taken.states, strict=True)):
                visit(step, number, *pair)

    def backwards(
        self,
        parameters: tuple[str, ...],
        seed: Callable[[int, int, Moment, Array], Array | None],
        collect: Callable[[int, Moment, Mapping[str, Array]], None],
    ) -> None:
        """Differentiate a sum over the stages by some parameters, with the exact discrete adjoint.

        `seed` gives the sum's derivative by a stage. `collect` gets each stage's share of the
        result: the derivative by each parameter at each node.
        """
        model, time = self._model, self._model.time
        solver = Stages(model, hints=self.hints)
        by_end = np.zeros(model.initial.shape)
        for number in reversed(range(len(self._starts))):
            steps = range(number * self._length, min((number + 1) * self._length, time.steps))
            is_kept = number == len(self._starts) - 1
            stretch = self._last if is_kept else list(steps_of(model, self._starts[number], steps))
            for step, (scheme, moments, states) in zip(steps[::-1], stretch[::-1], strict=True):
                by_bases: dict[int, Array] = {}
                for k in reversed(range(len(states))):
                    own = scheme.rows[k][k] * time.step
                    # The later bases have this stage's slope, which is (stage − base) / diagonal.
                    through = sum(
                        scheme.rows[j][k] / scheme.rows[k][k] * x for j, x in by_bases.items()
                    )
                    load = through if by_bases else by_end
                    with np.errstate(all="ignore"):
                        if (more := seed(step, k, moments[k], states[k])) is not None:
                            load = load + more
                        linear = model.evaluation(states[k], moments[k]).linearized(parameters)
                        by_base = solver.transposed(moments[k], own, linear, np.asarray(load))
                        collect(step, moments[k], linear.transposed(own * by_base)[1])
                    by_bases[k] = by_base - through
                by_end = np.sum(list(by_bases.values()), axis=0)
