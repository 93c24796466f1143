"""Solve the system of plug flow, or its transpose, by substitution.

A loop is a block of rows in which a few unknowns are needed before their own row. One pass over the
block without them, and a small dense solve, give those unknowns. A second pass then gives the rest.
A period is closed by a Krylov method on the values that it carries into the next one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from graphpde.equations.stepping.periods import fixed_point, period_solver
from graphpde.equations.transport.routing import Routing, Rows
from graphpde.linalg.fixed_points import FixedPoints
from graphpde.support.arrays import Array, offsets
from graphpde.support.compiled import kernel
from graphpde.support.memory import require_memory

_LEAST_PIVOT = 1e-12


class _Matrix(NamedTuple):
    """The rows and their weights. `inverses` has each loop's dense matrix, from `firsts` on."""

    rows: Rows
    sources: Array
    weights: Array
    firsts: Array
    inverses: Array


class Substitution:
    """The system z = W z + load, in which the matrix W has the pattern of a `Routing`."""

    def __init__(self, routing: Routing, weights: Array, refuse: Callable[[int], None]) -> None:
        """Prepare the loops. `refuse` is called with the number of one that has no solution."""
        self._routing = routing
        loops = routing.rows.loops
        firsts = offsets(np.diff(loops[:, 2]) ** 2)
        require_memory(8.0 * firsts[-1], "the loops of the flow", "use shorter steps")
        inverses = np.empty(firsts[-1])
        self._matrix = _Matrix(routing.rows, routing.pieces.sources, weights, firsts, inverses)
        self._scratch = int((loops[:, 1] - loops[:, 0]).max())
        if len(inverses) and (loop := _invert(self._matrix, np.zeros(routing.size))) >= 0:
            refuse(int(loop))

    def solve(self, z: Array) -> Array:
        """Turn a load into the solution in place, and return it."""
        if len(carried := self._routing.carried):
            z[-len(carried) :] = fixed_point(self._states, self._forwards(z.copy())[carried])
        return self._forwards(z)

    def solve_transposed(self, z: Array) -> Array:
        """Turn a load into the solution of the transposed system in place, and return it."""
        if len(carried := self._routing.carried):
            z[carried] += fixed_point(self._adjoints, self._backwards(z.copy())[-len(carried) :])
        return self._backwards(z)

    def require_unique(self) -> None:
        """Refuse a period in which some value never decays or leaves, whatever the data."""
        if len(carried := self._routing.carried):
            fixed_point(self._states, np.ones(len(carried)))

    def _forwards(self, z: Array) -> Array:
        _forwards(self._matrix, z, np.empty(2 * self._scratch))
        return z

    def _backwards(self, z: Array) -> Array:
        _backwards(self._matrix, z, np.empty(2 * self._scratch))
        return z

    @cached_property
    def _states(self) -> FixedPoints:
        carried = self._routing.carried

        def period(start: Array) -> Array:
            z = np.zeros(self._routing.size)
            z[-len(carried) :] = start
            return self._forwards(z)[carried]

        return period_solver(period, np.ones(len(carried)))

    @cached_property
    def _adjoints(self) -> FixedPoints:
        carried = self._routing.carried

        def period(end: Array) -> Array:
            z = np.zeros(self._routing.size)
            z[carried] = end
            return self._backwards(z)[-len(carried) :]

        return period_solver(period, np.ones(len(carried)))


def _work(matrix: _Matrix, *_: Array) -> float:
    return len(matrix.weights) + len(matrix.rows.unknowns)


@kernel(inline=True, allocates=False)
def _row_sum(matrix: _Matrix, row: int, z: Array) -> float:
    total = 0.0
    for piece in range(matrix.rows.starts[row], matrix.rows.starts[row + 1]):
        total += matrix.weights[piece] * z[matrix.sources[piece]]
    return total


@kernel(inline=True, allocates=False)
def _scatter(matrix: _Matrix, row: int, value: float, z: Array) -> None:
    if value != 0:
        for piece in range(matrix.rows.starts[row], matrix.rows.starts[row + 1]):
            z[matrix.sources[piece]] += matrix.weights[piece] * value


@kernel(allocates=False)
def _solve_loop(matrix: _Matrix, loop: int, z: Array, scratch: Array, transposed: bool) -> None:
    """Multiply the unknowns that a loop feeds back by its dense inverse."""
    loops, feedback = matrix.rows.loops, matrix.rows.feedback
    first, count = loops[loop, 2], loops[loop + 1, 2] - loops[loop, 2]
    across, along = (1, count) if transposed else (count, 1)
    for i in range(count):
        scratch[i] = z[feedback[first + i]]
    for i in range(count):
        total = 0.0
        for j in range(count):
            total += matrix.inverses[matrix.firsts[loop] + i * across + j * along] * scratch[j]
        z[feedback[first + i]] = total


@kernel(allocates=False, work=_work)
def _forwards(matrix: _Matrix, z: Array, scratch: Array) -> None:
    unknowns, loops = matrix.rows.unknowns, matrix.rows.loops
    done = 0
    for loop in range(len(loops)):
        start, end = loops[loop, 0], loops[loop, 1]
        for row in range(np.uint64(done), np.uint64(start)):
            z[unknowns[row]] += _row_sum(matrix, row, z)
        if start == end:
            break
        for k in range(end - start):
            scratch[k] = z[unknowns[start + k]]
        for k in range(loops[loop, 2], loops[loop + 1, 2]):
            z[matrix.rows.feedback[k]] = 0.0
        for is_first in (True, False):
            for k in range(end - start):
                z[unknowns[start + k]] = scratch[k] + _row_sum(matrix, start + k, z)
            if is_first:
                _solve_loop(matrix, loop, z, scratch[end - start :], False)
        done = end


@kernel(allocates=False, work=_work)
def _backwards(matrix: _Matrix, z: Array, scratch: Array) -> None:
    unknowns, loops = matrix.rows.unknowns, matrix.rows.loops
    for loop in range(len(loops) - 1, -1, -1):
        start, end = loops[loop, 0], loops[loop, 1]
        if start < end:
            for k in range(end - start):
                scratch[k] = 0.0
            for is_first in (True, False):  # the first pass leaves only what is fed back
                for k in range(end - start - 1, -1, -1):
                    value = z[unknowns[start + k]]
                    scratch[k] += value
                    z[unknowns[start + k]] = 0.0
                    _scatter(matrix, start + k, value, z)
                if is_first:
                    _solve_loop(matrix, loop, z, scratch[end - start :], True)
            for k in range(end - start):
                z[unknowns[start + k]] = scratch[k]
        for k in range(start - (loops[loop - 1, 1] if loop else 0)):
            row = np.uint32(start - 1 - k)
            _scatter(matrix, row, z[unknowns[row]], z)


@kernel(allocates=False, work=lambda matrix, z: 20 * len(matrix.inverses))
def _invert(matrix: _Matrix, z: Array) -> int:
    """Fill the inverses, and return −1 or the first loop that is singular. `z` must be 0."""
    unknowns, loops, feedback = matrix.rows.unknowns, matrix.rows.loops, matrix.rows.feedback
    for loop in range(len(loops) - 1):
        first, count = loops[loop, 2], loops[loop + 1, 2] - loops[loop, 2]
        dense = matrix.inverses[matrix.firsts[loop] :]
        for j in range(count):
            z[feedback[first + j]] = 1.0
            for row in range(loops[loop, 0], loops[loop, 1]):
                z[unknowns[row]] = _row_sum(matrix, row, z)
            for i in range(count):
                dense[i * count + j] = (i == j) - z[feedback[first + i]]
            for row in range(loops[loop, 0], loops[loop, 1]):
                z[unknowns[row]] = 0.0
        for k in range(count):  # Gauss and Jordan's method; an M-matrix needs no pivoting
            pivot = dense[k * count + k]
            if pivot < _LEAST_PIVOT:
                return loop
            dense[k * count + k] = 1.0
            for j in range(count):
                dense[k * count + j] /= pivot
            for i in range(count):
                factor = dense[i * count + k]
                if i != k and factor != 0:
                    dense[i * count + k] = 0.0
                    for j in range(count):
                        dense[i * count + j] -= factor * dense[k * count + j]
    return -1
