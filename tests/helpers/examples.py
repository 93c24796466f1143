"""Small graphs, and a time grid, that tests of several layers use."""

import networkx as nx
import numpy as np

import graphpde as gp

FORK = gp.MetricGraph.from_edges([("a", "j"), ("j", "b"), ("j", "out")], [1.0, 2.0, 1.5])
TIME = gp.TimeGrid(1, 12)
STAR = gp.datasets.star(3)
GRAPHS = {
    "network": FORK,
    "grid": gp.GridGraph((5, 4)),
    "large grid": gp.GridGraph((41, 39), element="P1"),
}


def tangle(seed=0, alike=False):
    """With a loop, parallel edges and leaves."""
    rng = np.random.default_rng(seed)
    edges = [(k, int(rng.integers(k))) for k in range(1, 30)] + [(3, 3), (4, 9), (4, 9), (7, 20)]
    return gp.MetricGraph.from_edges(edges, 1.0 if alike else rng.uniform(0.1, 3, len(edges)))


def bend():
    g = nx.MultiDiGraph()
    g.add_node("a", x=0.0, y=0.0, height=10, kind="tap", volume=5.0)
    g.add_node("b", x=2.0, y=2.0, height=30, kind="well", volume=1.0)
    g.add_node("c", x=5.0, y=2.0, height=0, kind="well")
    g.add_edge("a", "b", length=8.0, flow=2.0, name="Elm", geometry=[(0, 0), (2, 0), (2, 2)])
    g.add_edge("b", "c", length=3.0, flow=2.0, name="Oak")
    return gp.MetricGraph.from_networkx(g)
