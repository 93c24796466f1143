"""Reactions, and a star on which they act."""

import numpy as np
from numpy.polynomial import Polynomial

import graphpde as gp

CUBE, EXP = Polynomial([0, 0, 0, 1]), (np.exp,) * 3
BISTABLE = 8 * Polynomial.fromroots([0, 0.3, 1])
STAR = gp.MetricGraph.from_edges([(0, 1), (0, 2), (0, 3)])
