"""Sparse triangular factors whose numbers can be computed again on an unchanged pattern.

A matrix is given by its entries beside the diagonal, and by its row sums. Each pivot is then a sum
of such terms, as in the method of Grassmann, Taksar and Heyman (1985). For diffusion and flow no
terms cancel, so the factors are accurate however widely the entries differ. There is no pivoting.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.linalg.direct.factorization import Cholesky, FactorPattern
from graphpde.support.arrays import Array, places_in
from graphpde.support.compiled import generic, kernel

_CANCELLED = 1e-13  # a pivot that is this small beside its terms is 0


@generic
def refresh(factor: Factor, values: Array, shunts: Array, tag: int, is_local: bool) -> bool:
    """Factor the matrix with these `values`, and `shunts` more on its diagonal.

    The `tag` names the matrix, so that factors which are kept need not be computed again; −1 is no
    name. If the change `is_local`, only the shunts of the factor's local nodes have changed.
    Return whether the matrix is regular.
    """
    raise NotImplementedError


@generic
def substitute(factor: Factor, x: Array, is_transposed: bool) -> None:
    """Solve in place, for a vector in the order of the factor's `nodes`."""


class Factor(NamedTuple):
    """The factors (I + L) D (I + U) of the block of a sparse matrix on some of its `nodes`.

    The matrix has a symmetric pattern, with the row sum in the place of each diagonal entry.
    `starts` and `indices` are the pattern of U's rows and of L's columns. `lower`, `upper` and
    `inverse` have a row for each set of factors that is kept; in a symmetric matrix the first two
    are one array.
    """

    nodes: Array  # in the order of elimination
    ranks: Array  # the place of each node in that order, or −1
    own_starts: Array
    own_indices: Array
    own_mirrors: Array  # for each entry of the matrix, the entry of its transpose
    starts: Array
    indices: Array
    above_starts: Array  # the entries of each column of U, and their rows
    above_entries: Array
    above_rows: Array
    local: Array  # the rows that a local change reaches
    is_symmetric: bool
    lower: Array
    upper: Array
    inverse: Array
    tags: Array  # that of each set, followed by the number of the current set
    work: Array

    @classmethod
    def analyse(
        cls, pattern: sparse.csr_array, like: FactorPattern, nodes: Array, is_symmetric: bool
    ) -> Factor:
        """Prepare to factor the block on `nodes`, on the pattern of a factor `like` it."""
        order, starts, indices = nodes[like.order], like.starts, like.indices
        size = len(nodes)
        numbered = np.arange(len(indices), dtype=np.uint32)
        above = sparse.csr_array((numbered, indices, starts), (size, size)).tocsc()
        mirrors = np.zeros(0, np.uint32)
        if not is_symmetric:
            entries = np.arange(pattern.nnz), pattern.indices, pattern.indptr
            mirrors = sparse.csr_array(entries, pattern.shape).tocsc().data
        parts = pattern.indptr, pattern.indices, mirrors, starts, indices
        numbers: Any = [
            x.astype(np.uint32) for x in (*parts, above.indptr, above.data, above.indices)
        ]
        upper = np.empty((1, len(indices)))
        return cls(
            order.astype(np.uint32),
            places_in(order, pattern.shape[0]).astype(np.int32),
            *numbers,
            np.zeros(0, np.uint32),
            is_symmetric,
            upper if is_symmetric else np.empty_like(upper),
            upper,
            np.empty((1, size)),
            np.array([-1, 0]),
            np.zeros((4, size)),
        )  # type: ignore[call-arg]

    @classmethod
    def on(cls, pattern: sparse.csr_array, nodes: Array, is_symmetric: bool) -> Factor:
        """Prepare to factor the block on `nodes`, in minimum degree order."""
        if not len(nodes):
            return cls.analyse(pattern, FactorPattern(nodes, np.zeros(1, int), nodes), nodes, True)
        links = sparse.csr_array((-np.ones(pattern.nnz), pattern.indices, pattern.indptr))
        links = links if len(nodes) == pattern.shape[0] else links[nodes][:, nodes]
        links.setdiag(np.diff(links.indptr) + 1e-3)
        return cls.analyse(pattern, Cholesky(links).pattern(), nodes, is_symmetric)

    def keeping(self, count: int) -> Factor:
        """Return the factor with room for so many sets of numbers."""
        upper = np.empty((count, len(self.indices)))
        lower = upper if self.is_symmetric else np.empty_like(upper)
        inverse = np.empty((count, len(self.nodes)))
        tags = np.append(np.full(count, -1), 0)
        return self._replace(lower=lower, upper=upper, inverse=inverse, tags=tags)

    def with_local(self, nodes: Array) -> Factor:
        """Return the factor that is ready for changes of the shunts at these nodes alone.

        Those reach only the paths from the nodes to the root of the elimination tree.
        """
        is_reached = np.zeros(len(self.nodes), bool)
        for row in self.ranks[nodes].tolist():
            while row >= 0 and not is_reached[row]:
                is_reached[row] = True
                has_parent = self.starts[row] < self.starts[row + 1]
                row = self.indices[self.starts[row]] if has_parent else -1
        return self._replace(local=np.flatnonzero(is_reached).astype(np.uint32))

    @kernel(allocates=False)
    def refresh(self, values: Array, shunts: Array, tag: int, is_local: bool) -> bool:
        kept = max(tag, 0) % len(self.inverse)
        self.tags[-1] = kept
        if tag >= 0 and self.tags[kept] == tag:
            return True
        is_local = is_local and len(self.inverse) == 1
        self.tags[kept] = -1
        lower, upper, inverse = self.lower[kept], self.upper[kept], self.inverse[kept]
        row, column, sums, pivots = self.work[0], self.work[1], self.work[2], self.work[3]
        is_regular = True
        for count in range(len(self.local) if is_local else len(self.nodes)):
            i = np.uint64(self.local[count] if is_local else count)
            node = self.nodes[i]
            total = shunts[node]
            gross = abs(total)
            for entry in range(self.own_starts[node], self.own_starts[node + 1]):
                other = self.own_indices[entry]
                j = self.ranks[other]
                if other == node or j < 0:  # the row sum of the block lacks the nodes outside it
                    total += values[entry] if other == node else -values[entry]
                    gross += abs(values[entry])
                elif j > np.int64(i):
                    row[np.uint64(j)] = values[entry]
                    if not self.is_symmetric:
                        column[np.uint64(j)] = values[self.own_mirrors[entry]]
            for place in range(self.above_starts[i], self.above_starts[i + np.uint64(1)]):
                k, first = self.above_rows[place], self.above_entries[place]
                total -= lower[first] * sums[k]
                gross += abs(lower[first] * sums[k])
                later = range(first + np.uint32(1), self.starts[k + np.uint32(1)])
                weight = lower[first] * pivots[k]
                for entry in later:
                    row[self.indices[entry]] -= weight * upper[entry]
                if not self.is_symmetric:
                    weight = upper[first] * pivots[k]
                    for entry in later:
                        column[self.indices[entry]] -= weight * lower[entry]
            sums[i] = total
            for entry in range(self.starts[i], self.starts[i + np.uint64(1)]):
                total -= row[self.indices[entry]]
                gross += abs(row[self.indices[entry]])
            is_regular &= abs(total) > _CANCELLED * gross
            pivots[i] = total
            inverse[i] = 1 / total
            for entry in range(self.starts[i], self.starts[i + np.uint64(1)]):
                target = self.indices[entry]
                lower[entry] = column[target] * inverse[i]
                upper[entry] = row[target] * inverse[i]
                row[target] = column[target] = 0.0
        self.tags[kept] = tag if is_regular else -1
        return is_regular

    @kernel(allocates=False)
    def substitute(self, x: Array, is_transposed: bool) -> None:
        kept = self.tags[-1]
        starts, indices, inverse = self.starts, self.indices, self.inverse[kept]
        values = self.upper[kept] if is_transposed else self.lower[kept]
        for j in range(len(x)):
            value = x[j]
            for entry in range(starts[j], starts[j + 1]):
                x[indices[entry]] -= values[entry] * value
        values = self.lower[kept] if is_transposed else self.upper[kept]
        for j in range(len(x) - 1, -1, -1):
            value = x[np.uint64(j)] * inverse[np.uint64(j)]
            for entry in range(starts[np.uint64(j)], starts[np.uint64(j + 1)]):
                value -= values[entry] * x[indices[entry]]
            x[np.uint64(j)] = value

    def solve(self, rhs: Array) -> Array:
        """Return the solution for a right-hand side, if the block is the whole matrix."""
        x, result = rhs[self.nodes], np.empty(len(rhs))
        self.substitute(x, False)
        result[self.nodes] = x
        return result
