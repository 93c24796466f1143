"""Judge inflows in a time-dependent linear problem by products with the Hessian of all sites."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from graphpde.control.placement.by_solves import BySolves
from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.exchange import SiteTrial
from graphpde.objectives.objective import Point
from graphpde.optimizers.projected import Budgeted, minimize
from graphpde.support.arrays import Array, clip, dot
from graphpde.support.progress import Progress

_MOST_ITERATIONS = 200


class ByProducts(BySolves):
    """A judge whose trials share one equation, and start from the controls of earlier ones.

    A trial's details are the misfit's gradient by the inflows at all sites.
    """

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates, 0.0)
        cost = self._objective.cost
        self._origin = self._objective.misfit_at(np.zeros(cost.size))
        self._latest = cost.rows(np.zeros(cost.size))  # the last optimal inflow of each site
        self._last: tuple[int, ...] = ()
        self._tol = self.effort.gain**0.5 / 20  # the objective's error is about its square

    def solve(self, sites: tuple[int, ...]) -> SiteTrial:
        if not sites:
            return SiteTrial(sites, np.inf)
        candidates, objective, chosen = self.candidates, self._objective, list(sites)
        cost, origin = objective.cost, self._origin
        weights, prices, low, high = (
            x[:, chosen].ravel()
            for x in (cost.rows(cost.weights), candidates.prices, candidates.low, candidates.high)
        )
        gradients = [origin.gradient]

        def function(control: Array) -> tuple[float, Callable[[], Array]]:
            whole = np.zeros(cost.size)
            cost.rows(whole)[:, chosen] = control.reshape(cost.steps, -1)
            gradients[0] = gradient = origin.gradient + objective.misfit_hessian(whole)
            effort = candidates.beta * weights * control
            change = dot(whole, origin.gradient + gradient) / 2
            slopes = cost.rows(gradient)[:, chosen].ravel() + effort + prices
            return change + dot(control, effort / 2 + prices), lambda: slopes

        start = self._latest[:, chosen]
        if self._last:  # a new site starts like the typical one
            start[:, ~start.any(axis=0)] = np.median(self._latest[:, self._last], axis=1)[:, None]
        region, bar = Budgeted(low, high, weights), Progress(False, "")
        found = minimize(
            function, region, clip(start.ravel(), low, high), self._tol, _MOST_ITERATIONS, bar
        )
        self._latest[:, chosen], self._last = found.x.reshape(cost.steps, -1), sites
        return SiteTrial(sites, origin.value + found.value, gradients[0])

    def _slopes(self, trial: SiteTrial) -> tuple[Point, Array]:
        gradient = self._origin.gradient if trial.details is None else trial.details
        return self._origin, self._objective.cost.rows(gradient)
