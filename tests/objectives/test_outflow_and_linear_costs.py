"""Outflows, linear costs and input fields, against a general optimizer."""

import numpy as np
import pytest
from scipy.optimize import minimize

import graphpde as gp

TIME = gp.TimeGrid(1, 3)
PIPES = gp.MetricGraph.from_edges([(0, 1), (1, 2), (1, 3), (3, 4), (3, 5)], [1, 2, 0.5, 1, 1.5])


def assert_optimal(result, objective, tmp_path):
    """`objective` is written apart from the library's own, and is minimized by BFGS."""
    u = np.asarray(result.control)
    found = minimize(lambda x: objective(x.reshape(u.shape)), np.zeros(u.size), tol=1e-9)
    assert objective(u) == pytest.approx(result.objective, rel=1e-9)
    assert result.objective == pytest.approx(found.fun, rel=1e-6)
    result.save(tmp_path / "r.gpde")
    for solver in ("direct", "minres"):
        again = gp.load(tmp_path / "r.gpde").problem.solve(solver=solver)
        assert again.objective == pytest.approx(result.objective, rel=1e-8)


@pytest.mark.parametrize("time", [None, TIME])
@pytest.mark.parametrize("target", [None, 1.0])
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "distributed"])
def test_outflows(kind, target, time, tmp_path):
    controls, wanted = [(1, 2)] if kind == "distributed" else [0, 1], {2: 0.7, 4: 0.2}
    result = PIPES.control_problem(
        kind,
        beta=0.01,
        controls=controls,
        target=target,
        outflow=wanted,
        outflow_weight=3,
        dirichlet={2: 0.1},
        robin={4: 2},
        source=0.1,
        intervals=1,
        time=time,
        initial=0.3 if time else None,
    ).solve()

    def objective(u):
        y, weight = result.problem.state(u), time.step if time else 1
        frames, total = y[1:] if time else [y], 0.0
        for frame, row in zip(frames, np.atleast_2d(u), strict=True):
            total += 3 * ((frame.flux(list(wanted)) + list(wanted.values())) ** 2).sum()
            total += 0 if target is None else (frame - 1).norm() ** 2
            total += 0.01 * (
                row @ row if kind != "distributed" else (row @ row + row.prod()) * 2 / 3
            )
        return weight * total / 2

    assert_optimal(result, objective, tmp_path)


def test_an_outflow_needs_an_outlet():
    with pytest.raises(gp.ProblemError, match="nothing can flow out"):
        PIPES.neumann_control(0.1, controls=[0], potential=1, outflow={2: 1})
    r = PIPES.neumann_control(
        1e-9, controls=[0], advection=1, potential=0.1, outflow={2: 1}, target=None
    )
    assert r.state.flux(2)[0] == pytest.approx(-1)


@pytest.mark.parametrize("time", [None, TIME])
@pytest.mark.parametrize("kind", ["neumann", "distributed"])
def test_inputs_and_linear_costs(kind, time, tmp_path):
    G, fields = gp.GridGraph((5, 5)), {"flat": 1.0, "tilted": lambda p: p.x - p.y}
    data = {"potential": 1, "time": time}
    result = G.control_problem(
        kind,
        beta=0.1,
        inputs=fields,
        control_cost={"flat": 0.2},
        state_cost={"top": -0.5},
        target=lambda p: p.x,
        **data,
    ).solve()
    assert result.controls == ("flat", "tilted")

    def objective(u):
        rows, weight = np.atleast_2d(u), time.step if time else 1
        given = rows @ [G.field(field).values for field in fields.values()]
        y = G.solve(
            **{"flux" if kind == "neumann" else "source": given if time else given[0]}, **data
        )
        total = (0.05 * rows**2).sum() + 0.2 * rows[:, 0].sum()
        for frame in y[1:] if time else [y]:
            total += (frame - G.field(lambda p: p.x)).norm() ** 2 / 2
            total -= 0.5 * np.trapezoid(frame.at_vertices(list(G.sides["top"])), dx=0.25)
        return weight * total

    assert_optimal(result, objective, tmp_path)
    assert result.problem.solve(bounds=({"tilted": 0}, [np.inf, 0])).support == ("flat",)
    result.export(tmp_path / "r.csv")
