"""Controls that keep their value for several steps."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import graphpde as gp

TIME = gp.TimeGrid(1.5, 6, hold=3)
NETWORK = gp.datasets.star(3)
GRID = gp.GridGraph((4, 4))
BASE = {"beta": 0.02, "target": lambda p: 1 + np.sin(5 * p.t) + p.x, "potential": 0.5}
PROBLEMS = {
    "values": (NETWORK, "dirichlet", {"intervals": 3}),
    "inflows at order 2": (NETWORK, "neumann", {"time": replace(TIME, order=2), "intervals": 2}),
    "a period": (NETWORK, "neumann", {"time": replace(TIME, periodic=True), "intervals": 2}),
    "a wave": (NETWORK, "neumann", {"inertia": 1, "time": replace(TIME, order=2), "intervals": 2}),
    "a source": (NETWORK, "distributed", {"intervals": 2, "dirichlet": {1: 0}, "outflow": {1: 1}}),
    "a price": (NETWORK, "neumann", {"control_cost": lambda p: 0.1 * p.t, "intervals": 2}),
    "H1 on a grid": (GRID, "distributed", {"regularization": "H1"}),
    "a side of a grid": (GRID, "dirichlet", {"controls": "left"}),
}


def stated(name, **more):
    graph, kind, keywords = PROBLEMS[name]
    return graph.control_problem(kind, **BASE | {"time": TIME} | keywords | more)


def dense_optimum(problem, low=-np.inf, high=np.inf):
    """Return the optimum among held controls, from the gradients of the problem without a hold."""
    free = problem.replace(time=replace(problem.time, hold=1), bounds=None)
    count = len(problem.controls)
    spread = np.eye(2 * count).reshape(2 * count, 2, count).repeat(3, axis=1).reshape(2 * count, -1)
    slope = free.gradient(0 * spread[0])
    hessian = spread @ np.array([free.gradient(x) - slope for x in spread]).T
    root = np.linalg.cholesky(hessian).T
    best = lsq_linear(root, -np.linalg.solve(root.T, spread @ slope), (low, high), "bvls").x
    return (best @ spread).reshape(6, count), free.objective(best @ spread)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimum_is_the_best_held_control(name, tmp_path):
    problem = stated(name, bounds=(0.3, 1.6))
    control, objective = dense_optimum(problem, 0.3, 1.6)
    r = problem.solve()
    assert_allclose(np.asarray(r.control), control, atol=1e-6)
    assert r.objective == pytest.approx(objective, 1e-9)
    assert problem.objective(r.control) == pytest.approx(objective, 1e-9)
    assert_allclose(problem.state(r.control).values, r.state.values, atol=1e-10)
    assert r.active.shape == control.shape
    r.save(tmp_path / "r.gpde")
    for other in gp.load(tmp_path / "r.gpde"), pickle.loads(pickle.dumps(r)):
        assert other.problem.time == problem.time
        assert_allclose(np.asarray(other.control), control, atol=1e-6)
        assert other.problem.solve().objective == pytest.approx(objective, 1e-9)


@pytest.mark.parametrize("name", ["values", "inflows at order 2", "a source", "H1 on a grid"])
@pytest.mark.parametrize(
    "method",
    [{"solver": x} for x in ("direct", "minres", "gmres")]
    + [{"preconditioner": x} for x in ("two-term", "matching", "permuted")],
    ids=str,
)
def test_all_solvers_agree(name, method):
    assert stated(name, **method).solve().objective == pytest.approx(
        dense_optimum(stated(name))[1], 1e-8
    )


@pytest.mark.parametrize(
    "more",
    [
        {"sparsity": 0.05},
        {"state_bounds": (None, 1.2)},
        {"reaction": "y**3"},
        {"discretization": "variational", "bounds": (0, 2)},
    ],
    ids=str,
)
def test_one_long_hold_of_a_settled_state_is_the_steady_problem(more):
    keywords = {"target": lambda p: 1 + p.x, "potential": 0.5, "intervals": 3} | more
    steady = NETWORK.distributed_control(0.02, **keywords)
    r = NETWORK.distributed_control(0.02, time=gp.TimeGrid(2, 4, periodic=True, hold=4), **keywords)
    assert r.objective == pytest.approx(2 * steady.objective, 1e-7)
    assert_allclose(np.asarray(r.control), np.tile(np.asarray(steady.control), (4, 1)), atol=1e-5)
    assert_allclose(r.sensitivity("potential"), 2 * steady.sensitivity("potential"), atol=1e-6)


def test_a_given_control_is_averaged_and_the_gradient_says_so():
    problem = stated("values")
    control, change = np.random.default_rng(0).random((2, 6, 3))
    means = control.reshape(2, 3, 3).mean(axis=1).repeat(3, axis=0)
    assert problem.objective(control) == pytest.approx(problem.objective(means))
    slope = (problem.objective(control + change) - problem.objective(control - change)) / 2
    assert np.vdot(problem.gradient(control), change) == pytest.approx(slope)


def test_a_held_control_meets_the_bounds_of_all_its_steps():
    high = np.array([9, 0.4, 9, 9, 9, 0.2])[:, None]
    assert_allclose(
        stated("values", bounds=(None, high)).solve().control[:, 0], [0.4] * 3 + [0.2] * 3
    )
    with pytest.raises(gp.ProblemError, match="no single value of the control 1.*at t=0.75"):
        stated("values", bounds=(0.3 * (high > 1), high))


def test_a_placement_holds_its_controls():
    keywords = BASE | {
        "time": TIME,
        "intervals": 2,
        "control_cost": lambda p: 0.1 * p.t,
        "bounds": (0, 3),
    }
    r = NETWORK.place_controls(1, **keywords)
    each = sorted(NETWORK.neumann_control(controls=[x], **keywords).objective for x in range(4))
    assert_allclose([r.objective, *(x.objective for x in r.runners_up)], each)
    assert_allclose(r.control, r.control[::3].repeat(3, axis=0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gp.TimeGrid(1, 10, hold=4), "does not divide the 10 steps; give 12"),
        (lambda: gp.TimeGrid(1, 10, hold=0), "whole number of steps"),
        (
            lambda: stated("H1 on a grid", regularization="L2", discretization="space-time"),
            "no steps to hold",
        ),
        (
            lambda: stated("a source", discretization="variational", bounds=(lambda p: p.t, 9)),
            "cannot change",
        ),
    ],
)
def test_bad_holds(make, message):
    with pytest.raises(gp.ProblemError, match=message):
        make()
