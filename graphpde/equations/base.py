"""What an objective may ask of a state equation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations.conditions import Conditions
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.null_space import Balance, NullSpace
from graphpde.errors import ProblemError
from graphpde.fields import Field
from graphpde.linalg.operators import assembled
from graphpde.spaces.base import Space
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.terms import Terms


class Matrices(NamedTuple):
    """An equation on all nodes: ``operator @ y[n] − inertia @ (recurrence @ y)[n]`` is ``load[n]``.

    The operator is that of ``nodes[n]``, and n counts the solves. The misfit is
    ``Σ weights[n] y[n] · mass y[n] / 2 − Σ target[n] · y[n]``, times the length of a step and up to
    a constant. A steady equation has one solve, and no inertia.
    """

    nodes: list[Nodes]
    weights: Array
    load: Array  # on the free nodes, with all that is known moved into it
    target: Array  # on all nodes, less the mass of what is known
    inertia: sparse.csr_array | None = None
    recurrence: sparse.csr_array | None = None


class Trajectory(NamedTuple):
    """A state and its adjoint, with a row for each solve. On a mesh they have all its nodes.

    A solve's equation is K `stages` + capacity M `rates` + inertia M `accelerations` = load.
    """

    stages: Array
    adjoints: Array
    times: Array  # the state at t₀, t₁, ...; or the steady one
    rates: Array | None = None
    accelerations: Array | None = None


class State:
    """The state for a `control`; or, if it is `homogeneous`, the state's derivative along that.

    It is solved for when it is first read.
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
        """A row for each solve, and a column for each node that the equation keeps."""
        return self._solution[0]

    @property
    def at_steps(self) -> Array:
        """The rows of `values` at the ends of the steps."""
        return self.values[self.equation.ends]

    @property
    def tracked(self) -> Array:
        """What the equation needs for the misfit, in a layout of its own."""
        return self._solution[1]

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        return self.equation.forward(self.control, self.homogeneous)


class StateEquation(ABC):
    """The state as an affine function of the control, and the transpose of that function.

    Controls are flat arrays, step by step in time. The levels of floating components, if there is
    a `balance`, come after the rest. An equation that is `whole` keeps all nodes of its space, and
    another perhaps only the vertices. Since the space alone can integrate between those, the
    equation also gives the misfit ½‖y − target‖².

    A time step has one *solve* for each of the `stages` of its scheme. A steady equation is one
    step of one solve.
    """

    time: TimeGrid | None = None
    stages = 1
    null_space: NullSpace | None = None
    balance: Balance | None = None
    changes = False  # whether coefficients do, in time
    has_matrices = True  # and so an optimality system
    offset = 0.0  # see `common_offset`
    nodes: Nodes
    by_solve: list[Nodes]  # which differ from `nodes` where a reaction is linearized

    def __init__(
        self, space: Space, terms: Terms, conditions: Conditions, actuator: Actuator, whole: bool
    ) -> None:
        self.space = space
        self.terms = terms
        self.conditions = conditions
        self.actuator = actuator
        self.whole = whole
        self.steps = self.time.steps if self.time else 1
        self.tau = self.time.step if self.time else 1.0
        self.n_controls = self.steps * len(actuator.patch.nodes)
        self.ends = slice(self.stages - 1, None, self.stages)  # the solves that end the steps

    @property
    def control_shape(self) -> tuple[int, ...]:
        """The shape in which users see a control."""
        count = self.n_controls // self.steps
        return (self.steps, count) if self.time else (count,)

    @property
    def step_weights(self) -> Array:
        """The weight of each step's misfit, as a column."""
        return self.time.step * self.time.weights[1:, None] if self.time else np.ones((1, 1))

    @property
    def is_condensed(self) -> bool:
        return self.nodes.system.size < self.space.n_nodes

    @abstractmethod
    def forward(self, control: Array, homogeneous: bool) -> tuple[Array, Array]:
        """`State.values` and `State.tracked`."""

    @abstractmethod
    def misfit(self, state: State) -> float:
        """½‖y − target‖² on the observed region."""

    @abstractmethod
    def backward(self, loads: Array | None, tracked: State | None = None) -> Array:
        """The derivative by the control of ``loads · State.values``, and of a state's misfit."""

    @abstractmethod
    def adjoints(self, state: State, loads: Array | None) -> Array:
        """The adjoint of the misfit and more loads, laid out like `State.values`."""

    @abstractmethod
    def state(self, control: Array, progress: bool | None = False) -> Field:
        """The state on the whole graph."""

    @abstractmethod
    def adjoint(self, state: State, loads: Array | None, levels: Array | None) -> Field:
        """The adjoint on the whole graph, which has `levels` where it floats."""

    @abstractmethod
    def trajectory(self, state: State, loads: Array | None, levels: Array | None) -> Trajectory:
        """The state with the same adjoint. It keeps the vertices alone if `has_whole_edges`."""

    @property
    def has_whole_edges(self) -> bool:
        """Whether it is steady and condensed, so that each edge is one element."""
        return self.space.is_exact or (self.is_condensed and not self.time)

    @abstractmethod
    def target_gradient(self) -> Array:
        """The part of the misfit's gradient that comes from the target."""

    @abstractmethod
    def target_range(self) -> tuple[float, ...]:
        """The least and the greatest value of the target, or nothing if none is tracked."""

    @abstractmethod
    def on_all_nodes(self) -> StateEquation:
        """The same equation without condensation."""

    @abstractmethod
    def condensed(self) -> StateEquation | None:
        """The same equation on fewer nodes, if only its bounds have made it keep them all."""

    @property
    def _may_condense(self) -> bool:
        is_plain = self.by_solve[0] is self.nodes and self.has_matrices and not self.null_space
        return is_plain and self.terms.advection is None and self.actuator.kind != "distributed"

    @abstractmethod
    def matrices(self) -> Matrices:
        """Those of an equation that is not condensed."""

    @abstractmethod
    def inflows(self, vertices: Array) -> tuple[sparse.csr_array, Array]:
        """A matrix on the flat `State.values`, and a constant: the inflows at each step's end."""

    @abstractmethod
    def with_potential(self, potential: Array) -> StateEquation:
        """The whole equation with another potential. Only its homogeneous part is of use."""

    @abstractmethod
    def with_nodes(self, by_solve: list[Nodes]) -> StateEquation:
        """A copy with other matrices in each solve."""

    @abstractmethod
    def next_solve(self, solved: Sequence[Array]) -> tuple[Array, Array, Array]:
        """After these solves: the load on all nodes, the fixed values, and a first guess."""

    def states(self, control: Array, homogeneous: bool = False) -> Array:
        """See `State.at_steps`."""
        return State(self, control, homogeneous).at_steps

    def pull_back(self, loads: Array) -> Array:
        """The transpose of the homogeneous `states`."""
        return self.backward(self.on_solves(loads))

    def final_hessian(self, direction: Array) -> Array | None:
        """That of ½‖y(end)‖² times a direction, if there is a way without the state."""
        return None

    def final_velocity(self) -> tuple[sparse.csr_array, Array]:
        """A matrix on the flat `State.values`, and a constant: a wave's velocity at the end."""
        raise NotImplementedError

    def initial_at(self, vertices: Array) -> Array:
        """Return the given state at t = 0 at some vertices."""
        raise NotImplementedError

    def on_solves(self, rows: Array) -> Array:
        """A row for each step as one for each solve, with 0 at the inner stages."""
        if self.stages == 1:
            return rows
        result = np.zeros((self.steps * self.stages, *rows.shape[1:]))
        result[self.ends] = rows
        return result

    def sampling(self, vertices: Array) -> sparse.csr_array:
        """The matrix from the flat `State.values` to the values at some vertices, step by step."""
        size = self.nodes.system.size
        rows = np.arange(self.steps * self.stages)[self.ends, None]
        columns = (size * rows + self.nodes.first_vertex + vertices).ravel()
        entries = np.ones(len(columns)), (np.arange(len(columns)), columns)
        return sparse.csr_array(entries, (len(columns), size * self.steps * self.stages))

    def local_curvature(self) -> Array:
        """What each control adds to the Hessian's diagonal next to itself, if it is a value."""
        if not len(self.nodes.controlled):
            return np.zeros(self.n_controls)
        masses = self.nodes.system.mass.diagonal()[self.nodes.controlled]
        return (self.step_weights * masses).ravel()

    def mass(self, unobserved: float) -> sparse.csr_array:
        """The misfit's mass matrix on all nodes, with at least this share of its top weight."""
        weights = np.maximum(self.terms.observe, unobserved * (self.terms.observe.max() or 1.0))
        return assembled(self.space.assemble(replace(self.terms, observe=weights)).mass)

    def _lowered(self, control: Array) -> Array:
        """The control of the state minus its `offset`."""
        return control - self.offset if self.actuator.kind == "dirichlet" else control


def require_finite(values: Array) -> Array:
    """Refuse a state that left the range of floating point numbers."""
    if not np.isfinite(values).all():
        raise ProblemError("the state overflows; rescale the lengths or the data")
    return values
