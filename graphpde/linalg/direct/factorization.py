"""Sparse factorizations, as functions that solve, and a forecast of what they would cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu, splu

from graphpde.support.arrays import Array, LinearMap, largest
from graphpde.support.errors import ProblemError

_SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}


class SingularError(ProblemError):
    """The error for a matrix that is singular to working precision.

    A caller that knows the cause catches it, and raises a more specific error.
    """

    def __init__(self, cure: str = "check the coefficients and the conditions") -> None:
        super().__init__(
            f"the equation has no unique solution: the operator is singular to working precision; "
            f"{cure}"
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ProblemError, self.args


class FactorPattern(NamedTuple):
    """An order of elimination, and the pattern of the columns of L below the diagonal."""

    order: Array
    starts: Array
    indices: Array


def compressed(matrix: Any) -> tuple[Array, Array, Array]:
    """Return the starts, indices and values of a CSR or CSC matrix.

    The indices are unsigned, which spares compiled loops the test for negative ones.
    """
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


class Cholesky:
    """The factors of a positive definite matrix, in minimum degree order. Call it to solve."""

    def __init__(self, matrix: sparse.sparray) -> None:
        import qdldl

        # SciPy's triu is slow, and a symmetric matrix's rows are its columns.
        rows = sparse.csr_array(matrix)
        rows.sum_duplicates()
        upper = rows.indices <= np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        starts = np.concatenate([[0], np.cumsum(upper)])[rows.indptr]
        triangle = sparse.csc_matrix((rows.data[upper], rows.indices[upper], starts), rows.shape)
        try:
            self._solver = qdldl.Solver(triangle, upper=True)
        except RuntimeError:  # a pivot is 0
            raise SingularError from None

    def __call__(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)

    def pivots(self) -> Array:
        """Return the pivots, which have as many of each sign as the matrix has eigenvalues."""
        return np.array(self._solver.factors()[1])

    def pattern(self) -> FactorPattern:
        """Return the order and the fill of the factors."""
        lower, _, order = self._solver.factors()
        lower = sparse.csc_array(lower)
        return FactorPattern(np.array(order), lower.indptr, lower.indices)


def cholesky(matrix: sparse.sparray) -> LinearMap:
    """Return a solver from a `Cholesky` factorization. The matrix may be empty."""
    return Cholesky(matrix) if matrix.shape[0] else np.copy


class LU:
    """The factors of a regular matrix whose pattern is about symmetric. Call it to solve.

    A pivot is taken off the diagonal if the diagonal entry is below `threshold` times the largest
    entry of its column. Each such pivot spoils the ordering, and on graphs with hubs that soon
    fills the factor.
    """

    def __init__(self, matrix: sparse.sparray, threshold: float = 0.1) -> None:
        columns = sparse.csc_array(matrix)
        self._order: Array | slice = slice(None)
        settings = dict(_SYMMETRIC)
        if np.diff(columns.indptr).max() > _hub_degree(columns.shape[0]):
            self._order = minimum_degree(sparse.csr_array(abs(columns) + abs(columns.T)))
            columns = columns[self._order][:, self._order]
            settings["permc_spec"] = "NATURAL"
        try:
            # On refined meshes, relaxed supernodes take ten times as long.
            self._factors = splu(
                columns, diag_pivot_thresh=threshold, panel_size=4, relax=1, **settings
            )
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise SingularError from None
            raise ProblemError(
                f"factoring a matrix of order {matrix.shape[0]:,} ran out of memory; use a coarser "
                "mesh, fewer steps, or an iterative solver"
            ) from error

    def __call__(self, rhs: Array) -> Array:
        return self._solve(rhs, "N")

    def transposed(self, rhs: Array) -> Array:
        return self._solve(rhs, "T")

    def _solve(self, rhs: Array, form: str) -> Array:
        x = np.empty(rhs.shape)
        x[self._order] = self._factors.solve(rhs[self._order], form)
        return x


def lu(matrix: sparse.sparray, threshold: float = 0.1) -> LinearMap:
    """Return a solver from an `LU` factorization. The matrix may be empty."""
    return LU(matrix, threshold) if matrix.shape[0] else np.copy


def stable_lu(matrix: sparse.sparray, threshold: float) -> LinearMap | None:
    """Return a solver from an `LU` factorization, or None if it is singular or loses digits.

    The rows of the matrix must be scaled to about unit size.
    """
    try:
        solve = lu(matrix, threshold)
    except SingularError:
        return None
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    image = matrix @ probe
    with np.errstate(all="ignore"):
        return solve if largest(matrix @ solve(image) - image) <= 1e-10 * largest(image) else None


def transposed(solve: LinearMap) -> LinearMap:
    """Return the solver for the transposed matrix. One without `transposed` counts as symmetric."""
    return getattr(solve, "transposed", solve)


def checked_lu(matrix: sparse.sparray, factor: Callable[[Any], LinearMap] = lu) -> LinearMap:
    """Factor a matrix, and raise `SingularError` if only rounding keeps it from being singular."""
    solve = factor(matrix)
    row_sizes = abs(matrix).sum(axis=1)
    probe = np.random.default_rng(0).standard_normal(len(row_sizes))
    if not largest(solve(row_sizes * probe)) < 1e13:
        raise SingularError
    return solve


def minimum_degree(pattern: sparse.csr_array) -> Array:
    """Return an order of the rows of a symmetric pattern that keeps its factor sparse.

    SciPy gives SuperLU's ordering only with a factorization, so this asks for an incomplete one
    that drops every entry. Hubs would make the cost quadratic, so they are left out and go last.
    """
    degrees = np.diff(pattern.indptr)
    is_hub = degrees > _hub_degree(len(degrees))
    rest = np.flatnonzero(~is_hub)
    links = sparse.csc_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    links = links[rest][:, rest] if is_hub.any() else links
    if len(rest) > 1:
        links = sparse.csc_array(links + sparse.diags_array(2.0 * degrees[rest] + 1))
        cheap = {"drop_tol": 1e9, "fill_factor": 1, "relax": 1, "panel_size": 1}
        rest = rest[np.argsort(spilu(links, diag_pivot_thresh=0, **cheap, **_SYMMETRIC).perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_hub)]).astype(np.int64)


def _hub_degree(size: int) -> float:
    return max(10 * size**0.5, 1000)


def separator_size(matrix: sparse.csr_array) -> int:
    """Estimate the order of the largest dense block in a factor of a symmetric matrix.

    At any moment of a breadth-first search, the visited vertices with unvisited neighbours
    separate the graph, so their greatest number is one estimate. It is far too large for trees
    and their like, for which the number of independent cycles is the better one.
    """
    _, component = csgraph.connected_components(matrix, connection="strong")
    links = np.diff(matrix.indptr) - 1
    cycles = np.bincount(component, links / 2 - 1) + 1
    root = int(np.argmax(component == cycles.argmax()))
    order = csgraph.breadth_first_order(matrix, root, return_predecessors=False)
    place = np.zeros(matrix.shape[0], np.int32)
    place[order] = np.arange(len(order))
    last_neighbour = np.maximum.reduceat(place[matrix.indices], matrix.indptr[:-1])[order]
    front = np.cumsum(1 - np.bincount(last_neighbour))
    return int(min(front.max(), cycles.max()))
