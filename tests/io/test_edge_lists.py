import gzip
import io
import lzma

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from graphpde import GraphError, GraphWarning
from graphpde.io.tables import table

ROWS = [("Mill Pond", "Café", "1200.5"), ("Café", "weir", "2.25"), ("weir", "Mill Pond", "3")]


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return gp.read_graph(io.BytesIO(content), **options)


def written(delimiter=",", header=("from", "to", "length"), cell=str, end="\n"):
    return "".join(delimiter.join(map(cell, row)) + end for row in [header, *ROWS])


CLEAN, GERMAN = written(), written(";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": written("\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "old mac": written(end="\r"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200", "1.200"),
    "quoted thousands": written(cell='"{}"'.format).replace("1200", "1,200"),
    "tabs and commas": written("\t").replace(".", ","),
    "separator line": "sep=;\n" + GERMAN,
    "capitals": written(header=("SOURCE", "Target", "LEN")),
    "units": written(header=("Start Node", "End Node", "Length (m)")),
    "unknown names": written(header=("ici", "là", "dist")),
    "padded": written(cell="  {}\t".format),
    "quoted": written(cell='"{}"'.format),
    "spaces and quotes": written(" ", cell='"{}"'.format),
    "blank rows": written(end="\n\n,,\n"),
    "empty columns": written(end=",,\n"),
    "comments": "# made, by hand\n% twice\n" + written(end="\n# a remark\n"),
    "commented header": "# " + CLEAN,
    "title": "Pipes, north\nExported in 2024\n\n" + GERMAN,
    "padded title": "Pipes of the north,,\n" + CLEAN,
    "no-break and decomposed": CLEAN.replace("l P", "l\u00a0P", 1).replace("é", "e\u0301", 1),
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_tables_as_people_save_them(form):
    G = read(SAVED_AS[form])
    assert G.edges == tuple(row[:2] for row in ROWS)
    assert G.lengths.tolist() == [1200.5, 2.25, 3]


def test_code_pages():
    with pytest.warns(GraphWarning, match="Windows-1252"):
        assert "Café" in read(CLEAN.encode("cp1252")).vertices
    russian = CLEAN.replace("Café", "Плотина").encode("cp1251")
    with pytest.raises(GraphError, match="line 2.*encoding="):
        read(russian)
    assert "Плотина" in read(russian, encoding="cp1251").vertices


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("# Nodes: 3\n# FromNodeId\tToNodeId\n10\t500\n500\t7\n", ((10, 500), (500, 7))),
        ("1 2\n2\t3  # why\n", ((1, 2), (2, 3))),
        ("1 2\t0.5\n2 3\t1\n", ((1, 2), (2, 3))),
        ("1 2 0,5\n2 3 1,5\n", ((1, 2), (2, 3))),
        ("1, 2\n2, 3", ((1, 2), (2, 3))),
        ("007,010\n010,11\n", (("007", "010"), ("010", "11"))),
        ("u,v\n1.0,2\n2.0,3\n", ((1, 2), (2, 3))),
        ("a,b\nb,c\n", (("a", "b"), ("b", "c"))),
        ("J0,J1\nJ1,J2\n", (("J0", "J1"), ("J1", "J2"))),
        ("V1,V2,w\nx,y,1\n", (("x", "y"),)),
        ("0 1\n1 2\n", ((0, 1), (1, 2))),
        ("d,a\na,1\n1,2\n2,3\n", (("d", "a"), ("a", "1"), ("1", "2"), ("2", "3"))),
        ("1,2\n2,3 # bridge\n", ((1, 2), (2, 3))),
        ("1.000e+00 2.000e+01\n", ((1, 20),)),
        ("(0, 0) (0, 1) {}\n", (("(0, 0)", "(0, 1)"),)),
        ("from_id,to_id,from_name,to_name\n1,2,x,y\n", ((1, 2),)),
        ("user,item,rating\nann,tea,4.5\nbo,tea,2\n", (("ann", "tea"), ("bo", "tea"))),
        ("from to\n---- --\n1 2\n2 3\n", ((1, 2), (2, 3))),
        ('"from" "to" "length"\n"1" "a" "b" 1.5\n', (("a", "b"),)),
        (",0,1\n0,5,6\n1,6,7\n", ((5, 6), (6, 7))),
        ("a b\n", (("a", "b"),)),
        ("New York,Boston\nBoston,NA\n", (("New York", "Boston"), ("Boston", "NA"))),
        ("source,target\nx,y\n", (("x", "y"),)),
        ("id,length,to,from\n1,5,b,a\n2,5,c,b\n", (("a", "b"), ("b", "c"))),
        ("road,here,there,km\nA1,x,y,5\nA2,y,z,6\n", (("x", "y"), ("y", "z"))),
        ('from,to\n"a, b","c\nd"\n"c\nd",e\n', (("a, b", "c\nd"), ("c\nd", "e"))),
        ("from,to\nApt #5,C#\nC#,50%\n", (("Apt #5", "C#"), ("C#", "50%"))),
    ],
)
def test_labels_and_columns(text, edges):
    assert read(text).edges == edges


def test_a_weight_is_no_length_unless_it_is_named():
    assert read("# from to length (m)\n5 6 1.5\n").total_length == 1.5
    assert read("1 2 5\n2 3 7\n").lengths.tolist() == [1, 1]
    assert read("1 2 5\n2 3 7\n", length="weight").lengths.tolist() == [5, 7]
    G = read("k,p,q\n4,1,2\n5,2,3\n", source="Q", target=1, length="k")
    assert (G.edges, G.lengths.tolist()) == (((2, 1), (3, 2)), [4, 5])


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_what_networkx_writes(tmp_path, delimiter):
    graph = nx.Graph([(1, 2, {"length": np.float64(2.5), "kind": "a b"}), (2, 3, {"length": 1})])
    nx.write_edgelist(graph, tmp_path / "g.edgelist", delimiter=delimiter)
    assert gp.read_graph(tmp_path / "g.edgelist").lengths.tolist() == [2.5, 1]


def test_options_count_in_what_networkx_writes(tmp_path):
    path = tmp_path / "g.edgelist"
    path.write_text("a b {}\n#c a {}\n%d a {}\n")
    assert gp.read_graph(path, delimiter=" ", header=False).vertices == ("a", "b", "%d")
    assert gp.read_graph(path, comments="%").vertices == ("a", "b", "#c")
    assert gp.read_graph(path, comments="").n_edges == 3
    path.write_text("a b {}\nb c {}\n")
    for name, value in {"header": True, "decimal": ",", "delimiter": ";", "target": 1}.items():
        with pytest.raises(gp.GraphError, match=f"{name}="):
            gp.read_graph(path, **{name: value})


@pytest.mark.parametrize(
    ("text", "message", "options", "n_edges"),
    [
        ("from\tto\tlength\na\tb\t1,234\n", "line 2.*decimal=", {"decimal": ","}, 1),
        ("from;to;length\na;b;5\nb;c;1.234\n", "line 3.*decimal=", {"decimal": "."}, 2),
        ("who,friend\nann,bo\nbo,cy\n", "line 1.*header=", {"header": True}, 2),
        ("from,to\nx,#y\n#y,z\n", "line 3.*comments=", {"comments": ""}, 2),
        ("p,q,r\n1,2,3\n2,3,1\n", "source= and target=", {"source": "p", "target": "r"}, 2),
        ("u,v,len_m,len_ft\n1,2,1,3\n", "length=", {"length": "len_m"}, 1),
    ],
)
def test_what_is_ambiguous_names_the_option(text, message, options, n_edges):
    with pytest.raises(GraphError, match=message):
        read(text)
    assert read(text, **options).n_edges == n_edges


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n2 3\n4", "line 3.*1 cell"),
        ("1 2\n2 3 5\n3 4 5\n4 5 6\n", "line 2.*3 cells"),
        ("a,b\nb,c,5\nc,d,5\nd,e,6\n", "line 1.*2 cells"),
        ("from,to,length\na,b,1,5\nb,c,2,5\n", "line 2.*4 cells"),
        ("from,to,length\na,b,1\n\nb,,2\n", "line 4.*empty"),
        ("from,to,length\na,b,1\nb,c,\n", "line 3 has no 'length'"),
        ("from;to;length\na;b;1,5\nb;c;abc\n", "line 3 has the 'length' 'abc'"),
        ("from,to\na,b\nfrom,to\n", "line 3.*repeated"),
        ('from,to\na,b\nb,"c', "line 3.*never closed"),
        ("id,u,v\n1,1,2\nTotal,1,2\n", "line 3.*total"),
        ("u,v,length,Length\n1,2,3,4\n", "same name"),
        ("from,to\n", "no rows"),
        ("# nothing\n", "no rows"),
        ("one\ntwo\n", "two cells"),
        ('from,to,name\na,b,"Main\nb,c,High\nc,d,"Low St"\n', "line 2.*quote"),
        ("from,to,source,target\na,b,1,0\nb,c,2,0\n", "source= and target="),
        ("id,x,y\n1,0.5,2\n2,1.5,3\n", "source= and target="),
        ("name,length,cost\na,1,2\nb,3,4\n", "source= and target="),
        ("0 1 0 0 1\n" * 5, "adjacency matrix"),
        ("p sp 3 2\na 1 2 5\na 2 3 5\n", "DIMACS"),
        ("0,1\na,b\nb,c\n", "header="),
        ("node1,node2\nnode3,node4\nnode4,node5\n", "header="),
        ("1,2\n3,NaN\n", "line 2.*empty"),
    ],
)
def test_a_bad_row_is_named(text, message):
    with pytest.raises(GraphError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message", "n_edges"),
    [
        ("1 2\n2 1\n2 3\n", "reciprocal='keep'", 2),
        ("1 2\n#2 3\n3 4\n", "line 2 was skipped", 2),
        ("3\n1 2\n2 3\n", "line 1 was taken for a title", 2),
        ("My map\nfrom to\nx y\ny z\n", "line 1 was taken for a title", 2),
        ("Network 1\n1 2\n2 3\n3 1\n", "title or a count", 4),
        ("4 3\n1 2\n2 3\n2 4\n", "title or a count", 4),
        ("A pp B\nB pp C\n", "third holds labels", 2),
        ("from,to\na,b # main\nb,c\n", "read as a label", 2),
        ("from,to,pipe_length\na,b,3\n", "length='pipe_length'", 1),
        ("7 1\n07 1\n", "two vertices", 2),
    ],
)
def test_no_row_goes_in_silence(text, message, n_edges):
    with pytest.warns(GraphWarning, match=message):
        assert read(text).n_edges == n_edges


def test_rows_that_are_known_to_be_two_edges():
    assert read("1 2\n2 1\n", reciprocal="keep").n_edges == 2
    assert read("Source,Target,Type\n1,2,Undirected\n2,1,Undirected\n").n_edges == 2


def test_a_table_of_vertices():
    nodes = "Places\nLat;Lon;Name\n0;1,5;b\n0;0,5;a\n"
    G = read("u,v\na,b\n", nodes=io.StringIO(nodes), length="geodesic")
    assert G.vertices == ("b", "a")
    assert G.total_length == pytest.approx(111_195.08)
    assert read("1 2\n", nodes=io.StringIO("2 3 4\n1 0 0\n"), length="euclidean").total_length == 5
    with pytest.raises(GraphError, match="'c', which the list of vertices lacks"):
        read("u,v\na,c\n", nodes=io.StringIO(nodes))


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_the_quick_way_reads_what_the_careful_way_does(delimiter, monkeypatch):
    rng = np.random.default_rng(0)
    names = ["".join(rng.choice(list("abé"), n)) + "0" for n in rng.integers(1, 25, 60)]
    text = "\n".join(delimiter.join([*rng.choice(names, 2), str(x)]) for x in rng.random(500))
    quick = read(text, length="weight", reciprocal="keep")
    monkeypatch.setattr(table, "regular_columns", lambda *_: None)
    careful = read(text, length="weight", reciprocal="keep")
    assert quick.topology.same_network(careful.topology)


def test_data_frames():
    edges = pd.DataFrame({"From": [5, 7], "To": [7, 9], "length": [1.5, 2], "kind": ["a", None]})
    nodes = pd.DataFrame({"x": [2, 1, 0], "y": 0}, index=[9, 7, 5])
    for places in (nodes, nodes.rename_axis("id").reset_index()):
        G = gp.MetricGraph.from_pandas(edges, nodes=places)
        assert (G.vertices, G.edges, G.total_length) == ((9, 7, 5), ((5, 7), (7, 9)), 3.5)
        assert G.positions[:, 0].tolist() == [2, 1, 0]
    assert G.edge_attributes["kind"].tolist() == ["a", None]
    indexed = edges.rename(columns={"From": "u", "To": "v"}).set_index(["u", "v"])
    assert gp.MetricGraph.from_pandas(indexed).edges == G.edges
    columns = {"p": ["a", "b"], "q": ["b", "a"]}
    assert gp.MetricGraph.from_pandas(columns, "p", "q", directed=True).n_edges == 1
    with pytest.raises(GraphError, match="row 1 lacks an end"):
        gp.MetricGraph.from_pandas(edges.assign(To=pd.array([7, None], "Int64")))
