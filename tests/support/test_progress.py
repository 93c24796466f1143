"""Long solves show their progress."""

import json

import pytest

import graphpde as gp
from graphpde import TimeGrid
from graphpde.cli import main


def test_progress(knot, capsys):
    knot.dirichlet_control(0.1, potential=1)
    assert not capsys.readouterr().err
    knot.dirichlet_control(0.1, potential=1, progress=True)
    assert "residual" in capsys.readouterr().err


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
