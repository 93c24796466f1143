"""Minimize a fit's objective, with its exact gradient and Levenberg and Marquardt's matrix.

That matrix is JᵀJ + (beta + μ) I, and it preconditions SciPy's L-BFGS. With μ as large as the
misfit, no logarithm moves by much more than 1 in a step, and exact data is still fitted at second
order (Yamashita and Fukushima, 2001).
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import linalg

from graphpde.arrays import Array, LinearMap, largest
from graphpde.control.fitting.model import EXACT_FIT, FEW, Model, Trial
from graphpde.errors import ConvergenceError, ProblemError
from graphpde.progress import Progress

_WIDEST = 35.0  # logarithm; beyond it, a coefficient is lost in the others' rounding
_LONGEST = 5.0  # step in a logarithm
_CORRECTIONS = 4
_NO_STEP = 1e-10
_ROUNDING = 1e-6  # a step that may fail to lower the objective in floating point


def minimize(model: Model, limit: int, bar: Progress) -> tuple[Trial, int, bool]:
    """The last trial, the number of steps, and whether it is a minimum."""
    tol = model.tol
    trial = Trial(model, np.zeros(model.size))
    floor = tol**2 * trial.objective
    steps = 0
    while trial.objective > floor:
        jacobian = trial.jacobian()
        if jacobian is not None and model.size > max(FEW, len(jacobian)):
            return _along_the_valley(trial, jacobian, limit, bar)
        root = _inverse_root(jacobian, model.keywords.beta + trial.misfit)
        slope = root(trial.gradient)
        move = largest(root(slope))
        if slope @ slope <= tol * trial.objective or move <= _NO_STEP:
            break
        if steps >= limit:
            return trial, steps, False
        # A Jacobian is kept for about as many steps as it cost.
        patience = 200 if jacobian is None else 1 if model.size <= FEW else 12
        better, taken = _descend(
            trial, root, float(np.linalg.norm(slope)), min(patience, limit - steps), bar
        )
        steps += taken
        if better is trial:
            is_exact = 2 * trial.objective <= EXACT_FIT**2 * (trial.observed @ trial.observed)
            return trial, steps, bool(move <= _ROUNDING or is_exact)
        trial = better
    return trial, steps, True


def _inverse_root(jacobian: Array | None, shift: float) -> LinearMap:
    """(JᵀJ + shift I)^(−1/2)."""
    if jacobian is None:
        return lambda v: v / np.sqrt(shift)
    squares, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    return lambda v: vectors @ (v @ vectors / np.sqrt(np.maximum(squares, 0) + shift))


def _tried(model: Model, x: Array) -> Trial | None:
    """None if there is no state there, so that the step was too long."""
    with suppress(ConvergenceError, ProblemError):
        if largest(x) < _WIDEST and np.isfinite((trial := Trial(model, x)).objective):
            return trial
    return None


def _descend(
    start: Trial, root: LinearMap, scale: float, limit: int, bar: Progress
) -> tuple[Trial, int]:
    """In these variables L-BFGS's first step, of length 1, is the Gauss-Newton step."""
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
    """With more factors than readings, those that fit lie in a narrow, curved valley.

    L-BFGS takes hundreds of steps along it. These are Newton steps in the space of the readings,
    each led back to the floor by second-order corrections (Fletcher, 1982).
    """
    model = trial.model
    beta = model.keywords.beta
    tol = model.tol
    floor = tol**2 * trial.objective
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
            or trial.objective <= floor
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
    """(JᵀJ + D)⁻¹ Jᵀ, by Woodbury's formula."""
    scaled = jacobian / np.sqrt(diagonal)
    gram = scaled @ scaled.T
    gram[np.diag_indices(len(gram))] += 1 + 1e-13 * gram.trace()
    factor = np.linalg.cholesky(gram), True
    return lambda errors: linalg.cho_solve(factor, errors, check_finite=False) @ jacobian / diagonal
