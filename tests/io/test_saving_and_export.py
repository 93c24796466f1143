import csv
import datetime
import io
import itertools
import json
import zipfile

import meshio
import numpy as np
import pytest

import graphpde as gp
from tests.helpers.paths import ROOT, SAVED

LABELS = [
    "=1+1",
    "$x$",
    ("a", (1, None)),
    7,
    "7",
    2.5,
    frozenset([1]),
    datetime.date(2020, 1, 2),
    "é",
]


@pytest.fixture
def graph():
    attributes = {"tags": [{"$a": [1, (2,)]}, None, np.inf, *"abcde"], 3: np.arange(8)}
    pos = dict(zip(LABELS, np.random.default_rng(0).random((9, 2)), strict=True))
    with pytest.warns(gp.GraphWarning):
        G = gp.MetricGraph.from_edges(
            itertools.pairwise(LABELS), [1, 2, 3, 1, 2, 1, 0, 2], pos, attributes=attributes
        )
    return G.simplify(keep=LABELS[:5] + LABELS[6:])


@pytest.fixture
def result(graph):
    return graph.dirichlet_control(
        0.1,
        controls=["=1+1", "é"],
        potential=lambda p: 1 + p.x,
        target=lambda p: p.y,
        bounds=(None, {"é": 0.2}),
        dirichlet={7: 0.5},
        robin={"7": 2},
        h=0.4,
        preconditioner=lambda r: r,
    )


def test_a_graph_comes_back_whole(graph, tmp_path):
    graph.save(tmp_path / "g.gpde")
    for G in (gp.load(tmp_path / "g.gpde"), gp.read_graph(tmp_path / "g.gpde")):
        assert repr((G.edges, G.notes, G.boundary)) == repr(
            (graph.edges, graph.notes, graph.boundary)
        )
        assert repr(G.edge_attributes) == repr(graph.edge_attributes)
        assert G.field(lambda p: p.x).values.tolist() == graph.field(lambda p: p.x).values.tolist()
        assert G.field(1).at_vertices(LABELS[7])[0] == 1  # the label of a contracted vertex


def test_a_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "r")
    loaded = gp.load(tmp_path / "r")
    for name in ("controls", "objective", "residual", "history", "solver"):
        assert getattr(loaded, name) == getattr(result, name)
    for name in ("control", "active", "state", "adjoint"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(result, name))
    np.testing.assert_array_equal(loaded.state.flux(), result.state.flux())
    again = loaded.problem.solve(beta=1.0)
    assert again.objective == pytest.approx(result.problem.solve(beta=1.0).objective, rel=1e-13)
    turned = loaded.problem.solve(controls=result.controls[::-1])
    np.testing.assert_allclose(turned.control[::-1], result.control)
    with pytest.raises(gp.ProblemError, match="pass potential= again"):
        loaded.problem.replace(intervals=3)


def test_exact_solutions_and_their_sums(knot, tmp_path):
    result = knot.dirichlet_control(0.1, potential=2, intervals="exact")
    result.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").adjoint.at(2, 0.3) == result.adjoint.at(2, 0.3)
    gap = 2 + result.state - knot.field(lambda p: p.s)
    gap.save(tmp_path / "f.gpde")
    assert gp.load(tmp_path / "f.gpde").norm("H1") == gap.norm("H1")


def test_a_failed_save_leaves_the_earlier_file(graph, tmp_path, monkeypatch):
    path = tmp_path / "g.gpde"
    graph.save(path)
    before = path.read_bytes()
    with pytest.raises(gp.GraphError, match="cannot be saved"):
        gp.MetricGraph.from_edges([(object(), 1)]).save(path)

    def full_disk(*_, **__):
        raise OSError("no space left")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        gp.datasets.star().save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def altered(path, name, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return io.BytesIO(copy.getvalue())


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def test_bad_saved_files(knot, tmp_path):
    knot.save(path := tmp_path / "g.gpde")
    for file, message in [
        (
            altered(path, "graphpde.json", lambda x: x.replace(b'"version":', b'"version":9')),
            "upgrade",
        ),
        (altered(path, "graphpde.json", lambda x: b"[" * 10**5), "damaged"),
        (altered(path, "0.npy", lambda x: npy(np.arange(6, dtype=object))), "pickle"),
        (altered(path, "0.npy", lambda x: npy(np.arange(6) + 9)), "edges do not fit"),
        (
            altered(
                path, "0.npy", lambda x: x.replace(b"(6,), }" + b" " * 12, b"(1000000000000,), }")
            ),
            "damaged",
        ),
        (io.BytesIO(path.read_bytes()[:-40]), "truncated"),
        (io.BytesIO(b"1 2\n"), "read_graph"),
    ]:
        with pytest.raises(gp.GraphError, match=message):
            gp.load(file)


def test_to_networkx_and_igraph(result):
    graph, other = result.to_networkx(), result.to_igraph()
    assert graph.nodes["é"]["control"] == result.control[1] == graph.nodes["é"]["state"]
    assert "control" not in graph.nodes[7]
    assert other.vs["adjoint"] == result.adjoint.at_vertices().tolist()
    assert np.dot(other.es["state"], other.es["length"]) == pytest.approx(result.state.integral())
    assert result.state.to_networkx("heat").nodes[7]["heat"] == 0.5


def test_csv_keeps_formulas_as_text(result, tmp_path):
    result.export(tmp_path / "v.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "v.csv").read_text("utf-8-sig"))))
    assert [row["vertex"] for row in rows[:2]] == ["'=1+1", "$x$"]
    assert [float(row["adjoint"]) for row in rows] == result.adjoint.at_vertices().tolist()
    assert [row["control"] for row in rows[:2]] == [str(result.control[0]), ""]
    result.state.export(tmp_path / "e.csv", "y", along_edges=True)
    rows = list(csv.DictReader(io.StringIO((tmp_path / "e.csv").read_text("utf-8-sig"))))
    np.testing.assert_allclose(
        [float(r["y"]) for r in rows if r["edge"] == "2"], result.state.on_edge(2)
    )


def test_geojson_and_vtk(tmp_path):
    G = gp.read_graph(ROOT / "datasets/samples/lanes.geojson")
    height = G.field(lambda p: p.y, intervals=200)
    height.export(tmp_path / "y.geojson", "y")
    first = json.loads((tmp_path / "y.geojson").read_text())["features"][0]["properties"]
    assert (first["name"], len(first["y_values"])) == ("High Street", 201)
    with pytest.warns(gp.GraphWarning, match="7 Point"):
        np.testing.assert_allclose(gp.read_graph(tmp_path / "y.geojson").lengths, G.lengths)
    for name in ("y.vtu", "y.vtk"):
        height.export(tmp_path / name, "y")
        mesh = meshio.read(tmp_path / name)
        np.testing.assert_allclose(mesh.point_data["y"], mesh.points[:, 1], atol=1e-5)
        drawn = np.linalg.norm(np.diff(mesh.points[mesh.cells[0].data], axis=1), axis=2).sum()
        assert drawn == pytest.approx(G.topology.curves.lengths(False).sum())


def test_bad_exports(knot, tmp_path):
    for call, message in [
        (lambda: knot.field(1).export(tmp_path / "a.xlsx"), "'.csv'"),
        (lambda: knot.field(1).export(tmp_path / "a.geojson"), "coordinates"),
        (lambda: knot.field(1).save(tmp_path / "a.csv"), "export"),
    ]:
        with pytest.raises(gp.GraphError, match=message):
            call()
    assert not list(tmp_path.iterdir())
    knot.field(1).export(tmp_path / "laid_out.vtu")
    assert (meshio.read(tmp_path / "laid_out.vtu").point_data["value"] == 1).all()


@pytest.mark.parametrize("edges", [1, 2, 3])
def test_distributed_control_on_very_few_edges(edges, tmp_path):
    result = gp.datasets.star(edges).distributed_control(1e-2, potential=1)
    result.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").problem.solve().objective == pytest.approx(result.objective)


PATH = gp.MetricGraph.from_edges([("a", "b"), ("b", "c")], [1.0, 2.0])
STEPS = gp.TimeGrid(1, 4)


@pytest.mark.parametrize(
    ("keywords", "changes"),
    [
        ({}, {"sensors": {"b": 3}}),
        ({}, {"target": None, "outflow": {"c": 1}, "dirichlet": {"c": 0}}),
        ({"target": 1}, {"sensors": {"b": 3}}),
        ({"sensors": {"b": 3}}, {"sensors": None}),
        ({"sensors": {"b": 3}, "sensor_weight": 4}, {"sensors": {"c": 2}}),
        ({"time": STEPS}, {"final": 2}),
        ({"time": STEPS, "final": 2}, {"final": None}),
        ({"time": STEPS}, {"time": None}),
        ({"time": STEPS}, {"time": gp.TimeGrid(1, 4, periodic=True)}),
        ({"time": STEPS}, {"inertia": 1}),
        ({"time": STEPS, "inertia": 1}, {"inertia": None}),
    ],
)
def test_defaults_follow_a_change_after_loading_as_before(keywords, changes, tmp_path):
    result = PATH.neumann_control(0.1, controls=["a"], potential=1, **keywords)
    expected = result.problem.solve(**changes).objective
    for _ in range(2):
        result.save(tmp_path / "r.gpde")
        result = gp.load(tmp_path / "r.gpde")
        assert result.problem.solve(**changes).objective == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("keywords", "before", "after"),
    [
        ({"target": lambda p: np.sin(5 * p.t)}, {}, {"order": 2}),
        ({"target": lambda p: np.sin(5 * p.t)}, {"order": 2, "periodic": True}, {"order": 2}),
        ({"source": lambda p: np.sin(5 * p.t), "inertia": 1}, {"order": 2}, {}),
    ],
)
def test_saved_samples_are_not_taken_for_those_at_other_times(keywords, before, after, tmp_path):
    time = gp.TimeGrid(1, 4, **before)
    PATH.neumann_control(0.1, potential=1, time=time, **keywords).save(tmp_path / "r.gpde")
    with pytest.raises(gp.ProblemError, match="to change the grid, pass it again"):
        gp.load(tmp_path / "r.gpde").problem.solve(time=gp.TimeGrid(1, 4, **after))


@pytest.mark.parametrize("G", [gp.GridGraph((5, 5)), gp.datasets.l_shape(6)])
@pytest.mark.parametrize("data", [lambda p: 0.1 + p.x + p.y, lambda p: 0.1 + (p.x > 0.5)])
@pytest.mark.parametrize("name", ["bounds", "control_cost"])
def test_saved_values_do_not_move_to_other_controls(name, data, G, tmp_path):
    left, right = (
        [v for v, x in zip(G.vertices, G.positions[:, 0], strict=True) if x == side][:2]
        for side in (G.positions[:, 0].min(), G.positions[:, 0].max())
    )
    for given in 0.1, data:
        keywords = {name: (None, given) if name == "bounds" else given}
        result = G.neumann_control(1e-2, potential=1, controls=left, **keywords)
        result.save(tmp_path / "r.gpde")
        loaded = gp.load(tmp_path / "r.gpde").problem
        if callable(given):
            with pytest.raises(gp.ProblemError, match=r"other controls|no control"):
                loaded.solve(controls=right)
        again = loaded.solve(controls=right, **keywords if callable(given) else {})
        assert again.objective == pytest.approx(result.problem.solve(controls=right).objective)


def test_another_discretization_asks_for_the_functions_again(tmp_path):
    def loaded(**keywords):
        result = gp.GridGraph((5, 5)).distributed_control(1e-2, potential=1, **keywords)
        result.save(tmp_path / "r.gpde")
        return gp.load(tmp_path / "r.gpde").problem

    with pytest.warns(gp.GraphWarning, match="on the mesh were saved for 'target'"):
        loaded(target=lambda p: np.sin(3 * p.x)).solve(discretization="variational")
    with pytest.raises(gp.ProblemError, match="robin was saved"):
        loaded(robin=lambda p: 1 + p.x**2).solve(discretization="variational")
    loaded(target=2).solve(discretization="variational")


def test_saved_systems_and_plug_flows_of_format_version_3():
    control = gp.load(SAVED / "system-3.gpde")
    again = control.state.system.solve(gp.TimeGrid(4, 4, order=2))
    assert again["I"].values == pytest.approx(control.state["I"].values)
    dosed = gp.load(SAVED / "plug-flow-3.gpde")
    assert dosed.problem.solve().objective == pytest.approx(dosed.objective, rel=1e-7)
