import networkx as nx
import numpy as np
import pytest
from scipy.linalg import eigh

import graphpde as gp
from tests.helpers import oracle
from tests.helpers.campaign import in_campaign, keep_first


@pytest.mark.parametrize(
    ("graph", "intervals", "count"),
    [
        (nx.star_graph(20), 16, 25),
        (nx.complete_graph(8), 12, 30),
        (nx.cycle_graph(3), 100, 7),
        (nx.disjoint_union_all([nx.path_graph(2)] * 12), 30, 14),
        (nx.hypercube_graph(4), 10, 6),
        (nx.petersen_graph(), 1, 10),
    ],
)
def test_repeated_eigenvalues_and_zero_modes(graph, intervals, count):
    G = gp.MetricGraph.from_networkx(graph)
    K, _, M, _, _ = oracle.assemble(G, intervals)
    values, modes = G.eigenmodes(count, intervals=intervals)
    np.testing.assert_allclose(values, eigh(K, M, eigvals_only=True)[:count], atol=1e-9)
    vectors = np.column_stack([mode.values for mode in modes])
    np.testing.assert_allclose(vectors.T @ M @ vectors, np.eye(count), atol=1e-10)
    np.testing.assert_allclose(K @ vectors, M @ vectors * values, atol=1e-7)


@pytest.mark.parametrize("robin", [2.0, -3.0])
@pytest.mark.parametrize("intervals", [4, 50])
def test_coefficients_and_conditions(knot, intervals, robin):
    data = {"potential": lambda p: 5 * np.sin(3 * p.s), "diffusion": [1, 2, 3, 1, 2, 3]}
    K, _, M, _, _ = oracle.assemble(knot, intervals, **data)
    K[-1, -1] += robin
    free = np.ix_(*[np.delete(np.arange(len(K)), -6)] * 2)
    values, modes = knot.eigenmodes(
        5, dirichlet={0: 0}, robin={5: robin}, intervals=intervals, **data
    )
    np.testing.assert_allclose(values, eigh(K[free], M[free], eigvals_only=True)[:5], atol=1e-9)
    assert modes[0].at_vertices(0)[0] == 0


@pytest.mark.parametrize("length", [1e-6, 1, 1e6])
def test_a_string_of_any_length(length):
    values, _ = gp.MetricGraph.from_edges([(0, 1)], [length]).eigenmodes(4, intervals=4000)
    np.testing.assert_allclose(values * (length / np.pi) ** 2, [0, 1, 4, 9], atol=1e-5)


def test_minnesota_has_a_zero_mode_for_each_component():
    values, _ = gp.datasets.minnesota().eigenmodes(4)
    assert np.abs(values[:2]).max() < 1e-14
    assert values[2] > 1e-4


def test_the_exact_spectrum_of_a_star_has_all_multiplicities(tmp_path):
    G = gp.datasets.star(4)
    values, modes = G.eigenmodes(100, dirichlet=0, intervals="exact")
    numbers = np.sort(np.r_[np.arange(0.5, 40), np.arange(1, 40).repeat(3)])[:100]
    np.testing.assert_allclose(values, (np.pi * numbers) ** 2, rtol=1e-11)
    np.testing.assert_allclose(modes[2].at_vertices(), 0, atol=1e-10)
    s = np.linspace(0, 1, 7)
    np.testing.assert_allclose(
        abs(modes[96].at(2, s)), abs(np.cos(24.5 * np.pi * s)) / 2**0.5, atol=1e-8
    )
    products = [[(a * b).integral() for a in modes[95:]] for b in modes[95:]]
    np.testing.assert_allclose(products, np.eye(5), atol=1e-9)
    assert modes[99].norm("H1") ** 2 == pytest.approx(1 + values[99], rel=1e-9)
    np.testing.assert_allclose(abs(modes[0].flux([1])), np.pi / 2 / 2**0.5)
    modes[7].save(tmp_path / "mode.gpde")
    assert gp.load(tmp_path / "mode.gpde").at(1, 0.3) == modes[7].at(1, 0.3)


def test_the_exact_spectrum_of_a_loop():
    values = gp.MetricGraph.from_edges([(0, 0)]).eigenmodes(5, intervals="exact")[0]
    np.testing.assert_allclose(values, (2 * np.pi * np.array([0, 1, 1, 2, 2])) ** 2, atol=1e-10)


@pytest.mark.parametrize("seed", [in_campaign(0), *keep_first(2, range(1, 8))])
def test_exact_spectra_are_the_limits_of_meshes_and_ignore_cuts(seed):
    rng = np.random.default_rng(seed)
    G = oracle.random_graph(rng, n=8 if seed else 500, extra=4)
    G = G.with_attributes(
        a=rng.uniform(0.2, 3, G.n_edges),
        c=rng.uniform(-5, 5, G.n_edges) * [1, 1, 300][seed % 3],
        w=rng.uniform(0.2, 3, G.n_edges),
    )
    keywords = {"diffusion": "a", "potential": "c", "capacity": "w", "storage": {1: 0.5}}
    keywords |= {"robin": {2: -3.0, 3: 2.0}, "dirichlet": {0: 0} if seed % 2 else None}
    values = G.eigenmodes(12, intervals="exact", **keywords)[0]
    coarse, fine = (
        G.eigenmodes(12, intervals=n if seed else n // 8, **keywords)[0] for n in (800, 1600)
    )
    np.testing.assert_allclose(values, (4 * fine - coarse) / 3, atol=1e-6 * abs(values).max())
    H = G.split(at={f"cut {e}": (e, G.lengths[e] / 3) for e in range(5)})
    np.testing.assert_allclose(
        H.eigenmodes(12, intervals="exact", **keywords)[0], values, rtol=1e-10
    )


def test_the_exact_spectrum_without_capacity():
    G = gp.datasets.star(3)
    values = G.eigenmodes(4, capacity=0, storage=1, intervals="exact")[0]
    np.testing.assert_allclose(values, [0, 1, 1, 4], atol=1e-12)
    with pytest.raises(gp.ProblemError, match="only 4 modes"):
        G.eigenmodes(5, capacity=0, storage=1, intervals="exact")
