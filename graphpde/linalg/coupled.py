"""Two coupled equations on one mesh: their matrix of 2 x 2 blocks, and multigrid for it."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap
from graphpde.compiled import kernel
from graphpde.linalg.factorization import lu

_SMALL = 1500  # nodes
_STEEPEST = 1.0  # the skew part of a row, against its diagonal, that the smoother can stand


class Pattern:
    """The entries that the elements of a mesh can fill. A matrix on it is an array of values."""

    def __init__(self, mass: sparse.csr_array) -> None:
        mass.sort_indices()
        self.starts, self.columns = mass.indptr.astype(np.int32), mass.indices.astype(np.int32)
        self.size = mass.shape[0]

    def values(self, matrix: sparse.sparray) -> Array:
        rows, values = sparse.csr_array(matrix), np.zeros(len(self.columns))
        _add_rows(self.starts, self.columns, rows.indptr, rows.indices, rows.data, values)
        return values

    def matrix(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array((values, self.columns, self.starts), (self.size, self.size))

    def of_means(self, corners: Array, weights: Array) -> Array:
        """The matrix of Σ weights mean(y) mean(w), over the elements with these corners."""
        values = np.zeros(len(self.columns))
        _add_elements(self.starts, self.columns, corners, weights / corners.shape[1] ** 2, values)
        return values

    def blocks(self, values: Array, free: Array) -> sparse.bsr_array:
        """The matrix with these 2 x 2 `values`, and the identity where an unknown is not `free`."""
        _clear(self.starts, self.columns, free, values)
        return sparse.bsr_array((values, self.columns, self.starts), (2 * self.size,) * 2)


def means(corners: Array, values: Array) -> Array:
    """The mean over each row of `corners` of values at the nodes."""
    return _means(corners, np.ascontiguousarray(values))


def spread(corners: Array, amounts: Array, size: int) -> Array:
    """The transpose of `means`."""
    return _spread(corners, amounts, size)


class CoupledMultigrid:
    """Multigrid for two equations in space and time, which coarsens where diffusion is strong.

    Diffusion acts in space alone, so classical coarsening of its matrix keeps all planes of time.
    It stops before the time derivative, a central difference that Gauss-Seidel cannot smooth,
    outweighs the diffusion. What is left by then is small enough to factor.
    """

    def __init__(self, diffusion: sparse.csr_array, drift: sparse.csr_array, free: Array) -> None:
        from pyamg.classical import interpolate, split
        from pyamg.strength import classical_strength_of_connection

        self._interpolations: list[sparse.bsr_array] = []
        used = np.flatnonzero(free.any(axis=1))
        diffusion, drift = (_plain(matrix[used][:, used]) for matrix in (diffusion, drift))
        before = sparse.eye_array(len(free), format="csr")[:, used]
        while (
            len(used) > _SMALL
            and np.quantile(abs(drift).sum(axis=1) / diffusion.diagonal(), 0.9) < _STEEPEST
        ):
            strong = classical_strength_of_connection(diffusion, 0.25, norm="min")
            coarse = split.RS(strong)
            if not 0 < coarse.sum() < 0.9 * len(used):
                break
            up = sparse.csr_array(interpolate.direct_interpolation(diffusion, strong, coarse))
            whole, kept = sparse.csr_array(before @ up), free[used[coarse > 0]]
            rows = np.repeat(np.arange(len(free)), np.diff(whole.indptr))
            entries = np.zeros((whole.nnz, 2, 2))
            entries[:, [0, 1], [0, 1]] = whole.data[:, None] * (free[rows] & kept[whole.indices])
            self._interpolations.append(
                sparse.bsr_array((entries, whole.indices, whole.indptr), (free.size, kept.size))
            )
            diffusion, drift = (_plain(up.T @ matrix @ up) for matrix in (diffusion, drift))
            free, used, before = (
                kept,
                np.arange(len(kept)),
                sparse.eye_array(len(kept), format="csr"),
            )
        self._restrictions = [up.T for up in self._interpolations]

    def cycle(self, matrix: sparse.bsr_array) -> LinearMap:
        """A V-cycle for a matrix with these unknowns."""
        matrices = [matrix]
        for up, down in zip(self._interpolations, self._restrictions, strict=True):
            coarse = down @ (matrices[-1] @ up)
            unused = sparse.diags_array((coarse.diagonal() == 0) * 1.0).tobsr((2, 2))
            matrices.append(sparse.bsr_array(coarse + unused, blocksize=(2, 2)))
        solve = factored(matrices[-1])
        parts = [
            (x.indptr, x.indices, x.data, _inverse_diagonal(x.indptr, x.indices, x.data))
            for x in matrices[:-1]
        ]

        def apply(rhs: Array, level: int = 0) -> Array:
            if level == len(parts):
                return solve(rhs)
            x = np.zeros(len(rhs))
            _relax(*parts[level], rhs, x, False)
            left = rhs - matrices[level] @ x
            x += self._interpolations[level] @ apply(self._restrictions[level] @ left, level + 1)
            _relax(*parts[level], rhs, x, True)
            return x

        return apply


def factored(matrix: sparse.bsr_array) -> LinearMap:
    """The sparse LU factorization, with as little pivoting as will do."""
    entries = sparse.csr_array(matrix)
    entries.eliminate_zeros()
    return lu(entries, 1e-4)


def _plain(matrix: sparse.sparray) -> sparse.csr_array:
    """Without the entries that are mere rounding, and with PyAMG's 32-bit indices."""
    rows = sparse.csr_array(matrix)
    rows.data[
        abs(rows.data)
        < 1e-12 * abs(rows).max(axis=1).toarray().ravel().repeat(np.diff(rows.indptr))
    ] = 0.0
    rows.eliminate_zeros()
    return sparse.csr_array(
        (rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape
    )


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
                (a, b), (c, d) = values[entry]
                scale = 1 / (a * d - b * c)
                result[row, 0, 0], result[row, 0, 1] = d * scale, -b * scale
                result[row, 1, 0], result[row, 1, 1] = -c * scale, a * scale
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
    """A sweep of block Gauss-Seidel."""
    for count in range(len(inverse)):
        row = len(inverse) - 1 - count if backwards else count
        first, second = rhs[2 * row], rhs[2 * row + 1]
        for entry in range(starts[row], starts[row + 1]):
            u, v = x[2 * columns[entry]], x[2 * columns[entry] + 1]
            first -= values[entry, 0, 0] * u + values[entry, 0, 1] * v
            second -= values[entry, 1, 0] * u + values[entry, 1, 1] * v
        x[2 * row] += inverse[row, 0, 0] * first + inverse[row, 0, 1] * second
        x[2 * row + 1] += inverse[row, 1, 0] * first + inverse[row, 1, 1] * second
