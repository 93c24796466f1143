"""The optimality system for state, control and adjoint at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.control.cost import Cost
from graphpde.control.steps import NewtonSystem
from graphpde.equations.base import StateEquation
from graphpde.equations.goals import Quadratic
from graphpde.linalg.operators import assembled, each


class OptimalitySystem:
    """The symmetric saddle-point system for (y_F, u, −p_F), where F is the free nodes::

        [ M_FF  M_FD      Kᵀ ]
        [ M_DF  M_DD + R  Cᵀ ]
        [ K     C         0  ]

    R is the cost. A control that is the state's value on the nodes D has C = K_FD. Any other has
    no part in M, and C is minus the matrix that turns it into a load. In time, each of the three
    unknowns runs through all steps, K is block bidiagonal, and the whole is multiplied by τ. Only
    `matrix` forms those blocks.
    """

    def __init__(self, equation: StateEquation, cost: Cost) -> None:
        self.equation, self.cost, self.steps = equation, cost, equation.steps
        per_node = 170 * 3**equation.space.dimension + 300 * self.steps
        equation.space.require_memory(per_node, "the optimality system")
        by_step, inertia, self.scale, self.weights, load, target, extras, self.floating = (
            equation.matrices()
        )
        self.nodes = nodes = (
            by_step[0] if self.steps == 1 or by_step[0] is by_step[-1] else equation.nodes
        )
        self.definite = all(step.definite for step in by_step)
        self.n_free, self._primal = len(nodes.free), np.concatenate([nodes.free, nodes.controlled])
        self._width = self.n_free + len(equation.actuator.patch.nodes)
        self.controls = slice(self.steps * self.n_free, self.steps * self._width)
        self.size = self.controls.start + self.controls.stop
        self.rhs = self.scale * self._joined(self.on_primal(target), load)

        # One step's blocks, with the columns (y_F, u).
        self.mass = self.primal_block(assembled(nodes.system.mass))
        self.stiffness, self.coupling = nodes.block.matrix, assembled(nodes.coupling)
        blocks = {id(step): step for step in by_step}
        joined = {
            key: sparse.hstack([x.block.matrix, assembled(x.coupling)], "csr")
            for key, x in blocks.items()
        }
        self._now = [joined[id(step)] for step in by_step]
        self.before = None if inertia is None else self.primal_block(inertia)[: self.n_free]

        #: For each step, about what a reaction adds to `stiffness`, where that is positive.
        self.shifts = np.zeros((self.steps, self.n_free))
        if by_step[0] is not nodes:
            self.shifts[:] = [
                np.maximum((x.block.matrix - self.stiffness).sum(axis=1), 0) for x in by_step
            ]
        self.rhs[self.controls] -= cost.linear[: cost.count]
        self._extra = self._extra_block(extras) if extras else None

    def _extra_block(self, extras: tuple[Quadratic, ...]) -> sparse.csr_array:
        """Their Hessian. Their gradient goes into `rhs`."""
        size, count, conditions = self.nodes.system.size, self.cost.count, self.equation.conditions
        known = np.full(
            (self.steps, size), [self.nodes.known(values) for values in conditions.values]
        )
        places = self.on_primal(1.0 + np.arange(self.steps * size).reshape(self.steps, size))
        nodes = self._joined(places, np.empty(0)).astype(int) - 1
        columns = np.flatnonzero(nodes >= 0)
        states = sparse.csr_array(
            (np.ones(len(columns)), (nodes[columns], columns)), (known.size, self.size)
        )
        controls = sparse.eye_array(count, self.size, k=self.controls.start, format="csr")
        total = sparse.csr_array((self.size, self.size))
        for extra in extras:
            rows = extra.on_states @ states
            rows = rows if extra.on_controls is None else rows + extra.on_controls @ controls
            total += rows.T @ extra.weight @ rows
            loads, gradient = extra.derivatives(known, np.zeros(count))
            self.rhs -= states.T @ loads.ravel() + controls.T @ gradient
        return total

    def primal_block(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The rows and columns (y_F, u) of a matrix on all nodes."""
        block = matrix[self._primal][:, self._primal]
        block.resize(self._width, self._width)
        return block

    def on_primal(self, rows: Array) -> Array:
        """The columns (y_F, u) of rows on all nodes."""
        return np.pad(rows[:, self._primal], ((0, 0), (0, self._width - len(self._primal))))

    def split(self, x: Array) -> list[Array]:
        """The three unknowns, each with a row for each step."""
        parts = np.split(x, [self.controls.start, self.controls.stop])
        return [part.reshape(self.steps, -1) for part in parts]

    def constraint(self, primal: Array) -> Array:
        """[K C] times rows (y_F, u)."""
        result = np.array([now @ row for now, row in zip(self._now, primal, strict=True)])
        if self.before is not None and self.steps > 1:
            result[1:] -= each(self.before, primal[:-1])
        return result

    def constraint_transposed(self, adjoint: Array) -> Array:
        """The transpose of `constraint`."""
        result = np.array([now.T @ row for now, row in zip(self._now, adjoint, strict=True)])
        if self.before is not None and self.steps > 1:
            result[:-1] -= each(self.before.T, adjoint[1:])
        return result

    def apply(self, x: Array) -> Array:
        """The matrix times a vector."""
        state, control, adjoint = self.split(x)
        primal = np.hstack([state, control])
        upper = self.weights[:, None] * each(self.mass, primal) + self.constraint_transposed(
            adjoint
        )
        upper[:, self.n_free :] += self.cost.beta * each(self.cost.block, control)
        image = self.scale * self._joined(upper, self.constraint(primal))
        return image if self._extra is None else image + self._extra @ x

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The assembled matrix."""
        steps = sparse.eye_array(self.steps)
        constraint = sparse.csr_array(sparse.block_diag(self._now, "csr"))
        if self.before is not None:
            constraint -= sparse.kron(sparse.eye_array(self.steps, k=-1), self.before, "csr")
        places = np.arange(self.controls.stop).reshape(self.steps, -1)
        order = self._joined(places, np.empty(0, int))
        cost = sparse.kron(steps, self.cost.beta * self.cost.block.matrix, "csr")
        objective = sparse.kron(sparse.diags_array(self.weights), self.mass, "csr")[order][:, order]
        objective += sparse.block_diag([sparse.csr_array((self.controls.start,) * 2), cost], "csr")
        blocks = [[objective, constraint[:, order].T], [constraint[:, order], None]]
        matrix = sparse.csr_array(self.scale * sparse.block_array(blocks))
        return matrix if self._extra is None else matrix + self._extra

    def unknowns(self, newton: NewtonSystem) -> Array:
        """The mask of those that a Newton step may change."""
        unknown = np.ones(self.size, bool)
        unknown[self.controls] = newton.free[: self.cost.count]
        return unknown

    def added(self, newton: NewtonSystem) -> Array | None:
        """What a Newton step adds to the diagonal."""
        if newton.added is None and newton.springs is None:
            return None
        added = np.zeros(self.size)
        if newton.springs is not None:
            added[: self.controls.stop] = self._joined(self.on_primal(newton.springs), np.empty(0))
        if newton.added is not None:
            added[self.controls] += newton.added[: self.cost.count]
        return added

    def embedded(self, load: Array, loads: Array | None) -> Array:
        """The right-hand side whose solution holds the step for loads on controls and states."""
        rhs = np.zeros(self.size)
        rhs[self.controls] = load[: self.cost.count]
        if floating := self.floating:
            rhs[: self.n_free] = (load[self.cost.count :][floating.group] * floating.means)[
                self.nodes.free
            ]
        if loads is not None:
            rhs[: self.controls.stop] += self._joined(self.on_primal(loads), np.empty(0))
        return rhs

    def states(self, solution: Array) -> Array:
        """The part of a solution that is the state, on all nodes."""
        states = np.zeros((self.steps, self.nodes.system.size))
        states[:, self._primal] = np.hstack(self.split(solution)[:2])[:, : len(self._primal)]
        return states

    def step(self, solution: Array) -> Array:
        """The part of a solution that is the control, and any levels."""
        if not (floating := self.floating):
            return solution[self.controls]
        return np.r_[solution[self.controls], floating.levels(self.states(solution)[0])]

    def _joined(self, primal: Array, adjoint: Array) -> Array:
        parts = primal[:, : self.n_free], primal[:, self.n_free :], adjoint
        return np.concatenate([part.ravel() for part in parts])
