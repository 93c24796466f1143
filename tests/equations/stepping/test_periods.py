"""Periodic states and optima."""

import numpy as np
import pytest

import graphpde as gp
from tests.helpers.examples import FORK, GRAPHS


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(
    ("order", "more"), [(1, {}), (2, {}), (2, {"inertia": 0.1, "capacity": 1.0})]
)
def test_a_periodic_state_is_where_cycles_lead(name, order, more):
    G = GRAPHS[name]
    keywords = {
        "potential": 3.0,
        "source": lambda p: np.sin(2 * np.pi * p.t),
        "flux": {G.vertices[0]: 0.1 * (not more)},
        **more,
    }
    y = G.solve(time=gp.TimeGrid(1, 12, order=order, periodic=True), **keywords)
    np.testing.assert_allclose(y[0].values, y[-1].values, atol=1e-12)
    long = G.solve(time=gp.TimeGrid(10, 120, order=order), **keywords)
    np.testing.assert_allclose(y.values, long[-13:].values, atol=1e-9)


def test_a_period_of_steady_data_is_the_steady_optimum():
    keywords = {
        "potential": 1e-3,
        "controls": ["a", "b"],
        "target": [1, 2, 3],
        "state_bounds": (None, 2.2),
    }
    steady = FORK.neumann_control(0.1, **keywords)
    r = FORK.neumann_control(0.1, time=gp.TimeGrid(2, 10, periodic=True), **keywords)
    assert r.objective == pytest.approx(2 * steady.objective, rel=1e-7)
