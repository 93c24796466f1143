"""Small files that claim or repeat far more than they hold are refused, and honest ones read."""

import gzip
import io
import json
import re
import sqlite3
import struct
import zipfile
from contextlib import closing

import geopandas
import meshio
import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
import shapely
from scipy import sparse

import graphpde as gp

MANY = range(2500)


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return gp.read_graph(io.BytesIO(content), **options)


def each(pattern):
    return "".join(pattern.replace("@", str(k + 1)) for k in MANY)


def zipped(members, packing=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", packing) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def unzipped(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


# ---- Attributes and tables

SPARSE = {
    "gml": "graph [" + each("node [ id @ k@ 1 ] ") + "edge [ source 1 target 2 ] ]",
    "graphml": "<graphml><graph>"
    + each('<edge source="0" target="@"><data key="k@">1</data></edge>')
    + "</graph></graphml>",
    "graphml defaults": "<graphml>"
    + each('<key id="k@"><default>1</default></key>')
    + "<graph>"
    + each('<edge source="0" target="@"/>')
    + "</graph></graphml>",
    "gexf defaults": '<gexf><graph><attributes class="node">'
    + each('<attribute id="k@"><default>1</default></attribute>')
    + "</attributes>"
    + each('<node id="@"/>')
    + '<edge source="1" target="2"/></graph></gexf>',
    "node-link": json.dumps({"links": [{"source": -1, "target": k, f"k{k}": 1} for k in MANY]}),
    "networkx": each("0 @ {'k@': 1}\n"),
    "pajek": "*Vertices 2\n*Edges\n" + each("1 2 1 k@ 1\n"),
}


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_attributes_do_not_become_dense(name):
    with pytest.raises(gp.GraphError, match="attributes on each of 2,500 .* past the limit"):
        read(SPARSE[name])


def test_a_graph_in_memory_keeps_all_its_attributes():
    graph = nx.Graph((-1, k, {f"k{k}": 1}) for k in range(1700))
    assert gp.MetricGraph.from_networkx(graph).edge_attributes["k7"][7] == 1


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2" + ",3" * 30_000, "30,002 cells, which is past the limit"),
        ("from,to" + "," * 5000 + "\n" + each("0,@\n"), "the others far fewer"),
        ("*Vertices 1000100\n*Edges\n1 2\n%" + " " * 200, "declares 1,000,100 vertices"),
        ('<!DOCTYPE a [<!ATTLIST node id CDATA "x">]><graphml/>', "gives an attribute a default"),
        ("%%MatrixMarket matrix array real general\n9000 9000 1\n2\n", "too short"),
        ("%%MatrixMarket matrix coordinate real general\n9 9 9 %\n2 2 1\n2 1 1\n", "line 2"),
    ],
    ids=["columns", "ragged", "pajek", "doctype", "dense mtx", "mtx header"],
)
def test_a_claim_past_a_limit_is_refused(content, words):
    with pytest.raises(gp.GraphError, match=words):
        read(content)


def test_words_like_those_that_open_gml_are_labels():
    assert read("Creator Version\n" * 200, header=False).n_edges == 200


def test_accents_are_composed_beside_a_long_run_of_them():
    G = read("from,to\nRe\u0301,x" + "\u0301\u0316" * 5000 + "\nR\u00e9,y\n")
    assert G.n_vertices == 3


# ---- Packing


@pytest.mark.parametrize("packing", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_member_may_not_outgrow_its_declared_size(packing):
    content = zipped({"edges.txt": "1 2\n" * 1000}, packing)
    assert read(content).n_edges == 1000
    with pytest.raises(gp.GraphError, match="larger than declared"):
        read(content.replace(struct.pack("<I", 4000), struct.pack("<I", 40)))


def test_packing_twice_does_not_multiply_the_limit():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("edges.txt", " " * 2 * 10**7, zipfile.ZIP_DEFLATED)
        archive.writestr(".padding", bytes(10**5))
    with pytest.raises(gp.GraphError, match="200 times its size"):
        read(gzip.compress(file.getvalue()))


# ---- Excel


def workbook(more_rows="", copies=1):
    book = openpyxl.Workbook()
    book.active.append(["from", "to"])
    book.active.append([1, 2])
    book.save(file := io.BytesIO())
    members = {name: content.decode() for name, content in unzipped(file).items()}
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = members[sheet].replace("</sheetData>", f"{more_rows}</sheetData>")
    members["xl/workbook.xml"] = re.sub(
        "<sheet [^>]*>", lambda found: found[0] * copies, members["xl/workbook.xml"]
    )
    return zipped(members)


def test_far_cells_in_a_workbook():
    edge = "<c><v>2</v></c><c><v>3</v></c>"
    assert read(workbook(f'<row r="90000">{edge}<c r="XFD90000"><v>1</v></c></row>')).n_edges == 2
    with pytest.raises(gp.GraphError, match="Excel's limit of 1,048,576"):
        read(workbook(f'<row r="999999999">{edge}</row>'))
    with pytest.raises(gp.GraphError, match="cells far from the table"):
        read(workbook('<row><c r="XFD1"/></row>' * 12_000))
    letter = openpyxl.utils.get_column_letter
    diagonal = "".join(f'<row><c r="{letter(k + 3)}1"><v>1</v></c></row>' for k in MANY)
    with pytest.raises(gp.GraphError, match="nearly all empty"):
        read(workbook(diagonal))


def test_sheets_may_not_share_their_cells():
    with pytest.raises(gp.GraphError, match="the same part for many sheets"):
        read(workbook(copies=500))


# ---- MATLAB


def matlab(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def test_matlab_claims():
    assert read(matlab({"A": np.eye(1800, k=1)}, do_compression=True)).n_edges == 1799
    lonely = sparse.coo_array(([1.0], ([0], [1])), (10**8, 10**8))
    with pytest.raises(gp.GraphError, match="declares 100,000,000 vertices"):
        read(matlab({"A": lonely}, format="4"), format="mat")
    with pytest.raises(gp.GraphError, match="4,000,000 entries that are not 0"):
        read(matlab({"A": np.ones((2000, 2000), "u1")}, do_compression=True))
    nested = matlab({"about": {"cells": np.array([[1, 2, "a"]], object)}})
    with pytest.raises(gp.GraphError, match="claims 400,000,000 entries"):
        read(nested.replace(struct.pack("=ii", 1, 3), struct.pack("=ii", 20_000, 20_000)))


# ---- Gmsh

FORMAT_2 = (
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n77 0 1 0\n$EndNodes\n"
    "$Elements\n1\n1 2 2 5 1 1 2 77\n$EndElements\n"
)
FORMAT_4 = (
    "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Entities\n0 0 1 0\n1 0 0 0 1 1 0 1 5 0\n$EndEntities\n"
    "$Nodes\n1 3 1 77\n2 1 0 3\n1\n2\n77\n0 0 0\n1 0 0\n0 1 0\n$EndNodes\n"
    "$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 77\n$EndElements\n"
)


@pytest.mark.parametrize("text", [FORMAT_2, FORMAT_4], ids=["2.2", "4.1"])
def test_node_tags_may_be_far_apart(text):
    mesh = read(text.replace("77", "90000000000"))
    assert (mesh.positions.tolist(), list(mesh.regions)) == ([[0, 0], [1, 0], [0, 1]], ["5"])
    with pytest.raises(gp.GraphError, match="the node 76, which"):
        read(text.replace("77\n$EndElements", "76\n$EndElements"))


@pytest.mark.parametrize(
    ("text", "line", "section"),
    [
        (FORMAT_2, "$Nodes\n3", "Nodes"),
        (FORMAT_2, "$Elements\n1", "Elements"),
        (FORMAT_4, "$Entities\n0", "Entities"),
        (FORMAT_4, "2 1 0 3", "Nodes"),
        (FORMAT_4, "2 1 2 1", "Elements"),
    ],
    ids=range(5),
)
def test_counts_in_gmsh_text(text, line, section):
    with pytest.raises(gp.GraphError, match=rf"a count in \${section} claims more"):
        read(text.replace(line, line + "900000000"))


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
def test_counts_in_binary_gmsh(version, tmp_path):
    grid = gp.GridGraph((11, 13), element="P1")
    mesh = meshio.Mesh(
        np.pad(grid.positions, ((0, 0), (0, 1))), [("triangle", grid.cells.astype("i4"))]
    )
    meshio.gmsh.write(tmp_path / "a.msh", mesh, version, binary=True)
    content = (tmp_path / "a.msh").read_bytes()
    assert read(content).cells.tolist() == grid.cells.tolist()
    head, mark, elements = content.partition(b"$Elements")
    elements = elements.replace(struct.pack("=i", 240), struct.pack("=i", 10**9))
    with pytest.raises(gp.GraphError, match=r"a count in \$Elements claims more"):
        read(head + mark + elements)


# ---- Shapefiles and GeoPackages


def write_line(path):
    line = shapely.LineString([(k, k % 2) for k in range(100)])
    geopandas.GeoDataFrame(geometry=[line], crs=3857).to_file(path)


def test_an_index_may_not_repeat_a_shape(tmp_path):
    write_line(tmp_path / "a.shp")
    index = (tmp_path / "a.shx").read_bytes()
    (tmp_path / "a.shx").write_bytes(index + index[100:] * 1000)
    with pytest.raises(gp.GraphError, match="lists more shapes"):
        gp.read_graph(tmp_path / "a.shp")


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("UPDATE gpkg_ogr_contents SET feature_count = 400000000", "claims 400,000,000 features"),
        (
            "CREATE VIEW endless AS WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i FROM r) "
            "SELECT geom FROM r, a",
            "'endless' yields more than",
        ),
    ],
)
def test_geopackage_claims(statement, words, tmp_path):
    write_line(tmp_path / "a.gpkg")
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as database:
        database.executescript(statement)
    with pytest.raises(gp.GraphError, match=words):
        gp.read_graph(tmp_path / "a.gpkg")


# ---- Saved files


def saved(thing, folder):
    thing.save(folder / "a.gpde")
    return unzipped(folder / "a.gpde")


@pytest.mark.parametrize(
    ("dtype", "shape", "words"),
    [
        ("<f8", (10**9,), "claims the shape"),
        ("<U0", (10**9,), "never saved"),
        ("<f8", (10**9, 0), "1,000,000,000 empty rows"),
    ],
)
def test_the_header_of_a_saved_array(dtype, shape, words, tmp_path):
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(array := io.BytesIO(), header)
    members = saved(gp.datasets.star(3), tmp_path) | {"0.npy": array.getvalue()}
    with pytest.raises(gp.GraphError, match=words):
        gp.load(io.BytesIO(zipped(members)))


def test_saved_sizes_must_fit_the_values(tmp_path):
    grid = gp.GridGraph((5, 7))
    result = grid.distributed_control(0.1, target=1, potential=1, time=gp.TimeGrid(1.0, 2))
    members = saved(result, tmp_path)
    for old, new, words in (
        (b"[5,7]", b"[3000,3000]", "9,000,000 vertices"),
        (b'"time":[1.0,2', b'"time":[1.0,90000', "3,150,000 nodes in all its time steps"),
        (b'{"$array":1}', b'{"$array":0}', "0.npy more than once"),
    ):
        changed = members | {"graphpde.json": members["graphpde.json"].replace(old, new)}
        with pytest.raises(gp.GraphError, match=words):
            gp.load(io.BytesIO(zipped(changed)))


def test_a_large_grid_loads_from_its_small_file(tmp_path):
    gp.GridGraph((400, 400)).save(tmp_path / "a.gpde")
    assert gp.load(tmp_path / "a.gpde").n_vertices == 160_000


def test_many_properties_on_a_line_with_many_pieces_are_refused():
    points = [p for k in range(3000) for p in ([0, 0], [k + 1, 1], [k + 1, 2])] + [[0, 0]]
    geometry = {"type": "LineString", "coordinates": points}
    line = {"type": "Feature", "properties": dict.fromkeys(map(str, range(3000)), 1)}
    with pytest.raises(gp.GraphError, match="out of proportion"):
        gp.read_graph(io.StringIO(json.dumps(line | {"geometry": geometry})), length="euclidean")


def test_snapping_a_heap_of_lines_is_refused():
    heap = {"type": "MultiLineString", "coordinates": [[[0, 0], [1, 0]]] * 5000}
    with pytest.raises(gp.GraphError, match="smaller snap="):
        gp.read_graph(io.StringIO(json.dumps(heap)), length="euclidean", snap=0.1)
