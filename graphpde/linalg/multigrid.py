"""Algebraic multigrid from PyAMG, as a fixed symmetric linear operator."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap


def multigrid(matrix: sparse.sparray, cycles: int) -> LinearMap:
    """Approximate the inverse of a positive definite matrix by a number of V-cycles.

    Classical coarsening is nearly exact along edges, and its set-up draws no random numbers.
    """
    if not matrix.shape[0]:
        return np.copy
    import pyamg

    rows = sparse.csr_array(matrix)
    own = sparse.csr_array(
        (rows.data.copy(), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape
    )
    hierarchy = pyamg.ruge_stuben_solver(own, max_coarse=300, coarse_solver="splu")

    def apply(rhs: Array) -> Array:
        solution: Array = hierarchy.solve(rhs, tol=0.0, maxiter=cycles)
        return solution

    return apply
