"""Eliminate chains of nodes with two neighbours each, many side by side in vector instructions.

A *tile* is `LANES` chains, aligned at their last nodes, and its *rows* run along them. Shorter
chains begin with the node −1, which is coupled to nothing. Elimination leaves each node as

    x = inverse · load − to_tail · x_tail − to_next · x_next

Arrays of blocks have the lanes as their last axis. The kernels get the order b of the blocks as the
length of a tuple `rank`, and work in one flat array, so that the compiler knows all strides. The
pivots are those of `fronts`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import uint64 as at
from scipy import sparse

from graphpde.linalg.direct.chains import runs
from graphpde.support.arrays import Array, offsets
from graphpde.support.compiled import kernel

LANES = 32
LONGEST = 32  # nodes; a longer chain is cut, so that a few long ones still fill the lanes


class Chains(NamedTuple):
    """The layout of chains in tiles. Tile t has the rows ``tiles[t]`` to ``tiles[t + 1]``.

    `own`, `onward` and `back` hold indices into the entries of the sparsity pattern.
    """

    tiles: Array
    nodes: Array  # (row, lane)
    own: Array  # (row, lane): the diagonal entry
    onward: Array  # (row, lane): the entry in the column of the next node
    back: Array  # (tile, lane): the first node's entry in the column of the tail
    ends: Array  # (tile, lane, 2): the tail and the head, or −1


def find_chains(pattern: sparse.csr_array, candidates: int) -> Chains:
    """Find the chains of consecutively numbered nodes among the first `candidates` nodes."""
    starts, columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
    firsts, lengths = runs(starts, columns, candidates, LONGEST)
    order = np.argsort(-lengths, kind="stable")
    tiles = offsets(lengths[order[::LANES]]).astype(np.int64)
    return Chains(tiles, *_laid_out(starts, columns, firsts[order], lengths[order], tiles))


@kernel
def _laid_out(
    starts: Array, columns: Array, firsts: Array, lengths: Array, tiles: Array
) -> tuple[Array, Array, Array, Array, Array]:
    nodes = np.full((tiles[-1], LANES), -1, np.int32)
    own = np.full((tiles[-1], LANES), -1, np.int32)
    onward = np.full((tiles[-1], LANES), -1, np.int32)
    back = np.full((len(tiles) - 1, LANES), -1, np.int32)
    ends = np.full((len(tiles) - 1, LANES, 2), -1, np.int32)
    for chain in range(len(firsts)):
        tile, lane = chain // LANES, chain % LANES
        for j in range(lengths[chain]):
            node, row = firsts[chain] + j, tiles[tile + 1] - lengths[chain] + j
            nodes[row, lane] = node
            for entry in range(starts[node], starts[node + 1]):
                other = columns[entry]
                is_next = other == node + 1 and j + 1 < lengths[chain]
                if other == node:
                    own[row, lane] = entry
                elif j == 0 and not is_next and back[tile, lane] < 0:
                    back[tile, lane] = entry
                    ends[tile, lane, 0] = other
                elif j == 0 or other != node - 1:
                    onward[row, lane] = entry
                    ends[tile, lane, 1] = other
    return nodes, own, onward, back, ends


@kernel(inline=True)
def _product(work: Array, b: int, left: int, right: int, i: int, j: int, lane: int) -> float:
    """Return the entry (i, j) of leftᵀ right, for two of the blocks in `work`."""
    total = 0.0
    for k in range(b):
        total += (
            work[((left * b + k) * b + i) * LANES + lane]
            * work[((right * b + k) * b + j) * LANES + lane]
        )
    return total


@kernel(inline=True)
def _invert(work: Array, b: int, lane: int) -> int:
    """Invert the first block of `work` in place, and return its number of negative eigenvalues.

    The block is symmetric, and of order 2 or 3.
    """
    uy, up = (b - 2) * LANES + lane, (b - 1) * LANES + lane
    yu, pu = (b - 2) * b * LANES + lane, (b - 1) * b * LANES + lane
    yy, yp, py, pp = yu + uy - lane, yu + up - lane, pu + uy - lane, pu + up - lane
    first = 1 / work[lane] if b == 3 else 0.0
    to_y, to_p = first * work[uy], first * work[up]
    a = work[yy] - to_y * work[uy]
    c = work[yp] - to_y * work[up]
    d = work[pp] - to_p * work[up]
    reciprocal = 1 / (a * d - c * c)
    negative = (first < 0) + (reciprocal < 0) + 2 * ((reciprocal > 0) & (a < 0))
    a, c, d = d * reciprocal, -c * reciprocal, a * reciprocal
    if b == 3:
        work[uy] = work[yu] = -(a * to_y + c * to_p)
        work[up] = work[pu] = -(c * to_y + d * to_p)
        work[lane] = first - to_y * work[uy] - to_p * work[up]
    work[yy] = a
    work[yp] = work[py] = c
    work[pp] = d
    return negative


#: The blocks in the work array of `factor`: a row's factors, its links, and a tile's updates.
_INVERSE, _TO_TAIL, _TO_NEXT, _BACK, _ONWARD, _AT_TAIL, _ACROSS, _CARRIED = range(8)


@kernel
def factor(
    rank: tuple[int, ...], share: Array, tiles: Array, nodes: Array, own: Array, onward: Array,
    back: Array, blocks: Array, diagonal: Array, factors: Array, updates: Array,
) -> int:  # fmt: skip
    """Factor the tiles from ``share[0]`` to ``share[1]``, and count their negative eigenvalues.

    `factors` gets (inverse, to_tail, to_next) by row. `updates` gets by tile what the chains add to
    the blocks (tail, tail), (head, tail) and (head, head).
    """
    b = len(rank)
    size = b * b * LANES
    work = np.zeros(8 * size)
    entries, stored, left = blocks.ravel(), factors.ravel(), updates.ravel()
    negative = 0
    for tile in range(share[0], share[1]):
        work[:] = 0.0
        for row in range(tiles[tile], tiles[tile + 1]):
            for k in range(size):
                work[k] = work[_CARRIED * size + k]
                work[_BACK * size + k] = work[_ACROSS * size + k]
            for lane in range(LANES):
                node = nodes[row, lane]
                if node < 0:
                    for i in range(b):
                        work[(i * b + i) * LANES + lane] = 1.0
                    continue
                here, following = own[row, lane] * b * b, onward[row, lane] * b * b
                for k in range(b * b):
                    work[k * LANES + lane] += entries[at(here + k)]
                    work[_ONWARD * size + k * LANES + lane] = entries[at(following + k)]
                for i in range(b):
                    work[(i * b + i) * LANES + lane] += diagonal[i, at(node)]
                if row == tiles[tile] or nodes[row - 1, lane] < 0:
                    for k in range(b * b):
                        work[_BACK * size + k * LANES + lane] = entries[
                            at(back[tile, lane] * b * b + k)
                        ]
            for lane in range(LANES):
                negative += _invert(work, b, lane)
            for i in range(b):
                for j in range(b):
                    for lane in range(LANES):
                        k = (i * b + j) * LANES + lane
                        work[_TO_TAIL * size + k] = _product(work, b, _INVERSE, _BACK, i, j, lane)
                        work[_TO_NEXT * size + k] = _product(work, b, _INVERSE, _ONWARD, i, j, lane)
            for i in range(b):
                for j in range(b):
                    for lane in range(LANES):
                        k = (i * b + j) * LANES + lane
                        work[_AT_TAIL * size + k] -= _product(work, b, _BACK, _TO_TAIL, i, j, lane)
                        work[_ACROSS * size + k] = -_product(work, b, _ONWARD, _TO_TAIL, i, j, lane)
                        work[_CARRIED * size + k] = -_product(
                            work, b, _ONWARD, _TO_NEXT, i, j, lane
                        )
            for k in range(3 * size):
                stored[at(3 * size * row + k)] = work[k]
        for k in range(3 * size):
            left[at(3 * size * tile + k)] = work[_AT_TAIL * size + k]
    return negative


@kernel
def eliminate(
    rank: tuple[int, ...], share: Array, tiles: Array, nodes: Array, factors: Array,
    rhs: Array, offsets: Array, loads: Array,
) -> None:  # fmt: skip
    """Eliminate the chains from `rhs` by forward substitution.

    `loads` gets by tile what the chains add to the right-hand side at their tails and heads.
    `offsets` gets ``inverse · load`` by row.
    """
    b = len(rank)
    size = b * LANES
    work = np.empty(4 * size)  # the load of a row, its offset, and the loads of tail and head
    stored, kept, left = factors.ravel(), offsets.ravel(), loads.ravel()
    for tile in range(share[0], share[1]):
        work[:] = 0.0
        for row in range(tiles[tile], tiles[tile + 1]):
            for lane in range(LANES):
                node = at(max(nodes[row, lane], 0))
                for i in range(b):
                    work[i * LANES + lane] = rhs[i, node] + work[3 * size + i * LANES + lane]
            for i in range(b):
                for lane in range(LANES):
                    offset = to_tail = to_next = 0.0
                    for k in range(b):
                        place = 3 * b * size * row + k * size + i * LANES + lane
                        offset += stored[at(place)] * work[k * LANES + lane]
                        to_tail += stored[at(place + b * size)] * work[k * LANES + lane]
                        to_next += stored[at(place + 2 * b * size)] * work[k * LANES + lane]
                    work[size + i * LANES + lane] = offset
                    work[2 * size + i * LANES + lane] -= to_tail
                    work[3 * size + i * LANES + lane] = -to_next
            for k in range(size):
                kept[at(size * row + k)] = work[size + k]
        for k in range(2 * size):
            left[at(2 * size * tile + k)] = work[2 * size + k]


@kernel
def substitute(
    rank: tuple[int, ...], share: Array, tiles: Array, nodes: Array, ends: Array, factors: Array,
    offsets: Array, x: Array,
) -> None:  # fmt: skip
    """Fill in `x` along the chains, from its values at their ends."""
    b = len(rank)
    size = b * LANES
    work = np.empty(3 * size)  # the values at the tails, in the next row, and in this one
    stored, kept = factors.ravel(), offsets.ravel()
    for tile in range(share[1] - 1, share[0] - 1, -1):  # the last tiles are still in the cache
        for lane in range(LANES):
            for i in range(b):
                work[i * LANES + lane] = x[i, ends[tile, lane, 0]]
                work[size + i * LANES + lane] = x[i, ends[tile, lane, 1]]
        for row in range(tiles[tile + 1] - 1, tiles[tile] - 1, -1):
            for i in range(b):
                for lane in range(LANES):
                    value = kept[at(size * row + i * LANES + lane)]
                    for k in range(b):
                        place = (3 * row + 1) * b * size + i * size + k * LANES + lane
                        value -= stored[at(place)] * work[k * LANES + lane]
                        value -= stored[at(place + b * size)] * work[size + k * LANES + lane]
                    work[2 * size + i * LANES + lane] = value
            for k in range(size):
                work[size + k] = work[2 * size + k]
            for lane in range(LANES):
                if nodes[row, lane] >= 0:
                    for i in range(b):
                        x[i, at(nodes[row, lane])] = work[size + i * LANES + lane]
