"""The forms that data may take, steady and in time."""

import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from graphpde import TimeGrid


def test_forms_of_data():
    edges, widths = [("a", "b"), ("b", "c")], [2.0, 3.0]
    G = gp.MetricGraph.from_edges(edges, attributes={"width": ["2", "3.0"]})
    expected = G.solve(1, diffusion=widths, dirichlet={"a": 2, "c": 3}).values
    for data in ("width", np.array(widths), lambda p: 2.0 + p.edge):
        np.testing.assert_allclose(G.solve(1, diffusion=data, dirichlet=data).values, expected)
    exact = G.solve(
        G.n_edges / 2, diffusion=lambda p: 2.0 + p.edge, dirichlet="width", intervals="exact"
    )
    np.testing.assert_allclose(exact.values, expected[-3:])
    coarse = G.field(lambda p: p.edge + p.s, intervals=3)
    from_function = G.solve(lambda p: p.edge + p.s, potential=1)
    np.testing.assert_allclose(G.solve(coarse, potential=1).values, from_function.values)


@pytest.mark.parametrize("keyword", ["flow", "potential", "source", "diffusion"])
def test_each_edge_may_have_a_function_of_time(keyword):
    G = gp.MetricGraph.from_edges([("a", "b"), ("b", "c")])
    time = gp.TimeGrid(1, 3)
    common = {"dirichlet": {"a": 1.0}, "time": time}
    want = G.solve(**{keyword: {("b", "a"): 1 + time.times[1:], ("b", "c"): 2}}, **common)
    got = G.solve(**{keyword: {("b", "a"): lambda p: 1 + p.t, ("b", "c"): 2}}, **common)
    assert got.values == pytest.approx(want.values)
    with pytest.raises(gp.ProblemError, match="varies along its edge"):
        G.solve(**{keyword: dict.fromkeys(G.edges, lambda p: 1 + p.s)}, **common)


def test_forms_of_data_in_time(knot):
    time = TimeGrid(2, 4)
    rows = np.outer(time.times, np.ones(6))
    expected = knot.solve(lambda p: p.t, dirichlet={0: lambda p: p.t}, time=time).values
    coarse = knot.field(lambda p: p.t, time=TimeGrid(3, 1), intervals=1)
    for source, value in [
        (rows, time.times),
        (rows[1:].tolist(), [0.5, 1, 1.5, 2]),
        (coarse, coarse),
    ]:
        np.testing.assert_allclose(
            knot.solve(source, dirichlet={0: value}, time=time).values, expected, atol=1e-14
        )
    result = knot.dirichlet_control(0.1, time=time, bounds=({3: time.times}, lambda p: p.t))
    assert result.control[:, 1].tolist() == [0.5, 1, 1.5, 2]


def test_pandas_objects_are_not_fields_in_time(knot):
    time, widths = TimeGrid(1, 3), np.arange(1.0, 7)
    expected = knot.solve(
        widths, diffusion=widths, dirichlet={3: [1, 2, 3]}, flux={0: 2}, time=time
    )
    series, frame = pd.Series(widths, knot.edges), pd.DataFrame({3: [1, 2, 3]})
    y = knot.solve(series, diffusion=series, dirichlet=frame, flux=pd.Series({0: 2}), time=time)
    np.testing.assert_array_equal(y, expected)


def test_saved_data_stays_with_its_times(knot, tmp_path):
    knot.dirichlet_control(0.1, target=lambda p: p.t, time=TimeGrid(1, 4)).save(tmp_path / "r")
    with pytest.raises(gp.ProblemError, match="pass it again"):
        gp.load(tmp_path / "r").problem.replace(time=TimeGrid(2, 4))
