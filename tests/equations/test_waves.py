"""Waves: their shapes, their energy and their control."""

import numpy as np
import pytest
from scipy import optimize

import graphpde as gp
from tests.helpers.campaign import in_campaign
from tests.helpers.examples import FORK, STAR
from tests.helpers.problems_in_time import order_of


def energy(y, G, **mesh):
    X = G.extended(**mesh)
    values, speeds = y.values, y.velocity.values
    return ((values @ X.stiffness) * values + (speeds @ X.mass) * speeds).sum(axis=1) / 2


def test_a_standing_wave_keeps_its_shape_and_energy():
    values, modes = STAR.eigenmodes(4, dirichlet=0, intervals=64)
    time = gp.TimeGrid(10, 4000, order=2)
    y = STAR.solve(inertia=1, dirichlet=0, initial=modes[3], time=time, intervals=64)
    np.testing.assert_allclose(energy(y, STAR, intervals=64), values[3] / 2, rtol=1e-10)
    expected = np.outer(np.cos(values[3] ** 0.5 * time.times), modes[3].values)
    np.testing.assert_allclose(y.values, expected, atol=1e-3)


def test_damping_takes_the_energy_that_it_should(tmp_path):
    time = gp.TimeGrid(3, 60, order=2)
    y = STAR.solve(
        inertia=1, capacity=0.4, storage={1: 0.7}, initial_velocity=lambda p: p.s, time=time
    )
    speeds = np.diff(y.values, axis=0) / time.step
    losses = 0.4 * ((speeds @ STAR.extended().mass) * speeds).sum(axis=1) + 0.7 * speeds[:, -3] ** 2
    np.testing.assert_allclose(np.diff(energy(y, STAR)), -time.step * losses, atol=1e-12)
    y.save(tmp_path / "y.gpde")
    np.testing.assert_array_equal(gp.load(tmp_path / "y.gpde").velocity.values, y.velocity.values)


def test_a_wave_from_a_moving_end():
    G = gp.MetricGraph.from_edges([(0, 1)], 2.0)

    def exact(p):
        return np.sin(np.maximum(p.t - p.s, 0)) ** 4

    def error(n):
        time = gp.TimeGrid(1.5, n, order=2)
        y = G.solve(inertia=1, dirichlet={0: lambda p: np.sin(p.t) ** 4}, time=time, intervals=n)
        return abs(y.values - G.field(exact, time=time, intervals=n).values).max()

    assert order_of(error, 100) > 1.9


@pytest.mark.parametrize("kind", ["dirichlet", in_campaign("neumann")])
def test_all_leaves_but_one_bring_a_tree_to_rest(kind):
    G = gp.MetricGraph.from_edges(
        [("root", 0), (0, 1), (0, 2), (2, 3), (2, 4)], [1, 0.8, 0.6, 0.9, 0.7]
    )
    mode = G.eigenmodes(2, dirichlet=0)[1][1]
    wave = {
        "inertia": 1,
        "initial": mode,
        "dirichlet": {"root": 0},
        "time": gp.TimeGrid(8, 200, order=2),
    }
    r = G.control_problem(
        kind, beta=1e-6, controls=[1, 3, 4], final=0, final_velocity=0, **wave
    ).solve()
    assert r.state[-1].norm() < 1e-3
    assert r.state.velocity[-1].norm() < 1e-2
    assert r.objective < 1e-5


LOADED = gp.MetricGraph.from_edges([("a", "m"), ("m", "b")])
STRINGS = {"diffusion": 40, "inertia": 0.1, "point_mass": {"m": 0.2}, "dirichlet": 0}


def test_a_point_mass_swings_at_its_frequency(tmp_path):
    x = optimize.brentq(lambda x: x * np.tan(x) - 1, 0.1, 1.5)
    assert LOADED.eigenmodes(1, **STRINGS, intervals="exact")[0] == pytest.approx([400 * x**2])
    values, (mode,) = LOADED.eigenmodes(1, **STRINGS, intervals=64)
    time = gp.TimeGrid(0.5, 1000, order=2)
    y = LOADED.solve(**STRINGS, initial=mode, time=time, intervals=64)
    swing = y.at_vertices(["m"])[:, 0]
    np.testing.assert_allclose(swing / swing[0], np.cos(20 * x * time.times), atol=2e-4)
    np.testing.assert_allclose(y.energy, values[0] / 2, rtol=1e-10)
    y.save(tmp_path / "y.gpde")
    np.testing.assert_array_equal(gp.load(tmp_path / "y.gpde").energy, y.energy)
    with pytest.raises(gp.ProblemError, match="are damping"):
        LOADED.eigenmodes(1, **STRINGS, capacity=1)


@pytest.mark.parametrize("G", [FORK, gp.GridGraph((5, 4))])
def test_the_energy_of_a_pluck_is_its_work(G):
    place = G.vertices[1]
    model = {"diffusion": 3.0, "potential": 0.5, "robin": {G.vertices[2]: 2.0}}
    plucked = G.solve(**model, flux={place: 4.0})
    y = G.solve(
        **model, inertia=2, point_mass=0.3, initial=plucked, time=gp.TimeGrid(1, 12, order=2)
    )
    np.testing.assert_allclose(y.energy, 2 * plucked.at_vertices([place])[0], rtol=1e-9)


@pytest.mark.parametrize("kind", [in_campaign("dirichlet"), "neumann"])
def test_the_least_final_energy(kind, tmp_path):
    plucked = LOADED.solve(diffusion=40, dirichlet=0, flux={"m": 3.0}, intervals=8)
    model = STRINGS | {"initial": plucked, "time": gp.TimeGrid(0.2, 20, order=2), "intervals": 8}
    model["dirichlet"] = {"a": 0}
    goal = {"final": 0, "final_velocity": 0, "final_weight": "energy", "bounds": (-0.01, 0.01)}
    P = LOADED.control_problem(kind, beta=1e-3, controls=["b"], **model, **goal)
    r = P.solve()

    def objective(u):
        given = {"a": 0, "b": u} if kind == "dirichlet" else {"a": 0}
        more = {} if kind == "dirichlet" else {"flux": {"b": u}}
        y = LOADED.solve(**model | {"dirichlet": given}, **more) if more else P.state(u[:, None])
        return y.energy[-1] + 1e-3 * 0.01 * (u @ u) / 2

    assert r.objective == pytest.approx(objective(r.control[:, 0]))
    peer = optimize.minimize(lambda x: objective(x / 100), np.zeros(20), bounds=[(-1, 1)] * 20)
    assert r.objective <= peer.fun * (1 + 1e-9) < objective(np.zeros(20))
    r.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().objective == pytest.approx(r.objective)
    with pytest.raises(gp.ProblemError, match="is not available"):
        r.sensitivity("length")


@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1e-5, 1e9])
@pytest.mark.parametrize("steps", [3, 20])
def test_a_periodic_wave_does_not_depend_on_the_unit_of_time(steps, unit):
    def solve(period):
        return STAR.neumann_control(
            1e-2,
            inertia=period**2,
            capacity=0.3 * period,
            potential=1,
            target=lambda p: 1 + np.sin(2 * np.pi * p.t / period),
            time=gp.TimeGrid(period, steps, order=2, periodic=True),
        )

    plain, scaled = solve(1.0), solve(unit)
    np.testing.assert_allclose(scaled.control, plain.control, atol=1e-6)
    np.testing.assert_allclose(scaled.state[0].values, plain.state[-1].values, atol=1e-6)


@pytest.mark.parametrize("G", [gp.GridGraph(101), gp.GridGraph((31, 31)), STAR])
def test_the_energy_keeps_its_digits_under_an_offset(G):
    def energy(level):
        time = gp.TimeGrid(3, 8, order=2)
        return G.solve(inertia=1, initial=lambda p: level + p.x / 100, time=time).energy

    np.testing.assert_allclose(energy(101325), energy(0), rtol=1e-5)
