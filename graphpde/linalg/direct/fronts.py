"""The multifrontal LDLᵀ factorization, with pivots that the nodes prescribe.

The last two unknowns of a node are a 2 x 2 pivot, and an odd one before them is a 1 x 1 pivot. So
no order of the nodes breaks down on a saddle-point matrix with the unknowns (u, y, p), and the
symbolic work is done once for all values.

A front is a dense lower triangle, stored column by column. The kernels index flat arrays with
unsigned numbers, which lets the compiler use vector instructions.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy import uint64 as at
from scipy import sparse

from graphpde.linalg.direct.factorization import minimum_degree
from graphpde.linalg.direct.tree import assembly_tree, inverse_of
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.compiled import kernel


class Fronts:
    """The multifrontal factors of matrices that share one sparsity `pattern`.

    Node n has the last ``sizes[n]`` of b unknowns, and the nodes are eliminated in about `order`.
    """

    def __init__(self, pattern: sparse.csr_array, order: Array, sizes: Array) -> None:
        self._pattern = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        self.tree = assembly_tree(pattern, order, sizes)

    def factor(self, blocks: Array) -> int:
        """Factor the matrix with these `blocks`, and return its number of negative eigenvalues.

        There is one b x b block for each entry of the pattern.
        """
        return int(_factor(*self._pattern, blocks, *self.tree, *self._storage))

    def solve(self, x: Array) -> None:
        """Overwrite the right-hand side `x`, which has a row for each node, with the solution."""
        factor, inverse = self._storage[:2]
        order, firsts, pivots, _, starts, members = self.tree
        _solve(order, firsts, pivots, starts, members, factor, inverse, x)

    @cached_property
    def _storage(self) -> tuple[Array, ...]:
        """The factor, the inverse of D, and room for one front, its L D, and the updates."""
        tree = self.tree
        sizes = np.diff(tree.starts)
        widths = tree.widths
        updates = _deepest_stack(tree.children, (sizes - widths) * (sizes - widths + 1) // 2)
        lengths = (
            tree.entries,
            2 * tree.firsts[-1],
            sizes.max() ** 2,
            (sizes * widths).max(),
            updates,
        )
        return tuple(np.zeros(length) for length in lengths)


def multifrontal(matrix: sparse.csr_array) -> LinearMap:
    """Factor a positive definite matrix."""
    matrix.sum_duplicates()
    fronts = Fronts(matrix, minimum_degree(matrix), np.ones(matrix.shape[0], int))
    fronts.factor(matrix.data.reshape(-1, 1, 1))

    def solve(rhs: Array) -> Array:
        x = np.array(rhs, float)
        fronts.solve(x.reshape(-1, 1))
        return x

    return solve


@kernel
def _deepest_stack(children: Array, updates: Array) -> int:
    tops = np.zeros(len(children) + 1, np.int64)
    depth = deepest = 0
    for front in range(len(children)):
        depth += 1 - children[front]
        tops[depth] = tops[depth - 1] + updates[front]
        deepest = max(deepest, tops[depth])
    return deepest


@kernel
def _factor(
    row_starts: Array, columns: Array, blocks: Array,
    order: Array, firsts: Array, pivots: Array, children: Array, starts: Array, members: Array,
    factor: Array, inverse: Array, dense: Array, scaled: Array, stack: Array,
) -> int:  # fmt: skip
    rank = inverse_of(order)
    b = blocks.shape[1]
    local = np.empty(firsts[-1], np.int64)
    places = np.empty(firsts[-1], np.int64)
    waiting = np.empty(len(children), np.int64)
    depth = top = stored = negative = 0
    for front in range(len(children)):
        size = starts[front + 1] - starts[front]
        low = firsts[pivots[front]]
        width = firsts[pivots[front + 1]] - low
        for j in range(size):
            local[at(members[at(starts[front] + j)])] = j
            for i in range(j, size):
                dense[at(j * size + i)] = 0.0

        for node in range(pivots[front], pivots[front + 1]):
            for entry in range(row_starts[order[node]], row_starts[order[node] + 1]):
                other = rank[columns[entry]]
                if other < node:
                    continue
                rows = firsts[other + 1] - firsts[other]
                for j in range(firsts[node], firsts[node + 1]):
                    corner = (j - low) * size + local[firsts[other]]
                    for i in range(rows):
                        dense[at(corner + i)] += blocks[
                            entry, b - firsts[node + 1] + j, b - rows + i
                        ]

        for _ in range(children[front]):
            depth -= 1
            child = waiting[depth]
            first = starts[child] + firsts[pivots[child + 1]] - firsts[pivots[child]]
            count = starts[child + 1] - first
            top -= count * (count + 1) // 2
            for i in range(count):
                places[at(i)] = local[at(members[at(first + i)])]
            source = top
            for j in range(count):
                column = places[j] * size
                for i in range(j, count):
                    dense[at(column + places[at(i)])] += stack[at(source + i - j)]
                source += count - j

        j = 0
        for node in range(pivots[front], pivots[front + 1]):
            while j < firsts[node + 1] - low:
                is_pair = firsts[node + 1] - low - j == 2
                _update(dense, factor, stored, scaled, size, j, is_pair, j)
                negative += _pivot(
                    dense, factor, stored, scaled, inverse, 2 * (low + j), size, j, is_pair
                )
                j += 1 + is_pair
        for j in range(width, size, 2):
            _update(dense, factor, stored, scaled, size, j, j + 1 < size, width)
        for j in range(width, size):
            for i in range(size - j):
                stack[at(top + i)] = dense[at(j * size + j + i)]
            top += size - j
        waiting[depth] = front
        depth += 1
        stored += width * size
    return negative


@kernel(inline=True)
def _update(
    dense: Array,
    factor: Array,
    stored: int,
    scaled: Array,
    size: int,
    j: int,
    is_pair: bool,
    done: int,
) -> None:
    """Subtract the first `done` pivots from column j, and if it `is_pair` from the next too."""
    one = j * size
    two = one + size
    t = 0
    while is_pair and t + 4 <= done:
        p = t * size
        a0, a1 = scaled[at(p + j)], scaled[at(p + size + j)]
        a2, a3 = scaled[at(p + 2 * size + j)], scaled[at(p + 3 * size + j)]
        b0, b1 = scaled[at(p + j + 1)], scaled[at(p + size + j + 1)]
        b2, b3 = scaled[at(p + 2 * size + j + 1)], scaled[at(p + 3 * size + j + 1)]
        p += stored
        for i in range(j, size):
            l0, l1 = factor[at(p + i)], factor[at(p + size + i)]
            l2, l3 = factor[at(p + 2 * size + i)], factor[at(p + 3 * size + i)]
            dense[at(one + i)] -= a0 * l0 + a1 * l1 + a2 * l2 + a3 * l3
            dense[at(two + i)] -= b0 * l0 + b1 * l1 + b2 * l2 + b3 * l3
        t += 4
    for column in range(j, j + 1 + is_pair):
        for p in range(t * size, done * size, size):
            weight = scaled[at(p + column)]
            for i in range(column, size):
                dense[at(column * size + i)] -= weight * factor[at(stored + p + i)]


@kernel(inline=True)
def _pivot(
    dense: Array, factor: Array, stored: int, scaled: Array, inverse: Array,
    place: int, size: int, j: int, is_pair: bool,
) -> int:  # fmt: skip
    """Store the finished column j, or a pair of columns, in L.

    Return the number of negative eigenvalues of the pivot.
    """
    one = j * size
    two = one + size
    a = dense[one + j]
    if not is_pair:
        inverse[place] = reciprocal = 1 / a
        for i in range(j + 1, size):
            scaled[at(one + i)] = dense[at(one + i)]
            factor[at(stored + one + i)] = dense[at(one + i)] * reciprocal
        return int(a < 0)
    c, d = dense[one + j + 1], dense[two + j + 1]
    reciprocal = 1 / (a * d - c * c)
    negative = 1 if reciprocal < 0 else 2 * int(a < 0)
    a, c, d = d * reciprocal, -c * reciprocal, a * reciprocal
    inverse[place], inverse[place + 1], inverse[place + 2] = a, c, d
    for i in range(j + 2, size):
        x, y = dense[at(one + i)], dense[at(two + i)]
        scaled[at(one + i)] = x
        scaled[at(two + i)] = y
        factor[at(stored + one + i)] = a * x + c * y
        factor[at(stored + two + i)] = c * x + d * y
    return negative


@kernel(reorder=True)
def _solve(
    order: Array, firsts: Array, pivots: Array, starts: Array, members: Array,
    factor: Array, inverse: Array, rhs: Array,
) -> None:  # fmt: skip
    """Overwrite `rhs` with the solution, by forward and backward substitution.

    `inverse` holds two entries of D⁻¹ for each unknown: the diagonal one, and the one that couples
    it to the next unknown.
    """
    b = rhs.shape[1]
    x = np.zeros(firsts[-1] + 1)
    local = np.empty(firsts[-1])
    for node in range(len(order)):
        for unknown in range(firsts[node], firsts[node + 1]):
            x[unknown] = rhs[order[node], b - firsts[node + 1] + unknown]
    stored = 0
    for front in range(len(pivots) - 1):
        first, size = starts[front], starts[front + 1] - starts[front]
        for i in range(size):
            local[at(i)] = x[at(members[at(first + i)])]
        for j in range(firsts[pivots[front + 1]] - firsts[pivots[front]]):
            value = local[at(j)]
            for i in range(j + 1, size):
                local[at(i)] -= factor[at(stored + i)] * value
            stored += size
        for i in range(size):
            x[at(members[at(first + i)])] = local[at(i)]
    carried = 0.0
    for i in range(firsts[-1]):
        value = x[i]
        x[i] = carried + inverse[2 * i] * value + inverse[2 * i + 1] * x[i + 1]
        carried = inverse[2 * i + 1] * value
    for front in range(len(pivots) - 2, -1, -1):
        first, size = starts[front], starts[front + 1] - starts[front]
        for i in range(size):
            local[at(i)] = x[at(members[at(first + i)])]
        for j in range(firsts[pivots[front + 1]] - firsts[pivots[front]] - 1, -1, -1):
            stored -= size
            value = local[at(j)]
            for i in range(j + 1, size):
                value -= factor[at(stored + i)] * local[at(i)]
            local[at(j)] = x[firsts[pivots[front]] + j] = value
    for node in range(len(order)):
        for unknown in range(firsts[node], firsts[node + 1]):
            rhs[order[node], b - firsts[node + 1] + unknown] = x[unknown]
