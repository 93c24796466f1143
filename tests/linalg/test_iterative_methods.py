"""Krylov methods, multigrid, transforms, eigenvalues and roots, against dense matrices."""

from itertools import islice

import numpy as np
import pytest
from scipy import linalg, sparse

import graphpde as gp
from graphpde.linalg import krylov
from graphpde.linalg.chebyshev import chebyshev
from graphpde.linalg.direct import factorization
from graphpde.linalg.eigenvalues import lowest_eigenpairs
from graphpde.linalg.kronecker import Axis, Kronecker
from graphpde.linalg.multigrid import Multigrid
from graphpde.linalg.roots import falling_roots
from graphpde.linalg.sparse_solver import SparseSolver
from tests.helpers.matrices import noise, poisson


@pytest.mark.parametrize(
    ("method", "eigenvalues", "skew"),
    [(krylov.cg, [1, 2, 5], 0), (krylov.minres, [-3, 1, 2], 0), (krylov.gmres, [-3, 1, 2], 0.1)],
)
def test_krylov_methods_need_one_iteration_for_each_distinct_eigenvalue(method, eigenvalues, skew):
    basis = linalg.qr(noise(30, 30))[0] + skew * noise(30, 30).T / 5
    matrix = basis @ np.diag(np.repeat(eigenvalues, 10)) @ linalg.inv(basis)
    rhs = noise(30)
    for iterate in islice(method(matrix.__matmul__, rhs), 3):
        solution = iterate.solution()
        residual = linalg.norm(rhs - matrix @ solution) / linalg.norm(rhs)
        assert iterate.residual == pytest.approx(residual, abs=1e-10)
    np.testing.assert_allclose(solution, linalg.solve(matrix, rhs), atol=1e-10)


def test_restarted_gmres_goes_on_from_where_it_was():
    matrix, rhs = poisson(6, wind=2.0), noise(36)
    iterates = krylov.gmres(matrix.__matmul__, rhs, lambda r: r / 8, restart=4)
    solution = next(x.solution() for x in islice(iterates, 300) if x.residual < 1e-12)
    np.testing.assert_allclose(matrix @ solution, rhs, atol=1e-10)


@pytest.mark.parametrize("wind", [0.0, 1.0])
def test_a_multigrid_cycle_contracts_on_every_mesh_and_has_its_transpose(wind):
    for n in 32, 96:
        matrix = poisson(n, wind)
        cycle, (x, y) = Multigrid(matrix, cycles=1), noise(2, n * n)
        assert cycle.levels > 1
        error = x
        for _ in range(5):
            error = error - cycle(matrix @ error)
        assert 0 < linalg.norm(error) < 0.2**5 * linalg.norm(x)
        assert y @ cycle(x) == pytest.approx(x @ cycle.transposed(y), rel=1e-9)


@pytest.mark.parametrize("wind", [0.0, 0.1, 3.0])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_sparse_solver_is_accurate_whichever_way_it_takes(dimension, wind):
    matrix, x = poisson(100, wind), noise(10_000)
    solver = SparseSolver(matrix, dimension, symmetric=not wind)
    assert (
        solver.method
        == {2: "factorization", 3: "incomplete LU" if wind > 0.5 else "multigrid"}[dimension]
    )
    np.testing.assert_allclose(solver(matrix @ x), x, atol=1e-9)
    np.testing.assert_allclose(solver.transposed(matrix.T @ x), x, atol=1e-9)


@pytest.mark.parametrize("error", [0.1, 1e-6])
def test_chebyshev_iteration_keeps_its_error_bound(error):
    mass = gp.GridGraph((7, 6)).mass.toarray()
    inverse = chebyshev(mass.__matmul__, 1 / mass.diagonal(), (0.25, 2.25), error)
    worst = abs(linalg.eigvals(np.array([inverse(row) for row in mass])) - 1).max()
    assert error / 10 < worst <= error


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("held", [(False, False), (True, False), (False, True), (True, True)])
def test_transforms_invert_the_assembled_matrix(held, lumped):
    axes = Axis(25, 0.3, 1 / 6, held), Axis(8, 0.1, 1 / 6), Axis(9, 0.2, 1 / 6, held[::-1])
    operator, x = Kronecker(axes, 2.0, 0.7, lumped), noise(1800)
    image = operator.matrix @ x
    np.testing.assert_allclose(operator @ x, image, atol=1e-12)
    np.testing.assert_allclose(operator.diagonal(), operator.matrix.diagonal())
    np.testing.assert_allclose(operator.inverse()(image), x, atol=1e-10)


def test_repeated_eigenvalues_are_all_found():
    matrix = sparse.csr_array(sparse.block_diag([poisson(10)] * 4))
    identity = sparse.eye_array(400, format="csr")
    values, _ = lowest_eigenpairs(matrix.__matmul__, identity, factorization.lu(matrix), 14)
    np.testing.assert_allclose(values, linalg.eigvalsh(matrix.toarray())[:14])


def test_roots_are_found_across_plateaus():
    def function(x):
        return 0.5 - np.clip(x - [1e3, -1e3], 0, 1), 1.0 * (abs(x - [1000.5, -999.5]) < 0.5), 1.0

    np.testing.assert_allclose(falling_roots(function, np.zeros(2), np.ones(2)), [1000.5, -999.5])
