"""Optima from a separate assembly and a general QP solver."""

import numpy as np
import pytest

import graphpde as gp

DATA = {"potential": 1, "source": 0.5, "target": 1}
L_SHAPE = {"beta": 1e-2, "controls": range(2, 82, 4), **DATA}


def check(result, objective, low, high):
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert result.control.min() == pytest.approx(low, abs=1e-4 * high)
    assert result.control.max() == pytest.approx(high, abs=1e-4 * high)
    assert result.residual <= 1e-8


@pytest.mark.parametrize("solver", ["auto", "direct", "minres", "gmres"])
def test_l_shape(solver):
    problem = gp.datasets.l_shape(13).control_problem("dirichlet", intervals=32, **L_SHAPE)
    check(problem.solve(solver=solver), 3.74484588, 1.249036, 1.513676)
    check(problem.solve(solver=solver, bounds=(None, 1.4)), 3.76050227, 1.249929, 1.4)


@pytest.mark.parametrize("solver", ["auto", "direct", "minres", "gmres"])
def test_knot(knot, solver):
    problem = knot.control_problem("dirichlet", beta=0.1, controls=[0, 3, 5], solver=solver, **DATA)
    check(problem.solve(intervals=1), 0.382303358, 0.997737, 1.351522)
    check(problem.solve(intervals=8), 0.429086685, 1.008629, 1.391303)


@pytest.mark.parametrize("solver", ["auto", "direct", "minres"])
def test_minnesota(solver):
    G = gp.datasets.minnesota()
    result = G.dirichlet_control(
        1e-3, controls=G.vertices[::4], intervals=32, solver=solver, **DATA
    )
    check(result, 119.931388, 0.805209, 1.715286)


@pytest.mark.parametrize("solver", ["auto", "direct", "minres"])
def test_facebook(real_data, solver):
    G = gp.datasets.facebook_ego()
    result = G.dirichlet_control(1e-3, controls=G.vertices[::4], intervals=2, solver=solver, **DATA)
    check(result, 2208.30433, 0.884066, 1.848182)


def test_orders_of_convergence_on_the_bounded_l_shape():
    problem = gp.datasets.l_shape(13).control_problem("dirichlet", bounds=(None, 1.4), **L_SHAPE)
    exact = problem.solve(intervals="exact", tol=1e-13)
    errors = []
    for intervals in (16, 32, 64, 128, 256, 512):
        result = problem.solve(intervals=intervals, tol=1e-13)
        gap = result.state - exact.state
        errors.append([np.linalg.norm(result.control - exact.control), gap.norm("H1"), gap.norm()])
    assert np.abs(-np.diff(np.log2(errors), axis=0) - [2, 1, 2]).max() < 0.01
