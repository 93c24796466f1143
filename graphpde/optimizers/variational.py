"""Variational discretization: semismooth Newton on the adjoint's trace.

The control is the projection P(q) of a trace q, and enters the equation through its load ℓ(q). So
it acts just as its L2 projection M⁻¹ ℓ(q) onto the nodes does, and the nodal problem's misfit and
Hessian serve. With Q(ℓ) the adjoint's trace for a load, Newton's method solves q = Q(ℓ(q)).
See Hinze and Matthes (2009), equations (3.9) and (4.12) and Algorithm 4.1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.linalg import krylov
from graphpde.linalg.newton import STALLED, Record, Report, Steps, line_search, run
from graphpde.linalg.operators import each
from graphpde.linalg.roots import falling_roots
from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.optimizers.certificate import share_of_objective
from graphpde.optimizers.outcome import Outcome, Step
from graphpde.solvers.system import Monitor
from graphpde.spaces.patches.projected import Projection
from graphpde.support.arrays import Array, largest

_EASY = 100  # the ratio of the misfit's curvature to beta up to which Newton's method needs no help
_PATIENCE = 30  # steps in which the residual does not fall


class Integrated(NamedTuple):
    """The control P(trace) of all steps, integrated exactly: its load, inactive mass and cost.

    Under a balance, `trace` includes the multiplier of the balance.
    """

    trace: Array
    load: Array
    inactive: sparse.csr_array
    cost: float


class VariationalNewton:
    """The semismooth Newton optimizer for a variationally discretized control.

    Each step runs CG on the inactive set, and a line search on the dual function. That function is
    convex, so the steps converge from anywhere. A small beta makes them short, so it is approached
    from larger values unless there is a good start.
    """

    def __init__(self, objective: ReducedObjective, projections: Sequence[Projection]) -> None:
        self._objective = objective
        self._projections = projections
        self._cost = objective.cost
        self._balance = objective.admissible.balance
        self._unmass = projections[0].patch.mass_inverse

    def minimize(self, monitor: Monitor, max_steps: int, trace: Array | None = None) -> Outcome:
        history: list[Step] = []
        last, failure = run(self._steps(monitor, trace, history), None, max_steps, _PATIENCE)
        assert last is not None
        return last._replace(history=tuple(history), failure=failure)

    def _steps(
        self, monitor: Monitor, trace: Array | None, history: list[Step]
    ) -> Steps[Outcome | None]:
        wanted = beta = self._cost.beta
        dual = None  # the load whose adjoint has the trace
        if trace is None:
            dual = np.zeros(self._cost.count)
            trace = self._adjoint(dual)[1]
            beta = max(wanted, self._objective.gain / _EASY)
        projected = self.integrated(trace, beta)
        adjoint = self._point(projected)[1]
        least_residual = Record()
        while True:
            error = self._without_multiplier(projected.trace - adjoint)
            step, load, count = self._newton(projected, error, beta, monitor)
            if dual is None:
                dual = load
                projected = self.integrated(projected.trace + step, beta)
                length = 1.0
            else:
                projected, length = self._search(projected, step, dual, load - dual, beta)
                dual = dual + length * (load - dual)
            if beta > wanted and length == 1:
                beta = max(beta / 10, wanted)
                projected = self.integrated(projected.trace, beta)
            point, adjoint = self._point(projected)
            residual = self._residual(point, adjoint)
            gap = self._gap(point, adjoint)
            active = int((projected.inactive.diagonal() == 0).sum())
            history.append(Step(point.value, residual, active, (count,)))
            converged = beta == wanted and max(residual, gap) <= monitor.tol
            progressed = beta > wanted or least_residual.is_broken_by(residual)
            yield Report(Outcome(point, (), None, gap), converged, progressed)
            if not np.isfinite(residual):
                return STALLED

    def integrated(self, trace: Array, beta: float | None = None) -> Integrated:
        """Integrate the control of a trace, shifted by the constant that keeps any balance."""
        beta = beta or self._cost.beta
        if self._balance is None:
            return self._integrated(trace, beta)
        group = self._balance.group[: len(trace)]
        goal = self._balance.goal
        null = self._null
        found = []

        def excess(guess: Array) -> tuple[Array, Array, Array]:
            found.append(projected := self._integrated(trace + null * guess[group], beta))
            terms = (
                null * projected.load,
                null * (projected.inactive @ null) / beta,
                10 * abs(null * projected.load),
            )
            total, slope, size = (np.bincount(group, term, len(goal)) for term in terms)
            return total - goal, slope, size + abs(goal) + slope * largest(trace)

        falling_roots(
            excess,
            np.zeros(len(goal)),
            np.bincount(group, null**2 * self._cost.patch.weights) / beta,
        )
        return found[-1]

    def residual(self, point: Point) -> float:
        """Return the relative distance of a control from the projection of its adjoint."""
        cost = self._cost
        load = each(cost.patch.mass, cost.rows(point.control)).ravel()
        gap = (
            largest(self._nodal(self.integrated(point.trace).load - load))
            * cost.beta
            / (cost.beta + self._objective.gain)
        )
        return max(
            self._residual(point, self._adjoint(load)[1]), gap / self._objective.size(point.control)
        )

    def _integrated(self, trace: Array, beta: float) -> Integrated:
        pairs = zip(self._projections, self._cost.rows(trace), strict=True)
        loads, masses, costs, _ = zip(
            *(replace(x, beta=beta).integrated(row) for x, row in pairs), strict=True
        )
        return Integrated(
            trace,
            np.concatenate(loads),
            sparse.csr_array(sparse.block_diag(masses, "csr")),
            self._cost.tau * sum(costs),
        )

    def _nodal(self, load: Array) -> Array:
        return np.concatenate([self._unmass(row) for row in self._cost.rows(load)])

    def _adjoint(self, load: Array, homogeneous: bool = False) -> tuple[Point, Array]:
        """Return the nodal control of a load, with optimal levels, and the adjoint's trace."""
        cost = self._cost
        objective = self._objective
        control = cost.padded(cost.rows(self._nodal(load)))
        if homogeneous:
            point = Point(control, 0.0, objective.misfit_hessian(control))
        else:
            point = objective.misfit_at(control)
        if self._balance:
            slopes = point.gradient[cost.count :]
            control[cost.count :] = levels = -slopes / objective.level_column[cost.count :]
            gradient = point.gradient + objective.level_column * levels[self._balance.group]
            point = Point(control, point.value + float(slopes @ levels) / 2, gradient)
        return point, self._nodal(point.gradient) / cost.tau

    def _point(self, projected: Integrated) -> tuple[Point, Array]:
        point, adjoint = self._adjoint(projected.load)
        return point._replace(
            value=float(point.value + projected.cost), trace=projected.trace, cost=projected.cost
        ), adjoint

    def _residual(self, point: Point, adjoint: Array) -> float:
        objective = self._objective
        error = largest(self._without_multiplier(point.trace - adjoint))
        return error / (self._cost.beta + objective.gain) / objective.size(point.control)

    def _gap(self, point: Point, adjoint: Array) -> float:
        """Return a bound on the relative duality gap, from the dual's curvature ≤ 1/beta."""
        cost = self._cost
        errors = cost.rows(self._without_multiplier(point.trace - adjoint))
        gap = cost.tau * np.vdot(errors, each(cost.patch.mass, errors)) / (2 * cost.beta)
        return share_of_objective(self._objective, point, float(gap))

    @cached_property
    def _null(self) -> Array:
        """The trace that a balance's multiplier adds."""
        assert self._balance is not None
        return self._nodal(self._balance.shares)

    def multipliers(self, point: Point) -> Array:
        """Return the balance's multipliers: the part of the trace that no adjoint explains."""
        return self._means(point.trace - self._nodal(point.gradient))

    def _means(self, trace: Array) -> Array:
        assert self._balance is not None
        levels = np.zeros(len(self._balance.goal))
        return self._balance.sums(np.r_[trace, levels]) / self._balance.sums(
            np.r_[self._null, levels]
        )

    def _without_multiplier(self, trace: Array) -> Array:
        if self._balance is None:
            return trace
        return trace - self._null * self._means(trace)[self._balance.group[: len(trace)]]

    def _newton(
        self, projected: Integrated, error: Array, beta: float, monitor: Monitor
    ) -> tuple[Array, Array, int]:
        """Return the step in the trace, the new load and the number of CG iterations.

        CG runs on the inactive set (equation 4.16 of Hinze and Matthes).

        The preconditioner is the map from a trace to its load, whose inverse is not at hand. So a
        vector holds a load, and before it the trace that has this load.
        """
        count = len(error)
        zero = np.zeros(count)
        left = -error

        def with_load(residual: Array) -> Array:
            trace = residual[count:]
            load = projected.inactive @ trace
            if self._balance:  # the multiplier follows, so that the net load stays
                group = self._balance.group[:count]
                column = projected.inactive @ self._null
                total = np.bincount(group, self._null * column)
                load -= (
                    column * (np.bincount(group, self._null * load) / (total + (total == 0)))[group]
                )
            return np.r_[trace, load / beta]

        def apply(direction: Array) -> Array:
            trace, load = np.split(direction, 2)
            return np.r_[zero, trace + self._adjoint(load, homogeneous=True)[1]]

        # An error in the trace is divided by beta in the control.
        size = beta * self._objective.size(self._nodal(projected.load))
        goal = min(1e-2, largest(error) / size) * min(size, largest(error))
        goal = max(goal, 0.1 * monitor.tol * size) ** 2 * projected.inactive.sum() / beta

        def enough(residual: Array, preconditioned: Array) -> bool:
            left[:] = residual[count:]
            return residual @ preconditioned <= goal

        iterates = krylov.cg(apply, np.r_[zero, left], with_load, enough)
        solution = krylov.solve(
            iterates, 2 * count, 1e-14, monitor.max_iterations, monitor.progress.step
        )
        trace, load = np.split(solution.x, 2)
        return trace + left, projected.load - load, solution.iterations

    def _search(
        self, projected: Integrated, step: Array, dual: Array, change: Array, beta: float
    ) -> tuple[Integrated, float]:
        """Return a step that ends not far beyond the dual function's minimum, and its length."""
        first = float(step @ (dual - projected.load))

        def attempt(length: float) -> Integrated | None:
            trial = self.integrated(projected.trace + length * step, beta)
            slope = float(step @ (dual + length * change - trial.load))
            return trial if not first < 0 or slope <= -0.5 * first else None

        trial, length = line_search(attempt, 40)
        return trial or projected, length
