"""The assembly tree of a multifrontal factorization, from the pattern of a matrix and an order.

See Liu, The multifrontal method for sparse matrix solution, SIAM Review 34 (1992).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphpde.support.arrays import Array, offsets
from graphpde.support.compiled import kernel


class Tree(NamedTuple):
    """An assembly tree, with its fronts in postorder.

    Nodes and unknowns are numbered in the order of their elimination. Front f eliminates the nodes
    ``pivots[f]`` to ``pivots[f + 1]``, which have ``widths[f]`` unknowns.
    ``members[starts[f] : starts[f + 1]]`` are all unknowns of the front, the eliminated ones first.
    """

    order: Array  # the nodes as the matrix numbers them
    firsts: Array  # the first unknown of each node, followed by the number of unknowns
    pivots: Array
    children: Array  # the number of children of each front
    starts: Array
    members: Array

    @property
    def widths(self) -> Array:
        return np.diff(self.firsts[self.pivots])

    @property
    def entries(self) -> int:
        """The number of entries stored in the factor."""
        return int(self.widths @ np.diff(self.starts))


def assembly_tree(pattern: sparse.csr_array, order: Array, sizes: Array) -> Tree:
    """Return the assembly tree of a symmetric pattern whose nodes have `sizes` unknowns.

    The nodes are eliminated in `order`, rearranged into a postorder of the elimination tree.
    """
    parts = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    order = order[_postorder(_parents(*parts, order))]
    parents = _parents(*parts, order)
    pivots = _supernodes(parents, _counts(*parts, order, parents))
    firsts = offsets(sizes[order])
    return Tree(order, firsts, pivots, *_members(*parts, order, parents, pivots, firsts))


@kernel
def inverse_of(order: Array) -> Array:
    rank = np.empty(len(order), np.int64)
    for k in range(len(order)):
        rank[order[k]] = k
    return rank


@kernel
def _parents(starts: Array, columns: Array, order: Array) -> Array:
    """Return each node's parent in the elimination tree, or −1 for a root."""
    rank = inverse_of(order)
    parents = np.full(len(order), -1)
    highest = np.full(len(order), -1)  # a shortcut towards the root so far
    for k in range(len(order)):
        for entry in range(starts[order[k]], starts[order[k] + 1]):
            node = rank[columns[entry]]
            while 0 <= node < k:
                above = highest[node]
                highest[node] = k
                if above < 0:
                    parents[node] = k
                node = above
    return parents


@kernel
def _postorder(parents: Array) -> Array:
    """Order the nodes so that each subtree is contiguous, with its root last."""
    size = len(parents)
    descendants = np.ones(size + 1, np.int64)  # the last entry stands above the roots
    for node in range(size):
        descendants[parents[node]] += descendants[node]
    free = np.empty(size + 1, np.int64)  # the last place that a node has left for its children
    free[size] = size - 1
    order = np.empty(size, np.int64)
    for node in range(size - 1, -1, -1):
        place = free[parents[node]]
        order[place] = node
        free[parents[node]] -= descendants[node]
        free[node] = place - 1
    return order


@kernel
def _counts(starts: Array, columns: Array, order: Array, parents: Array) -> Array:
    """Count the entries below the diagonal in each column of the factor."""
    rank = inverse_of(order)
    counts = np.zeros(len(order), np.int64)
    seen = np.full(len(order), -1)
    for k in range(len(order)):
        for entry in range(starts[order[k]], starts[order[k] + 1]):
            node = rank[columns[entry]]
            while node < k and seen[node] != k:
                seen[node] = k
                counts[node] += 1
                node = parents[node]
    return counts


@kernel
def _supernodes(parents: Array, counts: Array) -> Array:
    """Group the nodes into fronts, and return the first node of each, followed by the node count.

    A node joins the front of its last child if that adds few stored zeros.
    """
    pivots = np.zeros(len(parents) + 1, np.int64)
    fronts = zeros = 0
    for node in range(1, len(parents)):
        width = node - pivots[fronts]
        zeros += width * (counts[node] + 1 - counts[node - 1])
        if parents[node - 1] != node or zeros > 2 + (width + 1) * (counts[node] + width // 2) // 8:
            fronts += 1
            pivots[fronts] = node
            zeros = 0
    pivots[fronts + 1] = len(parents)
    return pivots[: fronts + 2]


@kernel
def _members(
    starts: Array, columns: Array, order: Array, parents: Array, pivots: Array, firsts: Array
) -> tuple[Array, Array, Array]:
    """Return the `children`, `starts` and `members` of a `Tree`.

    A front holds its pivots, their neighbours in the matrix, and the unknowns that its children
    have not eliminated.
    """
    rank = inverse_of(order)
    fronts = len(pivots) - 1
    children = np.zeros(fronts, np.int64)
    places = np.zeros(fronts + 1, np.int64)
    members = np.empty(4 * firsts[-1], np.int32)
    seen = np.full(firsts[-1], -1)
    waiting = np.empty(fronts, np.int64)
    depth = 0
    for front in range(fronts):
        if places[front] + firsts[-1] > len(members):
            members = np.concatenate((members, members))
        low, high = firsts[pivots[front]], firsts[pivots[front + 1]]
        end = places[front]
        for unknown in range(low, high):
            members[end] = unknown
            end += 1
        for node in order[pivots[front] : pivots[front + 1]]:
            for other in columns[starts[node] : starts[node + 1]]:
                for unknown in range(max(firsts[rank[other]], high), firsts[rank[other] + 1]):
                    if seen[unknown] != front:
                        seen[unknown] = front
                        members[end] = unknown
                        end += 1
        while depth and 0 <= parents[pivots[waiting[depth - 1] + 1] - 1] < pivots[front + 1]:
            depth -= 1
            children[front] += 1
            for unknown in members[places[waiting[depth]] : places[waiting[depth] + 1]]:
                if unknown >= high and seen[unknown] != front:
                    seen[unknown] = front
                    members[end] = unknown
                    end += 1
        _sort(members[places[front] + high - low : end])
        places[front + 1] = end
        waiting[depth] = front
        depth += 1
    return children, places, members[: places[-1]].copy()


@kernel
def _sort(values: Array) -> None:
    """Sort in place by Shell's method, which compiles ten times as fast as numba's own sort."""
    gap = len(values)
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, len(values)):
            value = values[i]
            while i >= gap and values[i - gap] > value:
                values[i] = values[i - gap]
                i -= gap
            values[i] = value
