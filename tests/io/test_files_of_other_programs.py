"""Files as other programs write them, each with what it means."""

import io
import json
import sys
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io

import graphpde as gp
from tests.helpers.workbooks import workbook

pytestmark = pytest.mark.filterwarnings("ignore:.*(contracted|no .END)")


def read(text, format=None, **options):
    return gp.read_graph(
        io.BytesIO(text if isinstance(text, bytes) else text.encode()), format, **options
    )


def by_vertex(G, name):
    return dict(zip(G.vertices, G.vertex_attributes[name].tolist(), strict=True))


def noted(G, words):
    return any(words in note for note in G.notes)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("fbus,tbus,r,rateA,rateB\n1,2,0.1,9,9\n2,3,0.2,7,7\n", ((1, 2), (2, 3))),
        (
            "Pipe,US Node,DS Node,Start Depth,End Depth\np,m,n,1,2\nq,n,o,2,3\n",
            (("m", "n"), ("n", "o")),
        ),
        ("start,end,left,right\n0.5,1.5,m,n\n2.5,3.5,n,o\n", (("m", "n"), ("n", "o"))),
        ("lanes1,lanes2,here,there\n2,2,m,n\n3,3,n,o\n", (("m", "n"), ("n", "o"))),
        ("from_station,to_station,year\n4,5,1990\n5,6,1991\n", ((4, 5), (5, 6))),
        ("from,to\n1.1,1.2\n1.2,2.1\n", (("1.1", "1.2"), ("1.2", "2.1"))),
        ("% bip unweighted\n1 1\n1 2\n", (("u1", "v1"), ("u1", "v2"))),
    ],
)
def test_the_ends_look_like_ends(text, edges):
    assert read(text).edges == edges


@pytest.mark.parametrize(
    "text", ["start_km,end_km,p,q\n1,2,m,n\n2,3,n,o\n", "w,x,y,z\n1,0,0,1\n0,1,1,0\n1,1,0,0\n"]
)
def test_unclear_ends_are_refused(text):
    with pytest.raises(gp.GraphError, match="source="):
        read(text)


def test_a_running_number_and_two_kinds_of_id_are_noticed():
    text = "1 5 6 2.5\n2 5 7 1.5\n3 7 8 4.5\n4 6 8 1.5\n5 6 9 3.5\n"
    with pytest.warns(gp.GraphWarning, match="source=1, target=2"):
        read(text)
    assert read(text, source=1, target=2).edges[:2] == ((5, 6), (5, 7))
    with pytest.warns(gp.GraphWarning, match="bipartite=True"):
        read(ratings := "userId,movieId\n1,2\n2,3\n")
    assert read(ratings, bipartite=True).n_vertices == 4


@pytest.mark.parametrize("labels", [list("abc"), [10, 20, 30, 40], range(4), range(7)])
@pytest.mark.parametrize("options", [{}, {"index": False}, {"sep": ";", "decimal": ","}])
def test_adjacency_matrices_with_headers(labels, options):
    g = nx.path_graph(labels)
    nx.set_edge_attributes(g, 1.5, "weight")
    G = read(nx.to_pandas_adjacency(g).to_csv(**options), length="weight")
    assert (G.edges, set(G.lengths)) == (tuple(g.edges), {1.5})


TWICE = [(1, 2), (2, 1), (2, 3), (3, 2)]


@pytest.mark.parametrize(
    "text",
    [
        "*Vertices 3\n*Edges\n" + "".join(f"{a} {b}\n" for a, b in TWICE),
        "*Vertices 3\n*Edgeslist\n1 2\n2 1 3\n",
        "graph [ node [ id 1 ] node [ id 2 ] node [ id 3 ]"
        + "".join(f" edge [ source {a} target {b} ]" for a, b in TWICE)
        + "]",
        "<graphml><graph>"
        + "".join(f'<edge source="{a}" target="{b}"/>' for a, b in TWICE)
        + "</graph></graphml>",
        json.dumps({"links": [{"source": a, "target": b} for a, b in TWICE]}),
        "source,target,type\n" + "".join(f"{a},{b},Undirected\n" for a, b in TWICE),
    ],
)
def test_edges_from_both_ends_in_any_format(text):
    with pytest.warns(gp.GraphWarning, match="both ends"):
        assert read(text).edges == ((1, 2), (2, 3))
    assert read(text, reciprocal="merge").n_edges == 2 < read(text, reciprocal="keep").n_edges


def test_lists_of_our_users_keep_their_order():
    with pytest.warns(gp.GraphWarning, match="count twice"):
        assert gp.MetricGraph.from_edges(TWICE).n_edges == 4
    assert (
        gp.MetricGraph.from_pandas(
            pd.DataFrame(TWICE, columns=["u", "v"]), reciprocal="merge"
        ).n_edges
        == 2
    )


@pytest.mark.parametrize("write", [nx.generate_graphml, nx.generate_gml, nx.generate_gexf, None])
def test_one_rule_for_lengths(write):
    def built(**data):
        g = nx.Graph([("a", "b", data)])
        return read("\n".join(write(g))) if write else gp.MetricGraph.from_networkx(g)

    assert built(Length_m=250.0).total_length == 250
    assert built(geometry="LINESTRING (0 0, 0 3, 4 3)").total_length == 7
    with pytest.warns(gp.GraphWarning, match="length='mm_len'"):
        assert built(mm_len=5.0).total_length == 1


def test_curves_give_positions_whichever_way_they_run():
    long = ", ".join(f"{x:.12f} 3" for x in np.linspace(0, 4, 9000))
    G = read(f'from,to,geometry,n\nb,a,"LINESTRING (0 0, 0 3)",1\nb,c,"LINESTRING ({long})",2\n')
    np.testing.assert_allclose(G.lengths, [3, 4])
    assert G.positions.tolist() == [[0, 3], [0, 0], [4, 3]]


PIPES = [
    ["Pipes of 2024"],
    [],
    ["From", "To", "Length (m)", "note"],
    [1, 2, 1.234, "old, cast"],
    [2.0, 3, 1500],
]


def test_excel():
    G = read(
        workbook(
            Pipes=PIPES, Nodes=[["id", "x", "y"], [3, 2, 0], [2, 1, 0], [1, 0, 0]], Notes=[["none"]]
        )
    )
    assert (G.edges, G.lengths.tolist()) == (((1, 2), (2, 3)), [1.234, 1500])
    assert G.positions[:, 0].tolist() == [2, 1, 0]
    with pytest.raises(gp.GraphError, match="sheet="):
        read(two := workbook(north=PIPES, south=PIPES[:4]))
    assert read(workbook(About=[["by", "us"]], Sheet1=PIPES)).n_edges == 2
    assert read(two, sheet="south").n_edges == 1
    with pytest.raises(gp.GraphError, match="sheet 'A', line 6"):
        read(workbook(A=[*PIPES, [3, None, 2.0]]))


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


WATER = """[TITLE]
[JUNC]
A 10 1 day
B 10
C 12 7
D 12 4
[RESERVOIRS]
R 50
[TANKS]
T 30 2 0 5 12 0
[PIPES]
p A B 100 200 100
q C D 100 200 100 0 Closed
r D T 50 100 100
[PUMPS]
lift R A POWER 5
[VALVES]
v B C 200 PRV 30
[DEMANDS]
B 2
B 4 ;fire
[STATUS]
q Open
r Closed
v Closed
[EMITTERS]
D 0.3
[QUALITY]
R 1.5
[SOURCES]
R CONCEN 2
[REACTIONS]
Global Bulk -0.5
Bulk p -1
[CONTROLS]
LINK v OPEN AT TIME 3
[OPTIONS]
Units SI
Demand Multiplier 1.2
[END]
"""


@pytest.mark.filterwarnings("ignore:.*joining the two ends")
def test_epanet_section_by_section(tmp_path):
    G = read(WATER)
    assert by_vertex(G, "type") == {"A": "reservoir", "B": "junction", "D": "junction", "T": "tank"}
    assert by_vertex(G, "demand") == {"A": 1, "B": 13, "D": 4, "T": None}
    assert by_vertex(G, "contracted")["A"]["A"]["elevation"] == 10 != by_vertex(G, "elevation")["A"]
    for name, vertex, value in [
        ("emitter", "D", 0.3),
        ("quality", "A", 1.5),
        ("source_strength", "A", 2),
        ("tank_diameter", "T", 12),
        ("pattern", "A", "day"),
    ]:
        assert by_vertex(G, name)[vertex] == value
    assert G.edge_attributes["status"].tolist() == ["open", "open", "closed"]
    assert G.edge_attributes["bulk"].tolist() == [-1, -0.5, -0.5]
    for words in ("metres", "[CONTROLS]", "multiplier 1.2", "v: closed", "1 closed pipe"):
        assert noted(G, words)
    with pytest.warns(gp.GraphWarning, match="drops the 'demand'.* of 'D'"):
        G.split(at={"tap": (0, 1.0)}).simplify(keep=["B"]).save(tmp_path / "g.gpde")
    assert by_vertex(gp.load(tmp_path / "g.gpde"), "contracted")["B"]["C"]["demand"] == 7


def test_swmm():
    G = read(
        "[OPTIONS]\nFLOW_UNITS CMS\n[JUNCTIONS]\nA 10 2\nB 9 2\n[STORAGE]\nWell 5 4 0 FUNCTIONAL "
        "1 0 0\n[OUTFALLS]\nO 8 FREE\n[CONDUITS]\nc1 a WELL 100 0.01 * *\nc2 B O 150 0.01 0 "
        "0\n[PUMPS]\np Well B * ON\n[XSECTIONS]\nc1 CIRCULAR 0.6 0 0 0 2\nc2 RECT_OPEN 1 3 0 "
        "0\n[DWF]\nA FLOW 0.2\n[COORDINATES]\nA 0 0\nB 1 1\nWell 1 0\nO 2 1\n[VERTICES]\nc2 1.5 "
        "2\n[SUBCATCHMENTS]\ns r A 1\n"
    )
    assert (G.edges, G.lengths.tolist()) == ((("A", "B"), ("B", "O")), [100, 150])
    assert G.edge_attributes["width"].tolist() == [0.6, 3]
    assert (by_vertex(G, "type")["B"], by_vertex(G, "inflow")["A"]) == ("storage", 0.2)
    assert noted(G, "metres")
    assert noted(G, "[SUBCATCHMENTS]")


def test_gaslib(tmp_path):
    (path := tmp_path / "gas.net").write_text(
        '<?xml version="1.0"?><!-- <graphml> --><network xmlns="urn:gas" xmlns:f="urn:f"><f:nodes>'
        '<innode id="n" x="1" y="0"/>'
        '<source id="s" x="0" y="0"><height unit="m" value="7"/></source>'
        '<innode id="m" x="2" y="0"/><sink id="t" x="3" y="0"/></f:nodes><f:connections>'
        '<compressorStation id="c" from="s" to="n"/><pipe id="p" from="n" to="m">'
        '<length unit="km" value="12.5"/><diameter unit="mm" value="900"/></pipe>'
        '<pipe id="q" from="m" to="t"><length unit="m" value="500"/></pipe>'
        "</f:connections></network>"
    )
    G = gp.read_graph(path)
    assert (G.lengths.tolist(), by_vertex(G, "type")["n"], by_vertex(G, "height")["n"]) == (
        [12.5, 0.5],
        "source",
        7,
    )
    assert noted(G, "length in km")


def test_tntp_by_its_header(tmp_path):
    (path := tmp_path / "town_net.tntp").write_text(
        "<NUMBER OF ZONES> 1\n<FIRST THRU NODE> 2\n<NUMBER OF LINKS> 2\n<END OF METADATA>\n"
        "~\tInit node\tTerm node\tLength (ft)\tCapacity\tFree Flow Time\tLanes\t;\n"
        "\t1\t2\t30\t900\t1\t2\t;\n\t2\t3\t40\t900\t\t3\t;\n"
    )
    (tmp_path / "town_node.tntp").write_text(
        "Node \tX \tY \t;\n" + "".join(f"{k} \t{k} \t \t0 \t; \n" for k in (1, 2, 3))
    )
    G = gp.read_graph(path)
    assert (G.lengths.tolist(), G.edge_attributes["lanes"].tolist()) == ([30, 40], [2, 3])
    assert np.isnan(G.edge_attributes["free_flow_time"][1])
    assert (G.positions[:, 0].tolist(), by_vertex(G, "zone")) == (
        [1, 2, 3],
        {1: True, 2: False, 3: False},
    )
    assert noted(G, "no route may pass")


def test_a_pajek_project():
    with pytest.warns(gp.GraphWarning, match="changes in time"):
        G = read(
            "*Partition kinds.clu\n*Vertices 3\n1\n1\n2\n"
            '*Network pond\n*Vertices 3 1\n1 "a"\n2 "b"\n3 "c"\n'
            '*Arcs :1 "eats"\n1 2 3 [1-4]\n*Edges :2 "likes"\n1 3\n'
            "*Vector mass\n*Vertices 3\n0.5\n1\n2\n"
        )
    assert (G.edges, G.edge_attributes["relation"].tolist()) == (
        (("a", "b"), ("a", "c")),
        ["eats", "likes"],
    )
    assert [G.vertex_attributes[x].tolist() for x in ("kinds", "mass", "bipartite")] == [
        [1, 1, 2],
        [0.5, 1, 2],
        [0, 1, 1],
    ]


@pytest.mark.parametrize("form", ["{}", "n type x y z r parent\n{}"])
@pytest.mark.parametrize("gap", [" ", ",", ", "])
def test_swc_and_its_soma(form, gap):
    rows = "1 1 0 0 0 10 -1\n2 3 30 0 0 0.5 1\n3 3 40 0 0 1.5 2\n4 3 50 0 0 NA 3\n"
    G = read(form.format(rows).replace(" ", gap), "swc")
    np.testing.assert_array_equal(G.edge_attributes["radius"], [0.5, 1, np.nan])
    assert noted(G, "1257 square units")


@pytest.mark.parametrize(
    ("kind", "entries", "lengths"),
    [
        ("real symmetric", "2 2 1\n2 1 7.5D+01", [75]),
        ("integer general", "2 2 1\n2 1 7.5", [7.5]),
        ("pattern general", "2 2 1\n2 1 3", [3]),
        ("real symmetric", "2 2 2\n2 1 3\n1 2 3", [3]),
        ("real general\n% kind: bipartite graph", "2 3 2\n1 1 3\n2 3 4", [3, 4]),
    ],
)
def test_matrix_market_entries(kind, entries, lengths):
    assert (
        read(
            f"%%MatrixMarket matrix coordinate {kind}\n{entries}\n", length="weight"
        ).lengths.tolist()
        == lengths
    )


def test_yed():
    node = (
        '<node id="{}"><data key="g"><y:S><y:Geometry x="{}" y="{}" width="{}" height="20"/>'
        "<y:NodeLabel>{}</y:NodeLabel></y:S></data></node>"
    )
    text = (
        f"<graphml><graph>{node.format('a', 0, -10, 100, 'mill')}"
        f"{node.format('b', 70, 30, 20, 'weir')}"
        '<edge source="a" target="b"><data key="e"><y:Path><y:Point x="80" y="0"/>'
        "</y:Path></data></edge></graph></graphml>"
    )
    G = read(text, length="euclidean")
    assert (G.total_length, by_vertex(G, "label")["a"], read(text).total_length) == (70, "mill", 1)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
def test_gexf_and_node_link_as_networkx_writes_them(kind):
    g = kind([(1, 2, {"length": 2.5, "open": True}), (2, 3, {"length": 4.0, "open": False})])
    nx.set_node_attributes(g, {1: 7, 2: 8, 3: 9}, "height")
    for text in "\n".join(nx.generate_gexf(g)), json.dumps(nx.node_link_data(g)):
        G = read(text)
        assert (G.edges, G.lengths.tolist()) == (((1, 2), (2, 3)), [2.5, 4])
        assert (G.edge_attributes["open"].tolist(), by_vertex(G, "height")[3]) == ([True, False], 9)
    assert read(
        '{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}'
    ).edges == (("b", "a"),)


def halves(surface="1 3"):
    """Two unit squares side by side, and the line between them."""
    return (
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n4\n"
        '1 1 "wall"\n1 2 "seam"\n2 3 "steel"\n2 4 "air"\n'
        "$EndPhysicalNames\n$Entities\n0 2 2 0\n1 0 0 0 0 1 0 1 1 0\n2 1 0 0 1 1 0 1 2 0\n1 0 0 "
        f"0 1 1 0 {surface} 0\n2 1 0 0 2 1 0 1 4 0\n$EndEntities\n$Nodes\n1 6 1 6\n2 1 0 "
        "6\n1\n2\n3\n4\n5\n6\n0 0 0\n1 0 0\n2 0 0\n0 1 0\n1 1 0\n2 1 0\n$EndNodes\n$Elements\n4 "
        "6 1 6\n1 1 1 1\n1 1 4\n1 2 1 1\n2 2 5\n2 1 2 2\n3 1 2 5\n4 1 5 4\n2 2 2 2\n5 2 3 6\n6 2 "
        "6 5\n$EndElements\n"
    )


def test_gmsh_regions(tmp_path):
    assert list(read(halves("0")).regions) == ["air", "seam"]
    read(halves()).refined(2).save(tmp_path / "m.gpde")
    M = gp.load(tmp_path / "m.gpde")
    assert (list(M.sides), len(M.regions["steel"]), len(M.regions["seam"])) == (["wall"], 25, 5)
    y = M.solve(1.0, diffusion={"steel": 4.0, "air": 1.0}, dirichlet={"seam": 0.0})
    assert (y.at_vertices("wall").mean(), y.at([2, 0.5])) == pytest.approx((1 / 8, 1 / 2), rel=0.01)
    named = M.distributed_control(0.1, controls="steel", observe="air", dirichlet={"wall": 0})
    plain = M.distributed_control(
        0.1, controls=lambda p: p.x < 1, observe=lambda p: p.x > 1, dirichlet={"wall": 0}
    )
    assert named.objective == pytest.approx(plain.objective, rel=1e-12)
    f = M.fit("diffusion", "region", source=1.0, dirichlet={"seam": 0.0}, target=y)
    assert f.factors["diffusion"] == pytest.approx({"steel": 4, "air": 1}, rel=1e-6)
    with pytest.raises(gp.ProblemError, match="lies inside"):
        M.solve(potential=1, flux={"seam": 1.0})


def matpower():
    scipy.io.savemat(file := io.BytesIO(), {"mpc": {"branch": np.ones((2, 2))}})
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("function mpc = case2\nmpc.branch = [\n1 2 0.1;\n];\n", "MATPOWER"),
        (matpower(), "MATPOWER"),
        ('<?xml version="1.0"?>\n<osm version="0.6"></osm>', "OSMnx"),
        (b"\0\0\0\r\n\tOSMHeader", "OSMnx"),
        ("c roads\np edge 2 1\ne 1 2\n", "DIMACS"),
        ("4 4\n2 4\n1 3\n2 4\n1 3\n", "METIS"),
        ("% weights\n3 2 001\n2 7\n1 7 3 5\n2 5\n", "METIS"),
        ("// made by hand\ndigraph G {\na -> b\n}\n", "DOT"),
        ('{"type": "Topology", "arcs": []}', "TopoJSON"),
        (zipped({"a.csv": "1,2", "b.csv": "1,2"}), "unpack it"),
        ("<graphml><graph></graphml>\n", "no valid XML"),
        ('{"type": "LineString",, "coordinates": []}', "no valid JSON"),
        (
            "%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 7.5x\n",
            "line 3: this entry is not a number",
        ),
        (
            "%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 1\n1 2 1\n",
            "no valid Matrix Market",
        ),
        ("<NUMBER OF LINKS> 1\n1 2 9 3;\n2 3 9 3;\n", "is wrong"),
        ("1 1 0 0 0 1 -1\n2 3 0 0 far 1 1\n3 3 0 0 9 1 2\n", "line 2: expected the numbers"),
        ('a,b\n"c,d\ne,f\n', "close the quote"),
        ('<!DOCTYPE gexf [<!ENTITY a "b">]><gexf/>', "entity|kind"),
        ("<gexf>" + "<graph>" * 200 + "</graph>" * 200 + "</gexf>", "past the limit"),
        ('{"links": ' + "[" * 10**5, "nested too deeply"),
        (zipped({"xl/workbook.xml": '<!DOCTYPE a [<!ENTITY a "b">]><a/>', "b": ""}), "entity"),
        (zipped({"xl/workbook.xml": " " * 10**8, "b": ""}), "past the limit"),
        (zipped({"a.shp": " " * 10**8, "a.dbf": ""}), "past the limit"),
    ],
    ids=lambda x: x if isinstance(x, str) and len(x) < 20 else "",
)
def test_a_refusal_names_the_cause(content, words):
    with pytest.raises(gp.GraphError, match=words) as caught:
        read(content)
    assert "truncated" not in str(caught.value)


def test_a_missing_extra_is_named(monkeypatch):
    content = workbook(A=PIPES)
    for name in ("openpyxl", "geopandas"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(gp.GraphError, match="pip install openpyxl"):
        read(content)
    with pytest.raises(ImportError, match="pip install geopandas"):
        gp.datasets.sample("lanes").to_geopandas()


def test_the_samples():
    assert gp.datasets.sample("village").positions.shape[1] == 2
    packed = zipped({"folder/w.inp": gp.datasets.sample_path("waterworks.inp").read_bytes()})
    assert read(packed).edges == gp.datasets.sample("waterworks").edges
    with pytest.raises(gp.GraphError, match="choose from"):
        gp.datasets.sample("../real.py")
