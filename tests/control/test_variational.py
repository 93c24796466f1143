import pickle

import numpy as np
import pytest
from numpy import cos, pi
from paper_variational import errors, solve

import graphpde as gp

VARIATIONAL = {"discretization": "variational"}


@pytest.mark.campaign
@pytest.mark.parametrize(
    ("example", "diagonal", "expected"),
    [
        (1, "rising", (1.42e-4, 3.58e-5, 8.98e-6)),
        (1, "falling", (1.16e-5, 2.92e-6, 7.32e-7)),
        (2, "rising", (2.95e-4, 7.57e-5, 1.92e-5)),
        (2, "falling", (1.09e-4, 2.76e-5, 6.97e-6)),
    ],
)
def test_the_published_examples(example, diagonal, expected):
    results = [solve(example, level, diagonal) for level in (4, 5, 6)]
    found = np.array([errors(result) for result in results])
    np.testing.assert_allclose(found[:, 0], expected, rtol=0.01)
    assert np.log2(found[1, 1] / found[2, 1]) > 1.9
    assert max(result.iterations for result in results) <= 3


@pytest.mark.parametrize("element", ["Q1", "P1"])
def test_order_two_in_three_dimensions(element):
    """The state is 0, the adjoint is a product of cosines, and the flux cancels the control."""

    def adjoint(p):
        return cos(pi * p.x) * cos(pi * p.y) * cos(pi * p.z)

    def optimum(p):
        return np.clip(-adjoint(p), -0.3, 0.5)

    def error(n):
        G = gp.GridGraph((n,) * 3, element=element)
        r = G.neumann_control(
            1.0,
            potential=1,
            bounds=(-0.3, 0.5),
            flux=lambda p: -optimum(p),
            target=lambda p: -(1 + 3 * pi**2) * adjoint(p),
            **VARIATIONAL,
        )
        x, y = np.random.default_rng(0).random((2, 4000))
        exact = np.clip(-cos(pi * x) * cos(pi * y), -0.3, 0.5)
        return np.sqrt(np.mean((r.control.at(np.column_stack([x, y, 0 * x])) - exact) ** 2))

    assert np.log2(error(9) / error(17)) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("sparsity", [0, 0.02])
def test_order_two_on_a_network_with_a_curved_bound(sparsity):
    G, s = gp.MetricGraph.from_edges([(0, 1), (0, 2), (0, 3)]), np.linspace(0, 1, 2001)

    def optimum(s):
        wanted = -cos(pi * s)
        return np.clip(
            wanted - np.clip(wanted, -10 * sparsity, 10 * sparsity), -0.5, 0.3 + 0.2 * s**2
        )

    def error(n):
        r = G.distributed_control(
            0.1,
            sparsity=sparsity,
            potential=1,
            bounds=(-0.5, lambda p: 0.3 + 0.2 * p.s**2),
            source=lambda p: -optimum(p.s),
            target=lambda p: -0.1 * (1 + pi**2) * cos(pi * p.s),
            intervals=n,
            **VARIATIONAL,
        )
        return abs(r.control.at(1, s) - optimum(s)).max()

    assert np.log2(error(32) / error(256)) / 3 > 1.9


@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        ("neumann", {}),
        ("neumann", {"source": 0.4, "sparsity": 3e-3, "controls": ["left", "top"]}),
        ("neumann", {"beta": 1e-7, "potential": 1}),
        ("neumann", {"time": gp.TimeGrid(1, 3), "bounds": (-0.5, lambda p: 0.2 + p.t * p.y)}),
        (
            "neumann",
            {
                "potential": 1,
                "bounds": ({"left": 0}, None),
                "reaction": np.polynomial.Polynomial([0, 0, 0, 1]),
            },
        ),
        ("distributed", {"dirichlet": 0, "controls": lambda p: p.x > 0.5}),
    ],
)
def test_it_has_the_limit_of_the_nodal_problem(kind, keywords, tmp_path):
    data = {
        "beta": 1e-2,
        "target": lambda p: np.sin(4 * p.x) * p.y,
        "bounds": (-0.5, 0.4),
    } | keywords
    result = gp.GridGraph((33, 33)).control_problem(kind, **data, **VARIATIONAL).solve()
    nodal = gp.GridGraph((65, 65)).control_problem(kind, **data).solve()
    assert result.objective == pytest.approx(nodal.objective, rel=4e-3)
    assert result.problem.objective(result.control) == pytest.approx(result.objective, rel=1e-9)
    assert result.iterations <= 12
    result.save(tmp_path / "r.gpde")
    points = np.column_stack([np.linspace(0, 1, 50), np.ones(50)])
    for copy in (gp.load(tmp_path / "r.gpde"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(copy.control.at(points), result.control.at(points), atol=1e-12)
        assert copy.problem.solve().objective == pytest.approx(result.objective, rel=1e-8)
        assert copy.problem.objective(copy.control) == pytest.approx(result.objective, rel=1e-8)


def test_the_control_is_the_projection_of_the_adjoint_between_nodes():
    r = gp.GridGraph((5, 5), element="P1").neumann_control(
        0.01, target=lambda p: p.x, bounds=(-0.3, 0.4), **VARIATIONAL
    )
    s = (np.arange(20_000) + 0.5) / 20_000
    rim = np.vstack(
        [np.column_stack(x) for x in ((s, 0 * s), (s, 1 + 0 * s), (0 * s, s), (1 + 0 * s, s))]
    )
    u = r.control.at(rim)
    np.testing.assert_allclose(u, np.clip(-r.adjoint.at(rim) / 0.01, -0.3, 0.4), atol=1e-7)
    assert (r.control.integral(), r.control.norm() ** 2) == pytest.approx(
        (4 * u.mean(), 4 * (u**2).mean()), abs=1e-8
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {"regularization": "H1"},
        {"beta": 0},
        {"mass": "lumped"},
        {"solver": "minres"},
        {"method": "interior-point"},
        {"state_bounds": (0, 1)},
        {"controls": [(1, 1)]},
    ],
)
def test_what_does_not_go_with_it(keywords):
    with pytest.raises(gp.ProblemError, match="variational"):
        gp.GridGraph((4, 4)).neumann_control(
            **{"beta": 0.1, "potential": 1} | VARIATIONAL | keywords
        )
