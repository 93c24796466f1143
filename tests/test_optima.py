"""Manufactured optima of each kind of control, and what the optimizers promise."""

import numpy as np
import paper_h1
import pytest
from numpy import cos, pi, sin
from scipy.linalg import block_diag

import graphpde as gp
from graphpde.linalg.krylov import minres

BETA = 0.1


def hill(p):
    return sin(pi * p.x) * sin(pi * p.y)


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


@pytest.mark.parametrize("beta", [1e-2, 1e-6, 1e-10])
def test_the_robust_preconditioner_is(beta):
    r = gp.GridGraph((65, 65)).distributed_control(
        beta, target=lambda p: p.x < 0.4, dirichlet=0, regularization="H1", preconditioner="robust"
    )
    assert sum(r.linear_iterations) <= 70


def test_the_penalty_tends_to_the_exact_bounds():
    problem = gp.GridGraph((33, 33)).control_problem(
        "distributed", beta=1e-4, target=hill, dirichlet=0, state_bounds=(None, 0.7)
    )
    exact = problem.solve()
    assert exact.state.max() < 0.7 + 1e-8
    gaps = [exact.objective - problem.solve(penalty=x).objective for x in (1e-2, 1e-4, 1e-6, 1e-10)]
    assert gaps[0] > 10 * gaps[1] > 100 * gaps[2] > 1e4 * abs(gaps[3])


def test_a_coarser_mesh_keeps_the_newton_steps_few():
    data = {"beta": 1e-4, "dirichlet": 0, "state_bounds": (None, 0.7), "penalty": 1e-5}
    G = gp.GridGraph((65, 65))
    nested, alone = (G.distributed_control(target=x, **data) for x in (hill, G.field(hill).values))
    assert nested.iterations <= 4 < alone.iterations
    assert nested.objective == pytest.approx(alone.objective, rel=1e-10)


@pytest.mark.parametrize("barrier", [None, 0.25])
@pytest.mark.parametrize("beta", [1e-2, 1e-6, 1e-12, 0])
def test_interior_point_steps_ignore_beta_mesh_and_scale(beta, barrier):
    def solve(n, scale):
        return gp.GridGraph((n, n)).distributed_control(
            beta,
            sparsity=1e-2 * scale,
            target=lambda p: scale * hill(p),
            bounds=(-2 * scale, 1.5 * scale),
            dirichlet=0,
            method="interior-point",
            barrier=barrier,
        )

    plain, scaled, fine = solve(17, 1), solve(17, 2.0**-30), solve(65, 1)
    assert max(plain.iterations, fine.iterations) <= 20
    assert scaled.iterations == plain.iterations
    assert (
        scaled.support
        == plain.support
        == tuple(x for x, u in zip(plain.controls, plain.control.values, strict=True) if u)
    )


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize(
    ("G", "kind", "keywords"),
    [
        (
            gp.GridGraph((17, 17)),
            "distributed",
            {"bounds": (0, 1), "state_bounds": (0.5, None), "robin": 5},
        ),
        (gp.GridGraph((9, 9)), "neumann", {"state_bounds": (0, 0.01), "source": 10}),
        (
            gp.datasets.l_shape(7),
            "dirichlet",
            {"controls": [0], "potential": 1, "state_bounds": (0.9, 1.1)},
        ),
        (
            gp.datasets.star(3),
            "neumann",
            {"bounds": (-1, 1), "state_bounds": (5, 6), "time": gp.TimeGrid(1, 3)},
        ),
    ],
)
def test_state_bounds_that_cannot_be_met(G, kind, keywords, method):
    with pytest.raises(gp.ProblemError, match="infeasible: no admissible control"):
        G.control_problem(kind, beta=1e-3, method=method, max_iterations=3000, **keywords).solve()


@pytest.mark.parametrize("method", ["newton", "interior-point"])
def test_an_unfinished_optimizer_hands_over_an_admissible_control(method):
    with pytest.raises(gp.ConvergenceError, match="limit of 2 steps") as caught:
        gp.GridGraph((17, 17)).distributed_control(
            1e-6,
            target=hill,
            bounds=(0, 9),
            dirichlet=0,
            method=method,
            solver="direct",
            max_iterations=2,
        )
    assert 0 <= caught.value.result.control.min() <= caught.value.result.control.max() <= 9


@pytest.mark.parametrize("beta", [1e-2, 1e-4, 1e-6])
def test_the_boundary_preconditioner_does_as_well_as_its_formula(beta):
    """The H1 paper's Schur approximation for Neumann control, written out and inverted exactly."""
    case = paper_h1.problem(5, "neumann", beta, target=paper_h1.corner)
    (matrix, rhs), n, h = case.kkt(), 5**3, 1 / 4
    dense = matrix.toarray()
    M, R, K, C = dense[:n, :n], dense[n:-n, n:-n], dense[-n:, :n], dense[-n:, n:-n]
    G = K + np.diag(np.sqrt(h * abs(C) ** 3 @ (1 / R.diagonal())))
    inverse = np.linalg.inv(block_diag(M, R, G @ np.linalg.solve(M, G)))
    steps = enumerate(minres(matrix.__matmul__, rhs, inverse.__matmul__), 1)
    assert paper_h1.iterations(case) <= next(k for k, step in steps if step.residual <= 1e-4)
