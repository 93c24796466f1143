"""The time loop against the assembled matrices of all solves, with its terms in combination."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import graphpde as gp
from graphpde.equations.base import State
from graphpde.solvers.kkt import OptimalitySystem
from tests.helpers.campaign import keep_first
from tests.helpers.examples import tangle

LOOPED = gp.MetricGraph.from_edges([(0, 1), (1, 2), (1, 3), (3, 4), (4, 1)], [1, 2, 0.5, 1.3, 0.7])
FLOW = np.array([1, 1, 0.5, 0.5, 0.5])
TERMS = {
    "plain": {},
    "changing": {"diffusion": lambda p: 1 + p.t * p.s, "capacity": lambda p: 2 - p.t},
    "synapse": {"robin": {3: lambda p: 3 * p.t}, "storage": {1: 0.4}},
    "flow": {"flow": lambda p: (1 + p.t) * FLOW[p.edge], "diffusion": 0.05},
    "wave": {"inertia": 0.3, "capacity": 1.0, "point_mass": {4: 0.2}},
    "changing wave": {"inertia": lambda p: 0.3 + p.t, "capacity": 1.0},
}
CASES = list(
    itertools.product(TERMS, [1, 2], [False, True], ["dirichlet", "neumann", "distributed"])
)
CASES = [CASES[k] for k in np.random.default_rng(0).permutation(len(CASES))]


def posed(terms, order, periodic, kind, **more):
    keywords = {"beta": 0.1, "intervals": 3, "potential": 0.5, "source": lambda p: p.s * p.t}
    keywords |= {"dirichlet": {0: lambda p: 1 + np.sin(6 * p.t)}, "target": lambda p: p.t}
    keywords |= {"time": gp.TimeGrid(1, 5, order=order, periodic=periodic), **TERMS[terms]}
    keywords |= {} if kind == "distributed" else {"controls": [2]}
    keywords |= {} if periodic else {"initial": 0.3}
    return LOOPED.control_problem(kind, **keywords | more)


def has_matrices(terms, order, periodic):
    return not ("wave" in terms and order == 2 and periodic)


def assert_agrees_with_the_matrices(P):
    """The state, the Hessian's product and the gradient, by one sparse solve for all steps."""
    objective = P._statement.objective
    system = OptimalitySystem(objective)
    u = np.random.default_rng(0).normal(size=P.equation.n_controls)
    rest = np.ones(system.size, bool)
    rest[system.controls] = False
    matrix = system.matrix
    for rhs, expected in ((0 * system.rhs, objective.hessian(u)), (system.rhs, P.gradient(u))):
        x = np.zeros(system.size)
        x[system.controls] = u
        x[rest] = spsolve(matrix[rest][:, rest].tocsc(), (rhs - matrix @ x)[rest])
        found = (matrix @ x - rhs)[system.controls]
        np.testing.assert_allclose(found, expected, atol=1e-11 * abs(expected).max())
    free = system.nodes.free
    y = P.state(u).values[1:, free]
    np.testing.assert_allclose(system.states(x)[:, free], y, atol=1e-11 * abs(y).max())


@pytest.mark.parametrize(("terms", "order", "periodic", "kind"), keep_first(24, CASES))
def test_the_loop_and_the_matrices_agree(terms, order, periodic, kind):
    P = posed(terms, order, periodic, kind)
    if not has_matrices(terms, order, periodic):
        with pytest.raises(gp.ProblemError, match="periodic wave of order 2"):
            P.kkt()
        return
    assert_agrees_with_the_matrices(P)
    expected = P.solve().objective
    for solver in ("direct", "minres", "gmres"):
        assert P.solve(solver=solver).objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("terms", "order", "periodic", "kind"), keep_first(12, CASES[::-1]))
@pytest.mark.parametrize("reaction", [None, "y**3"])
def test_a_tracked_outflow_is_the_flux_of_the_state(terms, order, periodic, kind, reaction):
    if not has_matrices(terms, order, periodic):
        return
    P = posed(terms, order, periodic, kind, outflow={0: 0.2}, reaction=reaction)
    plain = posed(terms, order, periodic, kind, reaction=reaction)
    u = np.random.default_rng(0).uniform(size=P.equation.control_shape)
    errors = -P.state(u).flux([0])[1:] - 0.2
    expected = P.time.step * P.time.weights[1:] @ errors[:, 0] ** 2 / 2
    assert P.objective(u) - plain.objective(u) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("terms", "order", "periodic", "kind"), keep_first(18, CASES[::-1]))
def test_reactions_go_with_every_term(terms, order, periodic, kind):
    """A linear reaction is a potential; and under a nonlinear one the optimum is stationary."""
    case = terms, order, periodic, kind
    u, v = np.random.default_rng(0).uniform(size=(2, *posed(*case).equation.control_shape))
    if terms != "flow":  # a flow's test functions follow its potential
        linear, same = posed(*case, reaction="2*y"), posed(*case, potential=2.5)
        np.testing.assert_allclose(linear.state(u).values, same.state(u).values, atol=1e-9)
        np.testing.assert_allclose(linear.state(u).flux(), same.state(u).flux(), atol=1e-8)
    P = posed(*case, reaction="y**3 + t*sin(y)", boundary_reaction="y*abs(y)")
    slope = (P.objective(u + 1e-4 * v) - P.objective(u - 1e-4 * v)) / 2e-4
    assert np.vdot(P.gradient(u), v) == pytest.approx(slope, rel=1e-6)
    r = P.solve()
    assert r.iterations <= 6  # as with exact second derivatives
    assert abs(P.gradient(r.control)).max() <= 1e-7 * abs(P.gradient(u)).max()
    if periodic:
        np.testing.assert_allclose(r.state.values[0], r.state.values[-1], atol=1e-9)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("periodic", [False, True])
def test_a_fit_under_a_reaction_finds_the_factor(terms, periodic):
    keywords = {"intervals": 3, "dirichlet": {0: lambda p: 1 + np.sin(6 * p.t)}, **TERMS[terms]}
    keywords |= {"time": gp.TimeGrid(1, 6, order=2, periodic=periodic), "reaction": "(1 + t)*y**3"}
    readings = {1: LOOPED.solve(potential=1.5, **keywords).at_vertices([1])[1:, 0]}
    fit = LOOPED.fit("potential", sensors=readings, potential=1.0, **keywords)
    assert fit.factors["potential"] == pytest.approx(1.5, rel=1e-5)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("order", [1, 2])
def test_a_recording_is_part_of_the_whole_history(terms, order):
    keywords = {"intervals": 3, "dirichlet": {0: 1.0}, "reaction": "y**2", **TERMS[terms]}
    keywords |= {"time": gp.TimeGrid(1, 6, order=order)}
    whole, part = LOOPED.solve(**keywords), LOOPED.solve(**keywords, record=[3, 0])
    np.testing.assert_allclose(part.at_vertices(), whole.at_vertices([3, 0]), atol=1e-12)
    np.testing.assert_allclose(part.flux(), whole.flux([3, 0]), atol=1e-12)
    np.testing.assert_allclose(part[-1].flux(), whole[-1].flux(), atol=1e-12)
    np.testing.assert_allclose(part[-1].edge_flux(), whole[-1].edge_flux(), atol=1e-12)


def test_a_recording_needs_no_memory_for_more_steps():
    G = gp.datasets.star(200)

    def peak(steps):
        tracemalloc.start()
        time = gp.TimeGrid(1, steps)
        G.solve(diffusion=lambda p: 1 + p.t * p.s, source=1.0, time=time, intervals=10, record=[0])
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    G.solve(diffusion=lambda p: 1 + p.t, time=gp.TimeGrid(1, 300), intervals=10)  # it may compile
    assert peak(400) < 1.2 * peak(100)


@pytest.mark.parametrize("intervals", [4, 200])
@pytest.mark.parametrize("start", [0.0, 0.05])
def test_the_inflow_after_a_step_up_is_positive_at_order_two(intervals, start):
    G = gp.MetricGraph.from_edges([("soma", "tip")], [1.0])
    clamp = {"soma": lambda p: 1.0 * (p.t > start + 1e-9)}
    y = G.solve(dirichlet=clamp, time=gp.TimeGrid(0.2, 20, order=2), intervals=intervals)
    after = y.times > start + 1e-9
    current, age = y.flux(["soma"])[after, 0], y.times[after] - start
    assert (current > 0).all()
    assert current[0] * 0.01 == pytest.approx(y.integral()[after][0])  # the mean over its step
    np.testing.assert_allclose(current[5:], 1 / np.sqrt(np.pi * age[5:]), rtol=0.08)


def test_the_periodic_state_is_the_one_that_a_long_run_settles_on():
    keywords = {"reaction": "y*(y - 1 - sin(2*pi*t))", "initial": 0.01, "intervals": 2}
    y = LOOPED.solve(time=gp.TimeGrid(1, 10, periodic=True), **keywords)
    long = LOOPED.solve(time=gp.TimeGrid(40, 400), **keywords)
    assert y.min() > 0.5
    np.testing.assert_allclose(y.values, long.values[-11:], atol=1e-9)


def test_a_nonlinear_wave_keeps_its_energy_to_second_order():
    def drift(steps):
        time = gp.TimeGrid(2, steps, order=2)
        y = LOOPED.solve(inertia=1.0, reaction="sin(y)", initial=2.0, time=time, intervals=2)
        assert y.energy[0] == pytest.approx(5.5 * (1 - np.cos(2.0)))
        return np.ptp(y.energy)

    assert drift(20) / drift(40) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize(
    "more",
    [
        {"intervals": 9},
        {"intervals": 1 + np.arange(33) % 7, "observe": np.arange(33) % 3 == 0, "mass": "lumped"},
        {"h": 0.2, "advection": 2.0, "flux": {1: lambda p: p.t}, "dirichlet": {2: 0.5}},
        {"h": 0.3, "potential": lambda p: p.s, "source": lambda p: p.t, "robin": {1: 2.0}},
    ],
)
def test_steps_on_a_network(order, kind, more):
    G = tangle(alike=more == {"intervals": 9})
    keywords = {
        "beta": 0.1,
        "initial": 1.5,
        "time": gp.TimeGrid(1, 12, rule="trapezoid", order=order),
        **more,
    }
    assert_agrees_with_the_matrices(G.control_problem(kind, **keywords))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", [(45, 40), (13, 12, 11)])
@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("dirichlet", {}),
        ("dirichlet", {"controls": "left", "mass": "lumped"}),
        ("neumann", {}),
        ("neumann", {"controls": "left", "dirichlet": {"right": 1.0}}),
    ],
)
def test_steps_in_the_modes_of_a_grid(order, shape, kind, more):
    keywords = {
        "beta": 1e-3,
        "potential": 2.0,
        "time": gp.TimeGrid(1, 4, rule="trapezoid", order=order),
        **more,
    }
    equation = gp.GridGraph(shape).control_problem(kind, **keywords).equation
    u = np.random.default_rng(0).normal(size=equation.n_controls)
    state = State(equation, u, homogeneous=True)
    assert equation._modal_hessian(False) is not None
    fast = equation.backward(None, state)
    assert state.values.any()  # once it is solved, the product takes the plain way
    np.testing.assert_allclose(fast, equation.backward(None, state), atol=1e-11 * abs(fast).max())
