"""Docstrings and signatures show every parameter, the main ones first."""

import ast
import inspect
import re
from collections.abc import Mapping
from contextlib import nullcontext

import pytest

import graphpde as gp
from graphpde.cli.arguments import parser


def public_callables():
    for thing in [getattr(owner, name) for owner in (gp, gp.datasets) for name in owner.__all__]:
        if inspect.isfunction(thing):
            yield thing
        elif inspect.isclass(thing) and thing is not gp.ExtendedGraph:
            names = [name for name in dir(thing) if name[0] != "_" and name != "from_values"]
            members = [getattr(thing, name) for name in names if not hasattr(Mapping, name)]
            yield from (x for x in members if inspect.isfunction(x) or inspect.ismethod(x))


def test_every_public_callable_documents_its_parameters_and_its_result():
    for function in public_callables():
        text, signature = inspect.getdoc(function), inspect.signature(function)
        listed = re.findall(r"\w+", " ".join(re.findall(r"^[\w*, ]+(?= : |$)", text, re.M)))
        if "changes" not in listed:
            assert set(signature.parameters) - {"self"} <= set(listed), function
        returns = signature.return_annotation not in ("None", "NoReturn")
        assert ("Returns\n---" in text) == returns, function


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


GRAPH = gp.MetricGraph
CONTROLS = GRAPH.dirichlet_control, GRAPH.neumann_control, GRAPH.distributed_control
COMPOSED = (*CONTROLS, GRAPH.solve, GRAPH.place_controls, GRAPH.fit, GRAPH.control_problem)
MAIN = (*COMPOSED, GRAPH.system, GRAPH.eigenmodes, GRAPH.from_networkx, gp.read_graph, gp.sweep)


def name_of(function):
    return function.__name__


def entries(function, headings=("Parameters", "Other Parameters")):
    """Return each name in some sections of a docstring, with the text of its entry."""
    parts = re.split(r"^(.+)\n-{3,}\n", inspect.getdoc(function) + "\n", flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    text = "".join(sections.get(heading, "") for heading in headings)
    return [
        (name, entry)
        for entry in re.findall(r"^\S.*\n(?: .*\n)*", text, re.M)
        for name in re.findall(r"\w+", re.split(" : |\n", entry)[0])
    ]


@pytest.mark.parametrize("function", MAIN, ids=name_of)
def test_help_has_the_main_arguments_and_an_example_before_the_rest(function):
    text = inspect.getdoc(function)
    assert text.partition("\n\n")[0].count("\n") == 0
    assert 0 < len(entries(function, ["Parameters"])) <= 12
    assert text.index("\nParameters\n") < text.index(">>> ") < text.index("\nOther Parameters\n")


@pytest.mark.parametrize("function", COMPOSED, ids=name_of)
def test_help_describes_exactly_the_keywords_of_the_signature(function):
    shown = list(inspect.signature(function).parameters)[1:]
    assert sorted(name for name, _ in entries(function)) == sorted(shown)


def test_no_argument_is_described_twice():
    for function in public_callables():
        names = [name for name, _ in entries(function)]
        assert len(names) == len(set(names)), function


@pytest.mark.parametrize("function", MAIN, ids=name_of)
def test_each_default_is_stated_once_and_agrees_with_the_signature(function):
    parameters = inspect.signature(function).parameters
    for name, entry in entries(function):
        assert entry.lower().count("default") <= 1, name
        stated = re.match(r".*, default (.*)", entry)
        if stated and parameters[name].default is not None:
            assert ast.literal_eval(stated[1]) == parameters[name].default, name


def test_a_method_shows_its_own_defaults():
    assert "G.boundary" not in inspect.getdoc(GRAPH.place_controls)
    assert "G.boundary" not in inspect.getdoc(GRAPH.distributed_control)
    assert inspect.signature(GRAPH.fit).parameters["target"].default is None


@pytest.mark.parametrize(
    ("method", "arguments"),
    [("dirichlet_control", (1.0,)), ("neumann_control", (1.0,)), ("place_controls", (1, 1.0))],
)
def test_help_hides_exactly_the_keywords_that_a_method_rejects(method, arguments):
    call = getattr(gp.GridGraph((3, 3)), method)
    values = {"inputs": [1.0], "regularization": "H1", "discretization": "variational"}
    values |= {"refine": 1, "sparsity": 0.1}
    shown = inspect.signature(call).parameters.keys()
    assert inspect.signature(GRAPH.distributed_control).parameters.keys() - shown <= {
        "self",
        *values,
    }
    for name, value in values.items():
        with nullcontext() if name in shown else pytest.raises(gp.ProblemError):
            call(*arguments, potential=1.0, **{name: value})


def test_the_graph_names_its_constructors():
    for name in [*(x for x in dir(GRAPH) if x.startswith("from_")), "read_graph"]:
        assert name in inspect.getdoc(GRAPH)


def test_every_option_of_the_command_has_help():
    commands = next(x for x in parser()._actions if x.dest == "command").choices
    for command in commands.values():
        assert [x.dest for x in command._actions if not x.help] == []
