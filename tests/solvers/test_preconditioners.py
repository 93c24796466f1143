"""The preconditioners are those of the papers, and as robust."""

import numpy as np
import paper_h1
import pytest
from scipy.linalg import block_diag

import graphpde as gp
from graphpde.linalg.krylov import minres
from tests.helpers.steady_problems import l_shape


@pytest.mark.parametrize("beta", [1e-2, 1e-6, 1e-10])
def test_the_robust_preconditioner_is(beta):
    r = gp.GridGraph((65, 65)).distributed_control(
        beta, target=lambda p: p.x < 0.4, dirichlet=0, regularization="H1", preconditioner="robust"
    )
    assert sum(r.linear_iterations) <= 70


@pytest.mark.parametrize("beta", [1e-2, 1e-4, 1e-6])
def test_the_boundary_preconditioner_does_as_well_as_its_formula(beta):
    """The H1 paper's Schur approximation for Neumann control, written out and inverted exactly."""
    case = paper_h1.problem(5, "neumann", beta, target=paper_h1.corner)
    (matrix, rhs), n, h = case.kkt(), 5**3, 1 / 4
    dense = matrix.toarray()
    M, R, K, C = dense[:n, :n], dense[n:-n, n:-n], dense[-n:, :n], dense[-n:, n:-n]
    G = K + np.diag(np.sqrt(h * abs(C) ** 3 @ (1 / R.diagonal())))
    inverse = np.linalg.inv(block_diag(M, R, G @ np.linalg.solve(M, G)))
    steps = enumerate(minres(matrix.__matmul__, rhs, inverse.__matmul__), 1)
    assert paper_h1.iterations(case) <= next(k for k, step in steps if step.residual <= 1e-4)


@pytest.mark.parametrize("name", ["simple", "two-term", "matching"])
def test_preconditioners_are_the_papers(name):
    problem = gp.datasets.l_shape(6).control_problem(
        "dirichlet", beta=1e-2, controls=[0, 5, 9], potential=1, intervals=4
    )
    A = problem.kkt()[0].toarray()
    n = (len(A) - 3) // 2
    M, MD, K, KD = A[:n, :n], A[:n, n:-n], A[-n:, :n], A[-n:, n:-n]
    DM = np.diag(np.diag(M))
    D = A[n:-n, n:-n] - MD.T @ np.linalg.solve(DM, MD)
    second = KD @ np.linalg.solve(D, KD.T)
    shifted = K + np.sqrt(np.diag(second.sum(axis=1)) * DM)
    schur = {
        "simple": K @ np.linalg.solve(M, K),
        "two-term": K @ np.linalg.solve(M, K) + second,
        "matching": shifted @ np.linalg.solve(DM, shifted),
    }
    expected = np.zeros_like(A)
    expected[:n, :n], expected[n:-n, n:-n], expected[-n:, -n:] = M, D, schur[name]
    np.testing.assert_allclose(problem.preconditioner(name) @ expected, np.eye(len(A)), atol=1e-8)


def test_own_and_no_preconditioners():
    problem = l_shape(intervals=2, bounds=(None, 1.4))
    expected, calls = problem.solve().control, []
    for keywords in (
        {"preconditioner": None},
        {"preconditioner": lambda r: calls.append(len(r)) or r / 2},
        {"preconditioner": problem.preconditioner()},
        {"solver": "minres", "preconditioner": None},
        {"solver": "gmres", "preconditioner": problem.preconditioner("two-term").matvec},
        {"solver": "gmres", "restart": 10},
    ):
        np.testing.assert_allclose(problem.solve(**keywords).control, expected, rtol=2e-7)
    assert set(calls) == {20}


@pytest.mark.parametrize("name", ["simple", "two-term", "matching", "scaled"])
def test_a_preconditioner_stays_the_same_on_a_large_mesh(name):
    problem = gp.datasets.star(4).control_problem("dirichlet", beta=0.1, intervals=10_000)
    inverse = problem.preconditioner(name)
    vector = np.random.default_rng(0).normal(size=inverse.shape[0])
    assert np.array_equal(inverse @ vector, inverse @ vector)
