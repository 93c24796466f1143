"""Docstrings and signatures show every parameter."""

import inspect
import re
from collections.abc import Mapping

import graphpde as gp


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
