"""The sum of the terms as a function of the control alone, with its derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from graphpde.equations.base import Derivatives, State, StateEquation
from graphpde.equations.sensitivity import Lagrangian
from graphpde.objectives.admissible import Admissible
from graphpde.objectives.control_cost import ControlCost
from graphpde.objectives.state_bounds import StateBounds
from graphpde.objectives.term import Derivative, Quadratic, QuadraticTerm, Term
from graphpde.support.arrays import Array, LinearMap, dot

EMPTY = np.empty(0)


class Point(NamedTuple):
    """A control, with what was computed from it.

    The gradient leaves out the L1 cost. Under state bounds, it includes the contribution of their
    `multipliers`. A variational control is the projection of a `trace`, and has its own `cost`.
    """

    control: Array
    value: float = 0.0
    gradient: Array = EMPTY
    states: Array = EMPTY
    multipliers: Array = EMPTY
    trace: Array = EMPTY
    cost: float = 0.0


@dataclass(frozen=True, eq=False)
class Objective:
    """An objective as a function of the control. Its *misfit* is the sum of the `state_terms`."""

    equation: StateEquation
    state_terms: tuple[Term, ...]
    cost: ControlCost
    admissible: Admissible
    bounds: StateBounds | None
    is_convex: bool = True  # known to be convex; a model of a nonlinear problem may not be

    @property
    def terms(self) -> tuple[Term, ...]:
        constraints = (self.admissible, self.bounds) if self.bounds else (self.admissible,)
        return (*self.state_terms, self.cost, *constraints)

    @property
    def quadratics(self) -> list[Quadratic]:
        """The quadratic forms of the misfit's terms, other than the tracking term."""
        return [term.quadratic for term in self.state_terms if isinstance(term, QuadraticTerm)]

    @property
    def has_linear_misfit(self) -> bool:
        """Whether the misfit has no quadratic part."""
        is_tracked = self.equation.observed.any()
        return not (is_tracked or any(form.weight.count_nonzero() for form in self.quadratics))

    def on(self, equation: StateEquation) -> Self:
        """Return this objective on another form of the state equation."""
        if equation is self.equation:
            return self
        terms = tuple(term.on(equation) for term in self.state_terms)
        return replace(self, equation=equation, state_terms=terms)

    def value(self, control: Array) -> float:
        """Return the objective's value for a control. This solves no adjoint equation."""
        return _value(self.terms, State(self.equation, control))

    def at(self, control: Array, multipliers: Array | LinearMap | None = None) -> Point:
        """Return the point of a control, by solving the state and the adjoint equation.

        `multipliers` are those of the state bounds, or a function that gives them from the states.
        """
        state = State(self.equation, control)
        value = _value(self.terms, state)
        if self.bounds is None:
            return Point(control, value, self._gradient(self.terms, state))
        states = state.at_steps
        if multipliers is None or callable(multipliers):
            multipliers = multipliers(states) if multipliers else np.zeros_like(states)
        gradient = self._gradient(self.terms, state, multipliers)
        return Point(control, value, gradient, states, multipliers)

    def change(self, step: Array, multipliers: Array) -> tuple[Array, Array]:
        """Return the changes of gradient and states for steps in control and multipliers."""
        state = State(self.equation, step, homogeneous=True)
        if self.bounds is None:
            return self._gradient(self.terms, state), EMPTY
        return self._gradient(self.terms, state, multipliers), state.at_steps

    def advanced(
        self,
        point: Point,
        step: Array,
        multipliers: Array,
        change: tuple[Array, Array] | None = None,
    ) -> Point:
        """Return the point after a `step`, by updating `point` instead of solving anew.

        The rounding errors of an update shrink with the step. Those of `at` do not, and they grow
        with an offset in the data. Pass the result of the method `change` if it is already known.
        """
        control = point.control + step
        image, states = change or self.change(step, multipliers - point.multipliers)
        value = point.value + dot(step, point.gradient) + dot(step, image) / 2
        value += self.admissible.l1_cost(control) - self.admissible.l1_cost(point.control)
        if bounds := self.bounds:
            value -= dot(multipliers + point.multipliers, states) / 2
            value += bounds.penalty_cost(point.states + states) - bounds.penalty_cost(point.states)
        gradient = point.gradient + image
        return Point(control, float(value), gradient, point.states + states, multipliers)

    def hessian(self, direction: Array, state_diagonal: Array | None = None) -> Array:
        """Multiply `direction` by the Hessian, with `state_diagonal` added for the states."""
        state = State(self.equation, direction, homogeneous=True)
        loads = None if state_diagonal is None else state_diagonal * state.at_steps
        return self._gradient(self.terms, state, loads)

    def misfit(self, control: Array) -> float:
        return _value(self.state_terms, State(self.equation, control))

    def misfit_at(self, control: Array) -> Point:
        """Return the point of a control, with the value and gradient of the misfit alone."""
        state = State(self.equation, control)
        misfit = _value(self.state_terms, state)
        return Point(control, misfit, self._gradient(self.state_terms, state))

    def misfit_hessian(self, direction: Array) -> Array:
        return self._gradient(self.state_terms, State(self.equation, direction, homogeneous=True))

    def adjoint_data(self, point: Point) -> tuple[State, Array | None]:
        """Return the state, and the loads that drive the adjoint in addition to the tracking."""
        state = State(self.equation, point.control)
        loads = point.multipliers if self.bounds else None
        return state, derivative(self.state_terms, state, loads).by_states

    def _gradient(self, terms: Iterable[Term], state: State, loads: Array | None = None) -> Array:
        total = derivative(terms, state, loads)
        gradient = self.equation.backward(total.by_states, state if total.of_misfit else None)
        gradient += total.by_control
        return gradient


def _value(terms: Iterable[Term], state: State) -> float:
    return float(sum(term.value(state) for term in terms))


def derivative(terms: Iterable[Term], state: State, loads: Array | None = None) -> Derivative:
    """Return the derivative of the sum of `terms`, plus `loads` on the state at each step."""
    total = Derivative(by_states=None if loads is None else state.equation.on_solves(loads))
    for term in terms:
        term.differentiate(state, total)
    return total


def lagrangian(
    terms: Sequence[Term],
    state: State,
    multipliers: Array | None = None,
    levels: Array | None = None,
) -> Derivatives:
    """Return the derivatives by the coefficients of the misfit that is the sum of `terms`.

    `multipliers` are those of the state bounds, and `levels` those of a balance.
    """
    equation = state.equation
    loads = derivative(terms, state, multipliers).by_states
    if own := equation.own_derivatives(state, loads):
        return own
    trajectory = equation.trajectory(state, loads, levels)
    weights = trajectory.adjoints
    if np.ndim(direct := np.asarray(sum(term.residual_weights(state) for term in terms))):
        weights = weights.copy()
        weights[:, -direct.shape[1] :] -= direct / equation.tau
    return Lagrangian(equation, trajectory, weights, state.control)
