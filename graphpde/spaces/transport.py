"""Advection, stabilized by streamline-upwind Petrov-Galerkin (SUPG), on any space.

The equation is tested with w + δ wind · ∇w in place of w. That adds a term to every mass matrix
in it: those of the potential, the source, the control and the time derivative.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.linalg.operators import Assembled, Operator
from graphpde.spaces.base import Function, System
from graphpde.spaces.elements import Elements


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
        large = np.maximum(peclet, 1e-3)
        upwinding = np.where(peclet > 1e-3, 1 / np.tanh(large) - 1 / large, peclet / 3)
        self._test_wind = (upwinding / (2 * rate))[:, None] * self._wind

    def transport(self) -> sparse.csr_array:
        """The matrix of ∫ (wind · ∇y) (w + δ wind · ∇w)."""
        (weights, shapes, slopes) = self.elements.rule
        sizes = self.elements.sizes[:, None]
        along = (self._test_wind[:, :, None] * self._wind[:, None]).reshape(
            len(self._test_wind), -1
        )
        plain = sizes * self._wind, np.einsum("q,qi,qjb->bij", weights, shapes, slopes)
        return self.elements.assemble(
            [plain, (sizes * along, np.einsum("q,qia,qjb->abij", weights, slopes, slopes))]
        )

    def supg_mass(self, coefficient: Array, elements: Elements | None = None) -> sparse.csr_array:
        """The matrix of ∫ coefficient y δ wind · ∇w, perhaps with the nodes of other `elements`."""
        (weights, shapes, slopes) = self.elements.rule
        elements = elements or self.elements
        factors = (elements.sizes * coefficient)[:, None] * self._test_wind
        return elements.assemble([(factors, np.einsum("q,qia,qj->aij", weights, slopes, shapes))])


class TransportSystem(System):
    """A `plain` system on all nodes, with the wind of its terms.

    On a network, the flux that Kirchhoff's law balances is the diffusive plus the advective one,
    so a junction conserves mass whatever the velocities. A leaf is open: the condition there is on
    the diffusive flux, as it is on the boundary of a grid.
    """

    def __init__(self, plain: System) -> None:
        self._plain = plain
        self.space = plain.space
        self.terms = plain.terms
        self.size = plain.size
        space = self.space
        wind = plain.terms.advection
        assert wind is not None
        self._arrivals = space.net_arrivals(wind)
        wind = space.wind_per_element(wind)
        self.streamlines = Streamlines(
            space.elements, wind, space.per_element(self.terms.diffusion)
        )

    @cached_property
    def operator(self) -> Operator:
        space = self.space
        lines = self.streamlines
        matrix = (
            self._plain.operator.matrix
            + lines.transport()
            + lines.supg_mass(space.per_element(self.terms.potential))
        )
        matrix = matrix - sparse.diags_array(self._arrivals - self.carried_out)
        return Assembled(sparse.csr_array(matrix), space.dimension, symmetric=False)

    @cached_property
    def carried_out(self) -> Array:
        topology = self.space.topology
        speeds = self._arrivals.copy()
        speeds[-topology.n_vertices :] *= topology.degrees == 1
        return speeds

    @cached_property
    def load(self) -> Array:
        elements = self.space.elements
        values = self.space.per_corner(self.terms.source)
        if not values.any():
            return self._plain.load
        apart = replace(
            elements, corners=np.arange(values.size).reshape(values.shape), size=values.size
        )
        upwind_load = self.streamlines.supg_mass(np.ones(1), apart) @ values.ravel()
        return self._plain.load + np.bincount(elements.corners.ravel(), upwind_load)

    def supg_mass(self, inside: Array) -> sparse.csr_array:
        return self.streamlines.supg_mass(self.space.per_element(inside))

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


def with_wind(plain: System) -> System:
    """The system with the wind of its terms, if there is one."""
    return plain if plain.terms.advection is None else TransportSystem(plain)
