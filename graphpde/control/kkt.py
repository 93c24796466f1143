"""The optimality system for state, control and adjoint at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.control.cost import Cost
from graphpde.control.steps import NewtonSystem
from graphpde.equations.base import StateEquation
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
        self.nodes, inertia, self.scale, self.weights, load, target, self.floating = (
            equation.matrices()
        )
        nodes = self.nodes
        self.n_free, self._primal = len(nodes.free), np.concatenate([nodes.free, nodes.controlled])
        self._width = self.n_free + len(equation.actuator.patch.nodes)
        self.controls = slice(self.steps * self.n_free, self.steps * self._width)
        self.size = self.controls.start + self.controls.stop
        self.rhs = self.scale * self._joined(self.on_primal(target), load)

        # One step's blocks, with the columns (y_F, u).
        self.mass = self.primal_block(assembled(nodes.system.mass))
        self.stiffness, self.coupling = nodes.block.matrix, assembled(nodes.coupling)
        self.now = sparse.hstack([self.stiffness, self.coupling], format="csr")
        self.before = None if inertia is None else self.primal_block(inertia)[: self.n_free]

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
        result = each(self.now, primal)
        if self.before is not None and self.steps > 1:
            result[1:] -= each(self.before, primal[:-1])
        return result

    def constraint_transposed(self, adjoint: Array) -> Array:
        """The transpose of `constraint`."""
        result = each(self.now.T, adjoint)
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
        return self.scale * self._joined(upper, self.constraint(primal))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The assembled matrix."""
        steps = sparse.eye_array(self.steps)
        constraint = sparse.kron(steps, self.now, "csr")
        if self.before is not None:
            constraint -= sparse.kron(sparse.eye_array(self.steps, k=-1), self.before, "csr")
        places = np.arange(self.controls.stop).reshape(self.steps, -1)
        order = self._joined(places, np.empty(0, int))
        cost = sparse.kron(steps, self.cost.beta * self.cost.block.matrix, "csr")
        objective = sparse.kron(sparse.diags_array(self.weights), self.mass, "csr")[order][:, order]
        objective += sparse.block_diag([sparse.csr_array((self.controls.start,) * 2), cost], "csr")
        blocks = [[objective, constraint[:, order].T], [constraint[:, order], None]]
        return sparse.csr_array(self.scale * sparse.block_array(blocks))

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
            rhs[: self.n_free] = (floating.lifted(load[self.cost.count :]) * floating.means)[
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
        return np.r_[
            solution[self.controls], floating.totals(self.states(solution)[0] * floating.means)
        ]

    def _joined(self, primal: Array, adjoint: Array) -> Array:
        parts = primal[:, : self.n_free], primal[:, self.n_free :], adjoint
        return np.concatenate([part.ravel() for part in parts])
