"""New vertices inside edges, attributes, subgraphs, and what networkx users expect."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from tests.helpers import oracle
from tests.helpers.examples import bend


def test_the_parts_keep_curves_directions_and_attributes():
    H = bend().split(
        {"late": (2.1, 1.0), "early": (1.0, -0.1), "again": (1.0, 0.1), "end": (5.2, 2)}
    )
    assert H.edges == (("a", "early"), ("early", "late"), ("late", "b"), ("b", "c"))
    assert H.vertices == ("a", "b", "c", "late", "early")
    np.testing.assert_allclose(H.lengths, [2, 4, 2, 3])
    np.testing.assert_allclose(H.positions[3:], [(2, 1), (1, 0)])
    assert H.edge_attributes["name"].tolist() == ["Elm"] * 3 + ["Oak"]
    np.testing.assert_allclose(H.vertex_attributes["height"][3:], [25, 15])
    y = H.field(lambda p: p.x + 10 * p.y)
    assert y.at(("early", "late"), 2.0) == pytest.approx(2)
    assert y.at_vertices(["again", "end"]).tolist() == y.at_vertices(["early", "c"]).tolist()
    back = gp.MetricGraph.from_networkx(H.to_networkx())
    assert back.total_length == pytest.approx(11)
    assert back.field(lambda p: p.x + 10 * p.y).integral() == pytest.approx(y.integral())


def test_new_vertices_get_no_tank():
    G = bend()
    keywords = {"storage": "volume", "capacity": 0, "flux": {"c": 1}, "time": gp.TimeGrid(1, 3)}
    H = G.split(at={"gauge": (("b", "a"), 1.0)})
    assert H.lengths[0] == 7
    np.testing.assert_allclose(
        H.solve(**keywords).at_vertices(G.vertices), G.solve(**keywords).at_vertices()
    )


@pytest.mark.parametrize("seed", range(5))
def test_cuts_change_no_exact_solution(seed, tmp_path):
    rng = np.random.default_rng(seed)
    G = oracle.random_graph(rng, n=8, extra=4)
    G = G.with_attributes(**{name: rng.uniform(0.2, 2, G.n_edges) for name in "acf"})
    edges = rng.integers(G.n_edges, size=12)
    places = rng.random(12) * G.lengths[edges]
    G.split(at={f"p{k}": x for k, x in enumerate(zip(edges, places, strict=True))}).save(
        tmp_path / "H.gpde"
    )
    H = gp.load(tmp_path / "H.gpde")
    keywords = {"diffusion": "a", "potential": "c", "source": "f", "intervals": "exact"}
    y, cut = G.solve(**keywords), H.solve(**keywords)
    np.testing.assert_allclose(cut.at_vertices(), np.r_[y.at_vertices(), y.at(edges, places)])


def test_attributes_set_after_a_cut_count():
    H = bend().split(at={"tank": (0, 1.0)}).with_attributes(volume={"tank": 5.0})
    assert H.eigenmodes(2, storage="volume")[0][1] == H.eigenmodes(2, storage={"tank": 5})[0][1]


def test_a_turned_key_does_not_turn_a_flow_in_silence():
    G = bend().with_attributes(q={("b", "a"): -1, ("b", "c"): 1})
    with pytest.warns(gp.GraphWarning, match="without changing the sign of 'q'"):
        G.solve(flow="q", potential=1)


def test_two_sensors_at_one_vertex(tmp_path):
    H = bend().split({"twin": (2, 2)})
    r = H.neumann_control(1e-12, controls=["a"], potential=0.01, sensors={"b": 1.0, "twin": 3.0})
    assert r.state.at_vertices(["b"]) == pytest.approx(2)
    r.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().objective == pytest.approx(1)


def test_far_points_are_never_snapped_in_silence():
    G = gp.MetricGraph.from_edges(
        [(0, 1)], "geodesic", pos={0: (-122.23, 37.82), 1: (-122.22, 37.82)}
    )
    assert G.split({"near": (-122.225, 37.8202)}, within=25).n_vertices == 3
    with pytest.raises(gp.GraphError, match="22.2 m from the network"):
        G.split({"near": (-122.225, 37.8202)}, within=20)
    for point in [(37.82, -122.225), (567_000, 4_186_000)]:
        with pytest.raises(gp.GraphError, match="another reference system"):
            G.split({"lost": point})
        with pytest.warns(gp.GraphWarning, match="another reference system"):
            G.field(1.0).at(point)


def test_points_from_other_libraries():
    class Point:
        __geo_interface__ = {"type": "Point", "coordinates": (1.0, 0.0)}  # noqa: RUF012

    for points in ({"p": Point()}, pd.Series({"p": Point()}), pd.DataFrame([[1.0, 0.0]], ["p"])):
        assert bend().split(points).lengths[0] == 2
    assert bend().field(lambda p: p.x).at(Point()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda G: G.split({"a": (1, 0)}), "has the label 'a' already"),
        (lambda G: G.split([(1, 0)]), "needs a label"),
        (lambda G: G.split(at={"p": (0, 9.0)}), "from 0 to its length"),
        (lambda G: G.split(at={"p": ("a", "b")}), "an edge and a distance"),
        (lambda G: G.split(), "give the places"),
        (lambda G: G.with_attributes(area=[1] * 5), "has 5 values"),
        (lambda G: G.with_attributes(area={"z": 1}), "no such"),
        (lambda G: G.with_attributes(length=2), "part of the graph"),
        (lambda G: G.subgraph(["a", "c"]), "no edge joins"),
        (lambda G: gp.GridGraph((3, 3)).split({"p": (0.2, 0)}), "is for networks"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call(bend())


@pytest.mark.parametrize("seed", range(3))
def test_a_source_is_found_from_sensors_inside_streets(seed):
    found = list(Path(os.environ.get("GRAPHPDE_DATA", "datasets")).rglob("piedmont.graphml"))
    G = gp.read_graph(found[0]).largest_component() if found else gp.datasets.l_shape(21)
    rng = np.random.default_rng(seed)
    streets = rng.choice(G.n_edges, 16, replace=False)
    points = G.topology.geometry.locate(streets, rng.uniform(0.2, 0.8, 16))
    names = [f"sensor {k}" for k in range(15)]
    H = G.split(dict(zip([*names, "leak"], points, strict=True)))
    equation = {"potential": (5 * np.median(G.lengths)) ** -2, "intervals": "exact"}
    readings = H.solve(flux={"leak": 2.0}, **equation).at_vertices(names)
    sensors = dict(zip(names, readings, strict=True))
    r = H.place_controls(1, 1e-12, sensors=sensors, bounds=(0, None), **equation)
    assert r.controls == ("leak",)
    assert r.control[0] == pytest.approx(2, rel=1e-6)
