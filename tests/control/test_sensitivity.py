"""Sensitivities against central differences of the optimal objective."""

import pickle

import numpy as np
import pytest

import graphpde as gp
from tests.helpers.campaign import in_campaign

EDGES = [(0, 1), (1, 2), (3, 2), (1, 3), (2, 4), (3, 5), (5, 5)]
RNG = np.random.default_rng(0)
DATA = {
    name: RNG.uniform(0.5, 1.5, len(EDGES))
    for name in ("length", "diffusion", "potential", "capacity", "source")
}
FLOW = [3.0, 1.0, 1.0, 2.0, 2.0, 1.0, 0.5]
TIME = gp.TimeGrid(1.0, 5)
SECOND = gp.TimeGrid(1.0, 4, order=2)
CASES = {
    "plain": {},
    "one interval": {"intervals": 1},
    "exact": {"intervals": "exact", "bounds": (0, 1.3)},
    "lumped": {"mass": "lumped", "kind": "neumann", "sparsity": 0.05},
    "varying target": {"target": lambda p: np.sin(3 * p.s / p.length), "observe": DATA["source"]},
    "state bounds": {"state_bounds": (None, 1.3), "kind": "neumann"},
    "penalty": {"state_bounds": (None, 1.2), "penalty": 0.1, "kind": "distributed"},
    "exact penalty": {
        "intervals": "exact",
        "state_bounds": (None, {1: 0.3, 5: 0.4}),
        "penalty": 0.1,
    },
    "distributed": {
        "kind": "distributed",
        "sparsity": 0.05,
        "bounds": (-1, 1),
        "control_cost": 0.02,
    },
    "H1": {"kind": "distributed", "regularization": "H1", "controls": [(1, 2), (1, 3)]},
    "inputs": {"kind": "distributed", "inputs": [1.0, DATA["length"]], "advection": FLOW},
    "sensors": {"sensors": {1: 2.0, 5: 1.0}, "target": None},
    "outflow": {"kind": "neumann", "controls": [0], "dirichlet": {4: 0.2}, "outflow": {4: 1.0}},
    "wind": {"advection": 30 * np.array(FLOW)},
    "flow": {"flow": FLOW, "kind": "neumann"},
    "exact flow": {"flow": FLOW, "kind": "neumann", "intervals": "exact"},
    "reaction": {"reaction": {3: 1.0}, "robin": {5: 1.0}},
    "reacting flow": {"reaction": {2: 0.5}, "flow": FLOW, "kind": "neumann"},
    "time": {"time": TIME, "bounds": (0, 2), "storage": {1: 0.5}},
    "order 2": {"time": SECOND, "initial": DATA["source"], "kind": "neumann", "sparsity": 0.05},
    "final": {"time": TIME, "final": 2.0, "kind": "distributed", "state_bounds": (None, 1.9)},
    "outflow in time": {"time": SECOND, "outflow": {4: 1.0}, "initial": DATA["source"]},
    "flow in time": {"time": TIME, "flow": np.outer([1, 1, -1, 2, 2], FLOW), "kind": "neumann"},
    "periodic": {"time": gp.TimeGrid(1.0, 4, periodic=True), "target": lambda p: np.sin(6 * p.t)},
    "wave": {
        "time": SECOND,
        "inertia": 2.0,
        "initial": 0.3,
        "final_velocity": 0.1,
        "controls": [0],
        "dirichlet": {4: lambda p: p.t},
    },
    "wave of order 1": {"time": TIME, "inertia": DATA["source"], "initial_velocity": 1.0},
    "reaction in time": {"time": SECOND, "reaction": {3: 1.0}},
}


def solved(case, **changes):
    data = DATA | changes
    G = gp.MetricGraph.from_edges(EDGES, lengths=data.pop("length"))
    if "time" not in case:
        del data["capacity"]
    keywords = {"kind": "dirichlet", "beta": 0.1, "target": 1.5, "intervals": 3, "tol": 1e-11}
    return G.control_problem(**keywords | data | case).solve()


def assert_matches(found, objective, values):
    direction = np.random.default_rng(1).uniform(-1, 1, len(found))
    up, down = (objective(values + sign * 1e-4 * direction) for sign in (1, -1))
    assert found @ direction == pytest.approx((up - down) / 2e-4, abs=1e-6 * abs(found).max())


@pytest.mark.parametrize(
    "case",
    [in_campaign(x) if name in ("final", "reaction in time") else x for name, x in CASES.items()],
    ids=CASES,
)
def test_on_a_network(case):
    r = solved(case)
    for name in DATA.keys() - (set() if "time" in case else {"capacity"}):
        assert_matches(
            r.sensitivity(name), lambda x, n=name: solved(case, **{n: x}).objective, DATA[name]
        )


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"advection": (20, 5)},
        {"time": SECOND, "bounds": (0, 2)},
        {"mass": "lumped"},
        {"discretization": "variational", "bounds": (0, 1)},
    ],
)
@pytest.mark.parametrize(
    "G",
    [
        gp.GridGraph((5, 4)),
        gp.MeshGraph([[0, 0], [1, 0], [0, 1], [2, 1.5]], [[0, 1, 2], [1, 3, 2]]).refined(2),
    ],
)
def test_on_cells(G, keywords):
    count = G.topology.cells.count
    names = ["diffusion", "potential", "source", *["capacity"] * ("time" in keywords)]
    data = {name: np.random.default_rng(k).uniform(0.5, 1.5, count) for k, name in enumerate(names)}

    def solve(**changes):
        return G.neumann_control(
            0.1, target=lambda p: 2 + p.x, tol=1e-11, **data | changes | keywords
        )

    r = solve()
    for name in names:
        assert_matches(r.sensitivity(name), lambda x, n=name: solve(**{n: x}).objective, data[name])
    with pytest.raises(gp.ProblemError, match="length"):
        r.sensitivity("length")


def test_a_floating_state_and_a_potential_of_zero():
    case = {"kind": "neumann", "potential": 0.0}
    r = solved(case)
    for name in ("source", "diffusion", "length"):
        assert_matches(
            r.sensitivity(name), lambda x, n=name: solved(case, **{n: x}).objective, DATA[name]
        )
    r = solved({"potential": 0.0})
    up, down = (solved({"potential": x}).objective for x in (1e-4, -1e-4))
    assert r.sensitivity("potential").sum() == pytest.approx((up - down) / 2e-4, rel=1e-6)


def test_it_is_an_array_that_can_be_drawn_and_outlives_a_file(tmp_path):
    r = solved(CASES["state bounds"])
    found = r.sensitivity("diffusion")
    r.save(tmp_path / "r.gpde")
    for again in (gp.load(tmp_path / "r.gpde"), pickle.loads(pickle.dumps(r))):
        np.testing.assert_allclose(again.sensitivity("diffusion"), found, rtol=1e-6)
    assert isinstance(found.sum(), float)
    assert type(found[:2]) is np.ndarray
    shown = (DATA["diffusion"] * found).plot().collections[0].get_array()
    assert shown.max() == pytest.approx((DATA["diffusion"] * found).max())
    with pytest.raises(gp.ProblemError, match="steady state does not depend"):
        r.sensitivity("capacity")
    with pytest.raises(gp.ProblemError, match="choose from"):
        r.sensitivity("beta")
