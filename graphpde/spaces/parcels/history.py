"""The values along the pipes at any step, from the values that entered them earlier."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from graphpde.spaces.parcels.function import BEND, END, START, Profiles, parcel_at, value_in
from graphpde.spaces.parcels.pipes import (
    HEAD,
    INITIAL,
    MERGED,
    Pipes,
    Reactions,
    contents,
    decay_until,
    flow_in,
    gain_in_periods,
    gain_until,
    room_for_contents,
)
from graphpde.support.arrays import Array, places_in, read_only
from graphpde.support.compiled import kernel
from graphpde.topology import Topology
from graphpde.topology.records import finite, indices, require

# Limits for a periodic problem, beyond which the middle of a slow pipe is shown as one parcel.
_MOST_PARCELS = 2 * 10**6
_MOST_PERIODS = 100


class History(NamedTuple):
    """All that determines the water in the pipes at every time.

    `values` has a row for each step with what leaves the vertices. A tank's value is that at the
    end of the step, so what leaves it is in the column of `outflows` that `tank_numbers` names.
    """

    pipes: Pipes
    reactions: Reactions
    initial: Profiles
    values: Array
    tank_numbers: Array
    outflows: Array

    @classmethod
    def of(
        cls,
        pipes: Pipes,
        reactions: Reactions,
        initial: Profiles,
        values: Array,
        tanks: Array,
        outflows: Array,
    ) -> History:
        """Return the history in which `outflows` has a column for each of the vertices `tanks`."""
        numbers = read_only(places_in(tanks, values.shape[1]), np.int64)
        return cls(pipes, reactions, initial, read_only(values), numbers, read_only(outflows))

    def profiles(self, now: int) -> Profiles:
        """Return the parcels in all pipes after so many steps."""
        pipes = self.pipes
        periods = min(max(_MOST_PARCELS // (pipes.steps * len(pipes.volumes)), 2), _MOST_PERIODS)
        return Profiles.of(*_parcels(self, int(now), room_for_contents(pipes, periods)))

    def record(self) -> dict[str, Any]:
        """Return the history as the contents of a saved file."""
        pipes = self.pipes
        return {
            "pipes": [pipes.volumes, pipes.flows, pipes.traces, pipes.is_periodic],
            "reactions": [self.reactions.rates, self.reactions.sources],
            "initial": list(self.initial),
            "values": self.values,
            "tanks": [np.flatnonzero(self.tank_numbers >= 0), self.outflows],
        }

    @classmethod
    def read(cls, record: Mapping[str, Any], topology: Topology) -> History:
        """Check a `record`, and rebuild its history."""
        size, steps = topology.n_edges, len(record["values"])

        def by_step(rows: Array) -> Array:
            require(steps > 0 and len(rows) in (1, steps), "pipes")
            return finite(rows, (len(rows), size), "pipes")

        volumes, flows, traces, is_periodic = record["pipes"]
        volumes, traces = (finite(x, (size,), "pipes") for x in (volumes, traces))
        require(volumes.min() >= 0, "pipes")
        ends = topology.tails, topology.heads
        tanks = indices(record["tanks"][0], topology.n_vertices, "tanks")
        starts, table = record["initial"]
        return cls.of(
            Pipes.of(*ends, volumes, by_step(flows), traces, steps=steps, is_periodic=is_periodic),
            Reactions.of(*map(by_step, record["reactions"])),
            Profiles.read(starts, table, size),
            finite(record["values"], (steps, topology.n_vertices), "values"),
            tanks,
            finite(record["tanks"][1], (steps, len(tanks)), "tanks"),
        )


@kernel(patience=3.0, work=lambda history, now, found: len(history.pipes.volumes) * (100 + now))
def _parcels(history: History, now: int, found: Array) -> tuple[Array, Array]:
    pipes, reactions = history.pipes, history.reactions
    size = len(pipes.volumes)
    room = len(history.initial.table) + size
    for edge in range(size):
        room += contents(pipes, edge, now, found)
    starts, table = np.zeros(size + 1, np.int64), np.empty((room, 5))
    row = 0
    for edge in range(size):
        volume = pipes.volumes[edge]
        count = contents(pipes, edge, now, found)
        for k in range(count):
            start, end, first, last = found[k, 0], found[k, 1], found[k, 2], found[k, 3]
            if found[k, 5] == INITIAL:
                row = _initial_water(history, edge, now, start / volume, first, last, table, row)
                continue
            if found[k, 5] == MERGED:
                value = _mean_entering(history, edge, found[:count], max(first, last))
            else:
                value = _entering(history, edge, found[k])
            bend = decay_until(reactions, edge, last) - decay_until(reactions, edge, first)
            first = _aged(history, edge, value, first, now)
            last = _aged(history, edge, value, last, now)
            _list(table, row, start / volume, end / volume, first, last, bend)
            row += 1
        if row == starts[edge]:
            first, last = _without_volume(history, edge, now)
            _list(table, row, 0.0, 1.0, first, last, 0.0)
            row += 1
        table[row - 1, END] = 1.0
        starts[edge + 1] = row
    return starts, table[:row]


@kernel(inline=True, allocates=False)
def _list(
    table: Array, row: int, start: float, end: float, first: float, last: float, bend: float
) -> None:
    table[row, 0], table[row, 1] = start, end
    table[row, 2], table[row, 3], table[row, 4] = first, last, bend


@kernel(allocates=False)
def _leaving(history: History, step: int, vertex: int) -> float:
    tank = history.tank_numbers[vertex]
    return history.values[step, vertex] if tank < 0 else history.outflows[step, tank]


@kernel(allocates=False)
def _entering(history: History, edge: int, parcel: Array) -> float:
    """Return the value with which a parcel, a row of the `contents`, entered its pipe."""
    pipes = history.pipes
    vertex = pipes.heads[edge] if parcel[5] == HEAD else pipes.tails[edge]
    return _leaving(history, int(parcel[4]) % pipes.steps, vertex)


@kernel(allocates=False)
def _mean_entering(history: History, edge: int, found: Array, first_step: float) -> float:
    """Return the mean value with which the parcels entered that are left of one period."""
    mass = volume = 0.0
    for k in range(len(found)):
        if found[k, 5] <= HEAD and 0 <= found[k, 4] - first_step < history.pipes.steps:
            mass += (found[k, 1] - found[k, 0]) * _entering(history, edge, found[k])
            volume += found[k, 1] - found[k, 0]
    return mass / volume


@kernel(allocates=False)
def _aged(history: History, edge: int, value: float, entry: float, now: int) -> float:
    """Return the value `now` of water that entered a pipe with this one."""
    reactions, steps = history.reactions, history.pipes.steps
    decayed = decay_until(reactions, edge, float(now))
    survival = np.exp(decay_until(reactions, edge, entry) - decayed)
    gain = gain_until(reactions, edge, float(now))
    if entry < 0:
        periods = -np.floor(entry / steps)
        gain += gain_in_periods(reactions, edge, steps, periods) * np.exp(-decayed)
        entry += periods * steps
    return gain + (value - gain_until(reactions, edge, entry)) * survival


@kernel(allocates=False)
def _initial_water(
    history: History,
    edge: int,
    now: int,
    at: float,
    low: float,
    high: float,
    table: Array,
    row: int,
) -> int:
    """List the initial parcels between two shares of a pipe, which now start `at` another."""
    initial = history.initial
    survival = np.exp(-decay_until(history.reactions, edge, float(now)))
    gain = gain_until(history.reactions, edge, float(now))
    first_parcel = parcel_at(initial, edge, low)
    for parcel in range(first_parcel, initial.starts[edge + 1]):
        before, after = initial.table[parcel, START], initial.table[parcel, END]
        if before >= high and parcel > first_parcel:
            break
        start, end = max(before, low), min(after, high)
        first = gain + survival * value_in(initial, parcel, start)
        last = gain + survival * value_in(initial, parcel, end)
        bend = initial.table[parcel, BEND] * (end - start) / max(after - before, 1e-300)
        _list(table, row, at + start - low, at + end - low, first, last, bend)
        row += 1
    return row


@kernel(allocates=False)
def _without_volume(history: History, edge: int, now: int) -> tuple[float, float]:
    """Return the values at both ends of a pump or a valve: those of the water that passes it."""
    pipes, initial = history.pipes, history.initial
    if now == 0 and not pipes.is_periodic:
        value = value_in(initial, parcel_at(initial, edge, 0.5), 0.5)
        return value, value
    step = (now - 1) % pipes.steps
    flow = flow_in(pipes, step, edge)
    first = _leaving(history, step, pipes.heads[edge] if flow < 0 else pipes.tails[edge])
    return first, _leaving(history, step, pipes.tails[edge] if flow > 0 else pipes.heads[edge])
