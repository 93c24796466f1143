"""Fields in time: recordings, functions of them, and exports."""

import csv
import pickle
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from scipy import integrate

import graphpde as gp
from graphpde import TimeGrid
from tests.helpers.examples import FORK, TIME


def test_fields_in_time(knot):
    y = knot.field(lambda p: 1 + p.t, time=TimeGrid(2, 4))
    assert isinstance(y, gp.Field)
    assert (len(y), y[1::2].times.tolist(), y.at_time(0.7).at(0, 0.5)) == (
        5,
        [0.5, 1.5],
        pytest.approx(1.7),
    )
    assert (y.on_edge(0).shape, y.at(0, 0.3).shape, y.at_vertices([0, 1]).shape) == (
        (5, 17),
        (5,),
        (5, 2),
    )
    np.testing.assert_allclose(
        (y[0] - 2 * y).norm("H1"), (1 + 2 * y.times) * knot.total_length**0.5
    )
    assert y.norm(over_time=True) ** 2 == pytest.approx(0.5 * (1.5**2 + 4 + 2.5**2 + 9) * 8.25)


def test_exports(knot, tmp_path):
    result = knot.dirichlet_control(0.1, time=TimeGrid(1, 2))
    result.export(tmp_path / "r&.pvd")
    last = ElementTree.parse(tmp_path / "r&.pvd").findall(".//DataSet")[-1]
    assert float(last.get("timestep")) == 1
    saved = meshio.read(tmp_path / last.get("file")).point_data["state"]
    np.testing.assert_array_equal(saved[-6:], result.state[-1].at_vertices())
    result.state.export(tmp_path / "y.csv")
    with (tmp_path / "y.csv").open() as file:
        values = [float(row["value"]) for row in csv.DictReader(file) if row["time"] == "0.5"]
    assert values == result.state[1].at_vertices().tolist()
    with pytest.raises(gp.ProblemError, match="one time"):
        result.to_networkx()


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


def test_functions_of_fields_in_time_and_without_a_mesh():
    y = FORK.solve(source=1.0, time=TIME)
    np.testing.assert_allclose((y * y[-1] * y).integral(), 4.5 * y.times**2)
    np.testing.assert_allclose((y[-1] * y).integral(), 4.5 * y.times)
    G = gp.MetricGraph.from_edges([(0, 1)])
    y = G.solve(potential=1, dirichlet={0: 1, 1: np.exp(-1)}, intervals="exact")
    assert (y * y).norm("H1") ** 2 == pytest.approx(
        5 * integrate.quad(lambda s: np.exp(-4 * s), 0, 1)[0]
    )
