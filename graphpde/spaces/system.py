"""The matrices and vectors of a state equation and its objective."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from graphpde.arrays import Array, is_mask
from graphpde.errors import ProblemError
from graphpde.linalg.operators import Operator
from graphpde.spaces.base import Function, Space
from graphpde.spaces.data import is_by_edge, truth
from graphpde.spaces.labelled import arranged, region_mask
from graphpde.topology.attributes import find_name, numbers
from graphpde.topology.cells import PerVertex


@dataclass(frozen=True, eq=False)
class Terms:
    """Data as a space sampled it. An array with one value per edge is constant along each.

    `advection` is sampled at the nodes on a network, and has a row for each cell elsewhere. Where
    the diffusion is a matrix, that is `anisotropy`, and `diffusion` is its least eigenvalue.
    """

    diffusion: Array
    potential: Array
    source: Array
    target: Array
    observe: Array
    advection: Array | None = None
    anisotropy: Array | None = None

    @property
    def arrays(self) -> dict[str, Array]:
        """Those that are there, by name."""
        return {name: data for name, data in vars(self).items() if data is not None}

    def shifted(self, amount: float) -> Terms:
        """The terms with so much more potential."""
        return replace(self, potential=self.potential + amount)


def sample_region(space: Space, data: Any, keyword: str) -> Array:
    """The coefficient that is 1 in a region. Vertices stand for all that lies between them."""
    topology = space.topology
    data = arranged(region_mask(data, keyword, topology), keyword, topology)
    is_name = isinstance(data, str) and not find_name(topology.edge_attributes, data)
    if is_name and (name := find_name(topology.vertex_attributes, data)):
        data = numbers(topology.vertex_attributes[name]).view(PerVertex)
    is_array = is_mask(data) or isinstance(data, PerVertex)
    if (
        is_array
        and np.shape(data) == (topology.n_vertices,)
        and not is_by_edge(data, topology, True)
    ):
        return space.between(truth(np.asarray(data), keyword).astype(bool))
    return truth(space.at_cells(data, keyword), keyword)


def sample_terms(
    space: Space,
    diffusion: Any = 1.0,
    potential: Any = 0.0,
    source: Any = 0.0,
    target: Any = 0.0,
    observe: Any = None,
    advection: Any = None,
) -> Terms:
    """Sample and check the data of an equation and its objective."""
    least, anisotropy = space.at_cells_or_matrices(diffusion, "diffusion")
    wind = None if advection is None else space.wind(advection, "advection")
    terms = Terms(
        least,
        space.at_cells(potential, "potential"),
        space.at_nodes(source, "source"),
        space.at_nodes(target, "target"),
        sample_region(space, True if observe is None else observe, "observe"),
        wind if wind is not None and wind.any() else None,
        anisotropy,
    )
    if terms.diffusion.min() <= 0:
        place = space.cell_name(terms.diffusion, int(terms.diffusion.argmin()))
        raise ProblemError(f"diffusion is {terms.diffusion.min():g} on {place}; make it positive")
    if not terms.observe.any():
        raise ProblemError(
            "observe is false in the middle of every interval or cell, so nothing is tracked; "
            "widen the region or refine the mesh"
        )
    return terms


class System(ABC):
    """An equation and its misfit on `size` nodes, the vertices last.

    The state solves ``operator @ y = load`` at free nodes, and the gradient of its misfit is
    ``mass @ y − target``.
    """

    space: Space
    terms: Terms
    size: int

    @property
    @abstractmethod
    def operator(self) -> Operator: ...

    @property
    @abstractmethod
    def load(self) -> Array: ...

    @property
    @abstractmethod
    def mass(self) -> Any:
        """An operator or a sparse matrix."""

    @property
    @abstractmethod
    def target(self) -> Array: ...

    @abstractmethod
    def misfit(self, y: Array) -> float:
        """½‖y − target‖² on the observed region."""

    @abstractmethod
    def state(self, y: Array) -> Function:
        """The solution that has the values `y` at this system's nodes."""

    @abstractmethod
    def adjoint(self, y: Array, p: Array) -> Function:
        """The adjoint of the state `y` that has the values `p` at this system's nodes."""

    @cached_property
    def carried_out(self) -> Array:
        """The speed with which a wind leaves through each node, if that is a leaf of a network."""
        return np.zeros(self.size)

    def tilt(self, inside: Array) -> sparse.csr_array | None:
        """What stabilization adds to the mass matrix of a region, where that makes a load."""
        return None

    @property
    def definite(self) -> bool:
        """Whether the operator is known to have no negative eigenvalue."""
        return bool(self.terms.potential.min() >= 0)
