"""Readings between the steps, repeated readings, and a weight for each reading."""

import pickle

import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from tests.helpers.examples import FORK, TIME

G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (1, 3)], [1.0, 1.0, 2.0])
TIMES = np.array([0.1, 0.5, 0.8, 0.8, 1.93, 1.2, 2.0])
RNG = np.random.default_rng(0)
READINGS = pd.DataFrame(RNG.random((7, 2)), TIMES, [2, 3]).mask(np.eye(7, 2) > 0)
WEIGHTS = pd.DataFrame(RNG.random((7, 2)), TIMES, [2, 3]).mask(READINGS.isna())
WEIGHTS.iloc[4, 0] = 0.0


@pytest.mark.parametrize(
    "more",
    [
        {"time": gp.TimeGrid(2, 4), "initial": 0.7},
        {"time": gp.TimeGrid(2, 5, order=2), "initial": lambda p: 1.0 * p.edge},
        {"time": gp.TimeGrid(2, 4, periodic=True)},
        {"time": gp.TimeGrid(2, 4, order=2), "inertia": 1},
        {"time": gp.TimeGrid(2, 4), "reaction": {3: 1}},
        {"time": gp.TimeGrid(2, 4), "solver": "direct"},
    ],
)
def test_the_misfit_is_that_of_the_interpolated_state(more, tmp_path):
    keywords = {"beta": 0.1, "controls": [0], "potential": 1, "intervals": 3, **more}
    r = G.neumann_control(sensors=READINGS, sensor_weight=WEIGHTS, **keywords)
    tau = more["time"].step

    def objective(control):
        y = r.problem.state(control)
        predicted = np.array([y.at_time(t).at_vertices([2, 3]) for t in TIMES])
        misfit = np.nansum(WEIGHTS.to_numpy() * (predicted - READINGS.to_numpy()) ** 2)
        return tau * (misfit + 0.1 * (control**2).sum()) / 2

    assert r.objective == pytest.approx(objective(r.control))
    for step in 1e-4 * np.eye(len(r.control))[..., None]:
        assert objective(r.control + step) == pytest.approx(objective(r.control - step), abs=1e-10)
    r.save(tmp_path / "r.gpde")
    for copy in gp.load(tmp_path / "r.gpde"), pickle.loads(pickle.dumps(r)):
        assert copy.problem.solve().control == pytest.approx(r.control)


@pytest.mark.parametrize("rows", [slice(None, -1), slice(1, None), slice(None, None, -3)])
@pytest.mark.parametrize("step", [0.5, 1, 2])
def test_readings_belong_to_the_times_of_their_index(rows, step):
    cable = {"potential": 0.5, "flux": {0: 1.0}, "time": gp.TimeGrid(10 * step, 10, order=2)}
    readings = G.solve(**cable, capacity=2).to_pandas()[[2, 3]].iloc[rows]
    readings.index = readings.index.to_numpy().astype(type(step))
    assert G.fit("capacity", sensors=readings, **cable).factors["capacity"] == pytest.approx(2)


def test_a_fit_to_readings_between_the_steps(tmp_path):
    cable = {"potential": 0.5, "flux": {0: 1.0}, "intervals": 4}
    truth = G.solve(**cable, capacity=2, time=gp.TimeGrid(2, 2000, order=2))
    readings = pd.DataFrame([truth.at_time(t).at_vertices([1, 2]) for t in TIMES], TIMES, [1, 2])
    f = G.fit("capacity", sensors=readings, **cable, time=gp.TimeGrid(2, 67, order=2))
    assert f.factors["capacity"] == pytest.approx(2, rel=1e-3)
    f.save(tmp_path / "f.gpde")
    for fit in f, gp.load(tmp_path / "f.gpde"):
        assert fit.times == pytest.approx(np.sort(TIMES))
        assert abs(fit.residuals[1]).max() < 1e-4
        assert fit.plot().lines


@pytest.mark.parametrize(
    "form",
    [
        lambda w: w,
        lambda w: w.to_numpy(),
        lambda w: w[::-1],
        lambda w: w[1],
        lambda w: {x: w[x].to_numpy() for x in w},
    ],
)
def test_a_reading_with_the_weight_0_has_no_say(form, caplog):
    cable = {"flux": {0: 1.0}, "time": gp.TimeGrid(4, 40), "intervals": 2}
    readings = G.solve(**cable, potential=0.6).to_pandas()[[1, 2]].iloc[3::4]
    weights = 0 * readings + 1
    readings.iloc[2], weights.iloc[2] = 999.0, 0.0
    f = G.fit("potential", sensors=readings, sensor_weight=form(weights), potential=0.2, **cable)
    assert f.factors["potential"] == pytest.approx(3)
    assert not caplog.text


def test_steady_weights_may_be_0_and_may_be_missing_with_their_reading():
    readings = G.solve(potential=0.2, flux={0: 1}).to_pandas()
    readings[1], readings[2] = np.nan, 50.0
    weights = (0.05 * readings) ** -2
    weights[2] = 0
    f = G.fit("potential", sensors=readings, sensor_weight=weights, potential=0.1, flux={0: 1})
    assert f.factors["potential"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        ({2: 1, 3: 1, 0: 1}, "names 0, where there is no sensor"),
        ({2: 1, 3: -1}, r"sensor_weight\[3\] is -1"),
        (WEIGHTS.drop(1.2), r"is nan at t=1.2"),
        (0, "0 for every reading"),
        ([1, 2], "names its sensors"),
    ],
)
def test_faulty_weights(weight, message):
    with pytest.raises(gp.ProblemError, match=message):
        G.fit("diffusion", sensors=READINGS, sensor_weight=weight, time=gp.TimeGrid(2, 4))


def test_readings_after_the_end_are_left_out_with_a_warning():
    keywords = {"controls": [0], "time": gp.TimeGrid(1, 4)}
    with pytest.warns(gp.GraphWarning, match="6 readings of sensors were left out"):
        r = G.neumann_control(0.1, sensors=READINGS, **keywords)
    assert r.objective == G.neumann_control(0.1, sensors=READINGS.iloc[:4], **keywords).objective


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
