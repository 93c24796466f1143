"""Run a fit, and judge how well the data determines each factor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from graphpde.control.fitting.model import FEW, Model, Trial
from graphpde.control.fitting.result import Estimate, Fit, Readings
from graphpde.control.fitting.search import minimize
from graphpde.equations.statement import warn_of_idle_terms
from graphpde.objectives.objective import EMPTY
from graphpde.support.arrays import Array
from graphpde.support.errors import ConvergenceError, counted, listing, logger, warn
from graphpde.support.progress import Progress
from graphpde.topology import Topology

_MOST_STEPS = 2000
_NO_EFFECT = 1e-7  # a negligible effect of a logarithm's change by 1, relative to the spread
_RUNAWAY = 1e3  # a factor above this, or below its inverse, has run away


def fit(topology: Topology, names: Any, by: Any, keywords: Mapping[str, Any]) -> Fit:
    """Fit factors on the coefficients `names` to measurements. See `MetricGraph.fit`."""
    model = Model(topology, names, by, keywords)
    settings = model.keywords
    warn_of_idle_terms(settings.values)
    return calibrate(model, _result, settings.max_iterations, settings.progress)


def calibrate(
    model: Model, result_of: Callable[[Any, int], Fit], limit: int | None, progress: bool | None
) -> Fit:
    """Minimize a model's misfit, and return the result of its last trial and its count of steps."""
    with Progress(progress, "fitting") as bar:
        trial, steps, is_minimum, _ = minimize(model, limit or _MOST_STEPS, bar)
    result = result_of(trial, steps)
    if not is_minimum:
        raise ConvergenceError(
            f"the fit has not met tol={model.tol:g} after {counted(steps, 'step')}; raise "
            "max_iterations, tol or beta, or fit fewer factors. The last iterate is this error's "
            ".result",
            result,
        )
    _warn_of_doubts(result, trial)
    return result


def _warn_of_doubts(result: Fit, trial: Trial) -> None:
    """Warn of what is wrong with a fit, and say whether the model or the readings cause it."""
    model = trial.model
    beta = model.beta
    readings = result._readings
    is_missed = bool(readings and model.has_sensors_alone and readings.are_missed)
    if readings and is_missed:
        logger.warning(
            f"the model misses the readings by {readings.error:.3g} as a root mean square, and "
            "the misses do not look like noise, so the reported errors of the factors are too "
            "small. Check the units, the sources and the boundary conditions. The factors do not "
            "scale source= or flux=, so subtract any resting level from the readings"
        )
    names = listing(result.undetermined)
    factors = np.concatenate([x.factors[x.is_open] for x in result._estimates])
    if len(factors) and is_missed:
        warn(
            f"the factor on {names} means nothing, since the model misses the readings whatever "
            "its value; correct the model"
        )
    elif len(factors) and (abs(np.log(factors)) > np.log(_RUNAWAY)).all():
        warn(
            f"the readings do not determine the factor on {names}: the fit is best where it is so "
            f"{'small' if factors[0] < 1 else 'large'} that its value no longer matters. Take it "
            "as a bound, and check the model and its units"
        )
    elif len(factors) and np.sqrt(2 * trial.misfit) > max(trial.spread, trial.rounding):
        warn(
            f"the readings do not determine the factor on {names}, and the model explains little "
            "of them; check the model, its units and the first guess, or else their noise"
        )
    elif len(factors):
        prior = "beta alone sets it" if beta else "its value is arbitrary"
        warn(
            f"the readings do not determine the factor on {names}, so {prior}; add sensors or "
            "readings that depend on it, or fit fewer factors"
        )
    elif not beta and len(trial.observed) < model.size:
        warn(
            f"{counted(len(trial.observed), 'reading')} do not determine {model.size:,} factors; "
            "give a positive beta, which prefers factors near 1, or fit fewer factors"
        )


def _result(trial: Trial, steps: int) -> Fit:
    model = trial.model
    state = trial.equation.state(EMPTY)
    errors, is_open = uncertainty(trial)
    estimates = []
    for k, (factors, x) in enumerate(zip(model.factors, model.split(trial.x), strict=True)):
        samples = factors.samples(trial.equation.data)
        own = None if errors is None else np.exp(x) * model.split(errors)[k]
        estimates.append(
            Estimate(factors.name, factors.labels, np.exp(x), own, model.split(is_open)[k], samples)
        )
    readings = None
    if sensors := model.sensors:
        predicted = sensors.on(trial.equation).predicted(trial.state.values)
        values, weights = (
            np.array(np.broadcast_to(x, predicted.shape))
            for x in (sensors.readings, sensors.weights)
        )
        readings = Readings(sensors.labels, values, predicted, sensors.times, weights)
    return Fit(estimates, readings, state, trial.objective, steps)


def uncertainty(trial: Trial) -> tuple[Array | None, Array]:
    """Return the standard errors of the logarithms, and a mask of the undetermined ones.

    The noise is taken to be independent, and of the same size in all weighted readings. That size
    is estimated from the misfit.
    """
    model = trial.model
    jacobian = trial.jacobian(is_final=True) if model.size <= FEW else None
    if jacobian is None:
        return None, np.zeros(model.size, bool)
    _, values, vectors = np.linalg.svd(np.linalg.qr(jacobian, "r"))
    values = np.pad(values, (0, model.size - len(values)))
    is_seen = values > max(_NO_EFFECT * max(values[0], trial.spread), 10 * trial.noise(jacobian))
    shares = vectors**2
    is_open = shares[~is_seen].sum(axis=0) > 1e-6
    if not model.has_sensors_alone:
        return None, is_open
    if (freedom := len(jacobian) - is_seen.sum()) <= 0:
        return np.full(model.size, np.inf), is_open
    variance = 2 * trial.misfit / freedom
    is_vague = (
        variance * values[is_seen] ** -2 @ shares[is_seen] > 1
    )  # known only to a factor of e or worse
    errors = np.sqrt(variance / (values[is_seen] ** 2 + model.beta) @ shares[is_seen])
    return np.where(is_open, np.inf, errors), is_open | is_vague
