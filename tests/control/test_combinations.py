"""Drawn combinations of graph, control, time, costs and bounds, against a general QP solver."""

import pickle

import numpy as np
import pytest

import graphpde as gp
from tests.helpers import draws, qp
from tests.helpers.campaign import keep_first


def check(seed, forced=None, **solver):
    G, kind, ours, theirs = draws.problem(seed, **forced or {})
    expected = qp.solve(G, kind, **theirs)
    if "Infeasible" in expected.status:
        with pytest.raises(gp.ProblemError, match="no admissible control"):
            G.control_problem(kind, **ours, **solver).solve()
        return None
    assert expected.status == "Solved"
    result = G.control_problem(kind, **ours, **solver).solve()
    control, (low, high) = np.asarray(result.control), result.problem.bounds
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    size = max(abs(expected.control).max(), 1e-2)
    np.testing.assert_allclose(np.atleast_2d(control), expected.control, atol=1e-4 * size)
    assert ((low <= control) & (control <= high)).all()
    if ours["sparsity"]:
        assert not np.atleast_2d(control)[abs(expected.control) < 1e-11 * size].any()
    return result


@pytest.mark.parametrize("seed", keep_first(15, range(80)))
def test_the_default(seed):
    check(seed)


@pytest.mark.parametrize("method", ["newton", "interior-point"])
@pytest.mark.parametrize("seed", keep_first(8, range(100, 140)))
def test_each_method(seed, method):
    check(seed, method=method)


@pytest.mark.parametrize("solver", ["direct", "minres", "gmres"])
@pytest.mark.parametrize("seed", keep_first(4, range(200, 220)))
def test_each_solver(seed, solver):
    check(seed, solver=solver)


@pytest.mark.parametrize("inner", ["factorization", "amg"])
@pytest.mark.parametrize("name", ["simple", "two-term", "matching", "robust", "scaled", "permuted"])
@pytest.mark.parametrize("seed", keep_first(1, range(400, 405)))
def test_each_preconditioner(seed, name, inner):
    check(seed, {"beta": 1e-2, "penalty": 1e-2}, preconditioner=name, inner=inner)


@pytest.mark.parametrize("seed", keep_first(5, range(500, 515)))
def test_without_beta(seed):
    G, kind, ours, theirs = draws.problem(seed, beta=0.0, bounds=(-0.7, 0.9), state_bounds=None)
    result = G.control_problem(kind, **ours).solve()
    assert result.objective == pytest.approx(qp.solve(G, kind, **theirs).objective, rel=1e-7)


@pytest.mark.parametrize("seed", keep_first(8, range(600, 630)))
def test_results_survive_saving_and_pickling(seed, tmp_path):
    G, kind, ours, _ = draws.problem(seed, penalty=1e-2)
    result = G.control_problem(kind, **ours).solve()
    result.save(tmp_path / "result.gpde")
    assert result.problem.objective(result.control) == pytest.approx(result.objective, rel=1e-9)
    for copy in (gp.load(tmp_path / "result.gpde"), pickle.loads(pickle.dumps(result))):
        assert (type(copy.problem.graph), copy.controls) == (type(G), result.controls)
        assert (type(copy.control), copy.history) == (type(result.control), result.history)
        np.testing.assert_array_equal(copy.control, result.control)
        np.testing.assert_array_equal(copy.state, result.state)
        np.testing.assert_allclose(copy.adjoint, result.adjoint, atol=1e-12)
        assert copy.problem.solve().objective == pytest.approx(result.objective, rel=1e-9)
    result.export(tmp_path / ("result.pvd" if "time" in ours else "result.vtu"))
    result.export(tmp_path / "result.csv")
