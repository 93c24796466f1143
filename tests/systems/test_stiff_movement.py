"""Adaptive steps whose movement is implicit and whose rates are explicit."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import graphpde as gp
from graphpde import Species, TimeGrid
from graphpde.systems.embedded import Additive, Implicit

STAR = gp.MetricGraph.from_edges([(0, 1), (0, 2), (0, 3)], [1.0, 2.0, 0.1])


def test_the_additive_method_has_order_four():
    explicit, implicit = np.zeros((2, 6, 6))
    for k, (first, second) in enumerate(zip(Additive._EXPLICIT, Additive._IMPLICIT, strict=True)):
        explicit[k + 1, : k + 1], implicit[k + 1, : k + 2] = first, [*second, 1 / 4]
    b, c = np.array(Additive._WEIGHTS), np.array(Additive.shares)
    for x, y in product([explicit, implicit], repeat=2):
        assert_allclose(x.sum(axis=1), c, atol=1e-15)
        found = b.sum(), b @ c, b @ c**2, b @ c**3, b @ x @ c, b * c @ x @ c, b @ x @ c**2
        assert_allclose([*found, b @ x @ y @ c], 1 / np.array([1, 2, 3, 4, 6, 8, 12, 24]))


@pytest.mark.parametrize(("rate", "turns_implicit"), [(1.0, False), (1e5, True)])
def test_two_species_match_scipy(rate, turns_implicit, monkeypatch):
    calls, attempt = [], Implicit.attempt
    monkeypatch.setattr(Implicit, "attempt", lambda *x: calls.append(1) or attempt(*x))
    species = {
        "u": Species("u*(1 - u) + k*(v - u)", initial=lambda p: p.s / 2, diffusion=5),
        "v": Species("k*(u - v)", initial=0.3),
    }
    time = TimeGrid(3, 6)
    state = STAR.system(species, {"k": rate}, intervals=6).solve(time, tol=1e-7)
    mesh = STAR.extended(6, mass="lumped")
    moving = -5 * mesh.stiffness.toarray() / mesh.mass.diagonal()[:, None]

    def slope(_, y):
        u, v = y.reshape(2, -1)
        return np.r_[moving @ u + u * (1 - u) + rate * (v - u), rate * (u - v)]

    start = np.r_[state["u"].values[0], state["v"].values[0]]
    right = solve_ivp(slope, (0, 3), start, "Radau", time.times, rtol=1e-9, atol=1e-11).y.T
    assert_allclose(np.c_[state["u"].values, state["v"].values], right, atol=2e-6)
    assert bool(calls) == turns_implicit


def test_a_moving_dirichlet_value_is_followed():
    """The exact solution t + s² is one of the lumped elements too."""
    line = gp.MetricGraph.from_edges([("a", "b")])
    ends = {"a": lambda p: p.t, "b": lambda p: p.t + 1}
    species = Species("-199", initial=lambda p: p.s**2, diffusion=100, dirichlet=ends)
    first = line.system({"y": species}, intervals=10).solve(TimeGrid(1, 4), tol=1e-8)["y"]
    assert_allclose(np.diff(first.values[1:], axis=0), 0.25, atol=1e-7)


def test_a_blow_up_is_reported():
    system = STAR.system({"y": Species("y**2", initial=1, diffusion=50)})
    with pytest.raises(gp.ConvergenceError, match=r"t=(1|0\.99).*'y'"):
        system.solve(TimeGrid(2, 4), tol=1e-5)
