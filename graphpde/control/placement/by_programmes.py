"""Judge choices of boosters in time by their linear programmes, which share their rows."""

from __future__ import annotations

from itertools import islice

import numpy as np

from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.exchange import Effort, Judge, SiteTrial
from graphpde.optimizers.linear import MOST_ROUNDS, Programme, Relaxation
from graphpde.support.arrays import Array, largest

_FINE = 1e5  # for missing a bound by the size of the states, in optima with all candidates
_TOLERANCE = 1e-6
_MOST_TRIED = 150  # sites, in one estimate of the gains
_REMEMBERED = 6  # trials whose active cuts enter an estimate


class ByProgrammes(Judge):
    """A judge for a linear programme in time. A trial's details are its active cuts.

    A node may miss its bounds for a great fine, so that choices which do can still be compared.
    """

    effort = Effort(60, 4, 0, 1, 5, 1e-4)

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates)
        objective = candidates.inflows
        self._programme = programme = Programme(objective)
        self._recent: list[Array] = []
        self._fine: float | None = None
        together = self._optimum(np.empty(0, int), tuple(range(len(candidates))))
        if together is None:
            candidates.all.solve(progress=False)  # it explains why the bounds cannot be met
        cost = abs(programme.prices) @ abs(together.control) if together else 0.0
        cost = cost or largest(programme.prices) * programme.unit or 1.0
        self._fine = _FINE * float(cost) / objective.state_size
        self._sketch = np.empty(0, int)
        if together:
            self._sketch = self._one_for_each_node(together)

    def solve(self, sites: tuple[int, ...]) -> SiteTrial:
        if not sites or not (found := self._optimum(self._cuts(), sites)):
            return SiteTrial(sites, np.inf)
        cuts = found.cuts[found.multipliers != 0]
        self._recent = [cuts, *self._recent][:_REMEMBERED]
        return SiteTrial(sites, self._programme.objective.origin.value + found.value, cuts)

    def gains(self, trial: SiteTrial, removed: int | None) -> Array:
        """Estimate each site's gain by a programme with few cuts, which never underrates it."""
        programme, size = self._programme, len(self.candidates)
        cuts = self._cuts(trial.details)
        responses = programme.responses.of(cuts // 2, np.arange(len(programme.prices)))
        is_reached = abs(responses).reshape(len(cuts), -1, size).max(axis=1, initial=0.0) > 0
        gains = np.full(size, -1e300)
        for site in np.argsort(-is_reached.sum(axis=0), kind="stable")[:_MOST_TRIED].tolist():
            if found := programme.relaxed(cuts, self._controls((*trial.sites, site)), self._fine):
                gains[site] = -found.value
        return gains

    def _optimum(self, cuts: Array, sites: tuple[int, ...]) -> Relaxation | None:
        rounds = self._programme.rounds(cuts, self._controls(sites), _TOLERANCE, self._fine)
        return [found for _, found in islice(rounds, MOST_ROUNDS)][-1]

    def _cuts(self, more: Array | None = None) -> Array:
        """Return the cuts that are likely to matter for any choice."""
        return np.unique(
            np.concatenate([self._sketch, *self._recent, *[more] * (more is not None)])
        )

    def _controls(self, sites: tuple[int, ...]) -> Array:
        return (
            np.arange(len(self._programme.prices))
            .reshape(-1, len(self.candidates))[:, sorted(set(sites))]
            .ravel()
        )

    def _one_for_each_node(self, found: Relaxation) -> Array:
        """Return the cut with the greatest multiplier at each node that has any."""
        cuts = found.cuts[np.argsort(-abs(found.multipliers), kind="stable")]
        return cuts[np.unique(cuts // 2 % len(found.misses), return_index=True)[1]]
