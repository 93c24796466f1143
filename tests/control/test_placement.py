"""Placements against a trial of all choices."""

from contextlib import suppress
from itertools import combinations

import numpy as np
import pytest

import graphpde as gp
from tests.helpers.campaign import keep_first
from tests.helpers.peers import peer, water

TIME = gp.TimeGrid(1.0, 3)
ROADS = gp.datasets.l_shape(11)


def objectives(G, kind, choices, **data):
    """Of the choices that can meet the constraints, from the best."""
    values = []
    for choice in choices:
        with suppress(gp.ProblemError):
            values.append(G.control_problem(kind, controls=list(choice), **data).solve().objective)
    return sorted(values)


@pytest.mark.parametrize("kind", ["neumann", "dirichlet"])
@pytest.mark.parametrize("keywords", [{}, {"bounds": (0, 1.2)}, {"time": TIME}])
def test_placement_is_near_the_best_of_all_choices(kind, keywords):
    G = gp.datasets.l_shape(6)
    data = {"beta": 1e-2, "potential": 1, "target": lambda p: p.x + 1, "intervals": 2} | keywords
    placed = G.place_controls(2, kind=kind, **data)
    values = sorted(
        G.control_problem(kind, controls=list(pair), **data).solve().objective
        for pair in combinations(G.vertices, 2)
    )
    assert len(placed.controls) == 2
    assert placed.objective <= values[len(values) // 20] * (1 + 1e-9)


def test_placement_keeps_to_its_candidates():
    G = gp.GridGraph((9, 9))
    r = G.place_controls(
        3,
        beta=1e-4,
        dirichlet=0,
        controls=lambda p: (abs(p.x - 0.3) < 0.2) & (abs(p.y - 0.5) < 0.4),
    )
    assert {i for i, _ in r.controls} <= {1, 2, 3}
    assert len(G.place_controls(3, beta=1e-4, dirichlet=0).controls) == 3
    with pytest.raises(gp.ProblemError, match="from 1 to 2"):
        G.place_controls(3, beta=1e-4, dirichlet=0, controls=[(1, 1), (2, 2)])


@pytest.mark.parametrize("kind", ["neumann", "dirichlet"])
@pytest.mark.parametrize(
    "keywords",
    keep_first(
        1,
        [
            {},
            {"beta": 30.0},
            {"bounds": (0.5, 2.0), "control_cost": 0.3},
            {"potential": 0.0, "source": -0.1},
            {"advection": 2.0, "intervals": 1},
            {"target": None, "sensors": {3: 1.0, 20: 4.0, 41: 2.0, 55: 0.5}},
            {"state_bounds": (None, 1.5)},
            {"reaction": {3: 0.1}},
            {"time": TIME, "bounds": (0, None)},
        ],
    ),
)
def test_no_single_exchange_gains_much(kind, keywords):
    data = {
        "beta": 1e-2,
        "potential": 0.3,
        "target": lambda p: 1 + np.sin(p.edge / 9),
        "intervals": 2,
    } | keywords
    placed = ROADS.place_controls(3, kind=kind, **data)
    others = [v for v in ROADS.vertices if v not in placed.controls][
        :: 1 + 2 * bool(keywords.keys() & {"time", "reaction", "state_bounds"})
    ]
    choices = ((*kept, v) for kept in combinations(placed.controls, 2) for v in others)
    assert placed.objective <= 1.02 * objectives(ROADS, kind, choices, **data)[0]


@pytest.mark.parametrize("keywords", [{}, {"time": gp.TimeGrid(8.0, 4)}, {"flow": 1.0}])
def test_one_source_is_located_as_by_a_scan(keywords):
    data = {"potential": 0.05, "intervals": 2} | keywords
    labels = ROADS.vertices[::9]
    values = ROADS.solve(flux={30: 2.0}, **data).at_vertices(labels).T
    sensors = dict(
        zip(labels, values + np.random.default_rng(0).normal(0, 0.02, values.shape), strict=True)
    )
    data |= {"beta": 1e-8, "sensors": sensors, "bounds": (0, None)}
    best = objectives(ROADS, "neumann", combinations(ROADS.vertices, 1), **data)[0]
    assert ROADS.place_controls(1, **data).objective == pytest.approx(best, rel=1e-6)


def branches(count):
    edges = [
        ("plant", "hub"),
        *(("hub", f"a{i}") for i in range(count)),
        *((f"a{i}", f"tap{i}") for i in range(count)),
    ]
    data = {"flow": [count] + [1] * 2 * count, "diffusion": 1e-2, "potential": 0.5, "intervals": 2}
    data |= {"dirichlet": {"plant": 0}, "control_cost": 1, "bounds": (0, 1e4)}
    return gp.MetricGraph.from_edges(edges), data | {
        "state_bounds": ({f"tap{i}": 0.2 for i in range(count)}, None)
    }


@pytest.mark.parametrize("count", [6, 400])
@pytest.mark.parametrize("keywords", [{"target": None}, {"target": 0.0}])
def test_the_one_feasible_choice_is_found(count, keywords):
    G, data = branches(count)
    assert G.place_controls(1, 1e-3, **data | keywords).controls == ("hub",)


def test_an_infeasible_placement_says_why():
    G, data = branches(4)
    data |= {"beta": 0, "target": None, "controls": [f"a{i}" for i in range(4)]}
    with pytest.raises(gp.ProblemError, match="no 3 of the 4 candidates can"):
        G.place_controls(3, **data)
    with pytest.raises(gp.ProblemError, match="infeasible"):
        G.place_controls(3, **data | {"bounds": (0, 1e-3)})


@pytest.mark.parametrize("beta", [0.0, 0.5])
@pytest.mark.parametrize("time", [None, gp.TimeGrid(20.0, 2)])
def test_a_linear_programme_gets_the_best_choice(beta, time):
    G = gp.datasets.l_shape(5)
    data = {
        "beta": beta,
        "potential": 0.5,
        "target": None,
        "state_bounds": (1.0, None),
        "bounds": (0, None),
    }
    data |= {"intervals": 1, "time": time}
    prices = dict(
        zip(G.vertices, np.random.default_rng(0).uniform(1, 3, G.n_vertices), strict=True)
    )
    best = min(
        G.neumann_control(
            controls=pair, control_cost={v: prices[v] for v in pair}, **data
        ).objective
        for pair in combinations(G.vertices, 2)
    )
    assert G.place_controls(2, control_cost=prices, **data).objective == pytest.approx(
        best, rel=1e-6
    )


@pytest.mark.parametrize(("k", "least"), [(3, 0.00863270), (5, 0.00342423)])
def test_the_best_boosters_as_by_highs(k, least):
    data, G, decay = water()
    programme = peer("water_booster_lp.npz")
    taps = programme["demand_nodes"].tolist()
    r = G.place_controls(
        k,
        0,
        controls=programme["candidates"],
        flow="flow",
        diffusion=0,
        potential=decay,
        dirichlet=dict.fromkeys(data["sources"].tolist(), 0.22),
        target=None,
        control_cost=1,
        bounds=(0, 0.1),
        state_bounds=(dict.fromkeys(taps, 0.2), dict.fromkeys(taps, 4)),
    )
    assert r.objective == pytest.approx(least, rel=1e-4)


def test_two_sources_are_found_together():
    G = gp.datasets.sample("town")
    G = G.split(at={f"middle {e}": (e, length / 2) for e, length in enumerate(G.lengths)})
    spread = {"potential": 1 / 900**2, "intervals": "exact"}
    for seed in range(8):
        leaks = dict(zip(G.sample_vertices(2, seed), [2.0, 1.0], strict=True))
        readings = G.solve(flux=leaks, **spread).to_pandas()[list(G.vertices[::50])]
        r = G.place_controls(2, beta=1e-9, sensors=readings, bounds=(0, None), **spread)
        assert r.objective < 1e-7
    assert "may not be the best" in r.methods[0]
