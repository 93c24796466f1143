"""The files of EPANET, SWMM and GasLib mean to the readers what they mean to those programs."""

import io
import math

import pytest

import graphpde as gp

pytestmark = pytest.mark.filterwarnings("ignore:.*contracted")

TOWN = """[JUNCTIONS]
2 4 1.5
10 5
30b 6 2 night
[RESERVOIRS]
Lake 80
[TANKS]
Tower 40 2 1 6 9
[PIPES]
5 Lake 2 70 300 100
9 2 10 80 200 125
10 10 30b 90 200 80 0.4
main 30b Tower 60 100 50
"""


def read(text, format=None, **options):
    return gp.read_graph(io.StringIO(text), format, **options)


def town(more="", **options):
    return read(f"{TOWN}{more}\n[END]\n", **options)


def on_edges(G, name):
    return G.edge_attributes[name].tolist()


def on_vertices(G, name):
    return G.vertex_attributes[name].tolist()


def noted(G, words):
    return any(words in note for note in G.notes)


# ---- EPANET


def test_epanet_defaults():
    G = town()
    assert on_vertices(G, "demand") == [1.5, 0, 2, None, None]
    assert on_edges(G, "minor_loss") == [0, 0, 0.4, 0]
    assert noted(G, "feet and diameters in inches")
    assert noted(G, "GPM, and the roughness is Hazen-Williams's")
    assert not noted(G, "not read")
    assert not {"bulk", "wall"} & set(G.edge_attributes)


@pytest.mark.parametrize(
    ("flows", "length"), [("CFS GPM MGD IMGD AFD", "feet"), ("LPS LPM MLD CMS CMH CMD", "metres")]
)
def test_epanet_flow_units(flows, length):
    for flow in flows.split():
        G = town(f"[OPTIONS]\nUnits GPM\n[opti]\nunit {flow.lower()}")
        assert noted(G, f"lengths are in {length}")
        assert noted(G, f"demands are in {flow},")


@pytest.mark.parametrize(
    ("rows", "closed"),
    [
        ("5 9 Closed", ["5", "9"]),
        ("9 999999999 CLOSED", ["9", "10"]),
        ("0 6 closed", ["5", "10"]),  # compared as text, since 0 is not positive
        ("a z Closed", ["main"]),
        ("1 99 Closed\n9 Open", ["5", "10"]),
        ("9 Open\n1 99 Closed\n10 1.5", ["5", "9", "10"]),
        ("10 5 Closed", []),
    ],
)
def test_epanet_status_ranges(rows, closed):
    G = town(f"[STATUS]\n{rows}")
    assert G.edge_attributes["id"][G.edge_attributes["status"] == "closed"].tolist() == closed


@pytest.mark.filterwarnings("ignore:.*joining the two ends")
def test_epanet_status_of_pumps_valves_and_check_valves():
    G = town(
        "20 2 30b 10 100 100 CV\n[PUMPS]\n21 2 10 POWER 1\n22 2 10 POWER 1 SPEED 0\n"
        "[VALVES]\n23 2 10 100 TCV 1\n[STATUS]\n20 23 Closed\n21 0.8\n23 4",
        length=1,
    )
    assert on_edges(G, "status")[4:] == ["cv", "open", "closed", "active"]
    assert noted(G, "settings of the pumps and valves")


def test_epanet_many_wide_ranges():
    count = 5000
    nodes = "".join(f"{k} 0\n" for k in range(1, count + 2))
    pipes = "".join(f"{k} {k} {k + 1} 1 1 1\n" for k in range(1, count + 1))
    rates = "".join(f"Bulk {k} 999999999 {k}\n" for k in range(1, count + 1))
    G = read(f"[JUNCTIONS]\n{nodes}[PIPES]\n{pipes}[REACTIONS]\n{rates}[END]")
    assert on_edges(G, "bulk") == list(range(1, count + 1))


def test_epanet_quality_and_sources():
    G = town(
        "[QUALITY]\n3 30 0.4\nL M 0.9\n[SOURCES]\n2 Concentration 1 day\n2 MASS 5\n10 3 day\n"
        "[OPTIONS]\nQual Chlorine ug/L"
    )
    assert on_vertices(G, "quality") == [0, 0.4, 0.4, 0.9, 0]
    assert on_vertices(G, "source_type")[:2] == ["mass", "concen"]
    assert on_vertices(G, "source_strength")[:2] == [5, 3]
    assert on_vertices(G, "source_pattern")[:2] == [None, "day"]
    assert noted(G, "Chlorine in ug/L; the strength of a mass source is a mass per minute")


def test_epanet_rates():
    G = town("[REACTIONS]\nBulk 9 10 -2\nWall main -3\n[REAC]\nGlob Bulk -1\nOrder Tank 2")
    assert on_edges(G, "bulk") == [-1, -2, -2, -1]
    assert on_edges(G, "wall") == [0, 0, 0, -3]
    assert on_vertices(G, "tank_bulk") == [None, None, None, None, -1]
    assert noted(G, "'wall' is a coefficient of order 1, in feet per day")
    assert noted(G, "'tank_bulk' is a rate of reaction per day, of order 2")
    G = town(
        "[REACTIONS]\nTank A Z -4\nGlobal Wall -1\nOrder Wall 0\nLimiting Potential 0.2\n"
        "Bulk lost -1\n[OPTIONS]\nUnits CMH"
    )
    assert on_vertices(G, "tank_bulk")[-1] == -4
    for words in ("mass per square metre per day", "limiting potential 0.2", "names no pipe"):
        assert noted(G, words)


@pytest.mark.parametrize(
    ("formula", "rate"), [("H-W", -6 / 100), ("D-W", -6 / math.log(3)), ("C-M", -6 * 100)]
)
def test_epanet_roughness_correlation(formula, rate):
    G = town(f"[REACTIONS]\nRough Corr -6\nGlobal Wall -9\nWall 9 -1\n[OPTIONS]\nHeadl {formula}")
    assert on_edges(G, "wall")[:2] == pytest.approx([rate, -1])


@pytest.mark.parametrize(
    ("rows", "is_noted"),
    [
        ("[OPTIONS]\nDemand Multiplier 100", True),
        ("[OPTIONS]\nDema Mult 2\nDemand Model PDA", True),
        ("[OPTIONS]\nDemand Multiplier 1e0", False),
        ("[DEMANDS]\nMULTIPLY 2", True),
    ],
)
def test_epanet_demand_multiplier(rows, is_noted):
    assert noted(town(rows), "demand multiplier") == is_noted


def test_epanet_demands_and_patterns():
    assert on_vertices(town("[PATTERNS]\n1 2"), "pattern")[:3] == ["1", "1", "night"]
    G = town("[PATTERNS]\n1 2\n[OPTIONS]\nPattern absent")
    assert on_vertices(G, "pattern")[:3] == [None, None, "night"]
    G = town("[DEMANDS]\n2 3 day\n10 1 day\n10 4 night\n30b 7\nLake 1")
    assert on_vertices(G, "demand") == [3, 5, 7, None, None]
    assert on_vertices(G, "pattern")[:3] == ["day", None, None]
    assert noted(G, "several patterns")
    assert noted(G, "names a tank or reservoir")


def test_epanet_emitters():
    G = town("[EMITTERS]\n10 0.2\n[OPTIONS]\nUnits LPS\nPressure kPa\nEmitter Exponent 0.7")
    assert on_vertices(G, "emitter")[1] == 0.2
    assert noted(G, "pressure in kPa to the power 0.7")


def test_epanet_tanks():
    G = town(
        'a 2 Spring 1 1 1\nb 2 "Old Basin" 1 1 1\n[TANKS]\nSpring 70 tide\n'
        '"Old Basin" 30 1 0 4 1 0 bowl Yes\n[MIXING]\n"Old Basin" 2Comp 0.25'
    )
    assert G.vertices[4:] == ("Tower", "Spring", "Old Basin")
    for name, values in {
        "type": ["tank", "reservoir", "tank"],
        "pattern": [None, "tide", None],
        "volume_curve": [None, None, "bowl"],
        "overflow": [None, None, True],
        "mixing": ["mixed", None, "2comp"],
        "mixing_fraction": [1, None, 0.25],
    }.items():
        assert on_vertices(G, name)[4:] == values


def test_epanet_notes_what_it_leaves_out():
    G = town(
        "[TIMES]\nDuration 24\n[PIPE-COSTS]\n5 1\n[OPTIONS]\nSpecific Gravity 1.1\nViscosity 2\n"
        "[VERTICES]\n5 1 1\n[END]\n[PIPES]\nlate 2 10 1 1 1"
    )
    assert G.n_edges == 4
    for words in ("[TIMES], [PIPE-COSTS]", "SPECIFIC GRAVITY, VISCOSITY", "bends", "after [END]"):
        assert noted(G, words)


def test_epanet_faults_that_only_warn():
    with pytest.warns(gp.GraphWarning, match="no .END"):
        assert noted(read(f"{TOWN}[OPTIONS]\nUnits LPS"), "metres")
    with pytest.warns(gp.GraphWarning, match="line 15.*COORDINATES.*no x and y"):
        town("[COORDINATES]\n2 1,5 2,5")
    with pytest.warns(gp.GraphWarning, match="names nothing.*2 more such lines"):
        town("[STATUS]\nx Open\ny Open\nz Open")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("a 2 10 1,5 1 1", "line 14.*'1,5' for its length.*decimal point"),
        ("a 2 10 1'000 1 1", "for its length; write a number"),
        ("a 2 10", "lacks its length"),
        ("a 2 lake 1 1 1", "ends at 'lake'.*write 'Lake'"),
        ("a 2 10 1 1 1 0 Shut", "'Shut' for the status; write one of OPEN, CLOSED, CV"),
        ("[OPTIONS]\nUnits litres", "'litres' for UNITS; write one of GPM"),
        ("[REACTIONS]\nGlobal Bulk fast", "'fast' for its global bulk coefficient"),
    ],
)
def test_epanet_errors_name_their_cause(more, message):
    with pytest.raises(gp.GraphError, match=message):
        town(more)


@pytest.mark.parametrize("format", [None, "epanet"])
def test_epanet_binary_project(format):
    with pytest.raises(gp.GraphError, match=r"EPANET project.*\.inp"):
        gp.read_graph(io.BytesIO(b"\x06\x09<EPANET2>\x03\x00\x01"), format)


# ---- SWMM


def sewer(section="CIRCULAR 1", offsets="0 0", more=""):
    return read(
        "[OPTIONS]\nFLOW_UNITS LPS\n[JUNC]\nTop 20 3\n[OUTFALL]\nSea 15 FREE\n"
        f"[CONDUIT]\nDrain top SEA 50 0.012 {offsets}\n[XSECT]\ndrain {section}\n{more}\n"
    )


@pytest.mark.parametrize(
    ("section", "expected"),
    [
        ("CIRCULAR 3 9 0 0 2 4", {"width": 3, "diameter": 3, "barrels": 2, "culvert_code": 4}),
        ("FORCE_MAIN 3 120 0 0", {"width": 3, "diameter": 3, "force_main_roughness": 120}),
        ("FILLED_CIRCULAR 3 1 0 0", {"width": 3, "diameter": 3, "sediment_depth": 1}),
        ("Eggshaped 3 0 0 0", {"shape": "egg", "width": 2}),
        ("HORSESHOE 3 0 0 0", {"width": 3}),
        ("GOTHIC 3 0 0 0", {"width": 2.52}),
        ("CATENARY 3 0 0 0", {"width": 2.7}),
        ("SEMIELLIPTICAL 3 0 0 0", {"width": 3}),
        ("BASKETHANDLE 3 0 0 0", {"width": 2.832}),
        ("SEMICIRCULAR 3 0 0 0", {"width": 4.92}),
        ("RECT_CLOSED 3 4 0 0", {"width": 4}),
        ("RECT_OPEN 3 4 1 0", {"width": 4, "sidewalls_removed": 1}),
        ("TRAPEZOIDAL 3 4 1 2", {"width": 4, "left_slope": 1, "right_slope": 2}),
        ("TRIANGULAR 3 4 0 0", {"width": 4}),
        ("PARABOLIC 3 4 0 0", {"width": 4}),
        ("POWER 3 4 2 0", {"width": 4, "exponent": 2}),
        ("RECT_TRIANGULAR 3 4 1 0", {"width": 4, "triangle_height": 1}),
        ("RECT_ROUND 3 4 5 0", {"width": 4, "bottom_radius": 5}),
        ("MODBASKETHANDLE 3 4 5 0", {"width": 4, "top_radius": 5}),
        ("HORIZ_ELLIPSE 3 4 0 0", {"width": 4}),
        ("VERT_ELLIPSE 3 2 7 0", {"width": 2, "size_code": 7}),
        ("ARCH 3 0 0 0", {"height": None, "size_code": 3}),
        ("CUSTOM 3 vault 0 0 2", {"shape_curve": "vault", "barrels": 2}),
        ("IRREGULAR 12 0 0 0 5", {"height": None, "transect": "12"}),
        ("STREET lane", {"height": None, "street": "lane"}),
        ("DUMMY 0 0 0 0", {"height": None}),
    ],
)
def test_swmm_cross_sections(section, expected):
    G = sewer(section)
    expected = {"shape": section.split()[0].lower(), "height": 3, "barrels": 1} | expected
    found = {name: on_edges(G, name)[0] for name in G.edge_attributes}
    found = dict(list(found.items())[list(found).index("shape") :])
    assert found == pytest.approx({name: x for name, x in expected.items() if x is not None})


@pytest.mark.parametrize(
    ("kind", "offsets", "expected"),
    [
        ("ELEVATION", "20.3 15.1", [0.3, 0.1]),
        ("elevation", "* 16", [0, 1]),
        ("ELEVATION", "19 *", [0, 0]),
        ("DEPTH", "0.3 -1", [0.3, 0]),
    ],
)
def test_swmm_offsets(kind, offsets, expected):
    G = sewer(offsets=offsets, more=f"[OPTIONS]\nLINK_OFFSETS {kind}")
    assert on_edges(G, "inlet_offset") + on_edges(G, "outlet_offset") == expected
    assert noted(G, "below the invert") == (offsets in ("19 *", "0.3 -1"))


@pytest.mark.parametrize("rule", ["OVERFLOW", "CUTOFF 9", "TABULAR split", "WEIR 9 8 7"])
def test_swmm_dividers(rule):
    G = sewer(more=f"[DIVIDER]\nFork 22 spill {rule} 2.5 1\n[CONDUITS]\nspill Fork Top 9 0.01 0 0")
    assert on_vertices(G, "max_depth") == [3, None, 2.5]
    assert on_vertices(G, "initial_depth") == [0, None, 1]
    assert noted(G, "diversion rules")


def test_swmm_dry_weather_flows_and_notes():
    G = sewer(more='[DWF]\nTop FLOW 1\ntop Flow 2 "" "week"\nTop BOD 200\n[LOSSES]\nDrain 1 1 0')
    assert on_vertices(G, "inflow") == [2, None]
    for words in ("metres", "LPS", "pollutant", "patterns", "[LOSSES]", "of the outfalls"):
        assert noted(G, words)


def test_swmm_errors_name_their_cause():
    with pytest.raises(gp.GraphError, match="line 10.*'OVAL' for the shape"):
        sewer("OVAL 1 0 0 0")
    with pytest.raises(gp.GraphError, match="'CMH' for FLOW_UNITS"):
        sewer(more="[OPTIONS]\nFLOW_UNITS CMH")


# ---- GasLib


def gas(first, second):
    length = '<length unit="km" value="3"/>'
    return read(
        f'<network><nodes><source id="in" alias="012">{first}</source><sink id="out" alias="1e3">'
        f'{second}</sink></nodes><connections><pipe id="p" from="in" to="out">{length}'
        "<path><node/></path></pipe></connections></network>"
    )


def test_gaslib_aliases_are_text():
    G = gas("", "")
    assert on_vertices(G, "alias") == ["012", "1e3"]
    assert noted(G, "<path>")


@pytest.mark.parametrize(
    ("name", "first", "second", "expected"),
    [
        ("height", "m", "cm", 0.36),
        ("pressureMax", "bar", "barg", 37.01325),
        ("pressureLossIn", "bar", "barg", 36),
        ("gasTemperature", "K", "Celsius", 309.15),
        ("flowMax", "m_cube_per_s", "1000m_cube_per_hour", 10),
    ],
)
def test_gaslib_mixed_units(name, first, second, expected):
    G = gas(*(f'<{name} unit="{unit}" value="36"/>' for unit in (first, second)))
    assert on_vertices(G, name) == pytest.approx([36, expected])


def test_gaslib_units_that_cannot_be_converted():
    with pytest.warns(gp.GraphWarning, match="height is in m at some places, and without a unit"):
        gas('<height unit="m" value="1"/>', '<height value="1"/>')


def test_gaslib_scenario_is_refused_by_name():
    with pytest.raises(gp.GraphError, match=r"GasLib.*\.net"):
        read('<?xml version="1.0"?>\n<boundaryValue xmlns="http://gaslib.zib.de/Gas"/>')
