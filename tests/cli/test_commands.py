import json
import subprocess
import sys

import numpy as np
import pytest

import graphpde as gp
from graphpde.cli import main
from tests.helpers.paths import ROOT


def test_control_as_json(capsys):
    words = "control minnesota --beta 1e-3 --potential 1 --source 0.5 --controls every:4"
    assert main([*words.split(), "--intervals", "32", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["objective"] == pytest.approx(119.931388, rel=1e-7)
    assert report["controls"][:2] == [0, 4]


def test_a_summary_and_a_picture(capsys, tmp_path):
    words = "control star:5 --beta 1e-2 --potential 1 --controls 1,2 3 --bounds -1e-3 1 --raised"
    assert main([*words.split(), "--plot", str(tmp_path / "state.png")]) == 0
    assert "3 at a bound" in capsys.readouterr().out
    assert (tmp_path / "state.png").read_bytes().startswith(b"\x89PNG")


def test_info(capsys):
    assert main(["info", "minnesota:geodesic", "--json"]) == 0
    out, err = capsys.readouterr()
    assert (json.loads(out)["components"], json.loads(out)["n_edges"]) == (2, 3299)
    assert err.startswith("graphpde: warning: contracted 4 edges")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("info minesota", 2, "did you mean 'minnesota'"),
        ("info star:1,2", 2, "takes leaves"),
        ("info star:x", 2, "whole number"),
        ("info facebook", 2, "GRAPHPDE_DATA"),
        ("control star", 2, "--beta"),
        ("control star --beta -1e-3", 2, "0 or more"),
        ("control star --beta 1 --controls 99", 2, "no such vertex"),
        ("control star --beta 1 --plot nowhere/a.png", 2, "no folder"),
        ("control star --beta 1 --plot a.txt", 2, ".png"),
        ("control star --beta 1 --raised", 2, "--plot"),
        ("control l_shape --beta 1 --potential 1 --max-iterations 1", 1, "unconverged"),
    ],
)
def test_errors_take_one_line(capsys, words, status, message):
    assert main(words.split()) == status
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_the_main_job_imports_nothing_heavy():
    program = (
        "import sys, graphpde as gp; gp.datasets.star().dirichlet_control(1).state.values;"
        "print(*{'networkx', 'igraph', 'matplotlib', 'numba', 'pyamg', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


PIPES = str(ROOT / "datasets/samples/village_pipes.csv")


def test_solve_on_a_file(capsys, tmp_path):
    words = ["solve", PIPES, "--dirichlet", "Reservoir=1", "Hill Farm=0", "--diffusion", "diameter"]
    assert main([*words, "--simplify", "--json", "--output", str(tmp_path / "y.gpde")]) == 0
    report = json.loads(capsys.readouterr().out)
    y = gp.read_graph(PIPES).solve(dirichlet={"Reservoir": 1, "Hill Farm": 0}, diffusion="diameter")
    assert report["state"] == pytest.approx(y.at_vertices(report["vertices"]))
    assert gp.load(tmp_path / "y.gpde").integral() == pytest.approx(y.integral())


def test_control_on_a_file_with_coordinates(capsys, tmp_path):
    nodes = PIPES.replace("pipes", "nodes")
    words = [
        "control",
        PIPES,
        "--nodes",
        nodes,
        "--beta",
        "1",
        "--potential",
        "1e-6",
        "--flux",
        "Dairy=-0.01",
    ]
    assert main([*words, "--bounds", "none", "2", "--output", str(tmp_path / "r.csv")]) == 0
    assert (
        (tmp_path / "r.csv").read_text("utf-8-sig").startswith("vertex,x,y,state,adjoint,control")
    )
    assert main([*words, "--output", nodes]) == 2
    assert "is the input" in capsys.readouterr().err


def test_a_mesh_that_cannot_resolve_the_state_is_pointed_out(caplog):
    G = gp.read_graph(PIPES)
    G.solve(potential=1, dirichlet=1, h=0.25)
    G.solve(potential=1e-4, dirichlet=1)
    assert not caplog.text
    G.solve(potential=1, dirichlet=1)
    assert "h=0.25" in caplog.text


def test_other_kinds_on_a_grid(capsys):
    words = "control grid:9,9 --kind neumann --controls top right --beta 1e-2 --sparsity 1e-3"
    assert main(f"{words} --dirichlet left=0 --reaction 0 0 0 1 --json".split()) == 0
    expected = gp.GridGraph((9, 9)).neumann_control(
        1e-2,
        sparsity=1e-3,
        controls=["top", "right"],
        dirichlet={"left": 0},
        reaction=np.polynomial.Polynomial([0, 0, 0, 1]),
    )
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(expected.objective)


def test_real_terms_have_options(capsys, tmp_path):
    table = tmp_path / "pipes.csv"
    table.write_text("source,target,length,q,area\nw,f,2,3,0.5\nf,a,1,1,0.2\nf,b,3,2,0.4\n")
    G = gp.read_graph(table)
    words = [
        str(table),
        *[
            "--flow",
            "q",
            "--diffusion",
            "0",
            "--capacity",
            "area",
            "--storage",
            "b=2",
            "--time",
            "1",
            "3",
        ],
    ]
    pipes = {"flow": "q", "diffusion": 0, "capacity": "area", "storage": {"b": 2}}
    pipes["time"] = gp.TimeGrid(1, 3)

    assert (
        main(
            ["solve", *words, *["--flux", "w=1", "--reaction", "2=area", "--record", "b", "--json"]]
        )
        == 0
    )
    y = G.solve(**pipes, flux={"w": 1}, reaction={2: "area"})
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["state"], y.at_vertices(["b"]))

    goals = "--sensors a=1,,2 --sensor-weight 3 --final 1 --final-weight 2 --json"
    assert main(["control", *words, *f"--kind neumann --controls w --beta 1 {goals}".split()]) == 0
    r = G.neumann_control(
        1,
        controls=["w"],
        sensors={"a": [1, np.nan, 2]},
        sensor_weight=3,
        final=1,
        final_weight=2,
        **pipes,
    )
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(r.objective)


def test_the_least_effort_at_a_new_vertex(capsys):
    words = (
        "control l_shape:5 --split p=0.2,0.01 --controls p --kind neumann --beta 0 --potential 1"
    )
    words += " --target none --control-cost 1 --bounds 0 none --state-bounds 0.1 none --json"
    assert main(words.split()) == 0
    assert json.loads(capsys.readouterr().out)["controls"] == ["p"]


def test_powers_of_an_attribute_and_a_pulse(capsys):
    words = "solve sample:pyramidal --diffusion 0.5*diameter^2 --capacity 3e-5*diameter --time 3 3"
    assert main([*words.split(), "--flux", "1=0,0.1,0", "--json"]) == 0
    G = gp.datasets.sample("pyramidal")
    d = G.edge_attributes["diameter"]
    y = G.solve(
        diffusion=0.5 * d**2, capacity=3e-5 * d, flux={1: [0, 0.1, 0]}, time=gp.TimeGrid(3, 3)
    )
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["state"], y.at_vertices())


def test_simplify_is_refused_beside_data_at_the_vertices(capsys):
    words = ["solve", str(gp.datasets.sample_path("mains.inp")), "--potential", "1"]
    assert main([*words, "--source", "elevation", "--simplify"]) == 2
    assert "'elevation' is a vertex attribute" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("module", "words"),
    [("plotly.graph_objects", ["--explore", "r.html"]), ("geopandas", ["--output", "r.gpkg"])],
)
def test_a_missing_extra_is_named_before_any_file_is_written(
    module, words, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(gp.ControlProblem, "solve", None)
    assert main(["control", "sample:town", "--beta", "1", "--plot", "r.png", *words]) == 2
    assert "pip install" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
