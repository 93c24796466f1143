"""The matrices of a problem as a linear system for other programs."""

import numpy as np
import pytest
from scipy import linalg

import graphpde as gp
from tests.helpers.examples import FORK


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize("more", [{}, {"flow": [2, 0, 2], "diffusion": 0}])
def test_the_matrices_give_the_same_steps(kind, more):
    time = gp.TimeGrid(12, 12)  # shorter steps would lump a flow's mass in part
    keywords = {"capacity": [1, 2, 3], "storage": {"j": 1.0}, "source": 0.5, "intervals": 3, **more}
    controls = None if kind == "distributed" else ["a"]
    P = FORK.control_problem(kind, beta=0.1, controls=controls, time=time, **keywords)
    system = P.matrices()
    u = np.random.default_rng(0).random((12, len(P.controls)))
    y = P.state(u).values[:, system.free]
    rates, changes = np.diff(y, axis=0), np.diff(u, axis=0, prepend=0)
    left = rates @ system.mass.T + y[1:] @ system.stiffness.T
    np.testing.assert_allclose(
        left, u @ system.input.T + changes @ system.input_mass.T + system.load, atol=1e-11
    )


def test_the_matrices_serve_for_lqr():
    time = gp.TimeGrid(20, 4000)
    keywords = {"beta": 0.1, "controls": ["a"], "target": 0, "initial": 1.0, "intervals": 3}
    P = FORK.control_problem("neumann", capacity=0.5, time=time, **keywords)
    E, K, B, _, _, Q, R, _ = (getattr(x, "toarray", x.copy)() for x in P.matrices())
    riccati = linalg.solve_continuous_are(-K, B, Q, R, e=E)
    assert P.solve().objective == pytest.approx((E @ riccati @ E).sum() / 2, rel=1e-2)


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize("more", [{}, {"mass": "lumped", "observe": [1, 0, 2], "advection": 0.5}])
def test_the_matrices_give_the_optimum(kind, more):
    controls = None if kind == "distributed" else ["a"]
    keywords = {"target": lambda p: 1 + p.s, "source": 0.5, "dirichlet": {"b": 2.0}, **more}
    P = FORK.control_problem(
        kind, beta=0.1, controls=controls, potential=1, intervals=3, **keywords
    )
    S = P.matrices()
    K = S.stiffness.toarray()
    G, idle = linalg.solve(K, S.input.toarray()), linalg.solve(K, S.load)
    mixed = G.T @ S.cross
    hessian = G.T @ S.observed @ G + mixed + mixed.T + S.input_observed + S.cost
    load = G.T @ (S.target - S.observed @ idle) + S.input_target - idle @ S.cross
    np.testing.assert_allclose(linalg.solve(hessian, load), P.solve(tol=1e-11).control, atol=1e-8)
