"""The variables of the interior-point method, and its Newton equations.

Each bounded quantity t, a control or a state, is tied to *parts* z that lie strictly inside their
own bounds: t = Σ sign z + compliance π, with the multiplier π. The compliance is 0 unless the bound
is a penalty. Under an L1 cost a control has the two parts of u = w − v (Pearson, Porcelli and Stoll
2020, equation 2.3). With parts and multipliers eliminated as in their (3.6) to (3.10), a Newton
step is the usual one with more on the diagonals, so every linear solver serves.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from graphpde.objectives.objective import EMPTY, Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.optimizers import complementarity
from graphpde.optimizers.active_set import Start
from graphpde.solvers.system import LinearSolver, NewtonSystem
from graphpde.support.arrays import Array, dot, largest

_STIFFEST = 1e11  # the most that a state bound adds to the Hessian, relative to the rest
_MOST_GROWTH = 1e4  # of the control, beyond what a first gradient step suggests
_EPS = float(np.finfo(float).eps)
_REFINEMENTS = 2  # of each direction, at most


class Parts(NamedTuple):
    """The parts of the bounded quantities: each part's owner, sign, bounds and linear cost."""

    owner: Array
    sign: Array
    low: Array
    high: Array
    cost: Array


class Variables(NamedTuple):
    """An interior-point iterate, or a step. Each finite bound of a part has a slack and a dual.

    `ties` are the multipliers π. A step also holds the change of the `states`, and the `share` of
    the residuals that it removes.
    """

    control: Array
    ties: Array
    parts: Array
    slacks: Array
    duals: Array
    states: Array = EMPTY
    share: Array = EMPTY

    def times(self, factor: float) -> Variables:
        return Variables(*(factor * values for values in self))

    def plus(self, factor: float, other: Variables) -> Variables:
        return Variables(*map(complementarity.combined, self, repeat(factor), other))


def _compact(indices: Array) -> Array | slice:
    """Return sorted indices as a slice if they have no gaps, and else unchanged."""
    is_run = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_run else indices


class Barrier:
    """The bounded quantities of a problem, with their parts and slacks.

    The bounded controls are numbered first, and then the bounded states.
    """

    def __init__(self, objective: ReducedObjective) -> None:
        self.objective = objective
        admissible = objective.admissible
        bounds = objective.bounds
        has_room = admissible.low < admissible.high
        self.free = admissible.loosened(has_room.astype(np.int8)) % 2 == 1
        kinked = np.isfinite(admissible.low) | np.isfinite(admissible.high)
        if admissible.slopes is not None:
            kinked |= admissible.slopes > 0
        self.controls = np.flatnonzero(has_room & kinked)
        self.states = np.flatnonzero(bounds.is_bounded) if bounds else np.empty(0, int)
        self._controls = _compact(self.controls)
        self._states = _compact(self.states)
        self.state_weights = bounds.weights.ravel()[self.states] if bounds else np.empty(0)
        penalty = bounds.penalty if bounds else 0.0
        self.compliance = np.r_[np.zeros(len(self.controls)), penalty / self.state_weights]

        parts = Parts(*map(np.concatenate, zip(*self._split(), strict=True)))
        moving = parts.low < parts.high
        self.constant = np.bincount(
            parts.owner[~moving], (parts.sign * parts.low)[~moving], len(self.compliance)
        )
        parts = Parts(*(column[moving] for column in parts))
        self.parts = parts = parts._replace(owner=parts.owner.astype(np.uint32))
        lower = np.flatnonzero(np.isfinite(parts.low))
        upper = np.flatnonzero(np.isfinite(parts.high))
        self.part = np.r_[lower, upper].astype(np.uint32)  # the part of each slack
        self.facing = np.r_[np.ones(len(lower)), -np.ones(len(upper))]
        self._limit = np.r_[parts.low[lower], parts.high[upper]]

    def start(self) -> tuple[Variables, Array]:
        """Return a first iterate, and its products of slack and dual, which scale with the mesh.

        The products also carry the units of the problem. The slacks should start larger than those
        of the optimum, since they fall faster than they grow.
        """
        objective = self.objective
        parts = self.parts
        reference = objective.reference
        distances, products = self._scales()
        margin = np.minimum(distances[parts.owner], (parts.high - parts.low) / 2)
        wanted = parts.sign * self.quantities(reference.control, reference.states)[parts.owner]
        values = np.clip(wanted, parts.low + margin, parts.high - margin)
        slacks = self.facing * (values[self.part] - self._limit)
        products = products[parts.owner[self.part]]
        ties = np.zeros(len(self.compliance))
        control = objective.reference.control
        return Variables(control, ties, values, slacks, products / slacks), products

    def imposed(self, iterate: Variables, approached: Array) -> Start:
        """Return a start for the active set method, with the `approached` bounds made active."""
        objective = self.objective
        admissible = self.objective.admissible
        parts = iterate.parts.copy()
        nearest = np.full(len(parts), np.inf)  # of a part's two bounds, the nearer wins
        np.minimum.at(nearest, self.part, np.where(approached, iterate.slacks, np.inf))
        chosen = approached & (iterate.slacks == nearest[self.part])
        parts[self.part[chosen]] = self._limit[chosen]
        control = iterate.control.copy()
        control[self.controls] = self.sums(parts)[: len(self.controls)]
        control = np.clip(control, admissible.low, admissible.high)
        if admissible.balance:
            free = admissible.loosened(admissible.statuses(control)) % 2 == 1
            control = objective.project(admissible.restored(control, free, objective.curvature))
        if objective.bounds is None:
            return Start.at(objective, control, EMPTY)
        pushed = self.by_owner(self.by_part(approached * self.facing * iterate.duals))
        held = (pushed != 0) | (self.by_owner(np.ones(len(parts))) == 0)
        return Start.at(objective, control, self.on_states(iterate.ties * held))

    def closer_than_duals(self, iterate: Variables) -> Array:
        """Return a mask of the slacks that are below their duals, in the residual's metric."""
        metric = self.objective.curvature[self.controls]
        if self.objective.bounds:
            metric = np.r_[metric, self.objective.state_stiffness * self.state_weights]
        return iterate.slacks * metric[self.parts.owner[self.part]] < iterate.duals

    def quantities(self, control: Array, states: Array) -> Array:
        return np.concatenate([control[self._controls], states.ravel()[self._states]])

    def sums(self, parts: Array) -> Array:
        return self.constant + self.by_owner(self.parts.sign * parts)

    def by_owner(self, values: Array) -> Array:
        return np.bincount(self.parts.owner, values, len(self.compliance))

    def by_part(self, values: Array) -> Array:
        return np.bincount(self.part, values, len(self.parts.owner))

    def on_controls(self, values: Array) -> Array:
        result = np.zeros(len(self.free))
        result[self._controls] = values[: len(self.controls)]
        return result

    def on_states(self, values: Array) -> Array:
        result = np.zeros(self.objective.reference.states.shape)
        result.ravel()[self._states] = values[len(self.controls) :]
        return result

    def _split(self) -> Iterator[Parts]:
        admissible = self.objective.admissible
        bounds = self.objective.bounds
        low, high = admissible.low[self.controls], admissible.high[self.controls]
        owner = np.arange(len(self.controls))
        ones = np.ones(len(owner))
        if admissible.slopes is None:
            yield Parts(owner, ones, low, high, 0 * ones)
        else:
            slopes = admissible.slopes[self.controls]
            yield Parts(owner, ones, np.maximum(low, 0), np.maximum(high, 0), slopes)
            yield Parts(owner, -ones, np.maximum(-high, 0), np.maximum(-low, 0), slopes)
        if bounds:
            low, high = bounds.low.ravel()[self.states], bounds.high.ravel()[self.states]
            ones = np.ones(len(low))
            yield Parts(len(owner) + np.arange(len(low)), ones, low, high, 0 * ones)

    def _scales(self) -> tuple[Array, Array]:
        """Return each quantity's starting distance from its bounds, and its slack × dual."""
        objective = self.objective
        admissible = self.objective.admissible
        controls = self.controls
        weights = objective.cost.weights
        own = slice(objective.cost.count)
        width = largest((admissible.high - admissible.low)[controls]) / 2 or np.inf
        size = min(objective.size(objective.reference.control), width)
        slopes = abs(objective.reference.gradient)
        slopes += size * (objective.sensitivity + objective.cost.row_sums)
        if admissible.slopes is not None:
            slopes += admissible.slopes
        ratio = largest((objective.sensitivity / objective.least_curvature)[controls])
        size = min(size * min(np.sqrt(1 + ratio), _MOST_GROWTH), width)
        distances = np.full(len(controls), size)
        products = size * largest(slopes[own] / weights[own]) * weights
        if objective.bounds is None:
            return distances, products[controls]
        # Controls and states get equal shares of the barrier.
        spread = objective.state_size
        volume = self.state_weights.sum()
        total = max(products.sum(), objective.state_stiffness * spread**2 * volume)
        distances = np.r_[distances, np.full(len(self.states), spread)]
        return distances, total * np.r_[
            products[controls] / products.sum(), self.state_weights / volume
        ]


class Linearization:
    """The Newton equations at an iterate. `counts` gathers the iterations of their solves.

    The solves are not checked as long as all of them are `exact` and the caller `trusts` that.
    """

    def __init__(
        self, barrier: Barrier, iterate: Variables, point: Point, solve: LinearSolver, trusts: bool
    ) -> None:
        self._barrier = barrier
        self._iterate = iterate
        self._solve = solve
        self.counts: list[int] = []
        self.converged = True
        self.exact = trusts
        objective = barrier.objective
        parts = barrier.parts
        self._layout = parts.owner, parts.sign, barrier.part, barrier.facing

        # The residuals of stationarity in the controls and the parts, and those of the ties.
        self.gradient = point.gradient + barrier.on_controls(iterate.ties)
        self._tie_residual = barrier.quantities(point.control, point.states)
        self._tie_residual -= barrier.constant + barrier.compliance * iterate.ties
        compliance = barrier.compliance.copy()
        self._part_residual, self._own = complementarity.linearize(
            *self._layout[:2],
            parts.cost,
            *self._layout[2:],
            *iterate[1:5],
            self._tie_residual,
            compliance,
        )

        if objective.bounds:
            stiffest = _STIFFEST * objective.stiffness_at(point)
            compliance[len(barrier.controls) :] += 1 / (stiffest * barrier.state_weights)
        self._stiffness = 1 / compliance
        on_states = barrier.on_states(self._stiffness) if objective.bounds else None
        on_controls = barrier.on_controls(self._stiffness)
        if not objective.cost.beta or objective.admissible.balance:
            on_controls += (on_controls + objective.convexity == 0) * _EPS * objective.sensitivity
        self._system = NewtonSystem(
            point.control, self.gradient, barrier.free, on_controls, on_states
        )

    def direction(self, products: Array, share: float, forcing: float, refine: bool) -> Variables:
        """Return the step that adds `products` to slacks × duals and cuts residuals by `share`."""
        slacks, duals = self._iterate[3:5]
        residuals = self._part_residual, self._tie_residual
        push, ties = complementarity.eliminate(
            *self._layout, slacks, products, share, *residuals, self._own, self._stiffness
        )
        step, ties, states = self._solved(share, ties, forcing, refine)
        moves, slacks, duals = complementarity.substitute(
            *self._layout, slacks, duals, products, push, self._own, ties
        )
        return Variables(step, ties, moves, slacks, duals, states, np.array([share]))

    def against_residuals(self, step: Variables) -> float:
        """Return the step times the residuals, with the signs that they have in the duality gap."""
        primal = dot(step.control, self.gradient) + dot(step.parts, self._part_residual)
        return primal - dot(step.ties, self._tie_residual)

    def _solved(
        self, share: float, ties: Array, forcing: float, refine: bool
    ) -> tuple[Array, Array, Array]:
        """Return the steps in controls, ties and states.

        They are refined iteratively, because stiff bounds magnify the errors of a solve.
        """
        barrier = self._barrier
        objective = barrier.objective
        gradient = share * self.gradient
        loads = barrier.on_states(ties) if objective.bounds else None
        system = self._system._replace(
            gradient=gradient + barrier.on_controls(ties), loads=loads, forcing=forcing
        )
        step = EMPTY
        for refinement in range(_REFINEMENTS + 1):
            newton = self._solve(system)
            self.counts.append(newton.iterations)
            self.converged = newton.converged
            self.exact &= newton.exact
            states = newton.states(objective).ravel() if objective.bounds else EMPTY
            ties += barrier.quantities(newton.step, states) * self._stiffness
            step = step + newton.step if refinement else newton.step
            if self.exact or not (refine and refinement < _REFINEMENTS and newton.converged):
                break
            left = gradient + barrier.on_controls(ties)
            left += objective.change(step, barrier.on_states(ties))[0]
            left = objective.tangent(system.free, system.control_diagonal)[1](barrier.free * left)
            error = dot(left, left / self._system.with_diagonal(objective.convexity))
            if error <= 0.01 * dot(self._iterate.slacks, self._iterate.duals):
                break
            system = system._replace(gradient=left, loads=None)
        return step, ties, states
