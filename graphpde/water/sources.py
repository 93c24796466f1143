"""EPANET's sources of a chemical, as fixed values at reservoirs and as doses at junctions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, logger
from graphpde.water.flows import STAGNANT, mean_matrix
from graphpde.water.model import Model
from graphpde.water.toolkit import Run


class MeanSource(NamedTuple):
    """A source with its mean strength in each step."""

    vertex: int
    kind: str
    strengths: Array


def mean_sources(model: Model, run: Run, step: int) -> list[MeanSource]:
    """Return the sources of a model in equal steps."""
    means = mean_matrix(run, step)
    return [
        MeanSource(x.vertex, x.kind, means @ model.strengths(x, run.times[:-1]))
        for x in model.sources
    ]


def as_conditions(
    model: Model, sources: list[MeanSource], flows: Array, levels: dict[str, float]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the values of the reservoirs that have sources, and the doses at the junctions.

    `levels` has the concentration with which each reservoir starts.
    """
    topology = model.topology
    values, doses = {}, {}
    for vertex, kind, strengths in sources:
        label = str(topology.labels.names[vertex])
        _require_linear(model, vertex, kind)
        towards = np.hstack(
            [flows[:, topology.heads == vertex], -flows[:, topology.tails == vertex]]
        )
        arriving, leaving = (np.maximum(x, 0).sum(axis=1) for x in (towards, -towards))
        if label in levels:
            is_on = leaving > STAGNANT
            strengths = strengths / np.where(is_on, leaving, 1.0) if kind == "MASS" else strengths
            values[label] = _held_while_off(strengths, is_on, levels[label], label)
            continue
        through = np.maximum(arriving, leaving)
        carriers = {"MASS": 1.0, "FLOWPACED": through, "CONCEN": np.maximum(leaving - arriving, 0)}
        doses[label] = strengths * carriers[kind] * (through > STAGNANT)
    return values, doses


def _held_while_off(strengths: Array, flows_out: Array, first: float, label: str) -> Array:
    """Return a reservoir's value, which in EPANET stays as it is while its source gives nothing."""
    latest = np.maximum.accumulate(
        (flows_out & (strengths != 0)) * np.arange(1, len(strengths) + 1)
    )
    values = np.append(first, strengths)[latest]
    if (flows_out & (strengths == 0) & (latest > 0)).any():
        logger.warning(
            f"the source at the reservoir {label!r} has a pattern with zeros. As in EPANET 2.2, the "
            "reservoir then keeps its last concentration; for clean water, use a tiny factor"
        )
    return values


def _require_linear(model: Model, vertex: int, kind: str) -> None:
    label = model.topology.labels.names[vertex]
    if kind == "SETPOINT":
        raise ProblemError(
            f"the source at {label!r} is a SETPOINT booster, whose dose depends on the water that "
            "reaches it. Remove it from the model; if that water is always below the setpoint, "
            "fix the value there in the keyword dirichlet"
        )
    if vertex in model.tanks.vertices:
        raise ProblemError(
            f"the {kind} source at the tank {label!r} treats the tank's outflow alone; move it to "
            "a junction beside the tank, or dose the tank itself with the keyword flux"
        )
