"""Judge choices in a steady linear problem from a few columns of its Hessian."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.exchange import Effort, Judge, SiteTrial
from graphpde.control.placement.sketch import sketch
from graphpde.support.arrays import Array, clip

_ROWS = 48
_EXACT_ROWS = 400
_MOST_PAIRS = 12 * 10**6
_COLLINEAR = 1e-10


class _Column(NamedTuple):
    """The effects of a unit inflow at one site on all sites.

    `values` and `adjoint` are needed only for Dirichlet control.
    """

    hessian: Array
    values: Array
    adjoint: Array  # the value at this site, for a unit inflow at each site


class Limits(NamedTuple):
    """The bounds of a further control at each site, and the effect of active state bounds on it.

    Those add `slopes` to the gradient, and the product of `rows` with themselves to the Hessian.
    """

    low: Array
    high: Array
    slopes: Array | float
    rows: Array


class LowRank(Judge):
    """A judge for steady linear problems, which works with a few columns of the Hessian.

    The misfit is a quadratic in the inflows q. A Neumann control is q, and a Dirichlet control is
    the value that q causes. A trial's details are its controls, its inflows, and its active bounds.
    """

    def __init__(self, candidates: Candidates) -> None:
        super().__init__(candidates)
        self._objective = objective = candidates.inflows
        self._by_value = candidates.kind == "dirichlet"
        self._origin = objective.misfit_at(np.zeros(len(candidates)))
        self._columns: dict[int, _Column] = {}
        is_small = len(candidates) <= 500
        neighbours = 2 if is_small or self._by_value else 0
        seeks_sources = not (self._by_value or objective.equation.observed.any())
        gain = 1e-5 if is_small else 5e-4
        self.effort = Effort(1000, 12 if is_small else 4, neighbours, 3, 8, gain, 5 * seeks_sources)

    def solve(self, sites: tuple[int, ...]) -> SiteTrial:
        candidates = self.candidates
        chosen = np.array(sites, int)
        count = len(chosen)
        columns = [self._column(site) for site in sites]
        hessian = np.reshape([x.hessian[chosen] for x in columns], (count, count))
        slopes = self._origin.gradient[chosen]
        prices = candidates.prices[0, chosen]
        inflows = np.eye(count)
        idle = np.zeros(count)  # the inflows of the control 0
        if self._by_value:
            inflows = np.linalg.pinv(
                np.reshape([x.values[chosen] for x in columns], (count, count)).T
            )
            idle = -inflows @ self._values[chosen]
        control, active = self._minimum(
            inflows.T @ hessian @ inflows + candidates.beta * np.eye(count),
            inflows.T @ (slopes + hessian @ idle) + prices,
            chosen,
        )
        q = idle + inflows @ control
        value = self._origin.value + q @ (slopes + hessian @ q / 2)
        value += control @ (prices + candidates.beta * control / 2)
        return SiteTrial(sites, float(value), (control, q, active))

    def _minimum(self, matrix: Array, slopes: Array, sites: Array) -> tuple[Array, Any]:
        """Return the admissible minimum of a quadratic, and what `_limits` needs to know of it."""
        low, high = self.candidates.low[0, sites], self.candidates.high[0, sites]
        return _box_minimum(matrix, slopes, low, high), None

    def _limits(self, trial: SiteTrial) -> Limits:
        """Return what the constraints mean for a further control."""
        low, high = self.candidates.low[0], self.candidates.high[0]
        return Limits(low, high, 0.0, np.empty((0, len(low))))

    def gains(self, trial: SiteTrial, removed: int | None) -> Array:
        """Estimate each site's gain from the slope and the curvature of an inflow there.

        An inflow t at a site comes with inflows −t `answers` at the chosen sites, which so keep
        their optimum or their value. The curvature in this direction is exact in the part that it
        shares with the removed site, and the sketch gives the rest.
        """
        candidates = self.candidates
        beta = candidates.beta
        control, q, _ = trial.details
        limits = self._limits(trial)
        sites = np.array(trial.sites, int)
        size = len(candidates)
        hessians, values, adjoints = self._stacked(trial.sites)
        slopes = self._origin.gradient + q @ hessians + limits.slopes
        hessians += limits.rows[:, sites].T @ limits.rows
        if self._by_value:
            inverse = np.linalg.pinv(adjoints[:, sites])
            answers = inverse @ adjoints
            slopes -= slopes[sites] @ answers
        else:
            is_free = (control > candidates.low[0, sites]) & (control < candidates.high[0, sites])
            sites, hessians = sites[is_free], hessians[is_free]
            answers = np.linalg.pinv(hessians[:, sites] + beta * np.eye(len(sites))) @ hessians

        rows = np.vstack([self._sketch, limits.rows]) if len(limits.rows) else self._sketch
        known = np.zeros(size)
        basis, weights = rows[:, sites], answers
        if removed is not None:
            shared = self._column(removed).hessian - answers[:, removed] @ hessians
            shared += limits.rows[:, removed] @ limits.rows
            shared -= shared[sites] @ answers
            if shared[removed] > 0:
                known = shared**2 / shared[removed]
                basis = np.column_stack([basis, rows[:, removed] - basis @ answers[:, removed]])
                weights = np.vstack([answers, shared / shared[removed]])
        # Sensors may feel one site 1e12 times as much as another, so each has its own rounding.
        rounding = np.einsum("ij,ij->j", rows, rows)
        rest = basis @ weights
        rest -= rows
        curvatures = known + np.einsum("ij,ij->j", rest, rest)
        curvatures += 1e-14 * rounding + 1e-28 * rounding.max()

        response: Array | float = 1.0
        start: Array | float = 0.0
        if self._by_value:
            start = self._values + q @ values
            response = self._responses(sites, inverse, removed, answers, values)
        else:
            curvatures += beta * np.einsum("ij,ij->j", answers, answers)
        # In terms of the control v = start + response t:
        slopes /= response
        curvatures /= response**2
        total = curvatures + beta + 1e-300
        prices = candidates.prices[0]
        v = clip((curvatures * start - slopes - prices) / total, limits.low, limits.high)
        return -(v - start) * (slopes + curvatures * (v - start) / 2) - v * (prices + beta * v / 2)

    def pairs(self, trial: SiteTrial, share: float) -> list[tuple[int, int]]:
        """Return the pairs of further sites that promise the greatest gain together.

        The least squares problem for two more inflows, while the others adapt, has a closed form.
        """
        candidates = self.candidates
        sites = list(trial.sites)
        size = len(candidates)
        slopes = self._origin.gradient + trial.details[1] @ self._stacked(trial.sites)[0]
        basis = np.linalg.qr(self._sketch[:, sites])[0]
        rows = self._sketch - basis @ (basis.T @ self._sketch)
        norms = np.sqrt(np.einsum("ij,ij->j", rows, rows) + candidates.beta + 1e-300)
        rows = rows / norms
        alone = -(slopes + candidates.prices[0]) / norms
        low, high = candidates.low[0] * norms, candidates.high[0] * norms
        low[sites] = np.inf

        def best_partner(site: int, cosines: Array) -> tuple[float, int, int]:
            partner = (alone - cosines * alone[site]) / np.maximum(1 - cosines**2, _COLLINEAR)
            own = alone[site] - cosines * partner
            gains = own * alone[site] + partner * alone
            gains *= (partner >= low) & (partner <= high) & (own >= low[site]) & (own <= high[site])
            gains[site] = 0.0
            return gains.max(), site, int(gains.argmax())

        firsts = range(0, size, int(np.ceil(size**2 / (share * _MOST_PAIRS))))
        found = sorted((best_partner(x, rows[:, x] @ rows) for x in firsts), reverse=True)
        return [(a, b) for gain, a, b in found[: 2 * self.effort.tries] if gain > 0]

    def _responses(
        self, sites: Array, inverse: Array, removed: int | None, answers: Array, values: Array
    ) -> Array:
        """Estimate the value that a unit inflow causes at its own site, with the controls held."""
        stiffness = self._stiffness
        if removed is not None:
            own = self._column(removed).values[removed] - answers[:, removed] @ values[:, removed]
            return (abs(own) * stiffness[removed] or 1.0) / stiffness
        return np.median(stiffness[sites] / inverse.diagonal() if len(sites) else 1.0) / stiffness

    def _stacked(self, sites: tuple[int, ...]) -> list[Array]:
        columns = [self._column(site) for site in sites]
        size = len(self.candidates)
        sizes = size, size * self._by_value, size * self._by_value
        return [np.reshape([x[k] for x in columns], (len(sites), n)) for k, n in enumerate(sizes)]

    def _column(self, site: int) -> _Column:
        if site not in self._columns:
            objective = self._objective
            equation = objective.equation
            unit = np.zeros(len(self.candidates))
            unit[site] = 1.0
            values = adjoint = np.empty(0)
            if self._by_value:
                driven = equation.numbering.driven
                values = adjoint = equation.states(unit, homogeneous=True)[0, driven]
                if not equation.assembly.nodes().operator.symmetric:
                    adjoint = equation.pull_back(np.eye(1, equation.numbering.size, driven[site]))
            self._columns[site] = _Column(objective.misfit_hessian(unit), values, adjoint)
        return self._columns[site]

    @cached_property
    def _sketch(self) -> Array:
        return sketch(self._objective, _ROWS, _EXACT_ROWS)

    @cached_property
    def _values(self) -> Array:
        """The state at the sites without control."""
        equation = self._objective.equation
        return equation.states(self._origin.control)[0, equation.numbering.driven]

    @cached_property
    def _stiffness(self) -> Array:
        nodes = self._objective.equation.assembly.nodes()
        return nodes.operator.diagonal()[nodes.driven]


def square_root(matrix: Array) -> tuple[Array, Array, Array]:
    """Return s, V and r, such that a semidefinite matrix is about diag(s) V diag(r²) Vᵀ diag(s)."""
    diagonal = abs(matrix.diagonal())
    scale = np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max() or 1.0))
    squares, vectors = linalg.eigh(matrix / np.outer(scale, scale), check_finite=False)
    return scale, vectors, np.sqrt(np.maximum(squares, 1e-14))


def _box_minimum(matrix: Array, slopes: Array, low: Array, high: Array) -> Array:
    """Minimize ½ x · matrix x + slopes · x over low ≤ x ≤ high, for a few unknowns."""
    if not len(slopes):
        return slopes
    scale, vectors, roots = square_root(matrix)
    goal = -(slopes / scale) @ vectors / roots
    x = vectors @ (goal / roots) / scale
    if ((x >= low) & (x <= high)).all():
        return x
    from scipy.optimize import lsq_linear

    size = np.linalg.norm(goal) or 1.0
    unit = size / scale
    limits = low / unit, np.maximum(high / unit, np.nextafter(low / unit, np.inf))
    found = lsq_linear((vectors * roots).T, goal / size, limits, method="bvls")
    return np.choose(
        found.active_mask.astype(int) + 1, [low, clip(found.x * unit, low, high), high]
    )
