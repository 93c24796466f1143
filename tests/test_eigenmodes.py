import networkx as nx
import numpy as np
import oracle
import pytest
from scipy.linalg import eigh

import graphpde as gp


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
