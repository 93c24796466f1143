"""Tables as spreadsheets hold them: typed cells, rows of units, and blank headers."""

import datetime
import io

import pytest

import graphpde as gp
from tests.helpers.workbooks import workbook


def attribute(cells, **options):
    """Return what becomes of some cells in a column of an Excel edge list."""
    rows = [[k, k + 1, cell] for k, cell in enumerate(cells)]
    G = gp.read_graph(io.BytesIO(workbook(edges=[["from", "to", "value"], *rows])), **options)
    return G.edge_attributes["value"].tolist()


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        ([1.234, "0,5"], {}, [1.234, 0.5]),
        ([1.5, 2, "0,25"], {}, [1.5, 2, 0.25]),
        ([1.234, "1.234"], {"decimal": ","}, [1.234, 1234]),
        ([1.234, None, "unknown", 3], {"decimal": ","}, [1.234, None, "unknown", 3]),
        ([7, "7b"], {}, ["7", "7b"]),
        ([True, False], {}, [True, False]),
        (["two\nlines", 1.125], {"decimal": ","}, ["two\nlines", 1.125]),
        ([datetime.datetime(2030, 1, 1, 8)], {}, ["2030-01-01 08:00:00"]),
        ([datetime.time(8), datetime.datetime(1900, 1, 1)], {}, ["08:00:00", "24:00:00"]),
        ([datetime.timedelta(hours=x) for x in (26.5, -0.25)], {}, ["26:30:00", "-0:15:00"]),
    ],
)
def test_a_cell_keeps_its_value(cells, options, values):
    assert attribute(cells, **options) == values


def test_a_number_cell_does_not_settle_the_decimal_mark_of_text():
    with pytest.raises(gp.GraphError, match="line 3: 1,234 could have a decimal mark"):
        attribute([1.5, "1,234"])


def test_number_cells_among_the_vertices():
    edges = [["from", "to", "length"], [1.001, 1.002, "0,5"], [1.002, 1.001, 2]]
    nodes = [["id", "x", "y"], [1.001, 1.234, "0,5"], [1.002, 2.345, "1,5"]]
    for G in (
        gp.read_graph(io.BytesIO(workbook(edges=edges, nodes=nodes))),
        gp.read_graph(
            io.BytesIO(workbook(edges=edges)), nodes=io.BytesIO(workbook(places=nodes)), decimal=","
        ),
    ):
        assert G.edges == (("1.001", "1.002"), ("1.002", "1.001"))
        assert G.positions.tolist() == [[1.234, 0.5], [2.345, 1.5]]


def test_an_error_names_the_row_below_a_cell_of_several_lines():
    rows = [["from", "to", "note"], [1, 2, "a\nb\nc"], [2, None, "d"]]
    with pytest.raises(gp.GraphError, match="line 3: the cell for 'to' is empty"):
        gp.read_graph(io.BytesIO(workbook(edges=rows)))


@pytest.mark.parametrize(
    "top",
    [
        "from,to,length\n-,-,mm",
        "from,to,length\n,,[m]",
        "from,to,length\n[-],[-],[-]",
        "from,to,length\nid,id,km",
        "from,to,length\nUnit,,m³/s",
        "from,to,length\n-,-,furlongs",
        "Survey\n\nhere,there,length\n(-),(-),(ft)",
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("ends", [(1, 2, 3), ("well", "tee", "town")])
def test_a_row_of_units_is_no_edge(top, delimiter, ends):
    a, b, c = ends
    text = f"{top}\n{a},{b},10\n{b},{c},20\n".replace(",", delimiter)
    with pytest.warns(gp.GraphWarning, match="skipped as a row of units"):
        G = gp.read_graph(io.StringIO(text))
    assert (G.edges, G.lengths.tolist()) == (((a, b), (b, c)), [10, 20])


def test_units_on_the_sheets_of_edges_and_vertices():
    edges = [["from", "to", "length", "note"], [None, None, "m", "free text"], [1, 2, 1.5, "new"]]
    nodes = [["id", "x", "y"], ["-", "m", "m"], [1, 0, 0], [2, 1.5, 0]]
    with pytest.warns(gp.GraphWarning, match="line 2 was skipped as a row of units"):
        G = gp.read_graph(io.BytesIO(workbook(edges=edges, nodes=nodes)))
    assert (G.lengths.tolist(), G.positions.tolist()) == ([1.5], [[0, 0], [1.5, 0]])


@pytest.mark.parametrize("row", ["m,s,unknown", "s,t,", "s,t,-", "id,name,NA"])
def test_an_edge_without_a_number_is_no_row_of_units(row):
    G = gp.read_graph(io.StringIO(f"from,to,size\n{row}\ns,h,1\nh,g,2\n"))
    assert G.edges[0] == tuple(row.split(",")[:2])


def test_a_blank_header_above_the_names_of_the_edges():
    G = gp.read_graph(io.StringIO(",pipeIn,pipeOut\np,spring,fork\nq,fork,farm\nr,fork,inn\n"))
    assert G.edges == (("spring", "fork"), ("fork", "farm"), ("fork", "inn"))
    assert G.edge_attributes["index"].tolist() == ["p", "q", "r"]
