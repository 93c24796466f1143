"""The optimality system in time, and its solvers."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import graphpde as gp
from graphpde import TimeGrid
from tests.helpers.campaign import keep_first
from tests.helpers.problems_in_time import l_shape


def test_operators_are_linear_over_complex_numbers():
    P = gp.datasets.star(3).control_problem("dirichlet", beta=0.1, time=gp.TimeGrid(1, 2))
    matrix, b = P.kkt()
    for operator in matrix, P.preconditioner("simple"):
        assert operator @ ((2 + 1j) * b) == pytest.approx((2 + 1j) * (operator @ b))


def test_iterations_do_not_grow_with_the_steps():
    def iterations(steps):
        result = gp.datasets.l_shape(15).dirichlet_control(
            1e-3, controls=range(0, 80, 5), intervals=16, time=gp.TimeGrid(1, steps)
        )
        return sum(result.linear_iterations)

    assert iterations(400) <= 1.5 * iterations(40)


def test_the_all_at_once_system():
    problem = l_shape(
        intervals=2, dirichlet={0: lambda p: p.t}, initial=1, time=TimeGrid(1, 4, "trapezoid")
    )
    (operator, rhs), result = problem.kkt(), problem.solve(tol=1e-12)
    assert isinstance(operator, LinearOperator)
    free = np.delete(np.arange(233), 148 + np.array([0, *problem.controls]))
    parts = result.state.values[1:, free], result.control, -result.adjoint.values[1:, free]
    np.testing.assert_allclose(operator @ np.concatenate(parts, axis=None), rhs, atol=1e-11)
    np.testing.assert_allclose(
        result.adjoint.flux(result.controls)[1:], 1e-2 * result.control, atol=1e-10
    )
    x, z = np.random.default_rng(0).normal(size=(2, len(rhs)))
    for symmetric in (operator, problem.preconditioner(), problem.preconditioner("matching")):
        assert z @ (symmetric @ x) == pytest.approx(x @ (symmetric @ z), rel=1e-10)


@pytest.mark.parametrize(
    "keywords",
    [
        {"preconditioner": "simple"},
        {"preconditioner": "two-term"},
        {"preconditioner": "matching"},
        {"inner": "amg"},
        {"solver": "gmres", "restart": 10},
        {"solver": "direct"},
    ],
)
def test_all_solvers_agree(keywords):
    problem = l_shape(intervals=3, time=TimeGrid(1, 4), bounds=(0, 2))
    np.testing.assert_allclose(
        problem.solve(**keywords).control, problem.solve().control, atol=1e-6
    )


@pytest.mark.parametrize(("intervals", "steps"), keep_first(1, [(4, 10), (64, 10), (16, 20)]))
@pytest.mark.parametrize("beta", [1e-1, 1e-4])
def test_iterations_are_flat(beta, intervals, steps):
    problem = l_shape(beta=beta, intervals=intervals, time=TimeGrid(1, steps))
    assert sum(problem.solve(solver="minres").linear_iterations) <= 55
    assert sum(problem.solve(restart=10).linear_iterations) <= 70
