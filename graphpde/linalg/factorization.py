"""Sparse factorizations, as functions that solve, and a forecast of what they would cost."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from graphpde.arrays import Array, LinearMap, largest
from graphpde.errors import ProblemError


class SingularError(ProblemError):
    """A matrix is singular to working precision. A caller that knows why says so in its place."""

    def __init__(self, cure: str = "check the coefficients and the conditions") -> None:
        super().__init__(
            f"the equation has no unique solution: the operator is singular to working precision; "
            f"{cure}"
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ProblemError, self.args


def cholesky(matrix: sparse.sparray) -> LinearMap:
    """Factor a symmetric positive definite matrix, in minimum degree order."""
    if not matrix.shape[0]:
        return np.copy
    import qdldl

    # SciPy's triu is slow, and a symmetric matrix's rows are its columns.
    rows = sparse.csr_array(matrix)
    rows.sum_duplicates()
    upper = rows.indices <= np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    starts = np.concatenate([[0], np.cumsum(upper)])[rows.indptr]
    triangle = sparse.csc_matrix((rows.data[upper], rows.indices[upper], starts), rows.shape)
    solve: LinearMap = qdldl.Solver(triangle, upper=True).solve
    return solve


class LU:
    """The factors of a regular matrix whose pattern is about symmetric. Call it to solve.

    A pivot is taken off the diagonal where that is below `threshold` times its column's largest
    entry. Each such pivot spoils the ordering, and on graphs with hubs that soon fills the factor.
    """

    def __init__(self, matrix: sparse.sparray, threshold: float = 0.1) -> None:
        try:
            self._factors = splu(
                sparse.csc_array(matrix),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=threshold,
                panel_size=4,
                options={"SymmetricMode": True},
            )
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise SingularError from None
            raise ProblemError(
                f"factoring a matrix of order {matrix.shape[0]:,} ran out of memory; use a coarser "
                "mesh, fewer steps, or an iterative solver"
            ) from error

    def __call__(self, rhs: Array) -> Array:
        return self._factors.solve(rhs)

    def transposed(self, rhs: Array) -> Array:
        return self._factors.solve(rhs, "T")


def lu(matrix: sparse.sparray, threshold: float = 0.1) -> LinearMap:
    """An `LU` factorization, also of a matrix without rows."""
    return LU(matrix, threshold) if matrix.shape[0] else np.copy


def stable_lu(matrix: sparse.sparray, threshold: float) -> LinearMap | None:
    """Like `lu` for a matrix with rows of about unit size, or None if its pivots lose digits."""
    try:
        solve = lu(matrix, threshold)
    except SingularError:
        return None
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    image = matrix @ probe
    with np.errstate(all="ignore"):
        return solve if largest(matrix @ solve(image) - image) <= 1e-10 * largest(image) else None


def transposed(solve: LinearMap) -> LinearMap:
    """Solve with the transpose. A solver that does not say how is symmetric."""
    return getattr(solve, "transposed", solve)


def checked_lu(matrix: sparse.sparray) -> LinearMap:
    """Like `lu`, but also refuse a matrix that only rounding keeps from being singular."""
    solve = lu(matrix)
    row_sizes = abs(matrix).sum(axis=1)
    probe = np.random.default_rng(0).standard_normal(len(row_sizes))
    if not largest(solve(row_sizes * probe)) < 1e13:
        raise SingularError
    return solve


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
