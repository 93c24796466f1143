"""The mesh of a network in the time loop: sweeps along many edges at once. See `Lanes`.

Elimination runs from tail to head, and leaves each inner node j as
``y[j] = to_tail[j] y_tail + to_next[j] y[j + 1] + offset[j]``. It carries links and row sums, and
not diagonals, so that nothing cancels on short edges or fine meshes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from graphpde.equations.stepping.parts import (
    AT_VERTICES,
    CAPACITY_TRANSPOSED,
    EVERYWHERE,
    FIRST,
    FIRST_TILE,
    INERTIA,
    OBSERVED,
    STOP_TILE,
    UNCHANGED,
)
from graphpde.equations.stepping.vectors import take
from graphpde.support.arrays import Array
from graphpde.support.compiled import in_parallel, kernel

_ONE = np.uint64(1)


class ControlSpread(NamedTuple):
    """The source that each distributed control makes, as values at both ends of some intervals."""

    controls: Array
    intervals: Array
    slots: Array  # at which each interval starts and ends
    values: Array


class Edges(NamedTuple):
    """The mesh of a network. Its methods are described in `parts`.

    A mass matrix is that of a unit interval times the `weights` of its kind. With a flow or an
    advection, the unit interval's matrix is `tests`, except for what is observed.
    """

    tiles: Array
    ends: Array
    counts: Array
    overlap: float
    widths: Array
    weights: tuple[Array, Array, Array, Array]
    tests: Array
    blocks: Array
    #: 1 / pivot, to_tail and to_next; and the last two for the transposed matrix.
    factors: tuple[Array, Array, Array, Array, Array]
    entries: Array  # of each lane's block among the values of the kept matrix
    at_ends: Array  # room for four numbers for each lane
    heavy: Array  # the vertices that store something or have a point mass
    heavy_slots: Array
    at_vertices: Array  # the storage and the point mass
    spread: ControlSpread

    @kernel(allocates=False)
    def multiply(self, mass: int, factor: float, x: Array, load: Array, is_added: bool) -> None:
        weights = self.weights[mass]
        if mass == OBSERVED or not len(self.tests):
            _multiply(self.tiles, weights, self.overlap, factor, x, x, load, is_added)
        else:
            is_transposed = mass == CAPACITY_TRANSPOSED
            _multiply_tested(
                self.tiles, weights, self.tests, is_transposed, factor, x, x, load, is_added
            )
        for k in range(0 if mass == OBSERVED else len(self.heavy)):
            weight = self.at_vertices[1 if mass == INERTIA else 0, self.heavy[k]]
            load[self.heavy_slots[k]] += factor * weight * x[self.heavy_slots[k]]

    @kernel(allocates=False)
    def add_sources(self, sources: Array, row: int, inputs: Array, load: Array) -> None:
        """Add the loads. A source that jumps has a vector for each end of the intervals."""
        if len(sources):
            source = sources[row % len(sources)]
            first, last = source[0], source[len(source) - 1]
            if len(self.tests):
                _multiply_tested(
                    self.tiles, self.widths, self.tests, False, 1.0, first, last, load, True
                )
            else:
                _multiply(self.tiles, self.widths, self.overlap, 1.0, first, last, load, True)
        spread = self.spread
        for k in range(len(spread.controls)):
            left, right = _control_loads(self.widths, self.tests, self.overlap, spread, k)
            load[spread.slots[0, k]] += left * inputs[spread.controls[k]]
            load[spread.slots[1, k]] += right * inputs[spread.controls[k]]

    @kernel(allocates=False)
    def add_control_gradient(self, adjoint: Array, gradient: Array) -> None:
        spread = self.spread
        for k in range(len(spread.controls)):
            left, right = _control_loads(self.widths, self.tests, self.overlap, spread, k)
            total = left * adjoint[spread.slots[0, k]] + right * adjoint[spread.slots[1, k]]
            gradient[spread.controls[k]] += total

    @kernel(allocates=False)
    def eliminate(self, load: Array, kept: Array, is_transposed: bool) -> None:
        inverse = self.factors[0]
        from_tail = self.factors[1 if is_transposed else 3]
        from_next = self.factors[2 if is_transposed else 4]
        for tile in range(len(self.tiles)):
            start, rows, first, lanes = _tile(self.tiles, tile)
            tail, carried = self.at_ends[0, first:], self.at_ends[1, first:]
            for lane in range(lanes):
                tail[lane] = load[start + lane]
                carried[lane] = 0.0
            for row in range(_ONE, rows - _ONE):
                i = start + row * lanes
                j = i - first
                for lane in range(lanes):
                    value = load[i + lane] + carried[lane]
                    tail[lane] += from_tail[j + lane] * value
                    carried[lane] = from_next[j + lane] * value
                    load[i + lane] = inverse[j + lane] * value
            i = start + (rows - _ONE) * lanes
            for lane in range(lanes):
                carried[lane] += load[i + lane]
        for vertex in range(len(kept)):
            kept[vertex] = 0.0
        for edge in range(self.ends.shape[1] if len(kept) else 0):
            kept[self.ends[0, edge]] += self.at_ends[0, edge]
            kept[self.ends[1, edge]] += self.at_ends[1, edge]

    @kernel(allocates=False)
    def complete(self, kept: Array, vector: Array, is_transposed: bool) -> None:
        to_tail = self.factors[3 if is_transposed else 1]
        to_next = self.factors[4 if is_transposed else 2]
        for tile in range(len(self.tiles)):
            start, rows, first, lanes = _tile(self.tiles, tile)
            tail, value = self.at_ends[0, first:], self.at_ends[1, first:]
            i = start + (rows - _ONE) * lanes
            for lane in range(lanes):
                vector[start + lane] = tail[lane] = kept[self.ends[0, first + lane]]
                vector[i + lane] = value[lane] = kept[self.ends[1, first + lane]]
            for _ in range(_ONE, rows - _ONE):
                i -= lanes
                j = i - first
                for lane in range(lanes):
                    known = vector[i + lane] + to_tail[j + lane] * tail[lane]
                    vector[i + lane] = value[lane] = known + to_next[j + lane] * value[lane]

    @kernel(allocates=False, has_parts=True)
    def condense(self, reaction: Any, values: Array) -> None:
        blocks = self.blocks
        if reaction is not None:  # noqa: SIM102 (the compiler drops this branch only so)
            if len(reaction.points.tiles):
                blocks = reaction.points.blocks
                _add_jacobian(reaction.points, reaction.slopes, self.blocks, blocks)
        _factor(self.tiles, self.counts, blocks, self.factors, self.at_ends)
        _add_lanes(self.ends, self.entries, self.at_ends, values)


class ThreadedEdges:
    """The mesh of a large network, whose sweeps are shared among threads."""

    def __init__(self, whole: Edges, threads: int) -> None:
        starts = whole.tiles[:, 0]
        cuts = np.searchsorted(starts, starts[-1] * np.arange(1, threads) / threads)
        light = whole._replace(heavy=whole.heavy[:0])
        self.whole = whole
        self._shares = [light._replace(tiles=tiles) for tiles in np.split(whole.tiles, cuts)]
        self._vertices = whole._replace(tiles=whole.tiles[:0])

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def multiply(self, *arguments: Any) -> None:
        in_parallel(lambda share: share.multiply(*arguments), self._shares)
        self._vertices.multiply(*arguments)

    def eliminate(self, load: Array, kept: Array, is_transposed: bool) -> None:
        in_parallel(lambda share: share.eliminate(load, kept[:0], is_transposed), self._shares)
        self._vertices.eliminate(load, kept, is_transposed)

    def complete(self, *arguments: Any) -> None:
        in_parallel(lambda share: share.complete(*arguments), self._shares)


class EdgeChanges(NamedTuple):
    """The coefficients of a network in some solves, with a row for each distinct set.

    The first three tables are those of `IntervalMatrices`. Where they do not change, they are
    empty. `at_vertices` has the rows of `KeptMatrix.diagonal` and of `Edges.at_vertices`.
    """

    sets: Array  # that of each solve
    tags: Array  # the number of the first solve of each set
    current: Array  # the tag of the set that the mesh and the system have
    columns: Array
    blocks: Array
    weights: Array
    tests: Array
    vertices: Array
    at_vertices: Array

    @kernel(allocates=False, has_parts=True)
    def select(self, row: int, mesh: Any, system: Any) -> int:
        number = self.sets[row]
        if self.tags[number] == self.current[0]:
            return UNCHANGED
        self.current[0] = self.tags[number]
        _put(self.at_vertices[number, :3], self.vertices, system.matrix.diagonal)
        _put(self.at_vertices[number, 3:], self.vertices, mesh.at_vertices)
        if not len(self.blocks):
            return AT_VERTICES
        for k in range(4):
            take(self.blocks[number, k], self.columns, mesh.blocks[k])
        for k in range(self.tests.shape[1]):
            take(self.tests[number, k], self.columns, mesh.tests[k])
        for k in range(self.weights.shape[1]):
            take(self.weights[number, k], self.columns, mesh.weights[INERTIA * k])
        return EVERYWHERE


class EdgePoints(NamedTuple):
    """Three quadrature points on each interval of a network. See `parts` for the methods.

    `tests` are those of `Edges` if they apply to the reaction, as a flow's do, and else empty.
    """

    tiles: Array
    places: tuple[float, float, float]
    weights: tuple[float, float, float]
    overlap: float
    widths: Array
    tests: Array
    blocks: Array  # room for those of the mesh plus those of the reaction

    @kernel(allocates=False)
    def interpolate(self, run: Array, y: Array, states: Array) -> None:
        for tile in range(run[FIRST_TILE], run[STOP_TILE]):
            start, rows, first, lanes = _tile(self.tiles, tile)
            left, right = y[start:], y[start + lanes :]
            for point in range(3):
                out, place = (
                    states[point, start - first - np.uint64(run[FIRST]) :],
                    self.places[point],
                )
                for i in range((rows - _ONE) * lanes):
                    out[i] = left[i] + place * (right[i] - left[i])

    @kernel(allocates=False)
    def add_load(
        self, run: Array, values: Array, slopes: Array, states: Array, sign: float, load: Array
    ) -> None:
        for tile in range(run[FIRST_TILE], run[STOP_TILE]):
            start, rows, first, lanes = _tile(self.tiles, tile)
            count, low = (rows - _ONE) * lanes, start - first
            left, right = self.blocks[0], self.blocks[1]
            for i in range(count):
                j, own = low + i, low - np.uint64(run[FIRST]) + i
                total = moment = 0.0
                for point in range(3):
                    term = slopes[point, j] * states[point, own] - values[point, own]
                    total += self.weights[point] * term
                    moment += self.weights[point] * self.places[point] * term
                left[i], right[i] = (
                    sign * self.widths[j] * (total - moment),
                    sign * self.widths[j] * moment,
                )
            for i in range(count if len(self.tests) else np.uint64(0)):
                left[i], right[i] = _tested(self.tests, low + i, self.overlap, left[i], right[i])
            for i in range(count):
                load[start + i] += left[i]
            for i in range(count):
                load[start + lanes + i] += right[i]


@kernel(allocates=False, inline=True)
def _tile(tiles: Array, tile: int) -> tuple[Any, Any, Any, Any]:
    return tiles[tile, 0], tiles[tile, 1], tiles[tile, 2], tiles[tile, 3]


@kernel(allocates=False, inline=True)
def _part(rows: Any, lanes: Any, part: int) -> tuple[Any, Any, Any, Any]:
    """Return the slots of a tile's first row, inner rows or last row, counted from its start.

    With them come the distances to the slots of the row before and after, or 0 if there is none.
    """
    zero, last = np.uint64(0), (rows - _ONE) * lanes
    if part == 0:
        return zero, lanes, zero, lanes
    return (lanes, last, lanes, lanes) if part == 1 else (last, last + lanes, lanes, zero)


@kernel(allocates=False)
def _multiply(
    tiles: Array, weights: Array, overlap: float, factor: float, x: Array, x_at_end: Array,
    load: Array, is_added: bool,
) -> None:  # fmt: skip
    """Multiply by a mass matrix. An interval starts with the value `x` and ends with `x_at_end`."""
    for tile in range(len(tiles)):
        start, rows, first, lanes = _tile(tiles, tile)
        for part in range(3):
            low, high, back, on = _part(rows, lanes, part)
            ahead, behind = factor if on else 0.0, factor if back else 0.0
            i = start + low
            after, before = weights[i - first - (lanes - on) :], weights[i - first - back :]
            here, there = x[i:], x_at_end[i + on :]
            reached, left, out = x_at_end[i:], x[i - back :], load[i:]
            for k in range(high - low):
                total = ahead * after[k] * (here[k] / 2 + overlap * (there[k] - here[k]))
                total += behind * before[k] * (reached[k] / 2 + overlap * (left[k] - reached[k]))
                out[k] = out[k] + total if is_added else total


@kernel(allocates=False)
def _multiply_tested(
    tiles: Array, weights: Array, tests: Array, is_transposed: bool, factor: float, x: Array,
    x_at_end: Array, load: Array, is_added: bool,
) -> None:  # fmt: skip
    """Multiply like `_multiply`, by a mass matrix with other test functions."""
    upper, lower = tests[2 if is_transposed else 1], tests[1 if is_transposed else 2]
    for tile in range(len(tiles)):
        start, rows, first, lanes = _tile(tiles, tile)
        count, j = (rows - _ONE) * lanes, start - first
        left, right, out = x[start:], x_at_end[start + lanes :], load[start:]
        for k in range(np.uint64(0) if is_added else rows * lanes):
            out[k] = 0.0
        for k in range(count):
            out[k] += (
                factor * weights[j + k] * (tests[0, j + k] * left[k] + upper[j + k] * right[k])
            )
        for k in range(count):
            total = lower[j + k] * left[k] + tests[3, j + k] * right[k]
            out[lanes + k] += factor * weights[j + k] * total


@kernel(allocates=False, inline=True)
def _control_loads(
    widths: Array, tests: Array, overlap: float, spread: ControlSpread, k: int
) -> tuple[float, float]:
    """Return the loads that an entry of `spread` puts on the two ends of its interval."""
    j = spread.intervals[k]
    left, right = widths[j] * spread.values[0, k], widths[j] * spread.values[1, k]
    if len(tests):
        return tests[0, j] * left + tests[1, j] * right, tests[2, j] * left + tests[3, j] * right
    return left / 2 + overlap * (right - left), right / 2 - overlap * (right - left)


@kernel(allocates=False, inline=True)
def _tested(tests: Array, j: Any, overlap: float, left: float, right: float) -> tuple[float, float]:
    """Return an interval's loads for its test functions, from those for its basis."""
    mean, tilt = left + right, (left - right) / (1 - 4 * overlap)
    left, right = mean + tilt, mean - tilt  # the linear function that has these loads
    return tests[0, j] * left + tests[1, j] * right, tests[2, j] * left + tests[3, j] * right


@kernel(allocates=False)
def _add_jacobian(points: EdgePoints, slopes: Array, blocks: Array, out: Array) -> None:
    """Put the mesh's `blocks` plus those of a reaction with these slopes into `out`."""
    for j in range(len(points.widths)):
        total = moment = square = 0.0
        for point in range(3):
            term = points.widths[j] * points.weights[point] * slopes[point, j]
            total += term
            moment += points.places[point] * term
            square += points.places[point] ** 2 * term
        upper = lower = moment - square
        first, last = total - moment, moment
        if len(points.tests):
            upper = _tested(points.tests, j, points.overlap, upper, square)[0]
            lower = _tested(points.tests, j, points.overlap, first - lower, lower)[1]
            first, last = _tested(points.tests, j, points.overlap, first, last)
        out[0, j], out[1, j] = blocks[0, j] - upper, blocks[1, j] - lower
        out[2, j], out[3, j] = blocks[2, j] + first, blocks[3, j] + last


@kernel(allocates=False)
def _factor(tiles: Array, counts: Array, blocks: Array, factors: Any, at_ends: Array) -> None:
    """Eliminate the inner nodes, and leave each edge's block in `at_ends`."""
    inverses, to_tail, to_next, from_tail, from_next = factors
    for tile in range(len(tiles)):
        start, rows, first, lanes = _tile(tiles, tile)
        out, back, tail, head = (
            at_ends[0, first:],
            at_ends[1, first:],
            at_ends[2, first:],
            at_ends[3, first:],
        )
        for k in range(4):
            for lane in range(lanes):
                at_ends[k, first + lane] = blocks[k, start - first + lane]
        for row in range(_ONE, rows - _ONE):
            j = start - first + row * lanes
            for lane in range(lanes):
                is_inner = row < counts[first + lane]
                onward, total = blocks[0, j + lane], head[lane] + blocks[2, j + lane]
                inverse = 1 / (back[lane] + onward + total) if is_inner else 0.0
                inverses[j + lane] = inverse
                to_tail[j + lane] = back[lane] * inverse
                to_next[j + lane] = onward * inverse if is_inner else 1.0
            for lane in range(lanes):
                is_inner = row < counts[first + lane]
                total, inverse = head[lane] + blocks[2, j + lane], inverses[j + lane]
                from_tail[j + lane] = to_first = out[lane] * inverse
                from_next[j + lane] = onwards = blocks[1, j + lane] * inverse if is_inner else 1.0
                tail[lane] += to_first * total
                head[lane] = blocks[3, j + lane] + onwards * total
                out[lane] *= to_next[j + lane]
                back[lane] *= onwards


@kernel(allocates=False)
def _add_lanes(ends: Array, entries: Array, at_ends: Array, values: Array) -> None:
    """Put the sum of the edges' blocks into the values of the kept matrix."""
    for entry in range(len(values)):
        values[entry] = 0.0
    for lane in range(ends.shape[1]):
        if ends[0, lane] != ends[1, lane]:
            values[entries[0, lane]] -= at_ends[0, lane]
            values[entries[1, lane]] -= at_ends[1, lane]
        values[entries[2, lane]] += at_ends[2, lane]
        values[entries[3, lane]] += at_ends[3, lane]


@kernel(allocates=False)
def _put(rows: Array, columns: Array, out: Array) -> None:
    for k in range(len(rows)):
        for j in range(len(columns)):
            out[k, columns[j]] = rows[k, j]
