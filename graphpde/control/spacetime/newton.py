"""Damped semismooth Newton on the state and the adjoint, with the control eliminated.

See Langer, Steinbach, Tröltzsch and Yang (2020), section 4.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from graphpde.control.spacetime.formula import ControlFormula
from graphpde.equations.spacetime import SpaceTimeEquations
from graphpde.linalg import coupled, krylov
from graphpde.linalg.krylov import gmres
from graphpde.linalg.newton import Report, Steps, at_limit, decreases_enough, line_search, run
from graphpde.optimizers.outcome import Step
from graphpde.solvers.system import Monitor
from graphpde.support.arrays import Array

_RESTART = 40
_PATIENCE = 6  # steps
_FORCING = 1e-2  # how much of its residual a linear solve may leave, at most


class SpaceTimeSolution(NamedTuple):
    """The last iterate of the space-time Newton method, and the reason if it has failed.

    `values` has a row (state, adjoint) for each node of the mesh.
    """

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
    """The damped semismooth Newton method for the state and adjoint on a space-time mesh.

    The linear systems are solved roughly by GMRES with multigrid, or `directly`. The adjoint is
    divided by √beta, so that the two equations are coupled equally strongly.
    """

    def __init__(
        self, equations: SpaceTimeEquations, formula: ControlFormula, directly: bool
    ) -> None:
        self._equations = equations
        self._formula = formula
        self._directly = directly
        self._corners = equations.space.mesh.corners
        self._volumes = equations.space.volumes
        self._roots = np.sqrt(equations.mass @ np.ones(equations.pattern.size))[:, None]

    def solve(self, start: Array | None, monitor: Monitor, max_steps: int) -> SpaceTimeSolution:
        """Solve the equations. Without a `start`, a small beta is approached from larger ones."""
        equations = self._equations
        formula = self._formula
        history: list[Step] = []
        x = equations.known if start is None else np.where(equations.free, start, equations.known)
        if start is None:
            exponents = np.arange(-1, np.log10(formula.beta) + 0.3, -0.5)
            for beta in 10.0**exponents * equations.space.time.end**2:
                easier = replace(formula, beta=beta)
                x = self._run(x, easier, replace(monitor, tol=1e-3), 8, history)[0].x
        del history[max_steps - 1 :]
        last, failure = self._run(x, formula, monitor, max_steps - len(history), history)
        if failure:
            stalled = "the residual has stopped falling, or the state blows up"
            failure = at_limit(max_steps) if len(history) == max_steps else stalled
        return SpaceTimeSolution(last.x, last.control, tuple(history), failure)

    def _run(
        self, x: Array, formula: ControlFormula, monitor: Monitor, limit: int, history: list[Step]
    ) -> tuple[_Iterate, str | None]:
        scale = np.array([1, formula.beta**0.5])
        data = self._data_size(scale)

        def at(x: Array) -> _Iterate:
            means = coupled.means(self._corners, x[:, 1])
            control = formula(means)
            residual = self._residual(x, control)
            return _Iterate(x, means, control, residual, self._norm(residual / scale) / data)

        first = at(x)
        return run(
            self._steps(first, at, formula, monitor, history), first, limit, 4 * _PATIENCE + 1
        )

    def _steps(
        self,
        now: _Iterate,
        at: Callable[[Array], _Iterate],
        formula: ControlFormula,
        monitor: Monitor,
        history: list[Step],
    ) -> Steps[_Iterate]:
        """Take full steps, in which the status of each simplex changes by one at most.

        Whenever the residual fails to fall, they start again from the best iterate, with damping.
        """
        best = now
        statuses = formula.statuses(now.control)
        waited = damped = 0

        def attempt(length: float) -> _Iterate | None:
            trial = at(now.x + length * step)
            if damped:
                is_good = decreases_enough(trial.size - now.size, length, -now.size)
            else:
                is_good = trial.size <= 1e3 * max(best.size, 1)
            return trial if is_good else None

        while True:
            step, count = self._step(now, formula, statuses, monitor)
            now = line_search(attempt, 12)[0] or now
            damped = max(damped - 1, 0)
            waited = 0 if now.size < best.size else waited + 1
            best = best if waited else now
            if waited and waited % _PATIENCE == 0:
                now = best
                damped = _PATIENCE
            following = formula.statuses(now.control)
            statuses = following if damped else np.clip(following, statuses - 1, statuses + 1)
            objective = self._equations.misfit(now.x[:, 0]) + self._volumes @ formula.cost(
                now.control
            )
            active = int(np.count_nonzero(following % 2 == 0))
            history.append(Step(float(objective), now.size, active, (count,)))
            yield Report(now, now.size <= monitor.tol, not waited)

    def _step(
        self, now: _Iterate, formula: ControlFormula, statuses: Array, monitor: Monitor
    ) -> tuple[Array, int]:
        """Return the Newton step for these statuses, and its number of linear iterations."""
        equations = self._equations
        scale = np.array([1, formula.beta**0.5])
        assumed = formula.on(statuses, now.means)
        residual = now.residual
        if not np.array_equal(assumed, now.control):
            residual = self._residual(now.x, assumed)
        gains = self._volumes * (statuses % 2) / formula.beta
        jacobian = equations.jacobian(
            now.x, equations.pattern.of_means(self._corners, gains), scale[1]
        )
        enough = 0.3 * monitor.tol / (now.size or 1.0)
        forcing = float(np.clip(enough, min(_FORCING, 30 * now.size), _FORCING))
        step, count = self._linear(jacobian, -residual / scale, forcing, monitor)
        return step * scale, count

    def _data_size(self, scale: Array) -> float:
        """Return the scale of residuals: that of a state which stays at its initial level.

        This scale ignores any offset in the data.
        """
        equations = self._equations
        known = self._equations.known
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
        self, matrix: Any, rhs: Array, forcing: float, monitor: Monitor
    ) -> tuple[Array, int]:
        if self._directly:
            monitor.progress.step()
            return coupled.factored(matrix)(rhs.ravel()).reshape(rhs.shape), 1
        cycle = self._multigrid.cycle(matrix)
        weights = self._roots.repeat(2)
        # With right preconditioning, GMRES minimizes the residual that the line search uses.
        iterates = gmres(
            lambda v: matrix @ cycle(v * weights) / weights, rhs.ravel() / weights, restart=_RESTART
        )
        limit = min(monitor.max_iterations, 300)
        solution = krylov.solve(iterates, rhs.size, forcing, limit, monitor.progress.step)
        return cycle(solution.x * weights).reshape(rhs.shape), solution.iterations
