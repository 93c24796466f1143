"""A preconditioner for a source on a whole box grid, whose state has bounds.

Without the bounds, sine and cosine transforms invert the Hessian. A barrier adds a diagonal in the
states, which is large only near the active nodes. Woodbury's formula takes in its largest entries,
through the dense *capacitance matrix* of those nodes (Buzbee, Dorr, George and Golub, 1971).
"""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy import linalg

from graphpde.linalg.kronecker import Kronecker, along_axes
from graphpde.objectives.reduced import ReducedObjective
from graphpde.solvers.reduced_cg import Preconditioner
from graphpde.solvers.system import NewtonSystem
from graphpde.support.arrays import Array, LinearMap
from graphpde.support.compiled import kernel

_LONGEST_AXIS = 300  # nodes, up to which products with all modes are quick
_NOTICEABLE = 1e-2  # the least stiffness of a chosen node, times its response to its own load
_STIFF = 10  # in the same unit; CG hardly gains if several such nodes are left out
_CHOSEN = 2000  # nodes at most, since their dense factor is dear


class Capacitance:
    """The inverse of the Hessian with the stiffest state bounds. Other systems go to `fallback`."""

    def __init__(self, objective: ReducedObjective, fallback: Preconditioner) -> None:
        self._objective = objective
        self._fallback = fallback
        nodes = objective.equation.assembly.nodes()
        self._free = nodes.free
        block, mass = nodes.block, objective.cost.block.restricted(nodes.free)
        assert isinstance(block, Kronecker)
        assert isinstance(mass, Kronecker)
        self._grid = block
        self._stiffness, self._mass = block.eigenvalues.ravel(), mass.eigenvalues.ravel()
        self._last: tuple[NewtonSystem, LinearMap] | None = None

    @staticmethod
    def applies(objective: ReducedObjective) -> bool:
        """Return whether the problem has constant coefficients on a box, and free controls."""
        equation, cost = objective.equation, objective.cost
        if not (objective.bounds and objective.acts_everywhere and cost.beta):
            return False
        if equation.time or equation.balance or cost.smooths or cost.patch is not cost.patch.place:
            return False
        nodes = equation.assembly.nodes()
        is_box = isinstance(nodes.block, Kronecker) and isinstance(cost.block, Kronecker)
        return (
            is_box
            and objective.admissible.is_everything
            and max(axis.size for axis in nodes.block.axes) <= _LONGEST_AXIS  # type: ignore[attr-defined]
            and nodes.definite
        )

    def __call__(self, system: NewtonSystem) -> LinearMap:
        if system.state_diagonal is None:
            return self._fallback(system)
        if not (self._last and system.has_matrix_of(self._last[0])):
            inverse = self._inverse(system.state_diagonal[0, self._free])
            self._last = system, inverse or self._fallback(system)
        return self._last[1]

    def _inverse(self, barrier: Array) -> LinearMap | None:
        """Return the preconditioner for a barrier, or None if its dense part is not viable."""
        cost, free = self._objective.cost, self._free
        stiffness, mass = self._stiffness, self._mass
        modes = self._grid.modes
        back = [x.T for x in modes]
        # The part of the barrier that is everywhere counts as a greater weight of the misfit.
        level = float(np.quantile(barrier / cost.weights[free], 0.05))
        weight = mass * (level + float(self._objective.equation.observed.mean()))
        responses = 1 / (weight + cost.beta * stiffness**2 / mass)
        barrier = barrier - level * cost.weights[free]
        effects = barrier * responses.mean()
        if np.count_nonzero(effects > _STIFF) > 1.5 * _CHOSEN:
            return None
        count = np.count_nonzero(effects > _NOTICEABLE)
        chosen = np.argsort(-barrier)[: min(count, _CHOSEN)]
        chosen.sort()
        matrix = _between(self._grid, responses, chosen)
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-13
        matrix[np.diag_indices_from(matrix)] += 1 / barrier[chosen]
        try:
            factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:  # on a very fine grid, rounding can make it indefinite
            return None

        def apply(residual: Array) -> Array:
            states = responses * stiffness / mass * along_axes(residual[free], modes)
            forces = np.zeros(len(free))
            if len(chosen):
                at_chosen = along_axes(states, back)[chosen]
                forces[chosen] = linalg.cho_solve(factor, at_chosen, check_finite=False)
                forces = along_axes(forces, modes)
            control = cost.patch.mass_inverse(residual)
            control[free] -= along_axes(
                (weight * (states - responses * forces) + forces) / stiffness, back
            )
            return control / cost.beta

        return apply


def _between(grid: Kronecker, eigenvalues: Array, nodes: Array) -> Array:
    """Return the lower triangle of a matrix with the grid's modes, for some nodes.

    By the method of images, an entry is a sum over the mirror images of one node.
    """
    axes = grid.axes
    waves = [
        np.cos(np.outer(x.angles, np.arange(2 * x.size + 1))) * x.amplitudes[:, None] ** 2 / 2
        for x in axes
    ]
    shape = [2 * x.size + 1 for x in axes]
    strides = [reduce(np.multiply, shape[k + 1 :], 1) for k in range(len(axes))]
    places = np.unravel_index(nodes, [x.size for x in axes])
    offsets = np.zeros((len(nodes), 3), np.int64)
    signs = np.zeros(3)
    for k, axis in enumerate(axes):
        offsets[:, k], signs[k] = (places[k] + axis.held[0]) * strides[k], 1 - 2 * axis.held[0]
    matrix = np.zeros((len(nodes), len(nodes)))
    _sum_images(along_axes(eigenvalues, waves), offsets, signs, matrix)
    return matrix


@kernel(allocates=False, work=lambda table, offsets, signs, matrix: 8 * matrix.size)
def _sum_images(table: Array, offsets: Array, signs: Array, matrix: Array) -> None:
    for i in range(len(matrix)):
        for j in range(i + 1):
            near, far = abs(offsets[i, 2] - offsets[j, 2]), offsets[i, 2] + offsets[j, 2]
            for mirrors in range(4):
                place, sign = 0, 1.0
                for axis in range(2):
                    if mirrors >> axis & 1:
                        place += offsets[i, axis] + offsets[j, axis]
                        sign *= signs[axis]
                    else:
                        place += abs(offsets[i, axis] - offsets[j, axis])
                matrix[i, j] += sign * (table[place + near] + signs[2] * table[place + far])
