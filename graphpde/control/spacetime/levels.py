"""Solve on a sequence of space-time meshes: coarser ones for a start, then refined ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from graphpde.control.checks import Keywords
from graphpde.control.spacetime.formula import ControlFormula, formula_on
from graphpde.control.spacetime.indicator import marked
from graphpde.control.spacetime.newton import SpaceTimeNewton, SpaceTimeSolution
from graphpde.control.spacetime.result import Level
from graphpde.control.statement import Statement
from graphpde.equations.evolution import EvolutionEquation
from graphpde.equations.spacetime import SpaceTimeEquations
from graphpde.solvers.system import Monitor
from graphpde.spaces.data.time import TimeGrid
from graphpde.spaces.spacetime.space import SpaceTime
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError
from graphpde.support.memory import require_memory

_ROUGH = 1e-4  # the tolerance on a mesh that only gives a start


def solve_adaptively(
    statement: Statement, monitor: Monitor
) -> tuple[SpaceTime, SpaceTimeSolution, list[Level]]:
    """Solve and refine in turn. Return the last mesh, its solution, and a summary of each level."""
    rounds = statement.keywords.refine or 0
    levels = list[Level]()
    equations, formula, solution = _nested(statement, monitor, levels)
    for _ in range(rounds):
        if solution.failure:
            break
        space = equations.space
        values = solution.values
        require_memory(3000 * len(space.volumes), "the next refinement", "lower refine=")
        mesh, parents = space.mesh.bisected(
            marked(equations, formula, solution), space.mesh.dimension
        )
        for pairs in parents:
            values = np.vstack([values, values[pairs].mean(axis=1)])
        equations, formula, solution = _solved(
            statement, SpaceTime(space.base, space.time, mesh), values, monitor, levels
        )
    return equations.space, solution, levels


def _nested(
    statement: Statement, monitor: Monitor, levels: list[Level]
) -> tuple[SpaceTimeEquations, ControlFormula, SpaceTimeSolution]:
    """Solve on the uniform mesh, starting from the solution on a coarser one if there is one.

    There is no coarser mesh if data is tied to the nodes or to the steps.
    """
    base = statement.objective.equation.space
    time = statement.keywords.time
    start = None
    space = SpaceTime.over(base, time)
    if coarser := base.coarser():
        slower = TimeGrid(time.end, (time.steps + 1) // 2 if time.steps >= 8 else time.steps)
        try:
            coarse = Statement.read(
                coarser, statement.kind, Keywords(statement.keywords.values | {"time": slower})
            )
            solution = _nested(coarse, replace(monitor, tol=max(monitor.tol, _ROUGH)), levels)[2]
        except ProblemError:
            solution = None
        if solution and not solution.failure:
            planes = base.meshed.refined(coarser, solution.values.T.reshape(-1, coarser.n_nodes))
            blend = np.array(
                [np.interp(time.times, slower.times, unit) for unit in np.eye(slower.steps + 1)]
            )
            start = (blend.T @ planes.reshape(2, slower.steps + 1, -1)).reshape(2, -1).T
    return _solved(statement, space, start, monitor, levels)


def _solved(
    statement: Statement,
    space: SpaceTime,
    start: Array | None,
    monitor: Monitor,
    levels: list[Level],
) -> tuple[SpaceTimeEquations, ControlFormula, SpaceTimeSolution]:
    keywords = statement.keywords
    stepped = statement.objective.equation
    assert isinstance(stepped, EvolutionEquation)
    equations = SpaceTimeEquations(space, stepped.data, keywords.values)
    formula = formula_on(space, statement)
    newton = SpaceTimeNewton(equations, formula, keywords.solver == "direct")
    solution = newton.solve(start, monitor, keywords.max_iterations or 500)
    levels.append(Level(space.mesh.size, solution.history[-1].objective, len(solution.history)))
    return equations, formula, solution
