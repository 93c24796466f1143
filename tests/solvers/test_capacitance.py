"""State bounds for a source on the whole domain, by a capacitance matrix and by small blocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import graphpde as gp
from graphpde.solvers import policy
from graphpde.solvers.blocks import BlockSolver, block_order
from graphpde.solvers.capacitance import Capacitance
from graphpde.solvers.system import Monitor, NewtonSystem
from graphpde.support.progress import Progress

SIDES = [None, 0.0, {"left": 0.0}, {"right": 0.1}]
DATA = {"beta": 1e-3, "potential": 1.0, "target": lambda p: 1 + np.sin(5 * p.x)}


def stiff_system(objective, count):
    """A Newton system with a few very stiff states, and its dense solution."""
    rng, size = np.random.default_rng(0), objective.cost.size
    stiffness = np.zeros((1, objective.equation.numbering.size))
    stiffness[0, rng.choice(stiffness.size, count, replace=False)] = 10 ** rng.uniform(2, 4, count)
    system = NewtonSystem(
        np.zeros(size), rng.normal(size=size), np.ones(size, bool), None, stiffness
    )
    hessian = np.array([system.apply(objective, x) for x in np.eye(size)])
    return system, np.linalg.solve(hessian, -system.gradient)


@pytest.mark.parametrize("shape", [(12,), (6, 7), (4, 5, 3)])
@pytest.mark.parametrize("dirichlet", SIDES)
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_the_capacitance_matrix_inverts_the_hessian(shape, dirichlet, mass):
    problem = gp.GridGraph(shape).control_problem(
        "distributed", state_bounds=(None, 1.0), dirichlet=dirichlet, mass=mass, **DATA
    )
    objective = problem._statement.objective
    assert Capacitance.applies(objective)
    system, step = stiff_system(objective, 3)
    found = Capacitance(objective, None)(system)(-system.gradient)
    assert_allclose(found, step, atol=1e-7 * abs(step).max())


@pytest.mark.parametrize("dirichlet", SIDES)
def test_cg_with_it_finds_the_optimum_in_few_iterations(dirichlet, monkeypatch):
    problem = gp.GridGraph((9, 8, 7)).control_problem(
        "distributed", state_bounds=(-0.1, 0.9), dirichlet=dirichlet, **DATA
    )
    right = problem.solve(solver="direct")
    monkeypatch.setattr(policy.Automatic, "_on_the_whole_system", lambda self: iter(()))
    monkeypatch.setattr(policy, "DENSE_CONTROLS", 0)
    found = problem.solve()
    assert found.objective == pytest.approx(right.objective, rel=1e-8)
    assert max(count for step in found.history for count in step.solves) < 30


@pytest.mark.parametrize(
    "more", [{"diffusion": lambda p: 1 + p.x}, {"bounds": (0, 5)}, {"robin": 1}]
)
def test_it_leaves_other_problems_alone(more):
    problem = gp.GridGraph((5, 5)).control_problem(
        "distributed", state_bounds=(0, 1), **DATA | more
    )
    assert not Capacitance.applies(problem._statement.objective)


@pytest.mark.parametrize(
    ("graph", "kind", "more"),
    [
        (gp.datasets.star(3), "distributed", {"intervals": 4, "dirichlet": {1: 0.5}}),
        (gp.datasets.star(3), "distributed", {"intervals": 4, "controls": [True, False, True]}),
        (gp.GridGraph((5, 6)), "neumann", {"observe": lambda p: p.x < 0.6}),
    ],
)
@pytest.mark.parametrize("damping", [0.0, 0.1])
def test_blocks_without_the_control_give_the_newton_step(graph, kind, more, damping):
    problem = graph.control_problem(kind, beta=0.01, potential=1, state_bounds=(0, 1), **more)
    objective = problem._statement.objective
    assert block_order(objective) == 2
    system = stiff_system(objective, 3)[0]
    system = system._replace(control_diagonal=np.full(len(system.free), damping))
    step = BlockSolver(objective, Monitor(1e-8, 10, Progress(False, "")))(system).step
    assert_allclose(system.apply(objective, step), -system.gradient, atol=1e-7)
