import pickle

import numpy as np
import pytest
from numpy import cos, pi
from numpy.polynomial import Polynomial
from scipy.optimize import brentq, minimize

import graphpde as gp

CUBE, EXP = Polynomial([0, 0, 0, 1]), (np.exp,) * 3
BISTABLE = 8 * Polynomial.fromroots([0, 0.3, 1])
STAR = gp.MetricGraph.from_edges([(0, 1), (0, 2), (0, 3)])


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
        {"reaction": -CUBE, "initial": 2, "time": gp.TimeGrid(1, 20)},
        {"reaction": (lambda y: -10 * np.exp(y),) * 3, "dirichlet": 0},
        {"reaction": Polynomial([1, 0, 1])},
        {"reaction": (np.log, np.reciprocal, lambda y: -(y**-2.0)), "potential": 1},
    ],
)
@pytest.mark.parametrize("G", [STAR, gp.GridGraph((9, 9))], ids=["network", "grid"])
def test_a_state_that_blows_up(G, keywords):
    with pytest.raises(gp.ConvergenceError):
        G.solve(**keywords)
    with pytest.raises(gp.ConvergenceError):
        G.distributed_control(1.0, bounds=(0, 0.1), **keywords)


@pytest.mark.parametrize("reaction", [3.0, np.exp, (np.sin, np.cos, np.sin), (np.sin,) * 3])
def test_bad_reactions(reaction):
    with pytest.raises(gp.ProblemError, match="derivative"):
        STAR.solve(reaction=reaction)


@pytest.mark.parametrize("time", [None, gp.TimeGrid(0.4, 2)])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize("name", ["network", "grid"])
def test_optima_match_a_general_optimizer(name, kind, time):
    G, data = (STAR, {"intervals": 2}) if name == "network" else (gp.GridGraph((3, 3)), {})
    problem = G.control_problem(
        kind,
        beta=1e-2,
        target=lambda p: 1 + (p.s if name == "network" else p.x),
        reaction=CUBE,
        boundary_reaction=None if kind == "dirichlet" else EXP,
        bounds=(None, 4),
        time=time,
        **data,
    )
    result, shape = problem.solve(), problem.bounds[0].shape
    u, step = np.random.default_rng(0).random((2, *shape))
    slope = (problem.objective(u + 1e-5 * step) - problem.objective(u - 1e-5 * step)) / 2e-5
    assert np.vdot(problem.gradient(u), step) == pytest.approx(slope, rel=1e-6)
    found = minimize(
        problem.objective, u.ravel(), jac=problem.gradient, bounds=[(None, 4)] * u.size, tol=1e-12
    )
    assert result.objective == pytest.approx(found.fun, rel=1e-7)
    assert result.iterations <= 10
    for solver in ({"solver": "direct"}, {"solver": "minres"}, {"method": "interior-point"}):
        assert problem.solve(**solver).objective == pytest.approx(result.objective, rel=1e-9)


def test_newton_converges_quadratically_on_every_mesh():
    results = [
        gp.GridGraph((n, n)).distributed_control(
            1e-3, target=lambda p: 5 * p.x, reaction=CUBE, dirichlet=0, tol=1e-11
        )
        for n in (17, 65)
    ]
    assert results[1].iterations <= results[0].iterations + 1
    residuals = [step.residual for step in results[1].history]
    assert sum(1e-10 < residual < 1e-2 for residual in residuals) <= 3


@pytest.mark.parametrize(
    "keywords",
    [
        {"reaction": CUBE},
        {"reaction": BISTABLE, "time": gp.TimeGrid(1, 6), "sparsity": 1e-3, "bounds": (-3, 3)},
        {"reaction": BISTABLE, "dirichlet": 0, "regularization": "H1"},
        {"reaction": CUBE, "dirichlet": 0, "state_bounds": (None, 0.6)},
        {"reaction": CUBE, "dirichlet": 0, "state_bounds": (None, 0.6), "penalty": 1e-4},
        {"reaction": CUBE, "dirichlet": 0, "advection": (5, 0), "diffusion": 0.1},
    ],
)
def test_other_keywords_beside_a_reaction(keywords, tmp_path):
    result = gp.GridGraph((9, 9)).distributed_control(1e-4, target=lambda p: p.x + 0.2, **keywords)
    problem, u = result.problem, np.asarray(result.control)
    np.testing.assert_allclose(problem.state(u), result.state, atol=1e-8)
    for step in 1e-3 * np.random.default_rng(0).normal(size=(5, *u.shape)):
        other = np.clip(u + step, *problem.bounds)
        outside = (
            "penalty" not in keywords
            and problem.state(other).max() > 0.6
            and "state_bounds" in keywords
        )
        assert outside or problem.objective(other) > result.objective
    result.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().objective == pytest.approx(result.objective)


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
