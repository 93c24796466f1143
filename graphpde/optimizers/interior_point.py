"""A primal-dual interior-point method that follows an infeasible path.

The method is that of Pearson, Porcelli and Stoll (2020), section 3, with Mehrotra's (1992) steps.
If the steps become short, because the optimum lies far away or there is none, they are taken in the
homogeneous embedding of Andersen and Ye (1999). That costs one more linear solve per step, and lets
the whole iterate grow a hundredfold in each.
"""

from __future__ import annotations

import numpy as np

from graphpde.linalg.newton import STALLED, Record, Report, Steps, at_limit, line_search, run
from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.optimizers import complementarity
from graphpde.optimizers.active_set import ActiveSetMethod
from graphpde.optimizers.barrier import Barrier, Linearization, Variables
from graphpde.optimizers.certificate import relative_gap, share_of_objective
from graphpde.optimizers.feasibility import refuse_if_infeasible
from graphpde.optimizers.outcome import Outcome, Step, unconverged
from graphpde.solvers.system import LinearSolver
from graphpde.support.arrays import Array, dot

_TO_BOUNDARY = 0.995
# A few parts near a kink would keep every step short. So this share of them is not waited for, and
# each stops on its own at `_BRAKE` of the way to its bound. Its tie takes up the difference.
_SPARED = 0.05
_BRAKE = 0.9
_SHORT = 0.1  # a step below this length has failed
_LONG = 0.9  # an infeasible problem soon allows no step of this length
_LEAST_TRACKED = 1e-13  # the gap below which the errors of tracking would show
_LEAST_CENTRING = 1e-4
_CENTRALITY = 1e-3  # no product may fall below this share of their mean
_FIRST_CROSSOVER = 1e-4  # the gap at which active set steps are first tried, and its factor after
_SETTLED = 1e-3  # the share of the active sets that may still change by then
_PATIENCE = 40  # steps in which the gap does not halve


class InteriorPoint:
    """The primal-dual interior-point optimizer, for bounds on controls and states and L1 costs.

    Each step lowers the barrier by the factor `reduction`, or without one by Mehrotra's rule.

    The iterates never reach a bound. So at the end the bounds that they approach are imposed, or
    active set steps finish the work. The linear systems are solved to the relative `forcing`.

    While they are solved exactly, the Newton equations tell how the gradient and the states change.
    The point is then *tracked*, and the state equation is not solved until the end is near.
    """

    def __init__(
        self,
        objective: ReducedObjective,
        solve: LinearSolver,
        tol: float,
        reduction: float | None,
        forcing: float,
    ) -> None:
        self._objective = objective
        self._solve = solve
        self._tol = tol
        self._reduction = reduction
        self._forcing = forcing
        self._barrier = Barrier(objective)
        self._iterate, self._weights = self._barrier.start()
        self._point = objective.reference
        self._is_tracked = not objective.admissible.balance
        self._kappa = 0.0  # the embedding's own dual, once that is in use; its slack is always 1

    def minimize(self, max_steps: int) -> Outcome:
        objective = self._objective
        point = self._point
        is_optimal = max(objective.residual(point), relative_gap(objective, point)) <= self._tol
        if not len(self._weights) or is_optimal:
            return ActiveSetMethod(objective, self._solve, self._tol).minimize(max_steps)
        history: list[Step] = []
        patience = _PATIENCE / (1 - (self._reduction or 0.0))
        last, failure = run(self._steps(history, max_steps), None, max_steps, patience)
        if isinstance(last, Outcome):
            return last._replace(history=tuple(history))
        assert last is not None
        start = self._barrier.imposed(self._iterate, last)
        return Outcome(objective.at(start.control, start.multipliers), tuple(history), failure)

    def _steps(self, history: list[Step], max_steps: int) -> Steps[Outcome | Array | None]:
        """Take steps, and yield after each the final outcome or a mask of the slacks nearing 0."""
        objective = self._objective
        least_gap = Record(factor=0.5)
        next_crossover = _FIRST_CROSSOVER
        earlier = np.zeros(len(self._weights), bool)
        ratios = self._iterate.slacks / self._iterate.duals
        while len(history) < max_steps:
            counts, length = self._step()
            iterate = self._iterate
            before, ratios = ratios, iterate.slacks / iterate.duals
            approached = ratios < before
            active = int(np.count_nonzero(approached))
            is_settled = np.count_nonzero(approached != earlier) <= _SETTLED * active
            earlier = approached
            residual = objective.residual(self._point)
            if self._is_tracked and residual <= self._tol:
                self._stop_tracking()
                residual = objective.residual(self._point)
            point = self._point
            history.append(Step(point.value, residual, active, counts))
            if self._kappa or length < _LONG:
                refuse_if_infeasible(objective, point)
            gap = share_of_objective(objective, point, dot(iterate.slacks, iterate.duals))
            if residual <= self._tol:
                dual = self._smoothed(point)
                gap = relative_gap(objective, point, dual)
                if gap <= self._tol and (outcome := self._certified(approached, dual)):
                    yield Report(outcome, True)
            elif not self._is_tracked or (is_settled and gap <= next_crossover):
                gap = relative_gap(objective, point)
                if gap <= self._tol and (outcome := self._certified(approached, point)):
                    yield Report(outcome, True)
            if is_settled and gap <= next_crossover and len(history) < max_steps:
                start = self._barrier.imposed(iterate, approached)
                crossover = ActiveSetMethod(objective, self._solve, self._tol)
                outcome = crossover.minimize(min(max_steps - len(history), 2), start, retries=0)
                history += outcome.history
                if outcome.failure is None:
                    yield Report(outcome, True)
                next_crossover = _FIRST_CROSSOVER * gap if gap else -1.0
            progressed = least_gap.is_broken_by(gap)
            if self._is_tracked and gap < _LEAST_TRACKED:
                self._stop_tracking()
                least_gap = Record(factor=0.5)
            yield Report(approached, False, progressed)
            if np.isnan(length):
                return unconverged(counts[-1])
            if not 1e-60 < self._mean(iterate) < 1e100:
                return STALLED
        return at_limit(max_steps)

    def _stop_tracking(self) -> None:
        self._is_tracked = False
        self._point = self._objective.at(self._point.control, self._point.multipliers)

    def _smoothed(self, point: Point) -> Point:
        """Return a nearby point that gives a sharper lower bound on the optimum.

        Two steps of steepest descent damp the stiffest errors of the gradient.
        """
        objective = self._objective
        barrier = self._barrier
        if objective.admissible.balance or relative_gap(objective, point) <= self._tol:
            return point
        for _ in range(2):
            residual = barrier.free * (point.gradient + barrier.on_controls(self._iterate.ties))
            step = residual / objective.curvature
            if (curvature := step @ objective.hessian(step)) > 0:
                step *= -(step @ residual) / curvature
                point = objective.advanced(point, step, point.multipliers)
        return point

    def _certified(self, approached: Array, dual: Point) -> Outcome | None:
        """Return the outcome if imposing some bounds makes the iterate optimal, and else None."""
        objective = self._objective
        barrier = self._barrier
        if self._is_tracked:
            self._stop_tracking()
            dual = self._point
        for held in (approached, barrier.closer_than_duals(self._iterate)):
            guess = barrier.imposed(self._iterate, held)
            step = guess.control - self._point.control
            near = objective.advanced(self._point, step, guess.multipliers)
            gap = relative_gap(objective, near, dual)
            if max(gap, objective.residual(near)) <= self._tol:
                final = objective.at(guess.control, guess.multipliers)
                if objective.residual(final) <= self._tol:
                    return Outcome(final, (), None, gap)
        return None

    def _step(self) -> tuple[tuple[int, ...], float]:
        """Take one step, and return the iterations of its linear solves and its length."""
        barrier = self._barrier
        point = self._point
        equations = Linearization(barrier, self._iterate, point, self._solve, self._is_tracked)
        step, length = (None, 0.0) if self._kappa else self._plain_step(equations)
        if step is None:
            step, length = self._homogeneous_step(equations)
        if not equations.converged:
            return tuple(equations.counts), np.nan
        self._iterate = self._iterate.plus(1.0, step)
        multipliers = barrier.on_states(self._iterate.ties)
        if equations.exact:
            image = -step.share * equations.gradient - barrier.on_controls(step.ties)
            change = image, step.states.reshape(point.states.shape)
            self._point = self._objective.advanced(point, step.control, multipliers, change)
        elif self._is_tracked:
            self._point = point._replace(
                control=point.control + step.control, multipliers=multipliers
            )
            self._stop_tracking()
        else:
            self._point = self._objective.moved(point, step.control, multipliers)
        return tuple(equations.counts), length

    def _plain_step(self, equations: Linearization) -> tuple[Variables | None, float]:
        """Return a step and its length, or None and 0 if it is short or raises the barrier."""
        now = self._iterate
        weights = self._weights
        products = now.slacks * now.duals
        mean = float((products / weights).mean())
        if self._reduction:
            goal = self._reduction * mean * weights
        else:
            rough = max(self._forcing, self._forcing**0.5 / 10)
            affine = equations.direction(-products, 1.0, rough, refine=False)
            length = min(_max_length(_falls(now, affine)), 1.0)
            centring = (_products(now, affine, length, weights).mean() / mean) ** 3
            goal = min(max(centring, _LEAST_CENTRING), 1) * mean * weights
            goal -= length * affine.slacks * affine.duals
        direction = equations.direction(goal - products, 1.0, self._forcing, refine=True)
        falls = _falls(now, direction)
        if _max_length(falls) < _BRAKE:
            length = min(_TO_BOUNDARY * _max_length(falls, _SPARED), 1.0)
            step = self._braked(direction, length)
        else:
            length = _central_length(now, direction, _max_length(falls), weights)
            step = direction.times(length)
        if length < _SHORT or _products(now, step, 1.0, weights).mean() > mean:
            return None, 0.0
        return step, length

    def _homogeneous_step(self, equations: Linearization) -> tuple[Variables, float]:
        """Return a step in the homogeneous embedding, and its length.

        The step is taken in (τ x, τ, κ) from τ = 1, and converted into a step in x. The pair (τ, κ)
        counts as one more slack and dual.
        """
        now = self._iterate
        products = now.slacks * now.duals
        weights = np.append(self._weights, self._weights.mean())
        kappa = self._kappa or products.mean()
        total = kappa + products.sum()
        here = now._replace(slacks=np.append(now.slacks, 1.0), duals=np.append(now.duals, kappa))
        per_tau = equations.direction(-2 * products, 1.0, self._forcing, refine=True)
        pivot = max(total - equations.against_residuals(per_tau), kappa)

        def towards(goal: Array, share: float) -> tuple[Variables, Variables]:
            """Return the direction in x, and the direction in the embedding."""
            direction = equations.direction(goal[:-1] - products, share, self._forcing, share < 1)
            tau = (
                (share - 1) * total + goal.sum() + equations.against_residuals(direction)
            ) / pivot
            direction = direction.plus(tau, per_tau)
            return direction, direction._replace(
                slacks=np.append(direction.slacks + tau * now.slacks, tau),
                duals=np.append(direction.duals + tau * now.duals, goal[-1] - kappa * (1 + tau)),
            )

        centring = self._reduction or 0.0
        second_order = 0 * weights
        if not self._reduction:
            affine = towards(0 * weights, 1.0)[1]
            length = min(_max_length(_falls(here, affine)), 1.0)
            centring = max((1 - length) ** 3, _LEAST_CENTRING)
            second_order = length * affine.slacks * affine.duals
        goal = centring * total / weights.sum() * weights - second_order
        direction, embedded = towards(goal, 1 - centring)
        length = _central_length(here, embedded, _max_length(_falls(here, embedded)), weights)
        tau = 1 + length * embedded.slacks[-1]
        self._kappa = (kappa + length * embedded.duals[-1]) / tau
        return direction.times(length / tau), length

    def _braked(self, direction: Variables, length: float) -> Variables:
        """Return a step in which parts and duals that would cross a bound stop short of it."""
        now = self._iterate
        part = self._barrier.part
        lengths = np.full(len(now.parts), length)
        near = length * direction.slacks < -_BRAKE * now.slacks
        lengths[part[near]] = -_BRAKE * now.slacks[near] / direction.slacks[near]
        return direction.times(length)._replace(
            parts=lengths * direction.parts,
            slacks=lengths[part] * direction.slacks,
            duals=np.maximum(length * direction.duals, -_BRAKE * now.duals),
        )

    def _mean(self, iterate: Variables) -> float:
        """Return the barrier parameter, which is 1 at the start of every problem."""
        return float(np.mean(iterate.slacks * iterate.duals / self._weights))


def _central_length(now: Variables, direction: Variables, limit: float, weights: Array) -> float:
    """Return about the longest step that leaves no slack × dual far below their mean."""
    products = _products(now, direction, 0.0, weights)
    least = min(_CENTRALITY, products.min() / products.mean() / 2)
    longest = min(_TO_BOUNDARY * limit, 1.0)

    def if_central(length: float) -> float | None:
        products = _products(now, direction, length, weights)
        return length if products.min() >= least * products.mean() else None

    return line_search(if_central, 20, longest, factor=0.9)[1] or longest * 0.9**20


def _products(now: Variables, step: Variables, length: float, weights: Array) -> Array:
    """Return the products of slacks and duals after a step, divided by their `weights`."""
    return complementarity.products_after(*now[3:5], *step[3:5], float(length), weights)


def _falls(now: Variables, step: Variables) -> Array:
    return complementarity.falls(*now[3:5], *step[3:5])


def _max_length(falls: Array, spared: float = 0.0) -> float:
    """Return the longest step that keeps all but the share `spared` of slacks and duals > 0."""
    fall = falls.max()
    if spared:
        rank = int((1 - spared) * len(falls) - 1e-9)
        fall = max(np.partition(falls, rank)[rank], fall / 5)
    return 1 / fall if fall > 0 else np.inf
