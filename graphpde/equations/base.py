"""The two interfaces of a state equation.

A `StateEquation` is what objectives and optimizers need: the state for a control, the transpose of
that map, values at vertices, and fields. Its `Assembly` has the matrices of its solves, for the
solvers that work on the whole optimality system.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from graphpde.equations.data import EquationData
from graphpde.equations.nodes import Actuator, Nodes, Numbering
from graphpde.equations.null_space import Balance, NullSpace
from graphpde.fields import Field
from graphpde.linalg.operators import assembled
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError


class Matrices(NamedTuple):
    """A linear equation on all nodes, for the values y[n] after each solve n.

    On the free nodes, ``own[n] @ y[n] + Σ matrices[n] @ (weights @ y)[n]`` is ``load[n]``, less any
    source or inflow that is controlled. The sum runs over the pairs (weights, matrices) in
    `carried`, and y is 0 at the fixed nodes. The misfit is ``Σ weights[n] y[n] · mass y[n] / 2 − Σ
    target[n] · y[n]``, times the length of a step and up to a constant.
    """

    nodes: list[Nodes]
    linear: list[Nodes]  # the same without reactions
    own: list[sparse.csr_array]
    carried: list[tuple[sparse.csr_array, list[sparse.csr_array]]]
    known: Array  # the values of y at the fixed nodes, in their places
    weights: Array
    load: Array
    target: Array


class Inflows(NamedTuple):
    """The inflows at some vertices at the end of each step, as an affine function."""

    on_states: sparse.csr_array  # on the flat `State.values`
    constant: Array
    on_controls: sparse.csr_array | None
    on_residuals: sparse.csr_array  # the same inflows, from the residuals of all solves


class Assembly(ABC):
    """The assembled matrices of an equation."""

    @abstractmethod
    def nodes(self, number: int = 0) -> Nodes:
        """Return the system of a solve, with any linearized reactions. −1 is the last solve."""

    @abstractmethod
    def matrices(self) -> Matrices:
        """Return the matrices of all solves, for an equation that keeps all nodes."""

    @abstractmethod
    def inflows(self, vertices: Array) -> Inflows:
        """Return the inflows at some vertices."""


class Trajectory(NamedTuple):
    """A state and its adjoint, with a row for each solve. On a mesh they have all its nodes.

    A solve's equation is K `stages` + capacity M `rates` + inertia M `accelerations` = load.
    """

    stages: Array
    adjoints: Array
    times: Array  # the state at t₀, t₁, ...; or the steady one
    rates: Array | None = None
    accelerations: Array | None = None


class Derivatives(Protocol):
    """The derivatives of a misfit by the coefficients of its equation."""

    def derivative(self, name: str, relative: bool = False) -> Array:
        """Return each edge's or cell's derivative by a coefficient, or by its logarithm."""

    def by_robin(self) -> Array:
        """Return the derivative by the logarithm of ``robin``, at vertices and then facets."""


class State:
    """The state for a `control`, which is solved for when it is first read.

    A `homogeneous` state is the derivative of the state along the control.
    """

    def __init__(self, equation: StateEquation, control: Array, homogeneous: bool = False) -> None:
        self.equation = equation
        self.control = control
        self.homogeneous = homogeneous

    @property
    def is_solved(self) -> bool:
        return "_solution" in vars(self)

    @property
    def values(self) -> Array:
        """The values, with a row for each solve and a column for each node that is kept."""
        return self._solution[0]

    @property
    def at_steps(self) -> Array:
        """The rows of `values` at the ends of the steps."""
        return self.values[self.equation.ends]

    @property
    def tracked(self) -> Array:
        """The numbers that the equation needs for the misfit, in a layout of its own."""
        return self._solution[1]

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        return self.equation.forward(self.control, self.homogeneous)


class StateEquation(ABC):
    """The state as an affine function of the control, and the transpose of that function.

    Controls are flat arrays, step by step in time, or hold by hold. The levels of floating
    components, if there is a `balance`, come after the rest. States have a value for each node of
    the `numbering`: all nodes if the equation is `whole`, and otherwise perhaps only the vertices.
    Since the space alone can integrate between those, the equation also gives the misfit ½‖y −
    target‖².

    A time step has one *solve* for each of the `stages` of its scheme. A steady equation is one
    step of one solve. If the data has reactions, the equation stands for its linear part, until it
    is `linearized` at the states that `solve_nonlinear` finds.
    """

    numbering: Numbering
    null_space: NullSpace | None = None
    balance: Balance | None = None

    def __init__(self, data: EquationData, actuator: Actuator, whole: bool) -> None:
        self.data = data
        self.actuator = actuator
        self.whole = whole
        self.space = data.space
        self.time = time = data.time
        self.steps = time.steps if time else 1
        self.tau = time.step if time else 1.0
        self.stages = data.scheme.stages
        self.solves = data.solves
        self.ends = slice(self.stages - 1, None, self.stages)  # the solves that end the steps
        self.hold = time.hold if time else 1
        self.n_controls = self.steps // self.hold * len(actuator.patch.nodes)

    @abstractmethod
    def forward(self, control: Array, homogeneous: bool) -> tuple[Array, Array]:
        """Return `State.values` and `State.tracked`."""

    @abstractmethod
    def misfit(self, state: State) -> float:
        """Return ½‖y − target‖² on the observed region."""

    @abstractmethod
    def backward(self, loads: Array | None, tracked: State | None = None) -> Array:
        """Return the derivative by the control of ``loads · State.values`` and a state's misfit."""

    @abstractmethod
    def target_gradient(self) -> Array:
        """Return the part of the misfit's gradient that comes from the target."""

    @abstractmethod
    def state(self, control: Array, progress: bool | None = False) -> Field:
        """Return the state on the whole graph."""

    @abstractmethod
    def adjoint(self, state: State, loads: Array | None, levels: Array | None) -> Field:
        """Return the adjoint on the whole graph, which has `levels` where it floats."""

    @abstractmethod
    def trajectory(self, state: State, loads: Array | None, levels: Array | None) -> Trajectory:
        """Return the state and the adjoint in all solves; at the vertices, if `has_whole_edges`."""

    @abstractmethod
    def adjoints(self, state: State, loads: Array | None) -> Array:
        """Return `Trajectory.adjoints` alone."""

    @abstractmethod
    def solve_nonlinear(self, control: Array, guess: Array | None = None) -> Array:
        """Return `State.values` under the reactions. With a `guess`, give up early."""

    @abstractmethod
    def linearized(self, states: Array) -> Self:
        """Return the linear equation with the true solution and derivative at these states."""

    @abstractmethod
    def keeping(self, whole: bool) -> Self:
        """Return the same equation on all nodes, or on as few as it can."""

    @abstractmethod
    def with_potential(self, potential: Array) -> Self:
        """Return the whole equation with another potential. Only its homogeneous part is of use."""

    @property
    @abstractmethod
    def assembly(self) -> Assembly:
        """The matrices of the equation."""

    @property
    def control_shape(self) -> tuple[int, ...]:
        """The shape in which users see a control."""
        count = len(self.actuator.patch.nodes)
        return (self.steps, count) if self.time else (count,)

    def by_step(self, control: Array) -> Array:
        """Return a control with a row for each step, and without any levels."""
        rows = control[: self.n_controls].reshape(self.steps // self.hold, -1)
        return rows if self.hold == 1 else rows.repeat(self.hold, axis=0)

    def collected(self, rows: Array, combine: np.ufunc = np.add) -> Array:
        """Combine a row for each step into a control. The sum is the transpose of `by_step`."""
        if self.hold == 1:
            return rows.ravel()
        return combine.reduce(rows.reshape(self.steps // self.hold, self.hold, -1), axis=1).ravel()

    @property
    def step_weights(self) -> Array:
        """The weight of each step's misfit, as a column."""
        return self.time.step * self.time.weights[1:, None] if self.time else np.ones((1, 1))

    @property
    def observed(self) -> Array:
        """The weight of the misfit on each edge, interval or cell."""
        return self.data.terms.observe

    @property
    def is_condensed(self) -> bool:
        """Whether states have values at the vertices alone, and not at all nodes."""
        return self.numbering.size < self.space.n_nodes

    @property
    def has_whole_edges(self) -> bool:
        """Whether the equation is steady and condensed, so that each edge is one element."""
        return self.space.is_exact or (self.is_condensed and not self.time)

    def at(self, control: Array) -> Self:
        """Return the linear equation that agrees with this one at a control, to first order."""
        return self.linearized(self.solve_nonlinear(control)) if self.data.laws else self

    def solve(self, progress: bool | None = False) -> Field:
        """Return the state of an equation without a control, under its reactions."""
        return self.at(np.empty(0)).state(np.empty(0), progress)

    def own_derivatives(self, state: State, loads: Array | None) -> Derivatives | None:
        """Return the derivatives by the coefficients, unless they follow from the `trajectory`."""
        return None

    def final_hessian(self, direction: Array) -> Array | None:
        """Return the Hessian of ½‖y(end)‖² times a direction, if there is a shortcut to that."""
        return None

    def at_stages(self, states: Array) -> Array:
        """Return the values on which the reactions act in each solve, from `State.values`."""
        return states

    def stage_derivative(self) -> sparse.csr_array | None:
        """Return the derivative of the flat `at_stages`, or None if that is the identity."""
        return None

    def states(self, control: Array, homogeneous: bool = False) -> Array:
        """Return the values at the end of each step, as `State.at_steps` does."""
        return State(self, control, homogeneous).at_steps

    def pull_back(self, loads: Array) -> Array:
        """Return the transpose of the homogeneous `states`, times some loads."""
        return self.backward(self.on_solves(loads))

    def on_solves(self, rows: Array) -> Array:
        """Return a row for each step as a row for each solve, with 0 at the inner stages."""
        if self.stages == 1:
            return rows
        result = np.zeros((self.solves, *rows.shape[1:]))
        result[self.ends] = rows
        return result

    def sampling(self, vertices: Array) -> sparse.csr_array:
        """Return the matrix from the flat `State.values` to some vertices' values, step by step."""
        size = self.numbering.size
        rows = np.arange(self.solves)[self.ends, None]
        columns = (size * rows + self.numbering.first_vertex + vertices).ravel()
        entries = np.ones(len(columns)), (np.arange(len(columns)), columns)
        return sparse.csr_array(entries, (len(columns), size * self.solves))

    def target_range(self) -> tuple[float, ...]:
        """Return the least and the greatest value of the target, or nothing if none is tracked."""
        rows = self.data.samples["target"].rows
        return (rows.min(), rows.max()) if self.observed.any() else ()

    def local_curvature(self) -> Array:
        """Return what each control that is a value adds to the Hessian's diagonal near itself."""
        if not len(controlled := self.numbering.controlled):
            return np.zeros(self.n_controls)
        masses = self._kept_mass().diagonal()[controlled - self.numbering.size]
        return self.collected(self.step_weights * masses)

    def mass(self, unobserved: float) -> sparse.csr_array:
        """Return the misfit's mass matrix, with at least this share of its top weight."""
        weights = np.maximum(self.observed, unobserved * (self.observed.max() or 1.0))
        return assembled(self.space.assemble(replace(self.data.terms, observe=weights)).mass)

    def _kept_mass(self) -> Any:
        """Return the mass matrix of the misfit on the nodes that are kept."""
        return self.assembly.nodes().system.mass

    def _lowered(self, control: Array) -> Array:
        """Return the control of the state minus the data's offset."""
        return control - self.data.offset if self.actuator.kind == "dirichlet" else control


def require_finite(values: Array) -> Array:
    """Refuse a state that left the range of floating point numbers."""
    if not np.isfinite(values).all():
        raise ProblemError("the state overflows; rescale the lengths or the data")
    return values
