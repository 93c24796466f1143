"""Steady Dirichlet control on a network, against a dense solve."""

import pickle

import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from graphpde.optimizers.active_set import ActiveSetMethod
from tests.helpers import oracle
from tests.helpers.campaign import keep_first


def random_problem(seed):
    rng = np.random.default_rng(seed)
    G = oracle.random_graph(rng, n=9)
    order = rng.permutation(9).tolist()

    def data(low, high):
        kind, per_edge = rng.integers(3 if seed % 2 else 2), rng.uniform(low, high, G.n_edges)
        varying = lambda p: low + (high - low) * np.sin(p.s + p.edge) ** 2  # noqa: E731
        return (per_edge[0], per_edge, varying)[kind]

    keywords = {
        "beta": 10 ** rng.uniform(-4, 0),
        "controls": order[:4],
        "intervals": rng.integers(1, 8, G.n_edges)
        if rng.random() < 0.5
        else int(rng.integers(1, 8)),
        "source": data(-1, 1),
        "target": data(-1, 2),
        "diffusion": data(0.2, 3),
        "potential": data(0, 10 ** rng.uniform(-1, 2.5)) if rng.random() < 0.8 else 0,
    }
    options = {
        "bounds": [(None, 0.4), (0.1, None), (rng.uniform(-1, 0, 4), rng.uniform(0, 1, 4))][
            seed % 3
        ],
        "observe": (lambda p: p.s < 0.7 * p.length) if seed % 2 else np.arange(G.n_edges) % 2 == 0,
        "dirichlet": {order[4]: 0.7},
        "robin": {order[5]: 2.0},
        "flux": {order[5]: 0.3, order[6]: -1.0},
        "mass": "lumped",
    }
    return G, keywords | {name: value for name, value in options.items() if rng.random() < 0.5}


@pytest.mark.parametrize("solver", ["reduced", "direct", "minres", "gmres"])
@pytest.mark.parametrize("seed", keep_first(10, range(40)))
def test_random_problems_match_a_dense_solve(seed, solver):
    G, keywords = random_problem(seed)
    expected = oracle.control(G, **keywords)
    result = G.dirichlet_control(solver=solver, tol=1e-11, **keywords)
    assert result.objective == pytest.approx(expected.objective, rel=1e-10)
    for name in ("control", "state", "adjoint"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_negative_potential(seed):
    G, keywords = random_problem(seed)
    keywords["potential"] = -2.0
    expected = oracle.control(G, **keywords)
    for solver in ("reduced", "direct", "minres"):
        result = G.dirichlet_control(solver=solver, tol=1e-10, **keywords)
        np.testing.assert_allclose(result.state.values, expected.state, atol=1e-6)


@pytest.mark.parametrize("intervals", [5, "exact"])
@pytest.mark.parametrize("seed", range(5))
def test_relabelling_reordering_and_flipping_change_nothing(seed, intervals):
    rng = np.random.default_rng(seed)
    G = oracle.random_graph(rng)
    order, potential = rng.permutation(G.n_edges), rng.uniform(0, 3, G.n_edges)
    edges = [[f"v{end}" for end in G.edges[e][:: rng.choice([1, -1])]] for e in order]
    H = gp.MetricGraph.from_edges(edges, G.lengths[order])
    common = {"beta": 0.01, "source": 0.3, "intervals": intervals, "bounds": (None, 1.1)}
    first = G.dirichlet_control(controls=[1, 4, 2], potential=potential, **common)
    second = H.dirichlet_control(controls=["v1", "v4", "v2"], potential=potential[order], **common)
    assert second.controls == ("v1", "v4", "v2")
    np.testing.assert_allclose(second.control, first.control, rtol=1e-7)
    assert second.objective == pytest.approx(first.objective, rel=1e-12)


@pytest.mark.parametrize(("whole", "split"), [(12, [4, 8, 12, 12]), ("exact", "exact")])
def test_splitting_an_edge_changes_nothing(whole, split):
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (1, 1)], [3, 1, 2])
    H = gp.MetricGraph.from_edges([(0, "m"), ("m", 1), (1, 2), (1, 1)], [1, 2, 1, 2])
    first = G.dirichlet_control(0.1, potential=2, source=1, intervals=whole)
    second = H.dirichlet_control(0.1, potential=2, source=1, intervals=split)
    np.testing.assert_allclose(second.control, first.control, rtol=1e-12)
    for name in ("state", "adjoint"):
        at_joint = getattr(second, name).at_vertices("m")[0]
        assert at_joint == pytest.approx(getattr(first, name).at(0, 1.0), rel=1e-11)


def test_gradient_is_the_derivative_of_the_objective():
    G, keywords = random_problem(3)
    problem = G.control_problem("dirichlet", **keywords)
    u, v = np.random.default_rng(0).normal(size=(2, 4))
    slope = (problem.objective(u + v) - problem.objective(u - v)) / 2
    assert problem.gradient(u) @ v == pytest.approx(slope, rel=1e-12)
    by_label = dict(reversed(list(zip(problem.controls, u, strict=True))))
    assert problem.objective(by_label) == problem.objective(u)
    np.testing.assert_array_equal(problem.state(u).at_vertices(problem.controls), u)


@pytest.mark.parametrize("intervals", [7, "exact"])
def test_the_control_is_the_flux_of_the_adjoint(knot, intervals):
    result = knot.dirichlet_control(0.1, potential=1, source=0.5, intervals=intervals)
    np.testing.assert_allclose(
        result.adjoint.flux(result.controls), 0.1 * result.control, rtol=1e-7
    )


def test_a_tiny_objective_does_not_cancel():
    # With potential 0 the state is the constant u, and j = (u − 1)²/2 + beta u²/2.
    result = gp.datasets.star(1).dirichlet_control(1e-14, controls=[1])
    assert result.objective == pytest.approx(0.5e-14, rel=1e-9, abs=0)


def test_beta_zero_and_targets_that_need_no_control(knot):
    np.testing.assert_allclose(knot.dirichlet_control(0.0, target=2).control, 2)
    np.testing.assert_allclose(knot.dirichlet_control(0.0, bounds=(None, 1)).control, 1)
    assert not knot.dirichlet_control(0.1, target=0).control.any()
    resting = knot.solve(source=1, dirichlet=0)
    assert np.abs(knot.dirichlet_control(0.1, source=1, target=resting).control).max() < 1e-12


@pytest.mark.parametrize("solver", ["reduced", "direct", "minres", "gmres"])
def test_every_vertex_controlled_and_one_interval(knot, solver):
    keywords = {"beta": 0.1, "controls": list(knot.vertices), "intervals": 1}
    result = knot.dirichlet_control(solver=solver, **keywords)
    np.testing.assert_allclose(result.control, oracle.control(knot, **keywords).control, rtol=1e-7)


def test_forms_of_bounds(knot):
    problem = knot.control_problem("dirichlet", beta=0.1, controls=[5, 0, 3], potential=1)
    result = problem.solve(bounds=({3: 2.0}, {5: 0.5, 0: None}))
    assert result.active.tolist() == [1, 0, -1]
    assert (result.control[0], result.control[2]) == (0.5, 2.0)
    same = problem.solve(bounds=([-np.inf, -9, 2], np.array([0.5, np.inf, 9])))
    np.testing.assert_allclose(same.control, result.control)
    assert problem.solve(bounds=(0.3, 0.3)).control.tolist() == [0.3] * 3


def test_controls_as_regions():
    L = gp.datasets.l_shape(7)
    expected = tuple(v for v, (x, _) in zip(L.vertices, L.positions, strict=True) if x > 0.5)
    for region in (lambda p: p.x > 0.5, L.positions[:, 0] > 0.5):
        assert L.dirichlet_control(0.1, controls=region).controls == expected
    grid = gp.MetricGraph.from_edges([((0, 0), (0, 1)), ((0, 1), "depot")])
    assert grid.dirichlet_control(0.1, controls=(0, 1)).controls == ((0, 1),)
    assert grid.dirichlet_control(0.1, controls="depot").controls == ("depot",)


@pytest.mark.parametrize("seed", [192, 240, 276, 363, 409, 760, 1035])
def test_problems_on_which_plain_active_sets_cycle(seed, monkeypatch):
    last, run = [], ActiveSetMethod._run
    monkeypatch.setattr(ActiveSetMethod, "_run", lambda *a: last.append(a[1].is_last) or run(*a))
    rng = np.random.default_rng(seed)
    G = oracle.random_graph(rng, n=16, extra=8, lengths=(0.01, 10))
    observe = np.array([u % 2 and v % 2 for u, v in G.edges], bool) | (rng.random(G.n_edges) < 0.1)
    observe[0] = True
    keywords = {
        "beta": 10.0 ** rng.integers(-9, -3),
        "controls": list(range(0, 16, 2)),
        "intervals": 1,
        "observe": observe,
        "target": rng.normal(size=G.n_edges),
        "bounds": (-3 * rng.random(8), 3 * rng.random(8)),
    }
    result = G.dirichlet_control(**keywords)
    np.testing.assert_allclose(result.control, oracle.control(G, **keywords).control, atol=1e-9)
    assert not all(last)


def test_a_tiny_beta_with_little_observed():
    G = gp.datasets.minnesota()
    problem = G.control_problem(
        "dirichlet",
        beta=1e-10,
        controls=G.vertices[::4],
        observe=lambda p: np.sin(9 * p.x) > 0.7,
        target=lambda p: np.sin(20 * p.y),
        bounds=(-2, 2),
    )
    u = problem.solve().control
    assert np.abs(u - np.clip(u - problem.gradient(u), -2, 2)).max() < 1e-7


def test_replace_leaves_the_problem_alone(knot):
    problem = knot.control_problem("dirichlet", beta=0.1, potential=1, intervals=4)
    for change in ({"beta": 1e-3}, {"potential": 2}, {"h": 0.1}):
        keywords = {"beta": 0.1, "potential": 1, "intervals": None if "h" in change else 4} | change
        assert (
            problem.replace(**change).solve().objective
            == knot.dirichlet_control(**keywords).objective
        )
    assert problem.beta == 0.1


def test_the_result_describes_itself(knot):
    result = knot.dirichlet_control(0.1, potential=1, bounds=(None, 1.3))
    assert result.iterations == len(result.history) == len(result.linear_iterations)
    assert result.history[-1].objective == pytest.approx(result.objective)
    assert result.problem.objective(result.control) == result.objective
    assert "at a bound" in repr(result)
    assert "4 Dirichlet controls" in repr(result.problem)


def test_a_series_is_read_by_label(knot):
    problem = knot.control_problem(
        "dirichlet", beta=0.1, controls=[0, 5], dirichlet=pd.Series({2: 7.0, 1: 3.0})
    )
    assert problem.state(pd.Series({5: 1.0, 0: 2.0})).at_vertices([0, 1, 2, 5]).tolist() == [
        2,
        3,
        7,
        1,
    ]
    assert problem.solve(bounds=(pd.Series({5: 9.0, 0: 8.0}), None)).control.tolist() == [8, 9]


def test_a_problem_keeps_its_data_and_can_be_pickled(knot):
    target = np.arange(6.0)
    problem = knot.control_problem("dirichlet", beta=0.1, target=target, controls=iter([0, 4]))
    result, target[:] = problem.solve(), 0
    assert problem.solve(intervals=16).objective == result.objective
    for original in (result, problem.solve(source=lambda p: p.s)):
        copy = pickle.loads(pickle.dumps(original))
        assert copy.problem.solve().objective == original.objective
        np.testing.assert_array_equal(copy.adjoint, original.adjoint)


@pytest.mark.parametrize("solver", ["reduced", "direct", "minres", "gmres"])
def test_a_control_without_influence_is_zero(solver):
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 3)])
    keywords = {"controls": [3], "dirichlet": {2: 0.7}, "observe": [True, True, False]}
    assert G.dirichlet_control(1e-3, potential=1, solver=solver, **keywords).control.tolist() == [0]
