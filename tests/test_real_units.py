"""Capacities, tanks, flows, sensors and final states, against closed forms and other programs."""

import logging
import pickle
from pathlib import Path

import mpmath
import networkx as nx
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import integrate, linalg

import graphpde as gp
from graphpde.linalg.exponentials import over_simplex

PEERS = Path(__file__).parents[2] / "shared" / "peers"
FORK = gp.MetricGraph.from_edges([("a", "j"), ("j", "b"), ("j", "out")], [1.0, 2.0, 1.5])
MERGING = {"flow": [1, -0.2, 1.2], "diffusion": 0}
TIME = gp.TimeGrid(1, 12)


def peer(name):
    if not (PEERS / name).exists():
        pytest.skip("the other programs' answers are not at hand")
    return np.load(PEERS / name)


def weighted():
    g = nx.karate_club_graph()
    return g, gp.MetricGraph.from_networkx(g), nx.laplacian_matrix(g).toarray()


# ---- Capacity and storage


@pytest.mark.parametrize("intervals", [1, 4])
def test_the_graph_laplacian_is_a_special_case(intervals):
    _, G, laplacian = weighted()
    keywords = {"diffusion": "weight", "capacity": 0, "storage": 1, "intervals": intervals}
    exact = linalg.expm(-0.1 * laplacian)[0]
    errors = [
        abs(
            G.solve(**keywords, initial={0: 1}, time=gp.TimeGrid(0.1, n))[-1].at_vertices() - exact
        ).max()
        for n in (200, 2000)
    ]
    assert errors[0] / errors[1] == pytest.approx(10, 0.02)
    values, modes = G.eigenmodes(34, **keywords)
    np.testing.assert_allclose(values, linalg.eigvalsh(laplacian), atol=1e-9)
    vectors = np.array([mode.at_vertices() for mode in modes])
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(34), atol=1e-9)


def test_degrees_as_storage_give_the_normalized_laplacian():
    g, G, _ = weighted()
    for degrees in (G.degree, g.degree):
        values = G.eigenmodes(5, capacity=0, storage=degrees, intervals=1)[0]
        np.testing.assert_allclose(
            values, nx.normalized_laplacian_spectrum(g, None)[:5], atol=1e-12
        )


def test_many_modes_of_a_graph_laplacian():
    g = nx.connected_watts_strogatz_graph(400, 4, 0.2, seed=1)
    values = gp.MetricGraph.from_networkx(g).eigenmodes(7, capacity=0, storage=1, intervals=3)[0]
    np.testing.assert_allclose(values, nx.laplacian_spectrum(g)[:7], atol=1e-9)


def test_a_string_with_a_weight_on_its_end():
    G = gp.MetricGraph.from_edges([(0, 1)])
    values = G.eigenmodes(3, capacity=2, storage={1: 0.5}, dirichlet={0: 0}, intervals=2000)[0]
    k = np.sqrt(2 * values)
    np.testing.assert_allclose(k / np.tan(k), 0.5 * values, rtol=1e-4)


@pytest.mark.parametrize("G", [FORK, gp.GridGraph((45, 40)), gp.GridGraph((6, 5), element="P1")])
def test_what_flows_in_is_stored(G):
    first, last = G.vertices[0], G.vertices[-1]
    y = G.solve(capacity=3.0, storage={last: 2.0}, flux={first: 0.7}, time=TIME)
    content = 3 * y.integral() + 2 * y.at_vertices([last])[:, 0]
    np.testing.assert_allclose(content, 0.7 * y.times, atol=1e-11)
    np.testing.assert_allclose(y.flux().sum(axis=1), 0.7)
    held = G.solve(capacity=3.0, storage={last: 2.0}, dirichlet={last: 1.0}, time=TIME)
    content = 3 * held.integral() + 2 * held.at_vertices([last])[:, 0]
    np.testing.assert_allclose(held.flux([last])[1:, 0], np.diff(content) / TIME.step)


@pytest.mark.parametrize(
    "more", [{}, {"advection": 0.01}, {"reaction": {3: 1.0}}, {"intervals": 1}]
)
def test_a_recording_is_part_of_the_whole(more, tmp_path):
    keywords = {"flux": {"a": 1.0}, "initial": 300.0 * (not more), "time": TIME, **more}
    whole = FORK.solve(**keywords)
    y = FORK.solve(**keywords, record=["out", "a"])
    y.save(tmp_path / "y.gpde")
    for kept in (y, gp.load(tmp_path / "y.gpde"), pickle.loads(pickle.dumps(y)), 2 * y - y):
        np.testing.assert_allclose(kept.at_vertices(), whole.at_vertices(["out", "a"]))
        np.testing.assert_allclose(kept.flux(["a"]), whole.flux(["a"]))
        np.testing.assert_allclose(kept[-1].values, whole[-1].values)
    for ask in (lambda: y[3], lambda: y.at_vertices(["j"]), lambda: y.values, y.integral):
        with pytest.raises(gp.ProblemError, match="record="):
            ask()


def test_a_neuron_as_in_neuron():
    data = peer("neuron_ca1.npz")
    G = gp.MetricGraph.from_edges(data["edges"], data["length"])
    d = data["diameter"]
    cable = {"diffusion": np.pi * d**2 / 6, "potential": 5e-7 * np.pi * d}
    y = G.solve(**cable, flux={1: 1.0}, intervals="exact")
    np.testing.assert_allclose(y.at_vertices(data["ids"]), data["transfer_MOhm"], rtol=1e-4)
    time = gp.TimeGrid(100, 4000)
    y = G.solve(
        **cable,
        capacity=1e-5 * np.pi * d,
        flux={1: 0.1},
        time=time,
        record=data["recorded"],
        intervals=2,
    )
    np.testing.assert_allclose(y.at_vertices(), data["voltage"], atol=0.01)


# ---- Flows


def test_divided_differences_keep_their_digits():
    for rates in [(1e-9, 2e-9), (0.5, 0.99), (0.3, 1.01), (1e-7, 1e30), (40, 40.001), (2, 700)]:
        a, b = map(mpmath.mpf, rates)
        with mpmath.workdps(90):

            def two(x, b=b):
                return ((1 - mpmath.exp(-x)) / x - (mpmath.exp(-x) - mpmath.exp(-b)) / (b - x)) / b

            expected = float(two(a)), -float(mpmath.diff(two, a))
        x, y = np.array(rates, float)[:, None]
        assert (over_simplex(x, y)[0], over_simplex(x, x, y)[0]) == pytest.approx(
            expected, rel=1e-13, abs=0
        )


@pytest.mark.parametrize("intervals", [1, 5, "exact"])
def test_streams_mix_and_decay(intervals):
    y = FORK.solve(**MERGING, potential=1, dirichlet={"a": 1, "b": 3}, intervals=intervals)
    mixed = (np.exp(-1) + 0.2 * 3 * np.exp(-10)) / 1.2
    np.testing.assert_allclose(
        y.at_vertices(["j", "out"]), [mixed, mixed * np.exp(-1.25)], rtol=1e-13
    )
    np.testing.assert_allclose(y.flux(["a", "j", "b"]), [1, 0, 0.6], atol=1e-14)


@pytest.mark.parametrize("intervals", [3, "exact"])
def test_doses_demands_and_clean_water(intervals):
    keywords = {"diffusion": 0, "intervals": intervals}
    y = FORK.solve(flow=[2, 0.5, 1], flux={"a": 4.0}, **keywords)  # j has a demand of 0.5
    np.testing.assert_allclose(y.at_vertices(), 2)
    np.testing.assert_allclose(y.flux(), [4, -1, -1, -2])
    np.testing.assert_allclose(y.edge_flux(), [4, 1, 2])
    y = FORK.solve(flow=[2, 1, 3], flux={"a": 4.0}, **keywords)  # 2 enter clean at j
    np.testing.assert_allclose(y.at_vertices(), [2, 1, 1, 1])
    np.testing.assert_allclose(y.edge_flux(), [4, 1, 3])


@pytest.mark.parametrize("intervals", [4, "exact"])
def test_stagnant_pipes_keep_to_themselves(intervals, caplog):
    keywords = {"flow": [2, 0, 2], "diffusion": 0, "dirichlet": {"a": 0}, "intervals": intervals}
    y = FORK.solve(source=[2, 6, 2], potential=[0, 3, 0], **keywords)
    np.testing.assert_allclose(y.at_vertices(), [0, 1, 2, 2.5])
    assert y.at(1, 1.0) == pytest.approx(2)
    age = FORK.solve(source=2, **keywords)
    np.testing.assert_allclose(age.at_vertices(), [0, 1, 1, 2.5])
    assert "grow without end" in caplog.text
    with pytest.raises(gp.ProblemError, match="neither flow nor diffusion"):
        FORK.solve(flux={"b": 1}, potential=1, **keywords)


@pytest.mark.parametrize(
    ("reaction", "source", "value"), [({1: 0.1}, 0, 0), ({2: 0.1}, 0, 0), ({2: 0.25}, 1, 2)]
)
def test_a_stagnant_pipe_reacts(reaction, source, value):
    keywords = {"flow": [1, 0, 1], "diffusion": 0, "dirichlet": {"a": 1}, "initial": 1.0}
    y = FORK.solve(source, reaction=reaction, **keywords)
    assert y.at_vertices(["b"]) == pytest.approx(value, abs=1e-7)


def test_a_stagnant_pipe_in_time():
    y = FORK.solve(flow=[2, 0, 2], diffusion=0, source=[0, 1, 0], capacity=2, time=TIME)
    np.testing.assert_allclose(y.at(1, 1.0), y.times / 2)
    np.testing.assert_allclose(y.at_vertices(["j", "out"]), 0, atol=1e-14)


def test_a_tank_fills_and_empties_at_its_own_value():
    G = gp.MetricGraph.from_edges([("in", "tank")])
    keywords = {"diffusion": 0, "capacity": 0, "storage": {"tank": 4.0}, "time": TIME}
    y = G.solve(flow=2, dirichlet={"in": 1}, **keywords)
    np.testing.assert_allclose(
        y.at_vertices(["tank"])[:, 0], 1 - (1 + TIME.step / 2) ** -np.arange(13.0)
    )
    np.testing.assert_allclose(G.solve(flow=-2, initial={"tank": 3}, **keywords)[-1].values, 3)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_fronts_stay_between_their_values(mass):
    y = FORK.solve(**MERGING, dirichlet={"a": 1, "b": 0}, time=gp.TimeGrid(3, 3000), mass=mass)
    assert y.min() >= -1e-14
    assert y.max() <= 1 + 1e-12


@pytest.mark.parametrize("scale", [1.0, 1e-3, 0.0])
def test_exact_flows_agree_with_meshes_and_ignore_cuts(scale):
    rng = np.random.default_rng(3)
    G = oracle.random_graph(rng, n=9, extra=4)
    G = G.with_attributes(
        **{name: rng.uniform(0.2, 2, G.n_edges) for name in ("c", "f", "goal")},
        a=scale * rng.uniform(0.2, 2, G.n_edges),
        q=rng.uniform(-2, 2, G.n_edges),
    )
    keywords = {"flow": "q", "diffusion": "a", "potential": "c", "source": "f", "target": "goal"}
    keywords |= {"controls": [1, 4, 6], "dirichlet": {0: 0.5}}
    r = G.neumann_control(1e-2, intervals="exact", **keywords)
    H = G.split(at={f"cut {e}": (e, 0.3 * G.lengths[e]) for e in range(G.n_edges)})
    cut = H.neumann_control(1e-2, intervals="exact", **keywords)
    assert cut.objective == pytest.approx(r.objective, rel=1e-10)
    np.testing.assert_allclose(cut.state.at_vertices(G.vertices), r.state.at_vertices(), atol=1e-20)
    np.testing.assert_allclose(
        cut.state.at_vertices(["cut 2"]), r.state.at(2, 0.3 * G.lengths[2]), rtol=1e-7
    )
    P = G.control_problem("neumann", beta=1e-2, intervals=20_000, **keywords)
    np.testing.assert_allclose(
        P.state(r.control).at_vertices(), r.state.at_vertices(), rtol=1e-6, atol=1e-20
    )
    fine = P.solve()
    assert fine.objective == pytest.approx(r.objective, rel=2e-4)
    middles = np.arange(G.n_edges), G.lengths / 2
    np.testing.assert_allclose(
        r.adjoint.at(*middles),
        fine.adjoint.at(*middles),
        atol=2e-2 * abs(fine.adjoint.values).max(),
    )
    np.testing.assert_allclose(r.state.edge_flux(), P.state(r.control).edge_flux(), atol=1e-5)
    copy = pickle.loads(pickle.dumps(r.state))
    assert (copy.norm(), *copy.edge_flux()) == (r.state.norm(), *r.state.edge_flux())


@pytest.mark.parametrize(
    "keywords",
    [
        {"advection": [1, -0.2, 1.2], "diffusion": 1e-9, "potential": 1.0},
        {**MERGING, "potential": lambda p: 2 * p.s / p.length},
    ],
)
def test_order_two_where_streams_merge(keywords):
    errors = [
        FORK.solve(**keywords, dirichlet={"a": 1, "b": 0}, intervals=n).at_vertices(["j"])[0]
        - np.exp(-1) / 1.2
        for n in (32, 64)
    ]
    assert abs(errors[1]) <= max(abs(errors[0]) / 3.8, 1e-14)


def test_a_reaction_that_varies_by_place():
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2)])
    keywords = {"flow": 2.0, "diffusion": 0, "reaction": {2: [1.0, 5.0]}}
    errors = [
        G.solve(**keywords, flux={0: 2.0}, intervals=n).at_vertices() - [1, 1 / 1.5, 1 / 4]
        for n in (20, 40)
    ]
    assert abs(errors[1]).max() < abs(errors[0]).max() / 3.8
    r = G.neumann_control(1e-3, **keywords, potential=0.5, controls=[0], target=0.4)
    slope = np.diff([r.problem.objective([u]) for u in (1 - 1e-5, 1 + 1e-5)])[0] / 2e-5
    assert r.problem.gradient([1.0])[0] == pytest.approx(slope, rel=1e-6)
    assert r.iterations < 9


@pytest.mark.parametrize("G", [FORK, gp.GridGraph((7, 6))])
def test_reactions_by_power_are_potentials_and_are_saved(G, tmp_path):
    def rate(p):
        return 1 + (p.x if G.topology.cells else p.s)

    r = G.distributed_control(1e-2, reaction={1: rate, 0: -0.5})
    assert r.objective == pytest.approx(
        G.distributed_control(1e-2, potential=rate, source=0.5).objective
    )
    r.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().objective == pytest.approx(r.objective)


def test_advection_that_misleads_points_to_flow(caplog):
    with caplog.at_level(logging.WARNING):
        FORK.solve(advection=[3, 1, 2], dirichlet={"a": 1})
        assert not caplog.text
        FORK.solve(advection=[3, 1, 1], dirichlet={"a": 1})
        assert "piles up" in caplog.text
        FORK.solve(advection=[3, 1, 2], flux={"a": 1}, potential=1)
        assert "multiplies an inflow" in caplog.text


def water():
    data = peer("water_steady.npz")
    with pytest.warns(gp.GraphWarning, match="contracted"):
        G = gp.MetricGraph.from_edges(
            zip(data["start"].tolist(), data["end"].tolist(), strict=True),
            data["length"],
            attributes={"flow": data["flow"], "area": np.pi * data["diameter"] ** 2 / 4},
        )
    return data, G, float(data["k"]) * G.edge_attributes["area"]


@pytest.mark.parametrize("intervals", [None, "exact"])
def test_chlorine_and_age_as_in_epanet(intervals):
    data, G, decay = water()
    pipes = {"flow": "flow", "diffusion": 0, "intervals": intervals}
    sources = dict(zip(data["sources"].tolist(), data["source_mgL"], strict=True))
    settled = data["age_settled"] & ~np.isin(data["nodes"], ["1", "3"])  # those tanks are filling
    y = G.solve(**pipes, potential=decay, dirichlet=sources).at_vertices(data["nodes"])
    np.testing.assert_allclose(y[settled], data["chlorine"][settled], atol=0.002)
    age = G.solve("area", **pipes, dirichlet=dict.fromkeys(sources, 0)).at_vertices(data["nodes"])
    np.testing.assert_allclose(age[settled] / 3600, data["age_h"][settled], atol=0.1)


@pytest.mark.parametrize("intervals", [None, "exact"])
@pytest.mark.parametrize(("sites", "least"), [("boosters", 0.118694), ("candidates", 0.00274165)])
def test_least_doses_as_by_highs(intervals, sites, least, tmp_path):
    data, G, decay = water()
    programme = peer("water_booster_lp.npz")
    taps = programme["demand_nodes"].tolist()
    r = G.neumann_control(
        0,
        controls=programme[sites],
        flow="flow",
        diffusion=0,
        potential=decay,
        dirichlet=dict.fromkeys(data["sources"].tolist(), 0.22),
        target=None,
        control_cost=1,
        bounds=(0, None),
        state_bounds=(dict.fromkeys(taps, 0.2), dict.fromkeys(taps, 4)),
        intervals=intervals,
    )
    assert r.objective == pytest.approx(least, rel=1e-4)
    r.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().objective == pytest.approx(r.objective)


# ---- Sensors, final states and matrices


def test_sensors_take_tables_with_gaps():
    keywords = {"controls": ["a"], "potential": 1.0, "time": TIME}
    truth = FORK.solve(flux={"a": lambda p: 1 + p.t}, potential=1.0, time=TIME)
    table = pd.DataFrame(truth.at_vertices(["a", "out"]), TIME.times, ["a", "out"])
    table.iloc[3:6, 1] = np.nan
    for sensors in (
        table,
        table.iloc[1:],
        table.astype("Float64"),
        table.to_dict("list"),
        {"a": truth},
    ):
        r = FORK.neumann_control(0, sensors=sensors, **keywords)
        np.testing.assert_allclose(r.control[:, 0], 1 + TIME.times[1:], rtol=1e-6)


def test_sensors_fix_the_level_of_a_floating_network():
    r = FORK.neumann_control(1e-12, controls=["a", "b"], sensors=pd.Series({"a": 8.0, "out": 7.0}))
    np.testing.assert_allclose(r.state.at_vertices(), [8, 7, 5, 7], rtol=1e-7)


def test_an_exact_optimum_under_constant_state_bounds():
    keywords = {"potential": 1.0, "target": 2.0, "state_bounds": (0, 1.5)}
    exact = FORK.dirichlet_control(1e-3, intervals="exact", **keywords)
    assert exact.objective == pytest.approx(
        FORK.dirichlet_control(1e-3, intervals=900, **keywords).objective, 1e-5
    )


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


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"capacity": -1, "time": TIME}, "capacity is -1 on edge"),
        ({"storage": {"j": -1}, "time": TIME}, "storage is -1 at the vertex 'j'"),
        ({"capacity": 0, "time": TIME, "potential": 0}, "no capacity, storage"),
        ({"sensors": {"nowhere": 1}}, "no such vertex"),
        ({"sensors": [1, 2]}, "must name its vertices"),
        ({"sensors": {"j": [1, 2, 3]}, "time": TIME}, "3 readings; give one for each of the 12"),
        ({"sensors": {"j": [1.0]}, "time": TIME}, "give one for each of the 12"),
        ({"sensors": {"j": [1, 2, 3, 4]}}, "add time="),
        ({"sensors": {"j": np.nan}}, "no reading"),
        ({"sensors": {"j": pd.Series(1.0, np.arange(12.0))}, "time": TIME}, "not the times"),
        ({"sensors": {"j": 1}, "observe": 2.0}, "give target="),
        ({"sensor_weight": 2.0}, "belongs to sensors="),
        ({"final": 1.0}, "add time="),
        ({"flow": 1, "advection": 1}, "both carry"),
        ({"flow": lambda p: p.s}, "flow changes along edge"),
        ({"diffusion": 0}, "or give flow="),
        ({"flow": 1, "diffusion": -1}, "0 or more"),
        ({"reaction": {0.5: 1}}, "whole powers"),
        ({"intervals": "exact", "state_bounds": (0.5, None)}, "name the vertices"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(gp.ProblemError, match=words):
        FORK.neumann_control(1.0, **{"potential": 1.0, **keywords})


def test_keywords_out_of_place():
    with pytest.raises(gp.ProblemError, match="give a velocity as advection="):
        gp.GridGraph((3, 3)).solve(flow=1.0, potential=1)
    with pytest.raises(gp.ProblemError, match="add time="):
        FORK.solve(potential=1, record=["a"])
    with pytest.warns(gp.GraphWarning, match="does not depend on capacity="):
        FORK.solve(potential=1, capacity=2)


# ---- Fields


def test_the_flux_along_edges_balances():
    y = FORK.solve(diffusion=lambda p: 1 + p.s, dirichlet={"a": 1, "b": 0, "out": 0.3})
    np.testing.assert_allclose(y.edge_flux() * [1, -1, -1], y.flux(["a", "b", "out"]))
    np.testing.assert_allclose((3 * y - y).edge_flux(), 2 * y.edge_flux())
    assert FORK.solve(flux={"a": 1}, time=TIME).edge_flux().shape == (13, 3)
    np.testing.assert_allclose(FORK.field(lambda p: 2.0).edge_flux(flow=[1, 2, 3]), [2, 4, 6])


@pytest.mark.parametrize("G", [FORK, gp.GridGraph((9, 8)), gp.GridGraph((5, 4), element="P1")])
def test_products_are_integrated_exactly(G, tmp_path):
    modes = G.eigenmodes(3)[1]
    products = [[(a * b).integral() for a in modes] for b in modes]
    np.testing.assert_allclose(products, np.eye(3), atol=1e-12)
    y = modes[1]
    np.testing.assert_allclose((y**2 / (y * y + 1)).values, y.values**2 / (y.values**2 + 1))
    np.testing.assert_allclose(
        abs(y).apply(np.maximum, modes[2]).values, np.maximum(abs(y.values), modes[2].values)
    )
    (y * y).save(tmp_path / "y.gpde")
    np.testing.assert_array_equal(gp.load(tmp_path / "y.gpde").values, y.values**2)
    assert G.solve(source=y * y, potential=1).integral() == pytest.approx(G.field(y * y).integral())
    (y * y).plot()
    with pytest.raises(gp.ProblemError, match="not finite"):
        y.apply(np.log)
    assert isinstance(np.exp(y), np.ndarray)


def test_functions_of_fields_in_time_and_without_a_mesh():
    y = FORK.solve(source=1.0, time=TIME)
    np.testing.assert_allclose((y * y[-1] * y).integral(), 4.5 * y.times**2)
    np.testing.assert_allclose((y[-1] * y).integral(), 4.5 * y.times)
    G = gp.MetricGraph.from_edges([(0, 1)])
    y = G.solve(potential=1, dirichlet={0: 1, 1: np.exp(-1)}, intervals="exact")
    assert (y * y).norm("H1") ** 2 == pytest.approx(
        5 * integrate.quad(lambda s: np.exp(-4 * s), 0, 1)[0]
    )
