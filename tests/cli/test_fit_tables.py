"""The command ``graphpde fit`` reads tables of readings as people save them."""

import json

import numpy as np
import pandas as pd
import pytest

from graphpde.cli import main
from tests.helpers.readings import TIME, G, readings

STEADY = pd.Series(readings(potential=1.2), name="chlorine (mg/L)").rename_axis("node")
TRACES = pd.DataFrame(readings(potential=1.2, time=TIME), pd.Index(TIME.times, name="time (h)"))
LONG = TRACES.rename_axis(columns="Sensor").stack().rename("Reading").reset_index()
TABLES = {
    "two columns": STEADY.to_csv(),
    "no header": STEADY.to_csv(header=False, sep="\t"),
    "running number": STEADY.reset_index().to_csv(),
    "unnamed index": STEADY.rename_axis(None).to_csv(),
    "one row": STEADY.to_frame().T.to_csv(index=False),
    "european": "\ufeffMessungen\r\n" + STEADY.to_csv(sep=";", decimal=",", lineterminator="\r\n"),
    "wide": TRACES.to_csv(),
    "unnamed times": TRACES.rename_axis(None).to_csv(),
    "gaps": TRACES.mask(np.eye(21, 6, -3) > 0)
    .drop(TIME.times[[0, 7]])
    .to_csv(sep=";", decimal=","),
    "long": LONG.sample(frac=0.7, random_state=0).assign(unit="mg/L").to_csv(index=False),
}
WORDS = [
    "--fit",
    "potential",
    "--potential",
    "0.4",
    "--flux",
    "in=1",
    "--intervals",
    "4",
    "--robin",
    "out=0.5",
    "end=1",
]


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_the_command_reads_tables_as_people_save_them(table, tmp_path, capsys):
    G.save(graph := tmp_path / "g.gpde")
    (path := tmp_path / "readings.csv").write_bytes(table.encode())
    files = ["--output", str(tmp_path / "f.csv"), "--plot", str(tmp_path / "f.png")]
    assert main(["fit", str(graph), "--readings", str(path), *WORDS, *files, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["factors"][0]["factor"] == pytest.approx(3, rel=1e-5)
    assert pd.read_csv(tmp_path / "f.csv")["factor"][0] == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize(
    ("table", "more", "message"),
    [
        ("node,value\na,1\nx,2\n", [], "line 3: the graph has no vertex 'x'"),
        ("node,value\na,1\nb,<0.1\n", [], "line 3: the reading '<0.1' is not a number"),
        ("node,value\na,1\na,2\n", [], "line 3: 'a' has a reading already"),
        ("t,a\n0.5,1\n1.7,2\n", ["--time", "1", "2"], "line 3: the time 1.7 lies outside"),
        ("t,a\n", [], "a header, but no readings"),
        ("t,a,b\n1,,\n", [], "all of its readings are blank"),
        ("t,a\n1,1\n,2\n", [], "line 3: this reading has no time"),
        ("t,a\n08:00,1\nnoon,2\n", [], "line 3: 'noon' is no clock time"),
        ("t,x,z\n1,0.1,0.2\n2,0.3,0.4\n", [], "no vertex 'x'"),
        ("t,a\n08:00,1\n09:00,2\n", ["--start", "2030-01-01"], "must be written as its times"),
    ],
)
def test_the_command_names_a_bad_row(table, more, message, tmp_path, capsys):
    G.save(graph := tmp_path / "g.gpde")
    (path := tmp_path / "readings.csv").write_text(table)
    assert main(["fit", str(graph), "--sensors", str(path), *WORDS, *more]) == 2
    assert message in capsys.readouterr().err
