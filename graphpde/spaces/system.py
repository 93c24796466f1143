"""The matrices and vectors of a state equation and its objective, from 2 x 2 blocks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from graphpde.arrays import Array
from graphpde.errors import ProblemError
from graphpde.linalg.laplacian import Laplacian, symmetric_matrix
from graphpde.spaces.base import Function, Space
from graphpde.spaces.data import truth


@dataclass(frozen=True, eq=False)
class Terms:
    """Data as a space sampled it. An array with one value per edge is constant along each."""

    diffusion: Array
    potential: Array
    source: Array
    target: Array
    observe: Array

    def shifted(self, amount: float) -> Terms:
        """The terms with so much more potential."""
        return replace(self, potential=self.potential + amount)


def sample_terms(
    space: Space,
    diffusion: Any = 1.0,
    potential: Any = 0.0,
    source: Any = 0.0,
    target: Any = 0.0,
    observe: Any = None,
) -> Terms:
    """Sample and check the data of an equation and its objective."""
    terms = Terms(
        space.at_cells(diffusion, "diffusion"),
        space.at_cells(potential, "potential"),
        space.at_nodes(source, "source"),
        space.at_nodes(target, "target"),
        truth(space.at_cells(True if observe is None else observe, "observe"), "observe"),
    )
    if terms.diffusion.min() <= 0:
        topology, i = space.topology, int(terms.diffusion.argmin())
        if len(terms.diffusion) != topology.n_edges:
            i = int(np.searchsorted(np.cumsum(space.resolution()), i, side="right"))
        raise ProblemError(
            f"diffusion is {terms.diffusion.min():g} on {topology.edge_name(i)}; make it positive"
        )
    if not terms.observe.any():
        raise ProblemError(
            "observe is false in the middle of every interval, so nothing is tracked; "
            "widen the region or refine the mesh"
        )
    return terms


class Stiffness(NamedTuple):
    """The state equation on each piece, in terms of the values at its two ends.

    The flux out of the piece's first end is ``conductance (y₀ − y₁) + shunt[0] y₀ − load[0]``.
    """

    conductance: Array
    shunt: tuple[Array, Array]
    load: tuple[Array, Array]


class Tracking(NamedTuple):
    """The objective on each piece, in terms of the values at its two ends.

    On a piece, y − target = δ₀ φ₀ + δ₁ φ₁ + ρ, where δ is that difference at the ends and the φ
    solve the equation without its source. Working with δ keeps a small misfit from cancelling.
    """

    target: tuple[Array, Array]
    squares: tuple[Array, Array]  # ∫ φ₀², ∫ φ₁²
    cross: Array  # ∫ φ₀ φ₁
    rest: tuple[Array, Array]  # ∫ φ₀ ρ, ∫ φ₁ ρ
    rest_square: Array  # ∫ ρ²


class System(ABC):
    """Pieces (whole edges, or their intervals) that join `size` nodes, the vertices last.

    The state solves ``operator @ y = load`` at free nodes, and the gradient of its misfit is
    ``mass @ y − target``.
    """

    terms: Terms

    def __init__(self, first: Array, second: Array, size: int) -> None:
        self.first, self.second, self.size = first, second, size

    @property
    @abstractmethod
    def stiffness(self) -> Stiffness:
        """The blocks of the state equation."""

    @property
    @abstractmethod
    def tracking(self) -> Tracking:
        """The blocks of the objective."""

    @abstractmethod
    def state(self, y: Array) -> Function:
        """The solution that has the values `y` at this system's nodes."""

    @abstractmethod
    def adjoint(self, y: Array, p: Array) -> Function:
        """The adjoint of the state `y` that has the values `p` at this system's nodes."""

    @property
    def definite(self) -> bool:
        """Whether the operator is known to have no negative eigenvalue."""
        return bool(self.terms.potential.min() >= 0)

    @cached_property
    def operator(self) -> Laplacian:
        blocks = self.stiffness
        return Laplacian(self.first, self.second, blocks.conductance, self._gather(*blocks.shunt))

    @cached_property
    def load(self) -> Array:
        return self._gather(*self.stiffness.load)

    @cached_property
    def mass(self) -> sparse.csr_array:
        blocks = self.tracking
        diagonal = self._gather(*blocks.squares)
        return symmetric_matrix(self.first, self.second, blocks.cross, diagonal)

    @cached_property
    def target(self) -> Array:
        (d0, d1), (m00, m11), m01, (r0, r1), _ = self.tracking
        return self._gather(m00 * d0 + m01 * d1 - r0, m01 * d0 + m11 * d1 - r1)

    def misfit(self, y: Array) -> float:
        """½‖y − target‖² on the observed region."""
        (d0, d1), (m00, m11), m01, (r0, r1), rest = self.tracking
        e0, e1 = y[self.first] - d0, y[self.second] - d1
        squares = e0 * (m00 * e0 + 2 * (m01 * e1 + r0)) + e1 * (m11 * e1 + 2 * r1) + rest
        return max(float(squares.sum()) / 2, 0.0)

    def _gather(self, at_first: Array, at_second: Array) -> Array:
        total = np.bincount(self.first, at_first, self.size)
        return total + np.bincount(self.second, at_second, self.size)
