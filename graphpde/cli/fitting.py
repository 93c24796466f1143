"""Fit a time-dependent model, with steps that are short enough for the reported accuracy."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from graphpde import Fit, MetricGraph, TimeGrid
from graphpde.support.errors import ConvergenceError, ProblemError, counted, logger, warn

_MOST_VALUES = 2 * 10**7  # the most values of the state, over all nodes and steps
_MOST_STEPS = 20_000
_DIGITS = 1e-6  # the relative accuracy to which a factor is printed
_WITHOUT_ERRORS = 1e-3  # the accuracy that is sought if there are no standard errors


def fit_with_short_steps(
    graph: MetricGraph,
    names: list[str],
    keywords: dict[str, Any],
    may_refine: bool,
    order: int | None,
) -> tuple[Fit, TimeGrid | None]:
    """Return the fit and its time grid. Halve the steps until that no longer moves the factors.

    Steps that the user chose are kept, with a warning if they are too long.
    """
    given: TimeGrid | None = keywords.get("time")
    if given is None or _has_rows(keywords):
        return graph.fit(names, **keywords), given
    weight = keywords.get("sensor_weight", 1.0)

    def fitted(time: TimeGrid) -> tuple[Fit, list[Any]]:
        """Fit on a time grid, and return the fit with the messages that it gave.

        The misfit is proportional to the step τ. The sensors' weight is scaled to make up for that,
        so that shorter steps do not weaken the misfit against beta.
        """
        changes = {"time": time, "sensor_weight": weight * given.step / time.step}
        with _messages_held_back() as messages:
            return graph.fit(names, **keywords | changes), messages

    time = given
    try:
        fit, messages = fitted(time)
    except (ConvergenceError, ProblemError):
        if not may_refine or order:
            raise
        fit = None
    if may_refine and not order and not (fit and _is_exact(fit)):
        time = TimeGrid(time.end, time.steps, order=2, periodic=time.periodic)
        fit, messages = fitted(time)
    assert fit is not None
    while not _is_exact(fit):
        finer = replace(time, steps=2 * time.steps)
        other, its_messages = fitted(finer)
        change, allowed = _change(fit, other)
        if not may_refine:
            if (change > np.maximum(4 * allowed, _WITHOUT_ERRORS)).any():
                _warn_of_long_steps(time, change, "give more steps in --time, or use --order 2")
            break
        time, fit, messages = finer, other, its_messages
        if (change <= allowed).all():
            break
        if time.steps > min(_MOST_STEPS, _MOST_VALUES / fit.state.space.n_nodes):
            _warn_of_long_steps(time, change, "give more steps with --time END STEPS")
            break
    for message in messages:
        if isinstance(message, logging.LogRecord):
            logger.handle(message)
        else:
            warnings.warn(message.message, stacklevel=1)
    return fit, time


def _has_rows(keywords: dict[str, Any]) -> bool:
    """Return whether some data has a value for each step, and so fixes the steps."""
    by_label = (x for x in keywords.values() if isinstance(x, dict))
    return any(isinstance(value, list) for x in by_label for value in x.values())


def _is_exact(fit: Fit) -> bool:
    """Return whether many readings are met to rounding, as if simulated with these very steps."""
    residuals = np.concatenate(list(fit.residuals.values()))
    residuals = residuals[~np.isnan(residuals)]
    spread = np.ptp(fit.state.at_vertices(list(fit.residuals)))
    return len(residuals) > 2 * len(fit.rows()) and abs(residuals).max() <= 1e-7 * spread


def _change(fit: Fit, finer: Fit) -> tuple[Any, Any]:
    """Return the relative change of each determined factor, and the change that is negligible."""
    pairs = [x for x in zip(fit.rows(), finer.rows(), strict=True) if not x[1]["undetermined"]]
    change = np.array([abs(new["factor"] / old["factor"] - 1) for old, new in pairs])
    errors = np.array([new.get("error", np.inf) / new["factor"] for _, new in pairs])
    return change, np.where(errors < np.inf, np.maximum(errors / 2, _DIGITS), _WITHOUT_ERRORS)


def _warn_of_long_steps(time: TimeGrid, change: Any, cure: str) -> None:
    warn(
        f"{counted(time.steps, 'step')} are too long for this accuracy: halving the steps moves a "
        f"factor by {100 * change.max():.2g} %; {cure}"
    )


@contextmanager
def _messages_held_back() -> Iterator[list[Any]]:
    """Collect warnings and log records, since only those of the last fit are to be shown."""
    with warnings.catch_warnings(record=True) as messages:
        hold_back = messages.append  # a filter that returns None drops the record
        logger.addFilter(hold_back)  # type: ignore[arg-type]
        try:
            yield messages
        finally:
            logger.removeFilter(hold_back)  # type: ignore[arg-type]
