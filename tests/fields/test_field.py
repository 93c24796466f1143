import pickle

import numpy as np
import pytest

import graphpde as gp
from tests.helpers.examples import FORK, TIME


@pytest.fixture
def corner():
    pos = {"a": (0, 0), "b": (2, 0), "c": (2, 1)}
    return gp.MetricGraph.from_edges([("a", "b"), ("c", "b")], "euclidean", pos)


def test_evaluation(corner):
    field = corner.field(lambda p: p.x + 3 * p.y, intervals=2)
    assert field.values.tolist() == [1, 3.5, 0, 2, 5]
    assert field.at_vertices(["c", "a"]).tolist() == [5, 0]
    assert field.on_edge(1).tolist() == [5, 3.5, 2]
    assert field.on_edge(("b", "c")).tolist() == [2, 3.5, 5]
    assert field.at(("b", "c"), 0.25) == pytest.approx(2.75)
    np.testing.assert_allclose(field.at([0, 1], [0.3, 0.5]), [0.3, 3.5])
    with pytest.warns(gp.GraphWarning, match="2 points a long way"):
        np.testing.assert_allclose(field.at([(0.3, -1), (5, 0.5), (9, 9)]), [0.3, 3.5, 5])
    assert field.at((1.5, 0.1)) == pytest.approx(1.5)


@pytest.mark.filterwarnings("ignore:at.. moved")
def test_nearest_points_against_brute_force():
    G = gp.datasets.minnesota()
    field = G.field(lambda p: p.y, intervals=1)
    points = np.random.default_rng(0).uniform((-98, 43), (-89, 50), (50, 2))
    scale = [np.cos(np.radians((G.positions[:, 1].min() + G.positions[:, 1].max()) / 2)), 1]
    a, b = (G.positions * scale)[np.array(G.edges).T]
    for point, value in zip(points * scale, field.at(points), strict=True):
        t = np.clip(((point - a) * (b - a)).sum(1) / (((b - a) ** 2).sum(1) + 1e-300), 0, 1)
        feet = a + t[:, None] * (b - a)
        assert value == pytest.approx(feet[np.linalg.norm(feet - point, axis=1).argmin(), 1])


def test_norms_match_the_matrices(knot):
    y, X = knot.solve(lambda p: np.cos(p.s), potential=1, intervals=5), knot.extended(5)
    v = y.values
    assert y.integral() == pytest.approx((X.mass @ v).sum())
    assert y.norm() ** 2 == pytest.approx(v @ X.mass @ v)
    assert y.norm("H1") ** 2 == pytest.approx(v @ (X.mass + X.stiffness) @ v)


def test_arithmetic_across_meshes(corner):
    fine, coarse = (corner.field(lambda p: p.x**2, intervals=n) for n in (6, 4))
    common = [corner.field(field, intervals=12) for field in (fine, coarse)]
    assert (fine - coarse).norm("H1") == pytest.approx((common[0] - common[1]).norm("H1"))
    np.testing.assert_allclose((1 - np.float64(2) * fine / 4).values, 1 - fine.values / 2)
    np.testing.assert_allclose(
        (fine - coarse).values, fine.values - corner.field(coarse, intervals=6).values, atol=1e-14
    )


def test_the_flux_of_any_field(corner):
    field = corner.field(lambda p: p.x**2, intervals=4)
    np.testing.assert_allclose(field.flux(source=[-2, 0]), [0, 4, 0], atol=1e-13)
    np.testing.assert_allclose(field.flux(), (corner.extended(4).stiffness @ field.values)[-3:])
    exact = corner.solve(1, potential=2, diffusion=3, dirichlet=0, intervals="exact")
    np.testing.assert_allclose((2 * exact).flux(diffusion=3), 2 * exact.flux(), atol=1e-13)
    np.testing.assert_allclose((3 * exact - exact).flux(), 2 * exact.flux(), atol=1e-13)
    assert field.at_vertices([False, False, True]).tolist() == [4]


@pytest.mark.parametrize("intervals", [4, "exact"])
def test_fields_are_read_only_and_can_be_pickled(knot, intervals):
    y = knot.solve(1, dirichlet=0, intervals=intervals)
    assert pickle.loads(pickle.dumps(y)).at(0, 0.3) == y.at(0, 0.3)
    with pytest.raises(ValueError, match="read-only"):
        y.values[0] = 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: y.at(0, 1.5), "from 0 to its length"),
        (lambda y: y.at(9, 0), "no edge 9"),
        (lambda y: y.on_edge((1, 2)), "by its index: 1, 2"),
        (lambda y: y.on_edge((0, 5)), "no edge joins"),
        (lambda y: y.at([(0, 0)]), "no positions"),
        (lambda y: y.norm("L1"), "'L2', 'H1'"),
        (lambda y: y - gp.datasets.star(3).field(1), "another graph"),
    ],
)
def test_bad_requests(knot, call, message):
    with pytest.raises(gp.ProblemError, match=message):
        call(knot.field(1.0))


def test_the_flux_along_edges_balances():
    y = FORK.solve(diffusion=lambda p: 1 + p.s, dirichlet={"a": 1, "b": 0, "out": 0.3})
    np.testing.assert_allclose(y.edge_flux() * [1, -1, -1], y.flux(["a", "b", "out"]))
    np.testing.assert_allclose((3 * y - y).edge_flux(), 2 * y.edge_flux())
    assert FORK.solve(flux={"a": 1}, time=TIME).edge_flux().shape == (13, 3)
    np.testing.assert_allclose(FORK.field(lambda p: 2.0).edge_flux(flow=[1, 2, 3]), [2, 4, 6])


@pytest.mark.parametrize("G", [FORK, gp.GridGraph((9, 8)), gp.GridGraph((5, 4), element="P1")])
def test_products_are_integrated_exactly(G, tmp_path):
    modes = G.eigenmodes(3)[1]
    products = [[(a * b).integral() for a in modes] for b in modes]
    np.testing.assert_allclose(products, np.eye(3), atol=1e-12)
    y = modes[1]
    np.testing.assert_allclose((y**2 / (y * y + 1)).values, y.values**2 / (y.values**2 + 1))
    np.testing.assert_allclose(
        abs(y).apply(np.maximum, modes[2]).values, np.maximum(abs(y.values), modes[2].values)
    )
    (y * y).save(tmp_path / "y.gpde")
    np.testing.assert_array_equal(gp.load(tmp_path / "y.gpde").values, y.values**2)
    assert G.solve(source=y * y, potential=1).integral() == pytest.approx(G.field(y * y).integral())
    (y * y).plot()
    with pytest.raises(gp.ProblemError, match="not finite"):
        y.apply(np.log)
    assert isinstance(np.exp(y), np.ndarray)


@pytest.mark.parametrize("time", [None, gp.TimeGrid(1e6, 2)])
@pytest.mark.parametrize(
    "graph", [gp.MetricGraph.from_edges(zip("abc", "bcd", strict=True)), gp.GridGraph((4,))]
)
def test_a_small_flux_survives_a_large_offset(graph, time):
    def flux(offset):
        values = dict(zip(graph.boundary, [offset + 1, offset], strict=True))
        start = {"initial": offset, "time": time} if time else {}
        return graph.solve(diffusion=[1, 1e-9, 1], dirichlet=values, **start).flux(graph.boundary)

    np.testing.assert_allclose(flux(101325.0), flux(0.0), rtol=1e-5, atol=1e-15)
