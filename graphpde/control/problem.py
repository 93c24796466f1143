"""A control problem: stated and checked, not yet solved."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import Any, Self, Unpack

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from graphpde.control.checks import SOLUTION_KEYWORDS, Keywords, snapshot
from graphpde.control.discretization import Discretization, Found
from graphpde.control.given import is_flat, penalized
from graphpde.control.keywords import ProblemKeywords
from graphpde.control.nodal import Nodal
from graphpde.control.records import problem_record, read_keywords, warn_of_saved_samples
from graphpde.control.result import ControlResult, Graph, RunnerUp
from graphpde.control.signatures import spelled_out
from graphpde.control.spacetime.discretization import SpaceTimeElements
from graphpde.control.spacetime.result import SpaceTimeResult
from graphpde.control.state_space import StateSpace, state_space
from graphpde.control.statement import Statement
from graphpde.control.variational import Variational
from graphpde.equations.nodes import KINDS
from graphpde.equations.statement import warn_of_idle_terms
from graphpde.fields import Field
from graphpde.optimizers.outcome import Step
from graphpde.solvers import policy
from graphpde.solvers.kkt import OptimalitySystem
from graphpde.solvers.options import BLOCK_PRECONDITIONERS, INNER_SOLVERS
from graphpde.solvers.system import Monitor, NewtonSystem
from graphpde.spaces.data.types import Data
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.errors import ConvergenceError, ProblemError, check_choice, counted
from graphpde.support.portable import Packed, by_record, pack, reads, subclass_of, unpack
from graphpde.support.progress import Progress
from graphpde.topology.records import indices

DISCRETIZATIONS: dict[str, type[Discretization[Any]]] = {
    "nodal": Nodal,
    "variational": Variational,
    "space-time": SpaceTimeElements,
}
_MOST_ITERATIONS = 20_000


class ControlProblem:
    """An optimal control problem. Get one from `MetricGraph.control_problem`.

    Attributes
    ----------
    graph, kind, beta, time
        As they were given.
    controls : tuple
        The labels of the controlled nodes. Control vectors follow this order.
    bounds : tuple of ndarray
        The lower and upper bound of each control, infinite where there is none. In a time-dependent
        problem they have a row for each step.
    """

    def __init__(
        self, graph: Graph, kind: str, keywords: Mapping[str, Any], like: Statement | None = None
    ) -> None:
        check_choice("kind", kind, KINDS)
        self.graph = graph
        self.kind = kind
        self._given = snapshot(keywords)
        self._keywords = read = Keywords(self._given)
        check_choice("discretization", read.discretization, DISCRETIZATIONS)
        discretization = DISCRETIZATIONS[read.discretization]
        discretization.check(kind, read)
        space = (
            like.objective.equation.space if like else discretization.space(graph.topology, read)
        )
        self._statement = statement = Statement.read(space, kind, read, like)
        self._discretization = discretization(statement)
        self.equation = statement.objective.equation
        self.beta = float(read.beta)
        self.time = self.equation.time
        admissible = statement.objective.admissible
        self.bounds = statement.shaped(admissible.low), statement.shaped(admissible.high)

    @cached_property
    def controls(self) -> tuple[Hashable, ...]:
        """The labels of the controlled nodes."""
        return self._nodal.objective.cost.patch.labels()

    @spelled_out(ProblemKeywords, changes=True)
    def solve(self, **changes: Unpack[ProblemKeywords]) -> ControlResult[ControlProblem]:
        """Solve the problem, and return the optimal control with its state.

        Parameters
        ----------
        **changes
            Any keywords of `MetricGraph.control_problem`. They apply to this solve only.

        Returns
        -------
        ControlResult

        Raises
        ------
        ConvergenceError
            If the residual or the duality gap does not meet ``tol``. Its ``result`` is the last
            iterate.
        """
        if changes:
            return self.replace(**changes).solve()
        warn_of_idle_terms(self._keywords.values)
        with Progress(self._keywords.progress, f"{self._discretization.solver} solver") as progress:
            monitor = self._monitor(progress)
            found = self._discretization.optimize(monitor)
        result = self._discretization.result(self, found, tuple(monitor.methods))
        if found.failure:
            message = f"{self._explained(found)}. The last iterate is this error's .result"
            raise ConvergenceError(message, result)
        return result

    @spelled_out(ProblemKeywords, changes=True)
    def replace(self, **changes: Unpack[ProblemKeywords]) -> Self:
        """Return a copy of the problem with some keywords changed.

        Parameters
        ----------
        **changes
            Any keywords of `MetricGraph.control_problem`.

        Returns
        -------
        ControlProblem
            The new problem reuses this problem's factorization if only the control's costs,
            `bounds`, `penalty` or the method change.
        """
        keywords = dict(self._given)
        warn_of_saved_samples(keywords, changes)
        if changes.keys() & {"intervals", "h"}:
            keywords.update(intervals=None, h=None)
        like = self._statement if changes.keys() <= SOLUTION_KEYWORDS else None
        return type(self)(self.graph, self.kind, {**keywords, **changes}, like)

    def state(self, control: Data) -> Field:
        """Solve the state equation for a control.

        Parameters
        ----------
        control : Data
            An array like ``result.control``, a dictionary by label, or other data. If the time grid
            holds the control for several steps, its mean over those steps is taken.

        Returns
        -------
        Field or TimeField
        """
        vector = self._nodal.vector(control)
        return self._statement.linear_at(vector).equation.state(vector, self._keywords.progress)

    def objective(self, control: Data) -> float:
        """Evaluate the objective, whether or not the control lies within the bounds.

        Parameters
        ----------
        control : Data
            As for `state`.

        Returns
        -------
        float
        """
        return self._nodal.value(control)

    def gradient(self, control: Data) -> Array:
        """Return the gradient of `objective`, computed with the exact discrete adjoint.

        Parameters
        ----------
        control : Data
            As for `state`.

        Returns
        -------
        ndarray
            The derivatives with respect to the entries of the control. In a time-dependent problem
            it has a row for each step, unless the control was a flat array.
        """
        vector = self._nodal.vector(control)
        linear = self._statement.linear_at(vector)
        gradient = penalized(linear, vector).gradient
        if linear.admissible.slopes is not None:
            gradient += linear.admissible.slopes * np.sign(vector)
        gradient = self._statement.shaped(gradient) / self.equation.hold
        return gradient.ravel() if is_flat(self.equation, control) else gradient

    def kkt(self) -> tuple[sparse.csr_array | LinearOperator, Array]:
        """Return the optimality (KKT) system of the problem without its bounds.

        Its unknowns are the state at the free nodes, the control, and minus the adjoint at the
        free nodes. A reaction is linearized at the state without control.

        Returns
        -------
        matrix : scipy.sparse.csr_array or LinearOperator
            It is symmetric. In a time-dependent problem it is an operator on all steps at once.
        rhs : ndarray
        """
        system = self._optimality_system()
        return _symmetric(system.apply, system.size) if self.time else system.matrix, system.rhs

    def matrices(self) -> StateSpace:
        """Return the matrices of the equation and the costs, for LQR or model reduction elsewhere.

        For the values y at the free nodes, the equation is

            mass y′ + stiffness y = input u + input_mass u′ + load

        Up to a constant, the target's misfit and the cost of beta are together

            ½ y · observed y − target · y + ½ u · cost u
            + y · cross u + ½ u · input_observed u − input_target · u

        The second line is 0 except under Dirichlet control.

        Returns
        -------
        named tuple
            The sparse arrays ``mass``, ``stiffness``, ``input`` and ``input_mass``, which is 0
            except under Dirichlet control; ``load``; ``observed`` and ``cost``, the Hessians of the
            target's misfit by y and of beta ‖u‖²/2; and ``free``, the places of y in
            `Field.values`. The vectors ``target`` and ``input_target``, and the sparse arrays
            ``cross`` and ``input_observed``, are further attributes. Data that changes is that of
            the first step.

        Examples
        --------
        >>> import graphpde as gp
        >>> P = gp.datasets.star(3).control_problem("neumann", beta=1.0, intervals=2)
        >>> P.matrices().input.shape
        (7, 3)
        """
        if self._statement.reacts:
            raise ProblemError("matrices() is for linear equations; leave out the reaction")
        return state_space(self._nodal.objective)

    def preconditioner(self, name: str | None = None, inner: str | None = None) -> LinearOperator:
        """Build a block-diagonal preconditioner for the matrix of `kkt`.

        Parameters
        ----------
        name : {"simple", "two-term", "matching", "robust", "scaled", "permuted"}, optional
            The approximation of the Schur complement.
        inner : {"factorization", "amg"}, optional
            How its blocks are inverted. By default, `name` and `inner` are the problem's own
            keywords, or else those that `solve` would choose.

        Returns
        -------
        LinearOperator
            The preconditioner's inverse.
        """
        system = self._optimality_system()
        if name is None:
            name = policy.choose_blocks(system.objective, self._keywords.options)
        check_choice("name", name, BLOCK_PRECONDITIONERS)
        if inner := inner or self._keywords.inner:
            check_choice("inner", inner, INNER_SOLVERS)
        zero = np.zeros(system.cost.size)
        blocks = policy.block_preconditioner(system, name, inner)
        return _symmetric(blocks(NewtonSystem(zero, zero, zero == 0)), system.size)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the keywords both as they were given and as their values on the mesh."""
        return by_record(
            "problem",
            graph=self.graph,
            kind=self.kind,
            record=problem_record(self._statement),
            given=pack(self._given),
            subclass=subclass_of(self),
        )

    def __copy__(self) -> Self:
        return type(self)(self.graph, self.kind, self._given)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __repr__(self) -> str:
        steps = f", {counted(self.time.steps, 'step')}" if self.time else ""
        name = f"{self.kind if self.kind == 'distributed' else self.kind.title()} control"
        return (
            f"<ControlProblem: {counted(self.equation.control_shape[-1], name)}, "
            f"beta {self.beta:g}; {self.equation.space.describe()}{steps}>"
        )

    @property
    def _nodal(self) -> Nodal:
        """The nodal discretization. It is an error to ask for it under space-time elements."""
        if not isinstance(self._discretization, Nodal):
            raise ProblemError(
                "with discretization='space-time' the mesh of the control is made only while "
                "solving, so there is no control vector or matrix to work with; call solve(), or "
                "leave out discretization="
            )
        return self._discretization

    def _optimality_system(self) -> OptimalitySystem:
        return OptimalitySystem(
            self._statement.linear_at(np.zeros(self._nodal.objective.cost.count))
        )

    def _monitor(self, progress: Progress) -> Monitor:
        return Monitor(
            self._keywords.tol, self._keywords.max_iterations or _MOST_ITERATIONS, progress
        )

    def _explained(self, found: Found) -> str:
        also = "" if found.gap is None else f", the duality gap {found.gap:.1e}"
        return (
            f"{found.failure}: the residual is {found.history[-1].residual:.1e}{also}, and tol is "
            f"{self._keywords.tol:g}; raise max_iterations, tol or beta, or try another solver"
        )


@reads("problem")
def _unpickled(
    graph: Graph, kind: str, record: dict[str, Any], given: Packed, subclass: type | None
) -> ControlProblem:
    keywords = unpack(given) or read_keywords(record, graph.topology)
    return (subclass or ControlProblem)(graph, kind, keywords)


@reads("result")
def read_result(problem: ControlProblem, parts: dict[str, Any]) -> ControlResult[ControlProblem]:
    """Rebuild a result from the `parts` of its record, in which fields are already objects."""
    history = tuple(
        Step(
            x["objective"],
            x["residual"],
            x["active"],
            tuple(x.get("solves", [x["linear_iterations"]])),
        )
        for x in parts["history"]
    )
    labels = problem.graph.topology.labels
    make = partial(SpaceTimeResult, meshes=parts["meshes"]) if "meshes" in parts else ControlResult
    return make(
        problem=problem,
        control=parts["control"],
        state=parts["state"],
        objective=float(parts["objective"]),
        residual=float(parts["residual"]),
        history=history,
        solver=parts["solver"],
        gap=parts.get("gap"),
        methods=tuple(parts.get("methods", ())),
        _adjoint=parts["adjoint"],
        _runners_up=tuple(
            RunnerUp(labels.of(indices(vertices, len(labels), "runners-up")), float(objective))
            for vertices, objective in parts.get("runners_up", ())
        ),
    )


def _symmetric(apply: LinearMap, size: int) -> LinearOperator:
    def matvec(vector: Array) -> Array:
        if np.iscomplexobj(vector):
            return matvec(vector.real) + 1j * matvec(vector.imag)
        return apply(np.asarray(vector, float).ravel())

    return LinearOperator((size, size), matvec, matvec, dtype=float)
