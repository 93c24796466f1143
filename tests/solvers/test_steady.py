"""The linear solvers agree on steady problems, and say how they did."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import graphpde as gp
from tests.helpers.campaign import in_campaign
from tests.helpers.steady_problems import l_shape


@pytest.mark.parametrize("bounds", [None, (1.28, 1.4)])
@pytest.mark.parametrize("inner", ["factorization", "amg"])
@pytest.mark.parametrize(
    "preconditioner", ["simple", in_campaign("two-term"), "matching", "scaled"]
)
@pytest.mark.parametrize("solver", ["minres", "gmres"])
def test_all_solvers_agree(solver, preconditioner, inner, bounds):
    problem = l_shape(intervals=4, bounds=bounds)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    result = problem.solve(solver=solver, preconditioner=preconditioner, inner=inner)
    np.testing.assert_allclose(result.control, problem.solve(solver="direct").control, rtol=2e-7)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("solver", ["direct", "minres", "gmres"])
def test_they_agree_without_a_mesh(solver):
    problem = l_shape(intervals="exact")
    np.testing.assert_allclose(problem.solve(solver=solver).control, problem.solve().control, 2e-7)


@pytest.mark.parametrize("intervals", [4, 32, 256])
@pytest.mark.parametrize("beta", [1e-1, 1e-3, 1e-5])
def test_minres_iterations_are_flat(beta, intervals):
    keywords = {"beta": beta, "intervals": intervals, "solver": "minres"}
    star = gp.datasets.star(12).dirichlet_control(potential=1, source=0.5, **keywords)
    assert sum(star.linear_iterations) <= 6
    assert sum(l_shape(**keywords).solve().linear_iterations) <= 40


def test_the_kkt_system_holds_the_solution():
    problem = l_shape(intervals=3, dirichlet={0: 2.0})
    (matrix, rhs), result = problem.kkt(), problem.solve(tol=1e-12)
    assert abs(matrix - matrix.T).max() < 1e-14
    free = np.delete(np.arange(381), 296 + np.array([0, *problem.controls]))
    expected = np.r_[result.state.values[free], result.control, -result.adjoint.values[free]]
    np.testing.assert_allclose(spsolve(matrix.tocsc(), rhs), expected, atol=1e-10)


@pytest.mark.parametrize("solver", ["reduced", "minres", "gmres"])
def test_an_unconverged_solve_raises_with_its_last_iterate(solver):
    with pytest.raises(gp.ConvergenceError, match="max_iterations") as caught:
        l_shape().solve(solver=solver, max_iterations=2)
    assert caught.value.result.residual > 1e-8
    assert caught.value.result.control.shape == (20,)


def test_a_tolerance_below_rounding_is_reported():
    with pytest.raises(gp.ConvergenceError, match="rounding"):
        l_shape().solve(tol=1e-30)


def test_the_result_and_the_log_say_what_ran(caplog, tmp_path):
    with caplog.at_level("INFO", "graphpde"):
        result = l_shape(intervals=2, state_bounds=(None, 1.1)).solve()
    assert (result.solver, result.methods[0]) == ("reduced", "interior point")
    assert all(f"{method}, since" in caplog.text for method in result.methods)
    result.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").methods == result.methods
    assert l_shape().solve().methods == ("CG on the controls",)
    assert l_shape().solve(solver="minres").methods == ("MINRES (simple)",)
