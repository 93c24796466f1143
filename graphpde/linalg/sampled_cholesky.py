"""An approximate Cholesky factor of a Laplacian that does not fill in (Kyng and Sachdeva, 2016).

Eliminating a node joins all its neighbours to each other. Here that clique is replaced by a random
tree with the same expectation, so the number of links never grows. Unlike algebraic multigrid,
this keeps CG at a few dozen iterations on random graphs whose weights span many magnitudes.
"""

from __future__ import annotations

import numpy as np

from graphpde.support.arrays import Array, LinearMap
from graphpde.support.compiled import kernel


def sampled_cholesky(first: Array, second: Array, weights: Array, shunts: Array) -> LinearMap:
    """Approximate the inverse of a `Laplacian`.

    Negative weights, which coarse elements have, are outweighed by the shunts and left out.
    """
    links = np.flatnonzero((weights > 0) & (first != second))
    ends = np.column_stack([first[links], second[links]]).ravel().astype(np.int64)
    generator = np.random.default_rng(0)
    order = generator.permutation(len(shunts))
    draws = generator.random(2**16)
    factor = _factor(ends, weights[links], shunts.copy(), order, draws)
    return lambda rhs: _solve(*factor, rhs)


@kernel
def _factor(
    owner: Array, weights: Array, shunts: Array, waiting: Array, draws: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Eliminate all nodes, and return their order, the pivots, and the columns of the factor.

    Link ``k`` has the halves ``2k`` and ``2k + 1``, each in the linked list of its `owner`.
    """
    size = len(shunts)
    top = np.full(size, -1)
    below = np.empty(len(owner), np.int64)
    degree = np.zeros(size, np.int64)
    for half in range(len(owner)):
        below[half] = top[owner[half]]
        top[owner[half]] = half
        degree[owner[half]] += 1

    order = np.empty(size, np.int64)
    pivots = np.empty(size)
    starts = np.zeros(size + 1, np.int64)
    rows = np.empty(len(owner) + size, np.int32)
    entries = np.empty(len(owner) + size)
    found = np.empty(size, np.int64)
    link_to = np.full(size, -1)
    done = 0
    while done < size:
        most = degree[waiting].mean()  # nodes of low degree go first
        for node in waiting:
            if degree[node] > most:
                continue
            count = _neighbours(node, top, below, owner, weights, degree, link_to, found)
            halves = found[:count][np.argsort(weights[found[:count] // 2])]
            rest = np.cumsum(weights[halves // 2][::-1])  # of the heaviest 1, 2, ... links
            pivot = shunts[node] + (rest[-1] if count else 0.0)
            start = starts[done]
            if start + count > len(rows):
                rows = np.concatenate((rows, rows))
                entries = np.concatenate((entries, entries))
            for i, half in enumerate(halves):
                other = owner[half ^ 1]
                share = weights[half // 2] / pivot
                rows[start + i] = other
                entries[start + i] = share
                shunts[other] += share * shunts[node]
                if i == count - 1:
                    weights[half // 2] = 0.0
                    degree[other] -= 1
                    break
                heavier = rest[count - 2 - i]
                drawn = np.searchsorted(rest, draws[(start + i) % len(draws)] * heavier)
                partner = owner[halves[count - 1 - drawn] ^ 1]
                weights[half // 2] = share * heavier
                owner[half] = partner
                below[half] = top[partner]
                top[partner] = half
                degree[partner] += 1
            order[done] = node
            pivots[done] = pivot
            starts[done + 1] = start + count
            degree[node] = -1
            done += 1
        waiting = waiting[degree[waiting] >= 0]
    return order, pivots, starts, rows[: starts[size]].copy(), entries[: starts[size]].copy()


@kernel
def _neighbours(
    node: int,
    top: Array,
    below: Array,
    owner: Array,
    weights: Array,
    degree: Array,
    link_to: Array,
    found: Array,
) -> int:
    """Merge the parallel links of a node, put its halves of the rest in `found`, and count them."""
    count = 0
    half = top[node]
    while half >= 0:
        link = half // 2
        other = owner[half ^ 1]
        if weights[link] > 0 and link_to[other] >= 0:
            weights[link_to[other]] += weights[link]
            weights[link] = 0.0
            degree[other] -= 1
        elif weights[link] > 0:
            link_to[other] = link
            found[count] = half
            count += 1
        half = below[half]
    for half in found[:count]:
        link_to[owner[half ^ 1]] = -1
    return count


@kernel
def _solve(
    order: Array, pivots: Array, starts: Array, rows: Array, entries: Array, rhs: Array
) -> Array:
    x = rhs.copy()
    for step, node in enumerate(order):
        value = x[node]
        for k in range(starts[step], starts[step + 1]):
            x[rows[k]] += entries[k] * value
    for step in range(len(order) - 1, -1, -1):
        value = x[order[step]] / pivots[step]
        for k in range(starts[step], starts[step + 1]):
            value += entries[k] * x[rows[k]]
        x[order[step]] = value
    return x
