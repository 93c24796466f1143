"""Readings at vertices: ½ Σ weight (y(label) − value)², in time τ times its sum over the steps."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, ranks
from graphpde.equations.base import StateEquation
from graphpde.errors import ProblemError, listing, positive
from graphpde.objectives.term import KeywordTerm, Quadratic
from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.sampling import on_vertices
from graphpde.spaces.data.time import Series, TimeGrid, has_other_times, in_time
from graphpde.topology import Topology
from graphpde.topology.records import indices


class Sensors(KeywordTerm):
    """`readings` has a row for each step, or one for all. NaN is no reading."""

    keywords = ("sensors", "sensor_weight")

    def __init__(self, equation: StateEquation, sensors: Any, weight: Any) -> None:
        super().__init__(equation)
        self.vertices, self.readings = read_sensors(sensors, equation.space.topology, equation.time)
        self.weights = _weights(1.0 if weight is None else weight, list(sensors.keys()))

    def form(self) -> Quadratic:
        equation = self.equation
        readings = np.broadcast_to(self.readings, (equation.steps, len(self.vertices))).ravel()
        is_read = ~np.isnan(readings)
        weight = equation.tau * sparse.diags_array(np.tile(self.weights, equation.steps)[is_read])
        return Quadratic(equation.sampling(self.vertices)[is_read], -readings[is_read], weight)

    def record(self) -> dict[str, Any]:
        return {"sensors": [self.vertices, self.readings, self.weights]}

    @classmethod
    def restate(
        cls, record: Mapping[str, Any], topology: Topology, time: TimeGrid
    ) -> dict[str, Any]:
        if "sensors" not in record:
            return {}
        vertices, readings, weight = record["sensors"]
        labels = _distinct_labels(indices(vertices, topology.n_vertices, "sensors"), topology)
        columns = (Series.of(column, time) for column in readings.T.tolist())
        weights = dict(zip(labels, np.broadcast_to(weight, len(labels)).tolist(), strict=True))
        weight = weights if np.ptp(weight) else weights[labels[0]]
        return {"sensors": dict(zip(labels, columns, strict=True)), "sensor_weight": weight}


def _weights(given: Any, labels: list[Any]) -> Array:
    if not (is_table(given) or isinstance(given, Mapping)):
        if np.ndim(given):
            raise ProblemError(
                "sensor_weight is one number, or names its sensors, as in {label: 2}"
            )
        return np.full(len(labels), positive("sensor_weight", given))
    given = dict(given.items())
    if missing := [label for label in labels if label not in given]:
        raise ProblemError(
            f"sensor_weight has no value for {listing(missing)}; give one for each sensor"
        )
    return np.array([positive(f"sensor_weight[{x!r}]", given[x]) for x in labels], float)


def read_sensors(sensors: Any, topology: Topology, time: TimeGrid | None) -> tuple[Array, Array]:
    """The vertices, of which two labels may name the same; and the rows of their readings."""
    if not (is_table(sensors) or isinstance(sensors, Mapping)) or not len(sensors.keys()):
        raise ProblemError(
            "sensors must name its vertices, as in sensors={label: reading}, or as the columns of "
            "a data frame; for a place inside an edge, make a vertex with G.split"
        )
    pairs = list(sensors.items())
    labels = [label for label, _ in pairs]
    if len(set(labels)) < len(labels):
        raise ProblemError("sensors has a label more than once; list each once")
    vertices = topology.labels.find(labels, "sensors")
    columns = [
        _readings(given, f"sensors[{label!r}]", vertices[k : k + 1], topology, time)
        for k, (label, given) in enumerate(pairs)
    ]
    readings = np.column_stack(np.broadcast_arrays(*columns))
    if np.isinf(readings).any() or np.isnan(readings).all():
        fault = "an infinite reading" if np.isinf(readings).any() else "no reading but NaN"
        raise ProblemError(f"sensors has {fault}; give finite numbers, and NaN where there is none")
    return vertices, readings


def _readings(
    given: Any, name: str, vertex: Array, topology: Topology, time: TimeGrid | None
) -> Array:
    if isinstance(given, Series):
        return np.array(in_time(given, name, time, float))
    if callable(given) or hasattr(given, "at_vertices"):
        sample = partial(on_vertices, keyword=name, topology=topology, vertices=vertex)
        return np.concatenate(in_time(given, name, time, sample))
    try:
        values = given.to_numpy(float, na_value=np.nan) if is_table(given) else given
        values = np.ma.filled(np.ma.array(np.nan if _is_na(values) else values, float), np.nan)
    except (TypeError, ValueError):
        raise ProblemError(
            f"{name} must be a number or one for each step, not {given!r:.60}"
        ) from None
    values = values.reshape(-1) if values.size == len(np.atleast_1d(values)) else values
    if values.shape == (1,) and (not np.ndim(given) or time is None):
        return values
    if time is None:
        raise ProblemError(f"{name} has {values.size} readings; give one, or add time=")
    if values.shape not in ((time.steps,), (time.steps + 1,)):
        if is_table(given) and (steps := _steps_of(given.index, time)) is not None:
            spread = np.full(time.steps + 1, np.nan)
            spread[steps] = values
            return spread[1:]
        raise ProblemError(
            f"{name} has {values.size} readings; give one for each of the {time.steps} steps, with "
            "NaN where there is none, or a Series whose index has times at which steps end"
        )
    if is_table(given) and has_other_times(given, time):
        raise ProblemError(
            f"the index of {name} is not the times of the steps, which end at {time.step:g} to "
            f"{time.end:g}; resample it, or give .to_numpy() to read it row by row"
        )
    return values[-time.steps :]


def _steps_of(index: Any, time: TimeGrid) -> Array | None:
    """The numbers of the times that an index has, if it has only such, and does not just count."""
    if index.dtype.kind not in "iuf" or (
        index.dtype.kind != "f" and list(index) == list(range(len(index)))
    ):
        return None
    places = np.asarray(index) / time.step
    steps = np.round(places)
    is_on_grid = (abs(places - steps) <= 1e-3) & (steps >= 0) & (steps <= time.steps)
    return steps.astype(int) if is_on_grid.all() and len(set(steps)) == len(steps) else None


def _is_na(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType"


def _distinct_labels(vertices: Array, topology: Topology) -> list[Any]:
    """A vertex that has several sensors has as many labels."""
    spare: dict[int, list[Any]] = {}
    for alias, vertex in topology.labels.aliases.items():
        spare.setdefault(vertex, []).append(alias)
    repeats = zip(vertices.tolist(), ranks(vertices).tolist(), strict=True)
    return [spare[v][k - 1] if k else topology.labels.names[v] for v, k in repeats]
