import numpy as np
import pytest

import graphpde as gp
from tests.helpers import oracle


@pytest.mark.parametrize("seed", range(10))
def test_simplifying_changes_no_solution(seed):
    rng = np.random.default_rng(seed)
    base = oracle.random_graph(rng, n=20, extra=3)
    edges = [edge[:: rng.choice([1, -1])] for edge in base.edges]
    G = gp.MetricGraph.from_edges(edges, base.lengths, rng.random((20, 2)))
    S = G.simplify(keep=[3, 11])
    degrees = dict(S.to_networkx().degree)
    assert S.n_edges < G.n_edges
    assert {v for v in degrees if degrees[v] == 2} <= {3, 11} <= set(degrees)
    whole, simple = (
        H.solve(1, potential=0.3, dirichlet={3: 0, 11: 2}, intervals="exact") for H in (G, S)
    )
    np.testing.assert_allclose(simple.at(G.positions), whole.at_vertices(), atol=1e-12)


def test_attributes_and_rings():
    attributes = {
        "length": [1, 3, 2],
        "width": [4, 8, 8],
        "name": ["x", "x", "y"],
        "town": ["t"] * 3,
    }
    G = gp.MetricGraph.from_edges([(0, 1), (2, 1), (2, 0)], attributes=attributes)
    ring = G.simplify()
    assert ring.edges == ((0, 0),)
    merged = {name: values.tolist() for name, values in ring.edge_attributes.items()}
    assert merged == {"length": [6], "width": [44 / 6], "name": [None], "town": ["t"]}
    assert "'width', 'name' varied" in ring.notes[0]
    assert G.simplify(by="width").vertices == (0, 1)
    with pytest.raises(gp.GraphError, match="no such vertex"):
        G.simplify(keep=[5])
