import numpy as np
import pytest

import graphpde as gp
from tests.helpers import draws

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]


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
