"""The space-time discretization: its unknowns are the state and the adjoint."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from graphpde.control.checks import Keywords
from graphpde.control.discretization import Discretization, Figures
from graphpde.control.result import ControlResult, P
from graphpde.control.spacetime.levels import solve_adaptively
from graphpde.control.spacetime.result import Level, SpaceTimeResult
from graphpde.control.statement import Statement
from graphpde.control.variational import NODAL_ONLY, require_beta
from graphpde.fields.spacetime import SpaceTimeField
from graphpde.objectives import KEYWORD_TERMS
from graphpde.objectives.objective import Point
from graphpde.optimizers.outcome import Step
from graphpde.solvers.system import Monitor
from graphpde.spaces import space_on
from graphpde.spaces.base import Space
from graphpde.support.errors import ProblemError
from graphpde.topology import Topology


class OnCylinder(NamedTuple):
    """The solution on the last space-time mesh, and a summary of the solve on each mesh."""

    control: SpaceTimeField
    state: SpaceTimeField
    adjoint: SpaceTimeField
    history: tuple[Step, ...]
    meshes: tuple[Level, ...]
    failure: str | None
    gap: None = None


class SpaceTimeElements(Discretization[OnCylinder]):
    """The discretization by finite elements in space and time.

    The control is eliminated, and the mesh is made while solving.
    """

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement)
        data = statement.objective.equation.data
        if data.changes:
            raise ProblemError(
                "under discretization='space-time' no coefficient can change in time; use "
                "constant coefficients, or leave out discretization="
            )
        if any(len(law.parameters) or law.reads_time for law in data.laws.values()):
            raise ProblemError(
                "under discretization='space-time' a reaction cannot vary by place or time; give "
                "a reaction that depends only on y, or leave out discretization="
            )
        self.solver = "direct" if self.keywords.solver == "direct" else "gmres"

    @classmethod
    def check(cls, kind: str, keywords: Keywords) -> None:
        require_beta(keywords)
        if keywords.time is None:
            raise ProblemError("discretization='space-time' needs time=gp.TimeGrid(end, steps)")
        terms = [term.keywords[0] for term in KEYWORD_TERMS]
        refused = [
            *NODAL_ONLY,
            "advection",
            "flow",
            "capacity",
            "storage",
            "inertia",
            "point_mass",
            "control_cost",
            *terms,
        ]
        keywords.refuse(refused, method=["newton"], solver=["direct", "gmres"])
        if getattr(keywords.time, "order", 1) != 1 or getattr(keywords.time, "periodic", False):
            raise ProblemError(
                "discretization='space-time' has its own order, and starts from initial=; leave "
                "out order= and periodic="
            )
        if getattr(keywords.time, "hold", 1) != 1:
            raise ProblemError(
                "under discretization='space-time' the control has no steps to hold; leave out "
                "hold=, or discretization="
            )
        if getattr(keywords.time, "rule", "rectangle") != "rectangle":
            raise ProblemError("discretization='space-time' integrates exactly; leave out rule=")
        if kind != "distributed":
            raise ProblemError(
                "discretization='space-time' is for distributed_control; use that method, or "
                "leave out discretization="
            )

    @classmethod
    def space(cls, topology: Topology, keywords: Keywords) -> Space:
        space = space_on(topology.simplicial, keywords.intervals, keywords.h)
        if keywords.refine and space.dimension > 2:
            raise ProblemError(
                "refine= is for networks and for 1D and 2D; build a finer graph instead"
            )
        return space

    def optimize(self, monitor: Monitor, near: Point | None = None) -> OnCylinder:
        linear = "sparse LU" if self.solver == "direct" else "GMRES and multigrid"
        monitor.choose(f"semismooth Newton with {linear}", "the mesh is one of space and time")
        space, (values, control, history, failure), meshes = solve_adaptively(
            self.statement, monitor
        )
        state, adjoint = (SpaceTimeField(space, column.copy(), False) for column in values.T)
        constant = SpaceTimeField(space, control, True)
        return OnCylinder(constant, state, adjoint, history, tuple(meshes), failure)

    def result(self, problem: P, found: OnCylinder, methods: tuple[str, ...]) -> ControlResult[P]:
        last = found.history[-1]
        return SpaceTimeResult(
            problem=problem,
            control=found.control,
            state=found.state,
            objective=last.objective,
            residual=last.residual,
            history=found.history,
            solver=self.solver,
            methods=methods,
            meshes=found.meshes,
            _adjoint=found.adjoint,
        )

    def figures(self, found: OnCylinder) -> Figures:
        control = found.control
        objective = found.history[-1].objective
        norm = control.norm(over_time=True)
        l1_norm = control._space.volumes @ abs(control.values)
        misfit = objective - self.keywords.beta / 2 * norm**2 - self.keywords.sparsity * l1_norm
        return Figures(objective, float(misfit), norm, int(np.count_nonzero(control.values)))
