"""Judge choices of sites by solving the control problem for each.

This serves time-dependent problems, reactions and state bounds.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from graphpde.control.given import penalized
from graphpde.control.nodal import Nodal
from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.exchange import Effort, Judge, SiteTrial
from graphpde.control.placement.sketch import sketch
from graphpde.objectives.objective import Point
from graphpde.objectives.reduced import ReducedObjective
from graphpde.support.arrays import Array
from graphpde.support.errors import ConvergenceError, ProblemError
from graphpde.support.progress import Progress

#: Up to so many candidates, the search is more thorough.
FEW = 200
_TOLERANCE = 1e-6
_ROWS = 12
_EXACT_ROWS = 40


class BySolves(Judge):
    """A judge that solves the control problem for each choice of sites.

    Exact state bounds become a penalty, so that choices which miss them can still be compared. The
    state then exceeds them by about the share `slack` of its size.
    """

    def __init__(self, candidates: Candidates, slack: float) -> None:
        super().__init__(candidates)
        objective = candidates.inflows
        bounds = objective.bounds
        self._penalty = (bounds.penalty or slack / objective.state_stiffness) if bounds else 0.0
        self._objective = self._softened(objective)
        is_small = len(candidates) <= FEW
        self.effort = Effort(120, 3, 3, 1, 5, 1e-5) if is_small else Effort(60, 1, 1, 0, 2, 5e-3)

    def solve(self, sites: tuple[int, ...]) -> SiteTrial:
        if not sites:
            return SiteTrial(sites, np.inf)
        try:
            problem = self.candidates.problem(sites, _TOLERANCE)
            statement = problem._statement
            nodal = Nodal(replace(statement, objective=self._softened(statement.objective)))
            found = nodal.optimize(problem._monitor(Progress(False, "")))
        except (ConvergenceError, ProblemError):  # such as when these controls do not fix the state
            return SiteTrial(sites, np.inf)
        return SiteTrial(sites, found.point.value, (nodal, found))

    def gains(self, trial: SiteTrial, removed: int | None) -> Array:
        """Estimate each site's gain by one step of steepest descent, with a sketched curvature."""
        candidates = self.candidates
        objective = self._objective
        point, slopes = self._slopes(trial)
        cost = 0.0
        if candidates.kind == "neumann":
            slopes = slopes + candidates.prices
            slopes = slopes * np.where(slopes < 0, candidates.high > 0, candidates.low < 0)
            cost = candidates.beta * objective.cost.tau
        if bounds := objective.bounds:
            rows = sketch(
                objective,
                _ROWS,
                _EXACT_ROWS,
                (point.multipliers != 0) * bounds.weights / self._penalty,
            )
        else:
            rows = self._sketch
        squares = (slopes**2).sum(axis=0)
        along = np.einsum("rtn,tn->rn", rows.reshape(len(rows), *slopes.shape), slopes)
        curvatures = (along**2).sum(axis=0) + cost * squares
        lengths = squares / (curvatures + 1e-28 * curvatures.max() + 1e-300)
        if candidates.kind == "neumann":
            room = np.where(slopes < 0, candidates.high, -candidates.low).max(axis=0)
            lengths = np.minimum(lengths, room / np.maximum(abs(slopes).max(axis=0), 1e-100))
        return lengths * (squares - lengths * curvatures / 2)

    def _slopes(self, trial: SiteTrial) -> tuple[Point, Array]:
        """Return a trial's point, and the misfit's gradient by the inflows at all sites."""
        objective = self._objective
        equation = objective.equation
        if trial.details is None:
            point = penalized(objective, np.zeros(equation.n_controls))
            return point, objective.cost.rows(point.gradient - objective.cost.linear)
        nodal, found = trial.details
        adjoint = np.atleast_2d(nodal.adjoint(found).at_vertices())
        slopes = equation.tau * adjoint[-equation.steps :, self.candidates.vertices]
        return found.point, objective.cost.rows(equation.collected(slopes))

    @cached_property
    def _sketch(self) -> Array:
        return sketch(self._objective, _ROWS, _EXACT_ROWS)

    def _softened(self, objective: ReducedObjective) -> ReducedObjective:
        if objective.bounds is None:
            return objective
        return replace(objective, bounds=replace(objective.bounds, penalty=self._penalty))
