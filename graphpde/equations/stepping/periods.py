"""The carry that comes back after a period: for linear equations, their adjoints, and reactions."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from graphpde.equations.stepping.loop import Misfits
from graphpde.equations.stepping.time_loop import NOTHING, Reacts, TimeLoop
from graphpde.linalg.direct.factorization import SingularError
from graphpde.linalg.fixed_points import FixedPoints
from graphpde.support.arrays import Array, LinearMap, largest
from graphpde.support.errors import ConvergenceError, ProblemError

_KEPT_ENTRIES = 5 * 10**7  # of the directions for a periodic state
_MOST_DIRECTIONS = 1500
_MOST_PERIODS = 300  # under a reaction
_TOLERANCE = 1e-11


class Period:
    """The periodic solutions of a linear equation, which may have linearized reactions."""

    def __init__(self, loop: TimeLoop, reacts: Reacts | None) -> None:
        self._loop = loop
        self._reacts = reacts
        time = loop.data.time
        assert time is not None
        self._step = time.step
        self._no_controls = np.zeros((time.steps, loop.stepper.kept.n_controls))

    def start(self, controls: Array, is_forced: bool) -> Array:
        """Return the periodic carry for some controls, and for the data if the pass `is_forced`."""
        loop = self._loop
        return self.closed(loop.forwards(None, controls, is_forced, self._reacts, loop.outputs()))

    def closed(self, end: Array) -> Array:
        """Return the carry that comes back, given the `end` that comes from a carry of 0."""
        return fixed_point(self._states, end)

    def adjoint_end(self, misfits: Misfits) -> Array:
        """Return the derivative by the last carry of the periodic adjoint."""
        by_carry = self._loop.backwards(None, misfits, self._reacts, self._loop.outputs())[1]
        return fixed_point(self._adjoints, by_carry())

    def require_unique(self) -> None:
        """Refuse an equation in which a constant never decays, whatever the data."""
        self.closed(_units(self._loop, 0.0))

    @cached_property
    def _states(self) -> FixedPoints:
        loop, reacts, controls = self._loop, self._reacts, self._no_controls
        return self._solver(
            lambda carry: loop.forwards(carry, controls, False, reacts, loop.outputs()),
            1 / self._step,
        )

    @cached_property
    def _adjoints(self) -> FixedPoints:
        loop, reacts = self._loop, self._reacts
        return self._solver(
            lambda carry: loop.backwards(carry, loop.misfits(), reacts, loop.outputs())[1](),
            self._step,
        )

    def _solver(self, period: LinearMap, velocity_unit: float) -> FixedPoints:
        """A velocity is measured by the step, so that the unit of time does not matter."""
        return period_solver(period, _units(self._loop, velocity_unit))


def period_solver(period: LinearMap, units: Array) -> FixedPoints:
    """Return the solver for the carries that come back after a linear `period`."""
    return FixedPoints(period, units, min(max(_KEPT_ENTRIES // len(units), 50), _MOST_DIRECTIONS))


def periodic_states(
    loop: TimeLoop, controls: Array, at_stages: Callable[[Array, Array], Array], guess: Array | None
) -> Array:
    """Return the periodic states under reactions, by Newton's method on the carry (shooting).

    Without a `guess` of the states, plain periods from the initial state come first, until they
    contract. So the state found is the one that a long run would settle on, and not an unstable
    one. `at_stages` gives the values in the solves from their results and the state at t₀.
    """
    data = loop.data
    assert data.time is not None
    size = data.space.n_nodes
    units = _units(loop, data.time.step)

    def one_period(start: Array, near: Array) -> tuple[Array, Array, Array, float]:
        states = np.empty((data.solves, size))
        end = loop.forwards(start, controls, True, Reacts(near), loop.outputs(states))
        return start, states, end, largest(units * (end - start))

    start, near = data.carry, NOTHING
    if guess is not None:
        near = at_stages(guess, guess[-1])
        start = Period(loop, Reacts(near, True)).start(controls, True)
    start, states, end, gap = one_period(start, near)
    may_shoot, peak = guess is not None, largest(states)
    for _ in range(_MOST_PERIODS if guess is None else _MOST_PERIODS // 20):
        if gap <= max(_TOLERANCE * largest(states), 1e-15 * peak):
            return states
        following = None
        if may_shoot:
            stages = at_stages(states, start[:size])
            with suppress(ConvergenceError, ProblemError):
                step = Period(loop, Reacts(stages, True)).closed(end - start)
                trials = (one_period(start + length * step, stages) for length in (1.0, 0.5, 0.1))
                following = next((trial for trial in trials if trial[-1] < gap), None)
        following = following or one_period(end, NOTHING)
        may_shoot = following[-1] < gap or data.is_wave
        start, states, end, gap = following
    raise ConvergenceError(
        f"no periodic state was found: after a period the state still differs by {gap:.3g}, as "
        "when it oscillates with a period of its own; give a better first guess as initial=, or "
        "leave out periodic=True and solve several periods"
    )


def _units(loop: TimeLoop, of_velocity: float) -> Array:
    """Return the carry whose state is 1, and in which a wave has this velocity."""
    data = loop.data
    return np.repeat([1.0, of_velocity][: 1 + data.is_wave], data.space.n_nodes)


def fixed_point(fixed_points: FixedPoints, end: Array) -> Array:
    """Return the carry that comes back, or explain why there is none."""
    try:
        start = fixed_points(end)
    except SingularError:
        raise ProblemError(
            "there is no unique periodic state, since a part of the state never decays (such as "
            "water in a closed pipe) or resonates with the period; give a small positive "
            "potential, a fixed vertex or an outflow, or damp a wave with capacity="
        ) from None
    if start is None:
        raise ConvergenceError(
            "the periodic state was not found, since too many modes hardly decay in one period; "
            "give more damping or a coarser mesh, or solve several periods from initial="
        )
    return start
