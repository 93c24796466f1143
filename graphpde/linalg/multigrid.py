"""Algebraic multigrid from PyAMG, as a fixed symmetric linear operator."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, LinearMap


def multigrid(matrix: sparse.sparray, cycles: int = 1, dense_graph: bool = False) -> LinearMap:
    """Approximate the inverse of a positive definite matrix by a number of V-cycles.

    Classical coarsening is nearly exact along edges, but its coarse matrices fill in on random
    and social graphs; for a `dense_graph`, plain aggregation is used. Neither set-up draws random
    numbers.
    """
    if not matrix.shape[0]:
        return np.copy
    import pyamg

    rows = sparse.csr_array(matrix)
    own = sparse.csr_array(
        (rows.data.copy(), rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape
    )
    options = {"max_coarse": 300, "coarse_solver": "splu"}
    if dense_graph:
        strength = ("classical", {"theta": 0.5})
        hierarchy = pyamg.smoothed_aggregation_solver(
            own, strength=strength, smooth=None, improve_candidates=None, **options
        )
    else:
        hierarchy = pyamg.ruge_stuben_solver(own, **options)

    def apply(rhs: Array) -> Array:
        solution: Array = hierarchy.solve(rhs, tol=0.0, maxiter=cycles)
        return solution

    return apply
