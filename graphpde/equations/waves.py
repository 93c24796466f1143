"""What follows from a wave's states: its velocities, its energy and its stages."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from graphpde.equations.data import EquationData
from graphpde.equations.laws import Law
from graphpde.equations.nodes import Numbering
from graphpde.linalg.operators import quadratic_forms
from graphpde.support.arrays import Array

_POINTS = 20  # of the Gauss rule that integrates a reaction over the state


@dataclass(frozen=True, eq=False)
class Wave:
    """An equation of second order in time, with the `numbering` of all of its nodes."""

    data: EquationData
    numbering: Numbering

    def velocities(self, values: Array, first: Array) -> Array:
        """Return the velocities at all times. At a fixed node, they are the value's differences."""
        rows = np.vstack([first, np.diff(values, axis=0) / self._step])
        rows[1:, self.numbering.controlled] = 0.0  # a control is constant in each step
        reach, free = self.data.scheme.reach, self.numbering.free
        for before, row in pairwise(rows):
            row[free] = reach * row[free] + (1 - reach) * before[free]
        return rows

    def energies(self, values: Array, first_velocity: Array) -> Array:
        """Return the energy at all times, each with the coefficients of the step that ends then."""
        data = self.data
        states = values, self.velocities(values, first_velocity)
        total = np.zeros(len(values))
        for first, stop in pairwise([*data.first_solves.tolist(), data.solves]):
            times = slice(first and first + 1, stop + 1)
            matrices = data.nodes(first, self.numbering.actuator).energy_matrices()
            for rows, matrix in zip(states, matrices, strict=True):
                total[times] += quadratic_forms(matrix, rows[times]) / 2
        assert data.time is not None
        for law in data.laws.values():
            total += [
                _stored(law, y, time) for y, time in zip(values, data.time.times, strict=True)
            ]
        return total

    def at_stages(self, states: Array, initial: Array) -> Array:
        """Return the values that the solves find, from the states after them."""
        numbering = self.numbering
        before = np.vstack([initial, states[:-1]])
        stages = before + (states - before) / self.data.scheme.reach
        stages[:, numbering.controlled] = states[:, numbering.controlled]
        stages[:, numbering.fixed] = self.data.samples["dirichlet"].rows
        return stages

    def stage_derivative(self) -> sparse.csr_array:
        """Return the derivative of the flat `at_stages`."""
        data, numbering = self.data, self.numbering
        assert data.time is not None
        now = sparse.eye_array(data.solves)
        before = sparse.eye_array(data.solves, k=-1)
        if data.time.periodic:
            before = before + sparse.eye_array(data.solves, k=data.solves - 1)
        is_controlled = np.bincount(numbering.controlled, minlength=numbering.size) * 1.0
        blend = sparse.kron(before + (now - before) / data.scheme.reach, self.free_mask())
        return sparse.csr_array(blend + sparse.kron(now, sparse.diags_array(is_controlled)))

    def velocity_weights(self, steps: Array) -> Array:
        """Return the velocity after so many steps, as weights of y₀, v₀ and the later states."""
        reach = self.data.scheme.reach
        ages = steps[:, None] - np.arange(self.data.solves + 1)
        powers = np.where(ages >= 0, (1 - reach) ** ages.clip(0), 0.0)
        changes = np.pad(reach / self._step * powers[:, 1:], ((0, 0), (1, 1)))
        return np.insert(-np.diff(changes), 1, powers[:, 0], axis=1)

    def free_mask(self) -> sparse.dia_array:
        """Return the diagonal matrix that keeps the values at the free nodes."""
        return sparse.diags_array(
            np.bincount(self.numbering.free, minlength=self.numbering.size) * 1.0
        )

    @property
    def _step(self) -> float:
        assert self.data.time is not None
        return self.data.time.step


def _stored(law: Law, y: Array, time: float) -> float:
    """Return the potential energy of a reaction: the work against it from the state 0."""
    states = law.elements.at_points(y)
    places, weights = np.polynomial.legendre.leggauss(_POINTS)
    mean = sum(
        w / 2 * law.of((x + 1) / 2 * states, 0, time) for x, w in zip(places, weights, strict=True)
    )
    return float(law.elements.load(states * mean).sum())
