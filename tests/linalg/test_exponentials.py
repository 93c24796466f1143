"""Divided differences of the exponential, against high precision."""

import mpmath
import numpy as np
import pytest

from graphpde.linalg.exponentials import over_simplex


def test_divided_differences_keep_their_digits():
    for rates in [(1e-9, 2e-9), (0.5, 0.99), (0.3, 1.01), (1e-7, 1e30), (40, 40.001), (2, 700)]:
        a, b = map(mpmath.mpf, rates)
        with mpmath.workdps(90):

            def two(x, b=b):
                return ((1 - mpmath.exp(-x)) / x - (mpmath.exp(-x) - mpmath.exp(-b)) / (b - x)) / b

            expected = float(two(a)), -float(mpmath.diff(two, a))
        x, y = np.array(rates, float)[:, None]
        assert (over_simplex(x, y)[0], over_simplex(x, x, y)[0]) == pytest.approx(
            expected, rel=1e-13, abs=0
        )
