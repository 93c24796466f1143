"""Advection, stabilized by streamline-upwind Petrov-Galerkin (SUPG).

The equation is tested with w + δ wind · ∇w in place of w. That adds a term to every mass matrix
in it: those of the potential, the source, the control and the time derivative.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.linalg.operators import Assembled, Operator
from graphpde.spaces.base import Blocks, Function, MeshSpace, System
from graphpde.spaces.elements import Elements, Forms
from graphpde.support.arrays import Array


def carried_out(is_flow: bool, is_leaf: Array, storage: Array | None, arrivals: Array) -> Array:
    """Return the part of the net arrivals at the vertices that leaves the network.

    An advection leaves at the open ends. A flow leaves where more of it arrives than goes on, and
    a tank takes or gives all that is left.
    """
    if not is_flow:
        return arrivals * is_leaf
    return np.where(False if storage is None else storage > 0, arrivals, np.maximum(arrivals, 0))


def upwinding(peclet: Array) -> Array:
    """Return the share of upwinding that makes a wind in 1D exact at the nodes."""
    large = np.maximum(peclet, 1e-3)
    return np.where(peclet > 1e-3, 1 / np.tanh(large) - 1 / large, peclet / 3)


class Streamlines:
    """A wind that is constant on each element, as a row for each."""

    def __init__(self, elements: Elements, wind: Array, diffusion: Array) -> None:
        self.elements = elements
        duals = 1 / elements.spans if elements.order == 1 else np.linalg.inv(elements.spans)
        self._wind = (wind[:, None] @ duals)[:, 0]  # along the unit element
        rate = np.abs(self._wind).max(axis=1)  # the speed over the element's length along the wind
        if not elements.boxes:
            rate = (np.abs(self._wind).sum(axis=1) + np.abs(self._wind.sum(axis=1))) / 2
        rate = np.where(rate > 0, rate, np.inf)
        peclet = (wind**2).sum(axis=1) / (2 * rate * diffusion)
        self._test_wind = (upwinding(peclet) / (2 * rate))[:, None] * self._wind

    def transport(self) -> Forms:
        """Return the terms of ∫ (wind · ∇y) (w + δ wind · ∇w)."""
        (weights, shapes, slopes) = self.elements.rule
        sizes = self.elements.sizes[:, None]
        along = (self._test_wind[:, :, None] * self._wind[:, None]).reshape(
            len(self._test_wind), -1
        )
        plain = sizes * self._wind, np.einsum("q,qi,qjb->bij", weights, shapes, slopes)
        return [plain, (sizes * along, np.einsum("q,qia,qjb->abij", weights, slopes, slopes))]

    def supg_mass(self, coefficient: Array) -> Forms:
        """Return the terms of ∫ coefficient y δ wind · ∇w."""
        (weights, shapes, slopes) = self.elements.rule
        factors = (self.elements.sizes * coefficient)[:, None] * self._test_wind
        return [(factors, np.einsum("q,qia,qj->aij", weights, slopes, shapes))]


class TransportSystem(System):
    """A `plain` system on all nodes, whose equation has a wind and other test functions."""

    space: MeshSpace

    def __init__(self, plain: System) -> None:
        self._plain = plain
        self.space = plain.space.meshed
        self.terms = plain.terms
        self.size = plain.size

    @abstractmethod
    def tested_mass(self, weight: Array, apart: Elements | None = None) -> sparse.csr_array: ...

    @cached_property
    def load(self) -> Array:
        elements = self.space.elements
        values = self.space.per_corner(self.terms.source)
        if not values.any():
            return np.zeros(self.size)
        corners = np.arange(values.size).reshape(values.shape)
        mass = self.tested_mass(np.ones(1), replace(elements, corners=corners, size=values.size))
        return np.bincount(elements.corners.ravel(), mass @ values.ravel())

    @property
    def mass(self) -> Any:
        return self._plain.mass

    @property
    def target(self) -> Array:
        return self._plain.target

    def misfit(self, y: Array) -> float:
        return self._plain.misfit(y)

    def state(self, y: Array) -> Function:
        return self._plain.state(y)

    def adjoint(self, y: Array, p: Array) -> Function:
        return self._plain.adjoint(y, p)


class WindOnCells(TransportSystem):
    """The boundary is open: its conditions are on the diffusive flux."""

    @cached_property
    def _lines(self) -> Streamlines:
        assert self.terms.advection is not None
        diffusion = self.space.per_element(self.terms.diffusion)
        return Streamlines(self.space.elements, self.terms.advection, diffusion)

    @cached_property
    def operator(self) -> Operator:
        added = self.space.elements.assemble(self._added(self.terms.potential))
        matrix = sparse.csr_array(self._plain.operator.matrix + added)
        return Assembled(matrix, self.space.dimension, symmetric=False)

    def tested_mass(self, weight: Array, apart: Elements | None = None) -> sparse.csr_array:
        weight = self.space.per_element(weight)
        elements = apart or self.space.elements
        return elements.assemble(elements.forms(0.0, weight) + self._lines.supg_mass(weight))

    def blocks(self) -> Blocks:
        local = self.space.elements.blocks
        operator, mass, _ = self._plain.blocks()
        operator = operator + local(self._added(self.terms.steady_potential))
        return Blocks(operator, mass + local(self._lines.supg_mass(np.ones(1))), mass)

    def _added(self, potential: Array) -> Forms:
        return self._lines.transport() + self._lines.supg_mass(self.space.per_element(potential))
