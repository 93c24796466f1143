import gzip
import io
import json
import warnings
from types import SimpleNamespace

import igraph
import networkx as nx
import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

import graphpde as gp
from graphpde import GraphError, GraphWarning

SAMPLES = gp.datasets.sample_path("neuron.swc").parent
quietly = pytest.mark.filterwarnings("ignore::graphpde.GraphWarning")

GRAPHML = """<?xml version="1.0"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="l" for="edge" attr.name="length" attr.type="double"><default>2.5</default></key>
<key id="o" for="edge" attr.name="open" attr.type="boolean"/>
<graph edgedefault="directed"><node id="a"/><node id="b"/><node id="c"/>
<edge source="b" target="a"><data key="o">true</data></edge><edge source="a" target="b"/>
<edge source="c" target="b" directed="false"><data key="l">1</data></edge>
<edge source="b" target="c"><data key="l">1</data></edge>
</graph></graphml>"""
GML = """Creator "me"
graph [ # a comment
 node [ id 4 label "A &amp; B" graphics [ x 0 y 1 ] ] node [ id 9 label "C" graphics [ x 2 y 1 ] ]
 edge [ source 9 target 4 dist 1e-05 ] edge [ source 4 target 9 dist 1e-05 ] ]"""
PAJEK = """% a comment
*Vertices 4
1 "old mill" 0.1 0.2 0.5
2 "b" 0.3 0.2 0.5
3 "c" 0.3 0.4 0.5
4 "d" 0.1 0.4 0.5 ic Red
*Arcs
1 2 3.5
2 1 3.5
*Edges
2 3
3 2 2 c Blue
*Edgeslist
4 1 3
"""
TNTP = """<NUMBER OF NODES> 3
<NUMBER OF LINKS> 3
<END OF METADATA>

~\tinit\tterm\tcapacity\tlength\ttime\t;
\t1\t2\t900\t6\t1\t;
\t2\t1\t900\t6\t1\t;
\t2\t3\t500\t4\t1\t;
"""
MTX = "%%MatrixMarket matrix coordinate real symmetric\n% note\n3 3 2\n2 1 1.5\n3 2 4\n"
TEXTS = {"graphml": GRAPHML, "gml": GML, "pajek": PAJEK, "tntp": TNTP, "mtx": MTX} | {
    name[name.index(".") :]: (SAMPLES / name).read_text("utf-8")
    for name in ("lanes.geojson", "neuron.swc", "village_pipes.csv", "waterworks.inp")
}


def read(content, **options):
    return gp.read_graph(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


@quietly
@pytest.mark.parametrize(
    ("name", "vertices", "edges", "length"),
    [
        ("facebook/facebook_combined.txt", 4039, 88234, 88234),
        ("minnesota/minnesota_rebuilt.mtx", 2642, 3303, 3303),
        ("minnesota/minnesota.mat", 2642, 3303, 3303),
        ("osmnx/piedmont.graphml", 353, 497, 58057.432),
        ("osmnx/arizona_small.graphml", 84, 100, 10319.322),
        ("epanet/Net3.inp", 95, 117, 215711.8),
        ("swc/ca1_n120.swc", 2630, 2629, 11911.305),
        ("geojson/bangor_roads.geojson", 1758, 2141 + 210, 393588),
        ("csv/pems_E.csv", 691, 848, 470612.634),
        ("csv/edgelist_sleeping_giant.csv", 78, 133, 30.48),
        ("gml/TataNld.gml", 142, 180, 24099.01),
        ("mtx/bcspwr10.mtx", 5300, 8271, 8271),
        ("mtx/Erdos971.mtx", 433, 1314, 1314),
    ],
)
def test_real_networks(real_data, name, vertices, edges, length):
    G = gp.read_graph(real_data / name)
    assert (G.n_vertices, G.n_edges) == (vertices, edges)
    assert G.total_length == pytest.approx(length, rel=5e-7)
    keywords = {"controls": G.sample_vertices(9), "potential": (10 * np.median(G.lengths)) ** -2}
    whole = G.dirichlet_control(1e-2, intervals="exact", **keywords)
    simple = G.simplify(keywords["controls"]).dirichlet_control(1e-2, intervals="exact", **keywords)
    assert simple.objective == pytest.approx(whole.objective, rel=1e-10)


def test_streets_follow_their_curves(real_data):
    G = gp.read_graph(real_data / "osmnx/piedmont.graphml")
    along = gp.read_graph(real_data / "osmnx/piedmont.graphml", length="geodesic")
    np.testing.assert_allclose(along.lengths, G.lengths, atol=0.05)


def test_graphml():
    G = read(GRAPHML)
    assert G.edges == (("b", "a"), ("c", "b"), ("b", "c"))
    assert G.lengths.tolist() == [2.5, 1, 1]
    assert G.edge_attributes["open"].tolist() == [True, None, None]


def test_gml():
    G = read(GML)
    assert G.edges == (("C", "A & B"), ("A & B", "C"))
    assert (G.lengths.tolist(), G.positions.tolist()) == ([1e-5] * 2, [[0, 1], [2, 1]])
    assert read(GML.replace("graph [", "graph [ directed 1")).n_edges == 1
    assert read(GML.replace("A &amp; B", "C")).vertices == (4, 9)


def test_pajek():
    G = read(PAJEK)
    assert G.edges == (("old mill", "b"), ("b", "c"), ("c", "b"), ("d", "old mill"), ("d", "c"))
    assert (G.total_length, G.positions.shape) == (5, (4, 2))
    assert read("*Vertices 2\n*Matrix\n0 3\n3 0\n", length="weight").lengths.tolist() == [3]
    assert read("*Vertices 3 1\n*Matrix\n1 1\n").edges == ((1, 2), (1, 3))


@pytest.mark.parametrize("suffix", ["graphml", "gml", "net"])
def test_what_networkx_and_igraph_write(tmp_path, suffix):
    graph = nx.MultiGraph(
        [(0, 1, {"weight": 2.0}), (0, 1, {"weight": 3e-7}), (1, 1, {"weight": 1.5})]
    )
    writer = {"graphml": nx.write_graphml, "gml": nx.write_gml, "net": nx.write_pajek}[suffix]
    writer(graph, tmp_path / f"a.{suffix}")
    other = igraph.Graph([(0, 1), (0, 1), (1, 1)], edge_attrs={"weight": [2.0, 3e-7, 1.5]})
    other.write(str(tmp_path / f"b.{suffix}"))
    for name in "ab":
        G = gp.read_graph(tmp_path / f"{name}.{suffix}", length="weight")
        assert (G.n_vertices, sorted(G.lengths)) == (2, [3e-7, 1.5, 2])


def test_tntp_and_matrices_find_their_coordinates(tmp_path):
    (tmp_path / "town_net.tntp").write_text(TNTP)
    (tmp_path / "town_node.tntp").write_text("Node\tX\tY\t;\n1\t0\t0\t;\n2\t5\t0\t;\n3\t5\t4\t;\n")
    G = gp.read_graph(tmp_path / "town_net.tntp")
    assert (G.edges, G.lengths.tolist()) == (((1, 2), (2, 3)), [6, 4])
    assert G.edge_attributes["capacity"].tolist() == [900, 500]
    (tmp_path / "m.mtx").write_text(MTX)
    scipy_io.mmwrite(tmp_path / "m_coord.mtx", G.positions)
    matrix = sparse.csc_array(scipy_io.mmread(tmp_path / "m.mtx", spmatrix=False))
    scipy_io.savemat(tmp_path / "m.mat", {"Problem": {"A": matrix, "aux": {"coord": G.positions}}})
    for name in ("m.mtx", "m.mat"):
        assert gp.read_graph(tmp_path / name, length="euclidean").lengths.tolist() == [5, 4]
        assert gp.read_graph(tmp_path / name, length="weight").lengths.tolist() == [1.5, 4]


def test_epanet():
    with pytest.warns(GraphWarning, match="'Well', 'J1'"):
        G = gp.read_graph(SAMPLES / "waterworks.inp")
    assert (G.n_vertices, G.total_length) == (5, 2400)
    assert G.edge_attributes["status"].tolist() == ["open", "open", "cv", "open", "open"]
    assert G.field(lambda p: p.y, intervals=400).on_edge(2).max() == pytest.approx(580, abs=1)
    y = G.solve(diffusion="diameter", dirichlet={"Well": 1, "Tower": 0})
    ring = 1 / (1 / (600 / 250 + 450 / 200) + 1 / (700 / 150 + 400 / 200))
    assert y.flux("Well")[0] == pytest.approx(1 / (ring + 250 / 200))


def test_swc():
    G = gp.read_graph(SAMPLES / "neuron.swc")
    assert G.lengths.tolist() == [40, 41, 41, 30, 20, 30, 25, 25, 25]
    assert (G.edges[0], G.edge_attributes["diameter"][0]) == ((1, 2), 1.6)
    with pytest.raises(GraphError, match="line 2: the parent 7"):
        read("1 1 0 0 0 1 -1\n2 1 1 0 0 1 7\n")


def line(*points):
    return SimpleNamespace(__geo_interface__={"type": "LineString", "coordinates": points})


def test_lines_are_cut_where_an_end_meets_them():
    main, side = line((0, 0), (2, 0), (2, 0), (4, 0), (6, 0)), line((2, 3), (2, 0))
    crossing, lasso = (
        line((4, -1), (4, 0), (4, 1)),
        line((9, 0), (9, 1), (9, 2), (9.5, 1.5), (9, 1)),
    )
    G = gp.MetricGraph.from_lines([main, side, crossing, lasso])
    np.testing.assert_allclose(G.lengths, [2, 4, 3, 2, 1, 1 + 2**0.5])
    assert G.edges[-1][0] == G.edges[-1][1]
    assert gp.MetricGraph.from_lines([main, side, crossing], crossings=True).n_edges == 6


def test_snapping():
    lines = [
        line((0, 0), (0.01, 0), (2, 0), (4, 0)),
        line((2, 3), (2, 0.05)),
        line((4.05, 0), (6, 0)),
    ]
    assert gp.MetricGraph.from_lines(lines).n_vertices == 6
    assert gp.MetricGraph.from_lines(lines, snap=0.1).lengths.tolist() == [2, 2, 3, 2]
    text = TEXTS[".geojson"].replace("[[10.003, 50.0016]", "[[10.003, 50.00161]")  # by 1.1 m
    assert [read(text, snap=snap).n_edges for snap in (1.0, 1.2)] == [6, 7]


def test_geojson():
    document = json.loads(TEXTS[".geojson"])
    assert read(TEXTS[".geojson"], length="width").total_length == pytest.approx(9 + 6 + 2)
    assert gp.MetricGraph.from_lines(document).total_length == pytest.approx(1100.6, abs=0.1)
    projected = document | {"crs": {"type": "name", "properties": {"name": "EPSG:32632"}}}
    assert read(json.dumps(projected)).total_length < 1
    document["features"].append({"type": "Feature", "geometry": {"type": "Point"}})
    with pytest.warns(GraphWarning, match="1 Point"):
        assert read(json.dumps(document)).n_edges == 7


@quietly
@pytest.mark.parametrize("name", TEXTS)
def test_every_format_is_told_from_its_content(name, tmp_path):
    (tmp_path / "network.txt.gz").write_bytes(
        gzip.compress(TEXTS[name].replace("\n", "\r\n").encode("utf-16"))
    )
    assert gp.read_graph(tmp_path / "network.txt.gz").edges == read(TEXTS[name]).edges


@pytest.mark.parametrize("name", TEXTS)
def test_damage_raises_nothing_but_graph_errors(name):
    rng, data, refused = np.random.default_rng(0), TEXTS[name].encode(), 0
    damaged = [data[:cut] for cut in range(0, len(data), 3)]
    for at in rng.integers(len(data), size=300):
        noise = rng.choice([b"", b"-", b"9" * 25, b"\n", b'"', b"x", b" ", b"[", b",", b"e999"])
        damaged.append(data[:at] + noise + data[at + rng.integers(4) :])
    for content in damaged:
        with warnings.catch_warnings(action="ignore", category=GraphWarning):
            try:
                assert read(content).total_length > 0
            except GraphError:
                refused += 1
    assert refused


LAUGHS = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))
BAD_FILES = {
    "empty.csv": (b"", "empty"),
    "blank.gml": (" \n", "empty"),
    "cut.graphml": (GRAPHML[:-30], "truncated"),
    "cut.gml": (GML[:-5], "truncated"),
    "cut.geojson": (TEXTS[".geojson"][:300], "truncated"),
    "cut.mtx": (MTX[:-6], "truncated"),
    "cut.inp": (TEXTS[".inp"][:600], "truncated|row of"),
    "cut.swc": (TEXTS[".swc"][:-6], "truncated"),
    "cut.tntp": (TNTP[:-15], "truncated"),
    "cut.txt.gz": (gzip.compress(b"1 2\n" * 99)[:-9], "truncated"),
    "table.graphml": ("1,2\n", "XML"),
    "table.gml": ("1,2\n", "GML"),
    "table.mtx": ("1,2\n", "Matrix Market"),
    "table.net": ("1,2\n", "Pajek"),
    "table.inp": ("1,2\n", "EPANET"),
    "picture.csv": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
    "page.txt": ("<!DOCTYPE html><html></html>", "not GraphML"),
    "other.json": ('{"nodes": []}', "not GeoJSON"),
    "entries.mtx": (MTX.replace("3 3 2", f"3 3 {10**12}"), "claims"),
    "rows.mtx": (MTX.replace("3 3 2", f"{10**12} {10**12} 2"), "limit"),
    "dense.mtx": ("%%MatrixMarket matrix array real general\n1000000 1000000\n1\n", "claims"),
    "vertices.net": (f"*Vertices {10**12}\n*Edges\n1 2\n", "limit"),
    "links.tntp": (TNTP.replace("LINKS> 3", f"LINKS> {10**12}"), "declares"),
    "deep.geojson": ('{"type":' + "[" * 10**5, "nested"),
    "deep.gml": ("graph [" + " a [" * 10**5, "nested"),
    "deep.graphml": ("<graphml>" + "<a>" * 10**5, "nested"),
    "laughs.graphml": (
        f'<!DOCTYPE g [<!ENTITY e0 "ha">{LAUGHS}]><graphml>&e12;</graphml>',
        "entity",
    ),
    "bomb.txt.gz": (gzip.compress(b"1 2\n" * 2**20) * 2000, "200 times"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_files(name, tmp_path):
    content, message = BAD_FILES[name]
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(GraphError, match=f"{name}.*({message})"):
        gp.read_graph(tmp_path / name)


def test_options_are_never_ignored():
    with pytest.raises(GraphError, match="snap= does not apply"):
        read(GML, snap=1)
    with pytest.raises(TypeError, match="did you mean 'delimiter'"):
        read("1 2", delimeter=" ")
