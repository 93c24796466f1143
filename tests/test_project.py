"""The manual's examples run, and the public face is complete."""

import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import graphpde as gp
from graphpde.cli import main
from graphpde.equations.base import State

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch):
    text, names = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(code, names)
    plt.close("all")
    for words in re.findall(r"(?:^|bin/)graphpde ((?:control|solve|fit|info) .*)", text, re.M):
        assert main(shlex.split(words)) == 0
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists()


def test_the_readme_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = re.search(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)[1]
    exec(code, {})
    assert f"# {capsys.readouterr().out}" in code


def test_no_layer_above_the_spaces_asks_for_the_kind_of_graph():
    for layer in "equations", "objectives", "solvers", "optimizers", "control":
        for path in (ROOT / "graphpde" / layer).rglob("*.py"):
            assert not re.search(
                r"(?<!graphpde.topology)\.cells\b|is_network", path.read_text("utf-8")
            ), path


def public_callables():
    for thing in [getattr(owner, name) for owner in (gp, gp.datasets) for name in owner.__all__]:
        if inspect.isfunction(thing):
            yield thing
        elif inspect.isclass(thing) and thing is not gp.ExtendedGraph:
            names = [name for name in dir(thing) if name[0] != "_" and name != "from_values"]
            members = [getattr(thing, name) for name in names]
            yield from (x for x in members if inspect.isfunction(x) or inspect.ismethod(x))


def test_every_public_callable_documents_its_parameters_and_its_result():
    for function in public_callables():
        text, signature = inspect.getdoc(function), inspect.signature(function)
        listed = re.findall(r"\w+", " ".join(re.findall(r"^[\w*, ]+(?= : |$)", text, re.M)))
        if "changes" not in listed:
            assert set(signature.parameters) - {"self"} <= set(listed), function
        assert ("Returns\n---" in text) == (signature.return_annotation != "None"), function


def test_signatures_show_every_keyword_with_its_default():
    for method in gp.MetricGraph.neumann_control, gp.ControlProblem.solve, gp.MetricGraph.solve:
        parameters = inspect.signature(method).parameters
        assert all(x.kind != x.VAR_KEYWORD for x in parameters.values())
        assert parameters["potential"].annotation == "Data"
    G = gp.datasets.star(3)
    defaults = {
        name: x.default for name, x in inspect.signature(G.dirichlet_control).parameters.items()
    }
    assert (
        G.dirichlet_control(**defaults | {"beta": 1}).objective == G.dirichlet_control(1).objective
    )


def test_the_term_of_the_architecture_page_works():
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text("utf-8"), re.S)[
            1
        ],
        names,
    )
    problem = gp.datasets.star(3).control_problem("neumann", beta=1, time=gp.TimeGrid(1, 2))
    term = names["Setpoints"](problem.equation, {0: [1.0, 3.0]}, 2.0)
    assert term.value(State(problem.equation, np.zeros(6))) == pytest.approx((1 + 9) / 2)
