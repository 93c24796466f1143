"""Arrays are taken in double precision."""

import numpy as np

import graphpde as gp


def test_single_precision_is_widened():
    def objective(kind):
        keywords = {"potential": kind(0.75), "sparsity": kind(0.125), "target": np.ones(3, kind)}
        time = gp.TimeGrid(kind(3), 7)
        return gp.datasets.star(3).neumann_control(kind(0.25), time=time, **keywords).objective

    assert objective(np.float32) == objective(np.float64)
