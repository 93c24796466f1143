"""ILU(0), the LU factorization that keeps the pattern of its matrix.

Under strong advection a node depends mostly on the nodes upstream. The factors are then nearly
exact, while the coarse levels of multigrid do little (Saad, Iterative Methods, 2003, section
10.3.2).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from graphpde.linalg.direct.factorization import compressed
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel


class IncompleteLU:
    """The ILU(0) factors of a matrix. Call the object to solve approximately."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        rows = sparse.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        _factor(*compressed(rows))
        with np.errstate(all="ignore"):  # a breakdown shows in the iteration
            inverse = 1 / rows.diagonal()
            upper = sparse.csr_array(sparse.diags_array(inverse) @ sparse.triu(rows, 1))
        lower = sparse.csc_array(sparse.tril(rows, -1))
        self._factors = compressed(lower), inverse, compressed(upper)

    def __call__(self, rhs: Array) -> Array:
        return _solve(*self._factors, np.array(rhs, float))

    def transposed(self, rhs: Array) -> Array:
        return _solve(*self._factors[::-1], np.array(rhs, float))


@kernel
def _solve(lower: tuple[Array, ...], inverse: Array, upper: tuple[Array, ...], x: Array) -> Array:
    """Solve in place with two unit triangular factors, and the inverse pivots between."""
    starts, indices, values = lower
    for j in range(len(x)):
        value = x[j]
        for entry in range(starts[j], starts[j + 1]):
            x[indices[entry]] -= values[entry] * value
    starts, indices, values = upper
    for j in range(len(x) - 1, -1, -1):
        value = x[j] * inverse[j]
        for entry in range(starts[j], starts[j + 1]):
            value -= values[entry] * x[indices[entry]]
        x[j] = value
    return x


@kernel
def _factor(starts: Array, columns: Array, values: Array) -> None:
    """Overwrite the values of a CSR matrix with its ILU(0) factors, row by row."""
    size = len(starts) - 1
    places = np.full(size, -1)
    diagonal = np.zeros(size, np.int64)
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            places[columns[entry]] = entry
        diagonal[row] = places[row]
        for entry in range(np.int64(starts[row]), diagonal[row]):
            pivot = columns[entry]
            values[entry] /= values[diagonal[pivot]]
            for other in range(diagonal[pivot] + 1, np.int64(starts[pivot + 1])):
                if places[columns[other]] >= 0:
                    values[places[columns[other]]] -= values[entry] * values[other]
        for entry in range(starts[row], starts[row + 1]):
            places[columns[entry]] = -1
