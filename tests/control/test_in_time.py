"""Control in time, against reference values and a dense solve."""

import numpy as np
import pytest

import graphpde as gp
from graphpde import TimeGrid
from tests.helpers import oracle
from tests.helpers.campaign import keep_first
from tests.helpers.problems_in_time import l_shape, random_problem


@pytest.mark.parametrize("solver", keep_first(1, ["auto", "minres", "gmres"]))
@pytest.mark.parametrize(
    ("bounds", "objective", "low", "high"),
    [(None, 21.246193, 1.083362, 2.999384), ((0, 2), 21.6377387, 1.084399, 2.0)],
)
def test_reference_values(solver, bounds, objective, low, high):
    result = l_shape(intervals=32, bounds=bounds, solver=solver).solve()
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert [result.control.min(), result.control.max()] == pytest.approx(
        [low, high], abs=1e-4 * high
    )
    assert (result.control.shape, result.state.values.shape) == ((10, 20), (11, 4673))


@pytest.mark.parametrize("seed", keep_first(8, range(36)))
def test_random_problems_match_a_dense_solve(seed):
    G, keywords = random_problem(seed)
    expected, problem = (
        oracle.control_in_time(G, **keywords),
        G.control_problem("dirichlet", tol=1e-11, **keywords),
    )
    for solver in ("reduced", "direct", "minres", "gmres"):
        result = problem.solve(solver=solver)
        assert result.objective == pytest.approx(expected.objective, rel=1e-10)
        np.testing.assert_allclose(result.control, expected.control, atol=1e-6)
        np.testing.assert_allclose(result.state.values, expected.state, atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time": (1, 10)}, "TimeGrid"),
        ({"time": None, "initial": 1}, "needs time="),
        ({"intervals": "exact"}, "for plug flow"),
        ({"observe": lambda p: p.t}, "must be steady"),
        ({"potential": -20}, "more than 20 steps"),
        ({"source": np.ones((3, 6))}, "each of the 10 steps"),
        ({"source": lambda p: 1 / (p.t - 0.5)}, "infinite"),
        ({"target": np.ones((10, 6)), "time": TimeGrid(1, 10, "trapezoid")}, "11 times"),
        ({"bounds": (None, np.ones(6)), "time": TimeGrid(1, 6)}, "as a column"),
        ({"bounds": (lambda p: p.t, 0.55)}, "at t=0.6"),
        ({"time": TimeGrid(1, 10**6), "intervals": 10**6}, "GB of memory"),
    ],
)
def test_bad_problems(knot, keywords, message):
    with pytest.raises(gp.ProblemError, match=message):
        knot.dirichlet_control(0.1, **{"time": TimeGrid(1, 10)} | keywords)


@pytest.mark.parametrize("seed", range(8))
def test_saving(seed, tmp_path):
    G, keywords = random_problem(seed)
    result = G.dirichlet_control(**keywords)
    result.save(tmp_path / "r.gpde")
    loaded = gp.load(tmp_path / "r.gpde")
    for name in ("control", "state", "adjoint"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))
    assert loaded.problem.time == result.problem.time
    assert loaded.problem.solve().objective == pytest.approx(result.objective, rel=1e-13)
