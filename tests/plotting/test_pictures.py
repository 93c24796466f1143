import random

import igraph
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from PIL import Image

import graphpde as gp
from graphpde.cli import main
from graphpde.plotting.layout import drawing
from graphpde.plotting.scales import ZERO
from tests.helpers.campaign import keep_first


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


@pytest.mark.parametrize(
    "graph", keep_first(1, [nx.path_graph(700), nx.barabasi_albert_graph(700, 2, seed=0)])
)
def test_layouts_repeat_and_leave_the_generator_alone(graph):
    state = random.getstate()
    first, second = (drawing(gp.MetricGraph.from_networkx(graph).topology) for _ in range(2))
    np.testing.assert_array_equal(first.positions, second.positions)
    assert random.getstate() == state


@pytest.mark.parametrize(
    "pos", keep_first(2, [None, [0, 1], [(0, 0), (0, 1)], [(0, 0, 0), (0, 0, 1)], [0, 0]])
)
def test_awkward_positions_and_labels(pos):
    G = gp.MetricGraph.from_edges([("$x^$", "=1+1"), ("=1+1", "=1+1")], pos=pos)
    assert [text.get_text() for text in G.plot().texts] == ["$x^$", "=1+1"]
    flat = G.solve(dirichlet=1.0)
    assert np.isfinite(flat.plot().get_xlim()).all()
    assert np.isfinite(flat.plot(raised=True).get_zlim()).all()
    assert flat.plot(plt.figure().add_subplot(projection="3d")).name == "3d"


def colour_bar(axes):
    return axes.figure.axes[-1]._colorbar


def hill(p):
    return np.sin(3 * p.x) * p.y


def square(n=9, **options):
    return gp.GridGraph((n, n), **options)


def fan():
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.4, 0.5)]
    return gp.MeshGraph(points, [(i, (i + 1) % 4, 4) for i in range(4)]).refined(2)


PLANE = {
    "Q1": square,
    "P1": lambda: square(element="P1"),
    "masked": lambda: square(mask=lambda p: (p.x > 0.5) | (p.y > 0.5)),
    "mesh": fan,
}


@pytest.mark.parametrize("make", PLANE.values(), ids=PLANE)
def test_contours_lie_where_the_field_has_their_values(make):
    field = make().field(lambda p: p.x)
    filled = field.plot(levels=[0, 0.25, 0.5, 1]).collections[-1]
    bands = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in filled.get_paths()]
    np.testing.assert_allclose(bands, [(0, 0.25), (0.25, 0.5), (0.5, 1)], atol=1e-6)
    assert field.plot(raised=True).name == "3d"


@pytest.mark.parametrize("top", [1, 0.37, 100, 272.4])
def test_zero_is_neutral_on_a_symmetric_scale(top):
    axes = square().field(0.0).plot(vmin=-top, vmax=top, cmap="RdBu_r")
    filled = axes.collections[-1]
    assert filled.levels[0] <= -top < top <= filled.levels[-1]
    assert filled.norm(0.0) in (127, 128)
    assert 0 in colour_bar(axes).get_ticks()


@pytest.mark.parametrize(
    "make", keep_first(1, [square, lambda: gp.GridGraph((3, 3, 3)), lambda: gp.datasets.l_shape(5)])
)
def test_a_colour_bar_shows_what_it_cuts_off(make):
    G = make()
    assert colour_bar(G.field(2.0).plot(vmin=0, vmax=2)).extend == "neither"
    assert colour_bar(G.field(2.0).plot(vmin=0, vmax=1)).extend == "max"
    assert colour_bar(G.field(2.0).plot(vmin=3, vmax=4)).extend == "min"
    assert colour_bar(G.field(lambda p: p.x).plot()).extend == "neither"


def test_the_title_clears_the_labels():
    G = gp.MetricGraph.from_edges([("low", "high")], pos=[(0, 0), (0, 1)])
    axes = G.plot(plt.figure(figsize=(2, 2)).add_subplot(), title="a title")
    axes.figure.canvas.draw()
    assert not axes.title.get_window_extent().overlaps(axes.texts[1].get_window_extent())


@pytest.mark.parametrize("discretization", ["nodal", "variational"])
def test_a_boundary_control_is_unrolled(discretization):
    result = square(element="P1").neumann_control(
        1e-2, potential=1, target=hill, bounds=(-0.2, 0.4), discretization=discretization
    )
    assert legend(result.plot()) == ["control"]
    axes = result.plot_controls()
    x, y = axes.lines[-1].get_data()
    np.testing.assert_allclose([x.min(), x.max(), y.min(), y.max()], [0, 4, -0.2, 0.4], atol=1e-6)
    names = [text.get_text() for text in axes.child_axes[0].get_xticklabels()]
    assert names == ["bottom", "right", "top", "left"]


def test_a_control_is_drawn_on_its_region_only():
    result = PLANE["masked"]().distributed_control(1e-3, dirichlet=0, controls=lambda p: p.x > 0.75)
    assert legend(result.plot()) == ["control"]
    paths = result.plot_controls().collections[-1].get_paths()
    assert np.vstack([path.vertices for path in paths])[:, 0].min() == pytest.approx(0.75)


def test_solids():
    G = gp.GridGraph((4, 4, 4))
    field = G.field(lambda p: p.x + p.z)
    assert G.plot().name == field.plot().name == "3d"
    flat = field.plot(y=0.5)
    assert (flat.get_title(), flat.get_xlabel(), flat.get_ylabel()) == ("y = 0.5", "x", "z")
    with pytest.raises(gp.ProblemError, match="misses the domain"):
        field.plot(z=2)
    unfolded = G.neumann_control(1e-2, potential=1, target=hill).plot_controls()
    assert len({text.get_text() for text in unfolded.texts}) == 6


@pytest.mark.parametrize(
    "make",
    [lambda: square(5), lambda: gp.GridGraph(5), lambda: gp.datasets.l_shape(5)],
    ids=["plane", "line", "network"],
)
def test_space_time_pictures(make, tmp_path):
    result = make().distributed_control(
        1e-3, target=lambda p: p.x * p.t, time=gp.TimeGrid(1, 2), discretization="space-time"
    )
    assert result.plot().get_title() == "t = 1"
    assert result.control.plot(time=0.3).get_title() == "t = 0.3"
    assert result.state.plot_mesh(time=0.3).get_title() == "t = 0.3"
    assert result.state.plot_mesh().collections
    result.animate(tmp_path / "state.gif")
    with Image.open(tmp_path / "state.gif") as film:
        assert film.n_frames == 3


def strokes(axes):
    return next(x for x in axes.collections if x.get_array() is not None)


def test_signed_values_diverge_and_zeros_are_grey():
    G = gp.datasets.l_shape(6)
    lines = strokes(G.field(lambda p: p.x - 0.2 * p.x.max()).plot())
    assert lines.norm(0.0) == 0.5
    lines = strokes(G.field(lambda p: np.maximum(p.x - p.x.mean(), 0)).plot())
    colours = lines.to_rgba(lines.get_array())
    assert (lines.get_array().mask == (colours == to_rgba(ZERO)).all(axis=1)).all()
    assert 0.2 < lines.get_array().mask.mean() < 0.8


def test_a_peak_lies_on_top_of_a_light_and_stretched_scale():
    G = gp.MetricGraph.from_networkx(nx.barabasi_albert_graph(300, 8, seed=0))
    lines = strokes(G.solve(flux={299: 1.0}, potential=3.0, intervals=2).plot())
    values = lines.get_array()
    assert values[-1] == values.max()
    assert lines.to_rgba(np.ma.median(values))[0] > 0.7
    assert lines.norm(values.max() / 30) > 0.3


def test_widths_and_marks_follow_the_data():
    G = gp.datasets.star(3).with_attributes(area=[100.0, 400.0, 900.0])
    y = G.field(1.0)
    assert set(strokes(y.plot(linewidth=[1, 2, 3])).get_linewidths()) == {1, 2, 3}
    assert len(set(strokes(y.plot(linewidth="area")).get_linewidths())) == 3
    small = strokes(y.plot(plt.subplots(3, 3)[1][0, 0])).get_linewidths()[0]
    assert small < strokes(y.plot()).get_linewidths()[0] / 2
    axes = G.neumann_control(1e-2, potential=1, target=[3.0, 2.0, -2.0], bounds=(0, None)).plot()
    idle, acting = axes.collections[-2:]
    assert legend(axes) == ["idle", "control"]
    assert idle.get_sizes()[0] < acting.get_sizes()[1] < acting.get_sizes()[0]


def test_the_usual_keywords(tmp_path):
    y = gp.datasets.star(2).solve(1.0, potential=1.0, dirichlet=0.5)
    pos = {0: (0, 0), 1: (5, 1), 2: (-5, 1)}
    axes = y.plot(pos=pos, labels={0: "hub"}, norm="log", alpha=0.5, figsize=(3, 2))
    assert ([x.get_text() for x in axes.texts], axes.figure.get_figwidth()) == (["hub"], 3)
    assert (strokes(axes).get_alpha(), axes.get_xlim()[1] > 5) == (0.5, True)
    for subject in (y, gp.datasets.star(2), square().field(1.0), square(33)):
        with pytest.raises(TypeError, match="no 'colour'; it takes .*'figsize'"):
            subject.plot(colour="red")
        subject.plot(tmp_path / "a.png")
        subject.save(tmp_path / "b.png")
        assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


def test_maps_heights_and_slices():
    axes = gp.datasets.sample("lanes").field(1.0).plot()
    assert axes.artists[0].txt_label.get_text().endswith(" m")
    raised = gp.datasets.l_shape(5).field(lambda p: p.x).plot(raised=True, label="height")
    assert raised.get_zlabel() == "height"
    raised.figure.canvas.draw()
    assert raised.zaxis.label.get_window_extent().x1 < colour_bar(raised).ax.bbox.x0
    peak = gp.GridGraph((11, 11, 11)).field(
        lambda p: np.exp(-99 * ((p.x - 0.2) ** 2 + (p.y - 0.8) ** 2 + (p.z - 0.1) ** 2))
    )
    assert peak.plot().collections[0].get_array().max() > 0.85


@pytest.mark.parametrize("intervals", [16, "exact"])
def test_modes_keep_their_signs(intervals):
    ends = [
        gp.MetricGraph.from_edges([(0, 1), (1, 2)], 1 + k * 1e-13 * np.array([1, -1]))
        .eigenmodes(2, intervals=intervals)[1][1]
        .at_vertices([0])
        for k in range(-3, 4)
    ]
    assert (np.array(ends) > 0).all()


def test_explore_keeps_labels_as_text_and_needs_no_network(tmp_path):
    G = gp.MetricGraph.from_edges([("<b>a</b>", "</script>"), ("</script>", "007")])
    r = G.dirichlet_control(0.1, potential=1, time=gp.TimeGrid(1, 4))
    figure = r.explore(tmp_path / "r.html")
    dots = figure.data[-2]
    assert dots.text == ("&lt;b&gt;a&lt;/b&gt;", "&lt;/script&gt;", "007")
    assert [step.label for step in figure.layout.sliders[0].steps] == [
        "0",
        "0.25",
        "0.5",
        "0.75",
        "1",
    ]
    np.testing.assert_array_equal(figure.frames[2].data[-2].customdata, r.state[2].at_vertices())
    assert "<script src=" not in (tmp_path / "r.html").read_text("utf-8")
    assert main(["info", "star:3", "--explore", str(tmp_path / "g.html")]) == 0
    assert (tmp_path / "g.html").stat().st_size > 10**6


@pytest.mark.parametrize("shape", [(5,), (5, 4), (3, 3, 3)])
def test_explore_on_cells(shape):
    trace = gp.GridGraph(shape).field(lambda p: 1 + p.x).explore().data[-1]
    values = np.array(trace.y if len(shape) == 1 else trace.customdata)
    assert (values.min(), values.max()) == pytest.approx((1, 2))


@pytest.mark.parametrize("scale", [{"levels": np.linspace(-0.2, 1, 7)}, {"vmin": -0.2, "vmax": 1}])
def test_panels_with_one_range_have_one_colour_map(scale):
    G = gp.GridGraph((9, 9))
    fields = [lambda p: p.x, lambda p: 1.2 * p.x - 0.2, lambda p: p.x**40]
    maps = {G.field(f).plot(**scale).collections[1].cmap.name for f in fields}
    assert maps == {"viridis"}


def test_sensors_are_marked_and_frames_may_be_left_out(tmp_path):
    r = gp.datasets.star(3).neumann_control(
        1, controls=[1], sensors={2: 1}, time=gp.TimeGrid(86400, 6)
    )
    axes = r.plot()
    assert (sorted(legend(axes)), axes.get_title()) == (["control", "sensor"], "t = 86,400")
    r.animate(tmp_path / "r.gif", every=3)
    with Image.open(tmp_path / "r.gif") as film:
        assert film.n_frames == 3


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
