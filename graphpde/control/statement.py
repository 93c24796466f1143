"""From the keywords of a control problem to the objective that an optimizer sees."""

from __future__ import annotations

import numpy as np

from graphpde.control.admissible import Admissible
from graphpde.control.bounds import read_bounds, read_state_bounds
from graphpde.control.cost import Cost
from graphpde.control.keywords import Keywords
from graphpde.control.reduced import ReducedObjective
from graphpde.equations.base import StateEquation
from graphpde.equations.nodes import Actuator
from graphpde.equations.statement import state_equation
from graphpde.errors import ProblemError
from graphpde.spaces import Space
from graphpde.spaces.patches import Border, Patch, Region


def controlled_equation(space: Space, kind: str, keywords: Keywords) -> StateEquation:
    """The state equation with its control and its misfit."""
    names = "source diffusion potential dirichlet robin flux time initial target observe"
    return state_equation(
        space,
        Actuator(kind, _patch(space, kind, keywords)),
        whole=keywords.state_bounds is not None,
        **{name: getattr(keywords, name) for name in names.split()},
    )


def reduced_objective(equation: StateEquation, keywords: Keywords) -> ReducedObjective:
    """The objective with its costs and bounds, if they make a well-posed problem."""
    cost = Cost(equation, float(keywords.beta), keywords.regularization)
    if keywords.regularization == "H1" and not cost.is_function:
        raise ProblemError(
            "regularization='H1' is for controls that are functions, and these are values at "
            "separate vertices; leave it out, or use distributed_control"
        )
    low, high = read_bounds(keywords.bounds, equation)
    if not (cost.beta or keywords.sparsity) and not (
        np.isfinite(low).all() and np.isfinite(high).all()
    ):
        if equation.actuator.kind == "distributed":
            raise ProblemError(
                "with beta=0, nothing keeps a distributed control finite; "
                "give a positive beta, or bounds on both sides"
            )
        if not equation.terms.observe.all():
            raise ProblemError(
                "with beta=0, the controls are not determined by a part of the state; "
                "give a positive beta or bounds on both sides, or leave out observe="
            )
    bounds = read_state_bounds(keywords.state_bounds, keywords.penalty, equation)
    slopes = keywords.sparsity * cost.weights if keywords.sparsity else None
    return ReducedObjective(
        equation, cost, Admissible.of(low, high, slopes, equation.balance), bounds
    )


def _patch(space: Space, kind: str, keywords: Keywords) -> Patch:
    controls, topology = keywords.controls, space.topology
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
