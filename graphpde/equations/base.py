"""What a control problem may ask of a state equation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap
from graphpde.equations.conditions import Conditions
from graphpde.equations.floating import Balance, Floating
from graphpde.equations.goals import Goals, Quadratic
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.errors import ProblemError
from graphpde.fields import Field
from graphpde.linalg.operators import assembled
from graphpde.spaces import Space
from graphpde.spaces.system import Terms
from graphpde.spaces.time import TimeGrid


class Matrices(NamedTuple):
    """An equation on all nodes: ``nodes[k].operator @ y[k] − inertia @ y[k − 1]`` is ``load[k]``.

    The misfit is ``step Σ weights[k] (y[k] · mass y[k] / 2) − step Σ target[k] · y[k]`` plus a
    constant and the `extras`. A steady equation has one row, and no inertia.
    """

    nodes: list[Nodes]
    inertia: sparse.csr_array | None
    step: float
    weights: Array
    load: Array  # on the free nodes, with all that is known moved into it
    target: Array  # on all nodes, likewise
    extras: tuple[Quadratic, ...]
    floating: Floating | None = None


class StateEquation(ABC):
    """The state as an affine function of the control, and its misfit.

    Controls are flat arrays, step by step in time. The levels of floating components, if there is
    a `balance`, come after the rest. An equation that is `whole` keeps all nodes of its space, and
    only such a one deals in *states* and *loads*: arrays with a row for each step and a column for
    each node. A `pull` maps states to loads, which add to the derivative of the misfit.
    """

    time: TimeGrid | None = None
    balance: Balance | None = None
    goals: Goals | None = None
    extras: tuple[Quadratic, ...] = ()  # more terms of the misfit
    offset = 0.0  # see `common_offset`
    nodes: Nodes

    def __init__(
        self, space: Space, terms: Terms, conditions: Conditions, actuator: Actuator, whole: bool
    ) -> None:
        self.space, self.terms, self.conditions = space, terms, conditions
        self.actuator, self.whole = actuator, whole
        self.steps = self.time.steps if self.time else 1
        self.n_controls = self.steps * len(actuator.patch.nodes)

    @property
    def control_shape(self) -> tuple[int, ...]:
        """The shape in which users see a control."""
        count = self.n_controls // self.steps
        return (self.steps, count) if self.time else (count,)

    @property
    def step_weights(self) -> Array:
        """The weight of each step's misfit, as a column."""
        return self.time.step * self.time.weights[1:, None] if self.time else np.ones((1, 1))

    def misfit(self, control: Array) -> float:
        """½‖y − target‖², and the `extras`."""
        states = self.states(control) if self.extras else np.empty(0)
        return self._misfit(control) + sum(extra.value(states, control) for extra in self.extras)

    def evaluate(self, control: Array, pull: LinearMap | None = None) -> tuple[float, Array]:
        """The misfit and its gradient, from one state."""
        if not self.extras:
            return self._evaluate(control, pull)
        both = _Extended(self.extras, control, pull, homogeneous=False)
        misfit, gradient = self._evaluate(control, both)
        return misfit + sum(
            extra.value(both.states, control) for extra in self.extras
        ), gradient + both.gradient

    def hessian(self, direction: Array, pull: LinearMap | None = None) -> Array:
        """The misfit's Hessian times a vector."""
        if not self.extras:
            return self._hessian(direction, pull)
        both = _Extended(self.extras, direction, pull, homogeneous=True)
        return self._hessian(direction, both) + both.gradient

    def adjoint(
        self, control: Array, loads: Array | None = None, levels: Array | None = None
    ) -> Field:
        """The adjoint on the whole graph, with more `loads`, and `levels` where it floats."""
        if self.extras:
            more = _Extended(self.extras, control, None, homogeneous=False)(self.states(control))
            loads = more if loads is None else loads + more
        return self._adjoint(control, loads, levels)

    def with_goals(self, goals: Goals | None) -> Self:
        """A copy whose misfit has these terms too."""
        other = copy(self)
        other.goals, other.extras = goals, other._quadratics(goals) if goals else ()
        return other

    def with_extra(self, extra: Quadratic) -> Self:
        """Likewise."""
        other = copy(self)
        other.extras = (*self.extras, extra)
        return other

    @abstractmethod
    def with_nodes(self, nodes: list[Nodes]) -> StateEquation:
        """A copy with other matrices at each step."""

    @abstractmethod
    def step_load(self, step: int, previous: Array | None) -> tuple[Array, Array, Array]:
        """The load on all nodes, the fixed values, and the state before or else the initial one."""

    @abstractmethod
    def _quadratics(self, goals: Goals) -> tuple[Quadratic, ...]: ...

    @abstractmethod
    def _misfit(self, control: Array) -> float: ...

    @abstractmethod
    def _evaluate(self, control: Array, pull: LinearMap | None) -> tuple[float, Array]: ...

    @abstractmethod
    def _hessian(self, direction: Array, pull: LinearMap | None) -> Array: ...

    @abstractmethod
    def _adjoint(self, control: Array, loads: Array | None, levels: Array | None) -> Field: ...

    @abstractmethod
    def states(self, control: Array, homogeneous: bool = False) -> Array:
        """The states for a control; or, if `homogeneous`, their derivative along it."""

    @abstractmethod
    def pull_back(self, loads: Array) -> Array:
        """The transpose of the homogeneous `states`."""

    @abstractmethod
    def target_gradient(self) -> Array:
        """The part of the gradient that comes from the target."""

    @abstractmethod
    def target_range(self) -> tuple[float, ...]:
        """The least and the greatest value of the target, or nothing if none is tracked."""

    @abstractmethod
    def state(self, control: Array, progress: bool | None = False) -> Field:
        """The state on the whole graph."""

    @abstractmethod
    def matrices(self) -> Matrices:
        """The equation without condensation."""

    @abstractmethod
    def damped(self, potential: Array) -> StateEquation:
        """The whole equation with another potential. Only its homogeneous part is of use."""

    def _lowered(self, control: Array) -> Array:
        """The control of the state minus its `offset`."""
        return control - self.offset if self.actuator.kind == "dirichlet" else control

    def local_curvature(self) -> Array:
        """What each control adds to the Hessian's diagonal next to itself, if it is a value."""
        if not len(self.nodes.controlled):
            return np.zeros(self.n_controls)
        return (
            self.step_weights * self.nodes.system.mass.diagonal()[self.nodes.controlled]
        ).ravel()

    def mass(self, unobserved: float) -> sparse.csr_array:
        """The mass matrix on all nodes, with this weight outside the observed region."""
        weights = np.maximum(self.terms.observe, unobserved)
        return assembled(self.space.assemble(replace(self.terms, observe=weights)).mass)


class _Extended:
    """A `pull` with that of some extra terms. It keeps the states, and the terms' own gradient."""

    def __init__(
        self,
        extras: tuple[Quadratic, ...],
        control: Array,
        pull: LinearMap | None,
        homogeneous: bool,
    ) -> None:
        self._extras, self._control, self._pull, self._homogeneous = (
            extras,
            control,
            pull,
            homogeneous,
        )

    def __call__(self, states: Array) -> Array:
        parts = [
            extra.derivatives(states, self._control, self._homogeneous) for extra in self._extras
        ]
        loads, self.gradient = (np.sum(terms, axis=0) for terms in zip(*parts, strict=True))
        self.states = states
        return loads + self._pull(states) if self._pull else loads


def require_finite(values: Array) -> Array:
    """Refuse a state that left the range of floating point numbers."""
    if not np.isfinite(values).all():
        raise ProblemError("the state overflows; rescale the lengths or the data")
    return values
