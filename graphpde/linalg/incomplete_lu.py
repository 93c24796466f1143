"""ILU(0), the LU factorization that keeps the pattern of its matrix.

Under strong advection a node depends mostly on the nodes upstream. The factors are then nearly
exact, while the coarse levels of multigrid do little (Saad, Iterative Methods, 2003, section
10.3.2).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.compiled import kernel
from graphpde.linalg.direct.factorization import Triangular, compressed
from graphpde.linalg.direct.triangular import solve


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
        order = np.arange(len(inverse), dtype=np.uint32)
        self._factors = Triangular(order, order, compressed(lower), inverse, compressed(upper))

    def __call__(self, rhs: Array) -> Array:
        return solve(self._factors, rhs)

    def transposed(self, rhs: Array) -> Array:
        return solve(self._factors.T, rhs)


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
