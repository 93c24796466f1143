"""The misfit of readings at vertices: ½ Σ weight (y(label) − reading)².

In a time-dependent problem, the term is τ times that sum over all readings.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.equations.base import StateEquation
from graphpde.objectives.term import KeywordTerm, Quadratic
from graphpde.spaces.data.labelled import is_table
from graphpde.spaces.data.sampling import on_vertices
from graphpde.spaces.data.time import Series, TimeGrid, in_time
from graphpde.spaces.data.timetables import Timetable, in_steps
from graphpde.support.arrays import Array, is_number, ranks
from graphpde.support.errors import ProblemError, listing
from graphpde.topology import Topology
from graphpde.topology.records import indices


class Column(NamedTuple):
    """The readings or the weights of one sensor.

    `places` are their times in units of the step. Without them, one value serves all steps.
    """

    values: Array
    places: Array | None = None


class Sensors(KeywordTerm):
    """The misfit of readings. `readings` and `weights` have a column for each of `vertices`.

    They have a row for each step, or one for all, and NaN is no reading. If some readings lie
    between the steps or share a time, the rows belong to `times` instead. Between two steps, the
    state is interpolated linearly.
    """

    keywords = ("sensors", "sensor_weight")

    def __init__(self, equation: StateEquation, sensors: Any, weight: Any) -> None:
        super().__init__(equation)
        time = equation.time
        topology = equation.space.topology
        self.labels = labels = _labels(sensors)
        self.vertices = topology.labels.find(labels, "sensors")
        given = zip(sensors.items(), _by_sensor(weight, labels), self.vertices, strict=True)
        readings, weights = [], []
        for (label, own), (weight, weight_name), vertex in given:
            read = partial(_column, vertex=vertex, topology=topology, time=time)
            column = read(own, f"sensors[{label!r}]")
            if time and column.places is None and not is_number(weight):
                column = Column(column.values.repeat(time.steps), np.arange(1.0, time.steps + 1))
            if isinstance(own, Timetable) and np.shape(weight) == own.times.shape:
                weight = Timetable(own.times, weight)
            readings.append(column)
            weights.append(_weights_of(column, read(weight, weight_name), weight_name, time))
        self.times, self.readings, self.weights = _table(readings, weights, time)
        if np.isinf(self.readings).any():
            raise ProblemError(
                "sensors has an infinite reading; give finite numbers, and NaN where there is none"
            )
        if np.isnan(self.readings).all():
            raise ProblemError(
                f"sensors has no reading{' after t=0' if time else ''} but NaN; give some numbers"
            )

    @property
    def is_counted(self) -> Array:
        """A mask of the entries of `readings` that are numbers with a positive weight."""
        return ~np.isnan(self.readings) & (self.weights > 0)

    def form(self) -> Quadratic:
        on_states, constant = self._sampling()
        shape = len(constant) // len(self.vertices), len(self.vertices)
        used, readings, weights = (
            np.broadcast_to(x, shape).ravel()
            for x in (self.is_counted, self.readings, self.weights)
        )
        weight = sparse.diags_array(self.equation.tau * weights[used])
        return Quadratic(on_states[used], (constant - readings)[used], weight)

    def observed(self, states: Array) -> Array:
        if self.times is None:
            return super().observed(states)
        return self.predicted(states)[self.is_counted]

    def predicted(self, states: Array) -> Array:
        """Return the state in the place of each reading, from `State.values`."""
        on_states, constant = self._sampling()
        return (on_states @ states.ravel() + constant).reshape(-1, len(self.vertices))

    def _sampling(self) -> tuple[sparse.csr_array, Array]:
        """Return the matrix and the constant that give the state at each row and sensor."""
        equation = self.equation
        at_steps = equation.sampling(self.vertices)
        if self.times is None or (time := equation.time) is None:
            return at_steps, np.zeros(at_steps.shape[0])
        places = in_steps(self.times, time)
        after = np.ceil(places).astype(int)
        share = after - places  # of the state before
        before = (after - 2) % time.steps  # a period starts as it ends
        from_start = share * (after == 1) * (not time.periodic)
        rows = np.tile(np.arange(len(places)), 2)
        entries = np.r_[1 - share, share - from_start], (rows, np.r_[after - 1, before])
        between = sparse.csr_array(entries, (len(places), time.steps))
        between.eliminate_zeros()
        matrix = sparse.kron(between, sparse.eye_array(len(self.vertices)), "csr") @ at_steps
        return matrix, np.outer(
            from_start, equation.data.initial[-equation.space.topology.n_vertices :][self.vertices]
        ).ravel()

    def record(self) -> dict[str, Any]:
        is_even = (self.weights == self.weights[0]).all()
        table = [self.vertices, self.readings, self.weights[0] if is_even else self.weights]
        return {"sensors": table} | ({} if self.times is None else {"sensor_times": self.times})

    @classmethod
    def restate(
        cls, record: Mapping[str, Any], topology: Topology, time: TimeGrid
    ) -> dict[str, Any]:
        if "sensors" not in record:
            return {}
        vertices, readings, weights = record["sensors"]
        labels = _distinct_labels(indices(vertices, topology.n_vertices, "sensors"), topology)

        def by_label(rows: Array) -> dict[Any, Any]:
            pairs = zip(labels, rows.T, strict=True)
            if "sensor_times" in record and len(rows) == len(readings):
                return {label: Timetable(record["sensor_times"], x) for label, x in pairs}
            return {label: Series.of(x.tolist(), time) for label, x in pairs}

        weight = by_label(np.atleast_2d(weights)) if np.ptp(weights) else float(np.max(weights))
        return {"sensors": by_label(readings), "sensor_weight": weight}


def readings_in_time(
    columns: Sequence[tuple[str, Any, int]], topology: Topology, time: TimeGrid
) -> tuple[Array, Array]:
    """Return the times and the table of some readings, each given with its name and its vertex."""
    found = [_column(given, name, vertex, topology, time) for name, given, vertex in columns]
    times, readings, _ = _table(found, [np.ones(x.values.shape) for x in found], time)
    if np.isinf(readings).any() or np.isnan(readings).all():
        raise ProblemError(
            "the readings after t=0 must be finite numbers, with NaN where there is none"
        )
    times = time.times[1:] if times is None else times
    return times, np.array(np.broadcast_to(readings, (len(times), len(columns))))


def _labels(sensors: Any) -> list[Any]:
    if not (is_table(sensors) or isinstance(sensors, Mapping)) or not len(sensors.keys()):
        raise ProblemError(
            "sensors must name its vertices, as in sensors={label: reading}, or as the columns of "
            "a data frame; for a place inside an edge, make a vertex with G.split"
        )
    labels = list(sensors.keys())
    if len(set(labels)) < len(labels):
        raise ProblemError("sensors has a label more than once; list each once")
    return labels


def _by_sensor(given: Any, labels: list[Any]) -> list[tuple[Any, str]]:
    """Return the weight of each sensor as it was given, with its name for messages."""
    if not (is_table(given) or isinstance(given, Mapping)):
        if given is not None and not is_number(given):
            raise ProblemError(
                "sensor_weight is one number, or names its sensors as sensors does, as in "
                f"{{label: 2}}; not {given!r:.60}"
            )
        return [(1.0 if given is None else given, "sensor_weight")] * len(labels)
    given = dict(given.items())
    known = set(labels)
    if others := [label for label in given if label not in known]:
        raise ProblemError(
            f"sensor_weight names {listing(others)}, where there is no sensor; the sensors are "
            f"{listing(labels)}"
        )
    if missing := [label for label in labels if label not in given]:
        raise ProblemError(
            f"sensor_weight has no value for {listing(missing)}; give one for each sensor"
        )
    return [(given[label], f"sensor_weight[{label!r}]") for label in labels]


def _column(
    given: Any, name: str, vertex: int, topology: Topology, time: TimeGrid | None
) -> Column:
    if isinstance(given, Timetable):
        if time is None:
            raise ProblemError(
                f"{name} has readings at several times; add time=, or give one value"
            )
        return Column(np.asarray(given.values, float), in_steps(given.times, time))
    if isinstance(given, Series):
        values = np.array(in_time(given, name, time, float))
    elif callable(given) or hasattr(given, "at_vertices"):
        sample = partial(on_vertices, keyword=name, topology=topology, vertices=np.array([vertex]))
        values = np.concatenate(in_time(given, name, time, sample))
    else:
        values = _numbers(given, name, time)
    if time is None or len(values) == 1:
        return Column(values)
    return Column(values[-time.steps :], np.arange(1.0, time.steps + 1))


def _numbers(given: Any, name: str, time: TimeGrid | None) -> Array:
    """Return one number, or one for each step or time."""
    try:
        values = given.to_numpy(float, na_value=np.nan) if is_table(given) else given
        is_blank = values is None or type(values).__name__ == "NAType"
        values = np.ma.filled(np.ma.array(np.nan if is_blank else values, float), np.nan)
    except (TypeError, ValueError):
        raise ProblemError(
            f"{name} must be a number or one for each step, not {given!r:.60}"
        ) from None
    values = values.reshape(-1) if values.size == len(np.atleast_1d(values)) else values
    if values.shape == (1,) and (not np.ndim(given) or time is None):
        return values
    noun = "weights" if name.startswith("sensor_weight") else "readings"
    if time is None:
        raise ProblemError(f"{name} has {values.size} {noun}; give one, or add time=")
    if values.shape not in ((time.steps,), (time.steps + 1,)):
        raise ProblemError(
            f"{name} has {values.size} {noun}; give one for each of the {time.steps} steps, with "
            "NaN where there is none, or a Series whose index has their times"
        )
    return values


def _keys(places: Array) -> list[tuple[float, int]]:
    """Return each time with the number of its earlier occurrences, to tell repeats apart."""
    repeats = ranks(np.unique(places, return_inverse=True)[1])
    return list(zip(np.round(places, 9).tolist(), repeats.tolist(), strict=True))


def _weights_of(readings: Column, weights: Column, name: str, time: TimeGrid | None) -> Array:
    """Return the weight of each reading. Where there is no reading, any weight will do."""
    values = weights.values
    places = readings.places
    if places is not None and weights.places is not None:
        if not np.array_equal(places, weights.places):
            by_time = dict(zip(_keys(weights.places), values.tolist(), strict=True))
            values = np.array(
                [by_time.get(x, by_time.get((x[0], 0), np.nan)) for x in _keys(places)]
            )
        is_needed = ~np.isnan(readings.values) & ((places > 0) | bool(time and time.periodic))
    else:
        is_needed = np.array([not np.isnan(readings.values).all()])
    is_valid = np.isfinite(values) & (values >= 0)
    if (is_wrong := is_needed & ~is_valid).any():
        k = int(is_wrong.argmax())
        is_timed = time and places is not None and weights.places is not None
        when = f" at t={places[k] * time.step:g}" if is_timed else ""  # type: ignore[index, union-attr]
        raise ProblemError(f"{name} is {values[k]:g}{when}; give a finite number, 0 or more")
    return np.broadcast_to(np.where(is_valid, values, 0.0), readings.values.shape)


def _table(
    columns: list[Column], weights: list[Array], time: TimeGrid | None
) -> tuple[Array | None, Array, Array]:
    """Return the times, the readings and the weights of `Sensors`."""
    if time is None or all(column.places is None for column in columns):
        return None, np.column_stack([x.values for x in columns]), np.column_stack(weights)
    ends = np.arange(1.0, time.steps + 1)
    entries = []
    for (values, places), own in zip(columns, weights, strict=True):
        if places is None:
            values, places, own = values.repeat(time.steps), ends, own.repeat(time.steps)
        is_read = ~np.isnan(values)
        if time.periodic and not (is_read & (places == time.steps)).any():
            places = np.where(places == 0, time.steps, places)
        # The state at t = 0 is given, so a reading there has no effect.
        is_read &= places > 0
        if (places[is_read] > time.steps).any():
            raise ProblemError(
                f"sensors has a reading at t={places[is_read].max() * time.step:g}, after the end "
                f"{time.end:g}; give a longer time=, or fewer readings"
            )
        entries.append((places[is_read], values[is_read], own[is_read]))
    if all(np.isin(x, ends).all() and len(np.unique(x)) == len(x) for x, _, _ in entries):
        times, rows = None, [x.astype(int) - 1 for x, _, _ in entries]
    else:
        keys = [_keys(x) for x, _, _ in entries]
        numbers = {key: k for k, key in enumerate(sorted(set().union(*keys)))}
        times = time.step * np.array([place for place, _ in numbers])
        rows = [np.array([numbers[key] for key in own], int) for own in keys]
    readings = np.full((time.steps if times is None else len(times), len(columns)), np.nan)
    table = np.tile([x.max() for x in weights], (len(readings), 1))
    for k, (_, values, own) in enumerate(entries):
        readings[rows[k], k], table[rows[k], k] = values, own
    return times, readings, table


def _distinct_labels(vertices: Array, topology: Topology) -> list[Any]:
    """Return a label for each sensor. A vertex that has several sensors has as many labels."""
    spare: dict[int, list[Any]] = {}
    for alias, vertex in topology.labels.aliases.items():
        spare.setdefault(vertex, []).append(alias)
    repeats = zip(vertices.tolist(), ranks(vertices).tolist(), strict=True)
    return [spare[v][k - 1] if k else topology.labels.names[v] for v, k in repeats]
