"""The flows and the reactions in pipes, and where the water in a pipe came from.

Time is counted in steps here. So a volume is measured in flows times a step, and a rate is the
change in one step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from graphpde.linalg.exponentials import mean_exp
from graphpde.support.arrays import Array, read_only
from graphpde.support.compiled import kernel

#: Where a parcel came from: one of the two ends of its pipe, or the initial state. In a periodic
#: problem, the oldest parcels of a slow pipe are `MERGED` into one.
TAIL, HEAD, INITIAL, MERGED = range(4)
#: The share of a volume that is no more than a rounding error.
SLIVER = 1e-13
_NO_DRIFT = 1e-10  # the share of the flow back and forth below which a net flow is rounding


class Pipes(NamedTuple):
    """The edges of a network as pipes. `flows` has a row for each step, or one for all.

    A flow that is smaller than the pipe's entry in `traces` counts as 0.
    """

    tails: Array
    heads: Array
    volumes: Array
    flows: Array
    traces: Array
    steps: int
    is_periodic: bool

    @classmethod
    def of(cls, *parts: Array, steps: int, is_periodic: bool) -> Pipes:
        """Return the pipes with these five arrays, in the types that the kernels expect."""
        tails, heads = (read_only(x, np.int64) for x in parts[:2])
        volumes, flows, traces = map(read_only, parts[2:])
        return cls(tails, heads, volumes, flows, traces, int(steps), bool(is_periodic))

    def flows_in(self, steps: Array | slice) -> Array:
        """Return the flows in some steps, or one row for all, with 0 in place of the traces."""
        flows = self.flows[steps] if len(self.flows) > 1 else self.flows
        return np.where(abs(flows) < self.traces, 0.0, flows)


class Reactions(NamedTuple):
    """The reaction c′ = source − rate c of the water in each pipe.

    `rates` and `sources` have a row for each step, or one for all. If the rates change, `decayed`
    has their integral up to each time. If either changes, `gained` has the solution from c = 0.
    """

    rates: Array
    sources: Array
    decayed: Array
    gained: Array

    @classmethod
    def of(cls, rates: Array, sources: Array) -> Reactions:
        """Return the reactions with these rates and sources."""
        rates, sources = read_only(rates), read_only(sources)
        steps = max(len(rates), len(sources))
        decayed = np.zeros((steps + 1 if len(rates) > 1 else 0, rates.shape[1]))
        gained = np.zeros((steps + 1 if steps > 1 and sources.any() else 0, rates.shape[1]))
        if steps > 1:
            _integrate(rates, sources, decayed, gained)
        return cls(rates, sources, decayed, gained)


@kernel(inline=True, allocates=False)
def in_step(rows: Array, step: int, edge: int) -> float:
    """Return an entry of a table that has a row for each step, or one for all."""
    return rows[min(step, len(rows) - 1), edge]


@kernel(inline=True, allocates=False)
def flow_in(pipes: Pipes, step: int, edge: int) -> float:
    """Return the flow along a pipe in one step."""
    flow = in_step(pipes.flows, step, edge)
    return 0.0 if abs(flow) < pipes.traces[edge] else flow


@kernel(allocates=False)
def _integrate(rates: Array, sources: Array, decayed: Array, gained: Array) -> None:
    for step in range(len(decayed) - 1):
        for edge in range(rates.shape[1]):
            decayed[step + 1, edge] = decayed[step, edge] + rates[step, edge]
    for step in range(len(gained) - 1):
        for edge in range(rates.shape[1]):
            rate = in_step(rates, step, edge)
            added = in_step(sources, step, edge) * mean_exp(0.0, rate)
            gained[step + 1, edge] = gained[step, edge] * np.exp(-rate) + added


@kernel(inline=True, allocates=False)
def decay_until(reactions: Reactions, edge: int, time: float) -> float:
    """Return the integral of a pipe's rate from 0 to a time, which may lie in an earlier period."""
    steps = len(reactions.rates)
    if steps == 1:
        return reactions.rates[0, edge] * time
    before = 0.0
    if time < 0:
        periods = np.floor(time / steps)
        before = periods * reactions.decayed[steps, edge]
        time -= periods * steps
    step = min(int(time), steps - 1)
    return before + reactions.decayed[step, edge] + reactions.rates[step, edge] * (time - step)


@kernel(allocates=False)
def gain_until(reactions: Reactions, edge: int, time: float) -> float:
    """Return what water that stays in a pipe gains from the source, from 0 to a later time."""
    step, before = 0, 0.0
    if len(reactions.gained):
        step = min(int(time), len(reactions.gained) - 2)
        before = reactions.gained[step, edge]
    decay = in_step(reactions.rates, step, edge) * (time - step)
    added = in_step(reactions.sources, step, edge) * (time - step)
    return before + added if decay == 0 else before * np.exp(-decay) + added * mean_exp(0.0, decay)


@kernel(allocates=False)
def gain_in_periods(reactions: Reactions, edge: int, steps: int, periods: float) -> float:
    """Return what water that stays in a pipe gains from the source in some whole periods."""
    decay = decay_until(reactions, edge, float(steps))
    repeats = periods * mean_exp(0.0, periods * decay) / mean_exp(0.0, decay)
    return gain_until(reactions, edge, float(steps)) * repeats


def room_for_contents(pipes: Pipes, periods: int = 2) -> Array:
    """Return an array in which `contents` can list the parcels of any one pipe.

    At each end of a slow pipe, it keeps the parcels of so many `periods` apart. Those that leave
    the pipe within a period are among the first two.
    """
    return np.empty((pipes.steps * (2 * periods + 2 if pipes.is_periodic else 1) + 2, 6))


@kernel(allocates=False)
def contents(pipes: Pipes, edge: int, now: int, found: Array) -> int:
    """List the parcels in a pipe after `now` steps, from its tail to its head, and count them.

    A row of `found` has the volumes between the tail and the parcel's two ends, the times at which
    those ends entered, the step in which they did, and the parcel's origin. For initial water, the
    two times are its places at the start, as shares of the pipe.

    The search goes back in time. `shift` is how far the water has moved since then, and the origin
    of the water between `low` and `high` is not known yet.
    """
    volume = pipes.volumes[edge]
    low, high, shift, travel, drift = 0.0, volume, 0.0, 0.0, 0.0
    front, back = 0, len(found)
    step, kept = now, (len(found) - 2) // (2 * pipes.steps) - 1
    while high - low > SLIVER * volume and (step > 0 or pipes.is_periodic):
        step -= 1
        flow = flow_in(pipes, step % pipes.steps, edge)
        if flow > 0 and shift + flow > low:
            end = min(shift + flow, high)
            first, last = step + 1 - (low - shift) / flow, step + 1 - (end - shift) / flow
            _list(found, front, low, end, first, last, step, TAIL)
            front, low = front + 1, end
        elif flow < 0 and volume + shift + flow < high:
            start, end = max(volume + shift + flow, low), volume + shift
            first, last = step + 1 - (start - end) / flow, step + 1 - (high - end) / flow
            _list(found, back - 1, start, high, first, last, step, HEAD)
            back, high = back - 1, start
        shift += flow
        travel += abs(flow)
        if pipes.is_periodic and now - step == pipes.steps:
            drift = shift
            if abs(drift) <= _NO_DRIFT * travel or abs(drift) * 1e15 < volume * pipes.steps:
                break
        if pipes.is_periodic and now - step == kept * pipes.steps:
            skipped = int((high - low) / abs(drift)) - kept
            if skipped > 0:
                newest, step = float(step), step - skipped * pipes.steps
                moved = skipped * drift
                shift += moved
                if drift > 0:
                    _list(found, front, low, low + moved, newest, float(step), step, MERGED)
                    front, low = front + 1, low + moved
                else:
                    _list(found, back - 1, high + moved, high, float(step), newest, step, MERGED)
                    back, high = back - 1, high + moved
    if high - low > SLIVER * volume:
        _list(found, front, low, high, (low - shift) / volume, (high - shift) / volume, 0, INITIAL)
        front += 1
    for row in range(back, len(found)):
        for column in range(found.shape[1]):
            found[front, column] = found[row, column]
        front += 1
    return front


@kernel(inline=True, allocates=False)
def _list(
    found: Array,
    row: int,
    start: float,
    end: float,
    first: float,
    last: float,
    step: int,
    origin: int,
) -> None:
    found[row, 0], found[row, 1], found[row, 2], found[row, 3] = start, end, first, last
    found[row, 4], found[row, 5] = step, origin
