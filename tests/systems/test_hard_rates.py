"""Rates with poles or extreme stiffness, and parameters that change in time alone."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import wrightomega

import graphpde as gp
from graphpde import Species, TimeGrid

G = gp.MetricGraph.from_networkx(nx.path_graph(5))


@pytest.mark.parametrize("half", [1e-2, 1e-4])
@pytest.mark.parametrize(("order", "tol"), [(1, None), (2, None), (1, 1e-3), (1, 1e-5)])
def test_a_saturated_decay_stops_at_zero(half, order, tol):
    system = G.system({"x": Species("-x/(K + x)", initial=1)}, {"K": half}, on="vertices")
    time = TimeGrid(3, 30, order=order)
    found = system.solve(time, tol=tol)["x"].values[:, 0]
    right = half * wrightomega((1 - time.times) / half - np.log(half))
    assert_allclose(found, right, atol=time.step / 4)
    assert abs(found[-1]) < 1e-5


@pytest.mark.parametrize(("order", "steps"), [(1, 10), (1, 100), (2, 10), (2, 100)])
def test_robertsons_kinetics_takes_long_steps(order, steps):
    rates = {"x": "-0.04*x + 1e4*y*z", "y": "0.04*x - 1e4*y*z - 3e7*y**2", "z": "3e7*y**2"}
    species = {name: Species(rate, initial=float(name == "x")) for name, rate in rates.items()}
    found = G.system(species, on="vertices").solve(TimeGrid(10, steps, order=order))

    def slope(_, state):
        return [eval(rate, dict(zip(rates, state, strict=True))) for rate in rates.values()]

    right = solve_ivp(slope, (0, 10), [1, 0, 0], "Radau", rtol=1e-8, atol=1e-12).y[:, -1]
    assert_allclose([found[x].values[-1, 0] for x in rates], right, (1 / steps) ** order * 0.5)


TIME = TimeGrid(2, 8, order=2)


@pytest.mark.parametrize("on", ["vertices", "edges"])
@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize(
    "data", [TIME.times, list(TIME.times[1:] - 0.125), pd.Series([0.0, 2.0, 2.0], [0.0, 1.0, 2.0])]
)
def test_a_parameter_that_changes_in_time_alone(data, tol, on, tmp_path):
    y = G.system({"x": Species("k")}, {"k": data}, on=on).solve(TIME, tol=tol)
    y.save(tmp_path / "y.gpde")
    for other in y, gp.load(tmp_path / "y.gpde"), pickle.loads(pickle.dumps(y)):
        assert_allclose(other.system.solve(TIME, tol=tol)["x"].values[-1], 2, 1e-7)


def test_a_cost_without_a_minimum():
    with pytest.raises(gp.ConvergenceError, match="bound"):
        G.system({"x": Species("u")}, {"u": 0}, on="vertices").control(
            "u", "x", time=TimeGrid(1, 2)
        )


def test_a_table_of_times_and_vertices_is_a_parameter():
    table = pd.DataFrame([[0] * 5, range(5), range(5)], [0.0, 1.0, 2.0])
    y = G.system({"x": Species("k")}, {"k": table}, on="vertices").solve(TIME)
    assert_allclose(y["x"].values[-1], range(5))


def test_costs_that_are_not_smooth_are_named():
    line = gp.MetricGraph.from_edges([("a", "b")])
    system = line.system({"y": gp.Species("u/10 - y", initial=1)}, {"u": 0.3}, on="vertices")
    keywords = {"time": gp.TimeGrid(1, 4), "bounds": (-1, 1)}
    with pytest.raises(gp.ConvergenceError, match="kink"):
        system.control("u", "y + abs(u)", max_iterations=5, **keywords)
    with pytest.warns(gp.GraphWarning, match="comparison in the cost"):
        system.control("u", "(y > 0.5) + u**2", **keywords)


def test_an_unbounded_search_ends_with_advice():
    line = gp.MetricGraph.from_edges([("a", "b")])
    system = line.system({"y": gp.Species("-u*y", initial=1)}, {"u": 0.0}, on="vertices")
    with pytest.warns(gp.GraphWarning, match="costs nothing"):
        system.control("u", "y", time=gp.TimeGrid(1, 1))
    with pytest.raises(gp.ConvergenceError, match="bounds="):
        system.control("u", "-y", time=gp.TimeGrid(1, 2))


def test_a_control_with_too_long_steps_asks_only_for_shorter_ones():
    species = {
        "S": gp.Species("-9*S*neighbours(I) - u*S", initial=0.99),
        "I": gp.Species("9*S*neighbours(I) - I", initial=1e-5),
    }
    system = gp.datasets.star(4).system(species, {"u": 0.0}, on="vertices")
    with pytest.raises(gp.ConvergenceError, match=r"growth of 'I'.*use steps below [\d.]+$"):
        system.control("u", "I + u**2", time=gp.TimeGrid(4, 4))
