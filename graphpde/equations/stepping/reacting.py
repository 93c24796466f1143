"""Reactions in the time loop: their quadrature, and the iteration that finds a solve's state.

The iteration is Newton's with a frozen matrix. With the `slopes` S of the reaction R at some
earlier state, it solves (A + S) y = load + S y_last − R(y_last). It starts from the earlier solves,
extrapolated to the order that has been best of late. The factor is kept for as long as the
iteration contracts well. Where it does not converge, the loop hands the solve to a damped Newton
method.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from graphpde.equations.stepping.parts import (
    COUNT,
    EVERYWHERE,
    FIRST,
    add_load,
    complete,
    eliminate,
    evaluate,
    interpolate,
    refactor,
    solve,
)
from graphpde.equations.stepping.vectors import combine, copy, copy_and_compare, take
from graphpde.formulas.programs import BLOCK, Program, load_constants, run_block
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel

_SURPRISE = (
    1e-5  # a relative error of the first guess, after which a cheap factor is renewed at once
)
_NOISE = 1e-9  # a relative change that may be the linear solver's rounding
_MOST_ITERATIONS = 14


class ProgramLaw(NamedTuple):
    """A reaction and its derivative as programs of the state, the time and some `parameters`."""

    programs: tuple[Program, Program]
    parameters: Array  # with a value for each element
    registers: Array
    bits: Array  # the registers as integers

    @kernel(allocates=False)
    def evaluate(self, run: Array, derivative: int, time: float, states: Array, out: Array) -> None:
        program, registers = self.programs[derivative], self.registers
        load_constants(program, registers)
        for i in range(BLOCK):
            registers[1, i] = time
        for start in range(0, run[COUNT], BLOCK):
            count, first = min(BLOCK, run[COUNT] - start), run[FIRST] + start
            for k in range(len(self.parameters)):
                copy(self.parameters[k, first : first + count], registers[2 + k])
            for point in range(len(states)):
                copy(states[point, start : start + count], registers[0])
                run_block(program, registers, self.bits, count)
                copy(registers[program.result, :count], out[point, start:])


class ElementPoints(NamedTuple):
    """The quadrature points of cells, facets or single vertices. See `parts` for the methods.

    The corners are `slots` of the mesh's vectors, and `nodes` of the loads. `entries` has the place
    in the kept matrix of each pair of corners.
    """

    slots: Array
    nodes: Array
    entries: Array
    shapes: Array
    weights: Array
    sizes: Array
    local: Array  # room for a block of numbers for each corner

    @kernel(allocates=False)
    def interpolate(self, run: Array, y: Array, states: Array) -> None:
        for start in range(0, run[COUNT], BLOCK):
            count, first = min(BLOCK, run[COUNT] - start), run[FIRST] + start
            for corner in range(len(self.slots)):
                take(y, self.slots[corner, first : first + count], self.local[corner])
            for point in range(len(states)):
                out = states[point, start : start + count]
                copy(self.local[0, :count], out)
                for corner in range(1, len(self.slots)):
                    shape = self.shapes[point, corner]
                    for i in range(count):
                        out[i] += shape * (self.local[corner, i] - self.local[0, i])

    @kernel(allocates=False)
    def add_load(
        self, run: Array, values: Array, slopes: Array, states: Array, sign: float, load: Array
    ) -> None:
        terms = self.local[len(self.slots)]
        for start in range(0, run[COUNT], BLOCK):
            count, first = min(BLOCK, run[COUNT] - start), run[FIRST] + start
            for point in range(len(states)):
                slope, state, value = (
                    slopes[point, first:],
                    states[point, start:],
                    values[point, start:],
                )
                for i in range(count):
                    terms[i] = slope[i] * state[i] - value[i]
                for corner in range(len(self.slots)):
                    weight, out = (
                        sign * self.weights[point] * self.shapes[point, corner],
                        self.local[corner],
                    )
                    for i in range(count):
                        out[i] = weight * terms[i] + (out[i] if point else 0.0)
            for corner in range(len(self.slots)):
                nodes, sizes = self.nodes[corner, first:], self.sizes[first:]
                for i in range(count):
                    load[nodes[i]] += sizes[i] * self.local[corner, i]


class Reacting(NamedTuple):
    """One reaction, with its `slopes` at all quadrature points. Without `runs` it is absent.

    `states` and `values` are room for those of one run. If the reaction may have poles, `earlier`
    is room for the same at a solve's start.
    """

    runs: Array
    points: Any
    law: Any
    states: Array
    values: Array
    slopes: Array
    earlier: Array


class Reactions(NamedTuple):
    """The reactions of an equation, and what their iteration remembers from solve to solve."""

    inside: Reacting
    boundary: Reacting
    times: Array  # of each solve
    nodes: Array  # of each slot
    #: States on all nodes from the solve `first` on. They are first guesses, unless the equation
    #: `is_linearized` there. Without rows, the earlier solves are extrapolated.
    guesses: Array
    first: int
    is_linearized: bool
    is_forced: bool  # if not, a linearized equation has only the reactions' slopes, and no load
    tolerance: float  # of the state's error in each solve, relative to its size
    slow_rate: float  # of contraction, from which a new factor pays
    least_slope: float  # below it, the reaction grows faster than a step can follow
    anchor: float  # a slope that holds a state in place if nothing else does
    iterate: Array
    rate: Array  # the last rate of contraction
    #: For each stage, the backward differences of the change from its start to its solution.
    differences: Array
    #: Whether the factor is stale; the solves that `differences` have seen; and for each stage, how
    #: many of those predict its next change best.
    counts: Array


@kernel(allocates=False)
def add_element_jacobian(points: ElementPoints, slopes: Array, values: Array) -> None:
    """Add a reaction's matrix to the values of a `KeptMatrix`."""
    for element in range(len(points.sizes)):
        for row in range(len(points.slots)):
            for column in range(len(points.slots)):
                total = 0.0
                for point in range(len(slopes)):
                    shapes = points.shapes[point, row] * points.shapes[point, column]
                    total += points.weights[point] * shapes * slopes[point, element]
                values[points.entries[row, row, element]] += points.sizes[element] * total
                if row != column:
                    values[points.entries[row, column, element]] += points.sizes[element] * total


@kernel(allocates=False, has_parts=True, patience=1.0)
def linearize(reactions: Reactions, mesh: Any, system: Any, number: int) -> bool:
    """Factor the matrix of a solve with the slopes at `iterate`. Return whether that went well."""
    inside, boundary = reactions.inside, reactions.boundary
    time, tag = reactions.times[number], number if reactions.is_linearized else -1
    _find_slopes(inside, reactions.iterate, time)
    _find_slopes(boundary, reactions.iterate, time)
    least = -np.inf if reactions.is_linearized else reactions.least_slope
    if not (_are_above(inside.slopes, least) and _are_above(boundary.slopes, -np.inf)):
        return False
    for _ in range(2):
        if refactor(system, mesh, reactions, tag, EVERYWHERE):
            return True
        _raise(inside.slopes if inside.slopes.size else boundary.slopes, reactions.anchor)
    return False


@kernel(allocates=False, has_parts=True, patience=2.0)
def iterate(
    reactions: Reactions, mesh: Any, system: Any, vectors: Any, number: int, inputs: Array,
    start: Array, out: Array,
) -> bool:  # fmt: skip
    """Put the state of a solve with the load ``vectors.load`` into `out`, if it can be found."""
    inside, boundary, y = reactions.inside, reactions.boundary, reactions.iterate
    time, counts = reactions.times[number], reactions.counts
    stages = len(reactions.differences)
    differences = reactions.differences[number % stages]
    if len(reactions.guesses):
        take(reactions.guesses[number - reactions.first], reactions.nodes, y)
    else:
        copy(start, y)
        for order in range(counts[2 + number % stages] if counts[1] >= stages else 0):
            combine(1.0, y, 1.0, differences[order], y)
    is_found = has_restarted = False
    last, surprise = np.inf, 0.0
    for _ in range(_MOST_ITERATIONS):
        is_fresh = counts[0] != 0 or reactions.is_linearized
        change, size = np.nan, 0.0
        if not is_fresh or linearize(reactions, mesh, system, number):
            counts[0] = 0
            copy(vectors.load, out)
            if reactions.is_forced:
                _add_load(inside, y, time, 1.0, out)
            eliminate(mesh, out, vectors.kept_load, False)
            if reactions.is_forced:
                _add_load(boundary, y, time, 1.0, vectors.kept_load)
            solve(system, vectors.kept_load, inputs, vectors.kept)
            if reactions.is_forced:  # the inflow is what the boundary's reaction takes
                _add_load(boundary, y, time, -1.0, vectors.kept_load)
            complete(mesh, vectors.kept, out, False)
            change, size = copy_and_compare(out, y)
        rate = change / last if last < np.inf else 0.0
        surprise = max(surprise, change)
        # A rate from an earlier solve may have risen since, so it is trusted less each time.
        expected = rate if last < np.inf else min(2 * reactions.rate[0], 1.0)
        reactions.rate[0] = max(expected, 1e-4)
        error = change * expected / (1 - expected) if 0 < expected < 0.5 else change
        is_noise = rate >= 0.5 and change <= _NOISE * size and is_fresh
        if (
            error <= reactions.tolerance * size
            or is_noise
            or (reactions.is_linearized and change < np.inf)
        ):
            is_found = True
            break
        last = change
        if not rate <= reactions.slow_rate or not change < np.inf:
            counts[0] = 1
        if not (rate < 1 and change < np.inf):
            if has_restarted or reactions.is_linearized:
                break
            copy(start, y)
            has_restarted, last = True, np.inf
    if is_found and not reactions.is_linearized:
        is_found = not (
            _passes_pole(inside, start, y, time) or _passes_pole(boundary, start, y, time)
        )
    if is_found and not len(reactions.guesses):
        combine(1.0, out, -1.0, start, y)
        counts[2 + number % stages] = _update_differences(differences, counts[1] // stages, y)
        counts[1] += 1
        counts[0] |= surprise > _SURPRISE * size and reactions.slow_rate < 0.01
    return is_found


@kernel(allocates=False, reorder=True)
def _update_differences(differences: Array, known: int, new: Array) -> int:
    """Take a `new` change into a table with `known` rows. Return how many rows foresaw it best."""
    best, least = 1, np.inf
    for order in range(min(known + 1, len(differences))):
        row, square = differences[order], 0.0
        for i in range(len(new)):
            row[i], new[i] = new[i], new[i] - row[i]
            square += new[i] * new[i]
        if order < known and square < least:
            best, least = order + 1, square
    return best


@kernel(allocates=False, has_parts=True)
def _find_slopes(reacting: Reacting, y: Array, time: float) -> None:
    for k in range(len(reacting.runs)):
        run = reacting.runs[k]
        interpolate(reacting.points, run, y, reacting.states)
        evaluate(reacting.law, run, 1, time, reacting.states, reacting.values)
        for point in range(len(reacting.slopes)):
            copy(reacting.values[point, : run[COUNT]], reacting.slopes[point, run[FIRST] :])


@kernel(allocates=False, has_parts=True)
def _add_load(reacting: Reacting, y: Array, time: float, sign: float, load: Array) -> None:
    """Add `sign` times the load of ``slopes y − reaction(y)``."""
    states, values = reacting.states, reacting.values
    for k in range(len(reacting.runs)):
        run = reacting.runs[k]
        interpolate(reacting.points, run, y, states)
        evaluate(reacting.law, run, 0, time, states, values)
        add_load(reacting.points, run, values, reacting.slopes, states, sign, load)


@kernel(allocates=False, has_parts=True)
def _passes_pole(reacting: Reacting, start: Array, y: Array, time: float) -> bool:
    """Return whether the state has crossed 0 and a pole, as it can where a sink saturates."""
    if not (len(reacting.earlier) and _has_both_signs(start, y)):
        return False
    before, old = reacting.earlier[0], reacting.earlier[1]
    for k in range(len(reacting.runs)):
        run = reacting.runs[k]
        interpolate(reacting.points, run, start, before)
        interpolate(reacting.points, run, y, reacting.states)
        evaluate(reacting.law, run, 0, time, before, old)
        evaluate(reacting.law, run, 0, time, reacting.states, reacting.values)
        if _falls_at_crossing(run, before, old, reacting.states, reacting.values, reacting.slopes):
            return True
    return False


@kernel(allocates=False)
def _has_both_signs(first: Array, second: Array) -> bool:
    negative = positive = 0
    for i in range(len(first)):
        negative += (first[i] < 0) | (second[i] < 0)
        positive += (first[i] > 0) | (second[i] > 0)
    return negative > 0 and positive > 0


@kernel(allocates=False)
def _falls_at_crossing(
    run: Array, before: Array, old: Array, after: Array, new: Array, slopes: Array
) -> bool:
    """Return whether the function falls across the state 0, although its slope rises."""
    for point in range(len(before)):
        for i in range(run[COUNT]):
            if before[point, i] * after[point, i] < 0 and slopes[point, run[FIRST] + i] >= 0:
                rise = new[point, i] - old[point, i]
                rise = rise if after[point, i] > 0 else -rise
                if rise < -1e-6 * (abs(old[point, i]) + abs(new[point, i])):
                    return True
    return False


@kernel(allocates=False)
def _are_above(slopes: Array, least: float) -> bool:
    """Return whether all slopes are finite and above a bound."""
    good = 0
    for point in range(len(slopes)):
        for i in range(slopes.shape[1]):
            good += (slopes[point, i] > least) & (slopes[point, i] < np.inf)
    return good == slopes.size


@kernel(allocates=False)
def _raise(slopes: Array, amount: float) -> None:
    for point in range(len(slopes)):
        for i in range(slopes.shape[1]):
            slopes[point, i] += amount
