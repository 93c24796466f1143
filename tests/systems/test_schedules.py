"""Tables of times, and parameters inside the keywords of a species."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import graphpde as gp
from graphpde import Species, TimeGrid

LINE = gp.MetricGraph.from_edges([("a", "b")])
DOSE = pd.Series([0.0, 10.0, 0.0], index=[0.0, 3.1, 3.2])
LEFT = 10 * (np.exp(-6.8) - np.exp(-6.9))  # of the dose at t = 10, at a decay of 1


@pytest.mark.parametrize("grid", [TimeGrid(10, 1), TimeGrid(10, 7, order=2), TimeGrid(10, 100)])
@pytest.mark.parametrize("data", [DOSE, {"a": DOSE}, pd.DataFrame({"a": DOSE, "b": 0.0})])
@pytest.mark.parametrize("stiffness", [0, 1e6])
def test_adaptive_steps_follow_the_times_of_a_table(grid, data, stiffness):
    species = {"y": Species("dose - y"), "z": Species("k*(y - z)")}
    system = LINE.system(species, {"dose": data, "k": stiffness}, on="vertices")
    assert_allclose(system.solve(grid, tol=1e-8)["y"].at_vertices(["a"])[-1], LEFT, rtol=1e-5)


@pytest.mark.parametrize("diffusion", [1e-3, 100])
def test_a_table_as_a_flux_brings_its_integral(diffusion):
    system = LINE.system({"y": Species("-y", diffusion=diffusion, flux={"a": DOSE})})
    assert_allclose(system.solve(TimeGrid(10, 2), tol=1e-8).totals["y"][-1], LEFT, rtol=1e-5)


def test_fixed_steps_take_the_mean_of_a_finer_table():
    table = pd.Series([0.0, 4.0, 0.0, 2.0, 0.0], index=[0, 0.5, 1, 1.5, 2])
    system = LINE.system({"y": Species("a")}, {"a": table}, on="vertices")
    assert_allclose(system.solve(TimeGrid(2, 2))["y"].values[:, 0], [0, 2, 3])


def test_an_index_of_whole_days_gets_a_hint():
    system = LINE.system({"y": Species("a")}, {"a": pd.Series([1.0, 0], [0, 7])}, on="vertices")
    with pytest.raises(gp.ProblemError, match="give them as floats"):
        system.solve(TimeGrid(10, 10))


def test_a_control_replays_from_its_table():
    system = LINE.system({"y": Species("u - y", initial=1)}, {"u": 0.0}, on="vertices")
    time = TimeGrid(2, 8)
    result = system.control("u", "y**2 + u**2", time=time)
    again = system.replace(u=result.to_pandas()).solve(time)
    assert_allclose(again["y"].values, result.state["y"].values)


def test_a_dose_at_one_vertex_is_fitted():
    system = LINE.system({"y": Species("-y", diffusion=1, flux={"a": "q"})}, {"q": 3.0})
    time = TimeGrid(1, 10)
    counts = system.solve(time).totals["y"]
    fit = system.replace(q=1.0).fit("q", totals={"y": counts}, time=time)
    assert fit.coefficients["q"] == pytest.approx(3.0)


def test_a_formula_in_a_keyword_is_refused():
    with pytest.raises(gp.ProblemError, match="which is a formula"):
        LINE.system({"y": Species(diffusion="2*D")}, {"D": 1.0}).solve(TimeGrid(1, 1))


def test_storage_is_one_at_the_vertices_that_it_does_not_name():
    path = gp.MetricGraph.from_networkx(nx.path_graph(3))
    states = [
        path.system({"y": Species("1 - y", diffusion=0.1, storage=x, flux={0: 1})}, on="vertices")
        .solve(TimeGrid(1, 5))["y"]
        .values
        for x in ({0: 5}, {0: 5, 1: 1, 2: 1})
    ]
    assert_allclose(*states)


def test_contacts_that_no_rate_reads_get_a_warning():
    with pytest.warns(gp.GraphWarning, match="no rate reads neighbours"):
        LINE.system({"y": Species(diffusion=1)}, on="vertices", contacts=[10])


def test_a_dense_matrix_gives_contacts():
    arcs = np.array([[0, 2.0], [0, 0]])
    system = LINE.system({"y": Species("neighbours(1)")}, on="vertices", contacts=arcs)
    assert_allclose(system.solve(TimeGrid(1, 1))["y"].values[-1], [0, 2])


def test_a_jump_close_to_a_time_of_the_result_keeps_its_own_time():
    table = pd.Series([1.0, 0.0], index=[0.0, 1.0005])
    system = LINE.system({"y": Species("a")}, {"a": table}, on="vertices")
    assert_allclose(system.solve(TimeGrid(5, 5), tol=1e-9)["y"].values[-1], 1.0005)
