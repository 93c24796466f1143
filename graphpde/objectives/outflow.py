"""The misfit of outflows: ½ weight Σ (what leaves at a vertex − value)²."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.equations.base import State, StateEquation
from graphpde.objectives.term import KeywordTerm, Quadratic
from graphpde.spaces.data.time import TimeGrid, labelled_rows, values_by_label
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError, listing, positive
from graphpde.topology import Topology


class Outflow(KeywordTerm):
    """The term of the objective that the keyword ``outflow`` adds."""

    keywords = ("outflow", "outflow_weight")
    needs_all_nodes = True  # what a step stores next to the vertex does not flow out

    def __init__(self, equation: StateEquation, outflow: Any, weight: Any) -> None:
        super().__init__(equation)
        self.weight = 1.0 if weight is None else positive("outflow_weight", weight)
        topology = equation.space.topology
        self.outlets, self.outflows = values_by_label(outflow, "outflow", topology, equation.time)

    def check(self) -> None:
        """Refuse an outlet whose outflow is given by its condition."""
        equation = self.equation
        closed = np.ones(len(self.outlets), bool)
        for number in equation.data.first_solves.tolist():
            nodes = equation.assembly.nodes(number)
            at = nodes.first_vertex + self.outlets
            leaks = nodes.operator.diagonal() != nodes.inner_operator.diagonal()
            leaks |= nodes.system.carried_out != 0
            closed &= np.isin(at, nodes.free) & ~leaks[at] & ~np.isin(at, nodes.driven)
        if closed.any():
            labels = equation.space.topology.labels.of(self.outlets[closed])
            raise ProblemError(
                f"outflow names {listing(labels)}, "
                "where nothing can flow out; make each an outlet with dirichlet= or robin="
            )

    def form(self) -> Quadratic:
        equation = self.equation
        on_states, constant, on_controls, _ = equation.assembly.inflows(self.outlets)
        offset = self.outflows + constant.reshape(equation.steps, -1)
        weight = sparse.diags_array(self.weight * equation.step_weights.repeat(len(self.outlets)))
        return Quadratic(on_states, offset.ravel(), weight, on_controls=on_controls)

    def residual_weights(self, state: State) -> Array:
        slopes = self.quadratic.weight @ self.quadratic.residual(state.values, state.control)
        on_residuals = self.equation.assembly.inflows(self.outlets).on_residuals
        return (on_residuals.T @ slopes).reshape(state.values.shape)

    def record(self) -> dict[str, Any]:
        return {"outlets": self.outlets, "outflows": self.outflows, "weight": self.weight}

    @classmethod
    def restate(
        cls, record: Mapping[str, Any], topology: Topology, time: TimeGrid
    ) -> dict[str, Any]:
        if not len(record.get("outlets", ())):
            return {}
        outflow = labelled_rows(record["outlets"], record["outflows"], topology, time)
        return {"outflow": outflow, "outflow_weight": record["weight"]}
