"""The assembled matrices of all solves of an equation in time."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from graphpde.equations.base import Assembly, Inflows, Matrices
from graphpde.equations.data import EquationData
from graphpde.equations.history import stage_shares
from graphpde.equations.nodes import Actuator, Nodes
from graphpde.equations.nonlinear.newton import DampedNewton
from graphpde.equations.waves import Wave
from graphpde.linalg.operators import assembled
from graphpde.support.arrays import Array
from graphpde.support.errors import ProblemError


class TimeAssembly(Assembly):
    """The matrices on all nodes. Any reactions are linearized at the values `stages`."""

    def __init__(self, data: EquationData, actuator: Actuator, stages: Array | None = None) -> None:
        assert data.time is not None
        self._data = data
        self._time = data.time
        self._actuator = actuator
        self._stages = stages
        self._by_first_solve: dict[int, Nodes] = {}

    def linearized(self, stages: Array) -> TimeAssembly:
        """Return the matrices with the reactions linearized at the values in each solve."""
        other = TimeAssembly(self._data, self._actuator, stages)
        other._by_first_solve = self._by_first_solve
        return other

    def nodes(self, number: int = 0) -> Nodes:
        number %= self._data.solves
        nodes = self._linear(number)
        if self._stages is None:
            return nodes
        return DampedNewton(self._data, nodes, number).linearized(self._stages[number])

    def matrices(self) -> Matrices:
        data, by_solve = self._data, self._by_solve
        own, carried = self._blocks([nodes.operator.matrix for nodes in by_solve])
        flux = data.samples["flux"]
        loads = self._loads + [nodes.inlet for nodes in by_solve]
        loads[:, by_solve[0].first_vertex + flux.vertices] += flux.rows  # type: ignore[operator]
        loads -= _each_times(own, self._given)
        for weights, matrices in carried:
            loads -= _each_times(matrices, weights @ self._constants(self._known))
        weights = np.zeros(data.solves)
        weights[data.scheme.stages - 1 :: data.scheme.stages] = self._time.weights[1:]
        rows = data.samples["target"].rows[-self._time.steps :]
        targets = np.array(
            [data.space.assemble(replace(data.terms, target=x)).target for x in rows]
        )
        targets = targets.repeat(data.scheme.stages if len(rows) > 1 else 1, axis=0)
        targets = weights[:, None] * (targets - self._known @ assembled(by_solve[0].system.mass))
        linear = list(map(self._linear, range(data.solves)))
        carried = [(weights @ self._unknowns, matrices) for weights, matrices in carried]
        return Matrices(
            by_solve,
            linear,
            own,
            carried,
            self._known,
            weights,
            loads[:, by_solve[0].free],
            targets,
        )

    def inflows(self, vertices: Array) -> Inflows:
        by_solve = self._by_solve
        first = by_solve[0]
        at = first.first_vertex + vertices
        whole = {nodes: nodes.inflow_matrix for nodes in set(by_solve)}
        own, carried = self._blocks([whole[nodes] for nodes in by_solve], at)
        on_states = sparse.block_diag(own, "csr")
        constant = _each_times(own, self._given - self._known) - self._loads[:, at]
        starts = self._constants(np.zeros_like(self._known))
        for weights, matrices in carried:
            spread = sparse.kron(weights @ self._unknowns, sparse.eye_array(first.size), "csr")
            on_states += sparse.block_diag(matrices, "csr") @ spread
            constant += _each_times(matrices, weights @ starts)
        steps = self._by_steps(at)
        units = sparse.eye_array(first.size, format="csr")[at]
        rows = sparse.kron(sparse.eye_array(len(by_solve)), units, "csr")
        on_controls = None
        if self._actuator.kind == "distributed":
            loads = sparse.block_diag([nodes.control_loads[at] for nodes in by_solve], "csr")
            time = self._time
            shared = np.ones((time.hold * self._data.scheme.stages, 1))
            by_stage = sparse.kron(sparse.eye_array(time.steps // time.hold), shared)
            on_controls = (
                -steps @ loads @ sparse.kron(by_stage, sparse.eye_array(first.n_controls), "csr")
            )
        return Inflows(
            sparse.csr_array(steps @ on_states), steps @ constant.ravel(), on_controls, steps @ rows
        )

    def _linear(self, number: int) -> Nodes:
        firsts = self._data.first_solves
        first = int(firsts[np.searchsorted(firsts, number, "right") - 1])
        if first not in self._by_first_solve:
            self._by_first_solve[first] = self._data.nodes(first, self._actuator)
        return self._by_first_solve[first]

    @cached_property
    def _by_solve(self) -> list[Nodes]:
        return list(map(self.nodes, range(self._data.solves)))

    def _blocks(
        self, operators: list[sparse.csr_array], rows: Array | slice = slice(None)
    ) -> tuple[list[sparse.csr_array], list[tuple[sparse.csr_array, list[sparse.csr_array]]]]:
        """Return some rows of `Matrices.own` and `Matrices.carried`, for each solve's operator.

        The weights are those of the initial state, the initial velocity and the results of all
        solves.
        """
        data = self._data
        shift, reach = data.shift, data.scheme.reach
        wave = Wave(data, self._by_solve[0])
        by_nodes = dict(zip(self._by_solve, operators, strict=True))

        @cache
        def blocks(nodes: Nodes) -> tuple[sparse.csr_array, ...]:
            operator = by_nodes[nodes][rows]
            capacity, _, inertia, _ = nodes.masses
            stored = shift * assembled(capacity)[rows]
            if not data.is_wave:
                return operator, -stored
            free = wave.free_mask()
            pushed = shift * assembled(inertia)[rows]
            stiffness = operator - stored - shift * pushed
            now = stiffness + (operator / reach - stiffness) @ free
            return now, (stiffness - operator / reach) @ free, -pushed @ free

        recurrence = data.scheme.recurrence(self._time.steps)
        weights = [
            sparse.hstack(
                [recurrence[:, :1], sparse.csr_array((data.solves, 1)), recurrence[:, 1:]], "csr"
            )
        ]
        if data.is_wave:
            weights.append(sparse.csr_array(wave.velocity_weights(np.arange(data.solves))))
        own, *carried = map(list, zip(*map(blocks, self._by_solve), strict=True))
        return own, list(zip(weights, carried, strict=True))

    @cached_property
    def _unknowns(self) -> sparse.csr_array:
        """The matrix from the solves' results to the initial state, velocity and results."""
        data, time = self._data, self._time
        starts = np.zeros((2, data.solves))
        if time.periodic and data.scheme.reach != 1:
            raise ProblemError(
                "outflow= and the optimality system are not available for a periodic wave of "
                "order 2, since its states do not determine its velocities; use order=1, or "
                "sensors= and solver='reduced'"
            )
        if time.periodic:
            starts[:, -1] = 1.0, 1 / time.step
            starts[1, -2 % data.solves] -= 1 / time.step
        return sparse.vstack([sparse.csr_array(starts), sparse.eye_array(data.solves)], "csr")

    def _constants(self, known: Array) -> Array:
        """Return the known part of the initial state, the velocity and the solves' results."""
        data = self._data
        rows = self._unknowns @ known
        if not self._time.periodic:
            rows[0] = data.initial
            rows[1] = data.carry[data.space.n_nodes :] if data.is_wave else 0.0
        return rows

    def _by_steps(self, nodes: Array) -> sparse.csr_array:
        """Return the matrix from the inflows at some nodes in each solve to those of each step."""
        data, first = self._data, self._by_solve[0]
        initial = (
            self._given[-1]
            if self._time.periodic
            else data.initial * np.isin(np.arange(first.size), first.fixed)
        )
        shares = stage_shares(data, self._given[:, nodes], initial[nodes])
        shares[:, :, np.isin(nodes, first.controlled)] = data.scheme.shares[:, None]
        step, _, column = np.indices(shares.shape).reshape(3, -1)
        return sparse.csr_array(
            (shares.ravel(), (step * len(nodes) + column, np.arange(shares.size)))
        )

    @cached_property
    def _given(self) -> Array:
        """The fixed values during each solve, in their places among all nodes."""
        return self._in_place(self._data.samples["dirichlet"].rows)

    @cached_property
    def _known(self) -> Array:
        """The fixed values after each solve, in their places among all nodes."""
        at_ends = self._data.samples.get("dirichlet at ends")
        return self._in_place(at_ends.rows) if at_ends else self._given

    def _in_place(self, rows: Array) -> Array:
        nodes = self._linear(0)
        whole = np.zeros((self._data.solves, nodes.size))
        whole[:, nodes.fixed] = rows
        return whole

    @cached_property
    def _loads(self) -> Array:
        """The loads of the source and of a linearized reaction in each solve."""
        data = self._data
        sources = data.samples["source"]

        @cache
        def load(nodes: Nodes, number: int) -> Array:
            return data.space.assemble(replace(nodes.system.terms, source=sources.at(number))).load

        return np.array(
            [
                load(self._linear(n), n * sources.changes) + x.source
                for n, x in enumerate(self._by_solve)
            ]
        )


def _each_times(matrices: list[sparse.csr_array], rows: Array) -> Array:
    return np.array([matrix @ row for matrix, row in zip(matrices, rows, strict=True)])
