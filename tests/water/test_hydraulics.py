"""The bridge to EPANET, against EPANET's own water quality with short steps."""

import io
import json
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphpde as gp
from graphpde.cli import main

wntr = pytest.importorskip("wntr")

DAY = 86400
TEXT = """
[JUNCTIONS]
1 0 0
2 0 4 1
3 0 3 1
4 0 -1
5 0 2
[RESERVOIRS]
Works 10
[TANKS]
Tower 30 3 0 9 8 0
[PIPES]
a 1 2 400 200 110
b 2 3 700 100 110
c 3 Tower 200 150 110
d 4 3 150 100 110
e 2 3 900 150 110
[PUMPS]
pump Works 1 HEAD 1
[VALVES]
valve 3 5 100 TCV 1
[CURVES]
1 12 28
[PATTERNS]
1 0.3 0.6 1.8 1.4
[CONTROLS]
LINK pump CLOSED AT TIME 5:07
LINK pump OPEN AT TIME 8:33
[QUALITY]
Works 1
Tower 0.5
3 0.2
[REACTIONS]
Global Bulk -1
Global Wall -0.3
Tank Tower -2
[TIMES]
Duration 12:00
Hydraulic Timestep 0:05
[OPTIONS]
Units LPS
Quality Chlorine mg/L
[END]
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.inp").write_text(TEXT)
    return wntr.network.WaterNetworkModel("small.inp")


def from_text(old="", new="", **more):
    return gp.hydraulics(io.StringIO(TEXT.replace(old, new)), **more)


def error_against_epanet(model, state, unit=1000):
    """Return the greatest relative mean error at a node, over EPANET's five-minute means."""
    options = model.options
    options.time.quality_timestep, options.time.report_timestep = 10, 20
    options.quality.tolerance = 1e-5
    fine = unit * wntr.sim.EpanetSimulator(model).run_sim().node["quality"].iloc[1:]
    means = fine.to_numpy().reshape(-1, 15, fine.shape[1]).mean(axis=1)
    return abs(state.at_vertices(fine.columns)[1:] - means).mean(axis=0).max() / means.max()


class TestAgainstEpanet:
    def test_chlorine_with_bulk_wall_and_tank_rates(self, model):
        W = gp.hydraulics(model)
        assert W.taps == ["2", "3", "5"]
        assert W.graph.n_vertices == 7
        assert error_against_epanet(model, W.graph.solve(**W.chemical())) < 0.005

    @pytest.mark.parametrize(
        ("node", "kind", "strength"),
        [
            ("4", "CONCEN", 3e-3),
            ("2", "MASS", 1e-5),
            ("1", "FLOWPACED", 1e-3),
            ("Works", "CONCEN", 2e-3),
            ("Works", "MASS", 2e-5),
            ("Works", "FLOWPACED", 2e-3),
        ],
    )
    def test_sources_with_patterns(self, model, node, kind, strength):
        model.add_pattern("source", [1, 0.2, 0, 1.5, 1])
        model.add_source("source", node, kind, strength, "source")
        model.options.time.pattern_start = 3600
        W = gp.hydraulics(model)
        assert error_against_epanet(model, W.graph.solve(**W.chemical())) < 0.01

    def test_age_with_initial_values(self, model):
        model.options.quality.parameter = "AGE"
        model.get_node("Tower").initial_quality = 7200
        W = gp.hydraulics(model)
        assert error_against_epanet(model, W.graph.solve(**W.age()), 1) < 0.005

    @pytest.mark.parametrize("node", ["Works", "Tower", "2"])
    def test_a_trace(self, model, node):
        W = gp.hydraulics(model)
        model.options.quality.parameter, model.options.quality.trace_node = "TRACE", node
        assert error_against_epanet(model, W.graph.solve(**W.trace(node)), 1) < 0.01

    def test_a_tank_with_a_volume_curve(self, model):
        model.add_curve("cone", "VOLUME", [(0, 0), (2, 20), (4, 100), (9, 500)])
        model.get_node("Tower").vol_curve_name = "cone"
        W = gp.hydraulics(model)
        assert W.chemical()["storage"]["Tower"][0] == pytest.approx(60, 1e-4)
        assert error_against_epanet(model, W.graph.solve(**W.chemical())) < 0.005


class TestKeywords:
    @pytest.mark.parametrize(
        "units", ["CFS", "GPM", "MGD", "IMGD", "AFD", "LPM", "MLD", "CMH", "CMD"]
    )
    def test_all_units_give_the_same(self, model, units):
        wntr.network.write_inpfile(model, "other.inp", units)
        first, other = (
            x.graph.solve(**x.chemical()) for x in map(gp.hydraulics, ("small.inp", "other.inp"))
        )
        assert_allclose(other.values, first.values, atol=2e-3)

    def test_micrograms_become_milligrams(self):
        assert from_text("mg/L", "ug/L").chemical()["dirichlet"] == {"Works": pytest.approx(1e-3)}

    def test_the_shares_of_all_origins_add_up(self):
        W = from_text("4 0 -1", "4 0 0")
        old = W.graph.solve(**W.trace("Works") | {"dirichlet": {"Works": 0}, "initial": 100})
        assert_allclose((old + W.graph.solve(**W.trace("Works"))).values, 100, 1e-12)

    def test_a_pump_that_switches_within_a_step_has_its_mean_flow(self):
        W = from_text()
        pumped = W.age()["flow"][:, list(W.graph.edge_attributes["id"]).index("pump")]
        assert pumped[61] / pumped[60] == pytest.approx(2 / 5, 0.02)
        assert not pumped[62:102].any()

    def test_a_closed_valve_keeps_two_zones_apart(self):
        text = TEXT.replace("[TANKS]", "Well 40\n[TANKS]").replace(
            "[PUMPS]", "f Well 5 50 100 110\n[PUMPS]"
        )
        W = gp.hydraulics(io.StringIO(text.replace("[CURVES]", "[STATUS]\nvalve CLOSED\n[CURVES]")))
        assert not W.graph.solve(**W.chemical()).at_vertices(["5"]).any()

    def test_they_serve_on_a_mesh_too(self):
        W = from_text()
        exact, meshed = (W.graph.solve(**W.chemical() | {"intervals": x}) for x in ("exact", 32))
        assert meshed[0].at_vertices(["Tower"]) == pytest.approx(0.5)
        assert abs(meshed.at_vertices(W.taps) - exact.at_vertices(W.taps)).mean() < 0.02  # smeared

    def test_one_rate_replaces_those_of_the_model(self):
        W = from_text("Global Bulk", "Order Bulk 2\nGlobal Bulk")
        y = W.graph.solve(**W.chemical(1e-4) | {"dirichlet": {}, "initial": 1, "flow": 0})
        assert_allclose(y[-1].at(0, 5.0), np.exp(-1e-4 * DAY / 2))

    def test_the_last_period_repeats(self, caplog):
        day = from_text().last(4 * 3600, hold=12)
        assert "do not end the last 4:00:00 h" in caplog.text
        assert day.time == gp.TimeGrid(4 * 3600, 48, periodic=True, hold=12)
        y = pickle.loads(pickle.dumps(day)).graph.solve(**day.chemical())
        assert_allclose(y.values[0], y.values[-1])

    def test_the_model_and_the_folder_stay_as_they_were(self, model, tmp_path):
        before = model.to_dict()
        gp.hydraulics(model, 7200, 60)
        assert model.to_dict() == before
        assert [path.name for path in tmp_path.iterdir()] == ["small.inp"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Global Bulk", "Order Bulk 2\nGlobal Bulk", "bulk reaction has the order 2"),
        ("Global Bulk", "Order Wall 0\nGlobal Bulk", "wall reaction has the order 0"),
        ("Global Bulk", "Limiting Potential 0.1\nGlobal Bulk", "LIMITING POTENTIAL"),
        ("[TIMES]", "[MIXING]\nTower FIFO\n[TIMES]", "'Tower' has the mixing model FIFO"),
        ("[TIMES]", "[SOURCES]\n2 SETPOINT 1\n[TIMES]", "'2' is a SETPOINT booster"),
        ("[TIMES]", "[SOURCES]\nTower MASS 1\n[TIMES]", "MASS source at the tank 'Tower'"),
        ("Units LPS", "Units LPS\nTrials 1\nUnbalanced Stop", "do not balance at 0:00:00"),
        ("Units LPS", "Units LPS\nTrials 1\nUnbalanced Continue", "do not balance at 0:00:00"),
        ("[CONTROLS]", "[CONTROLS]\nLINK valve CLOSED AT TIME 2", "at 2:00:00 h: '5' cannot get"),
        ("Duration 12:00", "Duration 0", "own duration is 0"),
        ("Duration 12:00", "Duration 12:01", "not a whole number of steps"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(old, new, message):
    with pytest.raises(gp.ProblemError, match=message):
        from_text(old, new).chemical()


def test_a_faulty_file_is_explained_by_epanet():
    with pytest.raises(gp.GraphError, match="EPANET cannot read it.*undefined node 77"):
        from_text("a 1 2", "a 1 77")


def test_a_decay_with_the_sign_of_epanet_is_refused():
    with pytest.raises(gp.ProblemError, match="0.5 / 86400"):
        from_text().chemical(-0.5)


class TestReadGraph:
    def warnings_of(self, text):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            gp.read_graph(io.StringIO(text), "epanet")
        return " ".join(str(x.message) for x in caught)

    def test_a_pump_in_a_plain_line_is_harmless(self):
        assert "mixes" not in self.warnings_of(TEXT.replace("5 0 2", "5 0 0"))

    def test_a_valve_between_two_zones_gives_a_warning(self):
        assert "mixes the water of two zones, at valve valve" in self.warnings_of(TEXT)

    def test_a_pump_into_a_tank_gives_a_warning(self):
        assert "(tank Tower)" in self.warnings_of(TEXT.replace("pump Works 1", "pump 2 Tower"))

    def test_numbers_as_text_name_the_vertices(self):
        text = "[JUNCTIONS]\n1 0\n20 0\n[PIPES]\n7 1 20 5 100 100\n[END]\n"
        G = pickle.loads(pickle.dumps(gp.read_graph(io.StringIO(text), "epanet")))
        assert G.vertices == (1, 20)
        assert G.solve(dirichlet={"1": 3.0}).at_vertices(["20"]) == pytest.approx(3)
        with pytest.raises(gp.ProblemError, match="no such vertex"):
            G.solve(dirichlet={"01": 3.0})


class TestCommand:
    def test_age_goes_to_a_map_and_a_table(self, model, tmp_path, capsys):
        words = "water small.inp --age --json --plot age.png --at 3 --output age.csv"
        assert main(words.split()) == 0
        W = gp.hydraulics(model)
        oldest = W.graph.solve(**W.age()).at_vertices(W.taps).max(axis=0) / 3600
        assert_allclose(json.loads(capsys.readouterr().out)["max"], oldest, 1e-4)
        assert (tmp_path / "age.png").stat().st_size
        assert (tmp_path / "age.csv").read_text().startswith("time,vertex,")

    def test_a_chemical_with_other_values(self, model, capsys):
        words = "water small.inp --fix Works=7 --decay-per-day 0 --hours 5"
        assert main(words.split()) == 0
        assert "greatest  7 at 2" in capsys.readouterr().out

    @pytest.mark.parametrize(
        "words", ["--age --fix Works=1", "--fix Works", "--trace X", "--step 7.5"]
    )
    def test_bad_options_take_one_line(self, model, capsys, words):
        assert main(["water", "small.inp", *words.split()]) == 2
        assert capsys.readouterr().err.count("\n") == 1


def test_mass_sources_from_wntrs_reader_get_a_warning(tmp_path, caplog):
    path = tmp_path / "mass.inp"
    text = gp.datasets.sample_path("tower.inp").read_text()
    path.write_text(text.replace("[END]", "[SOURCES]\nJ1 MASS 60\n[END]"))
    assert_allclose(gp.hydraulics(path, 3600).chemical()["flux"]["J1"], 0.001)
    assert "60,000" not in caplog.text
    gp.hydraulics(wntr.network.WaterNetworkModel(str(path)), 3600)
    assert "60,000" in caplog.text


def test_the_command_refuses_a_negative_concentration(capsys):
    assert main(["water", "sample:tower", "--hours", "1", "--fix", "J1=-1"]) != 0
    assert "0 or more" in capsys.readouterr().err
