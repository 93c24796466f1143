"""Square matrices that know a good way to solve with themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.linalg.sparse_solver import SparseSolver
from graphpde.support.arrays import Array, LinearMap

SMALL = 20_000  # entries, up to which the call overhead of a product exceeds its arithmetic


class Operator(ABC):
    """A matrix, which need not be assembled. `dimension` is that of its graph or domain."""

    dimension: int
    symmetric: bool = True
    is_small: bool = False  # a small operator is fastest as an assembled `matrix`

    @property
    @abstractmethod
    def matrix(self) -> sparse.csr_array:
        """The assembled matrix."""

    @abstractmethod
    def __matmul__(self, x: Array) -> Array: ...

    @abstractmethod
    def inverse(self) -> LinearMap:
        """Return a solver accurate to nearly full precision. All eigenvalues must be positive."""

    @property
    def T(self) -> Any:
        return self if self.symmetric else self.matrix.T

    def rough_inverse(self) -> LinearMap:
        """Return a fixed linear approximation to `inverse`, if one is much cheaper."""
        return self.inverse()

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def restricted(self, nodes: Array) -> Operator:
        """Return the square block of the rows and columns `nodes`."""
        return Assembled(self.matrix[nodes][:, nodes], self.dimension, self.symmetric)

    def between(self, rows: Array, columns: Array) -> Any:
        """Return the block between two sets of nodes, which may overlap only in a `Separable`."""
        return self.matrix[rows][:, columns]

    def plus(self, matrix: sparse.sparray) -> Operator:
        """Return this operator plus a symmetric matrix."""
        return Assembled(sparse.csr_array(self.matrix + matrix), self.dimension, self.symmetric)

    def plus_diagonal(self, diagonal: Array) -> Operator:
        """Return this operator plus a diagonal matrix."""
        return self.plus(sparse.diags_array(diagonal)) if diagonal.any() else self

    def grounded(self, pins: Array) -> Operator:
        """Return an operator whose inverse solves this singular one for every load in its range.

        `pins` has one node of each component on which this one is singular.
        """
        raised = np.zeros(self.matrix.shape[0])
        raised[pins] = self.diagonal()[pins]
        return self.plus_diagonal(raised)


class Separable(Operator):
    """An operator that fast transforms invert."""

    @property
    @abstractmethod
    def modes(self) -> list[Array]:
        """The eigenvectors of each axis. Their Kronecker product V diagonalizes Vᵀ operator V."""

    @property
    @abstractmethod
    def eigenvalues(self) -> Array:
        """The diagonal of Vᵀ operator V for the `modes` V, in the shape of the grid."""

    @abstractmethod
    def inverse(self, regular: bool = False) -> LinearMap:
        """Return a solver that uses fast transforms.

        A mode with the eigenvalue 0 is dropped. If `regular`, it gets the lowest positive
        eigenvalue instead.
        """

    @abstractmethod
    def separable_part(self, nodes: Array) -> Separable | None:
        """Return the block of these nodes if it is separable too, and else None."""


class Assembled(Operator):
    """An operator stored as a sparse matrix. `like` is a similar one that may precondition it."""

    def __init__(
        self,
        matrix: sparse.csr_array,
        dimension: int,
        symmetric: bool = True,
        like: Separable | None = None,
    ) -> None:
        self._like = like
        self.is_small = matrix.nnz <= SMALL
        self._matrix = matrix
        self.dimension = dimension
        self.symmetric = symmetric

    @property
    def matrix(self) -> sparse.csr_array:
        return self._matrix

    def __matmul__(self, x: Array) -> Array:
        return self._matrix @ x

    def inverse(self) -> SparseSolver:
        like = self._like.inverse(regular=True) if self._like else None
        return SparseSolver(self._matrix, self.dimension, self.symmetric, like)

    def restricted(self, nodes: Array) -> Operator:
        if np.array_equal(nodes, np.arange(self._matrix.shape[0])):
            return self
        like = self._like.separable_part(nodes) if self._like else None
        return Assembled(self._matrix[nodes][:, nodes], self.dimension, self.symmetric, like)

    def plus(self, matrix: sparse.sparray) -> Operator:
        if not matrix.nnz:
            return self
        return Assembled(self._matrix + matrix, self.dimension, self.symmetric, self._like)

    def rough_inverse(self) -> LinearMap:
        return self.inverse().roughly


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows and columns of a symmetric operator of order `size`, assembled only on request."""

    operator: Any
    size: int
    rows: Array
    columns: Array
    factor: float = 1.0

    def __matmul__(self, x: Array) -> Array:
        (all_rows, all_columns) = self._complete
        whole = x
        if not all_columns:
            whole = np.zeros(self.size)
            whole[self.columns] = x
        result = self.operator @ whole
        result = result if all_rows else result[self.rows]
        result *= self.factor
        return result

    @cached_property
    def _complete(self) -> list[bool]:
        """Whether the rows, and the columns, are all there are and in order."""
        return [
            len(x) == self.size and bool((x[1:] > x[:-1]).all()) for x in (self.rows, self.columns)
        ]

    @property
    def T(self) -> Block:
        return replace(self, rows=self.columns, columns=self.rows)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.factor * assembled(self.operator)[self.rows][:, self.columns]


def assembled(operator: Any) -> sparse.csr_array:
    """Return an `Operator`, a `Block` or a sparse matrix as a CSR matrix."""
    return operator.tocsr() if sparse.issparse(operator) else operator.matrix


def each(operator: Any, rows: Array) -> Array:
    """Apply the operator to each of the `rows`, and return the results as rows."""
    if len(rows) == 1:
        return (operator @ rows[0])[None]
    if getattr(operator, "is_small", False) or (
        sparse.issparse(operator) and operator.nnz <= SMALL
    ):
        return np.ascontiguousarray((assembled(operator) @ rows.T).T)
    return np.array([operator @ row for row in rows])


def quadratic_forms(matrix: sparse.csr_array, rows: Array) -> Array:
    """Return y · matrix y for each row y, avoiding the cancellation that a large mean causes."""
    means = rows.mean(axis=1)
    rest = rows - means[:, None]
    sums = matrix.sum(axis=1)
    sums[abs(sums) <= 1e-15 * abs(matrix).sum(axis=1)] = 0.0  # a stiffness row sums to 0
    return np.einsum("tn,tn->t", rest @ matrix, rest) + means * ((rows + rest) @ sums)
