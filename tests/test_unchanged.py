"""Nothing changes on the way: through conversions, copies, offsets or other solves."""

import copy
import pickle
import random

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import fft

import graphpde as gp
from graphpde import compiled, memory


def windy(seed):
    """A tree with chains, whose edges point any way."""
    rng = np.random.default_rng(seed)
    pairs = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (3, 6), (6, 7)]
    turned = rng.random(7) < 0.5
    names, order = rng.permutation(8).tolist(), rng.permutation(7)
    edges = [tuple(names[v] for v in pairs[i][:: -1 if turned[i] else 1]) for i in order]
    speeds = np.where(turned, -1, 1) * np.array([2, 2, 2, 1, 1, 1, -1.0])
    return gp.MetricGraph.from_edges(edges, attributes={"v": speeds[order]})


@pytest.mark.parametrize("seed", range(6))
def test_a_wind_keeps_its_direction(seed):
    def mass(graph):
        return graph.solve(1.0, advection="v", dirichlet=0, h=0.125).integral()

    G = windy(seed)
    assert G.simplify(by="v").n_edges < G.n_edges
    for other in (
        G.simplify(by="v"),
        gp.MetricGraph.from_networkx(G.to_networkx()),
        gp.MetricGraph.from_igraph(G.to_igraph()),
    ):
        assert mass(other) == pytest.approx(mass(G), rel=1e-10)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_a_discontinuous_initial_state_keeps_its_heat(mass):
    G = gp.MetricGraph.from_edges([(0, 1), (0, 2), (0, 3)], lengths=[0.5, 30, 200])
    y = G.solve(initial=[4, 0, 0.01], time=gp.TimeGrid(1, 2), mass=mass)
    np.testing.assert_allclose(y.integral(), 4.0)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_keep_their_functions(clone):
    problem = gp.datasets.star(3).control_problem(
        "neumann",
        beta=0.1,
        target=lambda p: np.sin(5 * p.s),
        reaction=(lambda y: y + y**3, lambda y: 1 + 3 * y**2, lambda y: 6 * y),
    )
    assert clone(problem).solve(intervals=5).objective == problem.solve(intervals=5).objective


def test_later_changes_to_the_users_arrays_do_not_show():
    high, target, sinks = np.full(3, 0.5), pd.Series([1.0, 2.0, 3.0]), {0: [1.0, 2.0]}
    problem = gp.datasets.star(3).control_problem(
        "dirichlet", beta=0.1, bounds=[0, high], target=target, flux=sinks, time=gp.TimeGrid(1, 2)
    )
    expected = problem.solve().objective
    high *= 2
    target *= 2
    sinks[0][1] = 9.0
    assert problem.solve(potential=0).objective == expected


def test_single_precision_is_widened():
    def objective(kind):
        keywords = {"potential": kind(0.75), "sparsity": kind(0.125), "target": np.ones(3, kind)}
        time = gp.TimeGrid(kind(3), 7)
        return gp.datasets.star(3).neumann_control(kind(0.25), time=time, **keywords).objective

    assert objective(np.float32) == objective(np.float64)


@pytest.mark.parametrize("time", [None, gp.TimeGrid(1e6, 2)])
@pytest.mark.parametrize(
    "graph", [gp.MetricGraph.from_edges(zip("abc", "bcd", strict=True)), gp.GridGraph((4,))]
)
def test_a_small_flux_survives_a_large_offset(graph, time):
    def flux(offset):
        values = dict(zip(graph.boundary, [offset + 1, offset], strict=True))
        start = {"initial": offset, "time": time} if time else {}
        return graph.solve(diffusion=[1, 1e-9, 1], dirichlet=values, **start).flux(graph.boundary)

    np.testing.assert_allclose(flux(101325.0), flux(0.0), rtol=1e-5, atol=1e-15)


def test_a_subclass_of_a_problem_stays_one():
    class Mine(gp.ControlProblem):
        pass

    problem = Mine(gp.datasets.star(3), "dirichlet", {"beta": 1.0})
    assert isinstance(problem.solve(beta=2.0).problem, Mine)


def test_another_solve_does_not_change_the_next():
    def problem(size):
        G = gp.datasets.l_shape(size)
        return G.control_problem(
            "neumann", beta=1e-7, potential=0.01, controls=G.vertices, target=lambda p: p.x**2
        )

    first = problem(9)
    history = first.solve().history
    assert first.solve().history == history
    problem(10).solve()
    assert first.solve().history == history


def test_a_picture_leaves_the_generator_of_igraph_alone():
    generator = random.Random(1)
    igraph.set_random_number_generator(generator)
    try:
        before = generator.getstate()
        gp.MetricGraph.from_networkx(nx.petersen_graph()).plot()
        assert generator.getstate() == before
        igraph.Graph.Erdos_Renyi(9, m=9)
        assert generator.getstate() != before
    finally:
        igraph.set_random_number_generator(random)


def test_limits_on_threads_are_kept(monkeypatch):
    asked, plain = [], fft.dstn
    monkeypatch.setattr(
        fft, "dstn", lambda *a, **k: asked.append(k.get("workers")) or plain(*a, **k)
    )
    gp.GridGraph((350, 350)).solve(1.0, dirichlet=0)
    assert set(asked) == {None}
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert compiled.thread_count() == 1


def test_the_memory_limit_of_an_outer_control_group_counts(tmp_path):
    files = {
        "proc/self/cgroup": "0::/outer/inner\n",
        "sys/fs/cgroup/outer/memory.max": "1000\n",
        "sys/fs/cgroup/outer/inner/memory.max": "max\n",
    }
    assert not list(memory.cgroup_limits(tmp_path))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.cgroup_limits(tmp_path)) == [1000]
