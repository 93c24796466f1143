"""Algebraic multigrid from PyAMG's parts, as a fixed linear operator with an exact transpose."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from graphpde.linalg.direct.factorization import lu
from graphpde.support.arrays import Array

COARSEST = 300  # unknowns, which are factored


class Multigrid:
    """An approximate inverse of a matrix, made of a fixed number of V-cycles.

    Classical coarsening is nearly exact along edges, and its set-up draws no random numbers. Most
    of that set-up is saved by taking the interpolations of a hierarchy that is `like` this one.
    """

    def __init__(self, matrix: sparse.sparray, cycles: int, like: Multigrid | None = None) -> None:
        import pyamg

        self._cycles = cycles
        self._matrices = [for_pyamg(matrix)]
        self._sweeps: int = like._sweeps if like else _sweeps(self._matrices[0])
        self._smooth = partial(pyamg.relaxation.relaxation.gauss_seidel, iterations=self._sweeps)
        self._interpolations: list[sparse.csr_array] = like._interpolations if like else []
        if like is None and matrix.shape[0]:
            levels = pyamg.ruge_stuben_solver(
                self._matrices[0], max_coarse=COARSEST, max_levels=40
            ).levels
            self._matrices = [level.A for level in levels]
            self._interpolations = [level.P for level in levels[:-1]]
        for up in self._interpolations[len(self._matrices) - 1 :]:
            self._matrices.append(for_pyamg(up.T.tocsr() @ self._matrices[-1] @ up))
        self._coarsest = lu(self._matrices[-1])

    @property
    def levels(self) -> int:
        return len(self._matrices)

    def __call__(self, rhs: Array) -> Array:
        x = np.zeros(len(rhs))
        rhs = np.ascontiguousarray(rhs)
        for _ in range(self._cycles):
            self._cycle(0, x, rhs)
        return x

    @cached_property
    def transposed(self) -> Multigrid:
        return Multigrid(self._matrices[0].T, self._cycles, self)

    def _cycle(self, level: int, x: Array, rhs: Array) -> None:
        if level == len(self._interpolations):
            x[:] = self._coarsest(rhs)
            return
        matrix = self._matrices[level]
        up = self._interpolations[level]
        self._smooth(matrix, x, rhs, sweep="symmetric")
        correction = np.zeros(up.shape[1])
        self._cycle(level + 1, correction, up.T @ (rhs - matrix @ x))
        x += up @ correction
        self._smooth(matrix, x, rhs, sweep="symmetric")


def _sweeps(matrix: sparse.csr_array) -> int:
    """Return the number of smoothing sweeps: 1 for a symmetric matrix, and else 3.

    Under advection the coarse levels do less, and more smoothing pays for itself.
    """
    probe = np.cos(np.arange(matrix.shape[0]))
    image = matrix @ probe
    return 1 if np.linalg.norm(image - probe @ matrix) <= 1e-8 * np.linalg.norm(image) else 3


def for_pyamg(matrix: sparse.sparray) -> sparse.csr_array:
    """Return a CSR copy of the matrix with the 32-bit indices that PyAMG needs."""
    rows = sparse.csr_array(matrix)
    indices = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sparse.csr_array((rows.data.copy(), *indices), rows.shape)
