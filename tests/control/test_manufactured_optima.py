"""Manufactured optima of each kind of control."""

import numpy as np
import pytest
from numpy import cos, pi

import graphpde as gp
from tests.helpers.steady_problems import hill

BETA = 0.1


def order(error, coarse=16):
    return np.log2(error(coarse) / error(2 * coarse))


@pytest.mark.parametrize("element", ["Q1", "P1"])
def test_distributed_on_a_grid(element):
    def error(n):
        G = gp.GridGraph((n + 1, n + 1), element=element)
        r = G.distributed_control(
            BETA, target=lambda p: (1 + 4 * pi**4 * BETA) * hill(p), dirichlet=0
        )
        return (r.control - G.refined().field(hill) * (2 * pi**2)).norm()

    assert order(error) == pytest.approx(2, abs=0.1)


def test_h1_on_a_grid_without_a_fixed_value():
    def wave(p):
        return cos(pi * p.x) * cos(pi * p.y)

    def error(n):
        G, rate = gp.GridGraph((n + 1, n + 1)), 2 * pi**2
        factor = 1 + BETA * rate**2 * (1 + rate)
        r = G.distributed_control(BETA, target=lambda p: 3 + factor * wave(p), regularization="H1")
        assert (r.adjoint + r.control * (BETA * (1 + rate))).norm() < 1e-2 * r.adjoint.norm()
        return (r.state - G.refined().field(wave) - 3).norm()

    assert order(error) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("regularization", ["L2", "H1"])
@pytest.mark.parametrize("kind", ["neumann", "dirichlet"])
def test_boundary_control_on_a_grid(kind, regularization):
    """The control is cos(pi y) on the right; the state and the adjoint are multiples of that."""
    cost = BETA * (1 + pi**2 * (regularization == "H1"))
    y = np.polynomial.Polynomial([0, 0, 0.5 if kind == "neumann" else 1])
    adjoint = cost * np.polynomial.Polynomial([-1] if kind == "neumann" else [-0.5, 0, 0.5])

    def laplace(f):
        return lambda p: (pi**2 * f - f.deriv(2))(p.x) * cos(pi * p.y)

    def error(n):
        G = gp.GridGraph((n + 1, n + 1))
        r = G.control_problem(
            kind,
            beta=BETA,
            controls="right",
            regularization=regularization,
            source=laplace(y),
            target=lambda p: y(p.x) * cos(pi * p.y) - laplace(adjoint)(p),
        ).solve()
        s = np.linspace(0, 1, 301)
        return abs(r.control.at(np.column_stack([1 + 0 * s, s])) - cos(pi * s)).max()

    assert order(error) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("kind", ["distributed", "neumann", "dirichlet"])
def test_each_kind_on_a_star(kind):
    """Functions of the distance from the centre that are even satisfy Kirchhoff's law."""
    G, Poly = gp.MetricGraph.from_edges([(0, 1), (0, 2), (0, 3)]), np.polynomial.Polynomial
    y = Poly([1, 0, 1, 0, -0.3])
    adjoint = {
        "distributed": Poly([1, 0, -2, 0, 1]),
        "neumann": Poly([-BETA * y.deriv()(1) + 1, 0, -2, 0, 1]),
        "dirichlet": BETA * y(1) * Poly([-0.5, 0, 0.5]),
    }[kind]
    control = -adjoint / BETA if kind == "distributed" else 0 * y

    def error(n):
        r = G.control_problem(
            kind,
            beta=BETA,
            potential=1,
            intervals=n,
            flux=y.deriv()(1) if kind == "distributed" else 0,
            source=lambda p: (y - y.deriv(2) - control)(p.s),
            target=lambda p: (y - adjoint + adjoint.deriv(2))(p.s),
        ).solve()
        return (r.state - G.field(lambda p: y(p.s), intervals=4 * n)).norm() + (
            r.adjoint - G.field(lambda p: adjoint(p.s), intervals=4 * n)
        ).norm()

    assert order(error) == pytest.approx(2, abs=0.1)


def test_a_control_is_a_field_on_its_region(knot):
    r = knot.distributed_control(BETA, controls=[(0, 1), (2, 3)], potential=1, intervals=4)
    assert len(r.controls) == len(np.asarray(r.control)) == 10
    assert r.control.at(1, 0.01) == 0 != r.control.at(0, 0.99)
    assert r.objective == pytest.approx(
        ((r.state - 1).norm() ** 2 + BETA * r.control.norm() ** 2) / 2
    )
    assert r.control.integral() == pytest.approx(r.state.integral())
    np.testing.assert_allclose(r.state.flux(), 0, atol=1e-12)
    for region in ([1, 0, 0, 0, 1, 0], lambda p: p.edge % 4 == 0):
        same = knot.distributed_control(BETA, controls=region, potential=1, intervals=4)
        assert same.controls == r.controls


def test_a_control_in_time_is_constant_over_each_step():
    G, time = gp.GridGraph((7, 7)), gp.TimeGrid(1, 4)
    r = G.distributed_control(BETA, target=lambda p: p.t * p.x, dirichlet=0, time=time)
    assert np.asarray(r.control).shape == (4, 49)
    assert r.control.at_time(0.3) is r.control[1]
    np.testing.assert_allclose(G.solve(r.control, dirichlet=0, time=time), r.state, atol=1e-13)
    misfit = (r.state - G.field(lambda p: p.t * p.x, time=time)).norm(over_time=True)
    assert 2 * r.objective == pytest.approx(misfit**2 + BETA * r.control.norm(over_time=True) ** 2)


def test_a_floating_state_needs_a_balanced_control():
    problem = gp.datasets.star(3).control_problem("neumann", beta=BETA, source=1.0, target=2.0)
    assert problem.state(-1.0).integral() == pytest.approx(6)
    with pytest.raises(gp.ProblemError, match="no steady state"):
        problem.objective(0.0)
    assert problem.solve(bounds=(-1, 0)).control.tolist() == [-1] * 3
