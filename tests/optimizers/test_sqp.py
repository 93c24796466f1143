"""Optima under a reaction, against a general optimizer."""

import numpy as np
import pytest
from scipy.optimize import minimize

import graphpde as gp
from tests.helpers.campaign import in_campaign
from tests.helpers.reactions import BISTABLE, CUBE, EXP, STAR


@pytest.mark.parametrize("time", [None, gp.TimeGrid(0.4, 2)])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize("name", ["network", in_campaign("grid")])
def test_optima_match_a_general_optimizer(name, kind, time):
    G, data = (STAR, {"intervals": 2}) if name == "network" else (gp.GridGraph((3, 3)), {})
    problem = G.control_problem(
        kind,
        beta=1e-2,
        target=lambda p: 1 + (p.s if name == "network" else p.x),
        reaction=CUBE,
        boundary_reaction=None if kind == "dirichlet" else EXP,
        bounds=(None, 4),
        time=time,
        **data,
    )
    result, shape = problem.solve(), problem.bounds[0].shape
    u, step = np.random.default_rng(0).random((2, *shape))
    slope = (problem.objective(u + 1e-5 * step) - problem.objective(u - 1e-5 * step)) / 2e-5
    assert np.vdot(problem.gradient(u), step) == pytest.approx(slope, rel=1e-6)
    found = minimize(
        problem.objective, u.ravel(), jac=problem.gradient, bounds=[(None, 4)] * u.size, tol=1e-12
    )
    assert result.objective == pytest.approx(found.fun, rel=1e-7)
    assert result.iterations <= 10
    for solver in ({"solver": "direct"}, {"solver": "minres"}, {"method": "interior-point"}):
        assert problem.solve(**solver).objective == pytest.approx(result.objective, rel=1e-9)


def test_newton_converges_quadratically_on_every_mesh():
    results = [
        gp.GridGraph((n, n)).distributed_control(
            1e-3, target=lambda p: 5 * p.x, reaction=CUBE, dirichlet=0, tol=1e-11
        )
        for n in (17, 65)
    ]
    assert results[1].iterations <= results[0].iterations + 1
    residuals = [step.residual for step in results[1].history]
    assert sum(1e-10 < residual < 1e-2 for residual in residuals) <= 3


@pytest.mark.parametrize(
    "keywords",
    [
        {"reaction": CUBE},
        in_campaign(
            {"reaction": BISTABLE, "time": gp.TimeGrid(1, 6), "sparsity": 1e-3, "bounds": (-3, 3)}
        ),
        {"reaction": BISTABLE, "dirichlet": 0, "regularization": "H1"},
        {"reaction": CUBE, "dirichlet": 0, "state_bounds": (None, 0.6)},
        {"reaction": CUBE, "dirichlet": 0, "state_bounds": (None, 0.6), "penalty": 1e-4},
        {"reaction": CUBE, "dirichlet": 0, "advection": (5, 0), "diffusion": 0.1},
    ],
)
def test_other_keywords_beside_a_reaction(keywords, tmp_path):
    result = gp.GridGraph((9, 9)).distributed_control(1e-4, target=lambda p: p.x + 0.2, **keywords)
    problem, u = result.problem, np.asarray(result.control)
    np.testing.assert_allclose(problem.state(u), result.state, atol=1e-8)
    for step in 1e-3 * np.random.default_rng(0).normal(size=(5, *u.shape)):
        other = np.clip(u + step, *problem.bounds)
        outside = (
            "penalty" not in keywords
            and problem.state(other).max() > 0.6
            and "state_bounds" in keywords
        )
        assert outside or problem.objective(other) > result.objective
    result.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().objective == pytest.approx(result.objective)
