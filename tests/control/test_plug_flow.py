"""Controls, placements and fits on plug flow without a mesh."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, lsq_linear

import graphpde as gp
from graphpde.control.placement.exchange import Effort
from tests.helpers.parcels import random_flow

STEPS = 12


def problem(seed, periodic=False, hold=1):
    G, keywords = random_flow(seed, STEPS, whole=False)
    keywords["time"] = gp.TimeGrid(STEPS, STEPS, periodic=periodic, hold=hold)
    return G, keywords | ({} if periodic else {"initial": lambda p: p.s})


def replayed(G, keywords, kind, labels, control):
    """Return the state in which a control is plain data."""
    name = "flux" if kind == "neumann" else "dirichlet"
    given = dict(keywords[name])
    for label, values in zip(labels, control.T, strict=True):
        given[label] = given.get(label, 0) + values
    return G.solve(**keywords | {name: given})


def responses(G, keywords, kind, labels, taps):
    """Return the values at some taps without control, and their dense matrix by the controls."""
    hold = keywords["time"].hold
    units = (
        np.eye(STEPS // hold * len(labels)).reshape(-1, STEPS // hold, len(labels)).repeat(hold, 1)
    )
    base, *others = (
        replayed(G, keywords, kind, labels, x).at_vertices(taps)[1:].ravel()
        for x in (0 * units[0], *units)
    )
    return base, (np.array(others) - base).T


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("kind", "hold"), [("neumann", 1), ("neumann", 3), ("dirichlet", 2)])
def test_readings_are_met_as_by_dense_least_squares(kind, hold, periodic, tmp_path):
    G, keywords = problem(hold, periodic, hold)
    labels, taps = [1, 4] if kind == "neumann" else [4, 5], [2, 3, 6]
    readings = np.random.default_rng(0).uniform(0, 3, (STEPS, 3))
    sensors = dict(zip(taps, readings.T, strict=True))
    r = G.control_problem(
        kind, beta=0.01, controls=labels, sensors=sensors, bounds=(0, 2), **keywords
    ).solve()
    base, matrix = responses(G, keywords, kind, labels, taps)
    rows = np.vstack([matrix, np.sqrt(0.01 * hold) * np.eye(matrix.shape[1])])
    best = lsq_linear(
        rows, np.r_[readings.ravel() - base, np.zeros(matrix.shape[1])], (0, 2), "bvls"
    )
    assert r.objective == pytest.approx(best.cost, 1e-8)
    assert_allclose(r.control, best.x.reshape(-1, 2).repeat(hold, 0), atol=1e-6)
    assert_allclose(
        replayed(G, keywords, kind, labels, r.control).values, r.state.values, atol=1e-10
    )
    adjoint = -r.adjoint.at_vertices(labels) if kind == "neumann" else r.adjoint.flux(labels)
    wanted = adjoint[1:].reshape(-1, hold, 2).mean(axis=1).repeat(hold, 0) / 0.01
    assert_allclose(wanted.clip(0, 2), r.control, atol=1e-5)
    r.save(tmp_path / "r.gpde")
    for other in gp.load(tmp_path / "r.gpde"), pickle.loads(pickle.dumps(r)):
        assert other.problem.solve().objective == pytest.approx(r.objective, 1e-10)
        assert_allclose(other.adjoint.integral(), r.adjoint.integral())
        assert_allclose(other.control, r.control)


def test_the_adjoint_in_a_pipe_is_the_worth_of_the_water_there():
    G = gp.MetricGraph.from_edges([("in", "out")], [3.0])
    keywords = {"flow": 1, "diffusion": 0, "potential": 0.5, "intervals": "exact"}
    r = G.neumann_control(
        1, controls=["in"], target=None, state_cost={"out": 1}, time=gp.TimeGrid(8, 8), **keywords
    )
    assert r.adjoint[1].at(0, 1.2) == pytest.approx(np.exp(-0.5 * 1.8))
    assert r.adjoint[7].at(0, 0.5) == 0


def test_inputs_and_sparsity():
    G, keywords = problem(0)
    keywords |= {"sensors": {3: 2.0}, "sparsity": 0.1}
    single = G.neumann_control(0.1, controls=[4], **keywords)
    shaped = G.neumann_control(0.1, controls=[4, 5], inputs={"one": {4: 1.0, 5: 0.0}}, **keywords)
    assert_allclose(shaped.control, single.control, atol=1e-7)


class TestLeastDose:
    def keywords(self, periodic=True, hold=2, intervals="exact"):
        edges = [(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (5, 3), (3, 6)]
        G = gp.MetricGraph.from_edges(edges, [1, 2, 1.5, 0.7, 2, 1, 3])
        flow = np.outer(1 + 0.6 * np.sin(np.arange(STEPS)), [6, 3, 2, 2, 1.5, 1, 1])
        time = gp.TimeGrid(STEPS, STEPS, periodic=periodic, hold=hold)
        equation = {"flow": flow, "diffusion": 0, "potential": 0.4, "time": time}
        equation |= {"intervals": intervals, "flux": {}, "dirichlet": {0: 0.1}}
        bounds = dict.fromkeys([2, 3, 5, 6], 0.2), dict.fromkeys([2, 3, 5, 6], 4.0)
        prices = {"target": None, "control_cost": 1, "bounds": (0, None), "state_bounds": bounds}
        return G, equation | ({} if periodic else {"initial": 1.0}), prices

    @pytest.mark.parametrize("intervals", ["exact", 3])
    @pytest.mark.parametrize(("periodic", "hold"), [(True, 2), (False, 1)])
    def test_it_is_that_of_the_whole_programme(self, periodic, hold, intervals):
        G, equation, prices = self.keywords(periodic, hold, intervals)
        r = G.neumann_control(0, controls=[1, 3], **equation, **prices)
        base, matrix = responses(G, equation, "neumann", [1, 3], [2, 3, 5, 6])
        best = linprog(
            np.full(matrix.shape[1], hold),
            np.vstack([-matrix, matrix]),
            np.r_[base - 0.2, 4 - base],
        )
        assert r.objective == pytest.approx(best.fun, 1e-7)
        assert "HiGHS's simplex method" in r.methods
        assert "interior point" not in r.methods
        assert r.gap <= 1e-8
        assert r.problem.solve(method="interior-point").objective == pytest.approx(best.fun, 1e-7)

    def test_a_tap_that_no_booster_reaches_is_named(self):
        G, equation, prices = self.keywords()
        with pytest.raises(gp.ProblemError, match="infeasible.*around the node 5 at t="):
            G.neumann_control(0, controls=[2], **equation, **prices)

    @pytest.mark.parametrize("by_programmes", [False, True])
    def test_the_best_boosters_and_their_runners_up(self, by_programmes, monkeypatch, tmp_path):
        G, equation, prices = self.keywords()
        if by_programmes:
            monkeypatch.setattr("graphpde.control.placement.programme._MOST_CONTROLS", 0)
            monkeypatch.setattr(
                "graphpde.control.placement.by_programmes.ByProgrammes.effort",
                Effort(0, 4, 0, 1, 5, 1e-4),
            )
        values = {}
        for pair in combinations(range(1, 7), 2):
            try:
                values[pair] = G.neumann_control(
                    0, controls=list(pair), **equation, **prices
                ).objective
            except gp.ProblemError:
                continue
        r = G.place_controls(2, 0, **equation, **prices)
        assert r.objective == pytest.approx(min(values.values()))
        assert len(r.runners_up) >= 2
        for labels, objective in r.runners_up:
            assert objective == pytest.approx(values[labels])
        r.save(tmp_path / "r.gpde")
        assert gp.load(tmp_path / "r.gpde").runners_up == r.runners_up
        assert pickle.loads(pickle.dumps(r)).runners_up == r.runners_up

    def test_a_sweep_over_the_decay(self):
        G, equation, prices = self.keywords()
        P = G.control_problem("neumann", beta=0, controls=[1, 3], **equation, **prices)
        found = gp.sweep(P, scenarios=[{"potential": x} for x in (0.3, 0.4)])
        assert found.rows[1].objective == pytest.approx(P.solve().objective)
        assert found.rows[0].objective < found.rows[1].objective


class TestSources:
    def readings(self, sensors):
        edges = [(0, 1), (1, 2), (2, 3), (2, 4), (3, 5), (4, 6)]
        G = gp.MetricGraph.from_edges(edges, [2, 2, 1, 1.5, 1, 1])
        keywords = {"flow": [2, 2, 1, 1, 1, 1], "diffusion": 0, "intervals": "exact"}
        keywords["time"] = gp.TimeGrid(STEPS, STEPS)
        y = G.solve(flux={3: np.arange(STEPS) == 3}, **keywords)
        return G, keywords | {"sensors": {x: y.at_vertices([x])[1:, 0] for x in sensors}}

    def test_a_spill_is_found_and_a_tie_is_told(self, caplog):
        G, keywords = self.readings([5, 6])
        r = G.place_controls(1, 1e-9, bounds=(0, None), **keywords)
        assert {r.controls, r.runners_up[0].controls} == {(3,), (5,)}
        assert r.runners_up[1].objective > 0.1
        assert "the readings hardly tell" in caplog.text

    def test_one_more_sensor_settles_it(self, caplog):
        G, keywords = self.readings([3, 5, 6])
        r = G.place_controls(1, 1e-9, bounds=(0, None), **keywords)
        assert r.controls == (3,)
        assert_allclose(r.control[:, 0], np.arange(STEPS) == 3, atol=1e-6)
        assert not caplog.text


@pytest.mark.parametrize("periodic", [False, True])
class TestRates:
    def test_a_fit_finds_the_decay_in_the_pipes_and_the_tank(self, periodic):
        G, keywords = problem(1, periodic)
        y = G.solve(**keywords)
        guess = {"potential": 3 * keywords["potential"], "robin": {1: 0.15, 3: 0.1}}
        sensors = {x: y.at_vertices([x])[1:, 0] for x in (1, 3, 6)}
        fit = G.fit(["potential", "robin"], sensors=sensors, **keywords | guess)
        assert fit.factors == pytest.approx({"potential": 1 / 3, "robin": 2}, 1e-5)
        assert_allclose(G.solve(**keywords | fit.coefficients).values, y.values, atol=1e-5)
        assert_allclose(pickle.loads(pickle.dumps(fit)).state.values, fit.state.values)

    @pytest.mark.parametrize("name", ["potential", "source"])
    def test_sensitivities_are_those_of_differences(self, periodic, name):
        G, keywords = problem(2, periodic)
        P = G.control_problem(
            "neumann", beta=0.1, controls=[4], sensors={6: 2.0, 1: 0.0}, **keywords
        )
        change = np.random.default_rng(0).random(G.n_edges) * keywords["capacity"]
        ahead, behind = (
            P.solve(**{name: keywords[name] + x * change}).objective for x in (1e-5, -1e-5)
        )
        assert P.solve().sensitivity(name) @ change == pytest.approx((ahead - behind) / 2e-5, 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda G, x: G.neumann_control(1, controls=[4], **x), "give target=None"),
        (lambda G, x: G.distributed_control(1, sensors={3: 1}, **x), "at vertices only"),
        (lambda G, x: G.neumann_control(1, controls=[4], final=1, **x), "final= does not go"),
        (
            lambda G, x: G.neumann_control(1, controls=[4], sensors={3: 1}, solver="minres", **x),
            "no matrices",
        ),
        (
            lambda G, x: G.neumann_control(1, controls=[4], sensors={3: 1}, **x).sensitivity(
                "length"
            ),
            "no derivative",
        ),
        (lambda G, x: G.fit("capacity", sensors={3: 1}, **x), "no derivative by the capacity"),
    ],
)
def test_what_needs_a_mesh_is_refused(call, message):
    with pytest.raises(gp.ProblemError, match=f"{message}.*give a number of intervals"):
        call(*problem(0))
