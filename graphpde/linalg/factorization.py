"""Sparse factorizations, as functions that solve, and a forecast of what they would cost."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from graphpde.arrays import LinearMap, largest
from graphpde.errors import ProblemError

_SINGULAR = (
    "the equation has no unique solution: the operator is singular to working precision; "
    "move a negative potential or robin coefficient away from the eigenvalue that it meets"
)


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


def lu(matrix: sparse.sparray) -> LinearMap:
    """Factor any regular matrix, with pivoting."""
    if not matrix.shape[0]:
        return np.copy
    try:
        solve: LinearMap = splu(sparse.csc_array(matrix)).solve
    except RuntimeError:
        raise ProblemError(_SINGULAR) from None
    return solve


def checked_lu(matrix: sparse.sparray) -> LinearMap:
    """Like `lu`, but also refuse a matrix that only rounding keeps from being singular."""
    solve = lu(matrix)
    row_sizes = abs(matrix).sum(axis=1)
    probe = np.random.default_rng(0).standard_normal(len(row_sizes))
    if not largest(solve(row_sizes * probe)) < 1e13:
        raise ProblemError(_SINGULAR)
    return solve


def separator_size(matrix: sparse.csr_array) -> int:
    """Estimate the order of the largest dense block in a factor of a symmetric matrix.

    Every level of a breadth-first search separates the graph, so the widest level is one
    estimate. It is far too large for trees and their like, for which the number of independent
    cycles is the better one.
    """
    _, component = csgraph.connected_components(matrix, connection="strong")
    links = np.diff(matrix.indptr) - 1
    cycles = np.bincount(component, links / 2 - 1) + 1
    root = int(np.argmax(component == cycles.argmax()))
    order, parent = csgraph.breadth_first_order(matrix, root)
    place = np.empty(matrix.shape[0], int)
    place[order] = np.arange(len(order))
    queued = place[order[1:]] - place[parent[order[1:]]]
    return int(min(queued.max(initial=0), cycles.max()))
