"""What survives of each piece of water on its way through a pipe, and what it gains there.

Along a piece, the times of entry and exit are both linear, and each lies within one step. So the
means over the piece have closed forms.
"""

from __future__ import annotations

import numpy as np

from graphpde.equations.transport.routing import (
    ENTRY,
    ENTRY_SPAN,
    EXIT,
    EXIT_SPAN,
    VOLUME,
    Pieces,
    Routing,
)
from graphpde.linalg.exponentials import mean_exp, triangle_exp
from graphpde.spaces.parcels.function import (
    BEND,
    END,
    FIRST,
    LAST,
    START,
    Profiles,
    parcel_at,
    value_in,
)
from graphpde.spaces.parcels.pipes import (
    Reactions,
    decay_until,
    gain_in_periods,
    gain_until,
    in_step,
)
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel


def survivals(routing: Routing, reactions: Reactions) -> Array:
    """Return each piece's weight: its volume, times the share of its value that survives."""
    weights = np.empty(len(routing.pieces.edges))
    _survivals(routing.pieces, reactions, routing.zero, weights)
    return weights


def gains(routing: Routing, reactions: Reactions, initial: Profiles) -> Array | None:
    """Return what each piece brings from the source and the initial state, or None for nothing."""
    has_source = bool(reactions.sources.any())
    if not (has_source or initial.table[:, FIRST : LAST + 1].any()):
        return None
    result = np.zeros(len(routing.pieces.edges))
    _gains(
        routing.pieces, reactions, initial, routing.zero, routing.pipes.steps, has_source, result
    )
    return result


def lasting_water(reactions: Reactions, steps: int) -> Profiles:
    """Return the periodic value of water that never leaves its pipe, or 0 if it has none."""
    values = np.zeros(reactions.rates.shape[1])
    if reactions.sources.any():
        _lasting(reactions, steps, values)
    return Profiles.constant(values)


@kernel(allocates=False)
def _lasting(reactions: Reactions, steps: int, values: Array) -> None:
    for edge in range(len(values)):
        decay = decay_until(reactions, edge, float(steps))
        if decay != 0:
            values[edge] = gain_until(reactions, edge, float(steps)) / -np.expm1(-decay)


@kernel(allocates=False)
def _survivals(pieces: Pieces, reactions: Reactions, zero: int, weights: Array) -> None:
    table, rates, decayed = pieces.table, reactions.rates, reactions.decayed
    last_step = np.uint64(len(rates) - 1)
    for piece in range(len(weights)):
        weight = table[piece, VOLUME]
        if pieces.sources[piece] == zero:
            weight = 0.0
        elif pieces.edges[piece] >= 0:
            edge = np.uint64(pieces.edges[piece])
            exit, duration = table[piece, EXIT], table[piece, EXIT_SPAN]
            entry, span = table[piece, ENTRY], table[piece, ENTRY_SPAN]
            if not last_step:
                first = rates[0, edge] * (exit - entry)
                last = first + rates[0, edge] * (duration - span)
            elif entry + span / 2 < 0:
                first = decay_until(reactions, edge, exit) - decay_until(reactions, edge, entry)
                last = decay_until(reactions, edge, exit + duration)
                last -= decay_until(reactions, edge, entry + span)
            else:  # the same, but it finds the two steps only once
                late = min(np.uint64(exit + duration / 2), last_step)
                early = min(np.uint64(entry + span / 2), last_step)
                first = decayed[late, edge] + rates[late, edge] * (exit - late)
                first -= decayed[early, edge] + rates[early, edge] * (entry - early)
                last = first + rates[late, edge] * duration - rates[early, edge] * span
            if first != 0 or last != 0:
                weight *= mean_exp(first, last)
        weights[piece] = weight


@kernel(allocates=False, patience=2.0, work=lambda pieces, *_: 40 * len(pieces.edges))
def _gains(
    pieces: Pieces,
    reactions: Reactions,
    initial: Profiles,
    zero: int,
    steps: int,
    has_source: bool,
    result: Array,
) -> None:
    table = pieces.table
    is_constant = len(reactions.rates) == 1 and len(reactions.sources) == 1
    for piece in range(len(result)):
        edge, is_initial = pieces.edges[piece], pieces.sources[piece] == zero
        if edge < 0 or not (has_source or is_initial):
            continue
        exit, duration = table[piece, EXIT], table[piece, EXIT_SPAN]
        entry, span = table[piece, ENTRY], table[piece, ENTRY_SPAN]
        if is_initial:
            first = decay_until(reactions, edge, exit)
            last = decay_until(reactions, edge, exit + duration)
            mean = _initial_mean(initial, edge, entry, span, first, last)
            mean += _mean_gain(reactions, edge, exit, duration) if has_source else 0.0
        elif is_constant and reactions.rates[0, edge] == 0:  # the age of water
            mean = reactions.sources[0, edge] * (exit - entry + (duration - span) / 2)
        else:
            mean = _gain_between(reactions, edge, steps, exit, duration, entry, span)
        result[piece] = table[piece, VOLUME] * mean


@kernel(allocates=False)
def _mean_gain(reactions: Reactions, edge: int, time: float, duration: float) -> float:
    """Return the mean of `gain_until` over a part of one step."""
    step = int(time + duration / 2)
    decay = in_step(reactions.rates, step, edge) * duration
    added = in_step(reactions.sources, step, edge) * duration * triangle_exp(0.0, 0.0, decay)
    return gain_until(reactions, edge, time) * mean_exp(0.0, decay) + added


@kernel(allocates=False)
def _gain_between(
    reactions: Reactions,
    edge: int,
    steps: int,
    exit: float,
    duration: float,
    entry: float,
    span: float,
) -> float:
    """Return the mean gain of a piece: that until its exit, less what is left of that before."""
    decayed = decay_until(reactions, edge, exit)
    more = decay_until(reactions, edge, exit + duration) - decayed
    first = decayed - decay_until(reactions, edge, entry)
    last = decayed + more - decay_until(reactions, edge, entry + span)
    mean = _mean_gain(reactions, edge, exit, duration)
    periods = -np.floor((entry + span / 2) / steps)
    if periods > 0:
        mean += gain_in_periods(reactions, edge, steps, periods) * mean_exp(decayed, decayed + more)
        entry += periods * steps
    added = in_step(reactions.sources, int(entry + span / 2), edge) * span
    mean -= gain_until(reactions, edge, entry) * mean_exp(first, first + more)
    return mean - added * triangle_exp(first, first + more, last)


@kernel(allocates=False)
def _initial_mean(
    initial: Profiles, edge: int, place: float, span: float, first: float, last: float
) -> float:
    """Return the mean of the initial value times exp(−x), as x runs from `first` to `last`."""
    if span < 0:
        place, span, first, last = place + span, -span, last, first
    row = parcel_at(initial, edge, place)
    table, last_row = initial.table, initial.starts[edge + 1] - 1
    total = done = 0.0
    while done < 1:
        is_last = row == last_row or place + span <= table[row, END]
        part = 1.0 if is_last else (table[row, END] - place) / span
        a, b = first + done * (last - first), first + part * (last - first)
        start = value_in(initial, row, place + done * span)
        rise = value_in(initial, row, place + part * span) - start
        mean = start * mean_exp(a, b)
        if rise != 0:
            width = table[row, END] - table[row, START]
            bend = table[row, BEND] * (part - done) * span / width
            lift = max(bend, 0.0)  # keeps the exponentials from overflowing
            shape = triangle_exp(a + lift, b + lift, b + lift - bend)
            mean += rise * shape / mean_exp(lift, lift - bend)
        total += (part - done) * mean
        row, done = row + 1, part
    return total
