"""Loops over all solves of a scheme, on all nodes, where each phase has matrices of its own.

A solve with the starts y and v, of which only a wave has the second, is

    operator Y = carried y + pushed v + load + coupling inputs

on the free nodes. On the others, Y is the last term. The same code runs compiled, on stacks of
arrays, and as Python on lists of matrices and solvers.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from graphpde.arrays import Array
from graphpde.compiled import kernel
from graphpde.linalg.direct.factorization import transposed


class Stacks(NamedTuple):
    """Each is a list with an item for each phase, or the arrays of all, one below the other."""

    solvers: Any
    carried: Any
    pushed: Any
    coupling: Any
    inflow: Any  # from the nodes to the inlets
    free: Array
    inlets: Array


class Table(NamedTuple):
    """A scheme's `earlier` or `later` weights, reach and shift; and the phase of each solve."""

    weights: Array
    reach: float
    shift: float
    which: Array


def _add_product(matrices: Any, phase: int, x: Array, out: Array) -> None:
    out += matrices[phase] @ x


def _add_transposed(matrices: Any, phase: int, x: Array, out: Array) -> None:
    out += matrices[phase].T @ x


def _solve(solvers: Any, phase: int, x: Array, is_adjoint: bool) -> None:
    nodes, solve = solvers[phase]
    x[nodes] = (transposed(solve) if is_adjoint else solve)(x[nodes])


@overload(_add_product)
def _compiled_product(matrices: types.Type, phase: Any, x: Any, out: Any) -> Any:
    def add(matrices: types.Type, phase: Any, x: Any, out: Any) -> None:
        starts, indices, values = matrices
        starts = starts[phase * len(out) :]
        for row in range(len(out)):
            total = 0.0
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * x[indices[entry]]
            out[row] += total

    return add


@overload(_add_transposed)
def _compiled_transposed(matrices: types.Type, phase: Any, x: Any, out: Any) -> Any:
    def add(matrices: types.Type, phase: Any, x: Any, out: Any) -> None:
        starts, indices, values = matrices
        starts = starts[phase * len(x) :]
        for row in range(len(x)):
            for entry in range(starts[row], starts[row + 1]):
                out[indices[entry]] += values[entry] * x[row]

    return add


@overload(_solve)
def _compiled_solve(solvers: types.Type, phase: Any, x: Any, is_adjoint: Any) -> Any:
    def solve(solvers: types.Type, phase: Any, x: Any, is_adjoint: Any) -> None:
        """See `Triangular`."""
        rows, columns, lower, inverse, upper = solvers
        first, last = (columns[phase], rows[phase]) if is_adjoint else (rows[phase], columns[phase])
        size = len(first)
        z = np.empty(size)
        for j in range(size):
            z[j] = x[first[j]]
        starts, indices, values = upper if is_adjoint else lower
        starts = starts[phase * size :]
        for j in range(size):
            value = z[j]
            for entry in range(starts[j], starts[j + 1]):
                z[indices[entry]] -= values[entry] * value
        starts, indices, values = lower if is_adjoint else upper
        starts = starts[phase * size :]
        for j in range(size - 1, -1, -1):
            value = z[j] * inverse[phase, j]
            for entry in range(starts[j], starts[j + 1]):
                value -= values[entry] * z[indices[entry]]
            x[last[j]] = z[j] = value

    return solve


@register_jitable
def _start(weights: Array, ring: Array, number: int, direction: int) -> Array:
    total = weights[0] * ring[(number - direction) % len(ring)]
    for lag in range(1, len(weights)):
        total += weights[lag] * ring[(number - direction * (lag + 1)) % len(ring)]
    return total


def forwards(
    stacks: Stacks, table: Table, ys: Array, vs: Array, first: int, stop: int,
    loads: Array, inputs: Array, fixed: Array, shown: Array,
    values: Array, slots: Array, flux: Array,
) -> None:  # fmt: skip
    """`ys` and `vs` are rings of the last results. The `fixed` nodes end with the values `shown`.

    An array without rows is left out, and one with a single row serves all solves.
    """
    free = stacks.free
    reach = 1 + (table.reach - 1) * free
    for number in range(first, stop):
        phase, weights = table.which[number], table.weights[number % len(table.weights)]
        y = _start(weights, ys, number, 1)
        v = _start(weights, vs, number, 1)
        load = loads[number % len(loads)].copy() if len(loads) else np.zeros(len(y))
        _add_product(stacks.carried, phase, y, load)
        if len(v):
            _add_product(stacks.pushed, phase, v, load)
        x = load * free
        _add_product(stacks.coupling, phase, inputs[number], x)
        _solve(stacks.solvers, phase, x, False)
        if len(flux):
            flux[number] = -load[stacks.inlets]
            _add_product(stacks.inflow, phase, x, flux[number])
        if len(v):
            vs[number % len(vs)] = free * (v + table.reach * (table.shift * (x - y) - v))
        if table.reach != 1:
            x = reach * x + (1 - reach) * y
            x[fixed] = shown[number % len(shown)]
        np.multiply(x, 1.0, ys[number % len(ys)])
        if len(values):
            np.multiply(x[slots], 1.0, values[number])


def backwards(
    stacks: Stacks, table: Table, ys: Array, vs: Array, loads: Array, gradient: Array,
    values: Array, flux: Array,
) -> None:  # fmt: skip
    """The transpose. The rings hold the derivatives by the starts, and `gradient` gets those by the
    inputs of each solve.
    """
    free = stacks.free
    reach = 1 + (table.reach - 1) * free
    for number in range(len(gradient) - 1, -1, -1):
        phase, weights = table.which[number], table.weights[number % len(table.weights)]
        y = _start(weights, ys, number, -1)
        v = _start(weights, vs, number, -1)
        if len(loads):
            y += loads[number]
        x = reach * y
        y -= x
        if len(v):
            v *= free
            x += table.reach * table.shift * v
            y -= table.reach * table.shift * v
            v *= 1 - table.reach
        if len(flux):
            flux[number] = -x[stacks.inlets]
        _solve(stacks.solvers, phase, x, True)
        _add_transposed(stacks.coupling, phase, x, gradient[number])
        x *= free
        _add_transposed(stacks.carried, phase, x, y)
        np.multiply(y, 1.0, ys[number % len(ys)])
        if len(v):
            _add_transposed(stacks.pushed, phase, x, v)
            np.multiply(v, 1.0, vs[number % len(vs)])
        if len(values):
            np.multiply(x, 1.0, values[number])
        if len(flux):
            _add_product(stacks.inflow, phase, x, flux[number])


compiled_forwards = kernel(forwards)
compiled_backwards = kernel(backwards)
