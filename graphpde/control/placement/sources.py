"""Judge the places of sources in time by how well they can explain the readings."""

from __future__ import annotations

import numpy as np

from graphpde.control.placement.by_solves import BySolves
from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.exchange import Effort, SiteTrial
from graphpde.optimizers.outcome import Outcome
from graphpde.optimizers.starts import rough_minimum

_ROUGH = 1e-4  # the relative fall of the objective in one iteration at which a trial ends
_MOST_ITERATIONS = 100


class SourceSearch(BySolves):
    """A judge for inflows in time that are to explain readings, under bounds on the inflows alone.

    The estimated gains say little here, because a source nearer to a sensor gains sooner. But a few
    quasi-Newton iterations give an optimum to three digits, so many sites can be tried.
    """

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates, 0.0)
        self.effort = Effort(200, 25, 3, 1, 3, 1e-3)

    def solve(self, sites: tuple[int, ...]) -> SiteTrial:
        if not sites:
            return SiteTrial(sites, np.inf)
        nodal = self.candidates.problem(sites, _ROUGH)._nodal
        point = rough_minimum(nodal.objective, _ROUGH, _MOST_ITERATIONS)
        return SiteTrial(sites, point.value, (nodal, Outcome(point, (), None)))
