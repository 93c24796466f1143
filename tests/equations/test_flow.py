"""Flows through pipes and tanks, against closed forms and other programs."""

import logging
import pickle

import numpy as np
import pytest

import graphpde as gp
from tests.helpers import oracle
from tests.helpers.examples import FORK, TIME
from tests.helpers.parcels import random_flow
from tests.helpers.peers import peer, water

MERGING = {"flow": [1, -0.2, 1.2], "diffusion": 0}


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


def test_advection_that_misleads_points_to_flow(caplog):
    with caplog.at_level(logging.WARNING):
        FORK.solve(advection=[3, 1, 2], dirichlet={"a": 1})
        assert not caplog.text
        FORK.solve(advection=[3, 1, 1], dirichlet={"a": 1})
        assert "piles up" in caplog.text
        FORK.solve(advection=[3, 1, 2], flux={"a": 1}, potential=1)
        assert "amplifies any inflow" in caplog.text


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


@pytest.mark.parametrize("solver", ["minres", "gmres"])
@pytest.mark.parametrize(
    "more", [{}, {"state_bounds": (None, {2: 0.2})}, {"observe": [True, False]}]
)
def test_exact_plug_flow_is_not_refused_by_krylov_methods(solver, more):
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2)])
    plug = {"flow": [1, 1], "diffusion": 0, "potential": 1, "intervals": "exact"}
    P = G.control_problem("neumann", beta=0.1, controls=[0], **plug, **more)
    assert P.solve(solver=solver).objective == pytest.approx(P.solve(solver="direct").objective)


class TestMassOnAMesh:
    """Flows that start, stop and reverse, in a network with a pump, a tank and a trickle."""

    def problem(self, seed, order=1):
        G, keywords = random_flow(seed, steps=12, whole=False)
        rng = np.random.default_rng(seed)
        keywords["flow"][:, 9] *= [0, 1e-3, 1][seed % 3]
        keywords["flow"] *= 10.0 ** rng.integers(-2, 2)
        intervals = rng.integers(1, 6, G.n_edges)
        time = gp.TimeGrid(12, 12, order=order, periodic=True)
        plain = {name: keywords[name] for name in ("flow", "capacity")}
        diffusion = 1e-2 * keywords["capacity"] * (seed % 4 == 3)
        return G, plain | {"intervals": intervals, "time": time, "diffusion": diffusion}

    @pytest.mark.parametrize("mass", ["consistent", "lumped"])
    @pytest.mark.parametrize("seed", range(9))
    def test_all_that_is_dosed_in_a_period_leaves(self, seed, mass):
        G, keywords = self.problem(seed)
        keywords["flow"][:, 9] += 1e-4  # a pipe that never moves has no periodic state
        doses = np.random.default_rng(seed).random(12)
        y = G.solve(**keywords, mass=mass, flux={2: doses})
        net = np.zeros((12, G.n_vertices))
        for flow, (tail, head) in zip(keywords["flow"].T, G.edges, strict=True):
            net[:, tail] -= flow
            net[:, head] += flow
        assert (np.maximum(net, 0) * y.at_vertices()[1:]).sum() == pytest.approx(doses.sum(), 1e-9)
        assert y.values.min() >= -1e-12

    @pytest.mark.parametrize("seed", range(12))
    def test_nothing_leaves_the_range_of_the_data(self, seed):
        G, keywords = self.problem(seed)
        rng = np.random.default_rng(seed)
        keywords |= {"time": gp.TimeGrid(12, 12), "potential": keywords["capacity"] * (seed % 2)}
        y = G.solve(
            **keywords,
            dirichlet={0: rng.integers(0, 2, 12)},
            storage={1: 0.5},
            initial=lambda p: p.s < p.length / 2,
        )
        assert y.values.min() >= -1e-12
        assert y.values.max() <= 1 + 1e-12

    @pytest.mark.parametrize("order", [1, 2])
    @pytest.mark.parametrize("diffusion", [0, 1e-3])
    def test_the_integral_in_a_ring_is_what_was_dosed(self, order, diffusion):
        G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 0)], [1.0, 2.0, 0.5])
        flow = np.array([0, 0.02, -3, 0, 1e-4, 0.4, -0.02, 0])[:, None] * np.ones(3)
        y = G.solve(
            flow=flow, diffusion=diffusion, flux={0: 1.0}, time=gp.TimeGrid(8, 8, order=order)
        )
        assert y.integral() == pytest.approx(np.arange(9), abs=1e-11)

    def test_the_decay_in_a_ring_equals_the_dose_though_the_flow_reverses(self):
        G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 0)], [1.0, 2.0, 0.5])
        flow = np.repeat([0.02, -0.02], 12)[:, None] * np.ones(3)
        time = gp.TimeGrid(24, 24, periodic=True)
        y = G.solve(flow=flow, diffusion=0, flux={0: 1.0}, potential=1e-3, time=time)
        assert y.integral()[1:].mean() == pytest.approx(1000, 1e-9)

    @pytest.mark.parametrize("rows", ["steps", "times"])
    def test_a_tank_keeps_its_mass(self, rows):
        G = gp.MetricGraph.from_edges([("in", "tank"), ("tank", "out")])
        flow = np.array([[2.0, 0], [1, 2], [0, 1], [3, 1]])
        volumes = np.array([1.0, 3, 2, 1, 3])
        y = G.solve(
            flow=flow,
            diffusion=0,
            capacity=0,
            storage={"tank": volumes[: 4 if rows == "steps" else 5]},
            dirichlet={"in": 1},
            time=gp.TimeGrid(4, 4),
        ).at_vertices(["tank"])[:, 0]
        assert np.diff(volumes * y) == pytest.approx(flow[:, 0] - flow[:, 1] * y[1:])

    def test_a_closed_pump_passes_nothing(self):
        G = gp.MetricGraph.from_edges([("a", "b"), ("b", "c"), ("c", "d")])
        flow = np.array([[0.0, 0, 0], [0, 0, 1], [0, 0, 0]])
        y = G.solve(
            flow=flow, diffusion=0, capacity=[1, 0, 1], flux={"b": 1}, time=gp.TimeGrid(3, 3)
        )
        assert not y.at_vertices(["c", "d"]).any()

    def test_a_dose_into_still_water_reaches_the_outlet(self):
        G = gp.MetricGraph.from_edges([("pump", "tap")])
        flow, dose = np.r_[0.0, np.ones(399)][:, None], np.r_[100.0, np.zeros(399)]
        y = G.solve(flow=flow, diffusion=0, flux={"pump": dose}, time=gp.TimeGrid(4, 400))
        assert 0.01 * y.at_vertices(["tap"])[2:].sum() == pytest.approx(1, 1e-9)

    @pytest.mark.parametrize("order", [1, 2])
    @pytest.mark.parametrize("intervals", [1, 16])
    @pytest.mark.parametrize("trickle", [1e-7, 1e-5])
    def test_a_trickle_adds_only_its_share_of_the_age(self, order, intervals, trickle):
        G = gp.MetricGraph.from_edges([("a", "tee"), ("idle", "tee"), ("tee", "b")], [100, 1000, 9])
        area = np.array([0.008, 0.07, 0.008])
        flow = [5e-3, trickle, 5e-3 + trickle]
        time = gp.TimeGrid(86400, 288, order=order)
        age = G.solve(area, flow=flow, diffusion=0, capacity=area, time=time, intervals=intervals)
        assert age[-1].at_vertices(["tee"])[0] == pytest.approx(
            (0.8 + trickle * 86400) / flow[2], 0.01
        )

    @pytest.mark.parametrize("time", [None, gp.TimeGrid(50, 5), gp.TimeGrid(50, 50, order=2)])
    @pytest.mark.parametrize(
        ("reaction", "most"), [({1: 1.0}, 1e-9), ("y / (1 + y)", 1e-9), ("y**2", 1e-3)]
    )
    def test_a_reaction_empties_a_slow_branch(self, time, reaction, most):
        G = gp.MetricGraph.from_edges([("works", "j"), ("j", "slow"), ("j", "main")])
        flow = [1, 1e-4, 1 - 1e-4]
        y = G.solve(flow=flow, diffusion=0, dirichlet={"works": 1.0}, reaction=reaction, time=time)
        last = y[-1] if time else y
        assert abs(last.at_vertices(["slow"])[0]) < most
        assert last.min() > (-1e-3 if time and time.order == 2 else -1e-12)
