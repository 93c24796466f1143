"""Matrices and vectors for the tests of the linear algebra."""

import numpy as np
from scipy import sparse


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def poisson(n, wind=0.0):
    line = sparse.diags_array([-1 - wind, 2 + wind, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return sparse.csr_array(sparse.kronsum(line, line))
