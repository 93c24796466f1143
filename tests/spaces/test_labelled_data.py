"""Data by label means the same in any order, for every keyword and on every kind of graph."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import graphpde as gp

RNG = np.random.default_rng(0)
TOWN = gp.MetricGraph.from_edges(
    map(tuple, ["ab", "cb", "cd", "db", "ea", "df", "ad"]), RNG.uniform(1, 2, 7)
)
CELLS = [gp.GridGraph((4, 3)), gp.MeshGraph([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]).refined(2)]


def objective(graph, **keywords):
    return graph.distributed_control(0.1, **{"potential": 0.5} | keywords).objective


def forms(keys, values):
    shuffled = pd.Series(values, list(keys)).sample(frac=1, random_state=1)
    return shuffled, shuffled.to_dict()


def linear(graph, values):
    """What values at the vertices stand for, written out as a function."""
    ends = np.array([[graph.vertices.index(v) for v in edge] for edge in graph.edges])
    first, last = values[ends].T
    return lambda p: first[p.edge] + (last - first)[p.edge] * p.s / p.length


WHOLE = ["source", "target", "diffusion", "potential", "control_cost", "initial"]


@pytest.mark.parametrize("keyword", WHOLE)
def test_vertex_keys_are_linear_along_the_edges(keyword):
    values = np.arange(1.0, 7.0)
    more = {"time": gp.TimeGrid(1, 2)} if keyword == "initial" else {}
    expected = objective(TOWN, **{keyword: linear(TOWN, values)}, **more)
    for data in forms(TOWN.vertices, values):
        assert objective(TOWN, **{keyword: data}, **more) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("keyword", [*WHOLE, "advection", "intervals"])
def test_edge_keys_are_matched_in_either_direction(keyword):
    values = np.arange(1.0, 8.0)
    more = {"time": gp.TimeGrid(1, 2)} if keyword == "initial" else {}
    expected = objective(TOWN, **{keyword: values}, **more)
    turned = [edge[::-1] for edge in TOWN.edges], -values if keyword == "advection" else values
    for data in *forms(TOWN.edges, values), *forms(*turned):
        assert objective(TOWN, **{keyword: data}, **more) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("keyword", WHOLE)
@pytest.mark.parametrize("graph", CELLS, ids=["grid", "mesh"])
def test_labels_on_cells(graph, keyword):
    values = 1 + graph.positions @ [1.0, 2.0]
    more = {"time": gp.TimeGrid(1, 2)} if keyword == "initial" else {}
    expected = objective(graph, **{keyword: lambda p: 1 + p.x + 2 * p.y}, **more)
    for data in forms(graph.vertices, values):
        assert objective(graph, **{keyword: data}, **more) == pytest.approx(expected, rel=1e-10)


def test_regions_by_label():
    inside = np.arange(7) < 3
    for keyword in "observe", "controls":
        expected = objective(TOWN, **{keyword: inside})
        for data in forms(TOWN.edges, inside):
            assert objective(TOWN, **{keyword: data}) == pytest.approx(expected)


def test_a_frame_has_a_row_for_each_step():
    rows, time = RNG.random((3, 7)), gp.TimeGrid(1, 3)
    frame = pd.DataFrame(rows, columns=pd.MultiIndex.from_tuples(TOWN.edges)).iloc[:, ::-1]
    np.testing.assert_allclose(
        TOWN.solve(frame, time=time).values, TOWN.solve(rows, time=time).values
    )


def test_parallel_edges_are_told_apart_by_their_keys(tmp_path):
    g = nx.MultiGraph()
    g.add_edge(0, 1, key="short", length=1.0)
    g.add_edge(0, 1, key="long", length=4.0)
    gp.MetricGraph.from_networkx(g).save(tmp_path / "g.gpde")
    for G in gp.MetricGraph.from_networkx(g), gp.load(tmp_path / "g.gpde"):
        y = G.solve(diffusion={(1, 0, "long"): 8, (0, 1, "short"): 3}, dirichlet={0: 1, 1: 0})
        assert y.flux([0]) == pytest.approx(8 / 4 + 3)


def test_a_vertex_attribute_is_linear_along_the_edges():
    g = nx.path_graph(3)
    nx.set_node_attributes(g, {0: 0.0, 1: 2.0, 2: 8.0}, "load")
    assert gp.MetricGraph.from_networkx(g).field("load").at(1, 0.25) == pytest.approx(3.5)


def test_missing_keys_are_zero_for_initial_and_else_an_error():
    y = TOWN.solve(initial={"b": 1.0}, time=gp.TimeGrid(1, 1))
    np.testing.assert_array_equal(y[0].at_vertices(), np.array(TOWN.vertices) == "b")
    with pytest.raises(gp.ProblemError, match="flux="):
        TOWN.solve({"b": 1.0}, potential=1)
    with pytest.raises(gp.ProblemError, match="'z'"):
        TOWN.solve(initial={"z": 1.0}, time=gp.TimeGrid(1, 1))


def test_a_field_from_nodal_values():
    y = TOWN.solve(1.0, dirichlet=0, intervals=3)
    np.testing.assert_array_equal(TOWN.field(y.values**2, intervals=3).values, y.values**2)


def test_readings_that_may_not_be_meant_are_warned_of():
    ring, path = (gp.MetricGraph.from_networkx(g) for g in (nx.cycle_graph(4), nx.path_graph(4)))
    with pytest.warns(gp.GraphWarning, match="by position"):
        TOWN.solve(pd.Series(np.arange(7.0), range(10, 17)), potential=1)
    with pytest.warns(gp.GraphWarning, match="both the vertices and the edges"):
        ring.solve(pd.Series(np.arange(4.0)), potential=1)
    with pytest.warns(gp.GraphWarning, match="left out"):
        path.solve(flux=[0, 1, 1, 1], dirichlet={0: 0})
    with pytest.warns(gp.GraphWarning, match="SciPy"):
        path.dirichlet_control(1.0, bounds=[(0, 1), (2, 3)])
    with pytest.warns(gp.GraphWarning, match="as many cells as vertices"):
        gp.GridGraph((3, 4), element="P1").solve(np.arange(12.0), potential=1)


def test_flows_by_the_ids_of_the_pipes():
    G = gp.MetricGraph.from_edges(
        [("1", "2"), ("2", "3"), ("2", "4")], attributes={"id": ["3", "1", "7"]}
    )
    model = {"diffusion": 0, "potential": 1, "dirichlet": {"1": 1}}
    table = pd.DataFrame({"7": [1.0, 2], "pump": [9, 9], "1": [2, 3], "3": [3, 5]})
    for flow, plain, time in (
        (table.iloc[0], [3, 2, 1], None),
        (table, [[3, 2, 1], [5, 3, 2]], gp.TimeGrid(1, 2)),
    ):
        found, expected = (
            G.solve(flow=x, time=time, **model).values for x in (flow, np.array(plain))
        )
        np.testing.assert_array_equal(found, expected)


@pytest.mark.filterwarnings("ignore:.*opposite arcs")
@pytest.mark.parametrize("lengths", [(300.0, 100.0), (100.0, 300.0)])
def test_the_way_back_has_keys_of_its_own(lengths, tmp_path):
    g = nx.MultiDiGraph()
    for ends, own in ((1, 2), (100.0, 300.0)), ((2, 1), lengths):
        g.add_edges_from((*ends, {"length": x}) for x in own)
    gp.MetricGraph.from_networkx(g).save(tmp_path / "g.gpde")
    G = gp.load(tmp_path / "g.gpde")
    back = {(2, 1, key): length for key, length in enumerate(lengths)}
    y = G.solve(diffusion=back, dirichlet={1: 1, 2: 0})
    assert y.flux(1) == pytest.approx(2)
    for edge, length in back.items():
        assert y.at(edge, length / 4) == pytest.approx(0.25)


@pytest.mark.parametrize("extra", [[], [(3, 1)]])
def test_a_column_of_the_table_of_edges_in_any_order(extra):
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 0), (3, 0), *extra])
    G = G.with_attributes(d=np.arange(1.0, G.n_edges + 1) ** 2)
    column = G.to_pandas().sort_values("d", ascending=False).d
    assert objective(G, source=column) == pytest.approx(objective(G, source="d"))
    assert G.with_attributes(k=column).edge_attributes["k"].tolist() == sorted(column)
    expected = objective(G, controls=G.edge_attributes["d"] > 3)
    assert objective(G, controls=column > 3) == pytest.approx(expected)
    with pytest.raises(gp.ProblemError, match="no value for the edge"):
        objective(G, source=column[column > 3])


def test_attributes_by_the_ids_of_pipes():
    G = gp.datasets.sample("mains")
    ids = G.edge_attributes["id"].tolist()
    given = {name: k for k, name in reversed(list(enumerate(ids)))}
    assert G.with_attributes(k=given).edge_attributes["k"].tolist() == list(range(len(ids)))
