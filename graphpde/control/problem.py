"""A control problem: stated and checked, not yet solved."""

from __future__ import annotations

import pickle
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from graphpde.arrays import Array, LinearMap, frozen, largest, places_in
from graphpde.control.bounds import on_patch_nodes
from graphpde.control.keywords import SOLUTION_KEYWORDS, Keywords, snapshot
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.optimizers import optimize
from graphpde.control.preconditioners import (
    INNER_SOLVERS,
    SCHUR_APPROXIMATIONS,
    BlockPreconditioner,
)
from graphpde.control.records import problem_record, read_keywords
from graphpde.control.reduced import Point
from graphpde.control.result import ControlResult
from graphpde.control.state_bounds import Springs
from graphpde.control.statement import controlled_equation, reduced_objective
from graphpde.control.steps import NewtonSystem, Stopping
from graphpde.equations.base import StateEquation
from graphpde.equations.nodes import KINDS
from graphpde.errors import ConvergenceError, ProblemError, check_choice, counted
from graphpde.fields import Field
from graphpde.fields.timed import StepField
from graphpde.progress import Progress
from graphpde.spaces import space_on
from graphpde.spaces.confined import on_patch
from graphpde.spaces.data import by_label, labelled
from graphpde.spaces.time import in_time
from graphpde.topology import Topology


class Graph(Protocol):
    """What a problem needs of a graph."""

    @property
    def topology(self) -> Topology: ...


class ControlProblem:
    """An optimal control problem. Get one from `MetricGraph.control_problem`.

    Attributes
    ----------
    graph, kind, beta, time
        As they were given.
    controls : tuple
        The labels of the controlled nodes. Control vectors follow this order.
    bounds : tuple of ndarray
        The lower and upper bound of each control, infinite where there is none; in time, by step.
    """

    def __init__(
        self,
        graph: Graph,
        kind: str,
        keywords: Mapping[str, Any],
        equation: StateEquation | None = None,
    ) -> None:
        check_choice("kind", kind, KINDS)
        self.graph, self.kind, self._given = graph, kind, snapshot(keywords)
        self._keywords = read = Keywords.read(self._given)
        self.equation = equation or controlled_equation(
            space_on(graph.topology, read.intervals, read.h, read.mass), kind, read
        )
        self.beta, self.time = float(read.beta), self.equation.time
        self._reduced = reduced_objective(self.equation, read)
        self._solver, self._preconditioner = read.choose_solver(self._reduced)
        admissible = self._reduced.admissible
        self.bounds = self._shaped(admissible.low), self._shaped(admissible.high)

    @cached_property
    def controls(self) -> tuple[Hashable, ...]:
        return self.equation.space.node_labels(self.equation.actuator.patch.nodes)

    def solve(self, **changes: Any) -> ControlResult:
        """Find the optimum. Keywords, if any, go to `replace` first.

        Raises
        ------
        ConvergenceError
            If the residual does not meet ``tol``. Its ``result`` is the last iterate.
        """
        if changes:
            return self.replace(**changes).solve()
        tol, limit = self._keywords.tol, self._keywords.max_iterations
        with Progress(self._keywords.progress, f"{self._solver} solver") as progress:
            stopping = Stopping(tol, limit or 20_000, progress)
            point, history, failure = optimize(self._reduced, self._keywords, stopping)
        result = ControlResult(
            self,
            self._control(point.control),
            self.equation.state(point.control),
            point.value,
            self._reduced.residual(point),
            history,
            self._solver,
            point,
        )
        if failure:
            raise ConvergenceError(
                f"{failure}: the residual is {result.residual:.1e}, and tol is {tol:g}; raise "
                "max_iterations, tol or beta, or try another solver. The last iterate is this "
                "error's .result",
                result,
            )
        return result

    def replace(self, **changes: Any) -> ControlProblem:
        """The problem with some keywords changed. It shares what it can of this one's set-up."""
        keywords = dict(self._given)
        if changes.keys() & {"intervals", "h"}:
            keywords.update(intervals=None, h=None)
        equation = self.equation if changes.keys() <= SOLUTION_KEYWORDS else None
        return ControlProblem(self.graph, self.kind, keywords | changes, equation)

    def state(self, control: Any) -> Field:
        """The state for a control: an array like ``result.control``, a dictionary, or data."""
        return self.equation.state(self._vector(control), self._keywords.progress)

    def objective(self, control: Any) -> float:
        """The objective for a control, whether or not that lies within the bounds."""
        return self._reduced.value(self._vector(control))

    def gradient(self, control: Any) -> Array:
        """The derivatives of `objective` by the entries of the control."""
        vector, slopes = self._vector(control), self._reduced.admissible.slopes
        gradient = self._penalized(vector).gradient
        gradient = self._shaped(
            gradient if slopes is None else gradient + slopes * np.sign(vector)
        ).copy()
        return gradient.ravel() if self._is_flat(control) else gradient

    def kkt(self) -> tuple[sparse.csr_array | LinearOperator, Array]:
        """The matrix and the right-hand side of the optimality system without the bounds.

        Its unknowns are the state at the free nodes, the control, and minus the adjoint at the
        free nodes. The matrix is symmetric. In time it is an operator, on all steps at once.
        """
        system = OptimalitySystem(self.equation, self._reduced.cost)
        return _symmetric(system.apply, system.size) if self.time else system.matrix, system.rhs

    def preconditioner(self, name: str | None = None, inner: str | None = None) -> LinearOperator:
        """The inverse of a block-diagonal preconditioner for the matrix of `kkt`.

        Parameters
        ----------
        name : {"simple", "two-term", "matching", "robust", "scaled"}
        inner : {"factorization", "amg"}
            How its blocks are inverted. Both default to the problem's own, or else as in `solve`.
        """
        objective, own = self._reduced, self._preconditioner
        if name is None:
            named = isinstance(own, str) and own in SCHUR_APPROXIMATIONS
            name = own if named else self._keywords.best_block(objective)
        check_choice("name", name, SCHUR_APPROXIMATIONS)
        if inner := inner or self._keywords.inner:
            check_choice("inner", inner, INNER_SOLVERS)
        system, zero = (
            OptimalitySystem(self.equation, objective.cost),
            np.zeros(objective.cost.size),
        )
        blocks = BlockPreconditioner(system, objective, name, inner)
        return _symmetric(blocks(NewtonSystem(zero, zero, zero == 0)), system.size)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Pickle the statement, not the factorization. Lambdas go as their values on the mesh."""
        keywords = self._given
        try:
            pickle.dumps(keywords)
        except (pickle.PicklingError, AttributeError, TypeError):
            keywords = read_keywords(self._record(), self.graph.topology)
        return type(self), (self.graph, self.kind, keywords)

    def _record(self) -> dict[str, Any]:
        return problem_record(self._keywords, self._reduced)

    def __repr__(self) -> str:
        steps = f", {counted(self.time.steps, 'step')}" if self.time else ""
        name = f"{self.kind if self.kind == 'distributed' else self.kind.title()} control"
        return (
            f"<ControlProblem: {counted(self.equation.control_shape[-1], name)}, "
            f"beta {self.beta:g}; {self.equation.space.describe()}{steps}>"
        )

    def _shaped(self, vector: Array) -> Array:
        return frozen(vector[: self.equation.n_controls].reshape(self.equation.control_shape))

    def _control(self, vector: Array) -> Any:
        """A control as users get it."""
        values, patch = self._shaped(vector), self.equation.actuator.patch
        if not patch.dimension:
            return values
        if self.time is None:
            return Field(on_patch(patch, values))
        return StepField(
            self.time.times[1:], [Field(on_patch(patch, row)) for row in values], values
        )

    def _adjoint(self, point: Point) -> Field:
        objective, levels = self._reduced, None
        if objective.admissible.balance:
            levels = objective.admissible.multiplier(
                point.control, point.gradient, objective.curvature
            )
        return self.equation.adjoint(
            point.control, point.multipliers if objective.bounds else None, levels
        )

    def _penalized(self, vector: Array) -> Point:
        bounds = self._reduced.bounds
        if not (bounds and bounds.penalty):
            return self._reduced.at(vector)
        return self._reduced.at(vector, Springs(bounds, bounds.penalty, np.zeros(1)).pull)

    def _is_flat(self, control: Any) -> bool:
        return isinstance(control, np.ndarray) and control.shape == (self.equation.n_controls,)

    def _vector(self, control: Any) -> Array:
        shape = self.equation.control_shape
        control = control.reshape(shape) if self._is_flat(control) else control
        if getattr(control, "shape", None) != shape:
            control = self.graph.topology.flat(control)
        rows = in_time(control, "the control", self.time, self._row)
        vector = np.broadcast_to(rows, (1, *shape)).ravel()
        return self._levelled(vector) if self.equation.balance else vector

    def _row(self, control: Any) -> Array:
        patch = self.equation.actuator.patch
        if isinstance(control := labelled(control), Mapping):
            if patch.nodes.min() < (start := patch.space.n_nodes - self.graph.topology.n_vertices):
                raise ProblemError("give this control as an array, a function or a Field")
            vertices, values = by_label(control, "the control", self.graph.topology)
            if not np.array_equal(np.sort(vertices), np.sort(patch.nodes - start)):
                raise ProblemError("the control must name each of P.controls, and nothing else")
            return values[places_in(vertices, self.graph.topology.n_vertices)[patch.nodes - start]]
        wrong = not isinstance(control, Field) and np.shape(control) not in ((), patch.nodes.shape)
        if wrong and not patch.dimension:
            raise ProblemError(
                f"the control has shape {np.shape(control)}; "
                f"give one value for each of the {len(patch.nodes)} in P.controls"
            )
        return on_patch_nodes(control, "the control", patch)

    def _levelled(self, control: Array) -> Array:
        """The control, and the best levels for the components that float."""
        objective, balance = self._reduced, self.equation.balance
        assert balance is not None
        vector, count = objective.cost.padded(control), len(control)
        excess = balance.sums(vector) - balance.goal
        if (abs(excess) > 1e-8 * (balance.sums(abs(vector)) + abs(balance.goal))).any():
            raise ProblemError(
                "this control has no steady state: with potential 0 and no fixed value, it must "
                f"balance the source and the flux, and is off by {largest(excess):g}"
            )
        levels, previous = np.arange(len(vector)) >= count, np.empty(0)
        for _ in range(100):  # Newton's method on a convex, piecewise quadratic function
            point, bounds, springs = self._penalized(vector), objective.bounds, None
            if bounds and bounds.penalty:
                springs = (point.multipliers != 0) * bounds.weights / bounds.penalty
            curvature = objective.hessian(levels.astype(float), springs)[count:]
            if np.array_equal(curvature, previous):
                break
            vector[count:] -= point.gradient[count:] / (previous := curvature)
        return vector


def _symmetric(apply: LinearMap, size: int) -> LinearOperator:
    def matvec(vector: Array) -> Array:
        return apply(np.asarray(vector, float).ravel())

    return LinearOperator((size, size), matvec, matvec, dtype=float)
