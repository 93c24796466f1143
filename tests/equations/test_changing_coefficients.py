"""Coefficients and flows that change in time."""

import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from tests.helpers.examples import FORK, GRAPHS
from tests.helpers.peers import peer


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("order", [1, 2])
def test_two_phases_are_two_solves(name, order):
    G = GRAPHS[name]
    rows = np.repeat([0.3, 2.0], 10)[:, None]
    common = {"flux": {G.vertices[0]: 1.0}, "dirichlet": {G.vertices[-1]: 0.5}, "source": 1.0}
    P = G.control_problem(
        "neumann",
        beta=1,
        controls=[G.vertices[1]],
        diffusion=rows,
        capacity=1 / rows,
        time=gp.TimeGrid(2, 20, order=order),
        **common,
    )
    assert len(P.equation.data.first_solves) == 2
    y = P.state(0)
    half = gp.TimeGrid(1, 10, order=order)
    first = G.solve(diffusion=0.3, capacity=1 / 0.3, time=half, **common)
    second = G.solve(diffusion=2.0, capacity=0.5, time=half, initial=first[-1], **common)
    np.testing.assert_allclose(y[10:].values, second.values, atol=1e-11)
    np.testing.assert_allclose(y.flux()[11:], second.flux()[1:], atol=1e-10)


def test_a_flow_that_reverses_brings_back_what_it_took():
    G = gp.MetricGraph.from_edges([("a", "b")], 10.0)
    time = gp.TimeGrid(4, 800, order=2)
    flow = pd.DataFrame({("b", "a"): np.repeat([-1.0, 1.0], 400)})
    bump = G.field(lambda p: np.exp(-((p.s - 4) ** 2)), intervals=400)
    y = G.solve(flow=flow, diffusion=0, initial=bump, time=time, intervals=400)
    assert y[400].at(0, 6.0) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(y[-1].values, bump.values, atol=1e-3)
    assert y.edge_flux()[1, 0] > 0 > y.edge_flux()[-1, 0]


def water_day(repeat):
    rows = slice(576)
    data = peer("water_day.npz")
    with pytest.warns(gp.GraphWarning, match="contracted"):
        G = gp.MetricGraph.from_edges(
            zip(data["start"].tolist(), data["end"].tolist(), strict=True),
            data["length"],
            attributes={"area": np.pi * data["diameter"] ** 2 / 4},
        )
    area = G.edge_attributes["area"]
    volumes = dict(
        zip(data["tanks"].tolist(), data["tank_volume"][rows].repeat(repeat, axis=0).T, strict=True)
    )
    return (
        data,
        G,
        {
            "flow": data["flow"][rows][:, data["length"] > 0].repeat(repeat, axis=0),
            "diffusion": 0,
            "capacity": area,
            "potential": data["k"] * area,
            "storage": volumes,
            "robin": {tank: data["k"] * volume for tank, volume in volumes.items()},
        },
    )


@pytest.mark.campaign
def test_two_days_as_in_epanet():
    data, G, pipes = water_day(repeat=4)
    time = gp.TimeGrid(48 * 3600, 4 * 576)
    passage = G.lengths * pipes["capacity"] / (abs(pipes["flow"]).mean(axis=0) + 1e-9)
    intervals = np.ceil(passage / 150).clip(1, 250)
    sources = {"River": 1, "Lake": 0.8}
    y = G.solve(**pipes, dirichlet=sources, time=time, intervals=intervals, record=data["nodes"])
    assert abs(y.at_vertices()[::4] - data["chlorine"]).mean() < 0.01
    assert y.at_vertices().min() > -1e-12


def test_a_trace_of_flow_does_not_wash_out_a_dead_end():
    y = FORK.solve(
        flow=[1, -1e-8, 1], diffusion=0, initial=1, dirichlet={"a": 1}, time=gp.TimeGrid(1, 5)
    )
    np.testing.assert_allclose(y.values, 1)


def test_a_step_without_capacity_is_named():
    for G in (FORK, GRAPHS["grid"]):
        with pytest.raises(gp.ProblemError, match=r"not unique at t=0\.5"):
            G.solve(1.0, capacity=np.array([[1.0], [0], [1], [1]]), time=gp.TimeGrid(1, 4))


def test_entries_of_matrices_and_vectors_may_change():
    time = gp.TimeGrid(1, 4)
    common = {"time": time, "dirichlet": {"left": 1}}
    whole = GRAPHS["grid"].solve(
        diffusion=lambda p: [[1 + p.t, 0], [0, 1]], advection=lambda p: (p.t, 0), **common
    )
    parts = GRAPHS["grid"].solve(
        diffusion=[[lambda p: 1 + p.t, 0], [0, 1]], advection=(time.times[1:, None], 0), **common
    )
    np.testing.assert_allclose(parts.values, whole.values)
