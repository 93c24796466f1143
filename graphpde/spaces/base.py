"""What the layers above may ask of any space, and of any function in it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde.arrays import Array
from graphpde.memory import require_memory
from graphpde.topology import Topology

if TYPE_CHECKING:
    from graphpde.spaces.system import System, Terms

COARSER = "use fewer intervals or a larger h, or intervals='exact' for data constant on each edge"


class Space(ABC):
    """Functions on a graph, described by their values at nodes. The vertices are the last nodes."""

    topology: Topology

    @property
    @abstractmethod
    def n_nodes(self) -> int:
        """The number of nodes."""

    @abstractmethod
    def at_cells(self, data: Any, keyword: str) -> Array:
        """Sample a coefficient."""

    @abstractmethod
    def at_nodes(self, data: Any, keyword: str) -> Array:
        """Sample a source or a target, which may jump at a vertex."""

    @abstractmethod
    def assemble(self, terms: Terms) -> System:
        """The system for all nodes."""

    @abstractmethod
    def condense(self, terms: Terms) -> System:
        """The smallest system that has the same solution and the same objective."""

    @abstractmethod
    def resolution(self) -> Array:
        """For each edge, the number of equal pieces in which to show a function."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for a repr."""

    def advise(self, terms: Terms) -> None:  # noqa: B027
        """Tell the user if the space is too coarse for this equation."""

    def require_memory(self, bytes_per_node: float, what: str) -> None:
        """Refuse work that takes so much memory."""
        require_memory(bytes_per_node * self.n_nodes, f"{what} on {self.n_nodes:,} nodes", COARSER)

    def chunks(self, size: int) -> Iterator[slice]:
        """Runs of edges with about `size` pieces each."""
        ends = np.cumsum(self.resolution())
        cuts = np.searchsorted(ends, np.arange(size, ends[-1], size), side="right")
        for start, stop in pairwise(np.unique([0, *cuts, len(ends)]).tolist()):
            yield slice(start, stop)


class Function(ABC):
    """A continuous function on a network. Places are an edge and the distance from its tail."""

    space: Space

    #: The Gauss points that integrate its square to rounding between two `breaks`.
    gauss_points = 2

    @property
    @abstractmethod
    def values(self) -> Array:
        """The values at the nodes of `space`."""

    @abstractmethod
    def at_vertices(self) -> Array:
        """The values at the vertices."""

    @abstractmethod
    def evaluate(self, edge: Array, s: Array) -> Array:
        """The values at the given places."""

    @abstractmethod
    def slope(self, edge: Array, s: Array) -> Array:
        """The derivatives along the edges at the given places."""

    @abstractmethod
    def breaks(self, edges: slice) -> tuple[Array, Array]:
        """Places on these edges, their ends included, between which the function is smooth."""
