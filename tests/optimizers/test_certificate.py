"""No optimum is wrong or late, whatever the keywords, the units and the offset.

``GRAPHPDE_CASES=2000 pytest -m "" tests/optimizers/test_certificate.py`` draws that many cases.
"""

import os

import numpy as np
import pytest

import graphpde as gp
from graphpde.optimizers.certificate import relative_gap
from tests.helpers import draws, qp
from tests.helpers.campaign import keep_first

OFFSET = 300.0
#: Draws with an optimum far beyond the first guess, with none, with a nearly singular equation, or
#: with controls that only the state bounds confine.
AWKWARD = [13, 61, 154, 217, 459, 726, 997, 1180, 1503, 1630, 1794, 1933]


def reference(G, kind, theirs, result, offset):
    """Clarabel's optimum. If ours differs, it must be feasible and better, or Clarabel unsure."""
    zero = -offset if kind == "dirichlet" else 0.0
    expected = qp.solve(G, kind, **theirs, zero=zero)
    if result is None or result.objective == pytest.approx(expected.objective, rel=1e-6, abs=1e-11):
        return expected
    states = np.atleast_2d(result.state.values)[-len(expected.state) :] - offset
    ours = qp.solve(
        G, kind, **theirs, zero=zero, candidate=(states, np.asarray(result.control) + zero)
    )
    assert ours.violation < 1e-8
    assert expected.status != "Solved" or ours.objective < expected.objective
    return ours


def solved(G, kind, keywords):
    try:
        result = G.control_problem(kind, **keywords).solve()
    except gp.ProblemError as error:
        if "no admissible control" not in str(error):
            raise
        return None
    assert result.iterations <= 60
    assert max(result.residual, result.gap) <= 1e-8
    return result


@pytest.mark.parametrize(
    "seed", keep_first(10, sorted({*range(int(os.environ.get("GRAPHPDE_CASES", 60))), *AWKWARD}))
)
def test_drawn_problems_in_any_units(seed):
    G, kind, ours, theirs = draws.hard_problem(seed)
    for offset in (OFFSET, 0.0):
        result = solved(G, kind, draws.with_offset(G, kind, ours, offset))
        expected = reference(G, kind, theirs, result, offset)
        if result is None:
            assert "Infeasible" in expected.status
        else:
            assert result.objective == pytest.approx(expected.objective, rel=1e-6, abs=1e-11)

    units = 10 ** np.random.default_rng(seed).uniform(-4, 4, 3)
    H, keywords, worth = draws.in_other_units(G, kind, ours, *units)
    other = solved(H, kind, keywords)
    assert (other is None) == (result is None)
    if result:
        assert other.objective / worth == pytest.approx(result.objective, rel=1e-7, abs=1e-11)


@pytest.mark.parametrize("seed", keep_first(10, range(int(os.environ.get("GRAPHPDE_CASES", 80)))))
def test_drawn_real_problems_in_any_units(seed, tmp_path):
    G, kind, ours, theirs = draws.real_problem(seed)
    result = solved(G, kind, ours)
    expected = reference(G, kind, theirs, result, 0.0)
    if result is None:
        assert "Infeasible" in expected.status
        return
    assert result.objective == pytest.approx(expected.objective, rel=1e-6, abs=1e-11)

    units = 10 ** np.random.default_rng(seed).uniform(-4, 4, 3)
    H, keywords, worth = draws.in_other_units(G, kind, ours, *units)
    assert solved(H, kind, keywords).objective / worth == pytest.approx(result.objective, rel=1e-7)

    result.save(tmp_path / "r.gpde")
    again = gp.load(tmp_path / "r.gpde").problem.solve(solver="direct" if seed % 2 else "auto")
    assert again.objective == pytest.approx(result.objective, rel=1e-7)


def partly_observed(**keywords):
    return gp.GridGraph((17, 17)).control_problem(
        "distributed",
        dirichlet=0,
        target=lambda p: np.sin(9 * p.x),
        observe=lambda p: (p.x < 0.3) & (p.y < 0.5),
        **keywords,
    )


def test_a_sparse_control_without_beta():
    result = partly_observed(beta=0, sparsity=1e-4).solve()
    assert result.objective == pytest.approx(0.003022729856621, rel=1e-8)  # Clarabel's
    assert f"duality gap {result.gap:.0e}" in repr(result)


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e4, 1e12, 1e20])
@pytest.mark.parametrize(
    "keywords",
    [{"beta": 0, "sparsity": 1e-4}, {"beta": 1e-6}, {"beta": 0, "bounds": (-1e21, 1e21)}],
)
def test_the_gap_is_above_the_error_of_any_control(keywords, size):
    """Half of these changes lie where they do not show, and leave the residual tiny."""
    problem = partly_observed(**keywords)
    best = problem.solve(bounds=(-50, 50)) if "bounds" in keywords else problem.solve()
    objective, rng = problem._statement.objective, np.random.default_rng(0)
    hidden = problem.graph.positions.min(axis=1) == 0
    for where in (hidden, True):
        point = objective.at(np.asarray(best.control) + size * where * rng.normal(size=17**2))
        assert relative_gap(objective, point) >= 0.99 * (1 - best.objective / point.value)


@pytest.mark.parametrize(
    "time", [{}, *({"time": gp.TimeGrid(1, 3, order=order), "initial": 300.1} for order in (1, 2))]
)
@pytest.mark.parametrize("costs", [{"beta": 0, "sparsity": 1e-6}, {"beta": 1e-6}])
def test_state_bounds_confine_a_dirichlet_control_in_the_gap(costs, time):
    """The gap stays above the error, and far below what a control without limits would allow."""
    problem = gp.GridGraph((7, 7)).control_problem(
        "dirichlet",
        target=lambda p: 300 + np.sin(9 * p.x),
        observe=lambda p: (p.x < 0.4) & (p.y < 0.5),
        state_bounds=(299.6, 300.6),
        mass="lumped",
        **costs,
        **time,
    )
    best, objective = problem.solve(), problem._statement.objective
    controlled = objective.equation.numbering.controlled
    for control in np.random.default_rng(0).uniform(299.6, 300.6, (5, objective.cost.size)):
        point = objective.at(control)
        np.testing.assert_allclose(point.states[:, controlled].ravel(), control, rtol=1e-14)
        assert 1 - best.objective / point.value <= relative_gap(objective, point) <= 10


@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_a_loose_tolerance_is_a_true_bound(tol):
    problem = partly_observed(beta=1e-9, sparsity=1e-5)
    rough = problem.solve(tol=tol)
    assert 1 - problem.solve().objective / rough.objective <= rough.gap + 1e-12 <= tol


@pytest.mark.parametrize("offset", [300, 101325])
def test_an_offset_changes_neither_the_control_nor_the_work(offset):
    def solve(level):
        return gp.GridGraph((33,)).distributed_control(
            1e-2,
            dirichlet=level,
            target=lambda p: level + 1 + np.sin(5 * p.x),
            bounds=(-10, 10),
            state_bounds=(None, level + 0.8),
        )

    plain, raised = solve(0), solve(offset)
    np.testing.assert_allclose(raised.control, plain.control, atol=1e-5)
    assert raised.iterations <= plain.iterations + 3


def test_an_offset_does_not_loosen_the_residual_of_controlled_values():
    """The price centres the cost on the level, so the problem is the same for each."""

    def control(level):
        G = gp.GridGraph((5, 5), element="P1", mask=lambda p: (p.x < 0.5) | (p.y < 0.5))
        return np.asarray(
            G.dirichlet_control(
                1e-4,
                controls="right",
                dirichlet={"left": level},
                target=lambda p: level + np.sin(3 * p.x + 6 * p.t),
                initial=level,
                time=gp.TimeGrid(1, 4, order=2),
                bounds=(level - 0.5, level + 0.6),
                control_cost=-1e-4 * level,
            ).control
        )

    np.testing.assert_allclose(control(101325.0) - 101325, control(0.0), atol=5e-5)


@pytest.mark.parametrize("beta", [1e-4, 1e-6])
@pytest.mark.parametrize("wave", [{}, {"inertia": 1}])
def test_infeasibility_is_named_while_the_iterate_is_outside_its_bounds(wave, beta):
    """The state starts too high, and the control can only add to it."""
    with pytest.raises(gp.ProblemError, match="no admissible control"):
        gp.MetricGraph.from_edges([(0, 1)], [2.0]).neumann_control(
            beta,
            initial={0: 1.1},
            bounds=(0, None),
            state_bounds=(-0.5, 0.5),
            intervals=1,
            time=gp.TimeGrid(0.5, 6, order=2),
            **wave,
        )


def test_the_least_dose_in_both_spellings():
    """Behind the booster a unit flow keeps exp(−1/2) of its dose on each pipe."""
    G = gp.MetricGraph.from_edges([("plant", "booster"), ("booster", "fork"), ("fork", "tap")])
    problem = G.control_problem(
        "neumann",
        beta=0,
        controls=["booster", "fork"],
        advection=1.0,
        diffusion=1e-4,
        potential=0.5,
        dirichlet={"plant": 0},
        intervals=400,
        target=None,
        state_bounds=({"tap": 0.2}, None),
        bounds=(0, None),
        sparsity=1,
    )
    for result in (problem.solve(), problem.solve(sparsity=0, control_cost=1)):
        np.testing.assert_allclose(result.control, [0, 0.2 * np.exp(0.5)], rtol=2e-3)
        assert result.iterations <= 25


def test_each_discretization_says_what_it_can_prove(tmp_path):
    S, time = gp.GridGraph((5, 5)), gp.TimeGrid(1, 2)
    data = {"beta": 1e-3, "dirichlet": 0, "bounds": (0, 9)}
    result = S.distributed_control(**data, discretization="variational")
    assert 0 <= result.gap <= 1e-8
    result.save(tmp_path / "r.gpde")
    assert gp.load(tmp_path / "r.gpde").gap == result.gap
    assert S.distributed_control(**data, reaction=np.polynomial.Polynomial([0, 0, 1])).gap is None
    assert S.distributed_control(**data, time=time, discretization="space-time").gap is None


def test_other_solves_leave_no_trace():
    G = gp.datasets.l_shape(13)
    problem = G.control_problem(
        "neumann", beta=1e-7, potential=0.01, controls=G.vertices, target=lambda p: np.sin(5 * p.x)
    )
    first = problem.solve()
    problem.solve(beta=1e-6)
    assert problem.solve().history == first.history
