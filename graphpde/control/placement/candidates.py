"""The candidates for a placement, and the problems that have some or all of them as controls."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from graphpde.control.problem import ControlProblem
from graphpde.control.result import Graph
from graphpde.equations.conditions import Conditions, sample_conditions
from graphpde.objectives.reduced import ReducedObjective
from graphpde.spaces import space_on
from graphpde.spaces.data.labelled import at_vertices
from graphpde.spaces.data.sampling import find_vertices
from graphpde.spaces.data.time import check_time
from graphpde.spaces.patches.patch import Border
from graphpde.support.arrays import Array

_LEAK = 1e-3  # of the lowest eigenvalue that is not 0


class Candidates:
    """The vertices at which a control may be placed, and the problem with controls at all of them.

    A *site* is the index of a candidate. Bounds and prices have a row for each step or hold.
    """

    def __init__(self, graph: Graph, kind: str, keywords: dict[str, Any]) -> None:
        self.graph = graph
        self.kind = kind
        self._keywords = keywords
        self._points = _points(graph, keywords)
        self.vertices = self._points.vertices
        self.all = self._with_controls({"controls": self._points})
        self.beta = self.all.beta
        cost, admissible = self.all._nodal.objective.cost, self.all._nodal.objective.admissible
        self.low, self.high = cost.rows(admissible.low), cost.rows(admissible.high)
        self.prices = cost.rows(cost.linear)

    def __len__(self) -> int:
        return len(self.vertices)

    def problem(self, sites: Sequence[int], tol: float | None = None) -> ControlProblem:
        """Return the problem that has controls at these sites alone. A search gives its `tol`."""
        chosen = np.array(sites)
        own: dict[str, Any] = {"controls": Border(self._points.space, self.vertices[chosen])}
        if self._keywords.get("bounds") is not None:
            own["bounds"] = [side[..., chosen] for side in self.all.bounds]
        if self._keywords.get("control_cost") is not None:
            equation = self.all.equation
            prices = self.prices[:, chosen].repeat(equation.hold, axis=0) / (
                equation.tau * equation.hold
            )
            own["control_cost"] = dict(
                zip(own["controls"].labels(), prices.T if self.all.time else prices[0], strict=True)
            )
        if tol:
            own |= self._anchor | {"tol": tol, "progress": False}
        return self._with_controls(own)

    def _with_controls(self, own: dict[str, Any]) -> ControlProblem:
        """Return the problem with some own keywords. A chosen value replaces robin and flux."""
        keywords = self._keywords | own
        if self.kind == "dirichlet":
            chosen = set(own["controls"].labels())
            for name in ("robin", "flux"):
                data = at_vertices(keywords.get(name), name, self.graph.topology)
                if isinstance(data, Mapping) and chosen.intersection(data):
                    keywords[name] = {k: x for k, x in data.items() if k not in chosen} or 0.0
        return ControlProblem(self.graph, self.kind, keywords)

    @cached_property
    def inflows(self) -> ReducedObjective:
        """The objective with an inflow (a Neumann control) at each candidate.

        It serves Dirichlet control too: a controlled value is an inflow with a different cost.
        """
        problem = self._with_inflows(self._anchor) if self._anchor else self._inflow_problem
        return problem._statement.linear_at(np.zeros(problem.equation.n_controls))

    def labels(self, sites: Sequence[int]) -> tuple[Hashable, ...]:
        """Return the labels of some sites."""
        return self.graph.topology.labels.of(self.vertices[list(sites)])

    def neighbours(self, site: int) -> Array:
        """Return the sites that share an edge with `site`."""
        topology = self.graph.topology
        vertex = self.vertices[site]
        around = np.r_[
            topology.heads[topology.tails == vertex], topology.tails[topology.heads == vertex]
        ]
        return np.flatnonzero(np.isin(self.vertices, around))

    @cached_property
    def _inflow_problem(self) -> ControlProblem:
        return self.all if self.kind == "neumann" else self._with_inflows({})

    def _with_inflows(self, changes: dict[str, Any]) -> ControlProblem:
        own = {"controls": self._points, "bounds": None, "beta": self.beta or 1.0}
        return ControlProblem(self.graph, "neumann", self._keywords | own | changes)

    @cached_property
    def _anchor(self) -> dict[str, Any]:
        """The keywords that add a slight potential to a floating state, to make it unique."""
        equation = self._inflow_problem.equation
        if (null_space := equation.null_space) is None:
            return {}
        weights = equation.space.weights[-equation.numbering.size :]
        if equation.is_condensed:
            topology = equation.space.topology
            weights = (
                np.bincount(np.r_[topology.tails, topology.heads], np.tile(topology.lengths, 2)) / 2
            )
        weights = (weights * null_space.inside)[equation.numbering.free]
        mode = np.random.default_rng(0).standard_normal(len(weights))
        for _ in range(3):  # inverse iteration
            mode = null_space(weights * mode / abs(mode).max())
        potential = equation.data.terms.potential + _LEAK / abs(mode).max()
        space = equation.space
        return {"potential": potential if space.is_exact else space.restated(potential)}


def _points(graph: Graph, keywords: dict[str, Any]) -> Border:
    """Return the candidates as separate points: by default, all vertices without a fixed value."""
    topology = graph.topology
    space = space_on(topology, keywords.get("intervals"), keywords.get("h"))
    controls = keywords.get("controls")
    if callable(controls):
        return Border(space, find_vertices(controls, "controls", topology))
    if controls is not None:
        return Border(space, Border.read(space, controls, "controls").vertices)
    time = check_time(keywords.get("time"))
    fixed = Conditions.of(
        space, sample_conditions(space, keywords.get("dirichlet"), None, None, time=time)
    ).fixed
    return Border(space, np.delete(np.arange(topology.n_vertices), fixed))
