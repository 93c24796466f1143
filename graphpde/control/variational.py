"""Variational discretization: semismooth Newton on the adjoint's trace.

The control is the projection P(q) of a trace q, and enters the equation through its load ℓ(q). So
it acts just as its L2 projection M⁻¹ ℓ(q) onto the nodes does, and the nodal problem's misfit and
Hessian serve. With Q(ℓ) the adjoint's trace for a load, Newton's method solves q = Q(ℓ(q)).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, largest
from graphpde.control.certificate import share_of_objective
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.steps import Outcome, Step, Stopping
from graphpde.linalg.operators import each
from graphpde.linalg.roots import falling_roots
from graphpde.spaces.projected import Projection

_EASY = 100  # the ratio of the misfit's curvature to beta up to which Newton's method needs no help


class Cut(NamedTuple):
    """The control of a trace, for all steps. Under a balance, the trace has its multiplier."""

    trace: Array
    load: Array
    inactive: sparse.csr_array
    cost: float


class VariationalNewton:
    """Each step is CG on the inactive set, and a line search on the dual function.

    That function is convex, so the steps converge from anywhere. A small beta makes them short,
    and is approached from larger ones, unless there is a good start.
    """

    def __init__(self, objective: ReducedObjective, projections: Sequence[Projection]) -> None:
        self._objective, self._projections = objective, projections
        self._cost, self._balance = objective.cost, objective.admissible.balance
        self._unmass = projections[0].patch.mass_inverse

    def minimize(self, stopping: Stopping, max_steps: int, trace: Array | None = None) -> Outcome:
        objective, beta, history = self._objective, self._cost.beta, list[Step]()
        now, dual = beta, None  # the load whose adjoint has the trace
        if trace is None:
            dual = np.zeros(self._cost.count)
            trace, now = self._adjoint(dual)[1], max(beta, objective.gain / _EASY)
        cut, best, stalls = self.cut(trace, now), np.inf, 0
        point, adjoint = self._point(cut)
        failure: str | None = f"the optimizer reached its limit of {max_steps} steps"
        while len(history) < max_steps:
            misfit = self._without_multiplier(cut.trace - adjoint)
            step, loads, count = self._newton(cut, misfit, now, stopping)
            length = 1.0
            if dual is None:
                dual, cut = cut.load + loads, self.cut(cut.trace + step, now)
            else:
                change = cut.load + loads - dual
                length, cut = self._search(cut, step, dual, change, now)
                dual = dual + length * change
            if now > beta and length == 1:
                cut = self.cut(cut.trace, now := max(now / 10, beta))
            point, adjoint = self._point(cut)
            residual = self._residual(point, adjoint)
            history.append(
                Step(point.value, residual, int((cut.inactive.diagonal() == 0).sum()), (count,))
            )
            gap = self._gap(point, adjoint)
            if now == beta and max(residual, gap) <= stopping.tol:
                failure = None
                break
            best, stalls = (residual, 0) if residual < best or now > beta else (best, stalls + 1)
            if stalls > 30 or not np.isfinite(residual):
                failure = "the residual has stopped falling"
                break
        return Outcome(point, tuple(history), failure, gap)

    def cut(self, trace: Array, beta: float | None = None) -> Cut:
        """Integrate the control of a trace; under a balance, with the constant that keeps that."""
        beta = beta or self._cost.beta
        if self._balance is None:
            return self._integrated(trace, beta)
        group, goal, null, found = (
            self._balance.group[: len(trace)],
            self._balance.goal,
            self._null,
            [],
        )

        def excess(guess: Array) -> tuple[Array, Array, Array]:
            found.append(cut := self._integrated(trace + null * guess[group], beta))
            terms = null * cut.load, null * (cut.inactive @ null) / beta, 10 * abs(null * cut.load)
            total, slope, size = (np.bincount(group, term, len(goal)) for term in terms)
            return total - goal, slope, size + abs(goal) + slope * largest(trace)

        falling_roots(
            excess,
            np.zeros(len(goal)),
            np.bincount(group, null**2 * self._cost.patch.weights) / beta,
        )
        return found[-1]

    def residual(self, point: Point) -> float:
        """How far a control is from the projection of its adjoint, relative to its size."""
        cost = self._cost
        load = each(cost.patch.mass, cost.rows(point.control)).ravel()
        gap = (
            largest(self._nodal(self.cut(point.trace).load - load))
            * cost.beta
            / (cost.beta + self._objective.gain)
        )
        return max(
            self._residual(point, self._adjoint(load)[1]), gap / self._objective.size(point.control)
        )

    def _integrated(self, trace: Array, beta: float) -> Cut:
        pairs = zip(self._projections, self._cost.rows(trace), strict=True)
        loads, masses, costs, _ = zip(
            *(replace(x, beta=beta).integrated(row) for x, row in pairs), strict=True
        )
        return Cut(
            trace,
            np.concatenate(loads),
            sparse.csr_array(sparse.block_diag(masses, "csr")),
            self._cost.tau * sum(costs),
        )

    def _nodal(self, load: Array) -> Array:
        return np.concatenate([self._unmass(row) for row in self._cost.rows(load)])

    def _adjoint(self, load: Array, homogeneous: bool = False) -> tuple[Point, Array]:
        """The nodal control of a load, with any levels at their best, and the adjoint's trace."""
        cost, equation = self._cost, self._objective.equation
        control = cost.padded(cost.rows(self._nodal(load)))
        value, gradient = (
            (0.0, equation.hessian(control)) if homogeneous else equation.evaluate(control)
        )
        if self._balance:
            slopes = gradient[cost.count :].copy()
            control[cost.count :] = levels = -slopes / self._objective.level_column[cost.count :]
            gradient, value = (
                gradient + self._objective.level_column * levels[self._balance.group],
                value + float(slopes @ levels) / 2,
            )
        return Point(control, value, gradient), self._nodal(gradient) / cost.tau

    def _point(self, cut: Cut) -> tuple[Point, Array]:
        point, adjoint = self._adjoint(cut.load)
        return point._replace(
            value=float(point.value + cut.cost), trace=cut.trace, cost=cut.cost
        ), adjoint

    def _residual(self, point: Point, adjoint: Array) -> float:
        objective = self._objective
        error = largest(self._without_multiplier(point.trace - adjoint))
        return error / (self._cost.beta + objective.gain) / objective.size(point.control)

    def _gap(self, point: Point, adjoint: Array) -> float:
        """The dual function has the curvature 1/beta at most, which bounds the duality gap."""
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
        """Those of the balance, from the part of the trace that no adjoint explains."""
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
        self, cut: Cut, misfit: Array, beta: float, stopping: Stopping
    ) -> tuple[Array, Array, int]:
        """The steps in the trace and the load, by CG in the inactive set's inner product."""

        def response(trace: Array) -> Array:
            load = cut.inactive @ trace
            if self._balance:  # the multiplier follows, so that the net load stays
                group, column = self._balance.group[: len(trace)], cut.inactive @ self._null
                total = np.bincount(group, self._null * column)
                load -= (
                    column * (np.bincount(group, self._null * load) / (total + (total == 0)))[group]
                )
            return load / beta

        step, loads, left, count = -misfit, np.zeros(len(misfit)), -misfit, 0
        direction, size = left, beta * self._objective.size(self._nodal(cut.load))
        energy = first = left @ response(left)
        # An error in the trace is divided by beta in the control.
        goal = max(
            min(1e-2, largest(misfit) / size) * min(size, largest(misfit)),
            0.1 * stopping.tol * size,
        )
        while energy > 1e-28 * first and count < stopping.max_iterations:
            load = response(direction)
            echo = self._adjoint(load, homogeneous=True)[1]
            if not (curvature := load @ (direction + echo)) > 0:
                break
            length, count = energy / curvature, count + 1
            step, loads, left = (
                step - length * echo,
                loads - length * load,
                left - length * (direction + echo),
            )
            previous, energy = energy, left @ response(left)
            stopping.progress.step(np.sqrt(abs(energy) / first))
            if beta * energy <= goal**2 * cut.inactive.sum():
                break
            direction = left + energy / previous * direction
        return step, loads, count

    def _search(
        self, cut: Cut, step: Array, dual: Array, change: Array, beta: float
    ) -> tuple[float, Cut]:
        """Find where the dual function's slope along the step has nearly vanished."""
        first, length = float(step @ (dual - cut.load)), 1.0
        low, high = (0.0, first), (1.0, 0.0)
        for count in range(40):
            trial = self.cut(cut.trace + length * step, beta)
            slope = float(step @ (dual + length * change - trial.load))
            if not first < 0 or (slope <= -0.5 * first and (not count or slope >= 0.5 * first)):
                break
            low, high = (low, (length, slope)) if slope > 0 else ((length, slope), high)
            length = low[0] + (high[0] - low[0]) * float(
                np.clip(low[1] / (low[1] - high[1]), 0.1, 0.9)
            )
        return length, trial
