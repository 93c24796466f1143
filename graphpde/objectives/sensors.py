"""Readings at vertices: ½ weight Σ (y(label) − value)², in time τ times its sum over the steps."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, ranks
from graphpde.equations.base import StateEquation
from graphpde.errors import ProblemError, positive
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
        self.weight = 1.0 if weight is None else positive("sensor_weight", weight)
        self.vertices, self.readings = read_sensors(sensors, equation.space.topology, equation.time)

    def form(self) -> Quadratic:
        equation = self.equation
        readings = np.broadcast_to(self.readings, (equation.steps, len(self.vertices))).ravel()
        is_read = ~np.isnan(readings)
        weight = self.weight * equation.tau * sparse.eye_array(int(is_read.sum()))
        return Quadratic(equation.sampling(self.vertices)[is_read], -readings[is_read], weight)

    def record(self) -> dict[str, Any]:
        return {"sensors": [self.vertices, self.readings, self.weight]}

    @classmethod
    def restate(
        cls, record: Mapping[str, Any], topology: Topology, time: TimeGrid
    ) -> dict[str, Any]:
        if "sensors" not in record:
            return {}
        vertices, readings, weight = record["sensors"]
        labels = _distinct_labels(indices(vertices, topology.n_vertices, "sensors"), topology)
        columns = (Series.of(column, time) for column in readings.T.tolist())
        return {"sensors": dict(zip(labels, columns, strict=True)), "sensor_weight": weight}


def read_sensors(sensors: Any, topology: Topology, time: TimeGrid | None) -> tuple[Array, Array]:
    """The vertices, of which two labels may name the same; and the rows of their readings."""
    if not (is_table(sensors) or isinstance(sensors, Mapping)) or not len(sensors.keys()):
        raise ProblemError(
            "sensors must name its vertices, as in sensors={label: reading}; for a place inside an "
            "edge, make a vertex with G.split"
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
        raise ProblemError(
            f"{name} has {values.size} readings; give one for each of the {time.steps} steps, with "
            "NaN where there is none"
        )
    if is_table(given) and has_other_times(given, time):
        raise ProblemError(
            f"the index of {name} is not the times of the steps, which end at {time.step:g} to "
            f"{time.end:g}; resample it, or give .to_numpy() to read it row by row"
        )
    return values[-time.steps :]


def _is_na(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType"


def _distinct_labels(vertices: Array, topology: Topology) -> list[Any]:
    """A vertex that has several sensors has as many labels."""
    spare: dict[int, list[Any]] = {}
    for alias, vertex in topology.labels.aliases.items():
        spare.setdefault(vertex, []).append(alias)
    repeats = zip(vertices.tolist(), ranks(vertices).tolist(), strict=True)
    return [spare[v][k - 1] if k else topology.labels.names[v] for v, k in repeats]
