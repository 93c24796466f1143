"""The command for water quality: a chemical, the age or a trace in an EPANET model."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

from graphpde.cli.arguments import UsageError
from graphpde.datasets import sample_path
from graphpde.fields import TimeField
from graphpde.water import Hydraulics, hydraulics

_HOUR, _DAY = 3600.0, 86400.0


def run_model(options: argparse.Namespace) -> Hydraulics:
    """Run the hydraulics of the model that the options name."""
    if (options.age or options.trace) and (options.decay_per_day is not None or options.fix):
        raise UsageError(
            "--decay-per-day and --fix apply only to a chemical; leave them out, or leave out "
            "--age and --trace"
        )
    name = options.graph
    path = (
        sample_path(name.removeprefix("sample:") + ".inp") if name.startswith("sample:") else name
    )
    duration = None if options.hours is None else round(options.hours * _HOUR, 6)
    return hydraulics(path, duration, options.step)


def quality(flows: Hydraulics, options: argparse.Namespace) -> tuple[TimeField, str]:
    """Solve for the quality that the options ask for, and return it with its name and unit."""
    if options.age:
        return flows.graph.solve(**flows.age()) / _HOUR, "age (h)"  # type: ignore[return-value]
    if options.trace:
        return flows.graph.solve(**flows.trace(options.trace)), f"water from {options.trace} (%)"
    rate = options.decay_per_day
    if rate is not None and not rate >= 0:
        raise UsageError(f"--decay-per-day is positive for a decay; give {abs(rate):g}")
    keywords = flows.chemical(None if rate is None else rate / _DAY)
    for pair in options.fix or ():
        label, _, value = pair.rpartition("=")
        try:
            keywords["dirichlet"][label] = float(value)
        except ValueError:
            raise UsageError(f"--fix takes pairs such as River=0.8, not {pair!r}") from None
        if not 0 <= float(value) < np.inf:
            raise UsageError(f"--fix takes a concentration of 0 or more, not {pair!r}")
        keywords.get("flux", {}).pop(label, None)
    if not (
        keywords.keys() & {"flux", "initial"} or any(map(np.any, keywords["dirichlet"].values()))
    ):
        raise UsageError(
            "the model has no source and no initial value of a chemical; give one, as in --fix "
            f"{next(iter(keywords['dirichlet']), 'LABEL')}=1, or ask for --age"
        )
    return flows.graph.solve(**keywords), "concentration (mg/L)"


def at_taps(flows: Hydraulics, state: TimeField) -> dict[str, Any]:
    """Return the taps with their least, mean and greatest values in the last day, or all times."""
    taps = flows.taps or list(flows.graph.vertices)
    values = state.at_vertices(taps)[1:][state.times[1:] > state.times[-1] - _DAY]
    return {"taps": taps} | {x: getattr(values, x)(axis=0).tolist() for x in ("min", "mean", "max")}
