"""The optimality system for state, control and adjoint at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.equations.base import StateEquation


def each(matrix: sparse.sparray, rows: Array) -> Array:
    """The matrix times each row."""
    return np.array([matrix @ row for row in rows])


class OptimalitySystem:
    """The symmetric saddle-point system for (y_F, u, −p_F), where F is the free nodes::

        [ M_FF  M_FD         K_FFᵀ ]
        [ M_DF  M_DD + βI    K_FDᵀ ]
        [ K_FF  K_FD         0     ]

    In time, each of the three unknowns runs through all steps, the K are block bidiagonal, and the
    whole is multiplied by τ. Only `matrix` forms those blocks.
    """

    def __init__(self, equation: StateEquation, beta: float) -> None:
        self.steps = equation.time.steps if equation.time else 1
        equation.space.require_memory(500 + 300 * self.steps, "the optimality system")
        self.equation, self.beta = equation, beta
        self.nodes, inertia, self.scale, self.weights, load, target = equation.matrices()
        nodes = self.nodes
        self.n_free, self._primal = len(nodes.free), np.concatenate([nodes.free, nodes.controlled])
        self.controls = slice(self.steps * self.n_free, self.steps * len(self._primal))
        self.size = self.controls.start + self.controls.stop
        self.rhs = self.scale * self._joined(target[:, self._primal], load)

        # One step's blocks, with the columns (y_F, u).
        self.mass = self.on_primal(nodes.system.mass)
        self.now = sparse.hstack([nodes.block.matrix, nodes.coupling], format="csr")
        self.before = None if inertia is None else inertia[nodes.free][:, self._primal]

    def on_primal(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The rows and columns (y_F, u) of a matrix on all nodes."""
        return matrix[self._primal][:, self._primal]

    def split(self, x: Array) -> list[Array]:
        """The three unknowns, each with a row for each step."""
        parts = np.split(x, [self.controls.start, self.controls.stop])
        return [part.reshape(self.steps, -1) for part in parts]

    def constraint(self, primal: Array) -> Array:
        """[K_FF K_FD] times rows (y_F, u)."""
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
        upper[:, self.n_free :] += self.beta * control
        return self.scale * self._joined(upper, self.constraint(primal))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The assembled matrix."""
        constraint = sparse.kron(sparse.eye_array(self.steps), self.now, "csr")
        if self.before is not None:
            constraint = constraint - sparse.kron(
                sparse.eye_array(self.steps, k=-1), self.before, "csr"
            )
        places = np.arange(self.controls.stop).reshape(self.steps, -1)
        order = self._joined(places, np.empty(0, int))
        cost = sparse.diags_array(self.beta * (np.arange(len(order)) >= self.controls.start))
        objective = sparse.kron(sparse.diags_array(self.weights), self.mass, "csr")[order][:, order]
        blocks = [[objective + cost, constraint[:, order].T], [constraint[:, order], None]]
        return sparse.csr_array(self.scale * sparse.block_array(blocks))

    def _joined(self, primal: Array, adjoint: Array) -> Array:
        parts = primal[:, : self.n_free], primal[:, self.n_free :], adjoint
        return np.concatenate([part.ravel() for part in parts])
