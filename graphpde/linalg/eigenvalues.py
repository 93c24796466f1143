"""The lowest eigenpairs of a symmetric pencil, including every copy of a repeated eigenvalue."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from graphpde.support.arrays import Array, LinearMap
from graphpde.support.errors import ConvergenceError

_DENSE_SIZE = 200


def lowest_eigenpairs(
    apply: LinearMap, mass: sparse.csr_array, inverse: LinearMap, count: int
) -> tuple[Array, Array]:
    """Return the `count` lowest eigenvalues of A x = λ mass x, and their eigenvectors.

    `apply` multiplies by A, and `inverse` solves with A − σ mass, for a σ below the spectrum. The
    mass is positive definite but for rows that are 0.
    """
    heavy = np.flatnonzero(mass.diagonal())
    if len(heavy) < mass.shape[0]:
        return _without_massless(apply, mass, inverse, count, heavy)
    return _rayleigh_ritz(apply, mass, _basis(mass, inverse, count))


def _without_massless(
    apply: LinearMap, mass: sparse.csr_array, inverse: LinearMap, count: int, heavy: Array
) -> tuple[Array, Array]:
    """Return the lowest eigenpairs of a pencil in which only the nodes `heavy` have mass.

    The pencil is condensed to these nodes, and one more solve fills in the others.
    """

    def solve(load: Array) -> Array:
        whole = np.zeros(mass.shape[0])
        whole[heavy] = load
        return inverse(whole)

    own = mass[heavy][:, heavy]
    basis = _basis(own, lambda load: solve(load)[heavy], count)
    basis = np.column_stack([solve(own @ column) for column in basis.T])
    return _rayleigh_ritz(apply, mass, basis / np.linalg.norm(basis, axis=0))


def _basis(mass: sparse.csr_array, inverse: LinearMap, count: int) -> Array:
    size = mass.shape[0]
    if size <= max(_DENSE_SIZE, 4 * count):
        factor = linalg.cholesky(mass.toarray(), lower=True)
        images = factor.T @ np.column_stack([inverse(column) for column in factor.T])
        vectors = linalg.eigh(images, subset_by_index=(size - count, size - 1))[1]
        return linalg.solve_triangular(factor.T, vectors)
    return _lanczos(mass, inverse, count)


def _rayleigh_ritz(apply: LinearMap, mass: sparse.csr_array, basis: Array) -> tuple[Array, Array]:
    reduced = basis.T @ np.column_stack([apply(column) for column in basis.T])
    vectors = basis @ linalg.eigh(reduced, basis.T @ (mass @ basis))[1]
    # Rayleigh quotients keep small eigenvalues accurate beside large ones.
    values = np.array([column @ apply(column) for column in vectors.T])
    order = np.argsort(values)
    return values[order], vectors[:, order]


def _lanczos(mass: sparse.csr_array, inverse: LinearMap, count: int) -> Array:
    """Return the `count` lowest eigenvectors, found by shift-and-invert Lanczos iterations.

    Lanczos can miss copies of an eigenvalue. So the search is repeated in the orthogonal complement
    of the vectors found, until it finds no lower eigenvalue.
    """
    size = mass.shape[0]
    generator = np.random.default_rng(0)
    operator = partial(LinearOperator, (size, size), dtype=float)
    values = np.empty(0)
    basis = np.empty((size, 0))

    def deflated(load: Array) -> Array:
        solution = inverse(load - mass @ (basis @ (basis.T @ load)))
        return solution - basis @ (basis.T @ (mass @ solution))

    wanted = count
    while True:
        try:
            found, vectors = eigsh(
                operator(matvec=deflated),  # in this mode only OPinv and M are applied
                wanted,
                M=mass,
                sigma=0.0,
                OPinv=operator(matvec=deflated),
                v0=generator.standard_normal(size),
                ncv=min(max(2 * wanted + 1, 30), size - count),
                tol=1e-11,
            )
        except ArpackError as error:
            raise ConvergenceError(f"the eigenvalues did not converge: {error}") from error
        missed = int((found < values[-1] * (1 - 1e-9)).sum()) if len(values) else None
        if missed == 0:
            return basis
        lowest = np.argsort(np.concatenate([values, found]))[:count]
        values = np.concatenate([values, found])[lowest]
        basis = np.hstack([basis, vectors])[:, lowest]
        wanted = 1 if missed is None else min(2 * missed, count)
