"""States under a reaction: their order, their branches, and blow-up."""

import pickle

import numpy as np
import pytest
from numpy import cos, pi
from numpy.polynomial import Polynomial
from scipy.optimize import brentq

import graphpde as gp
from tests.helpers.campaign import in_campaign
from tests.helpers.examples import FORK
from tests.helpers.reactions import BISTABLE, CUBE, EXP, STAR


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("name", ["network", "Q1", "P1"])
def test_order_two(name, mass):
    def x(p):
        return p.s if name == "network" else p.x

    def exact(p):
        return 2 + cos(pi * x(p))

    def error(n):
        G = STAR if name == "network" else gp.GridGraph((n + 1, n + 1), element=name)
        y = G.solve(
            lambda p: pi**2 * (exact(p) - 2) + exact(p) ** 3,
            reaction=CUBE,
            boundary_reaction=EXP,
            flux=lambda p: np.exp(exact(p)),
            mass=mass,
            **({"intervals": n} if name == "network" else {}),
        )
        fine = G.field(exact, intervals=4 * n) if name == "network" else G.refined().field(exact)
        assert y.flux().sum() == pytest.approx(0, abs=20 / n**2)
        return (y - fine).norm()

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("source", [8.0, 1e-9, 1e12])
def test_a_reaction_alone_holds_the_level(source):
    np.testing.assert_allclose(STAR.solve(source, reaction=CUBE), np.cbrt(source), rtol=1e-6)
    np.testing.assert_allclose(
        STAR.solve(source, reaction=EXP, diffusion=1e-3), np.log(source), rtol=1e-4
    )


def test_implicit_euler_in_each_step():
    expected = [0.5]
    for _ in range(5):
        expected.append(brentq(lambda y: y + 0.2 * BISTABLE(y) - expected[-1], 0.3, 1, xtol=1e-14))
    y = gp.GridGraph((4, 4)).solve(reaction=BISTABLE, initial=0.5, time=gp.TimeGrid(1, 5))
    np.testing.assert_allclose(y.at([0.2, 0.7]), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "keywords",
    [
        {"reaction": Polynomial([0, 0, -1]), "initial": 2, "time": gp.TimeGrid(1, 50)},
        in_campaign({"reaction": -CUBE, "initial": 2, "time": gp.TimeGrid(1, 20)}),
        in_campaign({"reaction": (lambda y: -10 * np.exp(y),) * 3, "dirichlet": 0}),
        in_campaign({"reaction": Polynomial([1, 0, 1])}),
        {"reaction": (np.log, np.reciprocal, lambda y: -(y**-2.0)), "potential": 1},
    ],
)
@pytest.mark.parametrize("G", [STAR, in_campaign(gp.GridGraph((9, 9)))], ids=["network", "grid"])
def test_a_state_that_blows_up(G, keywords):
    with pytest.raises(gp.ConvergenceError):
        G.solve(**keywords)
    with pytest.raises(gp.ConvergenceError):
        G.distributed_control(1.0, bounds=(0, 0.1), **keywords)


@pytest.mark.parametrize("reaction", [3.0, np.exp, (np.sin, np.cos, np.sin), (np.sin,) * 3])
def test_bad_reactions(reaction):
    with pytest.raises(gp.ProblemError, match="derivative"):
        STAR.solve(reaction=reaction)


def test_a_function_is_not_saved(tmp_path):
    result = STAR.neumann_control(0.1, reaction=EXP)
    result.save(tmp_path / "r.gpde")
    loaded = gp.load(tmp_path / "r.gpde")
    np.testing.assert_array_equal(loaded.adjoint, result.adjoint)
    with pytest.raises(gp.ProblemError, match="pass it again"):
        loaded.problem.solve()
    assert loaded.problem.solve(reaction=EXP).objective == pytest.approx(result.objective)


def test_a_pickled_result_keeps_its_adjoint():
    cubic = (lambda y: y**3, lambda y: 3 * y**2, lambda y: 6 * y)
    result = gp.GridGraph((5, 5)).distributed_control(1e-2, dirichlet=0, reaction=cubic)
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.adjoint.values, result.adjoint.values)


@pytest.mark.parametrize("steps", [1, 10, 50])
def test_a_saturating_sink_keeps_the_state_positive(steps):
    rate, half = 10.0, 0.01
    sink = (
        lambda y: rate * y / (half + y),
        lambda y: rate * half / (half + y) ** 2,
        lambda y: -2 * rate * half / (half + y) ** 3,
    )
    expected = [1.0]
    for _ in range(steps):
        expected.append(
            np.roots([1, half + rate / steps - expected[-1], -half * expected[-1]]).max()
        )
    y = gp.datasets.star(2).solve(reaction=sink, initial=1, time=gp.TimeGrid(1, steps))
    np.testing.assert_allclose(y.at_vertices([0])[:, 0], expected, atol=1e-9)


def test_a_decay_is_no_blow_up():
    decay = np.polynomial.Polynomial([0, 1000, 1])
    y = gp.datasets.star(2).solve(reaction=decay, initial=1, time=gp.TimeGrid(20, 200))
    assert abs(y[-1].values).max() < 1e-30


@pytest.mark.parametrize("root", [-1.0, 0.0, 2.0])
def test_the_first_guess_chooses_the_branch(root):
    bistable = np.polynomial.Polynomial.fromroots([-1, 0, 2])
    y = gp.datasets.star(3).solve(reaction=bistable, initial=root + 0.1)
    np.testing.assert_allclose(y.values, root, atol=1e-9)


def test_a_reaction_that_varies_by_place():
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2)])
    keywords = {"flow": 2.0, "diffusion": 0, "reaction": {2: [1.0, 5.0]}}
    errors = [
        G.solve(**keywords, flux={0: 2.0}, intervals=n).at_vertices() - [1, 1 / 1.5, 1 / 4]
        for n in (20, 40)
    ]
    assert abs(errors[1]).max() < abs(errors[0]).max() / 3.8
    r = G.neumann_control(1e-3, **keywords, potential=0.5, controls=[0], target=0.4)
    slope = np.diff([r.problem.objective([u]) for u in (1 - 1e-5, 1 + 1e-5)])[0] / 2e-5
    assert r.problem.gradient([1.0])[0] == pytest.approx(slope, rel=1e-6)
    assert r.iterations < 9


@pytest.mark.parametrize("G", [FORK, gp.GridGraph((7, 6))])
def test_reactions_by_power_are_potentials_and_are_saved(G, tmp_path):
    def rate(p):
        return 1 + (p.x if G.topology.cells else p.s)

    r = G.distributed_control(1e-2, reaction={1: rate, 0: -0.5})
    assert r.objective == pytest.approx(
        G.distributed_control(1e-2, potential=rate, source=0.5).objective
    )
    r.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().objective == pytest.approx(r.objective)
