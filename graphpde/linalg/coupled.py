"""Two coupled equations on one mesh: their matrix of 2 x 2 blocks, and multigrid for it."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.linalg.direct.factorization import lu
from graphpde.linalg.multigrid import for_pyamg
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.compiled import kernel

_SMALL = 1500  # nodes
_STEEPEST = 1.0  # the largest ratio of a row's skew part to its diagonal that the smoother can take


class Pattern:
    """The sparsity pattern of a mesh. A matrix with this pattern is an array of its values."""

    def __init__(self, mass: sparse.csr_array) -> None:
        mass.sort_indices()
        self.starts = mass.indptr.astype(np.int32)
        self.columns = mass.indices.astype(np.int32)
        self.size = mass.shape[0]

    def values(self, matrix: sparse.sparray) -> Array:
        rows = sparse.csr_array(matrix)
        values = np.zeros(len(self.columns))
        _add_rows(self.starts, self.columns, rows.indptr, rows.indices, rows.data, values)
        return values

    def matrix(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.starts), (self.size, self.size))

    def of_means(self, corners: Array, weights: Array) -> Array:
        """Return the matrix of Σ weights mean(y) mean(w), summed over the elements `corners`."""
        values = np.zeros(len(self.columns))
        _add_elements(self.starts, self.columns, corners, weights / corners.shape[1] ** 2, values)
        return values

    def blocks(self, values: Array, free: Array) -> sparse.bsr_array:
        """Return the matrix of 2 x 2 blocks `values`, with the identity for unknowns not `free`."""
        _clear(self.starts, self.columns, free, values)
        return sparse.bsr_array((values, self.columns, self.starts), (2 * self.size,) * 2)


def means(corners: Array, values: Array) -> Array:
    """Return the mean of the nodal `values` over each element, which is a row of `corners`."""
    return _means(corners, np.ascontiguousarray(values))


def spread(corners: Array, amounts: Array, size: int) -> Array:
    """Share each element's amount equally among its corners. This is the transpose of `means`."""
    return _spread(corners, amounts, size)


class _Level(NamedTuple):
    """The transfer operators between one multigrid level and the next coarser one.

    `free` marks the unknowns of the fine level, and `kept` those of the coarse level.
    """

    up: sparse.csr_array
    down: sparse.csr_array
    free: Array
    kept: Array
    pattern: Pattern


class CoupledMultigrid:
    """Multigrid for two equations in space and time, which coarsens where diffusion is strong.

    Diffusion acts in space alone, so classical coarsening of its matrix keeps all planes of time.
    It stops before the time derivative, a central difference that Gauss-Seidel cannot smooth,
    outweighs the diffusion. What is left by then is small enough to factor.
    """

    def __init__(
        self, pattern: Pattern, diffusion: sparse.csr_array, drift: sparse.csr_array, free: Array
    ) -> None:
        from pyamg.classical import interpolate, split
        from pyamg.strength import classical_strength_of_connection

        self._levels: list[_Level] = []
        used = np.flatnonzero(free.any(axis=1))
        diffusion, drift = (_plain(matrix[used][:, used]) for matrix in (diffusion, drift))
        while (
            len(used) > _SMALL
            and np.quantile(abs(drift).sum(axis=1) / diffusion.diagonal(), 0.9) < _STEEPEST
        ):
            strong = classical_strength_of_connection(diffusion, 0.25, norm="min")
            coarse = split.RS(strong)
            if not 0 < coarse.sum() < 0.9 * len(used):
                break
            up = sparse.csr_array(interpolate.direct_interpolation(diffusion, strong, coarse))
            diffusion, drift = (_plain(up.T @ matrix @ up) for matrix in (diffusion, drift))
            up = sparse.csr_array(sparse.eye_array(len(free), format="csr")[:, used] @ up)
            down = up.T.tocsr()
            kept = free[used[coarse > 0]]
            pattern = Pattern(abs(down) @ pattern.matrix(np.ones(len(pattern.columns))) @ abs(up))
            self._levels.append(_Level(up, down, free, kept, pattern))
            free = kept
            used = np.arange(len(kept))

    def cycle(self, matrix: sparse.bsr_array) -> LinearMap:
        """Return a V-cycle for a matrix on the pattern and unknowns given to the constructor."""
        smoothers = []
        for up, down, free, kept, pattern in self._levels:
            parts = matrix.indptr, matrix.indices, matrix.data
            smoothers.append((matrix, (*parts, _inverse_diagonal(*parts))))
            transfers = [x for side in (down, up) for x in (side.indptr, side.indices, side.data)]
            matrix = pattern.blocks(
                _galerkin(*parts, free, *transfers, pattern.starts, pattern.columns), kept
            )
        return partial(self._apply, smoothers, factored(matrix))

    def _apply(
        self, smoothers: list[Any], coarsest: LinearMap, rhs: Array, depth: int = 0
    ) -> Array:
        if depth == len(smoothers):
            return coarsest(rhs)
        (up, down, free, kept, _) = self._levels[depth]
        (matrix, parts) = smoothers[depth]
        x = np.zeros(len(rhs))
        _relax(*parts, rhs, x, False)
        left = kept * (down @ (free * (rhs - matrix @ x).reshape(-1, 2)))
        x += (
            free * (up @ self._apply(smoothers, coarsest, left.ravel(), depth + 1).reshape(-1, 2))
        ).ravel()
        _relax(*parts, rhs, x, True)
        return x


def factored(matrix: sparse.bsr_array) -> LinearMap:
    """Return a solver from a sparse LU factorization with very little pivoting."""
    entries = sparse.csr_array(matrix)
    entries.eliminate_zeros()
    return lu(entries, 1e-4)


def _plain(matrix: sparse.sparray) -> sparse.csr_array:
    """Return the matrix without entries at rounding level, and with PyAMG's 32-bit indices."""
    rows = sparse.csr_array(matrix)
    rows.data[
        abs(rows.data)
        < 1e-12 * abs(rows).max(axis=1).toarray().ravel().repeat(np.diff(rows.indptr))
    ] = 0.0
    rows.eliminate_zeros()
    return for_pyamg(rows)


@kernel
def _place(starts: Array, columns: Array, row: int, column: int) -> int:
    low, high = starts[row], starts[row + 1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if columns[middle] < column else (low, middle)
    return low


@kernel
def _add_rows(
    starts: Array, columns: Array, own_starts: Array, own_columns: Array, data: Array, values: Array
) -> None:
    for row in range(len(starts) - 1):
        for entry in range(own_starts[row], own_starts[row + 1]):
            values[_place(starts, columns, row, own_columns[entry])] += data[entry]


@kernel
def _add_elements(
    starts: Array, columns: Array, corners: Array, weights: Array, values: Array
) -> None:
    for element in range(len(corners)):
        if weights[element]:
            for row in corners[element]:
                for column in corners[element]:
                    values[_place(starts, columns, row, column)] += weights[element]


@kernel
def _clear(starts: Array, columns: Array, free: Array, values: Array) -> None:
    for row in range(len(free)):
        for entry in range(starts[row], starts[row + 1]):
            for i in range(2):
                for j in range(2):
                    if not (free[row, i] and free[columns[entry], j]):
                        values[entry, i, j] = row == columns[entry] and i == j


@kernel
def _galerkin(
    starts: Array, columns: Array, values: Array, free: Array,
    down_starts: Array, down_columns: Array, down: Array,
    up_starts: Array, up_columns: Array, up: Array,
    coarse_starts: Array, coarse_columns: Array,
) -> Array:  # fmt: skip
    """Return the values of down · matrix · up on the coarse pattern, using only free unknowns."""
    result = np.zeros((len(coarse_columns), 2, 2))
    place = np.empty(len(coarse_starts), np.int64)
    for row in range(len(coarse_starts) - 1):
        for entry in range(coarse_starts[row], coarse_starts[row + 1]):
            place[coarse_columns[entry]] = entry
        for first in range(down_starts[row], down_starts[row + 1]):
            i = down_columns[first]
            upper, lower = down[first] * free[i, 0], down[first] * free[i, 1]
            for entry in range(starts[i], starts[i + 1]):
                a, b = upper * values[entry, 0, 0], upper * values[entry, 0, 1]
                c, d = lower * values[entry, 1, 0], lower * values[entry, 1, 1]
                for last in range(up_starts[columns[entry]], up_starts[columns[entry] + 1]):
                    target = place[up_columns[last]]
                    weight = up[last]
                    result[target, 0, 0] += a * weight
                    result[target, 0, 1] += b * weight
                    result[target, 1, 0] += c * weight
                    result[target, 1, 1] += d * weight
    return result


@kernel
def _means(corners: Array, values: Array) -> Array:
    result = np.zeros(len(corners))
    for element in range(len(corners)):
        for node in corners[element]:
            result[element] += values[node]
    return result / corners.shape[1]


@kernel
def _spread(corners: Array, amounts: Array, size: int) -> Array:
    result = np.zeros(size)
    for element in range(len(corners)):
        for node in corners[element]:
            result[node] += amounts[element]
    return result / corners.shape[1]


@kernel
def _inverse_diagonal(starts: Array, columns: Array, values: Array) -> Array:
    result = np.zeros((len(starts) - 1, 2, 2))
    for row in range(len(result)):
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] == row:
                a, b = values[entry, 0, 0], values[entry, 0, 1]
                c, d = values[entry, 1, 0], values[entry, 1, 1]
                scale = 1 / (a * d - b * c)
                result[row, 0, 0] = d * scale
                result[row, 0, 1] = -b * scale
                result[row, 1, 0] = -c * scale
                result[row, 1, 1] = a * scale
    return result


@kernel
def _relax(
    starts: Array,
    columns: Array,
    values: Array,
    inverse: Array,
    rhs: Array,
    x: Array,
    backwards: bool,
) -> None:
    """Make one sweep of block Gauss-Seidel, updating `x` in place."""
    for count in range(len(inverse)):
        row = len(inverse) - 1 - count if backwards else count
        first, second = rhs[2 * row], rhs[2 * row + 1]
        for entry in range(starts[row], starts[row + 1]):
            u, v = x[2 * columns[entry]], x[2 * columns[entry] + 1]
            first -= values[entry, 0, 0] * u + values[entry, 0, 1] * v
            second -= values[entry, 1, 0] * u + values[entry, 1, 1] * v
        x[2 * row] += inverse[row, 0, 0] * first + inverse[row, 0, 1] * second
        x[2 * row + 1] += inverse[row, 1, 0] * first + inverse[row, 1, 1] * second
