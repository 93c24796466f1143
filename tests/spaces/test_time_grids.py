"""The times of a grid, and the grids that are refused."""

import numpy as np
import pytest

import graphpde as gp
from graphpde import TimeGrid
from graphpde.cli import main


def test_times_are_the_nearest_numbers():
    assert TimeGrid(1, 10).times.tolist() == [k / 10 for k in range(11)]


@pytest.mark.parametrize("arguments", [(0, 5), (np.nan, 5), (1, 0), (1, 2.5), (1, 5, "simpson")])
def test_bad_time_grids(arguments):
    with pytest.raises(gp.ProblemError):
        TimeGrid(*arguments)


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
