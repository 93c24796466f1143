"""Compiled solves with sparse triangular factors, and exact factors for a Laplacian."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.compiled import kernel
from graphpde.linalg.direct.factorization import Triangular, compressed


@kernel
def substitute(factors: Triangular, x: Array) -> None:
    """Solve in place, from a right-hand side in the order `rows` to a result by `columns`."""
    starts, indices, values = factors.lower
    for j in range(len(x)):
        value = x[j]
        for entry in range(starts[j], starts[j + 1]):
            x[indices[entry]] -= values[entry] * value
    starts, indices, values = factors.upper
    for j in range(len(x) - 1, -1, -1):
        value = x[np.uint64(j)] * factors.inverse_diagonal[np.uint64(j)]
        for entry in range(starts[np.uint64(j)], starts[np.uint64(j + 1)]):
            value -= values[entry] * x[indices[entry]]
        x[np.uint64(j)] = value


@kernel
def solve(factors: Triangular, rhs: Array) -> Array:
    x, result = np.empty(len(rhs)), np.empty(len(rhs))
    for j in range(len(x)):
        x[j] = rhs[factors.rows[j]]
    substitute(factors, x)
    for j in range(len(x)):
        result[factors.columns[j]] = x[j]
    return result


def without_cancellation(like: Triangular, matrix: sparse.csr_array, shunts: Array) -> Triangular:
    """Factor again a symmetric matrix whose row sums are `shunts`, without reading its diagonal.

    Each pivot is the sum of a shunt and of links, as in the method of Grassmann, Taksar and Heyman
    (1985). So the factors are accurate however widely the weights differ.
    """
    starts, indices, values = like.lower
    columns = starts, indices, np.empty_like(values)
    inverse = _refactored(like.rows, *compressed(matrix), shunts[like.rows], *columns)
    return like._replace(lower=columns, inverse_diagonal=inverse, upper=columns)


@kernel
def _refactored(
    order: Array, own_starts: Array, own_indices: Array, own_values: Array, shunts: Array,
    starts: Array, indices: Array, values: Array,
) -> Array:  # fmt: skip
    """Column by column. An earlier column waits in the list of the row of its `following` entry."""
    size = len(order)
    rank = np.empty(size, np.uint32)
    for j in range(size):
        rank[order[j]] = j
    column, pivots = np.zeros(size), np.empty(size)
    waiting, behind = np.full(size, -1, np.int32), np.empty(size, np.int32)
    following = np.empty(size, np.int64)
    for j in range(size):
        for entry in range(own_starts[order[j]], own_starts[order[j] + 1]):
            if rank[own_indices[entry]] > j:
                column[rank[own_indices[entry]]] = own_values[entry]
        k = waiting[j]
        while k >= 0:
            later, first = behind[k], following[k]
            shunts[j] -= values[first] * shunts[k]
            weight = values[first] * pivots[k]
            for entry in range(np.uint32(first + 1), starts[k + 1]):
                column[indices[entry]] -= weight * values[entry]
            if first + 1 < starts[k + 1]:
                following[k] = first + 1
                behind[k] = waiting[indices[first + 1]]
                waiting[indices[first + 1]] = k
            k = later
        pivot = shunts[j]
        for entry in range(starts[j], starts[j + 1]):
            pivot -= column[indices[entry]]
        pivots[j] = pivot
        for entry in range(starts[j], starts[j + 1]):
            values[entry] = column[indices[entry]] / pivot
            column[indices[entry]] = 0.0
        if starts[j] < starts[j + 1]:
            following[j] = starts[j]
            behind[j] = waiting[indices[starts[j]]]
            waiting[indices[starts[j]]] = j
    return 1 / pivots
