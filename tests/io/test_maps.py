"""Reference systems, and results as tables and maps."""

import io
import json
import pickle
import shutil
import sys

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from shapely import LineString, Point

import graphpde as gp

UTM = "EPSG:32632"
ROADS = gpd.GeoDataFrame(
    {"name": ["High", "Low", "Mill"], "lanes": [2, 1, 1]},
    geometry=[
        LineString(np.add(points, (500_000, 5_540_000)))
        for points in (
            [(0, 0), (300, 0), (300, 400)],
            [(300, 400), (600, 800)],
            [(300, 400), (0, 400)],
        )
    ],
    crs=UTM,
)


def lines(*coordinates, crs=None, **options):
    features = [
        {"type": "Feature", "geometry": {"type": "LineString", "coordinates": x}}
        for x in coordinates
    ]
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return gp.read_graph(
        io.StringIO(json.dumps({"type": "FeatureCollection", **named, "features": features})),
        **options,
    )


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson", ".zip"])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:4258"])
def test_gis_files_come_and_go_in_their_place(suffix, crs, tmp_path):
    (folder := tmp_path / "in").mkdir()
    ROADS.to_crs(crs).to_file(path := folder / f"roads{suffix.replace('zip', 'shp')}")
    G = gp.read_graph(
        shutil.make_archive(tmp_path / "roads", "zip", tmp_path, "in") if suffix == ".zip" else path
    )
    np.testing.assert_allclose(G.lengths, [700, 500, 300], rtol=4e-3)
    assert G.edge_attributes["name"].tolist() == ["High", "Low", "Mill"]
    H = G.split(gpd.GeoSeries([Point(9.0014, 50.0124)], ["gauge"], crs=4326)).simplify()
    H.save(tmp_path / "h.gpde")
    for other in (
        H,
        gp.load(tmp_path / "h.gpde"),
        pickle.loads(pickle.dumps(H)),
        gp.MetricGraph.from_networkx(H.to_networkx()),
    ):
        assert other.crs == crs
    r = G.dirichlet_control(1.0, potential=1e-6)
    for name in ("r.geojson", "r.gpkg"):
        r.export(tmp_path / name)
        back = gpd.read_file(tmp_path / name, **({"layer": "edges"} if "gpkg" in name else {}))[:3]
        assert back.to_crs(UTM).geom_equals_exact(ROADS.geometry, 1e-3).all()
        np.testing.assert_allclose(back["state"], r.to_geopandas()["state"])


def test_layers(tmp_path):
    for name in ("roads", "paths"):
        ROADS.to_file(tmp_path / "town.gpkg", layer=name)
    with pytest.raises(gp.GraphError, match="layer="):
        gp.read_graph(tmp_path / "town.gpkg")
    assert gp.read_graph(tmp_path / "town.gpkg", layer="paths").n_edges == 3


def test_a_graph_as_osmnx_makes_it(tmp_path):
    g = nx.MultiDiGraph(crs=ROADS.crs)
    for (u, v), curve, turned in zip(
        [(7, 8), (8, 9), (8, 5)], ROADS.geometry, [False, [False, True], True], strict=True
    ):
        g.add_nodes_from(
            (k, dict(zip("xy", curve.coords[i], strict=True))) for k, i in ((u, 0), (v, -1))
        )
        g.add_edge(
            u,
            v,
            geometry=curve,
            length=curve.length,
            reversed=turned,
            osmid=[1, 2] if turned else 3,
        )
        g.add_edge(v, u, geometry=curve.reverse(), length=curve.length, reversed=turned, osmid=3)
    r = gp.MetricGraph.from_networkx(g).dirichlet_control(1.0, potential=1e-6)
    found = r.to_geopandas()
    assert found.crs == UTM
    assert found.geom_equals(ROADS.geometry).all()
    assert found["state"] @ found["length"] == pytest.approx(r.state.integral())
    assert r.to_geopandas(of="vertices").loc[7, "control"] == r.control[0]
    for name, layer in (("r.geojson", None), ("r.gpkg", "edges")):
        r.export(tmp_path / name)
        assert gpd.read_file(tmp_path / name, layer=layer)["reversed"][0] in ("false", False)


@pytest.mark.parametrize("code", [4283, 7844, 4674, 4979])
def test_degrees_in_any_datum(code, monkeypatch):
    line, crs = [[145.0, -37.0], [145.0, -37.01]], f"urn:ogc:def:crs:EPSG::{code}"
    assert lines(line, crs=crs).total_length == pytest.approx(1111.95, abs=0.01)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.warns(gp.GraphWarning, match="install pyproj"):
        assert lines(line, crs=crs).crs == f"EPSG:{code}"


def test_doubtful_units_are_told():
    line = {"type": "LineString", "coordinates": [[10.0, 60.0], [10.0, 60.01]]}
    with pytest.warns(gp.GraphWarning, match="taken for longitude"):
        assert gp.MetricGraph.from_lines(line).total_length == pytest.approx(1111.95, abs=0.01)
    with pytest.warns(gp.GraphWarning, match="look like degrees"):
        gp.MetricGraph.from_lines(LineString(line["coordinates"]))
    with pytest.warns(gp.GraphWarning, match="stretches lengths here by 1.5"):
        gp.MetricGraph.from_lines(ROADS.to_crs(3857))
    with pytest.warns(gp.GraphWarning, match="length='length'"):
        gp.MetricGraph.from_lines(ROADS.assign(length=1.0))


def test_lines_that_meet_or_repeat():
    assert len(lines([[179.9, -16], [180, -16]], [[-180, -16], [-179.9, -16]]).boundary) == 2
    way, other = (
        [[8.0, 50.0], [8.001, 50.001], [8.002, 50.0]],
        [[8.002, 50.0], [8.001, 49.999], [8.0, 50.0]],
    )
    with pytest.warns(gp.GraphWarning, match="both ends"):
        assert lines(way, way[::-1], other).n_edges == 2
    with pytest.warns(gp.GraphWarning, match="count twice"):
        assert lines(way, way).n_edges == 2


@pytest.mark.parametrize(("scale", "snap", "crs"), [(1, 0.2, UTM), (1e-4, 2.0, None)])
def test_snap_joins_the_middle_of_a_segment(scale, snap, crs):
    shapes = [[(0, 0), (100, 0)], [(70, 0.1), (70, 9)], [(30, 9), (30, -0.1)], [(50, 0.5), (50, 9)]]
    G = lines(*((scale * np.array(x) + (8, 50)).tolist() for x in shapes), snap=snap, crs=crs)
    np.testing.assert_allclose(G.lengths[:3] / G.lengths[0], [1, 4 / 3, 1], rtol=1e-6)
    assert sorted(dict(G.degree).values()) == [1] * 6 + [3] * 2
    assert "snapping moved 2 ends" in G.notes


def test_tables():
    G = gp.datasets.sample("village")
    again = gp.MetricGraph.from_pandas(G.to_pandas(), nodes=G.to_pandas("vertices"))
    assert again.topology.same_network(G.topology)
    np.testing.assert_array_equal(again.positions, G.positions)
    data = {"potential": 1e-6, "controls": ["Reservoir"]}
    r = G.dirichlet_control(1.0, **data)
    pd.testing.assert_series_equal(r.state.to_pandas("state"), r.to_pandas()["state"])
    assert r.to_pandas()["control"].dropna().to_dict() == {"Reservoir": r.control[0]}
    assert gp.sweep(r.problem, beta=[1, 2]).to_pandas()["objective"][0] == pytest.approx(
        r.objective
    )
    r = G.dirichlet_control(1.0, time=gp.TimeGrid(1e6, 4), **data)
    pd.testing.assert_frame_equal(
        r.to_pandas()["state"].unstack()[list(G.vertices)], r.state.to_pandas()
    )
    assert r.to_geopandas(time=5e5)["state"].equals(r.state[2].to_geopandas("state")["state"])
    y = G.solve(1.0, time=gp.TimeGrid(1, 2), record=["Hill Farm"]).to_pandas()
    assert y.to_dict() == {"Hill Farm": pytest.approx({0: 0, 0.5: 0.5, 1: 1})}


def test_a_grid_as_a_table_and_a_map():
    y = gp.GridGraph((3, 5)).field(lambda p: p.x + p.y)
    assert y.to_pandas()[(2, 1)] == 1.25
    cells = y.to_geopandas()
    assert cells.area @ cells["value"] == pytest.approx(y.integral())


def test_habits_get_the_way():
    G = gp.datasets.star(2)
    r = G.dirichlet_control(1.0)
    with pytest.raises(TypeError, match="at_vertices"):
        r.state["a"]
    for thing, name, way in [
        (G, "nodes", "G.vertices"),
        (r, "x", "r.control"),
        (r.state, "idxmax", "to_pandas"),
    ]:
        with pytest.raises(AttributeError, match=way):
            getattr(thing, name)
    assert not np.iterable(r.state)


def test_one_time_of_a_result_is_a_map(tmp_path):
    r = gp.datasets.sample("town").neumann_control(
        1, controls=[0], time=gp.TimeGrid(1e5, 2), intervals=2
    )
    with pytest.raises(gp.GraphError, match="choose one time"):
        r.export(tmp_path / "r.gpkg")
    r.export(tmp_path / "r.gpkg", time=5e4)
    found = gpd.read_file(tmp_path / "r.gpkg", layer="vertices")
    np.testing.assert_array_equal(found["state"], r.state[1].at_vertices())


@pytest.mark.parametrize("names", [{}, {"x": "lon", "y": "lat"}])
def test_reprojected_points_win_over_the_columns_that_they_left_behind(names):
    town = gp.read_graph(gp.datasets.sample_path("town.geojson"))
    edges = town.to_geopandas().to_crs(UTM)[["source", "target", "geometry"]]
    nodes = town.to_geopandas("vertices").rename(columns=names).to_crs(UTM)
    for given in nodes, nodes.to_crs(3857):
        G = gp.MetricGraph.from_pandas(edges, nodes=given)
        np.testing.assert_allclose(G.positions, nodes.get_coordinates(), rtol=1e-9)
        np.testing.assert_allclose(G.lengths, edges.length)


def test_a_table_of_points_is_read_by_the_names_of_its_columns():
    corner = {"a": (0, 0), "b": (10, 0), "c": (0, 10)}
    G = gp.MetricGraph.from_edges([("a", "b"), ("a", "c")], 10.0, pos=corner)
    points = pd.DataFrame({"y": [0.0], "x": [3.0]}, index=["p"])
    assert G.split(points).positions[-1] == pytest.approx([3, 0])
    assert G.field(lambda p: p.x).at(points) == pytest.approx([3])


def test_an_export_keeps_an_attribute_whose_name_it_takes():
    G = gp.datasets.star(2).with_attributes(state=["NY", "NJ"], state_=[1, 2], value=[5, 6])
    frame = G.neumann_control(1, potential=1).to_geopandas()
    assert (frame.state__.tolist(), frame.state_.tolist()) == (["NY", "NJ"], [1, 2])
    g = G.solve(1, potential=1).to_networkx()
    assert [x for *_, x in g.edges(data="value_")] == [5, 6]


def test_truth_values_and_the_boundary_outlast_tables(tmp_path):
    G = gp.MetricGraph.from_edges(map(tuple, ["ab", "bc", "cd"]), boundary=["a", "b"])
    G = G.with_attributes(main=[True, False, True])
    edges, nodes = G.to_pandas(), G.to_pandas("vertices")
    edges.to_csv(tmp_path / "edges.csv", index=False)
    nodes.to_csv(tmp_path / "nodes.csv")
    expected = G.neumann_control(1, potential=1, observe="main").objective
    for H in (
        gp.MetricGraph.from_pandas(edges, nodes=nodes),
        gp.read_graph(tmp_path / "edges.csv", nodes=tmp_path / "nodes.csv"),
    ):
        assert H.boundary == ("a", "b")
        assert H.neumann_control(1, potential=1, observe="main").objective == pytest.approx(
            expected
        )


def test_the_total_demand_changes_only_with_a_warning():
    G = gp.read_graph(gp.datasets.sample_path("mains.inp"))
    H = G.split(at={f"m{e}": (e, length / 2) for e, length in enumerate(G.lengths)})
    for same in H, H.simplify(keep=G.vertices):
        total = same.to_pandas("vertices").demand.sum()
        assert total == pytest.approx(G.to_pandas("vertices").demand.sum())
    with pytest.warns(gp.GraphWarning, match="drops the 'demand'"):
        G.simplify()
