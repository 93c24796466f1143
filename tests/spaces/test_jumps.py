"""Data that jumps stays on its own edges and cells, and a control replayed gives its state."""

import pickle

import numpy as np
import pytest

import graphpde as gp
from tests.helpers.campaign import keep_first

PATH = gp.MetricGraph.from_edges([("a", "b"), ("b", "c"), ("c", "d")], [100.0, 1.0, 100.0])
HEATER = np.array([0.0, 1.0, 0.0])
KNOT = gp.MetricGraph.from_edges(
    [(0, 1), (1, 2), (1, 2), (2, 2), (2, 3), (3, 4)], [1, 0.5, 2, 1.5, 0.25, 1]
)
BY_EDGE = np.array([1.0, 0.0, 2.0, 0.5, 0.0, 3.0])


def reloaded(thing, tmp_path):
    thing.save(tmp_path / "saved.gpde")
    return gp.load(tmp_path / "saved.gpde")


def copies(thing, tmp_path):
    return thing, reloaded(thing, tmp_path), pickle.loads(pickle.dumps(thing))


def test_a_field_keeps_its_jumps(tmp_path):
    for field in copies(PATH.field(HEATER), tmp_path):
        assert field.integral() == pytest.approx(1)
        assert field.on_edge(("a", "b")).max() == 0
        assert field.on_edge(("b", "c")).min() == 1
        assert field.at_vertices().tolist() == [0, 0.5, 0.5, 0]
        for derived in copies(field * field, tmp_path) + copies(2 * field - field, tmp_path):
            assert 1e-4 * PATH.solve(derived, potential=1e-4).integral() == pytest.approx(1)


@pytest.mark.parametrize(
    "heater",
    [HEATER, PATH.field(HEATER), lambda p: p.edge == 1, dict(zip(PATH.edges, HEATER, strict=True))],
)
@pytest.mark.parametrize("more", [{}, {"mass": "lumped"}, {"flow": 0.01}, {"advection": 0.01}])
def test_an_input_acts_as_the_same_source_does(heater, more, tmp_path):
    equation = {"potential": 1e-4, **more}
    r = PATH.distributed_control(1.0, inputs={"heater": heater, "all": 1e-3}, **equation)
    want = PATH.solve(r.control[0] * HEATER + r.control[1] * 1e-3, **equation).values
    for result in copies(r, tmp_path):
        assert result.problem.state(r.control).values == pytest.approx(want, rel=1e-9)


def test_an_exported_input_stays_on_its_edge():
    r = PATH.distributed_control(1.0, inputs=[HEATER], potential=1e-4)
    means = [x["control"] for *_, x in r.to_networkx().edges(data=True)]
    assert means == pytest.approx(r.control[0] * HEATER)


def test_a_price_by_edge_is_paid_on_that_edge(tmp_path):
    keywords = {"beta": 1.0, "potential": 1e-4}
    free = PATH.control_problem("distributed", **keywords).objective(1.0)
    r = PATH.distributed_control(control_cost=3 * HEATER, **keywords)
    for result in copies(r, tmp_path):
        assert result.problem.objective(1.0) - free == pytest.approx(3)


def test_only_the_edges_of_a_region_count_for_its_bounds_and_values():
    P = PATH.control_problem(
        "distributed", beta=1, controls=[("b", "c")], potential=1e-4, bounds=(-HEATER, 2 * HEATER)
    )
    assert np.unique(P.bounds).tolist() == [-1, 2]
    assert 1e-4 * P.state(HEATER).integral() == pytest.approx(1)


def test_a_control_that_is_given_by_edge_keeps_its_integral():
    P = PATH.control_problem("distributed", beta=1, potential=1e-4)
    assert 1e-4 * P.state(HEATER).integral() == pytest.approx(1)


@pytest.mark.parametrize(
    "keywords",
    [
        {"initial": BY_EDGE, "time": gp.TimeGrid(1, 2)},
        {"initial": lambda p: p.s, "time": gp.TimeGrid(1, 2, order=2)},
        {"inputs": [BY_EDGE, lambda p: p.s], "advection": 0.3},
        {"control_cost": BY_EDGE / 10},
    ],
)
def test_sensitivities_to_lengths_with_jumps_also_after_loading(keywords, tmp_path):
    def solved(lengths):
        G = gp.MetricGraph.from_edges(KNOT.edges, lengths)
        unit = {
            name: (lambda p: p.s / p.length * KNOT.lengths[p.edge]) if callable(x) else x
            for name, x in keywords.items()
        }
        if "inputs" in unit:
            unit["inputs"] = [BY_EDGE, lambda p: p.s / p.length]
        return G.distributed_control(0.1, potential=1, intervals=3, tol=1e-12, **unit)

    step = 1e-5 * np.eye(KNOT.n_edges)
    want = [
        (solved(KNOT.lengths + x).objective - solved(KNOT.lengths - x).objective) / 2e-5
        for x in step
    ]
    for result in copies(solved(KNOT.lengths), tmp_path):
        assert np.asarray(result.sensitivity("length")) == pytest.approx(want, abs=1e-7)


SQUARE = gp.GridGraph((7, 6))
MESH = gp.GridGraph((6, 6), element="P1")
REGIONS = {
    "edges": (KNOT, [(0, 1), (2, 3)], {"intervals": 3}),
    "all but one interval": (KNOT, BY_EDGE != 0.5, {"intervals": 1}),
    "parts of edges": (KNOT, lambda p: p.s < 0.4 * p.length, {"intervals": 4}),
    "boxes": (SQUARE, lambda p: abs(p.x - 0.4) > 0.1, {}),
    "triangles": (MESH, lambda p: p.x + p.y < 0.9, {}),
}
TIMES = [None, gp.TimeGrid(1, 3), gp.TimeGrid(1, 12, order=2), gp.TimeGrid(1, 3, periodic=True)]


def random_equation(graph, rng):
    time = TIMES[rng.integers(len(TIMES))]
    wind = 0.7 if graph is KNOT else (0.7, -0.3)
    extras = [{}, {"advection": wind}, {"mass": "lumped"}, {"robin": 0.5}]
    extras += [{"flow": BY_EDGE - 1, "diffusion": 0.1}] * (graph is KNOT)
    extras += [{"reaction": {3: 1.0}}] * (not time or not time.periodic)
    extras += [{"inertia": 1.0}, {"diffusion": lambda p: 1 + p.t}] * bool(time)
    return {"potential": 1.0, "time": time, **extras[rng.integers(len(extras))]}


@pytest.mark.filterwarnings("ignore:.*piles up")
@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("seed", keep_first(3, range(8)))
def test_a_distributed_control_as_the_source_gives_its_state(region, seed, tmp_path):
    graph, controls, mesh = REGIONS[region]
    equation = random_equation(graph, np.random.default_rng([seed, len(region)])) | mesh
    settings = {"controls": controls, "source": 0.3 * (seed % 2), "bounds": (None, 1.5)}
    if seed % 4 > 1 and "mass" not in equation:
        high = BY_EDGE if graph is KNOT and seed < 4 else lambda p: 1.5 + np.sin(9 * place(p))
        settings |= {"discretization": "variational", "bounds": (None, high)}

    def place(p):
        return p.s if graph is KNOT else p.x

    r = graph.distributed_control(1e-2, **settings, **equation)
    for result in copies(r, tmp_path):
        source = result.control + settings["source"] if seed % 2 else result.control
        for copy in copies(source, tmp_path):
            y = graph.solve(copy, **equation)
            assert y.values == pytest.approx(r.state.values, abs=1e-8)
        again = graph.neumann_control(1.0, source=source, **equation)
        assert reloaded(again, tmp_path).problem.solve().objective == pytest.approx(again.objective)


@pytest.mark.parametrize("graph", [KNOT, SQUARE, MESH], ids=["network", "boxes", "triangles"])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
@pytest.mark.parametrize("seed", keep_first(3, range(6)))
def test_a_boundary_control_as_a_condition_gives_its_state(graph, kind, seed, tmp_path):
    equation = random_equation(graph, np.random.default_rng([seed, len(kind)]))
    equation.pop("robin", None)
    if kind == "dirichlet" and "inertia" in equation:
        equation["time"] = gp.TimeGrid(1, 4, order=2)
    settings = {"bounds": (None, 0.4)}
    if kind == "neumann" and graph is not KNOT:
        settings["controls"] = lambda p: abs(p.x - 0.42) > 0.1  # with a gap of one facet
        if seed % 2 and "mass" not in equation:
            settings["discretization"] = "variational"
    r = graph.control_problem(kind, beta=1e-2, **settings, **equation).solve()
    for result in copies(r, tmp_path):
        control = result.control
        if graph is KNOT:
            control = dict(zip(result.controls, control.T, strict=True))
        y = graph.solve(**{"flux" if kind == "neumann" else kind: control}, **equation)
        assert y.values == pytest.approx(r.state.values, abs=1e-8)


def test_the_sum_of_two_regional_controls_acts_in_both_regions():
    equation = {"potential": 1.0, "intervals": 3}
    first, second = (
        KNOT.distributed_control(0.1, controls=[edge], **equation) for edge in [(0, 1), (3, 4)]
    )
    y = KNOT.solve(first.control + second.control, **equation)
    assert y.values == pytest.approx(first.state.values + second.state.values)


def test_a_regional_control_keeps_its_dose_on_a_finer_mesh():
    r = KNOT.distributed_control(
        0.1, controls=lambda p: p.s < 0.5 * p.length, potential=1, intervals=4
    )
    y = KNOT.solve(r.control, potential=1, intervals=12)
    assert y.integral() == pytest.approx(r.control.integral())


def test_a_loaded_variational_problem_keeps_bounds_by_edge(tmp_path):
    r = KNOT.distributed_control(
        1e-2, potential=1, bounds=(None, BY_EDGE), intervals=3, discretization="variational"
    )
    loaded = reloaded(r, tmp_path)
    assert loaded.problem.solve().objective == pytest.approx(r.objective, rel=1e-10)
    assert loaded.control.on_edge(5) == pytest.approx(r.control.on_edge(5))
