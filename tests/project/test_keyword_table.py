"""The manual's table of keywords is true in every cell, and its reference leaves nothing out."""

import dataclasses
import inspect
import re

import pytest
from numpy.polynomial import Polynomial

import graphpde as gp
from tests.helpers.paths import ROOT

DOCS = ROOT / "docs"
TIME = gp.TimeGrid(1.0, 2)
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1), (0.4, 0.5)]
GRAPHS = {
    "N": gp.MetricGraph.from_edges([(0, 4), (1, 4), (2, 4), (3, 4)], pos=SQUARE),
    "G": gp.GridGraph((3, 3)),
    "M": gp.MeshGraph(
        SQUARE, [(i, (i + 1) % 4, 4) for i in range(4)], {"left": lambda p: p.x == 0}
    ),
}
#: For each graph: a part of the boundary to control, and a vertex outside that part.
PLACES = {"N": ([0, 3], 1), "G": ("left", (2, 0)), "M": ("left", 1)}
COLUMNS = {
    "Dirichlet": ("dirichlet", {}),
    "Neumann": ("neumann", {}),
    "distributed": ("distributed", {}),
    "variational Neumann": ("neumann", {"discretization": "variational"}),
    "variational distributed": ("distributed", {"discretization": "variational"}),
    "space-time distributed": ("distributed", {"discretization": "space-time", "time": TIME}),
}


def examples(graph):
    """What each entry of the first column stands for, unless it is spelled out there."""
    outlet, cubic = PLACES[graph][1], Polynomial([0, 0, 0, 0.1])
    values = {
        "beta": 0.5,
        "controls": lambda p: p.x < 0.6,
        "target": lambda p: p.y,
        "observe": lambda p: p.x < 0.6,
        "source": 0.5,
        "diffusion": 2.0,
        "potential": 2.0,
        "dirichlet": {outlet: 0.0},
        "robin": {outlet: 1.0},
        "flux": {outlet: 0.1},
        "advection": 1.0 if graph == "N" else (1.0, 0.5),
        "flow": 1.0,
        "capacity": 2.0,
        "storage": {outlet: 1.0},
        "sensors": {outlet: 0.3},
        "sensor_weight": 2.0,
        "final": 0.3,
        "final_weight": 2.0,
        "inertia": 2.0,
        "point_mass": {outlet: 1.0},
        "initial_velocity": 0.5,
        "final_velocity": 0.3,
        "reaction": cubic,
        "boundary_reaction": cubic,
        "time": TIME,
        "initial": 0.5,
        "bounds": (0, 0.02),
        "sparsity": 0.01,
        "state_bounds": (None, 0.02),
        "penalty": 1e-2,
        "outflow": {outlet: 0.1},
        "outflow_weight": 2.0,
        "control_cost": 0.01,
        "state_cost": 0.01,
        "inputs": [1.0, lambda p: p.y],
        "intervals": 3,
        "h": 0.3,
        "refine": 1,
        "barrier": 0.1,
        "preconditioner": "matching",
        "inner": "factorization",
        "restart": 30,
        "tol": 1e-6,
        "max_iterations": 100,
        "progress": False,
    }
    companions = {
        **{name: {"time": TIME} for name in ("initial", "capacity", "storage", "final", "inertia")},
        **{f"{end}_velocity": {"time": TIME, "inertia": 2.0} for end in ("initial", "final")},
        "point_mass": {"time": TIME, "inertia": 2.0},
        "final_weight": {"time": TIME, "final": values["final"]},
        "sensor_weight": {"sensors": values["sensors"]},
        "penalty": {"state_bounds": values["state_bounds"]},
        "outflow": {"dirichlet": values["dirichlet"]},
        "outflow_weight": {"dirichlet": values["dirichlet"], "outflow": values["outflow"]},
        "method": {"bounds": values["bounds"]},
        "barrier": {"bounds": values["bounds"]},
    }
    return values, companions


def keywords_of(entry, graph):
    values, companions = examples(graph)
    name, _, value = entry.partition("=")
    more = {"time": TIME} if "p.t" in value else companions.get(name, {})
    return {name: eval(value, {"gp": gp}) if value else values[name], **more}


def solve(graph, column, keywords):
    kind, own = COLUMNS[column]
    plain = {"beta": 1.0, "potential": 1.0, "target": lambda p: 1 + p.x * p.y + p.y**3}
    if graph == "N":
        plain["target"] = [1.0, 2.0, 1.5, 3.0]
    if kind != "distributed":
        plain["controls"] = PLACES[graph][0]
    if graph == "N" and "h" not in keywords:
        plain["intervals"] = 2
    return GRAPHS[graph].control_problem(kind, **plain | own | keywords).solve()


def read_table():
    lines = (DOCS / "keywords.md").read_text("utf-8").splitlines()
    header, _, *rows = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in lines if line[:1] == "|"
    )
    return [
        (re.findall(r"`(.*?)`", row[0]), dict(zip(header[1:], row[1:], strict=True)))
        for row in rows
    ]


TABLE = read_table()


@pytest.mark.parametrize(("entries", "cells"), TABLE, ids=[row[0][0] for row in TABLE])
def test_each_cell(entries, cells):
    """A row's keywords work together where it says so, and elsewhere each one is refused."""
    assert cells.keys() == COLUMNS.keys()
    for column, cell in cells.items():
        allowed = {"all": list(GRAPHS), "–": []}.get(cell, cell.split())
        assert set(allowed) <= GRAPHS.keys()
        for graph in GRAPHS:
            each = [keywords_of(entry, graph) for entry in entries]
            if graph in allowed:
                together = {name: value for own in each for name, value in own.items()}
                assert solve(graph, column, together).residual <= 1e-6, (column, graph)
                continue
            for keywords in each:
                with pytest.raises(gp.ProblemError):
                    solve(graph, column, keywords)


#: These change how the optimum is found, and not the optimum.
OF_THE_METHOD = {"method", "barrier", "solver", "preconditioner", "inner", "restart"}
OF_THE_METHOD |= {"tol", "max_iterations", "progress"}


@pytest.mark.campaign
@pytest.mark.parametrize(("entries", "cells"), TABLE, ids=[row[0][0] for row in TABLE])
def test_no_keyword_of_the_problem_is_ignored(entries, cells):
    for entry in entries:
        name = entry.partition("=")[0]
        if name in OF_THE_METHOD:
            continue
        for column, cell in cells.items():
            for graph in {"all": list(GRAPHS), "–": []}.get(cell, cell.split()):
                keywords = keywords_of(entry, graph)
                others = {key: value for key, value in keywords.items() if key != name}
                if name == "time":
                    keywords["time"] = dataclasses.replace(keywords["time"], end=2.0)
                    others["time"] = TIME if entry == "time" else gp.TimeGrid(2.0, 2)
                change = solve(graph, column, keywords).objective
                change -= solve(graph, column, others).objective
                assert abs(change) > 1e-9, (name, column, graph)


@pytest.mark.parametrize(
    ("common", "name", "values"),
    [
        ({}, "method", ["newton", "interior-point"]),
        ({"method": "interior-point"}, "barrier", [None, 0.1, 0.5]),
        ({}, "solver", ["reduced", "direct", "minres", "gmres"]),
        ({"solver": "reduced"}, "preconditioner", ["auto", "jacobi", None]),
        ({"solver": "gmres"}, "preconditioner", ["simple", "two-term", "matching", "permuted"]),
        ({"solver": "minres"}, "inner", ["factorization", "amg"]),
        ({"solver": "gmres"}, "restart", [None, 4]),
        ({}, "tol", [1e-3, 1e-10]),
    ],
)
def test_no_keyword_of_the_method_is_ignored(common, name, values):
    problem = gp.GridGraph((25, 25)).control_problem(
        "distributed", beta=1e-2, dirichlet=0, bounds=(0, 3), **common
    )
    results = [problem.solve(**{name: value}) for value in values]
    assert len({result.history for result in results}) == len(values)
    assert [r.objective for r in results] == pytest.approx(
        [results[0].objective] * len(values), 1e-3
    )


def test_limits_and_bars_are_not_ignored(capsys):
    with pytest.raises(gp.ConvergenceError):
        solve("G", "distributed", {"max_iterations": 1, "solver": "minres"})
    for progress in True, False:
        solve("G", "distributed", {"progress": progress})
        assert bool(capsys.readouterr().err) == progress


def test_the_table_has_every_keyword():
    listed = {entry.partition("=")[0] for entries, _ in TABLE for entry in entries}
    keywords = inspect.signature(GRAPHS["N"].control_problem).parameters
    assert listed | {"kind", "discretization"} == set(keywords)


#: Members without an underscore that serve the package itself.
INTERNAL = {"topology", "equation", "function", "space", "from_values"}


def public_members(thing):
    return {name for name in dir(thing) if not name.startswith("_")} - INTERNAL


def reference():
    """For each heading of the API reference, the words that it has in code spans."""
    sections = re.split(r"^## ", (DOCS / "api.md").read_text("utf-8"), flags=re.M)[1:]
    return {
        section.split("\n")[0]: set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", section))))
        for section in sections
    }


def test_the_reference_has_every_name():
    assert {*gp.__all__, *gp.datasets.__all__} <= reference()["The package"]


def test_the_reference_has_every_member():
    timed = solve("G", "distributed", {"time": TIME})
    whole = solve("G", "space-time distributed", {})
    things = {
        "MetricGraph": [GRAPHS["N"]],
        "GridGraph and MeshGraph": [GRAPHS["G"], GRAPHS["M"]],
        "ControlProblem": [timed.problem],
        "ControlResult": [timed, whole],
        "Field": [timed.state[0]],
        "TimeField": [timed.state, timed.control, whole.state],
        "TimeGrid": [TIME],
        "Fit": [gp.datasets.star(2).fit("potential", potential=1, source=1, target=2)],
        "Sweep": [gp.sweep(timed.problem)],
    }
    parents = {"GridGraph and MeshGraph": GRAPHS["N"], "TimeField": timed.state[0]}
    sections = reference()
    for heading, objects in things.items():
        for thing in objects:
            own = public_members(thing) - public_members(parents.get(heading))
            assert own <= sections[heading], heading
    attributes = inspect.getdoc(gp.ExtendedGraph).split("----------\n")[1]
    names = re.findall(r"\w+", " ".join(re.findall(r"^(\S.*) :", attributes, re.M)))
    assert set(names) <= sections["ExtendedGraph"]
