"""Operators on uniform grids, which sine and cosine transforms diagonalize."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.linalg.operators import SMALL, Assembled, Block, Operator, Separable
from graphpde.linalg.stencil import interval_mass
from graphpde.support.arrays import Array, LinearMap, places_in

_SHORT_AXIS = 80  # nodes, up to which a product with all modes beats the fast transform


@dataclass(frozen=True)
class Axis:
    """One axis of a uniform grid: linear elements on `size` nodes with the spacing `h`.

    If an end is `held`, a node with the value 0 lies beyond it (a Dirichlet condition). `overlap`
    is the integral of the product of two neighbouring hat functions, per length: 1/6, or 0 for
    finite differences.
    """

    size: int
    h: float
    overlap: float
    held: tuple[bool, bool] = (False, False)

    @property
    def stiffness(self) -> tuple[float, float]:
        """The entries on and beside the diagonal of the stiffness matrix."""
        return 2 / self.h, -1 / self.h

    @property
    def mass(self) -> tuple[float, float]:
        own, shared = interval_mass(self.overlap, self.h, 0.0)
        return 2 * own, shared

    @cached_property
    def shares(self) -> Array:
        """The weight of each node: 1 if it has two elements, and ½ at an end that is not held."""
        shares = np.ones(self.size)
        shares[[end for end, held in zip((0, -1), self.held, strict=True) if not held]] = 0.5
        return shares

    def eigenvalues(self, stencil: tuple[float, float]) -> Array:
        """Return the eigenvalues of a stencil's matrix divided by `shares`, in transform order."""
        return stencil[0] + 2 * stencil[1] - 4 * stencil[1] * np.sin(self.angles / 2) ** 2

    @cached_property
    def modes(self) -> Array:
        """The eigenvectors as columns, which are orthonormal with `shares` as weights."""
        return self._waves * self.amplitudes

    @cached_property
    def amplitudes(self) -> Array:
        """The factor of each mode on its sine or cosine."""
        return 1 / np.sqrt(self.shares @ self._waves**2)

    @property
    def _waves(self) -> Array:
        phases = np.outer(np.arange(self.size) + self.held[0], self.angles)
        return np.sin(phases) if self.held[0] else np.cos(phases)

    @property
    def angles(self) -> Array:
        """The change of each mode's phase from one node to the next."""
        half = sum(self.held) / 2
        return np.pi * (np.arange(self.size) + half) / (self.size - 1 + 2 * half)

    def matrix(self, stencil: tuple[float, float]) -> sparse.csr_array:
        beside = np.full(self.size - 1, stencil[1])
        rows = sparse.diags_array([beside, stencil[0] * self.shares, beside], offsets=[-1, 0, 1])
        return sparse.csr_array(rows)


@dataclass(frozen=True, eq=False)
class Kronecker(Separable):
    """The operator ``diffusion · stiffness + potential · mass`` on a uniform grid.

    The mass matrix of the second term may be `lumped`.
    """

    axes: tuple[Axis, ...]
    diffusion: float
    potential: float
    lumped: bool

    @property
    def dimension(self) -> int:  # type: ignore[override]
        return len(self.axes)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        if self.lumped and self.potential:
            mass = sparse.diags_array(self.potential * self._volumes.ravel(), format="csr")
            return replace(self, potential=0.0).matrix + mass if self.diffusion else mass
        mass = sparse.csr_array(np.ones((1, 1)))
        whole = self.potential * mass
        for axis in self.axes:
            whole = sparse.kron(whole, axis.matrix(axis.mass), "csr")
            if self.diffusion:
                whole += self.diffusion * sparse.kron(mass, axis.matrix(axis.stiffness), "csr")
                mass = sparse.kron(mass, axis.matrix(axis.mass), "csr")
        whole.data[abs(whole.data) < 1e-15 * whole.data.max()] = 0.0  # cubes have such entries
        whole.eliminate_zeros()
        return sparse.csr_array(whole)

    @cached_property
    def is_small(self) -> bool:  # type: ignore[override]
        return self._size * 3**self.dimension <= SMALL

    def __matmul__(self, x: Array) -> Array:
        if self.is_small:
            return self.matrix @ x.ravel()
        x = x.reshape(self._shape)
        if not self.lumped:
            return self._product(x, self.potential).ravel()
        lumps = self._volumes * x
        lumps *= self.potential
        if self.diffusion:
            lumps += self._product(x, 0.0)
        return lumps.ravel()

    def diagonal(self) -> Array:
        masses = math.prod(axis.mass[0] for axis in self.axes)
        rates = sum(axis.stiffness[0] / axis.mass[0] for axis in self.axes)
        return self._symbol(masses, rates) * self._shares.ravel()

    def restricted(self, nodes: Array) -> Operator:
        return self.separable_part(nodes) or super().restricted(nodes)

    def plus(self, matrix: sparse.sparray) -> Operator:
        return Assembled(self.matrix + matrix, self.dimension, like=self)

    def separable_part(self, nodes: Array) -> Kronecker | None:
        """Return the block of these nodes if they form a box of the grid, and else None."""
        if len(nodes) and (np.diff(nodes) > 0).all():
            low, high = np.transpose(np.unravel_index(nodes[[0, -1]], self._shape))
            box = np.arange(self._size).reshape(self._shape)[tuple(map(slice, low, high + 1))]
            if box.size == len(nodes) and np.array_equal(box.ravel(), nodes):
                axes = [
                    replace(
                        a, size=j - i + 1, held=(a.held[0] or i > 0, a.held[1] or j < a.size - 1)
                    )
                    for a, i, j in zip(self.axes, low.tolist(), high.tolist(), strict=True)
                ]
                return replace(self, axes=tuple(axes))
        return None

    def between(self, rows: Array, columns: Array) -> Any:
        if len(columns) > self._size / 3:  # a boundary has far fewer
            return Block(self, self._size, rows, columns)
        places = np.unravel_index(columns, self._shape)
        neighbours = np.zeros((len(columns), 1), int)
        mass = np.ones((len(columns), 1))
        whole = (0.0 if self.lumped else self.potential) * mass
        for axis, place in zip(self.axes, places, strict=True):
            near = place[:, None] + np.array([-1, 0, 1])
            weights = 1.0 * ((near >= 0) & (near < axis.size))
            weights[:, 1] = axis.shares[place]
            masses, stiffness = (
                weights * np.take(x, [1, 0, 1]) for x in (axis.mass, axis.stiffness)
            )
            whole = _outer(np.multiply, whole, masses)
            whole += self.diffusion * _outer(np.multiply, mass, stiffness)
            mass = _outer(np.multiply, mass, masses)
            neighbours = _outer(np.add, axis.size * neighbours, near.clip(0, axis.size - 1))
        if self.lumped:
            whole[:, whole.shape[1] // 2] += self.potential * self._volumes[places]
        row = places_in(rows, self._size)[neighbours]
        column, offset = np.nonzero((row >= 0) & (whole != 0))
        entries = whole[column, offset], (row[column, offset], column)
        return sparse.csc_array(entries, (len(rows), len(columns)))

    def grounded(self, pins: Array) -> Operator:
        return self

    @property
    def eigenvalues(self) -> Array:
        masses = np.ix_(*(axis.eigenvalues(axis.mass) for axis in self.axes))
        rates = np.ix_(*(a.eigenvalues(a.stiffness) / a.eigenvalues(a.mass) for a in self.axes))
        return self._symbol(math.prod(masses), sum(rates))

    @property
    def modes(self) -> list[Array]:
        return [axis.modes for axis in self.axes]

    def inverse(self, regular: bool = False) -> LinearMap:
        from scipy import fft

        values = self.eigenvalues
        lowest = values[values > 0].min() if regular else np.inf
        gains = 1 / np.where(values == 0, lowest, values)
        shares = self._shares
        groups: dict[tuple[bool, bool], list[int]] = {}
        for number, axis in enumerate(self.axes):
            groups.setdefault(axis.held, []).append(number)

        def transform(x: Array, sine: Any, cosine: Any) -> Array:
            for (low, high), axes in groups.items():
                kind = 1 if low == high else 3
                x = (sine if low else cosine)(x, kind, axes=axes, overwrite_x=True)
            return x

        def solve(rhs: Array) -> Array:
            if max(self._shape) <= _SHORT_AXIS:
                modes = along_axes(rhs, self.modes) * gains.ravel()
                return along_axes(modes, [x.T for x in self.modes])
            modes = transform(rhs.reshape(self._shape) / shares, fft.dstn, fft.dctn)
            modes *= gains
            return transform(modes, fft.idstn, fft.idctn).ravel()

        solve.method = "transforms"  # type: ignore[attr-defined]
        return solve

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def _size(self) -> int:
        return math.prod(self._shape)

    @property
    def _shares(self) -> Array:
        return reduce(np.multiply.outer, (axis.shares for axis in self.axes))

    @cached_property
    def _volumes(self) -> Array:
        return math.prod(axis.h for axis in self.axes) * self._shares

    def _symbol(self, masses: Any, rates: Any) -> Any:
        """Return eigenvalues or diagonal entries of the operator.

        `masses` are those of the mass matrix, and `rates` the ratios of stiffness to mass.
        """
        own = math.prod(axis.h for axis in self.axes) if self.lumped else masses
        return self.potential * own + self.diffusion * masses * rates

    def _product(self, mass: Array, potential: float) -> Array:
        """Multiply an array in the shape of the grid by diffusion · stiffness + potential · mass.

        Each axis's matrix is scaled to have ones beside its diagonal, which saves passes.
        """
        whole = None
        scale = 1.0
        for number, axis in enumerate(self.axes):
            unit = axis.mass[1] or 1.0
            if self.diffusion:
                term = self._along(number, mass, axis.stiffness, axis.stiffness[1])
                term *= self.diffusion * axis.stiffness[1] / unit
                if whole is not None:
                    term += self._along(number, whole, axis.mass, unit)
                whole = term
            if potential or number < self.dimension - 1 or whole is None:
                mass = self._along(number, mass, axis.mass, unit)
            scale *= unit
        if whole is None:
            whole = mass
            scale = scale * potential
        elif potential:
            whole += potential * mass
        whole *= scale
        return whole

    def _along(self, number: int, x: Array, stencil: tuple[float, float], unit: float) -> Array:
        """Multiply `x` along one axis by the matrix of a `stencil`, divided by `unit`.

        That quotient must have 0 or 1 beside its diagonal.
        """
        axis = self.axes[number]
        before = (slice(None),) * number
        out = x * (stencil[0] / unit * axis.shares).reshape(-1, *[1] * (x.ndim - 1 - number))
        if stencil[1]:
            out[*before, 1:] += x[*before, :-1]
            out[*before, :-1] += x[*before, 1:]
        return out


def along_axes(x: Array, matrices: Sequence[Array]) -> Array:
    """Multiply the flattened array `x` by one matrix along each of its leading axes.

    If `x` has a further axis, that axis comes first in the result.
    """
    for matrix in matrices:
        x = x.reshape(len(matrix), -1).T @ matrix
    return x.ravel()


def _outer(operation: np.ufunc, first: Array, second: Array) -> Array:
    """Return the flattened outer `operation` of each row of `first` with that row of `second`."""
    shape = len(first), first.shape[1] * second.shape[1]
    return operation(first[:, :, None], second[:, None]).reshape(shape)
