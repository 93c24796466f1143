"""Models at the vertices, in the parts of the library that have one equation."""

from itertools import combinations

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import PathCollection

import graphpde as gp

CLUB = nx.karate_club_graph()
G = gp.MetricGraph.from_networkx(CLUB)


def test_a_placed_value_replaces_the_decay_and_the_source_of_its_vertex():
    matrix = nx.laplacian_matrix(CLUB).toarray() + 0.2 * np.eye(34)

    def state(pair):
        free = np.setdiff1d(range(34), pair)
        return np.linalg.solve(matrix[np.ix_(free, free)], np.full(32, 0.2))

    best = min(combinations(range(34), 2), key=lambda pair: (state(pair) ** 2).sum())
    each = {
        name: dict.fromkeys(CLUB, x)
        for name, x in [("robin", 0.2), ("flux", 0.2), ("sensors", 0.0)]
    }
    result = G.place_controls(
        2, 1, "dirichlet", bounds=(0, 0), diffusion="weight", intervals=1, **each
    )
    assert result.controls == best
    np.testing.assert_allclose(np.delete(result.state.at_vertices(), best), state(best), 1e-8)


@pytest.mark.parametrize("term", [{"reaction": "y**2 - y"}, {"potential": 1}, {"source": 1}])
def test_terms_on_edges_that_hold_nothing_get_a_warning(term, caplog):
    laplacian = {"capacity": 0, "storage": 1, "intervals": 1, "time": gp.TimeGrid(0.1, 10)}
    G.solve(**laplacian, initial=0.1)
    assert "on='vertices'" not in caplog.text
    G.solve(**laplacian, **term, initial=0.1)
    assert "on='vertices'" in caplog.text


def test_merging_arcs_of_different_weights_gets_a_warning():
    arcs = nx.DiGraph([("a", "b", {"weight": 1}), ("b", "a", {"weight": 5})])
    with pytest.warns(gp.GraphWarning, match="contacts="):
        gp.MetricGraph.from_networkx(arcs)
    assert gp.MetricGraph.from_networkx(arcs, reciprocal="keep").n_edges == 2


@pytest.mark.parametrize(
    ("graph", "count"),
    [
        (G, 34),
        (gp.MetricGraph.from_networkx(CLUB, pos=nx.circular_layout(CLUB)), 34),
        (gp.datasets.l_shape(5), 0),
    ],
)
def test_a_social_graph_shows_its_vertices_as_discs(graph, count):
    axes = graph.field(1.0).plot()
    discs = [x for x in axes.collections if isinstance(x, PathCollection)]
    assert sum(len(x.get_offsets()) for x in discs) == count
    plt.close(axes.figure)
