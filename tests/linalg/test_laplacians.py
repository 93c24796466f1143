"""Graph Laplacians are factored where that is cheap, and iterated elsewhere."""

import numpy as np
import pytest
from scipy import linalg

import graphpde as gp
from graphpde.linalg import laplacian
from graphpde.linalg.laplacian import Laplacian
from graphpde.linalg.sampled_cholesky import sampled_cholesky
from tests.helpers.matrices import noise


@pytest.mark.filterwarnings("ignore::graphpde.GraphWarning")
@pytest.mark.parametrize(("decades", "method"), [(0.1, "CG"), (6, "CG with a sampled factor")])
def test_random_graphs_are_solved_without_a_factorization(decades, method, monkeypatch):
    G = gp.datasets.erdos_renyi(3000, 0.003).largest_component()
    lengths = 10 ** np.random.default_rng(0).uniform(-decades, decades, G.n_edges)
    G = gp.MetricGraph.from_edges(G.edges, lengths)
    keywords = {"beta": 1e-2, "controls": G.vertices[::500], "potential": 1e-3, "source": 5e-4}
    result = G.dirichlet_control(**keywords)
    assert result.problem.equation.assembly.nodes().solver.method == method
    monkeypatch.setattr(laplacian, "_CHEAP_BLOCK", 10**6)
    expected = G.dirichlet_control(**keywords)
    np.testing.assert_allclose(result.state.at_vertices(), expected.state.at_vertices(), rtol=1e-7)


def test_trees_and_roads_are_factored():
    tree = gp.MetricGraph.from_edges([(v // 2, v) for v in range(2, 20_000)])
    for G in (tree, gp.datasets.l_shape(150)):
        problem = G.control_problem("dirichlet", beta=1, controls=[5])
        assert problem.equation.assembly.nodes().solver.method == "factorization"


def random_laplacian(size, degree, decades):
    rng = np.random.default_rng(1)
    first, second = rng.integers(size, size=(2, size * degree // 2))
    weights = 10 ** rng.uniform(0, decades, len(first))
    return Laplacian(first, second, weights, np.full(size, 1e-3))


@pytest.mark.parametrize(("size", "decades"), [(200, 6), (4000, 0), (4000, 6)])
def test_laplacians_are_solved_also_where_the_factor_fills_in(size, decades):
    operator, x = random_laplacian(size, 8, decades), noise(size)
    np.testing.assert_allclose(operator @ x, operator.matrix @ x, atol=1e-7)
    np.testing.assert_allclose(operator.inverse()(operator @ x), x, atol=1e-6)


def test_a_sampled_factor_is_near_its_matrix():
    operator = random_laplacian(200, 8, 6)
    solve = sampled_cholesky(operator.first, operator.second, operator.weights, operator.shunts)
    values = linalg.eigvals(np.array([solve(row) for row in operator.matrix.toarray()])).real
    assert 0.2 < values.min() <= values.max() < 5
