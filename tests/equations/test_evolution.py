"""The equation in time: its order, what it conserves, and its exact adjoint."""

import numpy as np
import pytest

import graphpde as gp
from graphpde import TimeGrid
from graphpde.equations import evolution
from graphpde.equations.stepping import edge_stepper as stepping
from tests.helpers import oracle
from tests.helpers.campaign import in_campaign
from tests.helpers.examples import GRAPHS, STAR
from tests.helpers.problems_in_time import random_problem


@pytest.mark.parametrize("seed", range(12))
def test_the_adjoint_is_exact(seed):
    G, keywords = random_problem(seed)
    problem = G.control_problem("dirichlet", **keywords)
    u, v = np.random.default_rng(0).normal(size=(2, problem.time.steps, 3))
    slope = (problem.objective(u + v) - problem.objective(u - v)) / 2
    assert np.vdot(problem.gradient(u), v) == pytest.approx(slope, rel=1e-12)
    np.testing.assert_array_equal(problem.gradient(u.ravel()), problem.gradient(u).ravel())


@pytest.mark.parametrize("rule", ["rectangle", "trapezoid"])
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize(
    ("lengths", "seen", "intervals"),
    [((1, 1), 1, 6), ((1, 1), 3, 2), ((0.3, 3), 3, 7), in_campaign((0.01, 5), 3, 40)],
)
def test_the_modes_of_the_edges_give_the_hessian(monkeypatch, lengths, seen, intervals, mass, rule):
    monkeypatch.setattr(evolution, "_WORTH_MODES", 0)
    G = oracle.random_graph(np.random.default_rng(1), lengths=lengths)
    keywords = {
        "beta": 1.0,
        "controls": [1, 5],
        "intervals": intervals,
        "mass": mass,
        "time": TimeGrid(2, 37, rule),
        "robin": {0: 1},
    }
    keywords["observe"] = np.arange(G.n_edges) % seen == 0
    objective = G.control_problem("dirichlet", **keywords)._statement.objective
    assert objective.equation._modal_hessian(False) is not None
    expected = oracle.control_in_time(G, **keywords).hessian - 2 / 37 * np.eye(74)
    np.testing.assert_allclose(
        [objective.misfit_hessian(v) for v in np.eye(74)], expected, atol=1e-15
    )


def test_threads_change_nothing(monkeypatch):
    G = gp.datasets.l_shape(30)
    keywords = {
        "source": lambda p: p.x,
        "time": TimeGrid(1, 3),
        "intervals": 1 + np.arange(G.n_edges) % 11,
    }
    compiled = G.solve(**keywords)
    monkeypatch.setattr(stepping, "_WORTH_A_THREAD", 10)
    monkeypatch.setattr(stepping, "thread_count", lambda: 2)
    two = G.solve(**keywords)
    monkeypatch.setattr(stepping, "thread_count", lambda: 3)
    np.testing.assert_array_equal(G.solve(**keywords).values, two.values)
    np.testing.assert_array_equal(compiled.values, two.values)


def test_order_one_in_the_step_and_two_in_h():
    G = gp.datasets.star(3)  # y = g(t) cos(s) meets Kirchhoff's condition at the centre

    def error(g, slope, steps, intervals):
        def exact(p):
            return g(p.t) * np.cos(p.s)

        time = TimeGrid(1, steps)
        y = G.solve(
            lambda p: (slope(p.t) + 3 * g(p.t)) * np.cos(p.s),
            potential=2,
            dirichlet=exact,
            initial=exact,
            time=time,
            intervals=intervals,
        )
        return (y - G.field(exact, intervals=2048, time=time)).norm(over_time=True)

    in_step = [error(np.exp, np.exp, steps, 256) for steps in (20, 40, 80)]
    in_h = [error(lambda t: 1 + t, lambda t: 1, 4, intervals) for intervals in (8, 16, 32)]
    np.testing.assert_allclose(-np.diff(np.log2([in_step, in_h])), [[1, 1], [2, 2]], atol=0.03)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_heat_is_conserved(knot, mass):
    keywords = {
        "initial": lambda p: np.sin(p.s + p.edge),
        "time": TimeGrid(5, 50),
        "h": 0.1,
        "mass": mass,
    }
    heat = knot.solve(diffusion=lambda p: 1 + p.s, **keywords).integral()
    np.testing.assert_allclose(heat, heat[0], rtol=1e-13)
    y = knot.solve(dirichlet={0: 2}, flux={5: np.arange(50)}, **keywords)
    np.testing.assert_allclose(np.diff(y.integral()), 0.1 * y.flux().sum(axis=1)[1:], rtol=1e-11)
    np.testing.assert_allclose(y.flux(5)[1:, 0], np.arange(50), atol=1e-10)


def test_lengths_from_a_millionth_to_a_million():
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], [1, 1e-6, 1, 1e6])
    H = gp.MetricGraph.from_edges([(0, 1), (1, 3), (3, 4)], [1, 1, 1e6])
    first, second = (
        x.dirichlet_control(0.1, controls=[0], time=TimeGrid(1, 8), mass="lumped") for x in (G, H)
    )
    np.testing.assert_allclose(first.control, second.control, rtol=1e-5)


def test_a_long_time_ends_in_the_steady_state(knot):
    keywords = {"source": 1, "potential": 0.5, "dirichlet": {0: 1}}
    late = knot.solve(time=TimeGrid(1e4, 10), **keywords)[-1]
    assert (late - knot.solve(**keywords)).norm() < 1e-12


def keywords_for(G, variant):
    first, last = G.vertices[0], G.vertices[-1]
    wind = (
        {"advection": (lambda p: np.sin(5 * p.t), 1.0)}
        if G.topology.cells
        else {"flow": lambda p: np.sin(5 * p.t + p.edge)}
    )
    return {
        "plain": {"initial": 0.2},
        "changing": {
            **wind,
            "storage": {last: lambda p: 1 + p.t},
            "robin": {last: lambda p: p.t},
            "final": 0.3,
        },
        "periodic": {"dirichlet": {last: lambda p: np.sin(6 * p.t)}},
        "periodic, changing": {**wind, "capacity": lambda p: 1 + p.t},
        "wave": {
            "inertia": 0.7,
            "initial_velocity": 1.0,
            "final_velocity": 0.1,
            "final": 0.2,
            "dirichlet": {last: lambda p: p.t},
        },
        "periodic wave": {"inertia": lambda p: 1 + p.t, "capacity": 9.0, "sensors": {first: 0.1}},
    }[variant]


@pytest.mark.parametrize(
    "variant", ["plain", "changing", "periodic", "periodic, changing", "wave", "periodic wave"]
)
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", in_campaign("distributed")])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("name", "steps"), [("network", 11), ("grid", 3), in_campaign("grid", 10)])
def test_gradients_are_exact_and_problems_are_saved(name, steps, order, kind, variant, tmp_path):
    G = GRAPHS[name]
    time = gp.TimeGrid(1, steps, order=order, periodic="periodic" in variant)
    keywords = {
        "controls": None if kind == "distributed" else G.vertices[:2],
        "potential": 3.0,
        "time": time,
    }
    keywords |= {"target": lambda p: p.t, "source": lambda p: 1 - p.t, **keywords_for(G, variant)}
    P = G.control_problem(
        kind, beta=0.01, **keywords, **({} if G.topology.cells else {"intervals": 3})
    )
    u, v = np.random.default_rng(0).random((2, steps, len(P.controls)))
    slope = (P.objective(u + v) - P.objective(u - v)) / 2
    assert np.vdot(P.gradient(u), v) == pytest.approx(slope, rel=1e-10)

    r = P.solve(bounds=(-1, 0.6))
    assert r.objective == pytest.approx(P.objective(r.control), rel=1e-10)
    r.save(tmp_path / "r.gpde")
    loaded = gp.load(tmp_path / "r.gpde")
    assert loaded.problem.objective(u) == pytest.approx(P.objective(u), rel=1e-11)
    if kind == "neumann" and name == "network":
        inside = r.active == 0
        np.testing.assert_allclose(
            -r.adjoint.at_vertices(r.controls)[1:][inside], 0.01 * r.control[inside], atol=1e-7
        )
        np.testing.assert_array_equal(loaded.state.edge_flux(), r.state.edge_flux())


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"inertia": 0}, "make it positive"),
        ({"inertia": 1, "flow": 1}, "cannot have advection"),
        ({"initial_velocity": 1}, "only to a wave"),
        ({"final_velocity": 1}, "only to a wave"),
        ({"capacity": np.ones((3, 3))}, "has 3 rows"),
        ({"capacity": lambda p: 0.5 - p.t}, "make it 0 or more"),
        ({"time": gp.TimeGrid(1, 4, periodic=True), "initial": 1}, "ends as it begins"),
        ({"time": gp.TimeGrid(1, 4, periodic=True)}, "no unique periodic state"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(gp.ProblemError, match=words):
        STAR.neumann_control(1.0, **{"time": gp.TimeGrid(1, 4), **keywords})


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_a_discontinuous_initial_state_keeps_its_heat(mass):
    G = gp.MetricGraph.from_edges([(0, 1), (0, 2), (0, 3)], lengths=[0.5, 30, 200])
    y = G.solve(initial=[4, 0, 0.01], time=gp.TimeGrid(1, 2), mass=mass)
    np.testing.assert_allclose(y.integral(), 4.0)
