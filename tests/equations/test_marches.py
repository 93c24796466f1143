"""Each fast way through the steps gives what the plain way does."""

import numpy as np
import pytest

import graphpde as gp
from graphpde.equations import evolution
from graphpde.equations.stepping.compiled_march import CompiledMarch
from graphpde.equations.stepping.march import March
from graphpde.equations.stepping.modal_march import ModalMarch
from tests.helpers.examples import tangle


def in_both_ways(monkeypatch, pose, march):
    """The Hessian's product, the gradient and the state, and the same by the plain loops."""
    results = []
    for is_plain in (False, True):
        if is_plain:
            plain = property(lambda x: March(x.stepper, x.by_solve, x.scheme, x.time))
            monkeypatch.setattr(evolution.EvolutionEquation, "march", plain)
        P = pose()
        assert is_plain or isinstance(P.equation.march, march)
        u = np.random.default_rng(0).normal(size=P.equation.control_shape)
        y = P.state(u)
        product = P._statement.objective.hessian(u.ravel())
        results.append([product, P.gradient(u), np.hstack([y.values, y.flux()])])
    for fast, plain in zip(*results, strict=True):
        np.testing.assert_allclose(fast, plain, atol=1e-11 * abs(plain).max())


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
@pytest.mark.parametrize(
    "more",
    [
        {"intervals": 9},
        {"intervals": 1 + np.arange(33) % 7, "observe": np.arange(33) % 3 == 0, "mass": "lumped"},
        {"h": 0.2, "advection": 2.0, "flux": {1: lambda p: p.t}, "dirichlet": {2: 0.5}},
        {"h": 0.3, "potential": lambda p: p.s, "source": lambda p: p.t, "robin": {1: 2.0}},
    ],
)
def test_compiled_steps(monkeypatch, order, kind, more):
    G = tangle(alike=more == {"intervals": 9})
    keywords = {
        "beta": 0.1,
        "initial": 1.5,
        "time": gp.TimeGrid(1, 12, rule="trapezoid", order=order),
        **more,
    }
    in_both_ways(monkeypatch, lambda: G.control_problem(kind, **keywords), CompiledMarch)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", [(45, 40), (13, 12, 11)])
@pytest.mark.parametrize(
    ("kind", "more"),
    [
        ("dirichlet", {}),
        ("dirichlet", {"controls": "left", "mass": "lumped"}),
        ("neumann", {}),
        ("neumann", {"controls": "left", "dirichlet": {"right": 1.0}}),
    ],
)
def test_steps_in_the_modes_of_a_grid(monkeypatch, order, shape, kind, more):
    keywords = {
        "beta": 1e-3,
        "potential": 2.0,
        "time": gp.TimeGrid(1, 4, rule="trapezoid", order=order),
        **more,
    }
    G = gp.GridGraph(shape)
    in_both_ways(monkeypatch, lambda: G.control_problem(kind, **keywords), ModalMarch)
