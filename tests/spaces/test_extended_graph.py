import networkx as nx
import numpy as np
import pytest

import graphpde as gp
from tests.helpers import oracle


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("intervals", [1, 2, 5, [1, 2, 3, 1, 4, 2]])
def test_matrices(knot, intervals, mass):
    X = knot.extended(intervals, mass=mass)
    K, _, M, _, _ = oracle.assemble(knot, intervals, mass=mass)
    np.testing.assert_allclose(X.stiffness.toarray(), K, atol=1e-13)
    np.testing.assert_allclose(X.mass.toarray(), M, atol=1e-14)
    E = X.incidence.toarray()
    np.testing.assert_allclose(E / np.repeat(X.steps, X.intervals) @ E.T, K, atol=1e-13)


def test_the_incidence_matrix_has_the_inner_nodes_first():
    E = gp.MetricGraph.from_edges([("a", "b")]).extended(3).incidence.toarray()
    assert E.tolist() == [[-1, 1, 0], [0, -1, 1], [1, 0, 0], [0, 0, -1]]


def test_h_is_the_greatest_length_of_an_interval():
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 3)], [0.1 + 0.2, 0.01, 1.05])
    assert G.extended(h=0.1).intervals.tolist() == [3, 1, 11]


@pytest.mark.parametrize("intervals", [1, 2, 4])
def test_to_networkx_has_the_stiffness_as_its_laplacian(knot, intervals):
    X = knot.extended(intervals)
    graph = X.to_networkx()
    assert list(graph)[-6:] == list(knot.vertices)
    assert graph.number_of_edges() == X.n_intervals
    for *_, data in graph.edges(data=True):
        data["weight"] = 1 / data["length"]
    np.testing.assert_allclose(
        nx.laplacian_matrix(graph).toarray(), X.stiffness.toarray(), atol=1e-13
    )
