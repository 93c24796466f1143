"""From the keywords of a control problem to what an optimizer sees."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.control.admissible import Admissible
from graphpde.control.bounds import for_patch, on_patch_nodes, read_bounds, read_state_bounds
from graphpde.control.cost import Cost
from graphpde.control.keywords import Keywords
from graphpde.control.reduced import Point, ReducedObjective
from graphpde.control.variational import VariationalNewton
from graphpde.equations.base import StateEquation
from graphpde.equations.conditions import boundary_loads
from graphpde.equations.goals import Goals
from graphpde.equations.nodes import Actuator
from graphpde.equations.semilinear import Semilinear
from graphpde.equations.statement import semilinear, state_equation
from graphpde.errors import ProblemError
from graphpde.spaces import Space
from graphpde.spaces.data import Sampled
from graphpde.spaces.inputs import Inputs
from graphpde.spaces.labelled import is_table
from graphpde.spaces.patches import Border, Patch, Region
from graphpde.spaces.projected import Projection, datum
from graphpde.spaces.time import Series, in_time

_OF_THE_EQUATION = (
    "source diffusion advection potential dirichlet robin flux time initial target observe"
)


@dataclass(frozen=True, eq=False)
class Statement:
    """A checked problem. Under a reaction, `objective` has the linear part of the equation.

    A variational control has `projections`, one for each step.
    """

    kind: str
    keywords: Keywords
    objective: ReducedObjective
    semilinear: Semilinear | None
    projections: tuple[Projection, ...]

    @classmethod
    def read(
        cls, space: Space, kind: str, keywords: Keywords, like: Statement | None = None
    ) -> Statement:
        """The equation is taken from a problem that is `like` this one, if there is one."""
        equation = like.objective.equation if like else _equation(space, kind, keywords)
        reactions = (
            like.semilinear
            if like
            else semilinear(equation, keywords.reaction, keywords.boundary_reaction)
        )
        objective = _objective(equation, keywords)
        variational = keywords.discretization == "variational"
        return cls(
            kind,
            keywords,
            objective,
            reactions,
            _projections(objective, keywords) if variational else (),
        )

    def residual(self, objective: ReducedObjective, point: Point) -> float:
        """The measure of optimality, for the linear problem that holds at a point."""
        if self.projections:
            return VariationalNewton(objective, self.projections).residual(point)
        return objective.residual(point)

    def linear_at(self, control: Array) -> ReducedObjective:
        """The linear problem that agrees with this one at a control, to first order."""
        if self.semilinear is None:
            return self.objective
        return self.objective.on(self.semilinear.linearized(self.semilinear.solve(control)))

    def nodal(self, loads: Array) -> Array:
        """The nodal control that has these loads."""
        cost = self.objective.cost
        return np.concatenate([cost.patch.mass_inverse(row) for row in cost.rows(loads)])


def _equation(space: Space, kind: str, keywords: Keywords) -> StateEquation:
    time, patch = keywords.time, _patch(space, kind, keywords.controls)
    if keywords.inputs is not None:
        patch = _inputs(kind, patch, keywords.inputs)
    has_goals = keywords.outflow is not None or keywords.state_cost is not None
    equation = state_equation(
        space,
        Actuator(kind, patch),
        whole=keywords.state_bounds is not None or (has_goals and time is not None),
        reacts=keywords.reaction is not None or keywords.boundary_reaction is not None,
        **{name: getattr(keywords, name) for name in _OF_THE_EQUATION.split()},
    )
    if goals := Goals.read(
        space, keywords.outflow, keywords.outflow_weight, keywords.state_cost, time
    ):
        if keywords.boundary_reaction is None:
            goals.check(equation.nodes)
        return equation.with_goals(goals)
    return equation


def _objective(equation: StateEquation, keywords: Keywords) -> ReducedObjective:
    """The objective with its costs and bounds, if they make a well-posed problem."""
    cost = Cost(
        equation,
        float(keywords.beta),
        keywords.regularization,
        _prices(equation, keywords.control_cost),
    )
    if keywords.regularization == "H1" and not cost.is_function:
        raise ProblemError(
            "regularization='H1' is for controls that are functions, and these are separate "
            "numbers; leave it out, or use distributed_control without inputs="
        )
    low, high = read_bounds(keywords.bounds, equation)
    slopes = keywords.sparsity * cost.weights if keywords.sparsity else None
    if not cost.beta and not _is_confined(low.ravel(), high.ravel(), slopes, cost):
        if equation.actuator.kind == "distributed" and cost.is_function:
            raise ProblemError(
                "with beta=0, nothing keeps a distributed control finite; "
                "give a positive beta, or bounds on both sides"
            )
        if not equation.terms.observe.all():
            raise ProblemError(
                "with beta=0, the controls are not determined by a part of the state; "
                "give a positive beta or bounds on both sides, or track the state everywhere"
            )
    bounds = read_state_bounds(keywords.state_bounds, keywords.penalty, equation)
    return ReducedObjective(
        equation, cost, Admissible.of(low, high, slopes, equation.balance), bounds
    )


def _is_confined(low: Array, high: Array, slopes: Array | None, cost: Cost) -> bool:
    """Whether each control meets a bound or a rising linear cost in both directions."""
    linear = cost.linear[: cost.count]
    slope = 0.0 if slopes is None else slopes[: cost.count]
    upwards = np.isfinite(high) | (slope + linear > 0)
    downwards = np.isfinite(low) | (slope - linear > 0)
    return bool(upwards.all() and downwards.all())


def _patch(space: Space, kind: str, controls: Any) -> Patch:
    topology = space.topology
    if kind == "distributed":
        return Region.read(space, controls, "controls")
    border = Border.whole(space) if controls is None else Border.read(space, controls, "controls")
    if len(border.vertices):
        return border
    if topology.cells:
        raise ProblemError(
            "controls holds no part of the boundary, so there is nothing to control; give a region "
            "that reaches it, the names of sides, or the labels of vertices"
        )
    reason = "the graph has no boundary" if controls is None else "controls is empty"
    raise ProblemError(
        f"{reason}, so there is nothing to control; name some vertices, as in "
        f"controls={list(topology.labels.names[:2])!r} or controls=G.sample_vertices(k)"
    )


def _inputs(kind: str, base: Patch, given: Any) -> Inputs:
    if kind == "dirichlet":
        raise ProblemError(
            "inputs= are sources or inflows; use distributed_control or neumann_control"
        )
    given = dict(given.items()) if is_table(given) else given
    if not isinstance(given, Mapping | list | tuple | np.ndarray) or not len(given):
        raise ProblemError("inputs must be a list of fields as data, or a dictionary of named ones")
    named = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
    fields = np.array(
        [on_patch_nodes(data, f"inputs[{name!r}]", base) for name, data in named.items()]
    )
    return Inputs(base.space, base, tuple(named), fields)


def _prices(equation: StateEquation, data: Any) -> Array | None:
    """The loads of ``control_cost``, with a row for each step or one for all."""
    patch, time = equation.actuator.patch, equation.time
    if data is None:
        return None
    data = for_patch(data, "control_cost", patch)
    is_sampled = isinstance(data, Sampled | Series)
    if (
        isinstance(patch, Border)
        and patch.dimension
        and not is_sampled
        and np.shape(data)[-1:] != patch.nodes.shape
    ):
        return np.array(boundary_loads(patch, data, "control_cost", time))[:, patch.vertices]
    rows = in_time(
        data,
        "control_cost",
        time,
        lambda x: on_patch_nodes(x, "control_cost", patch),
    )
    return np.array([patch.mass @ row for row in rows])


def _projections(objective: ReducedObjective, keywords: Keywords) -> tuple[Projection, ...]:
    equation, cost, admissible = objective.equation, objective.cost, objective.admissible
    patch = cost.patch
    lone = isinstance(patch, Border) and patch.alone.any()
    if equation.actuator.kind == "dirichlet" or patch.dimension not in (1, 2) or lone:
        raise ProblemError(
            "discretization='variational' is for Neumann control through sides in 2D and 3D, and "
            "for distributed control on networks and in 1D and 2D; leave it out"
        )
    prices = (
        np.zeros((1, len(patch.nodes)))
        if cost.prices is None
        else [patch.mass_inverse(x) for x in cost.prices]
    )
    given = (None, None) if keywords.bounds is None else keywords.bounds
    low, high = (for_patch(side, "bounds", patch) for side in given)
    found = []
    for k, time in enumerate(equation.time.times[1:].tolist() if equation.time else [None]):
        price, *sides = (
            datum(patch, keywords.control_cost, prices[k % len(prices)], "control_cost", time, 0.0),
            datum(patch, low, cost.rows(admissible.low)[k], "the lower bound", time, -np.inf),
            datum(patch, high, cost.rows(admissible.high)[k], "the upper bound", time, np.inf),
        )
        curved = any(x[1] for x in (price, *sides))
        found.append(
            Projection(
                patch,
                cost.beta,
                float(keywords.sparsity),
                price[0],
                sides[0][0],
                sides[1][0],
                curved,
            )
        )
    return tuple(found)
