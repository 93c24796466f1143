"""A sweep gives what separate calls give, wherever it runs."""

import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.polynomial import Polynomial

import graphpde as gp

BETAS = [1e-3, 1.0, 1e-2, 0.1]
SQUARE = {"target": lambda p: np.sin(3 * p.x) * p.y, "potential": 1.0}
PROBLEMS = {
    "plain": ("dirichlet", {"potential": 1.0}),
    "floating": ("neumann", {"source": -1.0, "target": lambda p: p.s}),
    "in time": ("neumann", {"time": gp.TimeGrid(1, 4), "bounds": (0, 2)}),
    "H1": ("distributed", SQUARE | {"regularization": "H1"}),
    "state bounds": ("distributed", SQUARE | {"state_bounds": (None, 0.3)}),
    "reaction": ("distributed", SQUARE | {"reaction": Polynomial([0, 0, 0, 1])}),
    "variational": ("neumann", SQUARE | {"discretization": "variational", "bounds": (0, 0.2)}),
    "space-time": (
        "distributed",
        SQUARE | {"discretization": "space-time", "time": gp.TimeGrid(1, 4)},
    ),
}


def problem(name, **more):
    kind, keywords = PROBLEMS[name]
    graph = gp.GridGraph((7, 7)) if keywords.items() >= SQUARE.items() else gp.datasets.l_shape(7)
    more = more if isinstance(graph, gp.GridGraph) else {"controls": [0, 3, 7, 9]} | more
    return graph.control_problem(kind, beta=1.0, **keywords | more)


def objectives(sweep):
    assert sweep[-1] == sweep.rows[len(sweep) - 1]
    return [row.objective for row in sweep]


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_row_is_the_optimum(name):
    case = problem(name)
    sweep = gp.sweep(case, BETAS, sparsity=[0, 0.01])
    assert [row[:2] for row in sweep.rows] == [(b, s) for s in (0, 0.01) for b in BETAS]
    for index, row in enumerate(sweep.rows):
        alone = case.solve(beta=row.beta, sparsity=row.sparsity)
        assert row.objective == pytest.approx(alone.objective, rel=1e-7)
        assert row.support == len(alone.support)
        if not row.sparsity:
            assert row.misfit + row.beta / 2 * row.control_norm**2 == pytest.approx(row.objective)
        result = sweep.result(index)
        assert result.state.values == pytest.approx(alone.state.values, abs=1e-5)
        assert result.adjoint.values == pytest.approx(alone.adjoint.values, abs=1e-5)


def test_starts_save_iterations():
    case = problem("plain", controls=range(0, 16, 2))
    sweep = gp.sweep(case, np.logspace(0, -6, 20))
    counts = [sum(sweep.result(i).linear_iterations) for i in range(20)]
    assert sum(counts) < 10 * counts[0]


def test_a_failure_stays_in_its_row():
    sweep = gp.sweep(problem("H1"), [1.0, 0.0, -1.0, 0.1])
    assert [row.error is None for row in sweep.rows] == [True, False, False, True]
    assert "ProblemError: with beta=0" in str(sweep)
    assert pd.DataFrame(sweep.rows).objective.count() == len(sweep.plot().lines[0].get_xdata()) == 2
    plt.close()
    with pytest.raises(gp.ProblemError, match="row 1 has no result"):
        sweep.result(1)
    assert "ConvergenceError" in gp.sweep(problem("plain", max_iterations=1)).rows[0].error


def test_bad_arguments():
    with pytest.raises(gp.ProblemError, match="list of numbers"):
        gp.sweep(problem("plain"), beta=[])
    with pytest.raises(TypeError, match="control_problem"):
        gp.sweep(gp.datasets.star(3), BETAS)
    with pytest.raises(TypeError, match="executor"):
        gp.sweep(problem("plain"), BETAS, executor=4)


@pytest.mark.parametrize("name", ["plain", "variational", "space-time"])
def test_on_threads(name, tmp_path):
    with ThreadPoolExecutor(3) as executor:
        sweep = gp.sweep(problem(name), BETAS, executor=executor)
    assert objectives(sweep) == pytest.approx(objectives(gp.sweep(problem(name), BETAS)))
    sweep.result(2).save(tmp_path / "result.gpde")
    assert gp.load(tmp_path / "result.gpde").objective == sweep.rows[2].objective


@pytest.mark.campaign
def test_on_processes_and_when_they_die():
    here = os.getpid()
    fatal = problem("H1", source=lambda p: 0.0 if os.getpid() == here else os._exit(1))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        sweep = gp.sweep(problem("H1"), BETAS, executor=executor)
        assert objectives(sweep) == pytest.approx(objectives(gp.sweep(problem("H1"), BETAS)))
        assert all("BrokenProcessPool" in x.error for x in gp.sweep(fatal, BETAS, 0, executor).rows)


def test_on_dask_with_a_worker_stopped_midway(tmp_path):
    here, stopped = os.getpid(), tmp_path / "stopped"

    def cubic(y):
        """The first worker to get well into its cases ends its own process."""
        if os.getpid() != here:
            with (tmp_path / str(os.getpid())).open("a") as calls:
                calls.write(".")
                if calls.tell() > 10:
                    try:
                        stopped.touch(exist_ok=False)
                    except FileExistsError:
                        return y**3
                    os._exit(1)
        return y**3

    case = problem("reaction", reaction=(cubic, lambda y: 3 * y**2, lambda y: 6 * y))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        sweep = gp.sweep(case, np.logspace(0, -3, 8), executor=client)
    assert stopped.exists()
    assert objectives(sweep) == pytest.approx(objectives(gp.sweep(case, np.logspace(0, -3, 8))))


@pytest.mark.parametrize("threads", [0, 2])
def test_any_keyword_and_scenarios(threads):
    P = gp.datasets.star(3).control_problem("neumann", beta=1, potential=1)
    scenarios = {
        "dry": {"source": -1.0},
        "wet": {"source": lambda p: p.s, "bounds": (0, 1)},
        "bad": {"diffusion": -1},
    }
    targets = [np.arange(3.0), 2.0]
    with ThreadPoolExecutor(2) as pool:
        s = gp.sweep(
            P,
            [0.1, 1],
            executor=pool if threads else None,
            scenarios=scenarios,
            target=targets,
            potential=[2, 3],
        )
    assert len(s) == 24
    for kept in (s, pickle.loads(pickle.dumps(s))):
        for index, row in enumerate(kept.rows[:16]):
            changes = {"target": targets[row.target], "potential": row.potential, "beta": row.beta}
            expected = P.solve(**scenarios[row.scenario], **changes).objective
            assert row.objective == pytest.approx(expected)
            assert kept.result(index).problem.solve().objective == pytest.approx(expected)
        assert all("make it positive" in row.error for row in kept.rows[16:])
    assert "scenario" in repr(s)
    assert s.plot().get_xlabel() == "potential"
    assert [row.beta for row in gp.sweep(P, [{"beta": 2}, {"target": 0}])] == [2, 1]


def test_bad_keywords_in_a_sweep():
    P = gp.datasets.star(3).control_problem("neumann", beta=1, potential=1)
    with pytest.raises(TypeError, match="did you mean 'target'"):
        gp.sweep(P, targets=[1, 2])
    with pytest.raises(gp.ProblemError, match="a list of values"):
        gp.sweep(P, target=1.0)
    with pytest.raises(gp.ProblemError, match="both swept and part"):
        gp.sweep(P, target=[1], scenarios=[{"target": 2}])


def test_the_names_of_scenarios_are_drawn_as_plain_text(tmp_path):
    P = gp.datasets.star(3).control_problem("neumann", beta=1, potential=1)
    scenarios = {"$5_$6": {"source": 0}, "peak": {"source": 1}}
    for more in {}, {"target": [1, 2]}:
        gp.sweep(P, scenarios=scenarios, **more).plot(tmp_path / "sweep.png")
        assert (tmp_path / "sweep.png").stat().st_size
