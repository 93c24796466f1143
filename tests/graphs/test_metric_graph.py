import copy
import pickle

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import graphpde as gp
from graphpde import GraphError, GraphWarning, MetricGraph
from tests.helpers.examples import bend

CLASSES = [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph]


def as_set(G):
    return sorted((sorted(map(str, edge)), x) for edge, x in zip(G.edges, G.lengths, strict=True))


@pytest.mark.parametrize("kind", CLASSES)
def test_networkx_round_trip(kind):
    graph = kind()
    graph.add_node("a", pos=(0, 0), kind="tank")
    graph.add_node((1, 2), pos=(3, 0))
    graph.add_node(7, pos=(3, 4))
    graph.add_edge((1, 2), "a", Length=5, tags=["x"], geometry=[(0, 0), (0, 1), (3, 1), (3, 0)])
    graph.add_edge((1, 2), 7, Length=4, weight=9)
    before = copy.deepcopy(graph)
    G = MetricGraph.from_networkx(graph, boundary=[7])
    assert nx.utils.graphs_equal(graph, before)
    assert (G.vertices, G.total_length) == (("a", (1, 2), 7), 9)
    for H in (
        MetricGraph.from_networkx(G.to_networkx(kind)),
        MetricGraph.from_igraph(G.to_igraph()),
    ):
        assert (H.vertices, as_set(H), H.boundary) == (G.vertices, as_set(G), (7,))
        assert H.vertex_attributes["kind"].tolist() == ["tank", None, None]
        assert ["x"] in H.edge_attributes["tags"].tolist()
        heights = H.field(lambda p: p.y, intervals=5).on_edge(("a", (1, 2)))
        np.testing.assert_allclose(heights, [0, 1, 1, 1, 1, 0], atol=1e-14)


def test_parallel_edges_are_never_lost(knot):
    assert as_set(MetricGraph.from_networkx(knot.to_networkx())) == as_set(knot)
    assert as_set(MetricGraph.from_igraph(knot.to_igraph())) == as_set(knot)
    with pytest.raises(GraphError, match="MultiGraph"):
        knot.to_networkx(nx.Graph)


@pytest.mark.parametrize("line", ["LINESTRING (2 0, 1 1, 0 0)", [(0, 0), (1, 1), (2, 0)]])
def test_a_curve_may_run_against_its_edge(line):
    graph = nx.Graph([(0, 1, {"geometry": line})])
    G = MetricGraph.from_networkx(graph, "euclidean", pos={0: (0, 0), 1: (2, 0)})
    assert G.total_length == pytest.approx(2 * np.sqrt(2))
    np.testing.assert_allclose(G.field(lambda p: p.x, intervals=4).on_edge(0), [0, 0.5, 1, 1.5, 2])


def test_lengths():
    graph = nx.Graph([(0, 1, {"weight": 5, "km": "2.5"}), (1, 2, {"weight": 7, "km": 1})])
    nx.set_node_attributes(graph, {0: 0, 1: 1, 2: 1}, "lon")
    nx.set_node_attributes(graph, {0: 0, 1: 0, 2: 90}, "lat")
    degree = 6_371_008.8 * np.pi / 180
    for length, expected in [
        (None, [1, 1]),
        ("weight", [5, 7]),
        ("km", [2.5, 1]),
        (3, [3, 3]),
        ([4, 2], [4, 2]),
        ("euclidean", [1, 90]),
        ("geodesic", [degree, 90 * degree]),
    ]:
        np.testing.assert_allclose(MetricGraph.from_networkx(graph, length).lengths, expected)
    with pytest.raises(GraphError, match="did you mean 'weight'"):
        MetricGraph.from_networkx(graph, "wieght")


@pytest.mark.parametrize(
    "bad", [{}, {"dist": -1}, {"dist": np.nan}, {"dist": np.inf}, {"dist": "x"}]
)
def test_a_bad_length_names_its_edge(bad):
    with pytest.raises(GraphError, match=r"edge \('b', 'c'\)"):
        MetricGraph.from_networkx(nx.Graph([("a", "b", {"dist": 1}), ("b", "c", bad)]))


def test_opposite_arcs():
    arcs = [(0, 1, 0.3), (1, 0, 0.1 + 0.2), (0, 1, 0.3), (1, 2, 1), (2, 1, 2), (2, 2, 5), (2, 2, 5)]
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from(arcs, "length")
    assert sorted(MetricGraph.from_networkx(graph).lengths) == [0.3, 0.3, 1, 2, 5]
    assert MetricGraph.from_networkx(graph, reciprocal="keep").n_edges == 7
    assert MetricGraph.from_edges([(0, 1), (1, 0)]).edges == ((0, 1), (1, 0))


def test_contraction_and_isolated_vertices():
    edges = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("b", "d")]
    with pytest.warns(GraphWarning) as caught:
        G = MetricGraph.from_edges(edges, [1, 0, 0, 2, 3], vertices="xabcde")
    assert len(caught) == 2
    assert caught[0].filename == __file__
    assert G.edges == (("a", "b"), ("b", "e"), ("b", "b"))
    assert G.solve(1, dirichlet={"d": 4}).at_vertices(["b", "c", "d"]).tolist() == [4, 4, 4]
    assert G.largest_component().dirichlet_control(1, controls=["c"]).controls == ("b",)
    with pytest.raises(gp.ProblemError, match="zero-length"):
        G.dirichlet_control(1, controls=["b", "c"])


def test_igraph_labels():
    graph = igraph.Graph([(0, 1), (1, 0), (1, 2)], directed=True)
    assert MetricGraph.from_igraph(graph).edges == ((0, 1), (1, 2))
    graph.vs["name"] = list("abc")
    assert MetricGraph.from_igraph(graph).boundary == ("a", "c")
    graph.vs["name"] = list("aab")
    assert MetricGraph.from_igraph(graph).vertices == (0, 1, 2)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix])
def test_matrices(form):
    A = np.array([[0, 2, 0], [2, 0, 3], [0, 3, 0]])
    assert MetricGraph.from_scipy(form(A)).lengths.tolist() == [1, 1]
    assert MetricGraph.from_scipy(form(A), "weight").lengths.tolist() == [2, 3]
    assert MetricGraph.from_scipy(form(A), [7, 8]).lengths.tolist() == [7, 8]
    assert MetricGraph.from_scipy(form(np.tril(A)), labels="abc").edges == (("b", "a"), ("c", "b"))
    assert MetricGraph.from_scipy(form(A + np.eye(3))).n_edges == 2
    assert MetricGraph.from_scipy(form(A + np.eye(3)), loops=True).n_edges == 5
    assert MetricGraph.from_scipy(form(A + np.diag([1, 0, 0]))).n_edges == 3


def test_rows_of_positions_belong_to_numbered_labels():
    G = MetricGraph.from_edges([(2, 0), (0, 1)], "euclidean", np.array([[0, 0], [1, 0], [0, 5]]))
    assert G.lengths.tolist() == [5, 1]


def test_graphs_are_immutable(knot):
    lengths = np.ones(2)
    G = MetricGraph.from_edges([(0, 1), (1, 2)], lengths)
    lengths[0] = 5
    assert G.total_length == 2
    with pytest.raises(ValueError, match="read-only"):
        G.lengths[0] = 3
    with pytest.raises(AttributeError):
        G.edges = ()
    assert pickle.loads(pickle.dumps(knot)).edges == knot.edges


def test_components_and_samples(knot):
    assert knot.boundary == (0, 3, 4, 5)
    assert knot.largest_component().edges == knot.edges[:5]
    assert knot.sample_vertices(3, seed=1) == knot.sample_vertices(3, seed=1)
    assert knot.sample_vertices(6) == list(knot.vertices)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MetricGraph.from_edges([]), "empty"),
        (lambda: MetricGraph.from_networkx(nx.empty_graph(3)), "empty"),
        (lambda: MetricGraph.from_igraph(igraph.Graph()), "empty"),
        (lambda: MetricGraph.from_scipy(np.zeros((2, 2))), "empty"),
        (lambda: MetricGraph.from_scipy(np.ones((2, 3))), "square"),
        (lambda: MetricGraph.from_networkx(igraph.Graph.Ring(3)), "from_igraph"),
        (lambda: MetricGraph.from_edges([(0, 1, 2.0)]), "pair"),
        (lambda: MetricGraph.from_edges([([0], 1)]), "hashable"),
        (lambda: MetricGraph.from_edges([(0, 1)], [1, 2]), "2 lengths given for 1 edge"),
        (lambda: MetricGraph.from_edges([(0, 1)], [0]), "length 0"),
        (lambda: MetricGraph.from_edges([(0, 1)], "euclidean"), "pos="),
        (lambda: MetricGraph.from_edges([(0, 1)], pos={0: (0, 0)}), "no position"),
        (lambda: MetricGraph.from_edges([(0, 1)], "geodesic", [(0, 0), (5, 500)]), "degrees"),
        (lambda: MetricGraph.from_edges([(0, 1)], boundary=[2]), "no such vertex"),
        (lambda: MetricGraph.from_networkx(nx.path_graph(2), reciprocal="drop"), "'keep'"),
        (lambda: gp.datasets.star(3).sample_vertices(5), "up to 4"),
    ],
)
def test_bad_graphs(build, message):
    with pytest.raises(GraphError, match=message):
        build()


def test_attributes_in_any_form():
    G = bend().with_attributes(
        one=1.5,
        flow={("b", "a"): 1.0, ("b", "c"): 2.0},
        column=pd.Series([3.0, 4.0]),
        street={("c", "b"): "Ash"},
        mean=lambda p: p.s,
        tank={"b": 2.0},
        rank=[1, 2, 3],
    )
    edges = {
        name: G.edge_attributes[name].tolist()
        for name in ("one", "flow", "column", "street", "mean")
    }
    assert edges == {
        "one": [1.5] * 2,
        "flow": [-1, 2],
        "column": [3, 4],
        "street": [None, "Ash"],
        "mean": [4, 1.5],
    }
    assert G.vertex_attributes["tank"].tolist() == [None, 2.0, None]
    assert G.vertex_attributes["rank"].tolist() == [1, 2, 3]
    assert "one" not in bend().edge_attributes


def test_habits_from_networkx():
    g = nx.karate_club_graph()
    g.add_edge(3, 3, weight=2)
    G = gp.MetricGraph.from_networkx(g)
    assert (len(G), list(G), 3 in G, 99 in G, [] in G) == (34, list(g), True, False, False)
    assert dict(G.degree) == dict(G.degree()) == dict(g.degree)
    assert (G.degree[3], G.degree(3), list(G.degree([1, 2]))) == (
        g.degree[3],
        g.degree(3),
        list(g.degree([1, 2])),
    )
    assert dict(G.degree(weight="weight")) == dict(g.degree(weight="weight"))
    part = G.subgraph(v for v in G if v < 9)
    assert nx.is_isomorphic(
        part.to_networkx(), g.subgraph(range(9)), edge_match=lambda a, b: a["weight"] == b["weight"]
    )
    with pytest.warns(gp.GraphWarning, match="isolated"):
        assert G.subgraph([0, 1, 30, 24]).vertices == (0, 1, 30)


def windy(seed):
    """A tree with chains, whose edges point any way."""
    rng = np.random.default_rng(seed)
    pairs = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (3, 6), (6, 7)]
    turned = rng.random(7) < 0.5
    names, order = rng.permutation(8).tolist(), rng.permutation(7)
    edges = [tuple(names[v] for v in pairs[i][:: -1 if turned[i] else 1]) for i in order]
    speeds = np.where(turned, -1, 1) * np.array([2, 2, 2, 1, 1, 1, -1.0])
    return gp.MetricGraph.from_edges(edges, attributes={"v": speeds[order]})


@pytest.mark.parametrize("seed", range(6))
def test_a_wind_keeps_its_direction(seed):
    def mass(graph):
        return graph.solve(1.0, advection="v", dirichlet=0, h=0.125).integral()

    G = windy(seed)
    assert G.simplify(by="v").n_edges < G.n_edges
    for other in (
        G.simplify(by="v"),
        gp.MetricGraph.from_networkx(G.to_networkx()),
        gp.MetricGraph.from_igraph(G.to_igraph()),
    ):
        assert mass(other) == pytest.approx(mass(G), rel=1e-10)
