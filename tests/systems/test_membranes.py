"""Hodgkin and Huxley's channels on a tree, which take steps of their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphpde as gp
from graphpde.systems import membranes

GATES = {
    "m": ("1/exprel(-(V + 40)/10)", "4*exp(-(V + 65)/18)", 0.0529),
    "h": ("0.07*exp(-(V + 65)/20)", "1/(1 + exp(-(V + 35)/10))", 0.5961),
    "n": ("0.1/exprel(-(V + 55)/10)", "0.125*exp(-(V + 65)/80)", 0.3177),
}
FORK = [(0, 1), (1, 2), (1, 3)]


def cell(edges=FORK, more="0", **keywords):
    species = {
        x: gp.Species(f"{opening}*(1 - {x}) - {closing}*{x}", initial=rest)
        for x, (opening, closing, rest) in GATES.items()
    }
    rate = f"-sodium*m**3*h*(V - 50) - 36*n**4*(V + 77) - 0.3*(V + 54.3) + {more}"
    species["V"] = gp.Species(rate, **{"initial": -65, "diffusion": 1, "flux": {0: 40}} | keywords)
    parameters = {"sodium": lambda p: 120 - 5 * p.s, "drive": lambda p: 3 * np.sin(p.t) + 0 * p.s}
    return gp.MetricGraph.from_edges(edges).system(species, parameters, intervals=2)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"more": "drive + t", "capacity": [1, 2, 0.5], "storage": {1: 0.5}},
        {"robin": {3: 0.2}, "source": 2.0, "flow": [0.2, 0.1, 0.1]},
    ],
)
def test_the_steps_converge_at_order_two_to_the_adaptive_solution(keywords, monkeypatch):
    system = cell(**keywords)
    right = system.solve(gp.TimeGrid(3, 6), tol=1e-7)
    monkeypatch.setattr(membranes, "steps_of", lambda *x: [pytest.fail("general") for _ in x[2]])
    runs = [system.solve(gp.TimeGrid(3, 6 * k, order=2)) for k in (20, 40)]
    assert right["V"].max() > 20
    for name in right:
        coarse, fine = (
            abs(y[name].values[::k] - right[name].values).max()
            for y, k in zip(runs, (20, 40), strict=True)
        )
        assert 3.5 < coarse / fine < 4.5
        assert fine < 0.003 * np.ptp(right[name].values)


@pytest.mark.parametrize(
    "keywords", [{"edges": [*FORK, (2, 3)]}, {"dirichlet": {3: -65}}, {"more": "-1e-4*V**2"}]
)
def test_other_cells_take_the_general_steps(keywords, monkeypatch):
    time = gp.TimeGrid(1, 10, order=2)
    found = cell(**keywords).solve(time)
    monkeypatch.setattr(membranes, "_programs", lambda model: None)
    assert_allclose(found["V"].values, cell(**keywords).solve(time)["V"].values, 1e-12)


def test_a_rate_that_is_no_number_is_reported():
    with pytest.raises(gp.ConvergenceError, match="'V'.*not a finite number at t=0.5"):
        cell(more="sqrt(0.5 - t)").solve(gp.TimeGrid(1, 20, order=2))
