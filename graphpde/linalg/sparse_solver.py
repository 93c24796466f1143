"""Solve with a finite element matrix by a factorization or by multigrid, whichever is cheaper."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap, largest
from graphpde.linalg.factorization import cholesky, lu, transposed
from graphpde.linalg.krylov import cg, gmres
from graphpde.linalg.multigrid import Multigrid
from graphpde.memory import fits, require_memory

# Costs in seconds on a typical core. Only their ratios matter.
_PER_CUBED_SEPARATOR = 1e-8  # to factor
_PER_ENTRY = 1.3e-8  # for an iteration with multigrid
_SUBSTITUTION = 2e-8  # per entry, for a solve with the factor, which an iteration has spared
_TRIFLE = 0.25


def factoring_cost(size: int, dimension: int, fields: int = 1) -> float:
    """A forecast for `fields` unknowns at each of `size` nodes; infinite if it would not fit."""
    if not fits(4 * _factor_bytes(size, dimension) * fields**2):
        return np.inf
    return _PER_CUBED_SEPARATOR * (fields * size ** (1 - 1 / dimension)) ** 3


def _factor_bytes(size: int, dimension: int) -> float:
    return 2000.0 * size if dimension < 3 else 500.0 * size ** (4 / 3)


def factored(matrix: sparse.sparray, dimension: int, symmetric: bool) -> LinearMap:
    """Factor a positive definite matrix. Dense blocks favour SuperLU, and sparse ones QDLDL."""
    size = matrix.shape[0]
    if dimension > 1:
        what = f"factoring a matrix of order {size:,}"
        require_memory(_factor_bytes(size, dimension), what, "use multigrid, or a coarser mesh")
    if symmetric and factoring_cost(size, dimension) < 0.05:
        return cholesky(matrix)
    return lu(matrix, 0.0 if symmetric else 0.01)


class SparseSolver:
    """Solve with a positive definite matrix, which need not be `symmetric`, to full precision.

    A matrix that is not cheap to factor is solved by an iteration, until that has cost as much as
    the factorization would, or fails. Its preconditioner is multigrid, or first the inverse of a
    matrix `like` this one, for as long as that proves good.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        dimension: int,
        symmetric: bool,
        like: LinearMap | None = None,
    ) -> None:
        self._matrix, self._dimension, self._symmetric, self._like = (
            matrix,
            dimension,
            symmetric,
            like,
        )
        self._budget = factoring_cost(matrix.shape[0], dimension) - _TRIFLE

    @property
    def method(self) -> str:
        return "factorization" if self._budget <= 0 else "transforms" if self._like else "multigrid"

    @property
    def roughly(self) -> LinearMap:
        """The factor, or the preconditioner."""
        return self._factor if self._budget <= 0 else self._like or self._multigrid

    def __call__(self, rhs: Array) -> Array:
        return self._solve(rhs, lambda solve: solve, self._matrix)

    def transposed(self, rhs: Array) -> Array:
        return self(rhs) if self._symmetric else self._solve(rhs, transposed, self._matrix.T)

    @cached_property
    def _factor(self) -> LinearMap:
        vars(self).pop("_multigrid", None)
        return factored(self._matrix, self._dimension, self._symmetric)

    @cached_property
    def _multigrid(self) -> Multigrid:
        return Multigrid(self._matrix, cycles=1)

    def _solve(
        self, rhs: Array, turn: Callable[[LinearMap], LinearMap], matrix: sparse.sparray
    ) -> Array:
        if not 0 < (size := largest(rhs)) < np.inf:
            return rhs.copy()
        method = cg if self._symmetric else gmres
        while self._budget > 0:
            iterates = method(matrix.__matmul__, rhs / size, turn(self.roughly))
            with np.errstate(all="ignore"):  # a cycle may diverge where advection dominates
                for iterate in islice(iterates, 30 if self._like else 300):
                    self._budget -= _PER_ENTRY * matrix.nnz * (0.3 if self._like else 1)
                    if iterate.residual <= 1e-13:
                        self._budget += _SUBSTITUTION * matrix.nnz
                        return size * iterate.solution()
            self._budget, self._like = self._budget if self._like else 0.0, None
        return turn(self._factor)(rhs)
