"""A control problem: stated and checked, not yet solved."""

from __future__ import annotations

import pickle
from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from graphpde.arrays import Array, LinearMap, frozen, places_in
from graphpde.control import solvers
from graphpde.control.active_set import LinearSolver, minimize
from graphpde.control.bounds import read_bounds
from graphpde.control.keywords import SOLUTION_KEYWORDS, Keywords, snapshot
from graphpde.control.kkt import OptimalitySystem
from graphpde.control.preconditioners import (
    INNER_SOLVERS,
    SCHUR_APPROXIMATIONS,
    BlockPreconditioner,
)
from graphpde.control.records import problem_record, read_keywords
from graphpde.control.reduced import ReducedObjective
from graphpde.control.result import ControlResult
from graphpde.equations.base import StateEquation
from graphpde.equations.statement import state_equation
from graphpde.errors import ConvergenceError, ProblemError, check_choice, counted
from graphpde.fields import Field
from graphpde.linalg import krylov
from graphpde.progress import Progress
from graphpde.spaces import Space
from graphpde.spaces.data import by_label, find_vertices, labelled, on_vertices
from graphpde.spaces.time import in_time
from graphpde.topology import Topology


class Graph(Protocol):
    """What a problem needs of a graph."""

    @property
    def topology(self) -> Topology: ...

    def _space(self, intervals: Any, h: Any, mass: str) -> Space: ...


class ControlProblem:
    """An optimal control problem. Get one from `MetricGraph.control_problem`.

    Attributes
    ----------
    graph, kind, beta, time
        As they were given.
    controls : tuple
        The labels of the controlled vertices. Control vectors follow this order.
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
        check_choice("kind", kind, ("dirichlet",))
        self.graph, self.kind, self._given = graph, kind, snapshot(keywords)
        self._keywords = Keywords.read(self._given)
        self.beta = float(self._keywords.beta)
        self.equation = equation or _state_equation(graph, self._keywords)
        self.time = self.equation.time
        self.bounds = read_bounds(self._keywords.bounds, self.equation)
        self._solver, self._preconditioner = self._keywords.choose_solver(self.bounds[0].size)
        self._reduced = ReducedObjective(self.equation, self.beta, *self.bounds)
        if self.beta == 0 and not self.equation.terms.observe.all():
            raise ProblemError(
                "with beta=0, the controls are not determined by a part of the state; "
                "give a positive beta, or leave out observe="
            )

    @cached_property
    def controls(self) -> tuple[Hashable, ...]:
        return self.graph.topology.labels.of(self.equation.controls)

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
            stopping = solvers.Stopping(tol, limit or 20_000, progress)
            linear_solver = self._linear_solver(stopping)
            point, history, failure = minimize(self._reduced, linear_solver, tol, limit or 10_000)
        result = ControlResult(
            self,
            frozen(point.control.reshape(self.equation.control_shape)),
            self.equation.state(point.control),
            point.value,
            self._reduced.residual(point),
            history,
            self._solver,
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
        gradient = self._reduced.at(self._vector(control)).gradient
        return gradient if self._is_flat(control) else gradient.reshape(self.equation.control_shape)

    def kkt(self) -> tuple[sparse.csr_array | LinearOperator, Array]:
        """The matrix and the right-hand side of the optimality system without the bounds.

        Its unknowns are the state at the free nodes, the control, and minus the adjoint at the
        free nodes. The matrix is symmetric. In time it is an operator, on all steps at once.
        """
        system = OptimalitySystem(self.equation, self.beta)
        return _symmetric(system.apply, system.size) if self.time else system.matrix, system.rhs

    def preconditioner(self, name: str | None = None, inner: str | None = None) -> LinearOperator:
        """The inverse of a block-diagonal preconditioner for the matrix of `kkt`.

        Parameters
        ----------
        name : {"simple", "two-term", "matching", "scaled"}
        inner : {"factorization", "amg"}
            How its blocks are inverted. Both default to the problem's own, or else as in `solve`.
        """
        own = self._preconditioner
        name = name or (
            own if isinstance(own, str) and own != "jacobi" else self._keywords.best_block
        )
        inner = inner or self._keywords.inner or "factorization"
        check_choice("name", name, SCHUR_APPROXIMATIONS)
        check_choice("inner", inner, INNER_SOLVERS)
        system = OptimalitySystem(self.equation, self.beta)
        everything = np.ones(len(self._reduced.low), bool)
        return _symmetric(
            BlockPreconditioner(system, self._reduced, name, inner)(everything), system.size
        )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Pickle the statement, not the factorization. Lambdas go as their values on the mesh."""
        keywords = self._given
        try:
            pickle.dumps(keywords)
        except (pickle.PicklingError, AttributeError, TypeError):
            keywords = read_keywords(self._record(), self.graph.topology)
        return type(self), (self.graph, self.kind, keywords)

    def _record(self) -> dict[str, Any]:
        return problem_record(self._keywords, self.equation, self.bounds)

    def __repr__(self) -> str:
        steps = f", {counted(self.time.steps, 'step')}" if self.time else ""
        return (
            f"<ControlProblem: {counted(len(self.equation.controls), 'Dirichlet control')}, "
            f"beta {self.beta:g}; {self.equation.space.describe()}{steps}>"
        )

    def _is_flat(self, control: Any) -> bool:
        return isinstance(control, np.ndarray) and control.shape == self._reduced.low.shape

    def _vector(self, control: Any) -> Array:
        shape = self.equation.control_shape
        control = control.reshape(shape) if self._is_flat(control) else control
        rows = in_time(control, "the control", self.time, self._row)
        return np.broadcast_to(rows, (1, *shape)).ravel()

    def _row(self, control: Any) -> Array:
        topology, controls = self.graph.topology, self.equation.controls
        if isinstance(control := labelled(control), Mapping):
            vertices, values = by_label(control, "the control", topology)
            if not np.array_equal(np.sort(vertices), np.sort(controls)):
                raise ProblemError("the control must name each of P.controls, and nothing else")
            return values[places_in(vertices, topology.n_vertices)[controls]]
        if not isinstance(control, Field) and np.shape(control) not in ((), controls.shape):
            raise ProblemError(
                f"the control has shape {np.shape(control)}; "
                f"give one value for each of the {len(controls)} in P.controls"
            )
        return on_vertices(control, "the control", topology, controls)

    def _linear_solver(self, stopping: solvers.Stopping) -> LinearSolver:
        objective, chosen = self._reduced, self._preconditioner

        def given(size: int, acts_on: str) -> LinearMap:
            if chosen is None:
                return krylov.identity
            return solvers.user_preconditioner(chosen, size, acts_on)

        if self._solver == "reduced":
            if isinstance(chosen, str):
                adaptive = self._keywords.preconditioner == "auto"
                return solvers.ReducedCG(objective, objective.scaled, stopping, adaptive)
            precondition = given(len(objective.low), "the controls")
            return solvers.ReducedCG(objective, precondition, stopping, adaptive=False)
        system = OptimalitySystem(self.equation, self.beta)
        if self._solver == "direct":
            return solvers.direct(system, stopping)
        method: Any = krylov.minres
        if self._solver == "gmres":
            restart = self._keywords.restart or int(np.clip(4e8 / system.size, 20, 200))
            self.equation.space.require_memory(
                16 * system.steps * min(restart, system.size), "GMRES"
            )
            method = partial(krylov.gmres, restart=restart)
        if isinstance(chosen, str):
            for_free = BlockPreconditioner(
                system, objective, chosen, self._keywords.inner or "factorization"
            )
            return solvers.all_at_once(objective, system, method, for_free, stopping)
        fixed = given(system.size, "the unknowns of P.kkt()")
        return solvers.all_at_once(objective, system, method, lambda _: fixed, stopping)


def _symmetric(apply: LinearMap, size: int) -> LinearOperator:
    def matvec(vector: Array) -> Array:
        return apply(np.asarray(vector, float).ravel())

    return LinearOperator((size, size), matvec, matvec, dtype=float)


def _state_equation(graph: Graph, keywords: Keywords) -> StateEquation:
    topology = graph.topology
    if keywords.controls is None:
        controls = topology.boundary
    else:
        controls = find_vertices(keywords.controls, "controls", topology)
    if not len(controls):
        reason = "the graph has no boundary" if keywords.controls is None else "controls is empty"
        raise ProblemError(
            f"{reason}, so there is nothing to control; name some vertices, as in "
            f"controls={list(topology.labels.names[:2])!r} or controls=G.sample_vertices(k)"
        )
    return state_equation(
        graph._space(keywords.intervals, keywords.h, keywords.mass),
        controls,
        source=keywords.source,
        diffusion=keywords.diffusion,
        potential=keywords.potential,
        dirichlet=keywords.dirichlet,
        robin=keywords.robin,
        flux=keywords.flux,
        time=keywords.time,
        initial=keywords.initial,
        target=keywords.target,
        observe=keywords.observe,
    )
