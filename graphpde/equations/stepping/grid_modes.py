"""The Hessian in time for a control on the boundary of a uniform grid, with no solve at all.

The free nodes have modes V that make the mass matrix M and the shifted operator A diagonal. With
the control's couplings B in M and C in A, the state plus its share M⁻¹ B u of the control is V z,

    z = shift M A⁻¹ start(z) + (M⁻¹ Vᵀ B − A⁻¹ Vᵀ C) u

B u and C u lie on the faces of the grid, so their transforms cost no more than this recurrence.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from graphpde.equations.nodes import Nodes
from graphpde.equations.schemes import TimeScheme, combination
from graphpde.linalg.kronecker import along_axes
from graphpde.linalg.operators import Separable, assembled, each
from graphpde.support.arrays import Array, is_uniform


class FaceTransform:
    """The product of Vᵀ with a sparse matrix whose rows are 0 except on the faces of the grid."""

    def __init__(self, modes: list[Array], matrix: sparse.csr_array) -> None:
        self._modes = modes
        self._shape = [len(x) for x in modes]
        numbers = np.arange(matrix.shape[0]).reshape(self._shape)
        is_left = np.diff(matrix.indptr) > 0
        self._faces = []  # the rows of the two faces across each axis, each row only once
        for axis, size in enumerate(self._shape):
            rows = np.moveaxis(numbers.take([0, size - 1], axis), axis, -1).ravel()
            self._faces.append(sparse.diags_array(1.0 * is_left[rows]) @ matrix[rows])
            is_left[rows] = False
        self.is_complete = not is_left.any() and min(self._shape) > 1

    def on_faces(self, controls: Array) -> list[Array]:
        """Return, for each axis and each step, its two faces in the modes of the other axes."""
        return [
            along_axes(face @ controls.T, self._others(axis)).reshape(2, len(controls), -1)
            for axis, face in enumerate(self._faces)
        ]

    def spread(self, faces: list[Array], step: int) -> Array:
        """Return all coefficients of one step."""
        total = np.zeros(math.prod(self._shape))
        for axis, pair in enumerate(faces):
            ends = self._modes[axis][[0, -1]]
            view = self._across(total, axis)
            if view.shape[2] == 1:
                view[:, :, 0] += pair[:, step].T @ ends
            else:
                view += ends.T @ pair[:, step].reshape(2, len(view), -1).swapaxes(0, 1)
        return total

    def gather(self, coefficients: Array, faces: list[Array], step: int) -> None:
        """Apply the transpose of `spread`, and overwrite a step of `faces`."""
        for axis, pair in enumerate(faces):
            ends = self._modes[axis][[0, -1]]
            view = self._across(coefficients, axis)
            if view.shape[2] == 1:
                pair[:, step] = ends @ view[:, :, 0].T
            else:
                pair[:, step] = (ends @ view).swapaxes(0, 1).reshape(2, -1)

    def from_faces(self, faces: list[Array]) -> Array:
        """Apply the transpose of `on_faces`."""
        parts = []
        for axis, (face, pair) in enumerate(zip(self._faces, faces, strict=True)):
            values = along_axes(pair.transpose(2, 1, 0), [x.T for x in self._others(axis)])
            by_step = values.reshape(pair.shape[1], 2, -1).swapaxes(1, 2)
            parts.append(by_step.reshape(len(by_step), -1) @ face)
        return sum(parts[1:], parts[0])

    def _others(self, axis: int) -> list[Array]:
        return self._modes[:axis] + self._modes[axis + 1 :]

    def _across(self, x: Array, axis: int) -> Array:
        return x.reshape(math.prod(self._shape[:axis]), self._shape[axis], -1)


@dataclass(frozen=True, eq=False)
class GridModesHessian:
    """The product of the misfit's Hessian with a row of controls for each step.

    `masses` and `operators` are the diagonals, and `own` is the controls' block of M.
    """

    scheme: TimeScheme
    decay: Array
    masses: Array
    operators: Array
    in_mass: FaceTransform
    in_operator: FaceTransform
    own: sparse.csr_array

    @classmethod
    def of(cls, scheme: TimeScheme, nodes: Nodes) -> GridModesHessian | None:
        """Return the product for the system of every solve, or None if it has no such modes."""
        block, mass, terms = nodes.block, nodes.system.mass, nodes.system.terms
        is_even = terms.is_observed_evenly and is_uniform(terms.capacities)
        if not (is_even and isinstance(block, Separable) and isinstance(mass, Separable)):
            return None
        free_mass = mass.separable_part(nodes.free)
        assert free_mass is not None
        coupling = assembled(nodes.coupling)
        in_mass = 0 * coupling
        own = sparse.csr_array((coupling.shape[1],) * 2)
        if len(nodes.controlled):
            in_mass = assembled(mass.between(nodes.free, nodes.controlled))
            own = assembled(mass.between(nodes.controlled, nodes.controlled))
        first, second = (FaceTransform(block.modes, x) for x in (in_mass, coupling))
        if not (first.is_complete and second.is_complete):
            return None
        masses, operators = free_mass.eigenvalues.ravel(), block.eigenvalues.ravel()
        decay = terms.shift * terms.capacities.flat[0] * masses / operators
        return cls(scheme, decay, masses, operators, first, second, own)

    def __call__(self, controls: Array, weights: Array) -> Array:
        """Return the product for the misfit in which each step has one of the `weights`."""
        scheme, decay = self.scheme, self.decay
        in_mass = self.in_mass.on_faces(controls)
        in_operator = self.in_operator.on_faces(controls)
        recent = [np.zeros(len(decay))] * scheme.stages
        trajectory = []
        for step in range(len(controls)):
            share = self.in_mass.spread(in_mass, step) / self.masses
            drive = share - self.in_operator.spread(in_operator, step) / self.operators
            for row in scheme.earlier:
                recent = [decay * combination(row, recent) + drive, *recent[:-1]]
            trajectory.append((recent[0], share))

        # Divided by M, the adjoint follows the same recurrence backwards.
        recent = [np.zeros(len(decay))] * scheme.stages
        ratio = -self.masses / self.operators
        for step in reversed(range(len(controls))):
            z, share = trajectory.pop()
            for stage in reversed(range(scheme.stages)):
                adjoint = decay * combination(scheme.later[stage], recent)
                if stage == scheme.stages - 1:
                    adjoint += weights[step] * z
                recent = [adjoint, *recent[:-1]]
            total = sum(recent[1:], recent[0])
            self.in_mass.gather(total - weights[step] * share, in_mass, step)
            self.in_operator.gather(ratio * total, in_operator, step)
        gradient = self.in_mass.from_faces(in_mass) + self.in_operator.from_faces(in_operator)
        return gradient + weights[:, None] * each(self.own, controls)
