"""Meshes from the files of Gmsh."""

import gzip
import io

import matplotlib.pyplot as plt
import meshio
import pytest

import graphpde as gp

GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "floor"
2 3 "plate"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
9 5 5 0
$EndNodes
$Elements
4
1 1 2 1 1 1 2
2 1 2 7 2 3 4
3 2 2 3 1 1 2 3
4 2 2 3 1 1 4 3
$EndElements
"""


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda x: gzip.compress(x.encode()),
        lambda x: x.replace("\n", "\r\n").encode("utf-8-sig"),
    ],
)
def test_gmsh_text(encode):
    G = gp.read_graph(io.BytesIO(encode(GMSH)))
    assert (repr(G), dict(G.sides)) == (
        "<MeshGraph: 4 vertices, 2 triangles>",
        {"floor": (0, 1), "7": (2, 3)},
    )


@pytest.mark.parametrize("version", ["gmsh22", "gmsh"])
def test_binary_gmsh_in_three_dimensions(version, tmp_path):
    cube = gp.GridGraph((3, 3, 3), element="P1")
    meshio.write_points_cells(
        tmp_path / "cube.msh",
        cube.positions.copy(),
        [("tetra", cube.cells.copy())],
        file_format=version,
    )
    assert gp.read_graph(tmp_path / "cube.msh").field(1.0).integral() == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GMSH[:-30], "truncated"),
        (GMSH.replace("3 1 1 0", "3 2 0 0"), "degenerate"),
        (GMSH.replace("2 2 3 1 1 4 3", "3 2 3 1 1 2 3 4"), "triangles or tetrahedra alone"),
        (GMSH.replace("2.2 0", "9.9 0"), "format 2.2 or 4.1"),
        (GMSH.replace("$Nodes\n5", "$Nodes\nfive"), "damaged"),
    ],
)
def test_bad_gmsh(text, message):
    with pytest.raises(gp.GraphError, match=message):
        gp.read_graph(io.StringIO(text))


@pytest.mark.parametrize(("name", "counts"), [("annulus", (60, 98)), ("square", (109, 184))])
def test_real_meshes_solve_and_draw(real_data, name, counts):
    G = gp.read_graph(real_data / "msh" / f"{name}.msh")
    assert (G.n_vertices, len(G.cells)) == counts
    side = next(iter(G.sides))
    r = G.refined().neumann_control(
        1e-2, controls=side, potential=1, bounds=(0, 1), discretization="variational"
    )
    assert r.control.integral() == pytest.approx(r.state.integral())
    assert all(x.plot().has_data() for x in (G, r, r.control))
    plt.close("all")
