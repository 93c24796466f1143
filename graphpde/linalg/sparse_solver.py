"""Solve with a finite element matrix by a factorization or by multigrid, whichever is cheaper."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.linalg import krylov
from graphpde.linalg.direct.chains import ChainSolver
from graphpde.linalg.direct.factorization import cholesky, lu, transposed
from graphpde.linalg.direct.fronts import multifrontal
from graphpde.linalg.escalation import Escalation, Method
from graphpde.linalg.incomplete_lu import IncompleteLU
from graphpde.linalg.multigrid import Multigrid
from graphpde.support.arrays import Array, LinearMap, largest
from graphpde.support.memory import fits, require_memory

_WORTH_CONDENSING = 10_000  # nodes of a network

# Costs in seconds on a typical core. Only their ratios matter.
_PER_CUBED_SEPARATOR = 1e-8  # to factor
_PER_ENTRY = 1.3e-8  # for an iteration with multigrid
_TRIFLE = 0.25  # a time too short to be worth avoiding
_LARGE = 3e8  # bytes; a larger factor counts as dearer in proportion, to save memory
# Costs in units of one multigrid iteration:
_TRANSFORM = 0.3
_INCOMPLETE = 0.3
_SUBSTITUTION = 1  # a solve with the factor, which the iteration has spared


def factoring_cost(size: int, dimension: int, fields: int = 1) -> float:
    """Estimate the seconds to factor a matrix with `fields` unknowns at each of `size` nodes.

    The estimate is infinite if the factor would not fit into memory.
    """
    if not fits(4 * _factor_bytes(size, dimension) * fields**2):
        return np.inf
    return _PER_CUBED_SEPARATOR * (fields * size ** (1 - 1 / dimension)) ** 3


def _factor_bytes(size: int, dimension: int) -> float:
    return 2000.0 * size if dimension < 3 else 500.0 * size ** (4 / 3)


def factored(matrix: sparse.sparray, dimension: int, symmetric: bool) -> LinearMap:
    """Factor a positive definite matrix by the method that suits it, and return the solver.

    QDLDL is best for sparse factors, and the multifrontal method for factors with dense blocks.
    """
    size = matrix.shape[0]
    if dimension == 1 and size > _WORTH_CONDENSING:
        return ChainSolver(sparse.csr_array(matrix), symmetric, cholesky if symmetric else lu)
    if dimension > 1:
        what = f"factoring a matrix of order {size:,}"
        require_memory(_factor_bytes(size, dimension), what, "use multigrid, or a coarser mesh")
    if symmetric and factoring_cost(size, dimension) < 0.05:
        return cholesky(matrix)
    if symmetric and dimension > 1:
        return multifrontal(sparse.csr_array(matrix))
    return lu(matrix, 0.01) if dimension > 1 else lu(matrix)


class SparseSolver:
    """A solver to full precision for a positive definite matrix, which need not be `symmetric`.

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
        self._matrix = matrix
        self._dimension = dimension
        self._symmetric = symmetric
        self._like = like

    @property
    def method(self) -> str:
        return self._escalation.method.name

    @property
    def roughly(self) -> LinearMap:
        """An approximate solver: the current preconditioner, or the factors once they exist."""
        return self._escalation.method.solver

    def __call__(self, rhs: Array) -> Array:
        return self._solve(rhs, lambda solve: solve, self._matrix)

    def transposed(self, rhs: Array) -> Array:
        return self(rhs) if self._symmetric else self._solve(rhs, transposed, self._matrix.T)

    @cached_property
    def _escalation(self) -> Escalation[LinearMap]:
        return Escalation(_methods(self._matrix, self._dimension, self._symmetric, self._like))

    def _solve(
        self, rhs: Array, turn: Callable[[LinearMap], LinearMap], matrix: sparse.sparray
    ) -> Array:
        if not 0 < (size := largest(rhs)) < np.inf:
            return rhs.copy()

        def attempt(solve: LinearMap, limit: float) -> krylov.Solution:
            if limit == np.inf:
                return krylov.Solution(turn(solve)(rhs), 0, True)
            method = krylov.cg if self._symmetric else krylov.gmres
            with np.errstate(all="ignore"):  # a cycle may diverge where advection dominates
                iterates = method(matrix.__matmul__, rhs / size, turn(solve))
                x, count, _, residual = krylov.solve(iterates, len(rhs), 1e-13, limit)
                return krylov.Solution(size * x, max(count - _SUBSTITUTION, 0), residual <= 1e-13)

        return self._escalation.solve(attempt)[0].x


def _methods(
    matrix: sparse.csr_array, dimension: int, symmetric: bool, like: LinearMap | None
) -> Iterator[Method[LinearMap]]:
    seconds = factoring_cost(matrix.shape[0], dimension) - _TRIFLE
    seconds *= max(_factor_bytes(matrix.shape[0], dimension) / _LARGE, 1)
    cycles = seconds / (_PER_ENTRY * matrix.nnz) if seconds > 0 else 0.0
    if like and cycles:
        transforms = Method("transforms", like, patience=30, budget=cycles / _TRANSFORM)
        yield transforms
        cycles = _TRANSFORM * transforms.budget
    if cycles >= 1 and not symmetric and _advection_dominates(matrix):
        budget = cycles / _INCOMPLETE
        incomplete = Method[LinearMap]("incomplete LU", IncompleteLU(matrix), 100, budget)
        yield incomplete
        cycles = _INCOMPLETE * incomplete.budget
    if cycles >= 1:
        yield Method("multigrid", Multigrid(matrix, cycles=1), patience=300, budget=cycles)
    yield Method("factorization", factored(matrix, dimension, symmetric))


def _advection_dominates(matrix: sparse.csr_array) -> bool:
    """Return whether advection outweighs diffusion on most cells."""
    skew = abs(matrix - matrix.T).sum(axis=1)
    return bool(np.median(skew / abs(matrix.diagonal())) > 0.5)
