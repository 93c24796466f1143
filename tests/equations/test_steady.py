"""The steady equation on a network, against closed forms."""

import mpmath
import numpy as np
import pytest

import graphpde as gp
from tests.helpers import oracle
from tests.helpers.campaign import keep_first


def interval(length=1.0):
    return gp.MetricGraph.from_edges([("a", "b")], [length], pos={"a": (0, 0), "b": (length, 0)})


def test_order_two_with_variable_coefficients():
    # y = sin x on [0, 2], with diffusion 1 + x, potential x², and a Robin condition at x = 2.
    G, errors = interval(2.0), []
    for n in (16, 32, 64):
        y = G.solve(
            lambda p: (1 + p.x + p.x**2) * np.sin(p.x) - np.cos(p.x),
            diffusion=lambda p: 1 + p.x,
            potential=lambda p: p.s**2,
            dirichlet={"a": 0},
            robin=4.0,
            flux=3 * np.cos(2) + 4 * np.sin(2),
            intervals=n,
        )
        error = np.abs(y.on_edge(0) - np.sin(np.linspace(0, 2, n + 1))).max()
        errors.append([error, abs(y.flux("a")[0] + 1)])
    np.testing.assert_allclose(-np.diff(np.log2(errors), axis=0), 2, atol=0.05)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("q", [0, 1e-30, 1e-9, 1, 5.999999, 6, 6.000001, 50, 1e12])
def test_every_ratio_of_potential_to_diffusion(knot, q, mass):
    """At potential h²/diffusion = 6 the elements decouple, and beyond that they oscillate."""
    for counts in (np.array([1, 2, 3, 4, 7, 12]), np.full(6, 5)):
        data = {"potential": q * (counts / knot.lengths) ** 2, "source": 1 + q, "mass": mass}
        data |= {"dirichlet": {0: 1, 3: -2, 4: 0.5}, "intervals": counts}
        expected = oracle.control(knot, 1, [], **data).state
        np.testing.assert_allclose(knot.solve(**data).values, expected, atol=1e-12)


@pytest.mark.parametrize("c", [1e-14, 1e-5, 0.24, 0.26, 9.0, 1e4, 1e12])
def test_the_exact_solution_on_an_interval(c):
    y = interval(2.0).solve(3.0, potential=c, dirichlet={"a": 1}, intervals="exact")
    with mpmath.workdps(60):
        k, rest = mpmath.sqrt(c), 3 / mpmath.mpf(c)

        def exact(s):
            return rest + (1 - rest) * mpmath.cosh(k * (2 - s)) / mpmath.cosh(2 * k)

        def slope(s):
            return (rest - 1) * k * mpmath.sinh(k * (2 - s)) / mpmath.cosh(2 * k)

        cuts = [0, *(x / k for x in (1, 10, 100) if x / k < 2), 2]
        for s in (0, 1e-7, 0.3, 2):
            assert y.at(0, s) == pytest.approx(float(exact(mpmath.mpf(s))), rel=1e-12, abs=0)
        assert y.integral() == pytest.approx(float(mpmath.quad(exact, cuts)), rel=1e-11)
        energy = mpmath.quad(lambda s: exact(s) ** 2 + slope(s) ** 2, cuts)
        assert y.norm("H1") ** 2 == pytest.approx(float(energy), rel=1e-11)
        assert y.flux("a")[0] == pytest.approx(-float(slope(0)), rel=1e-12)


@pytest.mark.campaign
def test_fine_meshes_tend_to_the_exact_optimum(knot):
    data = {"potential": [0, 1, 9, 1e-9, 2, 0.3], "diffusion": [1, 2, 0.5, 1, 3, 1], "source": 2}
    problem = knot.control_problem("dirichlet", beta=0.1, target=[1, 2, 3, 1, 0, -1], **data)
    exact, fine = problem.solve(intervals="exact"), problem.solve(intervals=100_000)
    assert fine.objective == pytest.approx(exact.objective, rel=1e-9)
    assert (fine.state - exact.state).norm() < 1e-8
    assert (fine.adjoint - exact.adjoint).norm() < 1e-8
    assert (fine.adjoint - exact.adjoint).norm("H1") < 1e-4


def precise_control(G, beta, controls, potential, n):
    """The discrete optimum for the source 1e-9 and the target 1, in 80 digits."""
    with mpmath.workdps(80):
        size = G.n_edges * (n - 1) + G.n_vertices
        K, M = mpmath.zeros(size), mpmath.zeros(size)
        for e, ((u, v), length) in enumerate(zip(G.edges, G.lengths, strict=True)):
            chain = [u, *range(G.n_vertices + e * (n - 1), G.n_vertices + (e + 1) * (n - 1)), v]
            h = mpmath.mpf(float(length)) / n
            for j in range(n):
                for a in (j, j + 1):
                    for b in (j, j + 1):
                        M[chain[a], chain[b]] += h / (3 if a == b else 6)
                        K[chain[a], chain[b]] += (1 if a == b else -1) / h
        K += potential * M
        load = M * mpmath.ones(size, 1) * 1e-9
        for v in controls:
            K[v, :], load[v] = mpmath.eye(size)[v, :], 0
        inverse, S = K**-1, mpmath.zeros(size, len(controls))
        for i, v in enumerate(controls):
            S[:, i] = inverse[:, v]
        gap = mpmath.ones(size, 1) - inverse * load
        u = mpmath.lu_solve(S.T * M * S + beta * mpmath.eye(len(controls)), S.T * M * gap)
        miss = S * u - gap
        objective = ((miss.T * M * miss)[0] + beta * (u.T * u)[0]) / 2
        state = [float(x + 1) for x in miss[: G.n_vertices, 0]]
        return float(objective), np.array(state)


@pytest.mark.parametrize("potential", [0, 1e-12, 1])
@pytest.mark.parametrize("seed", keep_first(3, range(8)))
def test_lengths_from_a_millionth_to_a_million(seed, potential):
    rng = np.random.default_rng(seed)
    edges = oracle.random_graph(rng, n=8, extra=3).edges
    lengths = 10.0 ** rng.permutation([-6, -6, -6, -3, 0, 0, 3, 6, 6, 6])
    G = gp.MetricGraph.from_edges(edges, lengths, vertices=range(8))
    objective, state = precise_control(G, 1e-2, [0, 5, 7], potential, 2)
    for source in (1e-9, lambda p: 1e-9 + 0 * p.s):  # the closed forms, and the sweeps
        result = G.dirichlet_control(
            1e-2, controls=[0, 5, 7], potential=potential, source=source, intervals=2
        )
        assert result.objective == pytest.approx(objective, rel=1e-9)
        np.testing.assert_allclose(result.state.at_vertices(), state, atol=1e-7 * abs(state).max())


@pytest.mark.parametrize("short", [1e-6, 1e-12, 1e-15])
def test_a_short_edge_between_long_ones(short):
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 3)], [1e6, short, 3e6])
    y = G.solve(dirichlet={0: 0, 3: 4})
    np.testing.assert_allclose(y.at_vertices(), [0, 1, 1, 4], rtol=1e-11)


def test_mass_is_conserved(knot):
    y = knot.solve(lambda p: p.s, potential=2, dirichlet={0: 1}, robin={3: 2}, flux={5: 0.4})
    assert y.flux().sum() == pytest.approx(2 * y.integral() - (knot.lengths**2).sum() / 2)
    expected = [0, 0, -2 * y.at_vertices(3)[0], 0, 0.4]
    np.testing.assert_allclose(y.flux([1, 2, 3, 4, 5]), expected, atol=1e-12)
