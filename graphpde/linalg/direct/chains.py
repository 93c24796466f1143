"""Solve with a matrix of a network by eliminating, without pivoting, the nodes that form chains.

A chain is a run of consecutive nodes with two neighbours each. What is left has about one node for
each vertex, and goes to a library.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.linalg.direct.factorization import compressed, transposed
from graphpde.support.arrays import Array, LinearMap, places_in
from graphpde.support.compiled import kernel


class ChainSolver:
    """A direct solver that eliminates the chains of a matrix, which need not be symmetric.

    The function `factor` factors the condensed matrix that remains.
    """

    def __init__(
        self, matrix: sparse.csr_array, symmetric: bool, factor: Callable[[Any], LinearMap]
    ) -> None:
        matrix = matrix if symmetric else _with_symmetric_pattern(matrix)
        matrix.sum_duplicates()
        size = matrix.shape[0]
        parts = compressed(matrix)
        self._firsts, self._lengths = runs(*parts[:2], size, size)
        self._ends, self._factors, updates = _factor(*parts, self._firsts, self._lengths)
        self._kept = np.flatnonzero(self._factors[0] == 0)
        tails, heads = places_in(self._kept, size)[self._ends.T]
        places = np.concatenate([tails, tails, heads, heads]), np.concatenate([tails, heads] * 2)
        condensed = sparse.csr_array((updates.ravel(), places), (len(self._kept),) * 2)
        self._solve = factor(condensed + matrix[self._kept][:, self._kept])

    def __call__(self, rhs: Array) -> Array:
        return self._solved(rhs, self._solve, *self._factors)

    def transposed(self, rhs: Array) -> Array:
        inverse, *others = self._factors
        return self._solved(rhs, transposed(self._solve), inverse, *others[2:], *others[:2])

    def _solved(self, rhs: Array, solve: LinearMap, inverse: Array, *factors: Array) -> Array:
        x = np.array(rhs, float)
        layout = self._firsts, self._lengths, self._ends
        _eliminate(*layout, *factors[:2], x)
        x[self._kept] = solve(x[self._kept])
        _substitute(*layout, inverse, *factors[2:], x)
        return x


def _with_symmetric_pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix with explicit zeros that make its pattern symmetric.

    Under full upwinding, the row of a node has no entry for its downstream neighbour.
    """
    entries = matrix.tocoo()
    places = np.r_[entries.row, entries.col], np.r_[entries.col, entries.row]
    return sparse.csr_array((np.r_[entries.data, np.zeros(entries.nnz)], places), matrix.shape)


@kernel
def runs(starts: Array, columns: Array, candidates: int, longest: int) -> tuple[Array, Array]:
    """Return the first node and the length of each chain among the first `candidates` nodes."""
    firsts = np.empty(candidates, np.int64)
    lengths = np.zeros(candidates, np.int64)
    is_taken = np.zeros(len(starts), np.bool_)
    count = 0
    for node in range(candidates):
        if starts[node + 1] - starts[node] != 3:
            continue
        follows = False
        is_blocked = False  # two chains must not touch
        for other in columns[starts[node] : starts[node + 1]]:
            if is_taken[other] and other == node - 1 and lengths[count - 1] < longest:
                follows = True
            elif is_taken[other]:
                is_blocked = True
        if not is_blocked:
            if not follows:
                firsts[count] = node
                count += 1
            lengths[count - 1] += 1
            is_taken[node] = True
    return firsts[:count], lengths[:count]


@kernel
def _entry(starts: Array, columns: Array, values: Array, row: int, column: int) -> float:
    low, high = np.int64(starts[row]), np.int64(starts[row + 1]) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if columns[middle] < column else (low, middle)
    return values[low]


@kernel
def _factor(
    starts: Array, columns: Array, values: Array, firsts: Array, lengths: Array
) -> tuple[Array, Array, Array]:
    """Factor the chains. Return their ends, the factors by node, and the updates of the ends.

    The five rows of factors are: 1 / pivot; the entries of the node's column in the rows of the
    tail and of the next node; and the entries of its row in their columns. The last four are
    divided by the pivot.
    """
    ends = np.empty((len(firsts), 2), np.int64)
    factors, updates = np.zeros((5, len(starts) - 1)), np.empty((4, len(firsts)))
    for chain in range(len(firsts)):
        first, last = firsts[chain], firsts[chain] + lengths[chain] - 1
        tail = head = np.int64(-1)
        for other in columns[starts[first] : starts[first + 1]]:
            if tail < 0 and not first <= other <= min(first + 1, last):
                tail = np.int64(other)
        for other in columns[starts[last] : starts[last + 1]]:
            if not max(last - 1, first) <= other <= last:
                head = np.int64(other)
        ends[chain, 0], ends[chain, 1] = tail, head
        in_tail = _entry(starts, columns, values, tail, first)
        to_tail = _entry(starts, columns, values, first, tail)
        at_tail = carried = 0.0
        for node in range(first, last + 1):
            following = node + 1 if node < last else head
            inverse = 1 / (_entry(starts, columns, values, node, node) + carried)
            in_next = _entry(starts, columns, values, following, node) * inverse
            to_next = _entry(starts, columns, values, node, following)
            factors[0, node] = inverse
            factors[1, node], factors[2, node] = in_tail * inverse, in_next
            factors[3, node], factors[4, node] = to_tail * inverse, to_next * inverse
            at_tail -= in_tail * inverse * to_tail
            carried = -in_next * to_next
            in_tail, to_tail = -in_tail * inverse * to_next, -in_next * to_tail
        updates[0, chain], updates[1, chain] = at_tail, in_tail
        updates[2, chain], updates[3, chain] = to_tail, carried
    return ends, factors, updates


@kernel
def _eliminate(
    firsts: Array, lengths: Array, ends: Array, in_tail: Array, in_next: Array, x: Array
) -> None:
    for chain in range(len(firsts)):
        at_tail = carried = 0.0
        for node in range(np.uint64(firsts[chain]), np.uint64(firsts[chain] + lengths[chain])):
            x[node] = load = x[node] + carried
            at_tail -= in_tail[node] * load
            carried = -in_next[node] * load
        x[ends[chain, 0]] += at_tail
        x[ends[chain, 1]] += carried


@kernel
def _substitute(
    firsts: Array,
    lengths: Array,
    ends: Array,
    inverse: Array,
    to_tail: Array,
    to_next: Array,
    x: Array,
) -> None:
    for chain in range(len(firsts)):
        tail, value = x[ends[chain, 0]], x[ends[chain, 1]]
        for j in range(firsts[chain] + lengths[chain] - 1, firsts[chain] - 1, -1):
            node = np.uint64(j)
            x[node] = value = inverse[node] * x[node] - to_tail[node] * tail - to_next[node] * value
