"""Plug flow in time without a mesh, against closed forms and against drops followed one by one."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphpde as gp
from graphpde.equations.transport import routing
from tests.helpers.parcels import DOSED, TANK, WORKS, by_drops, drop, random_flow

PLUG = {"intervals": "exact", "diffusion": 0}


def pipe(length=1.0):
    return gp.MetricGraph.from_edges([("in", "out")], [length])


def without_reactions(keywords):
    return keywords | {"potential": 0, "source": 0, "robin": 0}


def mass(y, keywords):
    """Return the mass in the pipes at each time."""
    return np.array([x.function.along_edges(x.function.evaluate) for x in y]) @ keywords["capacity"]


def repeated(keywords, periods):
    """Return a periodic problem as one that runs for so many periods."""
    time = keywords["time"]

    def tiled(data):
        if isinstance(data, dict):
            return {x: np.tile(y, periods) if np.ndim(y) else y for x, y in data.items()}
        return np.tile(data, (periods, 1)) if np.ndim(data) == 2 else data

    longer = gp.TimeGrid(periods * time.end, periods * time.steps)
    return {name: tiled(data) for name, data in keywords.items()} | {"time": longer}


class TestClosedForms:
    def test_a_front_arrives_after_its_travel_time_and_stays_sharp(self):
        y = pipe(2.5).solve(
            **PLUG, flow=1, potential=0.4, dirichlet={"in": 1}, time=gp.TimeGrid(5, 5)
        )
        assert_allclose(y.at_vertices(["out"])[:, 0], np.exp(-1) * np.array([0, 0, 0, 0.5, 1, 1]))
        s = np.array([0.3, 1.99, 2.01])
        assert_allclose(y[2].at(0, s), np.exp(-0.4 * s) * (s < 2))
        assert y[2].integral() == pytest.approx((1 - np.exp(-0.8)) / 0.4)
        assert y[-1].edge_flux()[0] == pytest.approx(1 - np.exp(-1))

    def test_water_that_turns_back_leaves_in_the_reverse_order(self):
        flow = np.array([[1.0], [1], [0], [-1], [-1], [-1]])
        doses = {"in": [3.0, 5, 0, 0, 0, 0]}
        y = pipe(10).solve(**PLUG, flow=flow, flux=doses, initial=1, time=gp.TimeGrid(6, 6))
        assert_allclose(y.at_vertices(["in"])[1:, 0], [3, 5, 5, 5, 3, 1])

    def test_a_trickle_adds_only_its_share_of_the_age(self):
        G = gp.MetricGraph.from_edges([("a", "tee"), ("idle", "tee"), ("tee", "b")], [100, 1000, 9])
        area = np.array([0.008, 0.07, 0.008])
        flow = [5e-3, 1e-7, 5e-3 + 1e-7]
        age = G.solve(area, **PLUG, flow=flow, capacity=area, time=gp.TimeGrid(86400, 288))
        assert age[-1].at_vertices(["tee"])[0] == pytest.approx((0.8 + 1e-7 * 86250) / flow[2])

    def test_a_tank_follows_its_differential_equation_with_any_step(self):
        G = gp.MetricGraph.from_edges([("in", "tank"), ("tank", "out")])
        time = gp.TimeGrid(6, 3)
        y = G.solve(
            **PLUG,
            flow=2,
            capacity=0,
            storage={"tank": 5},
            robin={"tank": 1},
            dirichlet={"in": 3},
            time=time,
        )
        assert_allclose(y.at_vertices(["tank"])[:, 0], 2 * (1 - np.exp(-0.6 * time.times)))
        means = 2 + np.diff(np.exp(-0.6 * time.times)) / 0.6
        assert_allclose(y.at_vertices(["out"])[1:, 0], means)

    def test_a_tank_that_runs_dry_and_fills_again_keeps_the_range(self):
        G = gp.MetricGraph.from_edges([("in", "tank"), ("tank", "out")])
        flow = np.array([[0.0, 2], [0, 0], [1, 0], [0, 3]])
        y = G.solve(
            **PLUG,
            flow=flow,
            capacity=0,
            storage={"tank": [2.0, 0, 0, 1]},
            dirichlet={"in": 1},
            initial=4,
            time=gp.TimeGrid(4, 4),
        )
        assert_allclose(y.at_vertices(["tank", "out"])[1:], [[4, 4], [4, 4], [1, 4], [1, 1]])

    def test_a_loop_through_a_pump_that_is_flushed_many_times_in_a_step(self):
        G = gp.MetricGraph.from_edges([("in", "a"), ("a", "b"), ("b", "a"), ("b", "out")])
        keywords = {"flow": [1, 100, 99, 1], "capacity": [1, 0, 1, 1], "potential": [0, 0, 2, 0]}
        y = G.solve(**PLUG, **keywords, dirichlet={"in": 1}, time=gp.TimeGrid(200, 20))
        assert y[-1].at_vertices(["out"])[0] == pytest.approx(1 / (100 - 99 * np.exp(-2 / 99)))

    def test_a_dose_into_still_water_leaves_with_the_next_flow(self):
        flow = np.array([[0.0], [0], [2], [2], [0]])
        y = pipe(2).solve(**PLUG, flow=flow, flux={"in": [1.0, 2, 0, 0, 7]}, time=gp.TimeGrid(5, 5))
        assert_allclose(y.at_vertices(["out"])[1:5, 0], [0, 0, 0, 1.5])

    def test_traces_of_flow_are_stagnant(self):
        G = gp.MetricGraph.from_edges([("a", "b"), ("b", "c")], [100.0, 100.0])
        flow = np.array([[1.0, 1.0], [1e-12, -1e-12]])
        y = G.solve(**PLUG, flow=flow, initial=1.0, flux={"a": [1.0, 0.0]}, time=gp.TimeGrid(2, 2))
        assert_allclose(y.at_vertices()[-1], 1)

    def test_a_steady_state_stays(self):
        G, keywords = random_flow(0, changing=False, whole=False)
        steady = {x: keywords[x] for x in ("potential", "source")} | PLUG | {"dirichlet": {0: 1.0}}
        steady["flow"] = np.random.default_rng(1).uniform(0.5, 2, G.n_edges)
        start = G.solve(**steady)
        y = G.solve(**steady, capacity=keywords["capacity"], initial=start, time=gp.TimeGrid(3, 7))
        assert_allclose(y.at_vertices(), np.tile(start.at_vertices(), (8, 1)), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
class TestRandomFlows:
    def test_the_values_are_those_of_single_drops(self, seed):
        G, keywords = random_flow(seed, changing=bool(seed % 2))
        slopes = np.arange(G.n_edges) - 3.0
        start = G.field(lambda p: 1 + slopes[p.edge] * p.s / p.length, intervals=1)
        y = G.solve(**keywords, initial=start)

        def initial(edge, share):
            return start.at(edge, share * G.lengths[edge])

        values, leaving = by_drops(G, keywords, initial, start.at_vertices())
        assert_allclose(y.at_vertices(), values, atol=1e-9)
        for step, edge in np.ndindex(10, G.n_edges):
            if volume := keywords["capacity"][edge] * G.lengths[edge]:
                origin, factor, constant = drop(G, keywords, initial, edge, 0.37 * volume, step)
                right = constant + (factor * leaving[origin] if origin else 0)
                assert y[step].at(edge, 0.37 * G.lengths[edge]) == pytest.approx(right, abs=1e-9)

    def test_the_mass_balances(self, seed):
        G, keywords = random_flow(seed, steps=15, whole=False)
        keywords = without_reactions(keywords) | {"flux": 0, "initial": lambda p: p.s}
        y = G.solve(**keywords)
        flow, values = keywords["flow"], y.at_vertices()
        net = np.zeros((15, G.n_vertices))
        for edge, (a, b) in enumerate(G.edges):
            net[:, a] -= flow[:, edge]
            net[:, b] += flow[:, edge]
        demands = np.delete(np.maximum(net, 0) * values[1:], [WORKS, TANK], axis=1).sum(axis=1)
        volumes = keywords["storage"][TANK]
        total = mass(y, keywords) + np.r_[volumes, volumes[-1] + net[-1, TANK]] * values[:, TANK]
        assert_allclose(np.diff(total), y.flux([WORKS])[1:, 0] - demands, atol=1e-11)
        stored = np.diff(mass(y, keywords)) + volumes * np.diff(values[:, TANK])
        assert_allclose(stored, y.flux()[1:].sum(axis=1), atol=1e-11)
        assert values.min() >= 0
        assert values.max() <= G.lengths.max()

    def test_flipping_the_edges_and_changing_the_units_changes_nothing(self, seed):
        G, keywords = random_flow(seed, whole=False)
        flipped = gp.MetricGraph.from_edges(
            [(b, a) for a, b in G.edges], G.lengths, vertices=range(7)
        )
        rates = {x: 1e-3 * keywords[x] for x in ("potential", "source")}
        rates |= {x: {v: 1e-3 * y for v, y in keywords[x].items()} for x in ("robin", "flux")}
        rates |= {"flow": -1e-3 * keywords["flow"], "time": gp.TimeGrid(9000, 9)}
        assert_allclose(flipped.solve(**keywords | rates).values, G.solve(**keywords).values, 1e-10)

    def test_a_run_goes_on_from_its_last_state(self, seed):
        G, keywords = random_flow(seed, whole=False)
        del keywords["flux"][DOSED]
        once = G.solve(**keywords)
        twice = G.solve(**repeated(keywords, 2))
        assert_allclose(G.solve(**keywords, initial=once[-1]).values, twice.values[9:], 1e-10)

    def test_a_period_is_the_limit_of_a_long_run(self, seed):
        G, keywords = random_flow(seed, changing=bool(seed % 2), whole=False)
        keywords["flow"][:, 7] *= 0.02  # this pipe holds the water of many periods
        long = G.solve(**repeated(keywords, 40))[-10:]
        y = G.solve(**keywords | {"time": gp.TimeGrid(9, 9, periodic=True)})
        assert_allclose(y.values, long.values, atol=1e-7)
        assert_allclose(mass(y, keywords), mass(long, keywords), 1e-6)


class TestPeriods:
    def test_the_decay_in_a_closed_ring_equals_the_dose(self):
        G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 0)], [1.0, 2.0, 0.5])
        flow = np.repeat([0.02, -0.02], 12)[:, None] * np.ones(3)
        time = gp.TimeGrid(24, 24, periodic=True)
        y = G.solve(**PLUG, flow=flow, flux={0: 1.0}, potential=1e-3, time=time)
        assert y.integral()[1:].mean() == pytest.approx(1000, 1e-4)  # a mean over 24 times only

    @pytest.mark.parametrize("sign", [1, -1])
    def test_the_age_in_a_pipe_that_takes_a_million_periods(self, sign):
        flow = sign * np.array([[1.5e-6], [0.5e-6]])
        y = pipe(2).solve(1, **PLUG, flow=flow, time=gp.TimeGrid(2, 2, periodic=True))
        assert_allclose(y.values.max(axis=1), 2e6, 1e-6)
        assert y[-1].at(0, 1.0) == pytest.approx(1e6, 1e-5)

    def test_a_closed_pipe_settles_where_source_and_decay_balance(self):
        y = pipe().solve(3, **PLUG, flow=0, potential=2, time=gp.TimeGrid(1, 2, periodic=True))
        assert_allclose([*y.values.ravel(), *y.integral()], 1.5)

    def test_a_ring_without_decay_has_no_periodic_state(self):
        G = gp.MetricGraph.from_edges([(0, 1), (1, 0)], [1.0, 2.0])
        with pytest.raises(gp.ProblemError, match="no unique periodic state"):
            G.solve(**PLUG, flow=0.7, time=gp.TimeGrid(2, 4, periodic=True))


class TestResults:
    def test_the_routes_are_found_once_for_the_same_flows(self, monkeypatch):
        G, keywords = random_flow(0)
        first = G.solve(**keywords)
        monkeypatch.setattr(routing, "_routed", None)
        G.solve(
            **keywords | {"potential": 0, "dirichlet": {6: 1.0}, "flow": keywords["flow"].copy()}
        )
        monkeypatch.undo()
        keywords["flow"][0] += 1
        assert abs(G.solve(**keywords).values - first.values).max() > 0.01

    def test_a_record_has_the_same_values(self):
        G, keywords = random_flow(1)
        y, some = G.solve(**keywords), G.solve(**keywords, record=[3, 0])
        assert_allclose(some.at_vertices([3, 0]), y.at_vertices([3, 0]))
        assert_allclose(some.flux([0]), y.flux([0]))
        assert some[-1].integral() == y[-1].integral()

    @pytest.mark.parametrize(
        "change", [lambda y: y, lambda y: 2 - y[1::3] / 4, lambda y: y[4], lambda y: y - y[0]]
    )
    def test_a_state_is_saved_and_pickled_whole(self, tmp_path, change):
        G, keywords = random_flow(2)
        y = change(G.solve(**keywords, initial=lambda p: p.s))
        y.save(tmp_path / "y.gpde")
        for other in gp.load(tmp_path / "y.gpde"), pickle.loads(pickle.dumps(y)):
            for read in (lambda x: x.values, lambda x: x.integral(), lambda x: x.at(2, 0.3)):
                assert_allclose(read(other), read(y), atol=1e-13)

    def test_arithmetic_with_numbers_reaches_into_the_pipes(self):
        G, keywords = random_flow(2)
        y = G.solve(**keywords)
        assert_allclose((2 - y[1::3] / 4).at(2, 0.3), 2 - y.at(2, 0.3)[1::3] / 4)
        assert_allclose((3 * y).flux(), 3 * y.flux())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"diffusion": 1e-3}, "no diffusion; give diffusion=0, or give a number of intervals"),
        ({"flow": None}, "only for plug flow; give flow="),
        ({"reaction": "y**2"}, "reaction= does not go with intervals='exact'"),
        ({"time": gp.TimeGrid(1, 2, order=2)}, "leave out order="),
        ({"capacity": [[1.0], [2.0]]}, "cannot change in time"),
        ({"capacity": 0, "potential": 1}, "has no capacity"),
        ({"potential": lambda p: p.s}, "constant on each edge"),
        ({"flow": 0, "flux": {"in": 1}}, "no flow ever carries it away"),
        ({"robin": {"out": -2}}, "negative robin"),
    ],
)
def test_what_needs_a_mesh_is_refused(change, message):
    with pytest.raises(gp.ProblemError, match=message):
        pipe().solve(**PLUG | {"flow": 1, "time": gp.TimeGrid(1, 2)} | change)


def test_a_loop_without_volume_or_inflow_is_refused():
    G = gp.MetricGraph.from_edges([("a", "b"), ("b", "a")])
    with pytest.raises(gp.ProblemError, match="t=0.5, water circles through"):
        G.solve(**PLUG, flow=1, capacity=0, time=gp.TimeGrid(1, 2))
