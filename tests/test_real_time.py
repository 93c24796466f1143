"""Order 2, coefficients that change, periods and waves."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize
from test_real_units import FORK, peer

import graphpde as gp
from graphpde.cli import main

STAR = gp.datasets.star(3)
GRAPHS = {
    "network": FORK,
    "grid": gp.GridGraph((5, 4)),
    "large grid": gp.GridGraph((41, 39), element="P1"),
}


def order_of(error, steps=16):
    return np.log2(error(steps) / error(2 * steps))


# ---- Order 2


@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize("wave", [False, True])
@pytest.mark.parametrize(
    "G", [gp.GridGraph(9), gp.MetricGraph.from_edges([(0, 1)], pos=[[0.0], [1.0]])]
)
def test_manufactured_states_have_order_two(G, wave, changes):
    """The state is linear in space, so all of the error is that of the steps."""

    def rate(p):
        return 2 + np.sin(3 * p.t) if changes else 2.0

    def exact(p):
        return (1 + p.x) * np.cos(2 * p.t)

    def source(p):
        return rate(p) * (exact(p) - 2 * (1 + p.x) * np.sin(2 * p.t)) - 4 * wave * exact(p)

    left, right = G.vertices[0], G.vertices[-1]
    keywords = {"potential": rate, "capacity": rate, "diffusion": rate, "robin": {right: rate}}
    keywords["flux"] = {right: lambda p: 3 * rate(p) * np.cos(2 * p.t)}
    keywords |= {"inertia": 1.0} if wave else {}
    keywords |= (
        {"flux": {**keywords["flux"], left: lambda p: -rate(p) * np.cos(2 * p.t)}}
        if wave
        else {"dirichlet": {left: exact}}
    )

    def error(steps):
        time = gp.TimeGrid(1, steps, order=2)
        y = G.solve(source, initial=exact, time=time, **keywords)
        return abs(y.values - G.field(exact, time=time).values).max()

    assert order_of(error, 64) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("more", [{}, {"inertia": 1.0}])
def test_optima_have_order_two(more):
    def control(steps):
        time = gp.TimeGrid(1, steps, order=2)
        r = STAR.distributed_control(
            1e-1,
            target=lambda p: np.sin(3 * p.t),
            intervals=1,
            potential=1,
            time=time,
            tol=1e-12,
            **more,
        )
        return np.asarray(r.control)[:, 0]

    fine = control(1024)
    assert order_of(lambda n: abs(control(n) - fine.reshape(n, -1).mean(axis=1)).max()) > 1.85


def test_a_jump_does_not_ring():
    y = STAR.solve(dirichlet=1.0, time=gp.TimeGrid(2, 40, order=2), intervals=200)
    assert np.diff(y.values[3:], axis=0).min() > -1e-4
    assert y.values[3:].max() < 1 + 1e-12


def test_rows_hold_during_their_steps():
    rows = np.array([1.0, 3.0, -2.0, 0.0])
    time = gp.TimeGrid(4, 4, order=2)
    np.testing.assert_allclose(STAR.solve(rows[:, None], time=time).values[1:, 0], np.cumsum(rows))
    at_times = np.r_[0, rows]
    np.testing.assert_allclose(
        STAR.solve(at_times[:, None], time=time).values[1:, 0],
        integrate.cumulative_trapezoid(at_times),
    )


# ---- Exact adjoints


def keywords_for(G, variant):
    first, last = G.vertices[0], G.vertices[-1]
    wind = (
        {"advection": (lambda p: np.sin(5 * p.t), 1.0)}
        if G.topology.cells
        else {"flow": lambda p: np.sin(5 * p.t + p.edge)}
    )
    return {
        "plain": {"initial": 0.2},
        "changing": {
            **wind,
            "storage": {last: lambda p: 1 + p.t},
            "robin": {last: lambda p: p.t},
            "final": 0.3,
        },
        "periodic": {"dirichlet": {last: lambda p: np.sin(6 * p.t)}},
        "periodic, changing": {**wind, "capacity": lambda p: 1 + p.t},
        "wave": {
            "inertia": 0.7,
            "initial_velocity": 1.0,
            "final_velocity": 0.1,
            "final": 0.2,
            "dirichlet": {last: lambda p: p.t},
        },
        "periodic wave": {"inertia": lambda p: 1 + p.t, "capacity": 9.0, "sensors": {first: 0.1}},
    }[variant]


@pytest.mark.parametrize(
    "variant", ["plain", "changing", "periodic", "periodic, changing", "wave", "periodic wave"]
)
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("name", "steps"), [("network", 11), ("grid", 3), ("grid", 10)])
def test_gradients_are_exact_and_problems_are_saved(name, steps, order, kind, variant, tmp_path):
    G = GRAPHS[name]
    time = gp.TimeGrid(1, steps, order=order, periodic="periodic" in variant)
    keywords = {
        "controls": None if kind == "distributed" else G.vertices[:2],
        "potential": 3.0,
        "time": time,
    }
    keywords |= {"target": lambda p: p.t, "source": lambda p: 1 - p.t, **keywords_for(G, variant)}
    P = G.control_problem(
        kind, beta=0.01, **keywords, **({} if G.topology.cells else {"intervals": 3})
    )
    u, v = np.random.default_rng(0).random((2, steps, len(P.controls)))
    slope = (P.objective(u + v) - P.objective(u - v)) / 2
    assert np.vdot(P.gradient(u), v) == pytest.approx(slope, rel=1e-10)

    r = P.solve(bounds=(-1, 0.6))
    assert r.objective == pytest.approx(P.objective(r.control), rel=1e-10)
    r.save(tmp_path / "r.gpde")
    loaded = gp.load(tmp_path / "r.gpde")
    assert loaded.problem.objective(u) == pytest.approx(P.objective(u), rel=1e-11)
    if kind == "neumann" and name == "network":
        inside = r.active == 0
        np.testing.assert_allclose(
            -r.adjoint.at_vertices(r.controls)[1:][inside], 0.01 * r.control[inside], atol=1e-7
        )
        np.testing.assert_array_equal(loaded.state.edge_flux(), r.state.edge_flux())


# ---- Coefficients that change


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("order", [1, 2])
def test_two_phases_are_two_solves(name, order):
    G = GRAPHS[name]
    rows = np.repeat([0.3, 2.0], 10)[:, None]
    common = {"flux": {G.vertices[0]: 1.0}, "dirichlet": {G.vertices[-1]: 0.5}, "source": 1.0}
    P = G.control_problem(
        "neumann",
        beta=1,
        controls=[G.vertices[1]],
        diffusion=rows,
        capacity=1 / rows,
        time=gp.TimeGrid(2, 20, order=order),
        **common,
    )
    assert len(set(P.equation.by_solve)) == 2
    y = P.state(0)
    half = gp.TimeGrid(1, 10, order=order)
    first = G.solve(diffusion=0.3, capacity=1 / 0.3, time=half, **common)
    second = G.solve(diffusion=2.0, capacity=0.5, time=half, initial=first[-1], **common)
    np.testing.assert_allclose(y[10:].values, second.values, atol=1e-11)
    np.testing.assert_allclose(y.flux()[11:], second.flux()[1:], atol=1e-10)


def test_a_flow_that_reverses_brings_back_what_it_took():
    G = gp.MetricGraph.from_edges([("a", "b")], 10.0)
    time = gp.TimeGrid(4, 800, order=2)
    flow = pd.DataFrame({("b", "a"): np.repeat([-1.0, 1.0], 400)})
    bump = G.field(lambda p: np.exp(-((p.s - 4) ** 2)), intervals=400)
    y = G.solve(flow=flow, diffusion=0, initial=bump, time=time, intervals=400)
    assert y[400].at(0, 6.0) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(y[-1].values, bump.values, atol=1e-3)
    assert y.edge_flux()[1, 0] > 0 > y.edge_flux()[-1, 0]


def water_day(repeat):
    rows = slice(576)
    data = peer("water_day.npz")
    with pytest.warns(gp.GraphWarning, match="contracted"):
        G = gp.MetricGraph.from_edges(
            zip(data["start"].tolist(), data["end"].tolist(), strict=True),
            data["length"],
            attributes={"area": np.pi * data["diameter"] ** 2 / 4},
        )
    area = G.edge_attributes["area"]
    volumes = dict(
        zip(data["tanks"].tolist(), data["tank_volume"][rows].repeat(repeat, axis=0).T, strict=True)
    )
    return (
        data,
        G,
        {
            "flow": data["flow"][rows][:, data["length"] > 0].repeat(repeat, axis=0),
            "diffusion": 0,
            "capacity": area,
            "potential": data["k"] * area,
            "storage": volumes,
            "robin": {tank: data["k"] * volume for tank, volume in volumes.items()},
        },
    )


def test_two_days_as_in_epanet():
    data, G, pipes = water_day(repeat=4)
    time = gp.TimeGrid(48 * 3600, 4 * 576)
    passage = G.lengths * pipes["capacity"] / (abs(pipes["flow"]).mean(axis=0) + 1e-9)
    intervals = np.ceil(passage / 150).clip(1, 250)
    sources = {"River": 1, "Lake": 0.8}
    y = G.solve(**pipes, dirichlet=sources, time=time, intervals=intervals, record=data["nodes"])
    assert abs(y.at_vertices()[::4] - data["chlorine"]).mean() < 0.01
    assert y.at_vertices().min() > -1e-12


def test_a_trace_of_flow_does_not_wash_out_a_dead_end():
    y = FORK.solve(
        flow=[1, -1e-8, 1], diffusion=0, initial=1, dirichlet={"a": 1}, time=gp.TimeGrid(1, 5)
    )
    np.testing.assert_allclose(y.values, 1)


# ---- Periods


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(
    ("order", "more"), [(1, {}), (2, {}), (2, {"inertia": 0.1, "capacity": 1.0})]
)
def test_a_periodic_state_is_where_cycles_lead(name, order, more):
    G = GRAPHS[name]
    keywords = {
        "potential": 3.0,
        "source": lambda p: np.sin(2 * np.pi * p.t),
        "flux": {G.vertices[0]: 0.1 * (not more)},
        **more,
    }
    y = G.solve(time=gp.TimeGrid(1, 12, order=order, periodic=True), **keywords)
    np.testing.assert_allclose(y[0].values, y[-1].values, atol=1e-12)
    long = G.solve(time=gp.TimeGrid(10, 120, order=order), **keywords)
    np.testing.assert_allclose(y.values, long[-13:].values, atol=1e-9)


def test_a_period_of_steady_data_is_the_steady_optimum():
    keywords = {
        "potential": 1e-3,
        "controls": ["a", "b"],
        "target": [1, 2, 3],
        "state_bounds": (None, 2.2),
    }
    steady = FORK.neumann_control(0.1, **keywords)
    r = FORK.neumann_control(0.1, time=gp.TimeGrid(2, 10, periodic=True), **keywords)
    assert r.objective == pytest.approx(2 * steady.objective, rel=1e-7)


# ---- Waves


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


@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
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


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"inertia": 0}, "make it positive"),
        ({"inertia": 1, "flow": 1}, "cannot be carried"),
        ({"initial_velocity": 1}, "belongs to a wave"),
        ({"final_velocity": 1}, "belongs to a wave"),
        ({"inertia": 1, "reaction": {2: 1}}, "reactions do not go"),
        ({"inertia": 1, "solver": "direct"}, "leave out solver="),
        ({"capacity": np.ones((3, 3))}, "has 3 rows"),
        ({"capacity": lambda p: 0.5 - p.t}, "make it 0 or more"),
        ({"time": gp.TimeGrid(1, 4, periodic=True), "initial": 1}, "begins as it ends"),
        ({"time": gp.TimeGrid(1, 4, periodic=True)}, "no unique periodic state"),
        ({"potential": lambda p: p.t, "dirichlet": {0: 0}, "outflow": {0: 1}}, "with sensors="),
    ],
)
def test_bad_input(keywords, words):
    with pytest.raises(gp.ProblemError, match=words):
        STAR.neumann_control(1.0, **{"time": gp.TimeGrid(1, 4), **keywords})


def test_bad_grids_and_the_command_line(capsys):
    for keywords in ({"order": 3}, {"periodic": "yes"}):
        with pytest.raises(gp.ProblemError):
            gp.TimeGrid(1, 4, **keywords)
    words = "solve star:3 --inertia 1 --initial-velocity 2 --time 1 4 --order 2"
    assert (
        main(words.split())
        == main(["solve", "star:3", "--potential", "1", "--time", "1", "4", "--periodic"])
        == 0
    )
    assert "from 0 to 2 at the vertices" in capsys.readouterr().out


def test_a_step_without_capacity_is_named():
    for G in (FORK, GRAPHS["grid"]):
        with pytest.raises(gp.ProblemError, match=r"not unique at t=0\.5"):
            G.solve(1.0, capacity=np.array([[1.0], [0], [1], [1]]), time=gp.TimeGrid(1, 4))


def test_entries_of_matrices_and_vectors_may_change():
    time = gp.TimeGrid(1, 4)
    common = {"time": time, "dirichlet": {"left": 1}}
    whole = GRAPHS["grid"].solve(
        diffusion=lambda p: [[1 + p.t, 0], [0, 1]], advection=lambda p: (p.t, 0), **common
    )
    parts = GRAPHS["grid"].solve(
        diffusion=[[lambda p: 1 + p.t, 0], [0, 1]], advection=(time.times[1:, None], 0), **common
    )
    np.testing.assert_allclose(parts.values, whole.values)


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


@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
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
    with pytest.raises(gp.ProblemError, match="no sensitivity"):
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


def test_nothing_is_computed_from_memory_that_was_not_written(monkeypatch):
    """Arithmetic on a signalling NaN gives a warning, and so an error here."""
    empty = np.empty

    def poisoned(*args, **keywords):
        array = empty(*args, **keywords)
        if array.dtype == np.float64:
            array.reshape(-1).view(np.uint64)[:] = 0x7FF0000000000001
        return array

    def solve():
        return STAR.solve(dirichlet=300, initial=301, time=gp.TimeGrid(1, 3)).values

    expected = solve()
    monkeypatch.setattr(np, "empty", poisoned)
    np.testing.assert_array_equal(solve(), expected)
