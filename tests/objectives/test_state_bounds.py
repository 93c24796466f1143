"""Bounds on the state, without a mesh and without a factorization."""

import numpy as np
import pytest

import graphpde as gp
from graphpde.optimizers import presolve
from graphpde.solvers import policy
from tests.helpers.examples import FORK, tangle


def test_state_bounds_under_an_inflow_need_no_factorization(monkeypatch):
    def solve(n):
        return gp.GridGraph((n, n)).neumann_control(
            1e-2, potential=1.0, target=lambda p: 1 + np.sin(5 * p.x), state_bounds=(None, 1.0)
        )

    expected = solve(65).objective
    monkeypatch.setattr(policy, "block_order", lambda objective: None)
    monkeypatch.setattr(policy, "direct_seconds", lambda equation: np.inf)
    monkeypatch.setattr(policy, "DENSE_CONTROLS", 0)
    found = solve(65)
    assert max(found.linear_iterations) < 60
    assert found.methods == ("interior point", "CG on the controls")
    assert found.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("source", "is_enough"), [(0.0, True), (1.0, False)])
def test_state_bounds_at_the_vertices_may_be_enough(monkeypatch, source, is_enough):
    P = tangle().control_problem(
        "neumann",
        beta=1e-2,
        controls=range(30),
        potential=0.5,
        source=source,
        target=2.0,
        state_bounds=(None, 1.0),
    )
    calls = []
    monkeypatch.setattr(
        presolve, "lifted", lambda *x, f=presolve.lifted: calls.append(f(*x)) or calls[0]
    )
    found = P.solve()
    assert (calls[0] is not None) == is_enough
    assert found.state.max() <= 1 + 1e-8
    assert found.objective == pytest.approx(P.solve(solver="direct").objective, rel=1e-7)


def test_an_exact_optimum_under_constant_state_bounds():
    keywords = {"potential": 1.0, "target": 2.0, "state_bounds": (0, 1.5)}
    exact = FORK.dirichlet_control(1e-3, intervals="exact", **keywords)
    assert exact.objective == pytest.approx(
        FORK.dirichlet_control(1e-3, intervals=900, **keywords).objective, 1e-5
    )
