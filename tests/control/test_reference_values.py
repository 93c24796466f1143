"""Optima from a separate assembly and a general QP solver."""

import numpy as np
import pytest

import graphpde as gp
from tests.helpers.campaign import in_campaign, keep_first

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


@pytest.mark.parametrize("solver", keep_first(1, ["auto", "direct", "minres"]))
def test_minnesota(solver):
    G = gp.datasets.minnesota()
    result = G.dirichlet_control(
        1e-3, controls=G.vertices[::4], intervals=32, solver=solver, **DATA
    )
    check(result, 119.931388, 0.805209, 1.715286)


@pytest.mark.campaign
@pytest.mark.parametrize("solver", ["auto", "direct", "minres"])
def test_facebook(real_data, solver):
    G = gp.datasets.facebook_ego()
    result = G.dirichlet_control(1e-3, controls=G.vertices[::4], intervals=2, solver=solver, **DATA)
    check(result, 2208.30433, 0.884066, 1.848182)


@pytest.mark.campaign
def test_orders_of_convergence_on_the_bounded_l_shape():
    problem = gp.datasets.l_shape(13).control_problem("dirichlet", bounds=(None, 1.4), **L_SHAPE)
    exact = problem.solve(intervals="exact", tol=1e-13)
    errors = []
    for intervals in (16, 32, 64, 128, 256, 512):
        result = problem.solve(intervals=intervals, tol=1e-13)
        gap = result.state - exact.state
        errors.append([np.linalg.norm(result.control - exact.control), gap.norm("H1"), gap.norm()])
    assert np.abs(-np.diff(np.log2(errors), axis=0) - [2, 1, 2]).max() < 0.01


@pytest.mark.parametrize("method", ["newton", "interior-point"])
@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, (4.42098491, 1.939894, 3.889413)),
        ({"sparsity": 0.2}, (13.4315546, 1.163937, 2.333648)),
        ({"state_bounds": (None, 1.3)}, (4.47538918, 1.661318, 3.288484)),
    ],
)
def test_inflows(keywords, expected, method):
    L = gp.datasets.l_shape(13)
    check(L.neumann_control(intervals=32, method=method, **L_SHAPE, **keywords), *expected)


SPARSE = {"beta": 1e-4, "sparsity": 1e-2, "bounds": (-2, 1.5)}


@pytest.mark.parametrize("solver", ["auto", "direct", "minres", "gmres"])
@pytest.mark.parametrize("method", ["newton", "interior-point"])
@pytest.mark.parametrize(
    ("kind", "keywords", "expected"),
    [
        ("distributed", {"beta": 1e-4}, (0.00467999369, 0, 19.013059)),
        (
            "distributed",
            {"beta": 1e-4, "regularization": "H1"},
            (0.00786109316, 10.777842, 11.867967),
        ),
        ("neumann", {"beta": 1e-2}, (0.0412874612, -0.347882, 0.330352)),
        ("dirichlet", {"beta": 1e-2}, (0.0390252497, 0, 0.606653)),
        ("distributed", SPARSE | {"beta": 1e-2}, (0.113766969, 0, 1.5)),
        ("distributed", SPARSE | {"beta": 1e-6}, (0.107817678, 0, 1.5)),
        ("distributed", SPARSE | {"sparsity": 1e-3}, (0.0973679403, 0, 1.5)),
        (
            "distributed",
            SPARSE | {"bounds": (-1, 15), "state_bounds": (-0.1, 0.8)},
            (0.0584023182, 0, 15),
        ),
        in_campaign("distributed", SPARSE | {"time": gp.TimeGrid(1, 5)}, (0.109141261, 0, 1.5)),
    ],
)
def test_the_square(kind, keywords, expected, method, solver):
    data = {
        "target": lambda p: np.sin(np.pi * p.x) * np.sin(np.pi * p.y),
        "method": method,
        "solver": solver,
    }
    data |= {"dirichlet": 0} if kind == "distributed" else {}
    check(gp.GridGraph((33, 33)).control_problem(kind, **data, **keywords).solve(), *expected)
