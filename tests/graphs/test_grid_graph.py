import pickle

import meshio
import networkx as nx
import numpy as np
import pytest
from numpy import cos, pi, sin

import graphpde as gp
from graphpde.linalg import sparse_solver
from tests.helpers import qp


def l_shape(n, **keywords):
    return gp.GridGraph((n, n), (-1, 1), mask=lambda p: (p.x > 0) | (p.y > 0), **keywords)


def test_a_grid_is_a_graph():
    G = gp.GridGraph((4, 3), extent=((0, 3), (1, 2)))
    assert isinstance(G, gp.MetricGraph)
    assert G.vertices == tuple(np.ndindex(4, 3))
    assert nx.utils.edges_equal(G.to_networkx().edges, nx.grid_2d_graph(4, 3).edges)
    assert (G.total_length, G.to_igraph().ecount(), len(G.boundary)) == (13, 17, 10)
    assert G.sides["top"] == ((0, 2), (1, 2), (2, 2), (3, 2))
    np.testing.assert_array_equal(G.positions[G.vertices.index((2, 1))], [2, 1.5])
    assert set(G.sample_vertices(5)) < set(G.vertices)
    assert G.largest_component() is G
    assert G.refined().shape == (7, 5)


@pytest.mark.parametrize(
    ("diagonal", "edge"), [("rising", ((0, 0), (1, 1))), ("falling", ((1, 0), (0, 1)))]
)
def test_diagonals(diagonal, edge):
    G = gp.GridGraph((2, 2), element="P1", diagonal=diagonal)
    assert G.n_edges == 5
    assert G.field(lambda p: p.x * p.y).at([0.5, 0.5]) == (0.5 if diagonal == "rising" else 0)
    assert G.to_networkx().edges[edge]["length"] == pytest.approx(2**0.5)


def test_masks():
    boxes = np.ones((4, 4), bool)
    boxes[:2, :2] = False
    corners = np.ones((5, 5), bool)
    corners[:2, :2] = False
    for mask in (boxes, corners, boxes.tolist()):
        assert gp.GridGraph((5, 5), (-1, 1), mask=mask).edges == l_shape(5).edges
    apart = gp.GridGraph((8, 3), mask=lambda p: abs(p.x - 0.35) > 0.05)
    assert (apart.n_vertices, apart.largest_component().n_vertices) == (24, 15)
    with pytest.raises(gp.ProblemError, match="not unique"):
        apart.solve(dirichlet={"left": 0})
    with pytest.raises(gp.ProblemError, match="outside"):
        l_shape(5).field(1.0).at([-0.5, -0.5])


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("element", ["Q1", "P1"])
@pytest.mark.parametrize("shape", [(7,), (5, 6), (4, 3, 5), (2, 3)])
@pytest.mark.parametrize("sides", [[], ["left"], ["right"], ["left", "right", "top"]])
def test_solves_match_plain_assembly(shape, element, mass, sides):
    G = gp.GridGraph(shape, [(0, 1), (0, 2), (1, 1.5)][: len(shape)], element)
    sides, space = [side for side in sides if side in G.sides], qp.Cells(G, mass)
    source = np.random.default_rng(0).normal(size=shape)
    A, b = space.form(0.7, 3.0), space.form(0, 1) @ source.ravel()
    fixed = [G.vertices.index(v) for side in sides for v in G.sides[side]]
    A[fixed], b[fixed] = np.eye(len(A))[fixed], 2.0
    y = G.solve(source, diffusion=0.7, potential=3, dirichlet=dict.fromkeys(sides, 2), mass=mass)
    np.testing.assert_allclose(y.values, np.linalg.solve(A, b), atol=1e-12)


@pytest.mark.parametrize("element", ["Q1", "P1"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_order_two_with_varying_data_and_all_conditions(dimension, element):
    def exact(p):
        return np.exp(p.x) * cos(p.y) * cos(p.z)

    def error(n):
        G = gp.GridGraph((n,) * dimension, element=element)
        flux = {"right": lambda p: 4 * exact(p)}
        flux |= {"top": lambda p: -(1 + p.x) * exact(p) * np.tan(p.y)} if dimension > 1 else {}
        y = G.solve(
            lambda p: (p.x - 1 + (dimension - 2) * (1 + p.x)) * exact(p),
            diffusion=lambda p: 1 + p.x,
            potential=lambda p: p.x,
            dirichlet={side: exact for side in ("left", "back") if side in G.sides},
            robin={"right": 2},
            flux=flux,
        )
        return (y - G.refined().field(exact)).norm()

    assert np.log2(error(9) / error(17)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("keywords", "method"),
    [({"element": "P1"}, "transforms"), ({"mask": lambda p: p.x + p.y > 0.3}, "multigrid")],
)
def test_large_systems_are_iterated(keywords, method, monkeypatch):
    G = gp.GridGraph((12, 11, 10), **keywords)
    data = {"beta": 1e-3, "dirichlet": {"top": 0}, "diffusion": lambda p: 1 + p.x}
    expected = G.distributed_control(**data)
    monkeypatch.setattr(sparse_solver, "factoring_cost", lambda *_: np.inf)
    result = G.distributed_control(**data)
    assert result.problem.equation.assembly.nodes().solver.method == method
    np.testing.assert_allclose(result.control, expected.control, atol=1e-7)


def test_eigenmodes():
    values, modes = gp.GridGraph((65, 65)).eigenmodes(4, dirichlet=0)
    np.testing.assert_allclose(values / pi**2, [2, 5, 5, 8], rtol=1e-3)
    assert [mode.norm() for mode in modes] == pytest.approx([1] * 4)
    np.testing.assert_allclose(
        gp.GridGraph((9, 9, 9)).eigenmodes(4)[0] / pi**2, [0, 1, 1, 1], atol=0.02
    )
    assert l_shape(65).eigenmodes(1, dirichlet=0)[0][0] == pytest.approx(9.6397, rel=3e-3)
    # cosh(x) cosh(y) has this Robin coefficient.
    attracted = gp.GridGraph((41, 41), (-1, 1)).eigenmodes(1, robin=-np.tanh(1))
    assert attracted[0][0] == pytest.approx(-2, rel=1e-3)


def test_heat_flow():
    G = gp.GridGraph((33, 33))
    y = G.solve(
        initial=lambda p: sin(pi * p.x) * sin(pi * p.y), dirichlet=0, time=gp.TimeGrid(0.1, 4)
    )
    np.testing.assert_allclose(y.at([0.5, 0.5]), (1 + 0.05 * pi**2) ** -np.arange(5.0), rtol=2e-3)
    sources = np.arange(4)[:, None, None] * np.ones(G.shape)
    assert G.solve(sources, flux={"left": 1}, time=gp.TimeGrid(1, 4)).integral()[
        -1
    ] == pytest.approx(2.5)


def test_fields():
    G = gp.GridGraph((5, 9), ((0, 1), (0, 2)))
    y = G.field(lambda p: p.x * p.y)
    assert (y.integral(), y.norm() ** 2, y.norm("H1") ** 2) == pytest.approx(
        (1, 8 / 9, 8 / 9 + 10 / 3)
    )
    np.testing.assert_allclose(y.at([[0.3, 0.7], [1, 2]]), [0.21, 2])
    np.testing.assert_allclose(y.on_edge(((4, 8), (4, 7))), [2, 1.75])
    assert (y - gp.GridGraph((4, 4), G.extent).field(y)).norm() < 1e-14
    assert G.solve(3.0, dirichlet=0).flux().sum() == pytest.approx(-6)
    np.testing.assert_allclose(G.stiffness.toarray(), qp.Cells(G, None).form(1, 0), atol=1e-14)
    assert G.mass.sum() == pytest.approx(2)


def test_conditions_by_label_side_and_region():
    G = gp.GridGraph((6, 6))
    by_side = G.solve(dirichlet={"left": 1}, flux={"right": 2})
    by_label = G.solve(
        dirichlet=dict.fromkeys(G.sides["left"], 1), flux=dict.fromkeys(G.sides["right"], 2)
    )
    np.testing.assert_allclose([by_side, by_label], [1 + 2 * G.positions[:, 0]] * 2)
    assert G.solve(potential=1, flux={(2, 3): 5}).integral() == pytest.approx(5)
    objectives = [
        G.neumann_control(0.1, controls=controls, potential=1).objective
        for controls in ("left", list(G.sides["left"]), lambda p: p.x == 0, G.positions[:, 0] == 0)
    ]
    assert objectives == pytest.approx(objectives[:1] * 4)


@pytest.mark.parametrize(
    "G", [gp.GridGraph(4), l_shape(5, element="P1"), gp.GridGraph((3, 4, 2))], ids=repr
)
def test_saving_and_export(G, tmp_path):
    y = G.solve(1.0, robin=1)
    y.save(tmp_path / "y.gpde")
    for copy in (gp.read_graph(tmp_path / "y.gpde"), pickle.loads(pickle.dumps(G))):
        assert (repr(copy), copy.edges, dict(copy.sides)) == (repr(G), G.edges, dict(G.sides))
    assert (gp.load(tmp_path / "y.gpde") - y).norm() == 0
    y.export(tmp_path / "y.vtu")
    written = meshio.read(tmp_path / "y.vtu")
    np.testing.assert_array_equal(written.point_data["value"], y.values)
    np.testing.assert_array_equal(np.sort(written.cells[0].data), np.sort(G.cells))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": (1, 5)}, "2 or more"),
        ({"shape": (3, 3, 3, 3)}, "three axes"),
        ({"shape": (4.5, 3)}, "whole"),
        ({"shape": (10**5,) * 3}, "GB of memory"),
        ({"extent": (1, 0)}, "low < high"),
        ({"extent": ((0, 1),) * 3}, "extent"),
        ({"element": "Q2"}, "'P1'"),
        ({"diagonal": "falling"}, "element='P1'"),
        ({"mask": lambda p: p.x > 2}, "keeps no box"),
        ({"mask": lambda p: p.x}, "true or false"),
        ({"mask": np.ones((2, 7))}, "shape"),
    ],
)
def test_bad_grids(arguments, message):
    with pytest.raises(gp.GraphError, match=message):
        gp.GridGraph(**{"shape": (4, 4)} | arguments)


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        ("neumann", {"intervals": 4}, "own mesh"),
        ("neumann", {"controls": "north"}, "no such side"),
        ("neumann", {"controls": lambda p: p.x > 2}, "no part of the boundary"),
        ("neumann", {"dirichlet": 0}, "all of it is controlled"),
        ("dirichlet", {"dirichlet": {"left": 0}}, "already controlled"),
        ("dirichlet", {"controls": [(1, 1)], "regularization": "H1"}, "functions"),
        ("distributed", {"controls": "left"}, "neumann_control"),
        ("distributed", {"controls": [(1, 1)]}, "no whole cell"),
        ("distributed", {"beta": 0}, "bounds on both sides"),
        ("distributed", {"target": lambda p: p.s}, "networks only"),
        ("distributed", {"target": lambda p: 1 / p.x}, r"infinite at \(0, 0\)"),
        ("distributed", {"target": np.ones(5)}, "each vertex or each cell"),
        ("distributed", {"diffusion": lambda p: p.x - 0.5}, "cell around"),
        ("distributed", {"bounds": (1, 2)}, "no admissible control has a steady state"),
        ("distributed", {"penalty": 1e-3}, "state_bounds"),
        ("distributed", {"state_bounds": (1, 0)}, "state bounds cross"),
        ("distributed", {"state_bounds": (1, 2), "dirichlet": 0}, "infeasible"),
        ("distributed", {"regularization": "H2"}, "'H1'"),
        ("distributed", {"sparsity": -1}, "sparsity"),
        ("distributed", {"barrier": 0.2, "method": "newton"}, "barrier="),
        ("distributed", {"solver": "minres", "preconditioner": "permuted"}, "not symmetric"),
        ("distributed", {"advection": 1.0}, "each of the 2 axes"),
        ("distributed", {"diffusion": [[1, 2], [0, 1]]}, "symmetric"),
        ("distributed", {"diffusion": [[1, 2], [2, 1]]}, "make it positive"),
        ("distributed", {"target": None}, "outflow="),
    ],
)
def test_bad_problems(kind, keywords, message):
    with pytest.raises(gp.ProblemError, match=message):
        gp.GridGraph((4, 4)).control_problem(kind, **{"beta": 0.1} | keywords).solve()


def test_the_flux_through_a_side():
    state = gp.GridGraph((9, 5)).solve(source=2.0, dirichlet={"left": 0.0})
    assert state.flux("left").sum() == pytest.approx(-2.0)
