"""Linear programmes in time, such as the least dosing, by HiGHS's dual simplex method.

The states are eliminated, so each bound on a state is a row on the controls. Few of those rows
matter at the optimum. They are added as the solution violates them, and dropped when they have
become slack (Kelley, 1960).
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.optimizers.certificate import relative_gap
from graphpde.optimizers.feasibility import refuse_if_infeasible
from graphpde.optimizers.outcome import Outcome, Step
from graphpde.solvers.system import Monitor
from graphpde.support.arrays import Array, clip, largest

MOST_ROUNDS = 200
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

    def of(self, states: Array, controls: Array) -> Array:
        """Return the matrix from some controls to some bounded states, by their flat indices."""
        equation, count = self._equation, self._equation.n_controls
        new = set(states.tolist()) - self._rows.keys()
        is_worth_all = count <= max(len(self._rows) + len(new), _FEW_CONTROLS)
        if self._all is None and is_worth_all and count * len(self._bounded) <= _MOST_ENTRIES:
            units = (np.eye(1, count, k)[0] for k in range(count))
            self._all = np.array([equation.states(x, True)[self._is_bounded] for x in units]).T
        if self._all is not None:
            return self._all[np.ix_(np.searchsorted(self._bounded, states), controls)]
        if (len(self._rows) + len(new)) * count > _MOST_ENTRIES:
            self._rows = {x: self._rows[x] for x in self._rows.keys() & set(states.tolist())}
        for state in new:
            unit = np.eye(1, self._is_bounded.size, state).reshape(self._is_bounded.shape)
            self._rows[state] = equation.pull_back(unit)
        rows = [self._rows[x][controls] for x in states.tolist()]
        return np.reshape(rows, (len(states), len(controls)))


class Relaxation(NamedTuple):
    """The optimum under the state bounds in `cuts`.

    A cut is twice the flat index of a state, plus 1 for its upper bound.
    """

    cuts: Array
    control: Array
    multipliers: Array  # of the cuts
    slacks: Array  # of the cuts, as shares of the size of the states
    misses: Array  # by how much each node is allowed to miss its bounds
    value: float  # without the objective's constant
    iterations: int


class Programme:
    """A linear objective under exact bounds on the controls and the states."""

    def __init__(self, objective: ReducedObjective) -> None:
        assert objective.bounds is not None
        self.objective = objective
        self.bounds = objective.bounds
        self.responses = Responses(objective)
        admissible = objective.admissible
        self.prices = objective.origin.gradient
        if admissible.slopes is not None:
            self.prices = self.prices + np.where(admissible.low >= 0, 1, -1) * admissible.slopes
        self.unit = objective.size(objective.reference.control)

    def limits(self, cuts: Array) -> Array:
        """Return the bound of each cut."""
        return np.where(cuts % 2, self.bounds.high.flat[cuts // 2], self.bounds.low.flat[cuts // 2])

    def relaxed(self, cuts: Array, controls: Array, fine: float | None = None) -> Relaxation | None:
        """Solve under some cuts with some controls, the others being 0. Return None if that fails.

        With a `fine`, a node may miss its bounds, and pays that for each unit of its worst miss. If
        the fine is infinite, nothing else counts.
        """
        from scipy.optimize import linprog

        objective, unit = self.objective, self.unit
        states, signs = cuts // 2, 2 * (cuts % 2) - 1
        size = objective.state_size / _SCALE
        matrix = sparse.csc_array(
            self.responses.of(states, controls) * (signs * unit / size)[:, None]
        )
        room = signs * (self.limits(cuts) - objective.origin.states.flat[states]) / size
        low, high = objective.admissible.low[controls], objective.admissible.high[controls]
        box = np.nan_to_num(np.column_stack([low, high]) / unit, posinf=_FAR, neginf=-_FAR)
        worth = unit * (largest(self.prices) or 1.0) / _SCALE
        prices = self.prices[controls] * (unit / worth) * (fine != np.inf)
        misses = np.zeros(self.bounds.low.shape[1])
        nodes, columns = np.unique(states % len(misses), return_inverse=True)
        if fine is not None:
            entries = -np.ones(len(cuts)), (np.arange(len(cuts)), columns)
            matrix = sparse.hstack([matrix, sparse.csc_array(entries, (len(cuts), len(nodes)))])
            prices = np.r_[prices, np.full(len(nodes), fine * size / worth if fine < np.inf else 1)]
            box = np.vstack([box, np.tile([0, np.inf], (len(nodes), 1))])
        found = linprog(prices, matrix, room, bounds=box, method="highs-ds")
        if found.status:
            return None
        x, control = found.x[: len(controls)], np.zeros(len(self.prices))
        control[controls] = np.select([x <= low / unit, x >= high / unit], [low, high], x * unit)
        if fine is not None:
            misses[nodes] = size * found.x[len(controls) :]
        multipliers = -worth / size * signs * found.ineqlin.marginals
        return Relaxation(
            cuts, control, multipliers, found.slack / _SCALE, misses, worth * found.fun, found.nit
        )

    def rounds(
        self, cuts: Array, controls: Array, tol: float, fine: float | None = None
    ) -> Iterator[tuple[Array, Relaxation | None]]:
        """Yield the cuts and the optimum of ever tighter relaxations, until one fails or holds."""
        objective, before = self.objective, -np.inf
        while len(cuts) * len(controls) <= _MOST_ENTRIES and (
            found := self.relaxed(cuts, controls, fine)
        ):
            yield cuts, found
            excess = self.bounds.excess(objective.equation.states(found.control))
            violations = (abs(excess) - found.misses) / objective.state_size
            violations.flat[cuts[(excess.flat[cuts // 2] > 0) == cuts % 2] // 2] = 0.0
            if not len(new := _worst(violations, tol, 100 + len(controls) // 10)):
                return
            if found.value > before + 1e-9 * abs(found.value):  # so the rounds cannot cycle
                cuts, before = cuts[found.slacks < 0.01], found.value
            cuts = np.r_[cuts, 2 * new + (excess.flat[new] > 0)]
        yield cuts, None

    def point(self, found: Relaxation) -> Point:
        """Return the point of a relaxation's optimum."""
        multipliers = np.zeros(self.bounds.low.shape)
        np.add.at(multipliers.reshape(-1), found.cuts // 2, found.multipliers)
        return self.objective.at(found.control, multipliers)

    def polished(self, found: Relaxation, point: Point) -> Point:
        """Return the same optimum to rounding: its cuts hold, and its free controls are at rest."""
        objective = self.objective
        low, high = objective.admissible.low, objective.admissible.high
        control, multipliers = point.control.copy(), point.multipliers.copy()
        cuts = found.cuts[found.multipliers != 0]
        free = np.flatnonzero((low < control) & (control < high))
        if not (len(cuts) and len(free)):
            return point
        matrix = self.responses.of(cuts // 2, free)
        slopes = point.gradient + self.prices - objective.origin.gradient
        control[free] += np.linalg.lstsq(matrix, self.limits(cuts) - point.states.flat[cuts // 2])[
            0
        ]
        multipliers.flat[cuts // 2] -= np.linalg.lstsq(matrix.T, slopes[free])[0]
        better = objective.at(clip(control, low, high), multipliers)
        return better if objective.residual(better) <= objective.residual(point) else point


def by_simplex(objective: ReducedObjective, monitor: Monitor, max_steps: int) -> Outcome | None:
    """Return the certified optimum of a linear programme, or None if it needs another optimizer."""
    programme, tol = Programme(objective), monitor.tol
    controls = np.arange(objective.cost.count)
    history: list[Step] = []
    rounds = programme.rounds(np.empty(0, int), controls, tol / 100)
    for cuts, found in islice(rounds, min(max_steps, MOST_ROUNDS)):
        if found is None:
            if nearest := programme.relaxed(cuts, controls, np.inf):
                refuse_if_infeasible(objective, programme.point(nearest))
            return None
        point = programme.point(found)
        active = int(np.count_nonzero(found.multipliers))
        history.append(Step(point.value, objective.residual(point), active, (found.iterations,)))
        monitor.progress.step(history[-1].residual)
    assert found is not None
    point = programme.polished(found, point)
    if (gap := relative_gap(objective, point)) > tol:  # smaller multipliers keep rounding out of it
        dual = objective.at(point.control, (1 - tol / 2) * point.multipliers)
        gap = relative_gap(objective, point, dual)
    history[-1] = history[-1]._replace(objective=point.value, residual=objective.residual(point))
    return (
        Outcome(point, tuple(history), None, gap) if max(history[-1].residual, gap) <= tol else None
    )


def _worst(violations: Array, least: float, count: int) -> Array:
    """Return the states whose bounds are most worth adding.

    Neighbours in time are nearly the same row, so each node offers only its worst state in each of
    a few stretches of time.
    """
    steps, size = violations.shape
    length = -(-steps // min(steps, 24))
    padded = np.pad(violations, ((0, -steps % length), (0, 0))).reshape(-1, length, size)
    times = padded.argmax(axis=1) + length * np.arange(len(padded))[:, None]
    offered = (times * size + np.arange(size))[padded.max(axis=1) > least]
    return offered[np.argsort(-violations.flat[offered], kind="stable")[:count]]
