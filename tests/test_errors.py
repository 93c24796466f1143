"""Bad problems get an error that names the cause."""

import numpy as np
import pytest

import graphpde as gp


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


def test_matrices_too_large_for_the_memory(knot, monkeypatch):
    monkeypatch.setattr(gp.memory, "memory_limit", lambda: 1e9)
    problem = knot.control_problem("dirichlet", beta=0.1, intervals=10**7)
    assert problem.solve().residual < 1e-8
    for keywords in ({"solver": "direct"}, {"solver": "minres"}, {"source": lambda p: p.s}):
        with pytest.raises(gp.ProblemError, match="GB of memory"):
            problem.solve(**keywords)


@pytest.mark.parametrize("solver", ["minres", "gmres"])
@pytest.mark.parametrize(
    "more", [{}, {"state_bounds": (None, {2: 0.2})}, {"observe": [True, False]}]
)
def test_exact_plug_flow_is_not_refused_by_krylov_methods(solver, more):
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2)])
    plug = {"flow": [1, 1], "diffusion": 0, "potential": 1, "intervals": "exact"}
    P = G.control_problem("neumann", beta=0.1, controls=[0], **plug, **more)
    assert P.solve(solver=solver).objective == pytest.approx(P.solve(solver="direct").objective)


@pytest.mark.parametrize("keyword", ["flow", "potential", "source", "diffusion"])
def test_each_edge_may_have_a_function_of_time(keyword):
    G = gp.MetricGraph.from_edges([("a", "b"), ("b", "c")])
    time = gp.TimeGrid(1, 3)
    common = {"dirichlet": {"a": 1.0}, "time": time}
    want = G.solve(**{keyword: {("b", "a"): 1 + time.times[1:], ("b", "c"): 2}}, **common)
    got = G.solve(**{keyword: {("b", "a"): lambda p: 1 + p.t, ("b", "c"): 2}}, **common)
    assert got.values == pytest.approx(want.values)
    with pytest.raises(gp.ProblemError, match="varies along its edge"):
        G.solve(**{keyword: dict.fromkeys(G.edges, lambda p: 1 + p.s)}, **common)


def test_operators_are_linear_over_complex_numbers():
    P = gp.datasets.star(3).control_problem("dirichlet", beta=0.1, time=gp.TimeGrid(1, 2))
    matrix, b = P.kkt()
    for operator in matrix, P.preconditioner("simple"):
        assert operator @ ((2 + 1j) * b) == pytest.approx((2 + 1j) * (operator @ b))


@pytest.mark.parametrize("read", [lambda y: y.values, lambda y: y.integral(), lambda y: y.plot()])
def test_a_mesh_that_fits_only_while_it_is_not_read_is_refused_then(read, monkeypatch):
    monkeypatch.setattr("graphpde.memory.memory_limit", lambda: 4e9)
    y = gp.datasets.star(3).solve(source=1, potential=1, intervals=10**8)
    assert y.at_vertices() == pytest.approx(1)
    with pytest.raises(gp.ProblemError, match="GB of memory"):
        read(y)
