"""EPANET's sources of a chemical, as values at reservoirs and as doses at junctions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, logger
from graphpde.water.flows import STAGNANT, mean_matrix
from graphpde.water.model import Model
from graphpde.water.toolkit import Run


class MeanSource(NamedTuple):
    """A source with its mean in each step: a reservoir's concentration, or else a dose."""

    vertex: int
    kind: str
    means: Array
    lingers: bool = False  # whether a reservoir keeps its value while the pattern is 0


def mean_sources(model: Model, run: Run, step: int) -> Iterator[MeanSource]:
    """Yield the sources of a model in equal steps. None acts on stagnant water, as in EPANET."""
    topology, means = model.topology, mean_matrix(run, step)
    for source in model.sources:
        vertex, kind = source.vertex, source.kind
        strengths = model.strengths(source, run.times[:-1])
        away = np.hstack(
            [run.flows[:, topology.tails == vertex], -run.flows[:, topology.heads == vertex]]
        )
        outflow, demand = np.maximum(away, 0).sum(axis=1), run.demands[:, vertex]
        if vertex not in model.reservoirs:
            outflow += np.maximum(demand, 0)
            carrier = {"FLOWPACED": outflow, "CONCEN": np.maximum(-demand, 0)}.get(kind, 1.0)
            yield MeanSource(vertex, kind, means @ (strengths * carrier * (outflow > STAGNANT)))
            continue
        is_on = outflow > STAGNANT
        given = strengths / np.where(is_on, outflow, 1.0) if kind == "MASS" else strengths
        latest = np.maximum.accumulate((is_on & (given != 0)) * np.arange(1, len(given) + 1))
        values = np.append(model.initial[vertex] * (model.quality != "AGE"), given)[latest]
        weights = np.maximum(outflow, 1e-9 * STAGNANT)
        lingers = bool((is_on & (given == 0) & (latest > 0)).any())
        yield MeanSource(vertex, kind, (means @ (weights * values)) / (means @ weights), lingers)


def as_conditions(
    model: Model, sources: list[MeanSource]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the values of the reservoirs that have sources, and the doses at the junctions."""
    values: dict[str, Array] = {}
    doses: dict[str, Array] = {}
    for vertex, kind, means, lingers in sources:
        label = str(model.topology.labels.names[vertex])
        if kind == "SETPOINT":
            raise ProblemError(
                f"the source at {label!r} is a SETPOINT booster, whose dose depends on the water "
                "that reaches it. Remove it from the model; if that water is always below the "
                "setpoint, fix the value there in the keyword dirichlet"
            )
        if vertex in model.tanks.vertices:
            raise ProblemError(
                f"the {kind} source at the tank {label!r} treats the tank's outflow alone; move it "
                "to a junction beside the tank, or dose the tank itself with the keyword flux"
            )
        if lingers:
            logger.warning(
                f"the source at the reservoir {label!r} has a pattern with zeros. As in EPANET "
                "2.2, the reservoir then keeps its last concentration; for clean water, use a "
                "tiny factor"
            )
        (values if vertex in model.reservoirs else doses)[label] = means.copy()
    return values, doses
