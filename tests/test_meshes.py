import gzip
import io

import draws
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad, mul

import graphpde as gp

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]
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
    "mesh", [skfem.MeshTri.init_circle(2), skfem.MeshTet().refined(2)], ids=["2D", "3D"]
)
def test_matrix_diffusion_against_scikit_fem(mesh):
    mesh = mesh.with_boundaries({"west": lambda x: x[0] < 0.01})
    d = mesh.dim()
    matrix = (np.eye(3) + 0.3 * np.array([[2, 1, 0], [1, 0, -1], [0, -1, 1]]))[:d, :d]
    basis = skfem.Basis(mesh, mesh.elem())
    A = skfem.BilinearForm(
        lambda u, v, _: dot(mul(matrix[..., None, None], grad(u)), grad(v))
    ).assemble(basis)
    b = skfem.LinearForm(lambda v, w: w.x[1] * v).assemble(basis)
    expected = skfem.solve(*skfem.condense(A, b, D=basis.get_dofs("west")))
    G = gp.MeshGraph.from_skfem(mesh)
    for diffusion in (
        matrix,
        matrix.tolist(),
        lambda p: matrix[..., None] + 0 * p.x,
        np.tile(matrix, (len(G.cells), 1, 1)),
    ):
        y = G.solve(lambda p: p.y, diffusion=diffusion, dirichlet={"west": 0})
        np.testing.assert_allclose(y, expected, atol=1e-12)


def test_matrix_diffusion_on_a_grid():
    def exact(p):
        return p.x * p.y

    y = gp.GridGraph((6, 5)).solve(
        -1.0, diffusion=lambda p: [[2 + p.y, 0.5], [0.5, 1]], dirichlet=exact
    )
    np.testing.assert_allclose(y, gp.GridGraph((6, 5)).field(exact), atol=1e-13)


@pytest.mark.parametrize("shape", [(5,), (4, 5), (3, 4, 3)])
def test_the_order_and_sense_of_cells_do_not_matter(shape):
    rng = np.random.default_rng(0)
    grid = gp.GridGraph(shape, element="P1")
    mesh = gp.MeshGraph(grid.positions, rng.permuted(rng.permutation(grid.cells), axis=1))
    data = {
        "beta": 1e-2,
        "target": lambda p: p.x * (1 + p.y),
        "advection": (1, 2, 3)[: len(shape)],
        "robin": 1,
    }
    np.testing.assert_allclose(
        mesh.neumann_control(**data).state, grid.neumann_control(**data).state, atol=1e-8
    )
    assert (mesh.n_edges, mesh.total_length) == (grid.n_edges, pytest.approx(grid.total_length))


@pytest.mark.parametrize("shape", [(4,), (3, 3), (3, 3, 3)])
def test_refinement(shape):
    coarse = draws.mesh(np.random.default_rng(1), shape)
    fine, d = coarse.refined(2), len(shape)
    assert len(fine.cells) == 4**d * len(coarse.cells)
    assert (len(fine.boundary), len(fine.sides["left"])) == (
        (4 * shape[0] - 3) ** d - (4 * shape[0] - 5) ** d,
        9 ** (d - 1),
    )
    np.testing.assert_array_equal(fine.positions[: coarse.n_vertices], coarse.positions)
    y = coarse.field(np.random.default_rng(2).random(coarse.n_vertices))
    assert fine.field(y).norm("H1") == pytest.approx(y.norm("H1"))
    values = [G.eigenmodes(2)[0][1] - np.pi**2 for G in (coarse.refined(), fine)]
    assert values[0] / values[1] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (
            [*SQUARE[0], (2, 2)],
            [*SQUARE[1], (0, 2, 4)],
            r"cell 2 of the mesh is degenerate: the corners \(0, 2, 4\)",
        ),
        (SQUARE[0], [(0, 1, 1), (0, 2, 3), (3, 3, 3)], "cells 0, 2 of the mesh"),
        (SQUARE[0], [*SQUARE[1], (2, 1, 0)], "cells 0, 2 are the same"),
        (SQUARE[0], [(1, 2, 3), (1, 3, 4)], "subtract 1"),
        (SQUARE[0], [(0, 1, 2, 3)], "triangles in the plane"),
        (SQUARE[0], [(0, 1, 2.5)], "whole numbers"),
        (np.transpose(SQUARE[0]), SQUARE[1], "transpose"),
        ([(0, 0), (1, np.nan), (0, 1)], [(0, 1, 2)], "point 1 is not finite"),
        (np.eye(3), [(0, 1, 2)], "triangles in the plane"),
    ],
)
def test_bad_meshes(points, cells, message):
    with pytest.raises(gp.GraphError, match=message):
        gp.MeshGraph(points, cells)


def test_unused_points_go_and_labels_stay(tmp_path):
    with pytest.warns(gp.GraphWarning, match="1 point"):
        G = gp.MeshGraph([(7, 7), *SQUARE[0]], np.add(SQUARE[1], 1), {"floor": [(2, 1)]})
    G.save(tmp_path / "mesh.gpde")
    for graph in (G, gp.load(tmp_path / "mesh.gpde")):
        assert (graph.vertices, dict(graph.sides)) == ((1, 2, 3, 4), {"floor": (1, 2)})
    assert G.refined().sides["floor"] == (1, 2, 5)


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
