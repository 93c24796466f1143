"""A time scheme is a table, which the state, the adjoint and the optimality system all follow."""

import numpy as np
import pytest
from scipy import integrate

import graphpde as gp
from tests.helpers.campaign import in_campaign
from tests.helpers.examples import STAR
from tests.helpers.problems_in_time import order_of


@pytest.mark.parametrize("graph", [gp.datasets.star(3), gp.GridGraph((3, 3))])
@pytest.mark.parametrize(
    ("keywords", "exact"),
    [({"potential": 1}, np.exp(-1)), ({"reaction": np.polynomial.Polynomial([0, 0, 1])}, 0.5)],
)
def test_the_state_has_the_order_of_the_scheme(graph, keywords, exact):
    ends = [
        graph.solve(initial=1, time=gp.TimeGrid(1, n, order=2), **keywords)[-1].max()
        for n in (16, 32)
    ]
    assert (ends[0] - exact) / (ends[1] - exact) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        ("dirichlet", {}),
        ("neumann", {"state_cost": 0.1, "observe": [True, False, True]}),
        ("dirichlet", {"outflow": {3: 0.2}, "advection": 2.0}),
        ("distributed", {"state_bounds": (None, 0.6), "penalty": 0.1}),
        ("neumann", {"reaction": np.polynomial.Polynomial([0, 0, 0, 1])}),
    ],
)
def test_the_adjoint_and_the_optimality_system_agree_with_the_state(kind, keywords):
    place = {} if kind == "distributed" else {"controls": [1, 2]}
    data = {"dirichlet": {3: lambda p: p.t}, "initial": 0.3, "source": lambda p: p.s * p.t}
    problem = gp.datasets.star(3).control_problem(
        kind, beta=0.1, intervals=3, time=gp.TimeGrid(1, 3, order=2), **place, **data, **keywords
    )
    u, v = np.random.default_rng(0).random((2, 3, len(problem.controls)))
    slope = (problem.objective(u + 1e-5 * v) - problem.objective(u - 1e-5 * v)) / 2e-5
    assert np.vdot(problem.gradient(u), v) == pytest.approx(slope, rel=1e-7)
    direct, reduced = problem.solve(solver="direct"), problem.solve(preconditioner="jacobi")
    np.testing.assert_allclose(direct.control, reduced.control, atol=1e-6)
    assert max(direct.linear_iterations) <= 2
    if kind == "neumann":
        np.testing.assert_allclose(
            -direct.adjoint.at_vertices([1, 2])[1:], 0.1 * direct.control, 1e-6
        )


@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize("wave", [False, True])
@pytest.mark.parametrize(
    "G", [in_campaign(gp.GridGraph(9)), gp.MetricGraph.from_edges([(0, 1)], pos=[[0.0], [1.0]])]
)
def test_manufactured_states_have_order_two(G, wave, changes):
    """The state is linear in space, so all of the error is that of the steps."""

    def rate(p):
        return 2 + np.sin(3 * p.t) if changes else 2.0

    def exact(p):
        return (1 + p.x) * np.cos(2 * p.t)

    def source(p):
        return rate(p) * (exact(p) - 2 * (1 + p.x) * np.sin(2 * p.t)) - 4 * wave * exact(p)

    left, right = G.vertices[0], G.vertices[-1]
    keywords = {"potential": rate, "capacity": rate, "diffusion": rate, "robin": {right: rate}}
    keywords["flux"] = {right: lambda p: 3 * rate(p) * np.cos(2 * p.t)}
    keywords |= {"inertia": 1.0} if wave else {}
    keywords |= (
        {"flux": {**keywords["flux"], left: lambda p: -rate(p) * np.cos(2 * p.t)}}
        if wave
        else {"dirichlet": {left: exact}}
    )

    def error(steps):
        time = gp.TimeGrid(1, steps, order=2)
        y = G.solve(source, initial=exact, time=time, **keywords)
        return abs(y.values - G.field(exact, time=time).values).max()

    assert order_of(error, 64) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("more", [{}, {"inertia": 1.0}])
def test_optima_have_order_two(more):
    def control(steps):
        time = gp.TimeGrid(1, steps, order=2)
        r = STAR.distributed_control(
            1e-1,
            target=lambda p: np.sin(3 * p.t),
            intervals=1,
            potential=1,
            time=time,
            tol=1e-12,
            **more,
        )
        return np.asarray(r.control)[:, 0]

    fine = control(1024)
    assert order_of(lambda n: abs(control(n) - fine.reshape(n, -1).mean(axis=1)).max()) > 1.85


def test_a_jump_does_not_ring():
    y = STAR.solve(dirichlet=1.0, time=gp.TimeGrid(2, 40, order=2), intervals=200)
    assert np.diff(y.values[3:], axis=0).min() > -1e-4
    assert y.values[3:].max() < 1 + 1e-12


def test_rows_hold_during_their_steps():
    rows = np.array([1.0, 3.0, -2.0, 0.0])
    time = gp.TimeGrid(4, 4, order=2)
    np.testing.assert_allclose(STAR.solve(rows[:, None], time=time).values[1:, 0], np.cumsum(rows))
    at_times = np.r_[0, rows]
    np.testing.assert_allclose(
        STAR.solve(at_times[:, None], time=time).values[1:, 0],
        integrate.cumulative_trapezoid(at_times),
    )
