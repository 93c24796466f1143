"""Advice is given where it is due, and is true."""

import re

import networkx as nx
import numpy as np
import pytest

import graphpde as gp

EDGE = gp.MetricGraph.from_edges([(0, 1)])


def test_modes_that_the_mesh_cannot_resolve(caplog):
    EDGE.eigenmodes(2, dirichlet=0)
    assert not caplog.text
    EDGE.eigenmodes(10, dirichlet=0)
    h = float(re.search(r"h=([\d.e-]+),", caplog.text)[1])
    caplog.clear()
    assert EDGE.eigenmodes(10, dirichlet=0, h=h)[0][-1] == pytest.approx(100 * np.pi**2, rel=0.02)
    assert not caplog.text


def test_a_wind_lengthens_the_reach(caplog):
    keywords = {"advection": 1, "diffusion": 1e-9, "dirichlet": {0: 1}}
    assert EDGE.solve(potential=1, **keywords).at_vertices([1]) == pytest.approx(np.exp(-1), 1e-3)
    assert not caplog.text
    EDGE.solve(potential=100, **keywords)
    assert "h=0.0025" in caplog.text
    assert "exact" not in caplog.text


def test_a_wind_that_piles_up_is_named():
    G = gp.MetricGraph.from_edges([(0, 1), (2, 1)])
    with pytest.raises(gp.ProblemError, match="advection piles"):
        G.solve(1.0, advection=80.0, dirichlet=0, intervals=64)


def test_assumptions_are_noted():
    g = nx.MultiDiGraph([("a", "b", {"weight": 250.0})])
    assert re.search("length.*weight", " ".join(gp.MetricGraph.from_networkx(g).notes))
    g = nx.MultiDiGraph([(1, 2, {"length": 123.456}), (2, 1, {"length": 123.457})])
    with pytest.warns(gp.GraphWarning, match="opposite"):
        assert gp.MetricGraph.from_networkx(g).notes
