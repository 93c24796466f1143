"""Fits against the truth, and against SciPy's least squares on plain solves."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import graphpde as gp
from graphpde.control.fitting.model import Model, Trial
from tests.helpers.peers import peer
from tests.helpers.readings import EDGES, EQUATION, KINDS, SENSORS, TIME, G, readings


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"intervals": "exact"},
        {"source": lambda p: p.s, "potential": lambda p: 1 + p.s},
        {"flow": [2, 1, 1, 1, 2, 0], "reaction": {2: 0.3}},
        {"target": 0.5, "outflow": {"out": 0.2}},
        {"time": gp.TimeGrid(1, 3, order=2), "final": 0.3, "initial": [1, 0, 0, 2, 0, 1]},
        {
            "time": gp.TimeGrid(1, 3),
            "diffusion": lambda p: 1 + p.t,
            "robin": {"out": lambda p: p.t},
        },
    ],
)
@pytest.mark.parametrize("by", [None, "kind"])
def test_derivatives_match_differences(keywords, by):
    names = ["diffusion", "potential", "robin", *["capacity"] * ("time" in keywords)]
    given = EQUATION | keywords | {"sensors": {"a": 0.3, "end": 0.9}, "beta": 0.1}
    assert_derivatives(Model(G.topology, names, by, given))


@pytest.mark.parametrize(
    "keywords",
    [{"diffusion": [[2, 0.5], [0.5, 1]]}, {"advection": (9, 2), "time": gp.TimeGrid(1, 2)}],
)
def test_derivatives_on_cells(keywords):
    given = {"source": 1.0, "potential": 1.0, "robin": 2.0, "sensors": {(1, 1): 0.3}, "beta": 0.1}
    topology = gp.GridGraph((5, 4)).topology
    assert_derivatives(
        Model(topology, ["diffusion", "potential", "robin"], lambda p: p.x > 0.5, given | keywords)
    )


def assert_derivatives(model):
    x, step = np.random.default_rng(0).normal(0, 0.3, (2, model.size))
    trial, up, down = (Trial(model, x + t * step) for t in (0, 1e-5, -1e-5))
    assert trial.gradient @ step == pytest.approx((up.objective - down.objective) / 2e-5, rel=1e-6)
    change = (up.observed - down.observed) / 2e-5
    np.testing.assert_allclose(
        trial.jacobian(is_final=True) @ step, change, atol=1e-6 * abs(change).max()
    )


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e6])
def test_exact_readings_give_the_truth_in_any_unit(unit):
    sensors = readings(diffusion=8.0, potential=0.02, flux={"in": unit})
    f = G.fit(["diffusion", "potential"], sensors=sensors, **EQUATION | {"flux": {"in": unit}})
    assert f.factors == pytest.approx({"diffusion": 8.0, "potential": 0.05}, rel=1e-5)
    assert not f.undetermined
    again = G.solve(**EQUATION | {"flux": {"in": unit}} | f.coefficients)
    np.testing.assert_allclose(again.values, f.state.values, rtol=1e-12)


@pytest.mark.parametrize(
    "by", ["kind", KINDS, pd.Series(KINDS), dict(zip(EDGES[::-1], KINDS[::-1], strict=True))]
)
def test_groups_in_time(by):
    capacity = np.where(np.array(KINDS) == "iron", 2.0, 0.5)
    sensors = readings(capacity=capacity, robin={"out": 1.5, "end": 0.2}, time=TIME)
    f = G.fit(["capacity", "robin"], by=by, sensors=sensors, time=TIME, **EQUATION)
    assert f.factors["capacity"] == pytest.approx({"iron": 2.0, "clay": 0.5}, rel=1e-5)
    assert f.coefficients["robin"] == pytest.approx({"out": 1.5, "end": 0.2}, rel=1e-5)
    np.testing.assert_allclose(f.coefficients["capacity"], capacity, rtol=1e-5)


@pytest.mark.parametrize("beta", [0.0, 0.01])
def test_noisy_readings_as_by_least_squares(beta, tmp_path):
    sensors = {name: row[1:] for name, row in readings(0.01, diffusion=2.0, time=TIME).items()}
    sensors["a"][3] = np.nan
    f = G.fit(["diffusion", "potential"], beta=beta, sensors=sensors, time=TIME, **EQUATION)

    def errors(x):
        y = G.solve(
            time=TIME, **EQUATION | {"diffusion": np.exp(x[0]), "potential": 0.4 * np.exp(x[1])}
        )
        misses = (y.at_vertices(SENSORS)[1:].T - list(sensors.values())).ravel()
        return np.r_[TIME.step**0.5 * misses[np.isfinite(misses)], beta**0.5 * x]

    best = least_squares(errors, [0.0, 0.0], jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert f.objective == pytest.approx(best.cost, rel=1e-7)
    np.testing.assert_allclose(list(f.factors.values()), np.exp(best.x), rtol=1e-4)
    variance = (best.fun[:-2] ** 2).sum() / (119 - 2)
    wanted = np.exp(best.x) * np.sqrt(variance * np.linalg.inv(best.jac.T @ best.jac).diagonal())
    np.testing.assert_allclose(list(f.errors.values()), wanted, rtol=1e-3)
    np.testing.assert_allclose(f.residuals["a"], f.state.at_vertices(["a"])[1:, 0] - sensors["a"])
    assert len(f.plot().lines) == 14
    f.save(tmp_path / "f.gpde")
    for again in (gp.load(tmp_path / "f.gpde"), pickle.loads(pickle.dumps(f))):
        assert (repr(again), again.rows()) == (repr(f), f.rows())
        np.testing.assert_equal(again.residuals, f.residuals)
        np.testing.assert_equal(again.coefficients, f.coefficients)


def test_what_the_readings_leave_open_is_named():
    fixed = {"dirichlet": {"in": 1.0}, "flux": 0.0, "robin": 0.0}
    with pytest.warns(
        gp.GraphWarning, match="do not determine the factor on 'diffusion', 'potential'"
    ):
        f = G.fit(["diffusion", "potential"], sensors=readings(1e-3, **fixed), **EQUATION | fixed)
    assert f.errors == {"diffusion": np.inf, "potential": np.inf}
    assert f.factors["diffusion"] == pytest.approx(f.factors["potential"], rel=0.02)
    cut = fixed | {"dirichlet": {"in": 1.0, "c": 0.5}}
    with pytest.warns(gp.GraphWarning, match="beta alone sets it"):
        f = G.fit(
            "potential",
            ["seen"] * 5 + ["unseen"],
            1e-6,
            sensors={"a": 0.6, "b": 0.5},
            **EQUATION | cut,
        )
    assert f.undetermined == (("potential", "unseen"),)


@pytest.mark.parametrize("beta", [0.0, 1e-4])
@pytest.mark.parametrize("graph", [gp.datasets.l_shape(8), gp.GridGraph((9, 9))])
def test_a_factor_for_each_edge_or_cell(graph, beta):
    count = 64 if isinstance(graph, gp.GridGraph) else graph.n_edges
    equation = {"source": 1.0, "potential": 3.0}
    truth = graph.solve(
        **equation | {"potential": 3 * np.exp(np.random.default_rng(0).normal(0, 0.4, count))}
    )
    labels = graph.vertices[::4]
    sensors = dict(zip(labels, truth.at_vertices(labels), strict=True))
    with nullcontext() if beta else pytest.warns(gp.GraphWarning, match="do not determine"):
        f = graph.fit(["potential"], by=range(count), beta=beta, sensors=sensors, **equation)
    x = np.log(list(f.factors["potential"].values()))

    def objective(x):
        y = graph.solve(**equation | {"potential": 3 * np.exp(x)})
        return (((y.at_vertices(labels) - list(sensors.values())) ** 2).sum() + beta * x @ x) / 2

    assert f.objective == pytest.approx(objective(x), rel=1e-6, abs=1e-18)
    assert f.objective < (1 if beta else 1e-11) * objective(0 * x)
    assert all(
        objective(x + step) >= f.objective
        for step in np.random.default_rng(1).normal(0, 1e-3, (8, count))
    )
    assert f.errors is None
    assert f.plot().get_xlabel() == "reading"


@pytest.mark.parametrize("intervals", [4, "exact"])
def test_an_outflow_or_a_whole_state_is_data_too(intervals):
    equation = EQUATION | {"intervals": intervals}
    y = G.solve(**equation | {"potential": 1.2})
    f = G.fit("potential", outflow={"out": -y.flux(["out"])[0]}, **equation)
    assert f.factors["potential"] == pytest.approx(3, rel=1e-6)
    f = G.fit("potential", **equation | {"flux": 0, "robin": 0, "source": 1.0}, target=0.5)
    assert f.factors["potential"] == pytest.approx(5, rel=1e-6)


@pytest.mark.parametrize(
    ("names", "keywords", "message"),
    [
        (["source"], {}, "choose from"),
        ([], {}, "name each"),
        (["capacity"], {}, "add time="),
        (["potential"], {"potential": 0}, "first guess"),
        (["potential"], {"sensors": None}, "nothing to fit to"),
        (["potential"], {"by": "kinds"}, "did you mean 'kind'"),
        (["potential"], {"by": [1, 2]}, "for each of the 6 edges"),
        (["potential"], {"by": {("in", "a"): 1}}, "no group for the edge"),
        (["robin"], {"by": "kind", "robin": {"b": 1}}, "several groups meet"),
    ],
)
def test_refusals(names, keywords, message):
    with pytest.raises(gp.ProblemError, match=message):
        G.fit(names, **EQUATION | {"sensors": {"a": 1.0}} | keywords)


def test_an_unfinished_fit_is_an_error():
    with pytest.raises(gp.ConvergenceError, match="max_iterations") as caught:
        G.fit("diffusion", sensors=readings(diffusion=0.01), max_iterations=1, **EQUATION)
    assert caught.value.result.factors["diffusion"] < 1
    with pytest.raises(TypeError, match="bounds"):
        G.fit("diffusion", sensors={"a": 1}, bounds=(0, 1))


@pytest.mark.campaign
def test_a_neuron_from_three_noisy_traces():
    data = peer("neuron_ca1.npz")
    neuron = gp.MetricGraph.from_edges(data["edges"], data["length"])
    d = data["diameter"]
    traces = data["voltage_fine"][:1601:4, :3] + np.random.default_rng(0).normal(0, 0.2, (401, 3))
    f = neuron.fit(
        ["potential", "diffusion"],
        sensors=dict(zip(data["recorded"][:3].tolist(), traces.T, strict=True)),
        diffusion=np.pi * d**2 / 6 * 3,
        potential=5e-7 * np.pi * d / 4,
        capacity=1e-5 * np.pi * d,
        flux={1: 0.1},
        time=gp.TimeGrid(40, 400, order=2),
        intervals=1,
    )
    for name, factor in {"potential": 4, "diffusion": 1 / 3}.items():
        assert abs(f.factors[name] - factor) < 3 * f.errors[name] < 0.15 * factor


def test_sensors_have_weights_of_their_own(tmp_path):
    G = gp.datasets.star(3)
    unit = G.solve(flux={0: 1.0}, potential=1).at_vertices([1, 0])
    readings, weights = np.array([0.2, 0.9]), np.array([5.0, 0.5])
    data = {"sensors": {1: 0.2, 0: 0.9}, "sensor_weight": {0: 0.5, 1: 5.0}, "potential": 1}
    r = G.neumann_control(0, controls=[0], **data)
    assert r.control == pytest.approx([weights @ (unit * readings) / (weights @ unit**2)])
    r.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().control == pytest.approx(r.control)
    f = G.fit(["potential"], **data, flux={0: 1.0})
    assert f.objective == pytest.approx(weights @ np.square(list(f.residuals.values())) / 2)
    with pytest.raises(gp.ProblemError, match="no value for 1"):
        G.neumann_control(0, controls=[0], **data | {"sensor_weight": {0: 1}})


def test_a_model_that_misses_its_readings_says_so(caplog):
    G = gp.datasets.star(3)
    step = {"flux": {1: 1.0}, "time": gp.TimeGrid(4, 80), "intervals": 4}
    rise = G.solve(potential=0.5, **step).to_pandas()[[1, 2]].iloc[::2]
    rise += np.random.default_rng(0).normal(0, 0.005, rise.shape)
    f = G.fit(["potential", "diffusion"], sensors=rise, potential=1, **step)
    assert f.factors == pytest.approx({"potential": 0.5, "diffusion": 1}, rel=0.02)
    assert not caplog.text
    G.fit(
        ["potential", "diffusion"], sensors=rise - 65, potential=1, source=-65, initial=-65, **step
    )
    assert "subtract any resting level" in caplog.text
    with pytest.raises(gp.ProblemError, match="numbers and not text"):
        G.fit(["potential"], sensors=rise.rename(columns=str), potential=1, **step)


@pytest.mark.parametrize("intervals", [1, 16])
@pytest.mark.parametrize("advection", [None, -0.5])
def test_an_exact_fit_of_a_factor_without_effect(advection, intervals, caplog):
    """The state is the constant source / potential, whatever the diffusion."""
    edge = gp.MetricGraph.from_edges([(0, 1)], [2.0])
    data = {"potential": 1.1, "source": 0.13, "advection": advection, "intervals": intervals}
    readings = edge.solve(diffusion=1.5, **data).to_pandas()
    with pytest.warns(gp.GraphWarning, match="do not determine"):
        assert edge.fit(["diffusion"], sensors=readings, **data).undetermined == ("diffusion",)
    assert "misses" not in caplog.text
