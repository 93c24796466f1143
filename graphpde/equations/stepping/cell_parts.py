"""The mesh and the system of a grid or a mesh in the time loop. No node is eliminated.

A small one with constant coefficients is made of sparse matrices, so that the loop is compiled.
Any other keeps its own operators and solvers, such as fast transforms or multigrid.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from graphpde.equations.nodes import Nodes
from graphpde.equations.stepping.reacting import add_element_jacobian
from graphpde.equations.stepping.vectors import copy, multiply_rows
from graphpde.spaces.lanes import Rows
from graphpde.support.arrays import Array
from graphpde.support.compiled import kernel


class SparseCells(NamedTuple):
    """A mesh whose matrices are sparse. Its methods are described in `parts`."""

    masses: tuple[Rows, Rows, Rows, Rows]
    control_loads: tuple[Rows, Rows]  # the matrix of a distributed control, and its transpose
    values: Array  # those of the kept matrix without a reaction

    @kernel(allocates=False)
    def multiply(self, mass: int, factor: float, x: Array, load: Array, is_added: bool) -> None:
        multiply_rows(self.masses[mass], factor, x, load, is_added)

    @kernel(allocates=False)
    def add_sources(self, sources: Array, row: int, inputs: Array, load: Array) -> None:
        """Add the sources, which are loads already, and the load of a distributed control."""
        for i in range(len(load) if len(sources) else 0):
            load[i] += sources[row % len(sources), 0, i]
        multiply_rows(self.control_loads[0], 1.0, inputs, load, True)

    @kernel(allocates=False)
    def add_control_gradient(self, adjoint: Array, gradient: Array) -> None:
        multiply_rows(self.control_loads[1], 1.0, adjoint, gradient, True)

    @kernel(allocates=False)
    def eliminate(self, load: Array, kept: Array, is_transposed: bool) -> None:
        copy(load, kept)

    @kernel(allocates=False)
    def complete(self, kept: Array, vector: Array, is_transposed: bool) -> None:
        copy(kept, vector)

    @kernel(allocates=False, has_parts=True)
    def condense(self, reaction: Any, values: Array) -> None:
        copy(self.values, values)
        if reaction is not None:
            add_element_jacobian(reaction.points, reaction.slopes, values)


class OperatorCells:
    """Both the mesh and the system, by the operators of some `Nodes`. See `parts` for the methods.

    `linear` are the nodes of the current solve without reactions, and `nodes` those with them.
    """

    def __init__(self, inflow_vertices: Array, linearized: Any) -> None:
        """Take the function that gives the nodes with the slopes of the loop's reactions."""
        self._inflow_vertices = inflow_vertices
        self._linearized = linearized

    def use(self, nodes: Nodes) -> None:
        """Take the coefficients of another solve."""
        self.linear = self.nodes = nodes

    def multiply(self, mass: int, factor: float, x: Array, load: Array, is_added: bool) -> None:
        product = self.linear.masses[mass] @ x
        if is_added:
            load += np.multiply(product, factor, out=product)
        else:
            np.multiply(product, factor, out=load)

    def add_sources(self, sources: Array, row: int, inputs: Array, load: Array) -> None:
        if len(sources):
            load += sources[row % len(sources), 0]
        if self.linear.actuator.kind == "distributed":
            load += self.linear.control_operator @ inputs[: self.linear.n_controls]

    def add_control_gradient(self, adjoint: Array, gradient: Array) -> None:
        if self.linear.actuator.kind == "distributed":
            gradient += self.linear.transposed_control_operator @ adjoint

    def eliminate(self, load: Array, kept: Array, is_transposed: bool) -> None:
        kept[:] = load

    def complete(self, kept: Array, vector: Array, is_transposed: bool) -> None:
        vector[:] = kept

    def refactor(self, mesh: Any, reactions: Any, tag: int, reach: int) -> bool:
        nodes = self.linear if reactions is None else self._linearized(self.linear, reactions, tag)
        self.nodes = nodes or self.linear
        return nodes is not None

    def solve(self, load: Array, inputs: Array, y: Array) -> None:
        nodes = self.nodes
        control, rest = inputs[: nodes.n_controls], inputs[nodes.n_controls :]
        values = rest[: len(nodes.fixed)]
        inflows = rest[len(nodes.fixed) :][: len(self._inflow_vertices)]
        if inflows.any():
            load = load.copy()
            load[self._inflow_vertices] += inflows
        if values.any():
            load = load - nodes.operator @ nodes.known(values)
        free_load = load[nodes.free]
        if nodes.actuator.kind != "distributed" and control.any():
            free_load -= nodes.coupling @ control
        y[nodes.fixed] = values if len(values) else 0.0
        y[nodes.controlled] = control[: len(nodes.controlled)]
        y[nodes.free] = nodes.solver(free_load)

    def solve_transposed(self, load: Array, adjoint: Array, gradient: Array) -> None:
        is_distributed = self.nodes.actuator.kind == "distributed"
        adjoint[:], left = self.nodes.solve_adjoint(load, by_controls=not is_distributed)
        gradient += left

    def find_inflows(
        self, y: Array, load: Array, inlets: Array, out: Array, is_transposed: bool
    ) -> None:
        out[:] = (self.nodes.adjoint_inflow if is_transposed else self.nodes.inflow)(y, load)[
            inlets
        ]
