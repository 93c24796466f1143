"""A small network with sensors, and what they read."""

import numpy as np

import graphpde as gp

EDGES = [("in", "a"), ("a", "b"), ("c", "b"), ("a", "c"), ("b", "out"), ("c", "end")]
KINDS = ["iron", "iron", "clay", "clay", "iron", "clay"]
G = gp.MetricGraph.from_edges(EDGES, [1, 0.7, 1.2, 0.9, 0.5, 1.4]).with_attributes(kind=KINDS)
TIME = gp.TimeGrid(2.0, 20)
EQUATION = {
    "flux": {"in": 1.0},
    "robin": {"out": 0.5, "end": 1.0},
    "potential": 0.4,
    "intervals": 4,
}
SENSORS = ["in", "a", "b", "c", "out", "end"]


def readings(noise=0.0, **changes):
    values = G.solve(**EQUATION | changes).at_vertices(SENSORS).T
    return dict(
        zip(SENSORS, values + np.random.default_rng(0).normal(0, noise, values.shape), strict=True)
    )
