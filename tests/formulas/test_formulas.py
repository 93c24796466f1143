"""Formulas as reactions: their values, derivatives and errors, and their saving."""

import json

import numpy as np
import pytest

import graphpde as gp
from graphpde.cli import main
from graphpde.equations.laws import read_law
from graphpde.spaces import space_on
from tests.helpers.reactions import CUBE, STAR

Y = np.array([[-2.3, -0.7, -1e-3], [0.4, 1.1, 7.0], [0.02, 0.6, 3.0]])


def law(text):
    return read_law(space_on(STAR.topology, 1, None), text, "reaction", gp.TimeGrid(1, 1))


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("y**3 - y", lambda y: y**3 - y),
        ("-y*(1 - y/2) + pi*t", lambda y: -y * (1 - y / 2) + np.pi / 2),
        ("exp(-y) + 2**y", lambda y: np.exp(-y) + 2**y),
        ("log(1 + y*y) * sqrt(y + 3)", lambda y: np.log(1 + y * y) * np.sqrt(y + 3)),
        ("sin(y) + cos(2*y) + tan(y/9)", lambda y: np.sin(y) + np.cos(2 * y) + np.tan(y / 9)),
        ("sinh(y)/cosh(y/2) + tanh(y)", lambda y: np.sinh(y) / np.cosh(y / 2) + np.tanh(y)),
        ("y*abs(y)**0.852", lambda y: y * abs(y) ** 0.852),
        (
            "max(y, 0)**2 + min(y, 1, y*y)",
            lambda y: y.clip(0) ** 2 + np.minimum(y, y * y).clip(None, 1),
        ),
        (
            "where(y > 1, y*y, -y) + (0 < y <= 2)",
            lambda y: np.where(y > 1, y * y, -y) + (abs(y - 1) < 1),
        ),
        ("1/exprel(y)", lambda y: y / np.expm1(y)),
    ],
)
def test_values_and_derivatives(text, function):
    found, step = law(text), 1e-6
    np.testing.assert_allclose(found.of(Y, 0, 0.5), function(Y), rtol=1e-13)
    for order in (1, 2):
        up, down = (found.of(Y + x, order - 1, 0.5) for x in (step, -step))
        np.testing.assert_allclose(found.of(Y, order, 0.5), (up - down) / (2 * step), 1e-5, 1e-8)


@pytest.mark.parametrize("text", ["y*abs(y)**0.852", "y*sqrt(abs(y))", "max(y, 0)**1.5", "y**1.5"])
def test_a_power_law_may_start_from_zero(text):
    keywords = {"beta": 0.1, "reaction": text, "potential": 3.0, "intervals": 3, "mass": "lumped"}
    from_one = STAR.neumann_control(**keywords, initial=1.0)
    assert STAR.neumann_control(**keywords).objective == pytest.approx(from_one.objective)


def test_exprel_is_smooth_at_zero():
    values = [law("exprel(y)").of(np.zeros((3, 1)), order)[0, 0] for order in range(3)]
    np.testing.assert_allclose(values, [1, 1 / 2, 1 / 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y^3", r"\*\*"),
        ("exq(y)", "exp"),
        ("ln(y)", "log"),
        ("lenght * y", "length"),
        ("np.exp(y)", "name alone"),
        ("y if y > 0 else 0", "where"),
        ("y +", r"y \+\n +\^"),
        ("y**1000", "100"),
        ("((y**10)**10)**10", "100"),
        ("9**9**9**9", "100"),
        ("y+" * 1500 + "y", "2,000"),
        ("sin(" * 60 + "y" + ")" * 60, "40"),
        ("t * y", "steady"),
        ("", "reaction"),
    ],
    ids=lambda x: x[:20],
)
def test_bad_text_is_refused_with_its_cure(text, message):
    with pytest.raises(gp.ProblemError, match=message):
        STAR.solve(reaction=text, dirichlet=0)


def test_text_is_never_run(tmp_path):
    for text in (f"open({str(tmp_path / 'made')!r}, 'w')", "[y for y in ()]", "y.__class__"):
        with pytest.raises(gp.ProblemError):
            STAR.solve(reaction=text, dirichlet=0)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("G", [STAR, gp.GridGraph((5, 4))], ids=["network", "grid"])
@pytest.mark.parametrize("time", [None, gp.TimeGrid(1, 12, order=2)])
@pytest.mark.parametrize("keyword", ["reaction", "boundary_reaction"])
def test_a_formula_is_its_polynomial_and_is_saved(tmp_path, G, time, keyword):
    keywords = {"beta": 0.1, "potential": 1.0, "time": time}
    r = G.neumann_control(**keywords, **{keyword: "y**3"})
    assert r.objective == pytest.approx(G.neumann_control(**keywords, **{keyword: CUBE}).objective)
    r.save(tmp_path / "result.gpde")
    assert gp.load(tmp_path / "result.gpde").problem.solve().objective == pytest.approx(r.objective)


def test_a_formula_reads_attributes():
    import networkx as nx

    g = nx.path_graph(4)
    nx.set_edge_attributes(g, dict(zip(g.edges, (1.0, 5.0, 2.0), strict=True)), "beta")
    G = gp.MetricGraph.from_networkx(g)
    y, same = (G.solve(reaction=x, dirichlet={0: 1}) for x in ("beta*y**2", {2: "beta"}))
    np.testing.assert_allclose(y.values, same.values)


@pytest.mark.parametrize(
    "words", [["y**3 - y"], ["-y+y**3"], ["y**3", "-", "y"], ["0", "-1", "0", "1"]]
)
def test_on_the_command_line(tmp_path, capsys, words):
    path = str(tmp_path / "state.gpde")
    options = ["--source", "2", "--potential", "3", "--boundary-reaction", "y", "--output", path]
    assert main(["solve", "star:3", "--reaction", *words, *options, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)
    expected = gp.datasets.star(3).solve(source=2, potential=3, reaction="y**3 - y", robin=1)
    np.testing.assert_allclose(gp.load(path).values, expected.values)
