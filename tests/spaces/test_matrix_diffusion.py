"""Diffusion by a matrix, on meshes and grids."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad, mul

import graphpde as gp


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
