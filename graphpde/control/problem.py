"""A control problem: stated and checked, not yet solved."""

from __future__ import annotations

import pickle
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from graphpde.arrays import Array, LinearMap, frozen, largest
from graphpde.control.bounds import for_patch, on_patch_nodes
from graphpde.control.keywords import SOLUTION_KEYWORDS, Keywords, snapshot
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.optimizers import optimize
from graphpde.control.preconditioners import (
    INNER_SOLVERS,
    SCHUR_APPROXIMATIONS,
    BlockPreconditioner,
)
from graphpde.control.records import problem_record, read_keywords
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.result import ControlResult
from graphpde.control.state_bounds import Springs
from graphpde.control.statement import Statement
from graphpde.control.steps import NewtonSystem, Outcome, Stopping
from graphpde.control.variational import VariationalNewton
from graphpde.equations.nodes import KINDS
from graphpde.errors import ConvergenceError, ProblemError, check_choice, counted
from graphpde.fields import Field
from graphpde.fields.timed import StepField
from graphpde.portable import Packed, pack, unpack
from graphpde.progress import Progress
from graphpde.spaces import Space, space_on
from graphpde.spaces.base import Function
from graphpde.spaces.confined import on_patch
from graphpde.spaces.labelled import is_table
from graphpde.spaces.projected import Projected
from graphpde.spaces.time import in_time
from graphpde.topology import Topology
from graphpde.topology.cells import PerVertex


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

    def __new__(
        cls, graph: Graph, kind: str, keywords: Mapping[str, Any], *_: Any
    ) -> ControlProblem:
        """The discretization decides on the class."""
        from graphpde.control.spacetime.problem import SpaceTimeProblem

        word = keywords.get("discretization")
        if cls in (ControlProblem, SpaceTimeProblem):
            is_space_time = isinstance(word, str) and word == "space-time"
            cls = SpaceTimeProblem if is_space_time else ControlProblem
        return super().__new__(cls)

    def __init__(
        self,
        graph: Graph,
        kind: str,
        keywords: Mapping[str, Any],
        like: Statement | None = None,
    ) -> None:
        check_choice("kind", kind, KINDS)
        self.graph, self.kind, self._given = graph, kind, snapshot(keywords)
        self._keywords = read = Keywords.read(self._given)
        space = like.objective.equation.space if like else self._space(read)
        self._statement = Statement.read(space, kind, read, like)
        self._reduced = self._statement.objective
        self.equation, admissible = self._reduced.equation, self._reduced.admissible
        self.beta, self.time = float(read.beta), self.equation.time
        self._solver, self._preconditioner = read.choose_solver(self._reduced)
        self.bounds = self._shaped(admissible.low), self._shaped(admissible.high)

    @cached_property
    def controls(self) -> tuple[Hashable, ...]:
        return self.equation.actuator.patch.labels()

    def solve(self, **changes: Any) -> ControlResult:
        """Find the optimum. Keywords, if any, go to `replace` first.

        Raises
        ------
        ConvergenceError
            If the residual or the duality gap does not meet ``tol``. Its ``result`` is the last
            iterate.
        """
        if changes:
            return self.replace(**changes).solve()
        with Progress(self._keywords.progress, f"{self._solver} solver") as progress:
            result, failure = self._solved(self._stopping(progress))
        if failure:
            raise ConvergenceError(
                f"{self._explained(failure, result.residual, result.gap)}. The last iterate is "
                "this error's .result",
                result,
            )
        return result

    def replace(self, **changes: Any) -> ControlProblem:
        """The problem with some keywords changed. It shares what it can of this one's set-up."""
        keywords = dict(self._given)
        if changes.keys() & {"intervals", "h"}:
            keywords.update(intervals=None, h=None)
        like = self._statement if changes.keys() <= SOLUTION_KEYWORDS else None
        return type(self)(self.graph, self.kind, keywords | changes, like)

    def state(self, control: Any) -> Field:
        """The state for a control: an array like ``result.control``, a dictionary, or data."""
        vector = self._vector(control)
        return self._statement.linear_at(vector).equation.state(vector, self._keywords.progress)

    def objective(self, control: Any) -> float:
        """The objective for a control, whether or not that lies within the bounds."""
        linear = self._statement.linear_at(vector := self._vector(control))
        if projected := self._projected(control):
            return linear.equation.misfit(vector) + linear.cost.tau * sum(
                x.pieces.cost for x in projected
            )
        return linear.value(vector)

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
        free nodes. The matrix is symmetric. In time it is an operator, on all steps at once. A
        reaction is linearized at the state without control.
        """
        linear = self._statement.linear_at(np.zeros(self.equation.n_controls))
        system = OptimalitySystem(linear.equation, linear.cost)
        return _symmetric(system.apply, system.size) if self.time else system.matrix, system.rhs

    def preconditioner(self, name: str | None = None, inner: str | None = None) -> LinearOperator:
        """The inverse of a block-diagonal preconditioner for the matrix of `kkt`.

        Parameters
        ----------
        name : {"simple", "two-term", "matching", "robust", "scaled", "permuted"}
        inner : {"factorization", "amg"}
            How its blocks are inverted. Both default to the problem's own, or else as in `solve`.
        """
        objective, own = (
            self._statement.linear_at(np.zeros(self.equation.n_controls)),
            self._preconditioner,
        )
        if name is None:
            named = isinstance(own, str) and own in SCHUR_APPROXIMATIONS
            name = own if named else self._keywords.best_block(objective)
        check_choice("name", name, SCHUR_APPROXIMATIONS)
        if inner := inner or self._keywords.inner:
            check_choice("inner", inner, INNER_SOLVERS)
        system, zero = (
            OptimalitySystem(objective.equation, objective.cost),
            np.zeros(objective.cost.size),
        )
        blocks = BlockPreconditioner(system, objective, name, inner)
        return _symmetric(blocks(NewtonSystem(zero, zero, zero == 0)), system.size)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the statement, not the factorization.

        Lambdas go along, and also as their values on the mesh, for another version of Python.
        """
        try:
            pickle.dumps(self._given)
        except (pickle.PicklingError, AttributeError, TypeError):
            sampled = read_keywords(self._record(), self.graph.topology)
            return _restored, (type(self), self.graph, self.kind, sampled, pack(self._given))
        return type(self), (self.graph, self.kind, self._given)

    def __copy__(self) -> ControlProblem:
        return type(self)(self.graph, self.kind, self._given)

    def __deepcopy__(self, memo: dict[int, Any]) -> ControlProblem:
        return self.__copy__()

    def _record(self) -> dict[str, Any]:
        return problem_record(self._statement)

    def __repr__(self) -> str:
        steps = f", {counted(self.time.steps, 'step')}" if self.time else ""
        name = f"{self.kind if self.kind == 'distributed' else self.kind.title()} control"
        return (
            f"<ControlProblem: {counted(self.equation.control_shape[-1], name)}, "
            f"beta {self.beta:g}; {self.equation.space.describe()}{steps}>"
        )

    def _space(self, keywords: Keywords) -> Space:
        accurate = keywords.discretization == "variational"
        return space_on(
            self.graph.topology, keywords.intervals, keywords.h, keywords.mass, accurate
        )

    def _stopping(self, progress: Progress) -> Stopping:
        return Stopping(self._keywords.tol, self._keywords.max_iterations or 20_000, progress)

    def _explained(self, failure: str, residual: float, gap: float | None) -> str:
        also = "" if gap is None else f", the duality gap {gap:.1e}"
        return (
            f"{failure}: the residual is {residual:.1e}{also}, and tol is {self._keywords.tol:g}; "
            "raise max_iterations, tol or beta, or try another solver"
        )

    def _solved(self, stopping: Stopping) -> tuple[ControlResult, str | None]:
        outcome, linear = optimize(self._statement, stopping)
        return self._result(outcome, linear), outcome.failure

    def _result(self, outcome: Outcome, linear: ReducedObjective) -> ControlResult:
        point, history = outcome.point, outcome.history
        control, state = (
            self._control(point.control, point.trace),
            linear.equation.state(point.control),
        )
        residual = self._statement.residual(linear, point)
        return ControlResult(
            self, control, state, point.value, residual, history, self._solver, point, outcome.gap
        )

    def _shaped(self, vector: Array) -> Array:
        return frozen(vector[: self.equation.n_controls].reshape(self.equation.control_shape))

    def _control(self, vector: Array, trace: Array | None = None) -> Any:
        """A control as users get it."""
        values, patch, cost = self._shaped(vector), self.equation.actuator.patch, self._reduced.cost
        if not patch.dimension:
            return values
        functions: list[Function] = [on_patch(patch, row) for row in cost.rows(vector)]
        if trace is not None and trace.size:
            functions = list(map(Projected, self._statement.projections, cost.rows(trace)))
        return (
            StepField(self.time.times[1:], list(map(Field, functions)))
            if self.time
            else Field(functions[0])
        )

    def _projected(self, control: Any) -> list[Projected]:
        """The steps of a variational control, if it is one of a problem with the same costs."""
        frames = getattr(control, "frames", [control])
        functions = [getattr(frame, "function", None) for frame in frames]
        projections = self._statement.projections
        if len(functions) != len(projections):
            return []
        own = [
            function
            for function, projection in zip(functions, projections, strict=True)
            if isinstance(function, Projected) and function.has_costs_of(projection)
        ]
        return own if len(own) == len(projections) else []

    def _multipliers(self, linear: ReducedObjective, point: Point) -> Array | None:
        """Those of the balance, if there is one."""
        if linear.admissible.balance is None:
            return None
        if self._statement.projections:
            return VariationalNewton(linear, self._statement.projections).multipliers(point)
        return linear.admissible.multiplier(point.control, point.gradient, linear.curvature)

    def _adjoint(self, point: Point) -> Field:
        linear = self._statement.linear_at(point.control)
        loads = point.multipliers if linear.bounds else None
        return linear.equation.adjoint(point.control, loads, self._multipliers(linear, point))

    def _slopes(self, point: Point) -> Array:
        """The gradient without the L1 cost, along the steps that keep any balance."""
        multipliers = self._multipliers(self._reduced, point)
        if multipliers is None:
            return self._shaped(point.gradient.copy())
        return self._shaped(self._reduced.admissible.with_multiplier(point.gradient, multipliers))

    def _penalized(self, vector: Array) -> Point:
        linear, bounds = self._statement.linear_at(vector), self._reduced.bounds
        if not (bounds and bounds.penalty):
            return linear.at(vector)
        return linear.at(vector, Springs(bounds, bounds.penalty, np.zeros(1)).pull)

    def _is_flat(self, control: Any) -> bool:
        return isinstance(control, np.ndarray) and control.shape == (self.equation.n_controls,)

    def _vector(self, control: Any) -> Array:
        shape = self.equation.control_shape
        control = control.reshape(shape) if self._is_flat(control) else control
        if is_table(control) or getattr(control, "shape", None) != shape:
            control = for_patch(control, "the control", self.equation.actuator.patch)
        rows = in_time(control, "the control", self.time, self._row)
        vector = np.broadcast_to(rows, (1, *shape)).ravel()
        if projected := self._projected(control):
            vector = self._statement.nodal(np.concatenate([x.pieces.load for x in projected]))
        return self._levelled(vector) if self.equation.balance else vector

    def _row(self, control: Any) -> Array:
        patch = self.equation.actuator.patch
        if isinstance(control, Mapping):
            values = on_patch_nodes(control, "the control", patch, default=np.nan)
            if np.isnan(values).any():
                raise ProblemError("the control must name each of P.controls, and nothing else")
            return values
        wrong = not isinstance(control, Field | PerVertex) and np.shape(control) not in (
            (),
            patch.nodes.shape,
        )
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
        if (abs(excess) > 1e-8 * (balance.gross(vector) + abs(balance.goal))).any():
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


def _restored(cls: type, graph: Graph, kind: str, sampled: Any, packed: Packed) -> Any:
    return cls(graph, kind, unpack(packed) or sampled)


def _symmetric(apply: LinearMap, size: int) -> LinearOperator:
    def matvec(vector: Array) -> Array:
        return apply(np.asarray(vector, float).ravel())

    return LinearOperator((size, size), matvec, matvec, dtype=float)
