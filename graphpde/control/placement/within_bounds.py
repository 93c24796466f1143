"""Judge inflows in a steady linear problem whose state bounds hold without any control.

Every choice is then feasible, and has no more active bounds than controls. So its problem is a
small dense one, on the few nodes whose bounds matter.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.exchange import SiteTrial
from graphpde.control.placement.low_rank import Limits, LowRank, square_root
from graphpde.support.arrays import Array, clip

_VIOLATION = 1e-9  # of the size of the states
_STIFF = 1e4  # the curvature of an active bound, over that of the rest
_ADDED = 30  # nodes in each round


class WithinBounds(LowRank):
    """A `LowRank` judge under exact state bounds. Its active bounds are nodes with multipliers."""

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates)
        objective, size = self._objective, len(candidates)
        equation, bounds = objective.equation, objective.bounds
        assert bounds is not None
        idle = objective.origin.states[0]
        self._low, self._high = bounds.low[0] - idle, bounds.high[0] - idle
        self._at_sites = equation.numbering.driven
        #: The states for a unit inflow at a site, and the state of a node for one at each site.
        self._response = cache(
            lambda site: equation.states(np.eye(1, size, site)[0], homogeneous=True)[0]
        )
        self._row = cache(lambda node: equation.pull_back(np.eye(1, len(idle), node)))
        self.effort = self.effort._replace(neighbours=2, paired=0)

    @staticmethod
    def applies(candidates: Candidates) -> bool:
        """Return whether the controls are inflows, and the control 0 meets all bounds."""
        objective = candidates.inflows
        bounds = objective.bounds
        if candidates.kind != "neumann" or bounds is None or bounds.penalty:
            return False
        may_rest = (candidates.low <= 0).all() and (candidates.high >= 0).all()
        return bool(may_rest and not bounds.excess(objective.origin.states).any())

    def _minimum(
        self, matrix: Array, slopes: Array, sites: Array
    ) -> tuple[Array, tuple[Array, ...]]:
        """Add the most violated bounds to the problem, until there are none."""
        count = len(sites)
        if not count:
            return slopes, (np.empty(0, int), slopes, np.zeros(len(self._low)))
        responses = np.array([self._response(site) for site in sites.tolist()])
        low, high = self.candidates.low[0, sites], self.candidates.high[0, sites]
        nodes, roots = self._at_sites[sites], square_root(matrix)
        while True:
            rows = np.vstack([np.eye(count), responses[:, nodes].T])
            limits = np.r_[low, self._low[nodes]], np.r_[high, self._high[nodes]]
            control, multipliers = _constrained_minimum(roots, slopes, rows, *limits)
            states = control @ responses
            excess = np.maximum(states - self._high, self._low - states)
            excess[nodes] = 0.0
            missed = np.flatnonzero(excess > _VIOLATION * self._objective.state_size)
            if not len(missed):
                break
            nodes = np.r_[nodes, missed[np.argsort(-excess[missed])[:_ADDED]]]
        on_controls, on_nodes = np.split(multipliers, [count])
        control = np.select([on_controls < 0, on_controls > 0], [low, high], control)
        return clip(control, low, high), (nodes[on_nodes != 0], on_nodes[on_nodes != 0], states)

    def _limits(self, trial: SiteTrial) -> Limits:
        """Keep the active bounds, and limit an inflow by the state's room at its site."""
        nodes, multipliers, states = trial.details[2]
        at_sites, candidates = self._at_sites, self.candidates
        sites = trial.sites or (0,)
        own = np.array([self._response(x)[at_sites[x]] for x in sites])
        inflows = self._stiffness / np.median(own * self._stiffness[list(sites)])
        low = clip((self._low - states)[at_sites] * inflows, candidates.low[0], 0.0)
        high = clip((self._high - states)[at_sites] * inflows, 0.0, candidates.high[0])
        rows = np.reshape([self._row(node) for node in nodes.tolist()], (len(nodes), len(low)))
        curvatures = [self._column(x).hessian[x] + candidates.beta for x in sites]
        return Limits(
            low, high, multipliers @ rows, np.sqrt(_STIFF * max(curvatures / own**2)) * rows
        )


def _constrained_minimum(
    roots: tuple[Array, Array, Array], slopes: Array, rows: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Minimize a quadratic over low ≤ rows x ≤ high, and return the rows' multipliers too.

    With the `square_root` of its matrix, this is the least distance problem of Lawson and Hanson,
    Solving Least Squares Problems, chapter 23. The point 0 must be feasible.
    """
    from scipy.optimize import nnls

    scale, vectors, values = roots
    basis = vectors / values / scale[:, None]
    goal = -slopes @ basis
    size = np.linalg.norm(goal) or 1.0
    has_low, has_high = np.flatnonzero(low > -np.inf), np.flatnonzero(high < np.inf)
    chosen = np.r_[has_low, has_high]
    signs = np.r_[-np.ones(len(has_low)), np.ones(len(has_high))]
    normals = signs[:, None] * rows[chosen] @ basis
    lengths = np.linalg.norm(normals, axis=1) + 1e-300
    excess = (normals @ goal - signs * np.r_[low[has_low], high[has_high]]) / size
    if not (excess > 0).any():
        return basis @ goal, np.zeros(len(rows))
    system = np.vstack([normals.T, np.maximum(excess, -2 * lengths)]) / lengths
    weights = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(chosen))[0]
    forces = size * weights / lengths / (1 - system[-1] @ weights)
    return basis @ (goal - forces @ normals), np.bincount(chosen, signs * forces, len(rows))
