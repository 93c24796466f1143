"""Terms of the objective beside the misfit: outflows to track, and a linear cost on the state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations.conditions import boundary_loads
from graphpde.equations.nodes import Nodes
from graphpde.errors import ProblemError, listing
from graphpde.spaces import Space
from graphpde.spaces.data import by_label
from graphpde.spaces.labelled import is_table
from graphpde.spaces.patches import Border
from graphpde.spaces.time import TimeGrid, in_time


class Quadratic(NamedTuple):
    """½ r · weight r + linear · r, for r = on_states y + on_controls u + offset.

    Here y is the states of all steps in one vector, and u is the controls.
    """

    on_states: sparse.csr_array
    on_controls: sparse.csr_array | None
    offset: Array | float
    weight: sparse.sparray
    linear: Array | float = 0.0

    def residual(self, states: Array, control: Array, homogeneous: bool = False) -> Array:
        r = self.on_states @ states.ravel()
        if self.on_controls is not None:
            r += self.on_controls @ control[: self.on_controls.shape[1]]
        return r if homogeneous else r + self.offset

    def value(self, states: Array, control: Array) -> float:
        r = self.residual(states, control)
        return float(r @ (self.weight @ r / 2 + self.linear))

    def derivatives(
        self, states: Array, control: Array, homogeneous: bool = False
    ) -> tuple[Array, Array]:
        """By the states and by the controls; or, if `homogeneous`, the Hessian's product."""
        slope = self.weight @ self.residual(states, control, homogeneous)
        slope += 0.0 if homogeneous else self.linear
        by_control = np.zeros(len(control))
        if self.on_controls is not None:
            by_control[: self.on_controls.shape[1]] = self.on_controls.T @ slope
        return (self.on_states.T @ slope).reshape(states.shape), by_control


@dataclass(frozen=True, eq=False)
class Goals:
    """`outflows` are wanted at the vertices `outlets`, and `prices` are the state's linear cost.

    Each has a row for each step, or one for all; `prices` has a column for each vertex.
    """

    outlets: Array
    outflows: Array
    weight: float
    prices: Array | None

    @classmethod
    def read(
        cls, space: Space, outflow: Any, weight: Any, state_cost: Any, time: TimeGrid | None
    ) -> Goals | None:
        if outflow is None and state_cost is None:
            return None
        found = [(np.empty(0, int), np.empty(0))]
        if outflow is not None:
            outflow = dict(outflow.items()) if is_table(outflow) else outflow
            if not isinstance(outflow, Mapping) or not outflow:
                raise ProblemError("outflow must name its vertices, as in outflow={label: value}")
            found = in_time(
                outflow, "outflow", time, lambda x: by_label(x, "outflow", space.topology)
            )
        prices = (
            None
            if state_cost is None
            else np.array(boundary_loads(Border.whole(space), state_cost, "state_cost", time))
        )
        return cls(
            found[0][0],
            np.array([values for _, values in found]),
            1.0 if weight is None else float(weight),
            prices,
        )

    def check(self, nodes: Nodes) -> None:
        """Refuse an outlet whose outflow is given by its condition."""
        at, system = nodes.first_vertex + self.outlets, nodes.system
        leaks = (nodes.operator.diagonal() != system.operator.diagonal())[at] | (
            system.carried_out[at] != 0
        )
        closed = np.isin(at, nodes.free) & ~leaks & ~np.isin(at, nodes.driven)
        if closed.any():
            raise ProblemError(
                f"outflow names {listing(system.space.topology.labels.of(self.outlets[closed]))}, "
                "where nothing can flow out; make each an outlet with dirichlet= or robin="
            )

    def quadratics(
        self, nodes: Sequence[Nodes], loads: Array, inertia: sparse.csr_array | None, weights: Array
    ) -> tuple[Quadratic, ...]:
        """`loads` are those on the outlets' rows, and `weights` those of the steps."""
        steps, first, found = sparse.eye_array(len(weights)), nodes[0], []
        if self.prices is not None:
            linear = (weights * np.array([first.padded(row) for row in self.prices])).ravel()
            everything = sparse.eye_array(len(linear), format="csr")
            found.append(Quadratic(everything, None, 0.0, 0 * everything, linear))
        if len(self.outlets):
            at = first.first_vertex + self.outlets
            rows = sparse.block_diag([step.inflow_matrix[at] for step in nodes], "csr")
            if inertia is not None:
                rows -= sparse.kron(sparse.eye_array(len(weights), k=-1), inertia[at], "csr")
            sources = None
            if first.actuator.kind == "distributed":
                sources = -sparse.kron(steps, first.control_loads[at], "csr")
            offset = self.outflows - loads - np.array([step.source[at] for step in nodes])
            weight = sparse.diags_array(self.weight * weights.repeat(len(at)))
            found.append(Quadratic(sparse.csr_array(rows), sources, offset.ravel(), weight))
        return tuple(found)
