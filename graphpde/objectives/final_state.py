"""The state at the end: ½ weight ‖y(end) − final‖² on the whole graph."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.base import State, StateEquation
from graphpde.errors import ProblemError, positive
from graphpde.linalg.operators import assembled
from graphpde.objectives.term import Derivative, KeywordTerm, Quadratic
from graphpde.spaces import space_on
from graphpde.spaces.base import Timed
from graphpde.spaces.data.time import TimeGrid, in_time
from graphpde.topology import Topology


class FinalState(KeywordTerm):
    keywords = ("final", "final_weight")
    needs_all_nodes = True

    def __init__(self, equation: StateEquation, final: Any, weight: Any) -> None:
        super().__init__(equation)
        time = equation.time
        if time is None:
            raise ProblemError(
                "final= is the state at the end of time; add time=gp.TimeGrid(end, steps), or for "
                "a steady problem give target="
            )
        self.weight = 1.0 if weight is None else positive("final_weight", weight)
        sample = partial(equation.space.at_nodes, keyword="final")
        is_timed = callable(final) or isinstance(final, Timed)
        self.samples = in_time(final, "final", time if is_timed else None, sample, time.steps)[0]

    def form(self) -> Quadratic:
        """On a network the goal may jump at a vertex, so each edge has ends of its own."""
        equation = self.equation
        space = equation.space
        terms = equation.terms
        layout = space.layout(replace(terms, observe=np.ones_like(terms.observe)))
        nodes = np.arange(space.n_nodes) if layout.nodes is None else layout.nodes
        size = len(equation.by_solve) * space.n_nodes
        entries = np.ones(len(nodes)), size - space.n_nodes + nodes, np.arange(len(nodes) + 1)
        on_states = sparse.csr_array(entries, (len(nodes), size))
        weight = self.weight * assembled(layout.observed)
        return Quadratic(on_states, -layout.expand(self.samples), weight)

    def differentiate(self, state: State, total: Derivative) -> None:
        is_product = state.homogeneous and not state.is_solved
        if is_product and (product := self.equation.final_hessian(state.control)) is not None:
            total.by_control = total.by_control + self.weight * product
        else:
            super().differentiate(state, total)

    def record(self) -> dict[str, Any]:
        return {"final": [self.equation.space.keywords(), self.samples, self.weight]}

    @classmethod
    def restate(
        cls, record: Mapping[str, Any], topology: Topology, time: TimeGrid
    ) -> dict[str, Any]:
        if "final" not in record:
            return {}
        mesh, samples, weight = record["final"]
        return {"final": space_on(topology, **mesh).restated(samples), "final_weight": weight}
