"""A time scheme is a table, which the state, the adjoint and the optimality system all follow."""

import numpy as np
import pytest

import graphpde as gp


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
