"""Each factorization solves what the plain way does."""

import numpy as np
import pytest
from scipy import sparse

import graphpde as gp
from graphpde.linalg.direct import factorization
from graphpde.linalg.direct.chains import ChainSolver
from graphpde.linalg.direct.factorization import lu
from graphpde.linalg.direct.fronts import multifrontal
from graphpde.linalg.incomplete_lu import IncompleteLU
from graphpde.linalg.kronecker import Axis, Kronecker
from graphpde.linalg.laplacian import Laplacian
from graphpde.solvers.blocks import BlockSolver
from graphpde.solvers.system import Monitor, NewtonSystem
from graphpde.support.progress import Progress
from tests.helpers.examples import tangle
from tests.helpers.matrices import noise, poisson


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"mass": "lumped"},
        {"advection": 3.0},
        {"observe": np.arange(33) % 3 == 0},
        {"dirichlet": {1: 0.5}, "outflow": {1: 0.2}},
    ],
)
def test_block_factorization_solves_the_newton_system(kind, more):
    rng = np.random.default_rng(1)
    P = tangle().control_problem(
        kind, beta=1e-3, potential=0.5, intervals=1 + np.arange(33) % 7, state_bounds=(0, 1), **more
    )
    objective = P._statement.objective
    size = objective.cost.size
    shape = objective.reference.states.shape
    solve = BlockSolver(objective, Monitor(1e-8, 10, Progress(False, "")))
    for _ in range(2):  # the second keeps the symbolic factorization
        diagonals = rng.random(size), 10 ** rng.uniform(-3, 3, shape)
        vectors = np.zeros(size), rng.normal(size=size), rng.random(size) < 0.8
        system = NewtonSystem(*vectors, *diagonals, rng.normal(size=shape))
        found = solve(system)
        rhs = system.rhs(objective)
        assert found.exact
        np.testing.assert_allclose(
            system.apply(objective, found.step), rhs, atol=1e-9 * abs(rhs).max()
        )


@pytest.mark.parametrize("wind", [None, 50.0])
def test_chains_are_eliminated(wind):
    P = tangle().control_problem(
        "distributed", beta=1.0, potential=1.0, advection=wind, intervals=1 + np.arange(33) % 7
    )
    matrix = P.equation.assembly.nodes().block.matrix
    solve = ChainSolver(matrix, wind is None, lu)
    x = np.cos(np.arange(matrix.shape[0]))
    np.testing.assert_allclose(solve(matrix @ x), x, atol=1e-8)
    np.testing.assert_allclose(solve.transposed(matrix.T @ x), x, atol=1e-8)


def test_exact_factors_keep_tiny_shunts():
    topology = tangle().topology
    weights = 10 ** np.random.default_rng(0).uniform(-6, 6, topology.n_edges)
    operator = Laplacian(topology.tails, topology.heads, weights, np.full(30, 1e-9))
    np.testing.assert_allclose(
        operator.exact_factors(operator.rough_factors()).solve(operator.shunts), 1, rtol=1e-14
    )


def test_fronts_solve_a_definite_matrix():
    matrix = Kronecker((Axis(7, 0.1, 1 / 6),) * 3, 1.0, 2.0, False).matrix
    x = np.cos(np.arange(343))
    np.testing.assert_allclose(multifrontal(matrix)(matrix @ x), x, atol=1e-11)


def test_incomplete_factors_are_exact_without_fill():
    matrix = sparse.csr_array(sparse.diags_array([-3.0, 5, -1], offsets=[-1, 0, 1], shape=(9, 9)))
    x = np.cos(np.arange(9))
    np.testing.assert_allclose(IncompleteLU(matrix)(matrix @ x), x)
    np.testing.assert_allclose(IncompleteLU(matrix).transposed(matrix.T @ x), x)


@pytest.mark.parametrize("lumped", [False, True])
def test_blocks_of_a_grid_operator(lumped):
    axes = (
        Axis(9, 0.1, 1 / 6),
        Axis(6, 0.3, 1 / 6, (True, False)),
        Axis(5, 0.2, 1 / 6, (False, True)),
    )
    operator = Kronecker(axes, 1.5, 2.0, lumped)
    rows, columns = np.arange(0, 270, 2), np.arange(0, 270, 7)
    dense = operator.matrix.toarray()
    np.testing.assert_allclose(
        operator.between(rows, columns).toarray(), dense[rows][:, columns], atol=1e-14
    )
    modes = np.kron(np.kron(*operator.modes[:2]), operator.modes[2])
    np.testing.assert_allclose(
        modes.T @ dense @ modes, np.diag(operator.eigenvalues.ravel()), atol=1e-13
    )


def test_factorizations_solve_and_refuse():
    matrix, x = poisson(5, 3.0), noise(25)
    solve = factorization.checked_lu(matrix)
    np.testing.assert_allclose(solve(matrix @ x), x)
    np.testing.assert_allclose(factorization.transposed(solve)(matrix.T @ x), x)
    np.testing.assert_allclose(factorization.cholesky(poisson(5))(poisson(5) @ x), x)
    with pytest.raises(gp.ProblemError, match="singular"):
        factorization.checked_lu(gp.GridGraph((4, 4)).stiffness)


def test_running_out_of_memory_is_not_called_singular(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(factorization, "splu", fail)
    with pytest.raises(gp.ProblemError, match="out of memory"):
        factorization.lu(poisson(3))
