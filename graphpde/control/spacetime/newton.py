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
_MEMORY = 3  # steps: the residual may rise, but not above the highest of so many


class Solution(NamedTuple):
    """A row (state, adjoint) for each unknown, and why it is no solution if it is none."""

    values: Array
    control: Array
    history: tuple[Step, ...]
    failure: str | None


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
        equations, history, scale = self._equations, list[Step](), np.array([1, formula.beta**0.5])
        data = self._norm(equations.residual(equations.known, np.zeros(len(x))) / scale) or 1.0
        residual, control, follows = self._evaluate(x, formula)
        sizes, failure = [self._norm(residual / scale) / data], None
        while failure is None and (sizes[-1] > stopping.tol or not history):
            feedback = equations.pattern.of_means(
                self._corners, self._volumes * follows / formula.beta
            )
            forcing = float(
                np.clip(0.3 * stopping.tol / (sizes[-1] or 1.0), min(1e-2, 30 * sizes[-1]), 1e-2)
            )
            step, count = self._linear(
                equations.jacobian(x, feedback, scale[1]), -residual / scale, forcing, stopping
            )
            step *= scale
            for length in 0.5 ** np.arange(12):
                trial = self._evaluate(x + length * step, formula)
                size = self._norm(trial[0] / scale) / data
                if size <= max(sizes[-_MEMORY:]) * (1 - 1e-4 * length):
                    break
            if np.isfinite(size):
                x, (residual, control, follows) = x + length * step, trial
                sizes.append(size)
            objective = equations.misfit(x[:, 0]) + float(self._volumes @ formula.cost(control))
            history.append(Step(objective, sizes[-1], int(np.count_nonzero(~follows)), (count,)))
            stalled = len(sizes) > 30 and min(sizes[-30:]) > 0.9 * min(sizes[:-30])
            if sizes[-1] > stopping.tol and (
                len(history) == max_steps or stalled or not np.isfinite(size)
            ):
                failure = "the residual has stopped falling, or the state blows up"
        return Solution(x, control, tuple(history), failure)

    def _evaluate(self, x: Array, formula: Formula) -> tuple[Array, Array, Array]:
        control, follows = formula(coupled.means(self._corners, x[:, 1]))
        load = coupled.spread(self._corners, self._volumes * control, len(x))
        return self._equations.residual(x, load), control, follows

    def _norm(self, residual: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.linalg.norm(residual / self._roots))

    @cached_property
    def _multigrid(self) -> coupled.CoupledMultigrid:
        equations = self._equations
        return coupled.CoupledMultigrid(
            equations.space.matrix(equations.diffusion, 0.0), equations.drift, equations.free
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
