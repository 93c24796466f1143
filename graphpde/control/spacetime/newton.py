"""Damped semismooth Newton on the state and the adjoint, with the control eliminated."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from graphpde.arrays import Array
from graphpde.control.spacetime.formula import Formula
from graphpde.control.steps import Step, Stopping
from graphpde.equations.spacetime import SpaceTimeEquations
from graphpde.linalg import coupled
from graphpde.linalg.krylov import Iterate, gmres

_RESTART = 40
_PATIENCE = 6  # steps
_FORCING = 1e-2  # how much of its residual a linear solve may leave, at most


class Solution(NamedTuple):
    """A row (state, adjoint) for each unknown, and why it is no solution if it is none."""

    values: Array
    control: Array
    history: tuple[Step, ...]
    failure: str | None


class _Iterate(NamedTuple):
    x: Array
    means: Array
    control: Array
    residual: Array
    size: float


class SpaceTimeNewton:
    """The linear systems are solved roughly by GMRES with multigrid, or `directly`.

    The adjoint is divided by √beta, so that the two equations pull at each other alike.
    """

    def __init__(self, equations: SpaceTimeEquations, formula: Formula, directly: bool) -> None:
        self._equations, self._formula, self._directly = equations, formula, directly
        self._corners, self._volumes = equations.space.mesh.corners, equations.space.volumes
        self._roots = np.sqrt(equations.mass @ np.ones(equations.pattern.size))[:, None]

    def solve(self, start: Array | None, stopping: Stopping, max_steps: int) -> Solution:
        """Without a `start`, a small beta is approached from larger ones."""
        equations, formula, history = self._equations, self._formula, list[Step]()
        x = equations.known if start is None else np.where(equations.free, start, equations.known)
        if start is None:
            for beta in (
                10.0 ** np.arange(-1, np.log10(formula.beta) + 0.3, -0.5)
                * equations.space.time.end**2
            ):
                eased = self._iterate(
                    x, replace(formula, beta=beta), replace(stopping, tol=1e-3), 8
                )
                x = eased.values
                history += eased.history
        history = history[: max_steps - 1]
        found = self._iterate(x, formula, stopping, max_steps - len(history))
        if found.failure and len(history) + len(found.history) == max_steps:
            found = found._replace(failure=f"the optimizer reached its limit of {max_steps} steps")
        return found._replace(history=(*history, *found.history))

    def _iterate(self, x: Array, formula: Formula, stopping: Stopping, max_steps: int) -> Solution:
        """Full steps, in which each simplex moves by one piece of the formula at most.

        Whenever the residual fails to fall, they start again from the best iterate, with damping.
        """
        equations, history, scale = self._equations, list[Step](), np.array([1, formula.beta**0.5])
        data = self._data_size(scale)

        def at(x: Array) -> _Iterate:
            means = coupled.means(self._corners, x[:, 1])
            control = formula(means)
            residual = self._residual(x, control)
            return _Iterate(x, means, control, residual, self._norm(residual / scale) / data)

        best = now = at(x)
        pieces, waited, damped, failure = formula.pieces(now.control), 0, 0, None
        while failure is None and (now.size > stopping.tol or not history):
            assumed = formula.on(pieces, now.means)
            residual = (
                now.residual
                if np.array_equal(assumed, now.control)
                else self._residual(now.x, assumed)
            )
            feedback = equations.pattern.of_means(
                self._corners, self._volumes * (pieces % 2) / formula.beta
            )
            forcing = float(
                np.clip(
                    0.3 * stopping.tol / (now.size or 1.0), min(_FORCING, 30 * now.size), _FORCING
                )
            )
            step, count = self._linear(
                equations.jacobian(now.x, feedback, scale[1]), -residual / scale, forcing, stopping
            )
            for length in 0.5 ** np.arange(12):
                trial = at(now.x + length * step * scale)
                if trial.size <= (
                    now.size * (1 - 1e-4 * length) if damped else 1e3 * max(best.size, 1)
                ):
                    break
            now, damped = trial if np.isfinite(trial.size) else now, max(damped - 1, 0)
            best, waited = (now, 0) if now.size < best.size else (best, waited + 1)
            if waited and waited % _PATIENCE == 0:
                now, damped = best, _PATIENCE
            following = formula.pieces(now.control)
            pieces = following if damped else np.clip(following, pieces - 1, pieces + 1)
            objective = equations.misfit(now.x[:, 0]) + float(
                self._volumes @ formula.cost(now.control)
            )
            history.append(
                Step(objective, now.size, int(np.count_nonzero(following % 2 == 0)), (count,))
            )
            if now.size > stopping.tol and (len(history) == max_steps or waited > 4 * _PATIENCE):
                failure = "the residual has stopped falling, or the state blows up"
        return Solution(now.x, now.control, tuple(history), failure)

    def _data_size(self, scale: Array) -> float:
        """The residual of a state that stays at its initial level, which ignores any offset."""
        equations, known = self._equations, self._equations.known
        level = known[equations.space.times == 0, 0].mean()
        gross, net = (
            self._norm(equations.residual(x, np.zeros(len(x))) / scale)
            for x in (known, known + equations.free * [level, 0.0])
        )
        return max(min(net, gross), 1e-3 * gross) or 1.0

    def _residual(self, x: Array, control: Array) -> Array:
        return self._equations.residual(
            x, coupled.spread(self._corners, self._volumes * control, len(x))
        )

    def _norm(self, residual: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.linalg.norm(residual / self._roots))

    @cached_property
    def _multigrid(self) -> coupled.CoupledMultigrid:
        equations = self._equations
        return coupled.CoupledMultigrid(
            equations.pattern,
            equations.space.matrix(equations.diffusion, 0.0),
            equations.drift,
            equations.free,
        )

    def _linear(
        self, matrix: Any, rhs: Array, forcing: float, stopping: Stopping
    ) -> tuple[Array, int]:
        if self._directly:
            stopping.progress.step()
            return coupled.factored(matrix)(rhs.ravel()).reshape(rhs.shape), 1
        cycle, weights = self._multigrid.cycle(matrix), self._roots.repeat(2)
        # Preconditioned from the right, its residual is the one that the line search looks at.
        iterates = gmres(
            lambda v: matrix @ cycle(v * weights) / weights, rhs.ravel() / weights, restart=_RESTART
        )
        count, last = 0, Iterate(1.0, lambda: np.zeros(rhs.size))
        for last in islice(iterates, min(stopping.max_iterations, 300)):
            stopping.progress.step(last.residual)
            count += 1
            if last.residual <= forcing:
                break
        return cycle(last.solution() * weights).reshape(rhs.shape), count
