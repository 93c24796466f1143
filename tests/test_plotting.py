import random

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest

import graphpde as gp
from graphpde.plotting.layout import drawing


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize("raised", [False, True])
def test_active_bounds_are_told_apart(raised):
    result = gp.datasets.l_shape(13).dirichlet_control(
        1e-2, controls=range(2, 82, 4), potential=1, source=0.5, bounds=(1.28, 1.4)
    )
    axes = result.plot(raised=raised)
    assert (axes.name == "3d") == raised
    assert legend(axes) == ["control", "at the upper bound", "at the lower bound"]
    assert [len(marks.get_offsets()) for marks in axes.collections[-3:]] == [15, 4, 1]


def test_axes_in_axes_out(knot):
    _, (left, right) = plt.subplots(1, 2)
    y = knot.solve(1, dirichlet=0, intervals="exact")
    assert knot.plot(left) is left
    assert y.plot(ax=right, vmin=-1, cmap="magma") is right
    assert right.collections[0].norm.vmin == -1
    with pytest.raises(gp.ProblemError, match="3D axes"):
        y.plot(left, raised=True)


@pytest.mark.parametrize("size", [3, 120])
def test_colours_follow_the_field(size):
    G = gp.datasets.l_shape(size + 2)
    lines = G.field(lambda p: p.x, intervals=1).plot().collections[0]
    middles = [np.nanmean(path.vertices[:, 0]) for path in lines.get_paths()]
    np.testing.assert_allclose(lines.get_array(), middles, atol=1e-9)
    assert len(middles) < 10_000


def test_loops_and_parallel_edges_are_drawn_apart(knot):
    curves = drawing(knot.topology).curves
    middles = curves.locate(np.arange(6), np.full(6, 0.5))
    assert len(np.unique(middles.round(3), axis=0)) == 6
    assert curves.lengths(False).min() > 0


@pytest.mark.parametrize("graph", [nx.path_graph(700), nx.barabasi_albert_graph(700, 2, seed=0)])
def test_layouts_repeat_and_leave_the_generator_alone(graph):
    state = random.getstate()
    first, second = (drawing(gp.MetricGraph.from_networkx(graph).topology) for _ in range(2))
    np.testing.assert_array_equal(first.positions, second.positions)
    assert random.getstate() == state


@pytest.mark.parametrize("pos", [None, [0, 1], [(0, 0), (0, 1)], [(0, 0, 0), (0, 0, 1)], [0, 0]])
def test_awkward_positions_and_labels(pos):
    G = gp.MetricGraph.from_edges([("$x^$", "=1+1"), ("=1+1", "=1+1")], pos=pos)
    assert [text.get_text() for text in G.plot().texts] == ["$x^$", "=1+1"]
    flat = G.solve(dirichlet=1.0)
    assert np.isfinite(flat.plot().get_xlim()).all()
    assert np.isfinite(flat.plot(raised=True).get_zlim()).all()
    assert flat.plot(plt.figure().add_subplot(projection="3d")).name == "3d"
