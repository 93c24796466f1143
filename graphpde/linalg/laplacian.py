"""Symmetric matrices kept as weighted links plus a diagonal, and how to solve with them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.linalg import krylov
from graphpde.linalg.direct.factorization import Cholesky, separator_size
from graphpde.linalg.direct.triangular import Factor
from graphpde.linalg.escalation import Escalation, Method
from graphpde.linalg.operators import Operator
from graphpde.linalg.sampled_cholesky import sampled_cholesky
from graphpde.support.arrays import Array, LinearMap, largest, places_in
from graphpde.support.errors import ConvergenceError

_CHEAP_BLOCK = 1000  # the order up to which a dense block takes negligible time to factor
_WORTH_COMPILING = 30_000  # nodes, above which exact factors are worth the time to load numba
_SMALL_GRAPH = 10_000  # nodes; a graph this small cannot have many such blocks
_MANY_SOLVES = 1000  # after which exact factors are worth compiling for a small graph too


def symmetric_matrix(
    first: Array, second: Array, between: Array, diagonal: Array
) -> sparse.csr_array:
    """Return the matrix with this `diagonal`, and `between` at (first, second) and its mirror."""
    size = len(diagonal)
    nodes = np.arange(size)
    index = np.int32 if size + 2 * len(first) < 2**31 else np.int64
    rows = np.concatenate([second, nodes, first], dtype=index, casting="unsafe")
    cols = np.concatenate([first, nodes, second], dtype=index, casting="unsafe")
    entries = np.concatenate([between, diagonal, between])
    return sparse.csr_array((entries, (rows, cols)), shape=(size, size))


@dataclass(frozen=True, eq=False)
class Laplacian(Operator):
    """The matrix of the quadratic form ``Σ weights (x[first] − x[second])² + Σ shunts x²``.

    Assembled, a weight of 1e6 would round away a shunt of 1e-6 on the same diagonal. In this form
    products keep their accuracy, and restore that of a factorization.
    """

    first: Array
    second: Array
    weights: Array
    shunts: Array
    dimension = 1

    def __matmul__(self, x: Array) -> Array:
        flow = self.weights * (x[self.first] - x[self.second])
        return self.shunts * x + self._sum(self.first, flow) - self._sum(self.second, flow)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        weights = np.where(self.first == self.second, 0.0, self.weights)
        diagonal = self.shunts + self._sum(self.first, weights) + self._sum(self.second, weights)
        return symmetric_matrix(self.first, self.second, -weights, diagonal)

    def inverse(self) -> LinearMap:
        return LaplacianSolver(self)

    def rough_factors(self) -> Cholesky:
        """Factor the assembled matrix, with its diagonal raised to keep the pivots positive."""
        matrix = self.matrix.copy()
        matrix.setdiag(matrix.diagonal() * (1 + 4 * np.finfo(float).eps))
        return Cholesky(matrix)

    def exact_factors(self, rough: Cholesky) -> Factor:
        """Return factors in which no shunt is lost to rounding, on the pattern of `rough` ones."""
        links = self.matrix.copy()
        links.setdiag(0.0)
        factor = Factor.analyse(links, rough.pattern(), np.arange(len(self.shunts)), True)
        factor.refresh(links.data, np.array(self.shunts), -1, False)
        return factor

    def plus_diagonal(self, diagonal: Array) -> Laplacian:
        return replace(self, shunts=self.shunts + diagonal)

    def restricted(self, nodes: Array) -> Laplacian:
        index = places_in(nodes, len(self.shunts))
        first, second = index[self.first], index[self.second]
        shunts = self.shunts + self._sum(self.first, self.weights * (second < 0))
        shunts += self._sum(self.second, self.weights * (first < 0))
        inside = np.flatnonzero((first >= 0) & (second >= 0))
        return Laplacian(first[inside], second[inside], self.weights[inside], shunts[nodes])

    def between(self, rows: Array, columns: Array) -> sparse.csr_array:
        row = places_in(rows, len(self.shunts))[np.concatenate([self.first, self.second])]
        column = places_in(columns, len(self.shunts))[np.concatenate([self.second, self.first])]
        links = np.flatnonzero((row >= 0) & (column >= 0))
        entries = -self.weights[links % len(self.first)]
        return sparse.csr_array((entries, (row[links], column[links])), (len(rows), len(columns)))

    def _sum(self, nodes: Array, values: Array) -> Array:
        return np.bincount(nodes, values, len(self.shunts))


def fills_in(matrix: sparse.csr_array) -> bool:
    """Return whether the Cholesky factor of a graph's matrix would fill in too much.

    Road-like graphs factor well: their separators have about the square root of their size.
    """
    size = matrix.shape[0]
    return size > _CHEAP_BLOCK and separator_size(matrix) > max(
        _CHEAP_BLOCK * (size <= _SMALL_GRAPH), 3 * size**0.5
    )


class LaplacianSolver:
    """A solver for a positive definite `Laplacian`, accurate to nearly full precision.

    The matrix is factored unless its factor would fill in. Then CG is used, with the diagonal as
    its preconditioner, and with a sampled factor from the moment that this proves slow.
    """

    def __init__(self, operator: Laplacian) -> None:
        self._operator = operator
        self._matrix = operator.matrix
        self._fills_in = fills_in(self._matrix)
        self._is_exact = not len(operator.shunts)
        self._assembled_is_accurate = False
        self._refinements = 0
        self._escalation = Escalation(self._preconditioners())

    @property
    def method(self) -> str:
        return self._escalation.method.name

    def __call__(self, rhs: Array) -> Array:
        if self._is_exact:
            return self._escalation.method.solver(rhs)
        self._refinements += 1
        if not self._fills_in and self._refinements == _MANY_SOLVES:
            self._escalation = Escalation(self._preconditioners())
        size = largest(rhs)
        if not 0 < size < np.inf:
            return rhs.copy()
        solution = self._escalation.solve(partial(self._refined, rhs / size))[0]
        if not solution.converged:
            raise ConvergenceError(
                f"the state equation could not be solved by {self.method}: its lengths or "
                "coefficients span too many orders of magnitude; give the shortest edges "
                "length 0, so that they are contracted"
            )
        return size * solution.x

    def _refined(self, rhs: Array, precondition: LinearMap, limit: float) -> krylov.Solution:
        def cg(matrix: Any, load: Array, tolerance: float) -> krylov.Solution:
            iterates = krylov.cg(matrix.__matmul__, load, precondition)
            solution = krylov.solve(iterates, len(load), tolerance, limit)
            return solution._replace(converged=solution.residual <= tolerance or not load.any())

        if self._assembled_is_accurate:
            return cg(self._matrix, rhs, 1e-14)
        # Across wide scales CG's own residual drifts, so restart from the true one until it holds.
        x = np.zeros_like(rhs)
        for _ in range(8):
            correction = cg(self._operator, rhs - self._operator @ x, 1e-9)
            x += correction.x
            if not correction.converged or largest(correction.x) <= 1e-8 * largest(x):
                return correction._replace(x=x)
        return correction._replace(converged=False)

    def _preconditioners(self) -> Iterator[Method[LinearMap]]:
        if self._fills_in:
            diagonal = self._matrix.diagonal()
            self._assembled_is_accurate = diagonal.max() < 1e5 * diagonal.min()
            yield Method("CG", lambda residual: residual / diagonal, patience=100)
            operator = self._operator
            parts = operator.first, operator.second, operator.weights, operator.shunts
            yield Method("CG with a sampled factor", sampled_cholesky(*parts), patience=2000)
            return
        if self._is_exact:
            yield Method("factorization", np.copy)
        operator = self._operator
        factors = operator.rough_factors()
        solver: LinearMap = factors
        # Shunts that rounding has lost show up in the solve whose exact solution is 1.
        self._is_exact = largest(solver(operator.shunts) - 1) < 1e-12
        is_busy = len(operator.shunts) > _WORTH_COMPILING or self._refinements >= _MANY_SOLVES
        if not self._is_exact and is_busy:
            solver = operator.exact_factors(factors).solve
            self._is_exact = True
        yield Method("factorization", solver, patience=300)
