"""Linear programmes in time, such as the least dosing, by HiGHS's dual simplex method.

The states are eliminated, so each bound on a state is a row on the controls. Few of those rows
matter at the optimum. They are added as the solution violates them, and dropped when they have
become slack (Kelley, 1960).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.optimizers.certificate import relative_gap
from graphpde.optimizers.feasibility import refuse_if_infeasible
from graphpde.optimizers.outcome import Outcome, Step
from graphpde.solvers.system import Monitor
from graphpde.support.arrays import Array, clip, largest

_MOST_ROUNDS = 200
_MOST_ENTRIES = 3 * 10**7  # of all rows
_FEW_CONTROLS = 200  # a state for each of so many costs less than an adjoint for each row would
_FAR = 1e7  # a bound for controls that have none, in their units
#: The size of the rows and the prices. HiGHS drops entries below 1e-9, and its tolerances are 1e-7.
_SCALE = 1e4


class Responses:
    """The responses of single states to all controls, from adjoints or from all the states."""

    def __init__(self, objective: ReducedObjective) -> None:
        assert objective.bounds is not None
        self._equation = objective.equation
        self._is_bounded = objective.bounds.is_bounded
        self._bounded = np.flatnonzero(self._is_bounded)
        self._rows: dict[int, Array] = {}
        self._all: Array | None = None

    def of(self, states: Array) -> Array:
        """Return a row for each of some bounded states, given by their places in the flat array."""
        count = self._equation.n_controls
        new = set(states.tolist()) - self._rows.keys()
        is_worth_all = count <= max(len(self._rows) + len(new), _FEW_CONTROLS)
        if self._all is None and is_worth_all and count * len(self._bounded) <= _MOST_ENTRIES:
            units = (np.eye(1, count, k)[0] for k in range(count))
            self._all = np.array(
                [self._equation.states(x, True)[self._is_bounded] for x in units]
            ).T
        if self._all is not None:
            return self._all[np.searchsorted(self._bounded, states)]
        for state in new:
            unit = np.eye(1, self._is_bounded.size, state).reshape(self._is_bounded.shape)
            self._rows[state] = self._equation.pull_back(unit)
        return np.reshape([self._rows[x] for x in states.tolist()], (len(states), count))


class CuttingPlanes:
    """The optimizer for a linear objective under exact bounds on the controls and the states."""

    def __init__(self, objective: ReducedObjective, monitor: Monitor) -> None:
        assert objective.bounds is not None
        self._objective = objective
        self._bounds = objective.bounds
        self._monitor = monitor
        self._responses = Responses(objective)
        admissible = objective.admissible
        self._prices = objective.origin.gradient
        if admissible.slopes is not None:
            self._prices = self._prices + np.where(admissible.low >= 0, 1, -1) * admissible.slopes
        self._unit = objective.size(objective.reference.control)
        self._price_unit = (largest(self._prices) or 1.0) / _SCALE
        self._state_unit = objective.state_size / _SCALE

    def minimize(self, max_steps: int) -> Outcome | None:
        """Return the certified optimum, or None if another optimizer has to find it."""
        objective, bounds, tol = self._objective, self._bounds, self._monitor.tol
        history: list[Step] = []
        states, signs = np.empty(0, int), np.empty(0)
        for _ in range(min(max_steps, _MOST_ROUNDS)):
            found = self._solved(states, signs)
            if found.status == 2:
                nearest = self._solved(states, signs, is_elastic=True)
                if nearest.status == 0:
                    refuse_if_infeasible(objective, self._point(nearest, states, signs))
            if found.status != 0:
                return None
            point = self._point(found, states, signs)
            residual = objective.residual(point)
            has_risen = bool(history) and point.value > history[-1].objective + tol * abs(
                point.value
            )
            history.append(
                Step(point.value, residual, int(np.count_nonzero(point.multipliers)), (found.nit,))
            )
            self._monitor.progress.step(residual)
            excess = bounds.excess(point.states)
            excess.flat[states[signs * excess.flat[states] > 0]] = 0.0
            new = self._worst(abs(excess) / objective.state_size, tol / 100)
            if not len(new):
                point = self._polished(point)
                gap, residual = self._gap(point), objective.residual(point)
                return (
                    Outcome(point, tuple(history), None, gap) if max(residual, gap) <= tol else None
                )
            if has_risen:
                is_near = found.slack < 0.01 * _SCALE
                states, signs = states[is_near], signs[is_near]
            states, signs = np.r_[states, new], np.r_[signs, np.sign(excess.flat[new])]
            if len(states) * len(self._prices) > _MOST_ENTRIES:
                break
        return None

    def _worst(self, violations: Array, least: float) -> Array:
        """Return the states whose bounds are most worth adding: the worst among their neighbours.

        Each node offers its worst state in each of a few stretches of time.
        """
        steps, size = violations.shape
        length = -(-steps // min(steps, 24))
        padded = np.pad(violations, ((0, -steps % length), (0, 0))).reshape(-1, length, size)
        times = padded.argmax(axis=1) + length * np.arange(len(padded))[:, None]
        offered = (times * size + np.arange(size))[padded.max(axis=1) > least]
        order = np.argsort(-violations.flat[offered], kind="stable")
        return offered[order[: 100 + len(self._prices) // 10]]

    def _solved(self, states: Array, signs: Array, is_elastic: bool = False) -> Any:
        """Solve with the upper (+1) or lower (−1) bounds of some states, and return SciPy's result.

        An elastic programme minimizes the greatest violation, which is its last unknown.
        """
        from scipy.optimize import linprog

        objective, bounds = self._objective, self._bounds
        size = self._state_unit
        matrix = self._responses.of(states) * (signs * self._unit / size)[:, None]
        limits = np.where(signs > 0, bounds.high.flat[states], bounds.low.flat[states])
        room = signs * (limits - objective.origin.states.flat[states]) / size
        box = np.column_stack([objective.admissible.low, objective.admissible.high]) / self._unit
        box = np.where(np.isinf(box), np.sign(box) * _FAR, box)
        prices = self._prices / self._price_unit
        if is_elastic:
            matrix = np.column_stack([matrix, -np.ones(len(matrix))])
            prices, box = np.append(0 * prices, 1.0), np.vstack([box, [0, np.inf]])
        return linprog(prices, sparse.csc_array(matrix), room, bounds=box, method="highs-ds")

    def _point(self, found: Any, states: Array, signs: Array) -> Point:
        """Return the point of a result of `_solved`, in which controls meet their bounds exactly."""
        objective = self._objective
        low, high = objective.admissible.low, objective.admissible.high
        x = found.x[: len(low)]
        control = np.select(
            [x <= low / self._unit, x >= high / self._unit], [low, high], x * self._unit
        )
        multipliers = np.zeros(self._bounds.low.shape)
        scale = self._price_unit * self._unit / self._state_unit
        np.add.at(multipliers.reshape(-1), states, -scale * signs * found.ineqlin.marginals)
        return objective.at(clip(control, low, high), multipliers)

    def _polished(self, point: Point) -> Point:
        """Return the same vertex to rounding: its bounds hold, and its free controls are stationary."""
        objective, bounds = self._objective, self._bounds
        admissible = objective.admissible
        control, multipliers = point.control.copy(), point.multipliers.copy()
        held = np.flatnonzero(multipliers)
        is_free = (admissible.low < control) & (control < admissible.high)
        if not (len(held) and is_free.any()):
            return point
        matrix = self._responses.of(held)[:, is_free]
        limits = np.where(multipliers.flat[held] > 0, bounds.high.flat[held], bounds.low.flat[held])
        slopes = point.gradient + self._prices - objective.origin.gradient
        control[is_free] += np.linalg.lstsq(matrix, limits - point.states.flat[held])[0]
        multipliers.flat[held] -= np.linalg.lstsq(matrix.T, slopes[is_free])[0]
        better = objective.at(clip(control, admissible.low, admissible.high), multipliers)
        return better if objective.residual(better) <= objective.residual(point) else point

    def _gap(self, point: Point) -> float:
        """Return the duality gap. Slightly smaller multipliers keep rounding out of the bound."""
        objective, tol = self._objective, self._monitor.tol
        if (gap := relative_gap(objective, point)) <= tol:
            return gap
        dual = objective.at(point.control, (1 - tol / 2) * point.multipliers)
        return min(gap, relative_gap(objective, point, dual))
