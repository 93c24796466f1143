"""A problem stays the same through copies, later changes to its data, and other solves."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import graphpde as gp


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_keep_their_functions(clone):
    problem = gp.datasets.star(3).control_problem(
        "neumann",
        beta=0.1,
        target=lambda p: np.sin(5 * p.s),
        reaction=(lambda y: y + y**3, lambda y: 1 + 3 * y**2, lambda y: 6 * y),
    )
    assert clone(problem).solve(intervals=5).objective == problem.solve(intervals=5).objective


def test_later_changes_to_the_users_arrays_do_not_show():
    high, target, sinks = np.full(3, 0.5), pd.Series([1.0, 2.0, 3.0]), {0: [1.0, 2.0]}
    problem = gp.datasets.star(3).control_problem(
        "dirichlet", beta=0.1, bounds=[0, high], target=target, flux=sinks, time=gp.TimeGrid(1, 2)
    )
    expected = problem.solve().objective
    high *= 2
    target *= 2
    sinks[0][1] = 9.0
    assert problem.solve(potential=0).objective == expected


def test_a_subclass_of_a_problem_stays_one():
    class Mine(gp.ControlProblem):
        pass

    problem = Mine(gp.datasets.star(3), "dirichlet", {"beta": 1.0})
    assert isinstance(problem.solve(beta=2.0).problem, Mine)


def test_another_solve_does_not_change_the_next():
    def problem(size):
        G = gp.datasets.l_shape(size)
        return G.control_problem(
            "neumann", beta=1e-7, potential=0.01, controls=G.vertices, target=lambda p: p.x**2
        )

    first = problem(9)
    history = first.solve().history
    assert first.solve().history == history
    problem(10).solve()
    assert first.solve().history == history
