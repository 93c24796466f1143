"""Minimize a fit's objective, with its exact gradient and the Gauss-Newton matrix JᵀJ + beta I.

A few factors take Levenberg-Marquardt steps in a trust region. For many, the matrix preconditions
SciPy's L-BFGS. The misfit is then added to its diagonal, so that no logarithm moves by much more
than 1 in a step and exact data is still fitted at second order (Yamashita and Fukushima, 2001).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from graphpde.control.fitting.model import FEW, Model, Trial
from graphpde.support.arrays import Array, LinearMap, largest
from graphpde.support.errors import ConvergenceError, ProblemError
from graphpde.support.progress import Progress

_WIDEST = 35.0  # the largest logarithm; beyond it, rounding in the others hides a coefficient
_LONGEST = 5.0  # the longest step in a logarithm
_CORRECTIONS = 4
_RESTARTS = 4
_NO_STEP = 1e-10
_ROUNDING = 1e-6  # a step that may fail to lower the objective in floating point


class SearchResult(NamedTuple):
    """The end of a search: its last trial, its number of steps, and whether it is a minimum."""

    trial: Trial
    steps: int
    is_minimum: bool
    # Whether some factor changes the state far less than the residuals.
    has_flat_factor: bool = False


def minimize(model: Model, limit: int, bar: Progress) -> SearchResult:
    """Search from the first guess. If the fit is poor, search again from other powers of ten.

    Far from the truth, the state hardly depends on a coefficient, and no derivative shows the way.
    """
    guess = model.trial(np.zeros(model.size))
    best = _search(guess, limit, bar)
    for attempt in range(_RESTARTS):
        if not _is_poor(best) or best.steps >= limit:
            break
        start = best.trial if attempt else guess
        if (other := _best_powers_of_ten(start, bar)) is start:
            if attempt:
                break
            continue
        found = _search(other, limit - best.steps, bar)
        steps = best.steps + found.steps
        is_better = found.trial.objective < 0.99 * best.trial.objective
        best = (found if is_better else best)._replace(steps=steps)
        if attempt and not is_better:
            break
    return best


def _is_poor(found: SearchResult) -> bool:
    trial = found.trial
    error = np.sqrt(2 * trial.misfit)
    is_suspect = error > 0.3 * trial.spread or found.has_flat_factor or not found.is_minimum
    return bool(is_suspect and error > max(trial.rounding, trial.model.tol * trial.spread))


def _best_powers_of_ten(start: Trial, bar: Progress) -> Trial:
    """Scale each coefficient as a whole by the best power of ten, and then one against another."""
    model = start.model
    owners = np.repeat(np.eye(len(model.factors)), [len(x) for x in model.factors], axis=1)
    best = start
    for direction in [*owners, *(first - second for first, second in combinations(owners, 2))]:
        centre = best
        for decade in (np.log(10), -np.log(10)):
            x = centre.x
            while trial := _tried(model, x := x + decade * direction):
                bar.step()
                if trial.objective < 0.999 * best.objective:
                    best = trial
                elif trial.objective > 1e4 * centre.objective:
                    break
    return best


def _search(trial: Trial, limit: int, bar: Progress) -> SearchResult:
    """Find the local minimum that lies downhill."""
    model = trial.model
    jacobian = trial.jacobian()
    if jacobian is not None and model.size <= FEW:
        return _in_trust_region(trial, jacobian, limit, bar)
    if jacobian is not None and model.size > len(jacobian):
        return SearchResult(*_along_the_valley(trial, jacobian, limit, bar))
    steps = 0
    while not _is_exact(trial):
        root = _inverse_root(jacobian, model.beta + trial.misfit)
        slope = root(trial.gradient)
        move = largest(root(slope))
        if slope @ slope <= model.tol * trial.objective or move <= _NO_STEP:
            break
        if steps >= limit:
            return SearchResult(trial, steps, False)
        patience = 200 if jacobian is None else 12  # a Jacobian is kept for about what it cost
        better, taken = _descend(
            trial, root, float(np.linalg.norm(slope)), min(patience, limit - steps), bar
        )
        steps += taken
        if better is trial:
            return SearchResult(
                trial, steps, move <= _ROUNDING or _is_lost(trial, float(slope @ slope))
            )
        trial = better
        jacobian = trial.jacobian()
    return SearchResult(trial, steps, True)


def _is_exact(trial: Trial) -> bool:
    allowed = max(trial.model.tol * trial.spread, 1e-15 * float(np.linalg.norm(trial.observed)))
    return 2 * trial.objective <= allowed**2


def _is_lost(trial: Trial, decrease: float) -> bool:
    """Return whether so small a decrease of the objective is lost in its rounding errors."""
    return bool(decrease <= trial.rounding * (np.sqrt(2 * trial.misfit) + trial.rounding))


def _in_trust_region(
    trial: Trial, jacobian: Array | None, limit: int, bar: Progress
) -> SearchResult:
    """Take Levenberg-Marquardt steps, whose length follows how well the model predicts them."""
    model = trial.model
    radius = 1.0
    steps = 0
    while True:
        assert jacobian is not None
        is_flat = bool((jacobian**2).sum(axis=0).min() < 1e-4 * trial.misfit)
        found = SearchResult(trial, steps, True, is_flat)
        if _is_exact(trial):
            return found
        best_step = _bounded_steps(jacobian, trial.gradient, model.beta)
        step, attainable = best_step(1.0)
        if attainable <= model.tol * trial.objective / 2 or largest(step) <= _NO_STEP:
            return found
        if steps >= limit:
            return found._replace(is_minimum=False)
        while True:
            step, promised = best_step(radius)
            length = float(np.linalg.norm(step))
            other = _tried(model, trial.x + step)
            share = (trial.objective - other.objective) / promised if other else -np.inf
            if share < 0.25:
                radius = length * max(0.1, 1 / (2 - share) - 0.1)
            elif share > 0.5:
                radius = min(max(radius, 2 * length), _LONGEST)
            if other and share > 1e-4:
                break
            if _is_lost(trial, attainable):
                return found
            if radius <= _ROUNDING:  # all that is left of the change is rounding
                is_noise = other and attainable <= 100 * (other.objective - trial.objective)
                return found._replace(
                    is_minimum=bool(is_noise) or largest(best_step(1.0)[0]) < 1e-5
                )
        trial = other
        jacobian = trial.jacobian()
        steps += 1
        bar.step()


def _bounded_steps(
    jacobian: Array, gradient: Array, beta: float
) -> Callable[[float], tuple[Array, float]]:
    """Return a function from a radius to the model's best step within it, and its decrease."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(jacobian, "r"))
    curvatures = np.pad(values, (0, len(gradient) - len(values))) ** 2 + beta
    slopes = vectors @ gradient

    def best_step(radius: float) -> tuple[Array, float]:
        damping = max(1e-16 * curvatures[0], 1e-8 * largest(slopes) / radius, 1e-300)
        while np.linalg.norm(step := -slopes / (curvatures + damping)) > 1.2 * radius:
            damping *= max(np.linalg.norm(step) / radius, 1.2)
        return step @ vectors, -float(step @ (slopes + curvatures * step / 2))

    return best_step


def _inverse_root(jacobian: Array | None, shift: float) -> LinearMap:
    """Return the map (JᵀJ + shift I)^(−1/2), where J is the `jacobian`, or 0 without one."""
    if jacobian is None:
        return lambda v: v / np.sqrt(shift)
    squares, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    return lambda v: vectors @ (v @ vectors / np.sqrt(np.maximum(squares, 0) + shift))


def _tried(model: Model, x: Array) -> Trial | None:
    """Return the trial at `x`, or None if the step there was so long that it has no state."""
    with suppress(ConvergenceError, ProblemError), np.errstate(all="ignore"):
        if largest(x) < _WIDEST and np.isfinite((trial := model.trial(x)).objective):
            return trial
    return None


def _descend(
    start: Trial, root: LinearMap, scale: float, limit: int, bar: Progress
) -> tuple[Trial, int]:
    """Run preconditioned L-BFGS from `start`, and return the best trial and the number of steps.

    The variables are scaled so that the first step, of length 1, is the Gauss-Newton step.
    """
    from scipy import optimize

    best = start

    def evaluate(z: Array) -> tuple[float, Array]:
        nonlocal best
        trial = _tried(start.model, start.x + scale * root(z)) if z.any() else start
        if trial is None:
            return float(z @ z), 2 * z
        best = min(best, trial, key=lambda x: x.objective)
        return (trial.objective - start.objective) / scale**2, root(trial.gradient) / scale

    enough = np.sqrt(start.model.tol * start.objective / len(start.x)) / (2 * scale)
    options = {"maxiter": limit, "maxcor": 30, "ftol": 0.0, "gtol": min(enough, 1e-3)}
    found = optimize.minimize(
        evaluate,
        0 * start.x,
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=lambda _: bar.step(),
    )
    return best, max(found.nit, 1)


def _along_the_valley(
    trial: Trial, jacobian: Array | None, limit: int, bar: Progress
) -> tuple[Trial, int, bool]:
    """Minimize with more factors than readings. Return the trial, steps, and whether it converged.

    The factors that fit lie in a narrow, curved valley, along which L-BFGS takes hundreds of steps.
    This takes Newton steps in the space of the readings instead, and leads each back to the floor
    of the valley by second-order corrections (Fletcher, 1982).
    """
    model = trial.model
    beta = model.beta
    tol = model.tol
    damping = trial.misfit / 100
    # Where the state is about linear in a factor, the exponential gives the rest of the curvature.
    is_linear = np.concatenate([np.full(len(x), x.name != "diffusion") for x in model.factors])
    for steps in range(limit):
        assert jacobian is not None
        gradient = trial.gradient
        diagonal = np.maximum(beta + is_linear * (gradient - beta * trial.x), beta / 4) + damping
        solve = _data_space_solver(jacobian, diagonal)
        step = solve(jacobian @ (gradient / diagonal)) - gradient / diagonal
        promised = -float(gradient @ step) / 2
        if (
            promised <= tol * trial.objective
            or _is_exact(trial)
            or (damping > promised and _is_lost(trial, promised))
            or largest(step) <= _NO_STEP
        ):
            return trial, steps, True
        goal = trial.observed + jacobian @ step
        best = _tried(model, trial.x + step) if largest(step) < _LONGEST else None
        for _ in range(_CORRECTIONS):
            if best is None or trial.objective - best.objective > 0.75 * promised:
                break
            corrected = _tried(model, best.x - solve(best.observed - goal))
            if corrected is None or corrected.objective > best.objective:
                break
            best = corrected
        share = (trial.objective - best.objective) / promised if best else 0.0
        damping = (
            damping / 5 if share > 0.7 else damping if share > 0.3 else max(4 * damping, beta / 4)
        )
        if best and share > 0:
            trial = best
            jacobian = trial.jacobian()
        bar.step()
    return trial, limit, False


def _data_space_solver(jacobian: Array, diagonal: Array) -> LinearMap:
    """Return the map (JᵀJ + D)⁻¹ Jᵀ for a diagonal D, by Woodbury's formula."""
    scaled = jacobian / np.sqrt(diagonal)
    gram = scaled @ scaled.T
    gram[np.diag_indices(len(gram))] += 1 + 1e-13 * gram.trace()
    factor = np.linalg.cholesky(gram), True
    return lambda errors: linalg.cho_solve(factor, errors, check_finite=False) @ jacobian / diagonal
