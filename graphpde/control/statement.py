"""Turn the keywords of a control problem into the objective that an optimizer minimizes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphpde.control.bounds import read_bounds, read_state_bounds
from graphpde.control.checks import Keywords
from graphpde.equations.base import StateEquation
from graphpde.equations.nodes import Actuator
from graphpde.equations.statement import equation_for, read_data
from graphpde.fields import Field
from graphpde.fields.timed import StepField
from graphpde.objectives import KEYWORD_TERMS
from graphpde.objectives.admissible import Admissible
from graphpde.objectives.control_cost import ControlCost
from graphpde.objectives.final_state import FinalState
from graphpde.objectives.reduced import ReducedObjective
from graphpde.objectives.sensors import Sensors
from graphpde.objectives.term import KeywordTerm, Term
from graphpde.objectives.tracking import Tracking
from graphpde.spaces import Space
from graphpde.spaces.base import Function
from graphpde.spaces.data.sampling import Sampled
from graphpde.spaces.data.time import Series, in_time
from graphpde.spaces.patches.boundary import boundary_loads
from graphpde.spaces.patches.confined import on_patch
from graphpde.spaces.patches.patch import NONE, Border, Patch, Subdomain
from graphpde.spaces.patches.values import at_all_corners, for_patch, read_density, read_inputs
from graphpde.support.arrays import Array, frozen
from graphpde.support.errors import ProblemError


@dataclass(frozen=True, eq=False)
class Statement:
    """A checked control problem, with its data sampled on a space.

    Under a reaction, `objective` has the linear part of the equation; see `linear_at`.
    """

    kind: str
    keywords: Keywords
    objective: ReducedObjective

    @classmethod
    def read(
        cls, space: Space, kind: str, keywords: Keywords, like: Statement | None = None
    ) -> Statement:
        """Sample the data of the keywords on a space, and build the equation and the objective.

        If a statement `like` this one is given, its equation and misfit are reused.
        """
        if like:
            objective = _objective(like.objective.equation, like.objective.state_terms, keywords)
            return cls(kind, keywords, objective)
        whole = keywords.state_bounds is not None or needs_all_nodes(keywords)
        actuator = _actuator(space, kind, keywords)
        equation = equation_for(read_data(space, keywords.values, actuator), actuator, whole)
        terms = keyword_terms(equation, keywords)
        if equation.null_space:
            equation.null_space.require_observed(_sensor_vertices(terms))
        return cls(kind, keywords, _objective(equation, (Tracking(), *terms), keywords))

    @property
    def reacts(self) -> bool:
        """Whether the state equation has a reaction, and so is nonlinear."""
        return bool(self.objective.equation.data.laws)

    @property
    def sensors(self) -> Array:
        """The vertices that have readings."""
        return _sensor_vertices(self.objective.state_terms)

    def linear_at(self, control: Array) -> ReducedObjective:
        """Return the linear problem that agrees with this one at a control, to first order."""
        objective = self.objective
        return objective.on(objective.equation.at(control)) if self.reacts else objective

    def shaped(self, vector: Array) -> Array:
        """Drop the levels from a control vector, and give it a row for each time step, if any."""
        equation = self.objective.equation
        return frozen(equation.by_step(vector).reshape(equation.control_shape))

    def shown(self, vector: Array) -> Array | Field:
        """Return a nodal control as users get it: an array, or a `Field` if it is a function."""
        cost = self.objective.cost
        if not cost.is_function:
            return self.shaped(vector)
        return self.as_field([on_patch(cost.patch, row) for row in cost.rows(vector)])

    def as_field(self, functions: Sequence[Function]) -> Field:
        """Return the control as a `Field`, given its function in each step or hold."""
        equation = self.objective.equation
        frames = [frame for frame in map(Field, functions) for _ in range(equation.hold)]
        time = equation.time
        return StepField(time.times[1:], frames) if time else frames[0]


def _asked(keywords: Keywords) -> list[type[KeywordTerm]]:
    return [term for term in KEYWORD_TERMS if keywords.values[term.keywords[0]] is not None]


def needs_all_nodes(keywords: Keywords) -> bool:
    return keywords.time is not None and any(term.needs_all_nodes for term in _asked(keywords))


def keyword_terms(equation: StateEquation, keywords: Keywords) -> list[KeywordTerm]:
    """Build the terms of the misfit that the keywords ask for, other than the tracking."""
    terms = [
        term(equation, *(keywords.values[x] for x in term.keywords)) for term in _asked(keywords)
    ]
    for term in terms if keywords.boundary_reaction is None else ():
        term.check()
    return terms


def _sensor_vertices(terms: Sequence[Term]) -> Array:
    """Return the vertices that have sensor readings."""
    sensors = [term for term in terms if isinstance(term, Sensors)]
    return np.concatenate([NONE, *(x.vertices[x.is_counted.any(axis=0)] for x in sensors)])


def _actuator(space: Space, kind: str, keywords: Keywords) -> Actuator:
    patch: Patch
    if kind == "distributed":
        patch = Subdomain.read(space, keywords.controls, "controls")
    else:
        patch = Border.to_control(space, keywords.controls)
    if keywords.inputs is None:
        return Actuator(kind, patch)
    if kind == "dirichlet":
        raise ProblemError(
            "inputs= are sources or inflows; use distributed_control or neumann_control"
        )
    return Actuator(kind, read_inputs(patch, keywords.inputs))


def _objective(
    equation: StateEquation, state_terms: tuple[Term, ...], keywords: Keywords
) -> ReducedObjective:
    """Build the objective with its costs and bounds, and raise if the problem is ill posed."""
    cost = ControlCost(
        equation,
        float(keywords.beta),
        keywords.regularization,
        *_prices(equation, keywords.control_cost),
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
                "with beta=0, a distributed control can grow without limit; give a positive beta, "
                "or bounds on both sides"
            )
        fitted = [x.quadratic for x in state_terms if isinstance(x, Sensors | FinalState)]
        readings = sum(quadratic.on_states.shape[0] for quadratic in fitted)
        if not equation.observed.all() and readings < cost.count:
            raise ProblemError(
                "with beta=0, the controls are not determined, since only a part of the state is "
                "observed; give a positive beta or bounds on both sides, or track the state "
                "everywhere"
            )
    bounds = read_state_bounds(keywords.state_bounds, keywords.penalty, equation)
    return ReducedObjective(
        equation, state_terms, cost, Admissible.of(low, high, slopes, equation.balance), bounds
    )


def _is_confined(low: Array, high: Array, slopes: Array | None, cost: ControlCost) -> bool:
    """Return whether each control meets a bound or a rising linear cost in both directions."""
    linear = cost.linear[: cost.count]
    slope = 0.0 if slopes is None else slopes[: cost.count]
    upwards = np.isfinite(high) | (slope + linear > 0)
    downwards = np.isfinite(low) | (slope - linear > 0)
    return bool(upwards.all() and downwards.all())


def _prices(equation: StateEquation, data: Any) -> tuple[Array | None, Array | None]:
    """Return the loads of ``control_cost``, with a row for each step or one for all.

    If the price jumps, also return its values at the corners of the elements.
    """
    patch = equation.actuator.patch
    time = equation.time
    if data is None:
        return None, None
    data = for_patch(data, "control_cost", patch)
    is_sampled = isinstance(data, Sampled | Series)
    if (
        isinstance(patch, Border)
        and patch.dimension
        and not is_sampled
        and np.shape(data)[-1:] != patch.nodes.shape
    ):
        return np.array(boundary_loads(patch, data, "control_cost", time))[:, patch.vertices], None
    prices = in_time(data, "control_cost", time, lambda x: read_density(x, "control_cost", patch))
    return np.array([x.load(patch) for x in prices]), at_all_corners(prices, patch)
