"""Controls and fits of systems, and their results as files, tables and sweeps."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import curve_fit

import graphpde as gp
from graphpde import Species, TimeGrid
from graphpde.systems import marching
from graphpde.systems.control import Steering

G = gp.MetricGraph.from_networkx(nx.krackhardt_kite_graph())
TIME = TimeGrid(12, 12, order=2)


def sir(**changes):
    species = {
        "S": Species("-b*S*neighbours(I) - u*S", initial=0.98),
        "I": Species("b*S*neighbours(I) - g*I", initial=lambda p: 0.02 + 0 * p.s),
    }
    return G.system(species, {"b": 0.15, "g": 0.2, "u": 0.0} | changes, on="vertices")


def binding():
    species = {
        "A": Species("u - k*A*B", initial=1, diffusion=0.3, dirichlet={1: 0.5}),
        "B": Species("-k*A*B + u*B", initial=lambda p: p.s, diffusion=0.1, flow=[1, -1, 0.5]),
    }
    return gp.datasets.star(3).system(species, {"k": 2.0, "u": 0.1}, intervals=3)


@pytest.mark.parametrize("checkpoints", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("system", "names", "by", "cost"),
    [
        (sir(), ["u", "b"], "vertex", "I*neighbours(S) + u**2*t"),
        (binding(), ["u"], "edge", "A*B"),
        (binding(), ["k", "u"], "vertex", "A**2"),
        (binding().replace(k=3e3), ["u"], None, "B"),
    ],
)
def test_the_adjoint_is_exact(system, names, by, cost, order, checkpoints, monkeypatch):
    monkeypatch.setattr(marching, "fits", lambda _: not checkpoints)
    time = TimeGrid(1, 10, order=order, hold=2)
    steering = Steering(system._statement, time, names, by, {"cost": cost, "final_cost": cost})
    control, change = 0.1 * np.random.default_rng(0).random((2, np.prod(steering.shape)))
    ahead, behind = (steering.evaluate(control + x * change)[0] for x in (1e-3, -1e-3))
    assert steering.evaluate(control)[1]() @ change == pytest.approx((ahead - behind) / 2e-3, 1e-6)


class TestControl:
    def test_a_regulator_has_the_cost_of_riccatis_equation(self):
        system = G.system({"x": Species("u", initial=1)}, {"u": 0}, on="vertices")
        r = system.control("u", "x**2 + u**2", time=TimeGrid(2, 40, order=2))
        assert r.objective == pytest.approx(10 * np.tanh(2), 1e-3)
        assert r.controls == ("u",)
        assert_allclose(
            r.control[:, 0], -np.sinh(1.975 - r.state.times[:-1]) / np.cosh(2), atol=1e-3
        )

    @pytest.mark.parametrize("cost", ["I + 4*u**2", "I"])
    def test_a_budget_is_spent_as_by_scipy(self, cost):
        time, groups = TimeGrid(12, 12, order=2, hold=4), {x: x < 5 for x in G}
        r = sir().control("u", cost, by=groups, bounds=(0, 0.1), budget=3, time=time)
        steering = Steering(sir()._statement, time, "u", groups, {"cost": cost, "final_cost": None})
        left = {"type": "ineq", "fun": lambda x: 3 - 20 * x.sum()}
        best = optimize.minimize(
            lambda x: steering.evaluate(x)[0],
            np.zeros(6),
            bounds=[(0, 0.1)] * 6,
            constraints=left,
            tol=1e-10,
        )
        assert r.objective == pytest.approx(best.fun, 1e-7)
        assert 5 * r.control.sum() == pytest.approx(3)
        assert r.controls == (True, False)

    def test_the_control_replayed_gives_the_state_and_is_saved(self, tmp_path):
        r = sir().control("u", "I + 4*u**2", by="vertex", bounds=(0, {3: 0.05}), time=TIME)
        assert r.control[:, 3].max() == 0.05 < r.control.max()
        assert_allclose(sir(u=r.control).solve(TIME)["I"].values, r.state["I"].values, atol=1e-10)
        assert (
            sir()
            .control(
                "u", "I + 4*u**2", by="vertex", bounds=(0, {3: 0.05}), time=TIME, initial=r.control
            )
            .iterations
            == 0
        )
        r.save(tmp_path / "r.gpde")
        for other in gp.load(tmp_path / "r.gpde"), pickle.loads(pickle.dumps(r)):
            assert other.to_pandas().equals(r.to_pandas())
            assert_allclose(other.state.system.solve(TIME)["I"].values, r.state["I"].values)
        r.plot_controls(tmp_path / "controls.png", [0, 3])

    def test_an_unconverged_search_is_an_error(self):
        with pytest.raises(gp.ConvergenceError, match="after 1 step") as caught:
            sir().control("u", "I + 4*u**2", by="vertex", time=TIME, max_iterations=1)
        assert caught.value.result.control.shape == (12, 10)

    @pytest.mark.parametrize(
        ("name", "more", "message"),
        [
            ("v", {}, "no parameter 'v' to control"),
            ("u", {"cost": "J"}, "cost, at character 1"),
            ("u", {"bounds": (1, 0)}, "cross"),
            ("u", {"bounds": (0, [1, 2])}, "bounds must be numbers"),
            ("u", {"bounds": (1, 2), "budget": 1}, "more than the budget"),
        ],
    )
    def test_bad_problems(self, name, more, message):
        with pytest.raises(gp.ProblemError, match=message):
            sir().control(name, **{"cost": "I", "time": TIME} | more)


class TestFit:
    def test_case_counts_give_the_rates_with_their_errors(self, tmp_path):
        cases = sir().solve(TIME).totals["I"] + np.random.default_rng(0).normal(0, 0.01, 13)
        fit = sir(b=0.08, g=0.4).fit(
            ["b", "g"], totals={"I": pd.Series(cases, TIME.times)}, time=TIME
        )
        found, covariance = curve_fit(
            lambda _, b, g: sir(b=b, g=g).solve(TIME).totals["I"], TIME.times, cases, [0.15, 0.2]
        )
        best, errors = (
            dict(zip("bg", x, strict=True)) for x in (found, covariance.diagonal() ** 0.5)
        )
        for name, right in best.items():
            error = fit.errors[name] / fit.factors[name] * right
            assert fit.coefficients[name] == pytest.approx(right, rel=1e-5)
            assert error == pytest.approx(errors[name], rel=0.1)
        fit.save(tmp_path / "fit.gpde")
        for other in gp.load(tmp_path / "fit.gpde"), pickle.loads(pickle.dumps(fit)):
            assert other.coefficients == fit.coefficients
            other.plot(tmp_path / "fit.png")

    def test_groups_of_a_parameter_that_changes_in_time(self):
        seasons = 0.1 + 0.05 * np.sin(np.arange(12))[:, None]
        y = sir(b=seasons * np.repeat([2, 1], 5)).solve(TIME)["I"].to_pandas()
        halfway = ((y + y.shift()) / 2).set_axis(y.index - 0.5).iloc[1:]
        fit = sir(b=seasons).fit(
            "b", np.arange(10) // 5, sensors={"I": halfway[[0, 4, 8]]}, time=TIME
        )
        assert fit.factors["b"] == pytest.approx({0: 2, 1: 1}, 1e-6)
        assert_allclose(sir(**fit.coefficients).solve(TIME)["I"].values, y, atol=1e-7)

    def test_a_diffusion_and_an_initial_value(self):
        def system(**parameters):
            species = {"c": Species("-c**2", initial="start", diffusion="D", flux={1: 1})}
            return gp.datasets.star(3).system(species, parameters, intervals=3)

        time = TimeGrid(1, 5)
        sensors = {"c": system(D=0.5, start=1).solve(time)["c"].to_pandas()}
        fit = system(D=1, start=0.7).fit(["D", "start"], sensors=sensors, time=time)
        assert fit.coefficients == pytest.approx({"D": 0.5, "start": 1}, 1e-6)


class TestResults:
    def test_tables_graphs_and_pictures(self, tmp_path):
        y = sir().solve(TIME)
        assert y.to_pandas().loc[(5.0, 3), "I"] == y["I"][5].at_vertices([3])[0]
        assert y.to_networkx(5).nodes[3]["S"] == y["S"][5].at_vertices([3])[0]
        assert len(y.plot().lines) == 2
        y.export(tmp_path / "y.csv")
        assert_allclose(pd.read_csv(tmp_path / "y.csv")["I"], y.to_pandas()["I"])
        with pytest.raises(KeyError, match="no species 'J'"):
            y["J"]

    @pytest.mark.parametrize("record", [None, [2, 1]])
    @pytest.mark.parametrize("system", [sir(b=lambda p: 0.1 + 0 * p.s), binding()])
    def test_a_state_is_saved_with_its_formulas(self, system, record, tmp_path):
        time = TimeGrid(1, 4)
        y = system.solve(time, record=record)
        y.save(tmp_path / "y.gpde")
        for other in gp.load(tmp_path / "y.gpde"), pickle.loads(pickle.dumps(y)):
            assert other.to_pandas().equals(y.to_pandas())
            for name, field in other.system.solve(time).items():
                assert_allclose((2 * y[name]).at_vertices([1]), 2 * field.at_vertices([1]))

    def test_a_function_of_the_time_must_be_passed_again(self, tmp_path):
        sir(b=lambda p: 0.01 * p.t).solve(TIME).save(tmp_path / "y.gpde")
        with pytest.raises(gp.ProblemError, match="parameter 'b', .*pass it again"):
            gp.load(tmp_path / "y.gpde").system.solve(TIME)

    @pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(2)])
    def test_a_sweep_reports_each_case(self, executor):
        found = gp.sweep(sir(), b=[0.1, 50], g=[0.2, lambda p: 0.3], time=TIME, executor=executor)
        found = pickle.loads(pickle.dumps(found))
        assert found[1]["final I"] == sir(b=0.1, g=0.3).solve(TIME).totals["I"][-1]
        assert "far too long" in found.to_pandas()["error"][2]
        assert len(found.plot().lines) == 2
