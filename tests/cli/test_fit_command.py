"""The command ``graphpde fit``: the times in a table, and steps that suit the accuracy."""

import json

import numpy as np
import pandas as pd
import pytest

import graphpde as gp
from graphpde.cli import main

G = gp.MetricGraph.from_edges([("works", "tee"), ("tee", "east"), ("tee", "west")], [1, 1, 2])
WORDS = ["--flux", "works=1", "--potential", "0.25", "--intervals", "2", "--fit", "potential"]


@pytest.fixture(scope="module")
def truth():
    time = gp.TimeGrid(10, 2000, order=2)
    return G.solve(potential=0.5, flux={"works": 1}, intervals=2, time=time).to_pandas()


@pytest.fixture
def run(tmp_path, capsys):
    def run(table, *words, suffix=".csv"):
        G.save(tmp_path / "g.gpde")
        path = tmp_path / f"lab{suffix}"
        (table.to_csv if suffix == ".csv" else table.to_excel)(path, index=False)
        files = [str(tmp_path / "g.gpde"), "--readings", str(path)]
        assert main(["fit", *files, *WORDS, *words, "--json"]) == 0
        out, err = capsys.readouterr()
        return json.loads(out), err

    return run


def noisy(table):
    return table[["east", "west"]] + np.random.default_rng(0).normal(0, 1e-4, (len(table), 2))


@pytest.mark.parametrize("rows", [slice(200, None, 200), [37, 260, 260, 811, 1203, 1999]])
def test_the_steps_are_short_enough_for_the_error_that_is_printed(rows, truth, run):
    report, err = run(noisy(truth.iloc[rows]).reset_index(), "capacity")
    for row, factor in zip(report["factors"], [2, 1], strict=True):
        assert abs(row["factor"] - factor) < 3 * row["error"] < 5e-3
    assert not err


def test_steps_that_are_given_are_kept_with_a_warning(truth, run):
    report, err = run(noisy(truth.iloc[200::200]).reset_index(), "capacity", "--time", "10", "10")
    assert len(report["times"]) == 11
    assert "10 steps are too long" in err


@pytest.mark.parametrize(
    ("columns", "start", "suffix"),
    [
        ({"TIME": "%Y-%m-%d %H:%M:%S"}, None, ".csv"),
        ({"Timestamp": "%d.%m.%Y %H:%M:%S"}, "2030-01-31 23:59:55", ".csv"),
        ({"Date": "%m/%d/%Y", "Time": "%I:%M:%S %p"}, "23:59:55", ".csv"),
        ({"time": "%H:%M:%S"}, "23:59:55", ".csv"),
        ({"logged": None}, None, ".xlsx"),
    ],
)
def test_a_loggers_dates_and_clock_times(columns, start, suffix, truth, run):
    table = noisy(truth.iloc[400 if start else 0 :: 200]).rename(columns=str.upper)
    dates = pd.Timestamp("2030-01-31 23:59:55") + pd.to_timedelta(table.index, "s")
    for k, (name, form) in enumerate(columns.items()):
        table.insert(k, name, dates.strftime(form) if form else dates)
    report, err = run(table, *(["--start", start] if start else []), suffix=suffix)
    assert report["factors"][0]["factor"] == pytest.approx(2, rel=1e-3)
    assert ("since the first reading" in err) == (start is None)
