import numpy as np
import pytest
from numpy import cos, pi, sin

import graphpde as gp
from tests.helpers import oracle
from tests.helpers.campaign import in_campaign


def wind(p):
    return 2 * p.y * (1 - p.x**2), -2 * p.x * (1 - p.y**2)


@pytest.mark.parametrize("diffusion", [1, 1e-2, 1e-6])
def test_a_boundary_layer_is_exact_at_the_nodes(diffusion):
    x = np.linspace(0, 1, 9)
    exact = x - (np.exp((x - 1) / diffusion) - np.exp(-1 / diffusion)) / -np.expm1(-1 / diffusion)
    data = {"source": 1, "diffusion": diffusion, "dirichlet": 0}
    edge = gp.MetricGraph.from_edges([(1, 0)]).solve(advection=-1, intervals=8, **data)
    strip = gp.GridGraph((9, 4)).solve(
        advection=(1, 0), **data | {"dirichlet": {"left": 0, "right": 0}}
    )
    line = gp.GridGraph(9).solve(advection=1, **data)
    for y in (edge.on_edge((0, 1)), strip.values[::4], line.values):
        np.testing.assert_allclose(y, exact, atol=1e-12)


@pytest.mark.parametrize("element", ["Q1", "P1"])
def test_order_two(element):
    def exact(p):
        return sin(pi * p.x) * p.y**2

    def source(p):
        along = wind(p)[0] * pi * cos(pi * p.x) * p.y**2 + wind(p)[1] * 2 * p.y * sin(pi * p.x)
        return 0.5 * (pi**2 * exact(p) - 2 * sin(pi * p.x)) + along + exact(p)

    def error(n):
        G = gp.GridGraph((n, n), element=element)
        y = G.solve(source, diffusion=0.5, advection=wind, potential=1, dirichlet=exact)
        return (y - G.refined().field(exact)).norm()

    assert np.log2(error(17) / error(33)) == pytest.approx(2, abs=0.1)


def test_stabilization_is_consistent():
    G, time = gp.GridGraph((7, 6), element="P1"), gp.TimeGrid(1, 3)

    def exact(p):
        return (1 + p.t) * (p.x + 2 * p.y)

    def source(p):
        return p.x + 2 * p.y + 5 * (1 + p.t) + exact(p)

    y = G.solve(
        source,
        diffusion=1e-4,
        advection=(3, 1),
        potential=1,
        dirichlet=exact,
        initial=exact,
        time=time,
    )
    np.testing.assert_allclose(y, G.field(exact, time=time), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_junctions_conserve_mass_and_direction_is_a_sign(seed):
    rng = np.random.default_rng(seed)
    G = oracle.random_graph(rng)
    velocity, flipped = 5 * rng.normal(size=G.n_edges), rng.random(G.n_edges) < 0.5
    data = {"source": rng.random(G.n_edges), "diffusion": 0.1, "time": gp.TimeGrid(1, 5)}
    y = G.solve(advection=velocity, **data)
    gained = data["source"] @ G.lengths + y.flux()[1:].sum(axis=1)
    np.testing.assert_allclose(np.diff(y.integral()) / 0.2, gained)
    np.testing.assert_allclose(
        y.flux([v for v in G.vertices if v not in G.boundary]), 0, atol=1e-10
    )
    edges = [edge[::-1] if flip else edge for edge, flip in zip(G.edges, flipped, strict=True)]
    other = gp.MetricGraph.from_edges(edges, G.lengths, vertices=G.vertices)
    turned = other.solve(advection=np.where(flipped, -velocity, velocity), **data)
    np.testing.assert_allclose(turned.at_vertices(), y.at_vertices(), atol=1e-10)


def test_two_streams_mix():
    G = gp.MetricGraph.from_edges([("a", "j"), ("b", "j"), ("j", "out")])
    y = G.solve(advection=[1, 3, 2], diffusion=1e-4, dirichlet={"a": 1, "b": 5})
    assert y.at_vertices("out")[0] == pytest.approx((1 + 15) / 2)
    np.testing.assert_allclose(y.flux(["a", "b", "out"]), [1, 15, -16])


RING = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 0), (0, 2)], boundary=[0, 1])
CASES = {
    "grid": (gp.GridGraph((7, 6)), {"advection": wind, "potential": 1}),
    "floating grid": (gp.GridGraph((7, 6)), {"advection": wind, "diffusion": 0.5}),
    "network": (RING, {"advection": [2, -1, 0.5, 3], "potential": 1, "intervals": 4}),
    "floating network": (RING, {"advection": [2, -1, 0.5, 3], "diffusion": 1, "intervals": 4}),
}


@pytest.mark.parametrize("time", [None, gp.TimeGrid(1, 3)])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize("case", [in_campaign(x) if x == "grid" else x for x in CASES])
def test_adjoints_are_exact_and_solvers_agree(case, kind, time):
    G, keywords = CASES[case]
    target = (lambda p: p.x * p.y) if case.endswith("grid") else (lambda p: p.s)
    problem = G.control_problem(
        kind, **{"diffusion": 0.05} | keywords, beta=1e-2, source=0.1, target=target, time=time
    )
    best, bounded = problem.solve(), problem.solve(bounds=(-0.8, 0.3), sparsity=1e-3)
    u, step = np.asarray(bounded.control), np.asarray(best.control) - np.asarray(bounded.control)
    slope = (problem.objective(u + step) - problem.objective(u - step)) / 2
    assert np.vdot(problem.gradient(u), step) == pytest.approx(slope, rel=1e-8, abs=1e-12)
    assert problem.objective(u + 1.01 * step) == pytest.approx(
        problem.objective(u + 0.99 * step), rel=1e-8
    )
    for solver in (
        {"solver": "direct"},
        {"solver": "minres", "inner": "amg"},
        {"solver": "gmres", "method": "interior-point"},
    ):
        assert bounded.problem.solve(**solver).objective == pytest.approx(
            bounded.objective, rel=1e-8
        )


@pytest.mark.parametrize("wind", [(900.0, 500.0, 300.0), (-900.0, 500.0, -300.0)])
def test_a_strong_wind_in_three_dimensions(wind):
    G = gp.GridGraph((27, 27, 27))
    P = G.control_problem("dirichlet", beta=1.0, advection=wind, source=wind[0])
    y = P.state(G.positions[P.equation.numbering.controlled, 0])
    assert P.equation.assembly.nodes().solver.method == "incomplete LU"
    np.testing.assert_allclose(y.values, G.positions[:, 0], atol=1e-10)
