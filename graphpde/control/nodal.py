"""The nodal discretization: the control has a value at each node where it acts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from graphpde.control.checks import Keywords
from graphpde.control.discretization import Discretization, Figures
from graphpde.control.given import read_control, with_best_levels
from graphpde.control.result import ControlResult, P
from graphpde.control.sensitivity import Optimum
from graphpde.control.statement import Statement
from graphpde.fields import Field
from graphpde.linalg.operators import each
from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.optimizers.certificate import relative_gap
from graphpde.optimizers.convex import minimize
from graphpde.optimizers.outcome import Outcome
from graphpde.optimizers.sqp import SQP
from graphpde.optimizers.starts import Span, prolonged
from graphpde.solvers import policy
from graphpde.solvers.system import Monitor
from graphpde.spaces import space_on
from graphpde.spaces.base import Space
from graphpde.support.arrays import Array
from graphpde.support.errors import ConvergenceError, ProblemError
from graphpde.topology import Topology

_MOST_STEPS = 10_000
_MOST_SQP_STEPS = 500
_COARSE_TOL = 1e-6  # on a mesh that only gives a start


class Nodal(Discretization[Outcome]):
    """The discretization in which the control has one value at each of its nodes.

    The state is a function of the control, so any control has an objective and a gradient.
    """

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement)
        self.objective = statement.objective
        self.solver = self.keywords.options.implied_solver(self.objective.cost.count)

    @classmethod
    def check(cls, kind: str, keywords: Keywords) -> None:
        if keywords.refine:
            raise ProblemError(
                "refine= applies only to discretization='space-time'; choose that discretization, "
                "or leave out refine="
            )

    @classmethod
    def space(cls, topology: Topology, keywords: Keywords) -> Space:
        return space_on(topology, keywords.intervals, keywords.h, keywords.mass)

    def optimize(self, monitor: Monitor, near: Point | None = None) -> Outcome:
        limit = self.keywords.max_iterations or _MOST_STEPS
        near = near or self._coarse_optimum(monitor)
        if not self.statement.reacts:
            outcome = self._minimize(self.objective, near, monitor, limit)
            if outcome.gap is None:
                return outcome._replace(gap=relative_gap(self.objective, outcome.point))
            return outcome
        first = self._first_iterate(near)

        def inner(
            model: ReducedObjective, start: Point | None, monitor: Monitor, limit: int
        ) -> Outcome:
            return self._minimize(model, start or (first if near else None), monitor, limit)

        monitor.choose("sequential quadratic programming", "the equation has a reaction")
        method = SQP(self.objective, inner, self._residual, monitor)
        return method.minimize(first, min(limit, _MOST_SQP_STEPS))

    def result(self, problem: P, found: Outcome, methods: tuple[str, ...]) -> ControlResult[P]:
        point = found.point
        linear = self._linear(found)
        return ControlResult(
            problem=problem,
            control=self.control(point),
            state=linear.equation.state(point.control),
            objective=point.value,
            residual=self._residual(linear, point),
            history=found.history,
            solver=self.solver,
            gap=found.gap,
            methods=methods,
            _adjoint=partial(self.adjoint, found._replace(linearized=linear)),
            _optimum=partial(self._optimum, found._replace(linearized=linear)),
        )

    def figures(self, found: Outcome) -> Figures:
        point = found.point
        support = np.atleast_2d(np.asarray(self.control(point))).any(axis=0).sum()
        misfit = self._linear(found).misfit(point.control)
        return Figures(point.value, misfit, self._norm(point), int(support))

    def start_near(self, earlier: Sequence[Outcome], span: Span) -> Point | None:
        objective = self.objective
        is_free = objective.admissible.is_everything and not objective.admissible.balance
        is_quadratic = is_free and not objective.bounds and not self.statement.reacts
        if earlier and is_quadratic and objective.cost.beta and not earlier[-1].point.trace.size:
            return span.minimum(objective, earlier[-1].point.control)
        return earlier[-1].point if earlier else None

    def light(self, found: Outcome) -> Outcome:
        return found._replace(linearized=None)

    def control(self, point: Point) -> Array | Field:
        """Return the control of a point in the form that users get."""
        return self.statement.shown(point.control)

    def adjoint(self, found: Outcome) -> Field:
        point, linear, levels = self._optimum(found)
        return linear.equation.adjoint(*linear.adjoint_data(point), levels)

    def _optimum(self, found: Outcome) -> Optimum:
        linear = self._linear(found)
        levels = self._levels(linear, found.point) if linear.admissible.balance else None
        return Optimum(found.point, linear, levels)

    def slopes(self, point: Point) -> Array:
        """Return the gradient without the L1 cost, along the steps that keep any balance."""
        admissible = self.objective.admissible
        if admissible.balance is None:
            return point.gradient
        return admissible.with_multiplier(point.gradient, self._levels(self.objective, point))

    def vector(self, control: Any) -> Array:
        """Convert a control in any form that users give into a vector with the best levels."""
        return with_best_levels(self.objective, read_control(self.objective.equation, control))

    def value(self, control: Any) -> float:
        vector = self.vector(control)
        return self.statement.linear_at(vector).value(vector)

    def _linear(self, found: Outcome) -> ReducedObjective:
        return found.linearized or self.statement.linear_at(found.point.control)

    def _levels(self, linear: ReducedObjective, point: Point) -> Array:
        """Return the multipliers of the balance, which are the levels of the adjoint."""
        return linear.admissible.multiplier(point.control, point.gradient, linear.curvature)

    def _norm(self, point: Point) -> float:
        cost = self.objective.cost
        rows = cost.rows(point.control)
        return float(np.sqrt(cost.tau * np.vdot(rows, each(cost.block, rows))))

    def _residual(self, linear: ReducedObjective, point: Point) -> float:
        return linear.residual(point)

    def _first_iterate(self, near: Point | None) -> Point:
        return near or Point(self.objective.project(np.zeros(self.objective.cost.size)))

    def _minimize(
        self, objective: ReducedObjective, near: Point | None, monitor: Monitor, limit: int
    ) -> Outcome:
        """Solve a problem whose equation is linear."""
        return minimize(objective, self.keywords.options, monitor, limit, near)

    def _wants_coarse_start(self) -> bool:
        return policy.wants_coarse_start(
            self.objective, self.keywords.options, is_variational=False
        )

    def _coarse_optimum(self, monitor: Monitor) -> Point | None:
        """Return a starting point from the optimum on a coarser mesh, or None.

        There is none if data is tied to the nodes, as arrays and a grid's labels are.
        """
        if not (self._wants_coarse_start() and (space := self.objective.equation.space.coarser())):
            return None
        try:
            coarse = type(self)(Statement.read(space, self.statement.kind, self.keywords))
            outcome = coarse.optimize(replace(monitor, tol=max(monitor.tol, _COARSE_TOL)))
        except (ProblemError, ConvergenceError):
            return None
        monitor.choose("a start from a coarser mesh", "active sets would move by a layer at a time")
        return (
            None if outcome.failure else prolonged(outcome.point, coarse.objective, self.objective)
        )
