"""Steady problems and data that tests of several layers use."""

from numpy import pi, sin

import graphpde as gp


def hill(p):
    return sin(pi * p.x) * sin(pi * p.y)


def l_shape(**keywords):
    data = {"beta": 1e-2, "controls": range(2, 82, 4), "potential": 1, "source": 0.5} | keywords
    return gp.datasets.l_shape(13).control_problem("dirichlet", **data)
