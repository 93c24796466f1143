"""Bad problems get an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from tests.helpers.examples import FORK, TIME


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"controls": [0, "x", 99]}, "'x', 99"),
        ({"controls": [0, 5, 0]}, "vertex 0 more than once"),
        ({"controls": []}, "controls="),
        ({"controls": [0]}, "component with the vertices 4, 5"),
        ({"controls": [0], "source": lambda p: p.s}, "component with the vertices 4, 5"),
        ({"bounds": (2, 1)}, "cross at the control 0"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"bounds": 1}, "pair"),
        ({"bounds": ({1: 0}, None)}, "no control"),
        ({"beta": -1}, "beta"),
        ({"beta": np.nan}, "beta"),
        ({"beta": 0, "observe": [1, 0, 0, 0, 0, 0]}, "positive beta"),
        ({"target": np.nan}, "target is NaN"),
        ({"source": [0, 0, 0, 0, np.inf, 0]}, r"source is infinite on edge \(2, 3\)"),
        ({"source": lambda p: np.log(p.s - 0.1)}, "source is NaN"),
        ({"source": lambda p: 1 if p.s > 0 else 0}, "np.where"),
        ({"source": lambda p: p.x}, "no positions"),
        ({"source": lambda p: p.t}, "steady"),
        ({"source": lambda p: np.ones(3)}, "one value for each"),
        ({"source": [1, 2]}, "6 edges"),
        ({"source": 1j}, "real"),
        ({"source": "width"}, "no edge attribute"),
        ({"diffusion": [1, 1, 1, 0, 1, 1]}, r"diffusion is 0 on edge \(2, 2\)"),
        ({"observe": -0.5}, "make it 0 or more"),
        ({"observe": False}, "nothing is tracked"),
        ({"dirichlet": {0: 1}}, "already controlled"),
        ({"dirichlet": 0}, "all of it is controlled"),
        ({"robin": 1}, "all of it is controlled"),
        ({"flux": {3: 1}}, "already controlled"),
        ({"intervals": 0}, "at least 1"),
        ({"intervals": 2.5}, "whole"),
        ({"intervals": "exakt"}, "'exact'"),
        ({"intervals": 4, "h": 0.1}, "only one"),
        ({"h": -1}, "positive"),
        ({"intervals": 10**13}, "GB of memory"),
        ({"h": 1e-300}, "GB of memory"),
        ({"intervals": "exact", "target": lambda p: p.s}, "constant on each edge"),
        ({"intervals": "exact", "mass": "lumped"}, "no mass matrix"),
        ({"intervals": "exact", "potential": -1}, "potential ≥ 0"),
        ({"solver": "cg"}, "'reduced'"),
        ({"solver": "direct", "preconditioner": "matching"}, "no preconditioner"),
        ({"solver": "reduced", "preconditioner": "matching"}, "does not fit"),
        ({"solver": "reduced", "inner": "amg"}, "inner="),
        ({"solver": "minres", "restart": 5}, "restart="),
        ({"preconditioner": lambda r: -r}, "positive definite"),
        ({"preconditioner": lambda r: r[:2]}, "must map 4 values"),
        ({"target": 1e200}, "overflows"),
        ({"tol": 0}, "tol"),
        ({"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_control_problems(knot, keywords, message):
    with pytest.raises(gp.ProblemError, match=message):
        knot.dirichlet_control(**{"beta": 0.1} | keywords)


def test_a_misspelt_keyword(knot):
    with pytest.raises(TypeError, match="did you mean 'potential'"):
        knot.dirichlet_control(0.1, potentail=1)


def test_a_graph_without_a_boundary():
    ring = gp.MetricGraph.from_edges([(0, 1), (1, 0)])
    with pytest.raises(gp.ProblemError, match="controls="):
        ring.dirichlet_control(0.1)
    with pytest.raises(gp.ProblemError, match="not unique"):
        ring.solve(1.0)


def test_resonance(knot):
    value = knot.eigenmodes(2, dirichlet=0)[0][1]
    with pytest.raises(gp.ProblemError, match="singular"):
        knot.solve(1.0, potential=-value, dirichlet=0)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"capacity": -1, "time": TIME}, "capacity is -1 on edge"),
        ({"storage": {"j": -1}, "time": TIME}, "storage is -1 at the vertex 'j'"),
        ({"capacity": 0, "time": TIME, "potential": 0}, "no capacity, storage"),
        ({"sensors": {"nowhere": 1}}, "no such vertex"),
        ({"sensors": [1, 2]}, "must name its vertices"),
        ({"sensors": {"j": [1, 2, 3]}, "time": TIME}, "3 readings; give one for each of the 12"),
        ({"sensors": {"j": [1.0]}, "time": TIME}, "give one for each of the 12"),
        ({"sensors": {"j": [1, 2, 3, 4]}}, "add time="),
        ({"sensors": {"j": np.nan}}, "no reading"),
        ({"sensors": {"j": pd.Series(1.0, np.arange(12.0))}, "time": TIME}, "not the times"),
        ({"sensors": {"j": 1}, "observe": 2.0}, "give target="),
        ({"sensor_weight": 2.0}, "without sensors="),
        ({"final": 1.0}, "add time="),
        ({"flow": 1, "advection": 1}, "used together"),
        ({"flow": lambda p: p.s}, "flow changes along edge"),
        ({"diffusion": 0}, "or give flow="),
        ({"flow": 1, "diffusion": -1}, "0 or more"),
        ({"reaction": {0.5: 1}}, "whole powers"),
        ({"intervals": "exact", "state_bounds": (0.5, None)}, "name the vertices"),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(gp.ProblemError, match=words):
        FORK.neumann_control(1.0, **{"potential": 1.0, **keywords})


def test_keywords_out_of_place():
    with pytest.raises(gp.ProblemError, match="give a velocity as advection="):
        gp.GridGraph((3, 3)).solve(flow=1.0, potential=1)
    with pytest.raises(gp.ProblemError, match="add time="):
        FORK.solve(potential=1, record=["a"])
    with pytest.warns(gp.GraphWarning, match="does not depend on capacity="):
        FORK.solve(potential=1, capacity=2)
