"""A symmetric block matrix that is factored many times, each time with a new diagonal added."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from graphpde.linalg.direct import block_chains
from graphpde.linalg.direct.factorization import minimum_degree
from graphpde.linalg.direct.fronts import Fronts
from graphpde.support.arrays import Array, places_in
from graphpde.support.compiled import in_parallel, kernel, thread_count

_WORTH_A_THREAD = 20_000  # nodes in chains


class BlockMatrix:
    """A symmetric matrix with up to b unknowns at each node, and its LDLᵀ factorization.

    ``parts[i, j]`` couples unknown i of all nodes with their unknown j, for i ≤ j.

    Node n has only the last ``sizes[n]`` of the b unknowns. Chains among the first `inner` nodes
    are eliminated first, and their nodes have all b. A vector has one row for each of the b.
    """

    def __init__(
        self, parts: Mapping[tuple[int, int], sparse.csr_array], sizes: Array, inner: int
    ) -> None:
        self._parts = parts
        self._b = 1 + max(j for _, j in parts)
        self._rank = (0,) * self._b  # the length of a tuple is a constant to the compiler
        self._pattern = pattern = _union(list(parts.values()))
        self._chains = block_chains.find_chains(pattern, inner)
        tiles = self._chains.tiles
        threads = min(thread_count(), 1 + tiles[-1] * block_chains.LANES // _WORTH_A_THREAD)
        cuts = np.searchsorted(tiles, np.linspace(0, tiles[-1], threads + 1))
        self._shares = [np.array(pair) for pair in pairwise(cuts.tolist())]

        is_kept = np.ones(len(sizes) + 1, bool)
        is_kept[self._chains.nodes] = False
        self._kept = np.flatnonzero(is_kept[:-1])
        place = places_in(self._kept, len(sizes) + 1)
        self._ends = place[self._chains.ends]
        rows = np.repeat(place[:-1], np.diff(pattern.indptr))
        columns = place[pattern.indices]
        self._direct = np.flatnonzero((rows >= 0) & (columns >= 0))
        tails, heads = np.maximum(self._ends.reshape(-1, 2), 0).T
        rows = np.concatenate([rows[self._direct], tails, heads, tails, heads])
        columns = np.concatenate([columns[self._direct], tails, tails, heads, heads])
        self._condensed = sparse.csr_array(
            (np.ones(len(rows)), (rows, columns)), (len(self._kept),) * 2
        )
        self._targets = _entries(self._condensed.indptr, self._condensed.indices, rows, columns)
        self._sizes = sizes[self._kept]

    @cached_property
    def fronts(self) -> Fronts:
        """The factorization of the nodes that are in no chain."""
        return Fronts(self._condensed, minimum_degree(self._condensed), self._sizes)

    def factor(self, diagonal: Array) -> int:
        """Factor the matrix plus `diagonal`, and return the number of negative eigenvalues."""
        factors, updates = self._storage[:2]
        layout = self._chains[:5]
        counts = in_parallel(
            lambda share: block_chains.factor(
                self._rank, share, *layout, self._blocks, diagonal, factors, updates
            ),
            self._shares,
        )
        blocks = self._kept_blocks.copy()
        _add_updates(blocks, self._targets[len(self._direct) :].reshape(4, -1), updates)
        own = np.arange(self._b)
        blocks[self._own[:, None], own, own] += diagonal[:, self._kept].T
        return sum(counts) + self.fronts.factor(blocks)

    def solve(self, rhs: Array) -> Array:
        factors, _, offsets, loads = self._storage
        tiles, nodes, *_, ends = self._chains
        in_parallel(
            lambda share: block_chains.eliminate(
                self._rank, share, tiles, nodes, factors, rhs, offsets, loads
            ),
            self._shares,
        )
        kept = rhs.T[self._kept]
        _add_loads(kept, self._ends, loads)
        self.fronts.solve(kept)
        x = np.empty_like(rhs)
        x[:, self._kept] = kept.T
        in_parallel(
            lambda share: block_chains.substitute(
                self._rank, share, tiles, nodes, ends, factors, offsets, x
            ),
            self._shares,
        )
        return x

    def residual(self, diagonal: Array, rhs: Array, x: Array) -> tuple[Array, Array]:
        """Return ``rhs − (matrix + diagonal) x``, and each entry's sum of absolute terms."""
        pattern = self._pattern
        return _residual(
            self._rank, pattern.indptr, pattern.indices, self._blocks, diagonal, rhs, x
        )

    @cached_property
    def _blocks(self) -> Array:
        """The b x b block of each entry of the pattern."""
        pattern = self._pattern
        blocks = np.zeros((pattern.nnz, self._b, self._b))
        for (i, j), part in self._parts.items():
            for row, column, matrix in ((i, j, part), (j, i, part.T.tocsr()))[: 1 + (i != j)]:
                matrix.sort_indices()
                own = matrix.indptr, matrix.indices, matrix.data
                _fill(pattern.indptr, pattern.indices, *own, blocks, row, column)
        return blocks

    @cached_property
    def _kept_blocks(self) -> Array:
        blocks = np.zeros((self._condensed.nnz, self._b, self._b))
        blocks[self._targets[: len(self._direct)]] = self._blocks[self._direct]
        return blocks

    @cached_property
    def _own(self) -> Array:
        """The diagonal entries of the condensed pattern."""
        nodes = np.arange(len(self._kept), dtype=self._ends.dtype)
        return _entries(self._condensed.indptr, self._condensed.indices, nodes, nodes)

    @cached_property
    def _storage(self) -> list[Array]:
        """The factors, updates, offsets and loads of `block_chains`."""
        b = self._b
        rows = self._chains.tiles[-1]
        tiles = len(self._chains.tiles) - 1
        shapes = (rows, 3, b, b), (tiles, 3, b, b), (rows, b), (tiles, 2, b)
        return [np.empty((*shape, block_chains.LANES)) for shape in shapes]


def _union(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """Return a symmetric pattern that holds the entries of all `parts` and the diagonal."""
    union = sparse.eye_array(parts[0].shape[0], dtype=bool, format="csr")
    for part in parts:
        union += sparse.csr_array((np.ones(part.nnz, bool), part.indices, part.indptr), part.shape)
    union += union.T
    union.sort_indices()
    return union


@kernel
def _entries(starts: Array, columns: Array, rows: Array, wanted: Array) -> Array:
    """Return the positions of the entries (`rows`, `wanted`) in a pattern with sorted rows."""
    places = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        low, high = starts[rows[k]], starts[rows[k] + 1] - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if columns[middle] < wanted[k] else (low, middle)
        places[k] = low
    return places


@kernel
def _fill(
    starts: Array, columns: Array, own_starts: Array, own_columns: Array, data: Array,
    blocks: Array, i: int, j: int,
) -> None:  # fmt: skip
    for row in range(len(starts) - 1):
        place = starts[row]
        for entry in range(own_starts[row], own_starts[row + 1]):
            while columns[place] < own_columns[entry]:
                place += 1
            blocks[place, i, j] += data[entry]


@kernel
def _add_updates(blocks: Array, targets: Array, updates: Array) -> None:
    for chain in range(targets.shape[1]):
        tile, lane = chain // block_chains.LANES, chain % block_chains.LANES
        for i in range(blocks.shape[1]):
            for j in range(blocks.shape[1]):
                blocks[targets[0, chain], i, j] += updates[tile, 0, i, j, lane]
                blocks[targets[1, chain], i, j] += updates[tile, 1, i, j, lane]
                blocks[targets[2, chain], j, i] += updates[tile, 1, i, j, lane]
                blocks[targets[3, chain], i, j] += updates[tile, 2, i, j, lane]


@kernel
def _add_loads(rhs: Array, ends: Array, loads: Array) -> None:
    for tile in range(len(ends)):
        for lane in range(block_chains.LANES):
            for end in range(2 * (ends[tile, lane, 0] >= 0)):
                for i in range(rhs.shape[1]):
                    rhs[ends[tile, lane, end], i] += loads[tile, end, i, lane]


@kernel
def _residual(
    rank: tuple[int, ...],
    starts: Array,
    columns: Array,
    blocks: Array,
    diagonal: Array,
    rhs: Array,
    x: Array,
) -> tuple[Array, Array]:
    residual, sizes = np.empty_like(rhs), np.empty_like(rhs)
    for node in range(len(starts) - 1):
        for i in range(len(rank)):
            term = diagonal[i, node] * x[i, node]
            total, size = rhs[i, node] - term, abs(rhs[i, node]) + abs(term)
            for entry in range(starts[node], starts[node + 1]):
                for j in range(len(rank)):
                    term = blocks[entry, i, j] * x[j, columns[entry]]
                    total -= term
                    size += abs(term)
            residual[i, node] = total
            sizes[i, node] = size
    return residual, sizes
