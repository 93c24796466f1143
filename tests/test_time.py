import csv
import json
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import meshio
import numpy as np
import oracle
import pandas as pd
import pytest
from PIL import Image
from scipy.sparse.linalg import LinearOperator

import graphpde as gp
from graphpde import TimeGrid
from graphpde.cli import main
from graphpde.spaces.network import stepping


def l_shape(**keywords):
    data = {"beta": 1e-2, "controls": range(2, 82, 4), "potential": 1, "source": 0.5}
    return gp.datasets.l_shape(13).control_problem(
        "dirichlet", **data | {"time": TimeGrid(1, 10)} | keywords
    )


@pytest.mark.parametrize("solver", ["auto", "minres", "gmres"])
@pytest.mark.parametrize(
    ("bounds", "objective", "low", "high"),
    [(None, 21.246193, 1.083362, 2.999384), ((0, 2), 21.6377387, 1.084399, 2.0)],
)
def test_reference_values(solver, bounds, objective, low, high):
    result = l_shape(intervals=32, bounds=bounds, solver=solver).solve()
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert [result.control.min(), result.control.max()] == pytest.approx(
        [low, high], abs=1e-4 * high
    )
    assert (result.control.shape, result.state.values.shape) == ((10, 20), (11, 4673))


def random_problem(seed):
    rng = np.random.default_rng(seed)
    G, steps = (
        oracle.random_graph(rng, lengths=(1, 1) if seed % 3 == 0 else (0.3, 3)),
        int(rng.integers(1, 7)),
    )
    keywords = {
        "beta": 10 ** rng.uniform(-4, 0),
        "controls": [4, 0, 2],
        "intervals": rng.integers(1, 9, G.n_edges) if seed % 3 == 1 else int(rng.integers(1, 7)),
        "time": TimeGrid(10 ** rng.uniform(-2, 1), steps, rng.choice(["rectangle", "trapezoid"])),
        "potential": (lambda p: 1 + np.sin(p.s)) if seed % 4 == 1 else rng.uniform(-0.05, 2),
    }
    options = {
        "source": lambda p: np.cos(p.t + p.s),
        "target": lambda p: p.edge % 3 + p.t,
        "initial": 0.7,
        "bounds": (-0.2, rng.uniform(0, 2, (steps, 3))),
        "observe": (lambda p: p.s < 0.7 * p.length)
        if seed % 4 == 1
        else np.arange(G.n_edges) % 2 == 0,
        "dirichlet": {1: lambda p: 1 + p.t, 3: 0.5},
        "robin": {5: 2.0},
        "flux": {6: lambda p: -p.t},
        "mass": "lumped",
    }
    return G, keywords | {name: value for name, value in options.items() if rng.random() < 0.5}


@pytest.mark.parametrize("seed", range(36))
def test_random_problems_match_a_dense_solve(seed):
    G, keywords = random_problem(seed)
    expected, problem = (
        oracle.control_in_time(G, **keywords),
        G.control_problem("dirichlet", tol=1e-11, **keywords),
    )
    for solver in ("reduced", "direct", "minres", "gmres"):
        result = problem.solve(solver=solver)
        assert result.objective == pytest.approx(expected.objective, rel=1e-10)
        np.testing.assert_allclose(result.control, expected.control, atol=1e-6)
        np.testing.assert_allclose(result.state.values, expected.state, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_adjoint_is_exact(seed):
    G, keywords = random_problem(seed)
    problem = G.control_problem("dirichlet", **keywords)
    u, v = np.random.default_rng(0).normal(size=(2, problem.time.steps, 3))
    slope = (problem.objective(u + v) - problem.objective(u - v)) / 2
    assert np.vdot(problem.gradient(u), v) == pytest.approx(slope, rel=1e-12)
    np.testing.assert_array_equal(problem.gradient(u.ravel()), problem.gradient(u).ravel())


@pytest.mark.parametrize("rule", ["rectangle", "trapezoid"])
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize(
    ("lengths", "seen", "intervals"),
    [((1, 1), 1, 6), ((1, 1), 3, 2), ((0.3, 3), 3, 7), ((0.01, 5), 3, 40)],
)
def test_the_modes_of_the_edges_give_the_hessian(lengths, seen, intervals, mass, rule):
    G = oracle.random_graph(np.random.default_rng(1), lengths=lengths)
    keywords = {
        "beta": 1.0,
        "controls": [1, 5],
        "intervals": intervals,
        "mass": mass,
        "time": TimeGrid(2, 37, rule),
        "robin": {0: 1},
    }
    keywords["observe"] = np.arange(G.n_edges) % seen == 0
    objective = G.control_problem("dirichlet", **keywords)._statement.objective
    assert objective.equation.march.hessian(np.ones((37, 2)), np.ones(38)) is not None
    expected = oracle.control_in_time(G, **keywords).hessian - 2 / 37 * np.eye(74)
    np.testing.assert_allclose(
        [objective.misfit_hessian(v) for v in np.eye(74)], expected, atol=1e-15
    )


def test_threads_change_nothing(monkeypatch):
    G = gp.datasets.l_shape(30)
    keywords = {
        "source": lambda p: p.x,
        "time": TimeGrid(1, 3),
        "intervals": 1 + np.arange(G.n_edges) % 11,
    }
    compiled = G.solve(**keywords)
    monkeypatch.setattr(stepping, "_WORTH_A_THREAD", 10)
    monkeypatch.setattr(stepping, "thread_count", lambda: 2)
    two = G.solve(**keywords)
    monkeypatch.setattr(stepping, "thread_count", lambda: 3)
    np.testing.assert_array_equal(G.solve(**keywords).values, two.values)
    # One thread runs the compiled loop, which sums in another order.
    np.testing.assert_allclose(compiled.values, two.values, rtol=0, atol=1e-14)


def test_order_one_in_the_step_and_two_in_h():
    G = gp.datasets.star(3)  # y = g(t) cos(s) meets Kirchhoff's condition at the centre

    def error(g, slope, steps, intervals):
        def exact(p):
            return g(p.t) * np.cos(p.s)

        time = TimeGrid(1, steps)
        y = G.solve(
            lambda p: (slope(p.t) + 3 * g(p.t)) * np.cos(p.s),
            potential=2,
            dirichlet=exact,
            initial=exact,
            time=time,
            intervals=intervals,
        )
        return (y - G.field(exact, intervals=2048, time=time)).norm(over_time=True)

    in_step = [error(np.exp, np.exp, steps, 256) for steps in (20, 40, 80)]
    in_h = [error(lambda t: 1 + t, lambda t: 1, 4, intervals) for intervals in (8, 16, 32)]
    np.testing.assert_allclose(-np.diff(np.log2([in_step, in_h])), [[1, 1], [2, 2]], atol=0.03)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_heat_is_conserved(knot, mass):
    keywords = {
        "initial": lambda p: np.sin(p.s + p.edge),
        "time": TimeGrid(5, 50),
        "h": 0.1,
        "mass": mass,
    }
    heat = knot.solve(diffusion=lambda p: 1 + p.s, **keywords).integral()
    np.testing.assert_allclose(heat, heat[0], rtol=1e-13)
    y = knot.solve(dirichlet={0: 2}, flux={5: np.arange(50)}, **keywords)
    np.testing.assert_allclose(np.diff(y.integral()), 0.1 * y.flux().sum(axis=1)[1:], rtol=1e-11)
    np.testing.assert_allclose(y.flux(5)[1:, 0], np.arange(50), atol=1e-10)


def test_lengths_from_a_millionth_to_a_million():
    G = gp.MetricGraph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], [1, 1e-6, 1, 1e6])
    H = gp.MetricGraph.from_edges([(0, 1), (1, 3), (3, 4)], [1, 1, 1e6])
    first, second = (
        x.dirichlet_control(0.1, controls=[0], time=TimeGrid(1, 8), mass="lumped") for x in (G, H)
    )
    np.testing.assert_allclose(first.control, second.control, rtol=1e-5)


def test_a_long_time_ends_in_the_steady_state(knot):
    keywords = {"source": 1, "potential": 0.5, "dirichlet": {0: 1}}
    late = knot.solve(time=TimeGrid(1e4, 10), **keywords)[-1]
    assert (late - knot.solve(**keywords)).norm() < 1e-12


def test_the_all_at_once_system():
    problem = l_shape(
        intervals=2, dirichlet={0: lambda p: p.t}, initial=1, time=TimeGrid(1, 4, "trapezoid")
    )
    (operator, rhs), result = problem.kkt(), problem.solve(tol=1e-12)
    assert isinstance(operator, LinearOperator)
    free = np.delete(np.arange(233), 148 + np.array([0, *problem.controls]))
    parts = result.state.values[1:, free], result.control, -result.adjoint.values[1:, free]
    np.testing.assert_allclose(operator @ np.concatenate(parts, axis=None), rhs, atol=1e-11)
    np.testing.assert_allclose(
        result.adjoint.flux(result.controls)[1:], 1e-2 * result.control, atol=1e-10
    )
    x, z = np.random.default_rng(0).normal(size=(2, len(rhs)))
    for symmetric in (operator, problem.preconditioner(), problem.preconditioner("matching")):
        assert z @ (symmetric @ x) == pytest.approx(x @ (symmetric @ z), rel=1e-10)


@pytest.mark.parametrize(
    "keywords",
    [
        {"preconditioner": "simple"},
        {"preconditioner": "two-term"},
        {"preconditioner": "matching"},
        {"inner": "amg"},
        {"solver": "gmres", "restart": 10},
        {"solver": "direct"},
    ],
)
def test_all_solvers_agree(keywords):
    problem = l_shape(intervals=3, time=TimeGrid(1, 4), bounds=(0, 2))
    np.testing.assert_allclose(
        problem.solve(**keywords).control, problem.solve().control, atol=1e-6
    )


@pytest.mark.parametrize(("intervals", "steps"), [(4, 10), (64, 10), (16, 20)])
@pytest.mark.parametrize("beta", [1e-1, 1e-4])
def test_iterations_are_flat(beta, intervals, steps):
    problem = l_shape(beta=beta, intervals=intervals, time=TimeGrid(1, steps))
    assert sum(problem.solve(solver="minres").linear_iterations) <= 55
    assert sum(problem.solve(restart=10).linear_iterations) <= 70


def test_forms_of_data_in_time(knot):
    time = TimeGrid(2, 4)
    rows = np.outer(time.times, np.ones(6))
    expected = knot.solve(lambda p: p.t, dirichlet={0: lambda p: p.t}, time=time).values
    coarse = knot.field(lambda p: p.t, time=TimeGrid(3, 1), intervals=1)
    for source, value in [
        (rows, time.times),
        (rows[1:].tolist(), [0.5, 1, 1.5, 2]),
        (coarse, coarse),
    ]:
        np.testing.assert_allclose(
            knot.solve(source, dirichlet={0: value}, time=time).values, expected, atol=1e-14
        )
    result = knot.dirichlet_control(0.1, time=time, bounds=({3: time.times}, lambda p: p.t))
    assert result.control[:, 1].tolist() == [0.5, 1, 1.5, 2]


def test_pandas_objects_are_not_fields_in_time(knot):
    time, widths = TimeGrid(1, 3), np.arange(1.0, 7)
    expected = knot.solve(
        widths, diffusion=widths, dirichlet={3: [1, 2, 3]}, flux={0: 2}, time=time
    )
    series, frame = pd.Series(widths, knot.edges), pd.DataFrame({3: [1, 2, 3]})
    y = knot.solve(series, diffusion=series, dirichlet=frame, flux=pd.Series({0: 2}), time=time)
    np.testing.assert_array_equal(y, expected)


def test_times_are_the_nearest_numbers():
    assert TimeGrid(1, 10).times.tolist() == [k / 10 for k in range(11)]


def test_saved_data_stays_with_its_times(knot, tmp_path):
    knot.dirichlet_control(0.1, target=lambda p: p.t, time=TimeGrid(1, 4)).save(tmp_path / "r")
    with pytest.raises(gp.ProblemError, match="pass it again"):
        gp.load(tmp_path / "r").problem.replace(time=TimeGrid(2, 4))


def test_fields_in_time(knot):
    y = knot.field(lambda p: 1 + p.t, time=TimeGrid(2, 4))
    assert isinstance(y, gp.Field)
    assert (len(y), y[1::2].times.tolist(), y.at_time(0.7).at(0, 0.5)) == (
        5,
        [0.5, 1.5],
        pytest.approx(1.7),
    )
    assert (y.on_edge(0).shape, y.at(0, 0.3).shape, y.at_vertices([0, 1]).shape) == (
        (5, 17),
        (5,),
        (5, 2),
    )
    np.testing.assert_allclose(
        (y[0] - 2 * y).norm("H1"), (1 + 2 * y.times) * knot.total_length**0.5
    )
    assert y.norm(over_time=True) ** 2 == pytest.approx(0.5 * (1.5**2 + 4 + 2.5**2 + 9) * 8.25)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"time": (1, 10)}, "TimeGrid"),
        ({"time": None, "initial": 1}, "needs time="),
        ({"intervals": "exact"}, "steady problems"),
        ({"observe": lambda p: p.t}, "must be steady"),
        ({"potential": -20}, "more than 20 steps"),
        ({"source": np.ones((3, 6))}, "each of the 10 steps"),
        ({"source": lambda p: 1 / (p.t - 0.5)}, "infinite"),
        ({"target": np.ones((10, 6)), "time": TimeGrid(1, 10, "trapezoid")}, "11 times"),
        ({"bounds": (None, np.ones(6)), "time": TimeGrid(1, 6)}, "as a column"),
        ({"bounds": (lambda p: p.t, 0.55)}, "at t=0.6"),
        ({"time": TimeGrid(1, 10**6), "intervals": 10**6}, "GB of memory"),
    ],
)
def test_bad_problems(knot, keywords, message):
    with pytest.raises(gp.ProblemError, match=message):
        knot.dirichlet_control(0.1, **{"time": TimeGrid(1, 10)} | keywords)


@pytest.mark.parametrize("arguments", [(0, 5), (np.nan, 5), (1, 0), (1, 2.5), (1, 5, "simpson")])
def test_bad_time_grids(arguments):
    with pytest.raises(gp.ProblemError):
        TimeGrid(*arguments)


@pytest.mark.parametrize("seed", range(8))
def test_saving(seed, tmp_path):
    G, keywords = random_problem(seed)
    result = G.dirichlet_control(**keywords)
    result.save(tmp_path / "r.gpde")
    loaded = gp.load(tmp_path / "r.gpde")
    for name in ("control", "state", "adjoint"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))
    assert loaded.problem.time == result.problem.time
    assert loaded.problem.solve().objective == pytest.approx(result.objective, rel=1e-13)


def test_exports(knot, tmp_path):
    result = knot.dirichlet_control(0.1, time=TimeGrid(1, 2))
    result.export(tmp_path / "r&.pvd")
    last = ElementTree.parse(tmp_path / "r&.pvd").findall(".//DataSet")[-1]
    assert float(last.get("timestep")) == 1
    saved = meshio.read(tmp_path / last.get("file")).point_data["state"]
    np.testing.assert_array_equal(saved[-6:], result.state[-1].at_vertices())
    result.state.export(tmp_path / "y.csv")
    with (tmp_path / "y.csv").open() as file:
        values = [float(row["value"]) for row in csv.DictReader(file) if row["time"] == "0.5"]
    assert values == result.state[1].at_vertices().tolist()
    with pytest.raises(gp.ProblemError, match="one time"):
        result.to_networkx()


@pytest.mark.parametrize("raised", [False, True])
def test_pictures(knot, tmp_path, raised):
    result = knot.dirichlet_control(0.01, time=TimeGrid(1, 3), bounds=(None, 1.4))
    assert result.plot(time=0.5, raised=raised).get_title() == "t = 0.5"
    lines = result.plot_controls(controls=[3]).lines
    assert lines[0].get_ydata()[::2].tolist() == result.control[:, 1].tolist()
    animation = result.animate(tmp_path / "r.gif", raised=raised)
    with Image.open(tmp_path / "r.gif") as film:
        assert film.n_frames == 4
    assert "data:image/png" in animation._repr_html_()
    plt.close("all")


def test_the_command_and_its_progress(capsys, tmp_path):
    words = "control l_shape:13 --beta 1e-2 --potential 1 --source 0.5 --intervals 32"
    words += " --time 1 10 --json"
    pictures = [
        "--plot-controls",
        str(tmp_path / "u.png"),
        "--plot",
        str(tmp_path / "y.png"),
        "--at",
        "0.5",
    ]
    assert main([*words.split(), "--controls", *map(str, range(2, 82, 4)), *pictures]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(21.246193, rel=1e-7)
    assert (
        main(
            [
                "solve",
                "star:3",
                "--time",
                "1",
                "2",
                "--initial",
                "2",
                "--animate",
                str(tmp_path / "y.gif"),
            ]
        )
        == 0
    )
    assert "6 at the end" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"u.png", "y.png", "y.gif"}
    assert main(["solve", "star", "--animate", "y.gif"]) == 2
    gp.datasets.star().solve(time=TimeGrid(1, 7), progress=True)
    assert "7/7" in capsys.readouterr().err
