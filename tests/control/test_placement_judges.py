"""The quick judges of a placement give the objectives of the problems that they stand for."""

import networkx as nx
import numpy as np
import pytest

import graphpde as gp
from graphpde.control.placement.by_products import ByProducts
from graphpde.control.placement.candidates import Candidates
from graphpde.control.placement.within_bounds import WithinBounds

G = gp.MetricGraph.from_networkx(nx.connected_watts_strogatz_graph(30, 4, 0.2, seed=1))
DATA = {"beta": 1e-3, "potential": 0.2, "intervals": 3, "target": np.linspace(-0.5, 2, G.n_edges)}
CHOICES = [(3,), (0, 1, 2), (4, 11, 17, 25, 28)]


@pytest.mark.parametrize(
    "more",
    [
        {"state_bounds": (None, 0.8)},
        {"state_bounds": (-0.05, 0.8), "bounds": (-0.1, 2), "control_cost": 0.1},
        {"state_bounds": (None, lambda p: 0.5 + abs(p.s - 0.5)), "advection": 0.3, "beta": 0},
        {"state_bounds": (0, {7: 0.3, 20: 0.6}), "source": 0.02, "sensors": {9: 1.0}},
    ],
)
def test_small_programmes_under_state_bounds(more):
    candidates = Candidates(G, "neumann", DATA | more)
    assert WithinBounds.applies(candidates)
    judge = WithinBounds(candidates)
    for sites in CHOICES:
        right = candidates.problem(sites).solve().objective
        assert judge.solve(sites).value == pytest.approx(right, rel=1e-7)


def test_bounds_that_need_a_control_go_to_another_judge():
    assert not WithinBounds.applies(Candidates(G, "neumann", DATA | {"state_bounds": (0.1, 5)}))


@pytest.mark.parametrize(
    "more",
    [
        {"time": gp.TimeGrid(5, 4)},
        {"time": gp.TimeGrid(5, 6, order=2, hold=2), "bounds": (0, 1), "control_cost": 0.2},
        {"time": gp.TimeGrid(5, 4, periodic=True), "beta": 0, "bounds": (-1, 3)},
    ],
)
def test_products_with_the_hessian_of_all_candidates(more):
    candidates = Candidates(G, "neumann", DATA | more)
    judge = ByProducts(candidates)
    for sites in CHOICES:
        right = candidates.problem(sites).solve().objective
        assert judge.solve(sites).value == pytest.approx(right, rel=judge.effort.gain)


def test_a_source_is_found_among_readings_of_very_different_sizes(caplog):
    """All vertices of the side branch explain the readings alike."""
    g = nx.path_graph(1200)
    nx.add_path(g, [1190, "a", "b", "c"])
    line = gp.MetricGraph.from_networkx(g)
    equation = {"potential": 1 / 40**2, "intervals": "exact"}
    readings = line.solve(flux={"b": 2.0}, **equation).to_pandas()[[0, 600, 1199]]
    found = line.place_controls(
        1, beta=1e-9, sensors=readings, sensor_weight=readings**-2, bounds=(0, None), **equation
    )
    assert found.objective < 1e-6
    assert found.runners_up[0].objective < 1e-6
    assert "hardly tell" in caplog.text
