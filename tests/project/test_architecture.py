"""The page on the architecture is true."""

import re

import numpy as np
import pytest

import graphpde as gp
from graphpde.equations.base import State
from tests.helpers.paths import ROOT


def test_no_layer_above_the_spaces_asks_for_the_kind_of_graph():
    for layer in "equations", "objectives", "solvers", "optimizers", "control":
        for path in (ROOT / "graphpde" / layer).rglob("*.py"):
            assert not re.search(
                r"(?<!graphpde.topology)\.cells\b|is_network", path.read_text("utf-8")
            ), path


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
