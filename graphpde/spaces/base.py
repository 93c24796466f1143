"""What the layers above may ask of any space, and of any function in it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from graphpde.arrays import Array
from graphpde.memory import require_memory
from graphpde.topology import Topology

if TYPE_CHECKING:
    from graphpde.spaces.system import System, Terms
    from graphpde.spaces.time import TimeGrid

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
    def stepper(self, terms: Terms, time: TimeGrid) -> Stepper:
        """What it takes to make an implicit Euler step."""

    @abstractmethod
    def function(self, values: Array) -> Function:
        """The function with these values at the nodes."""

    @abstractmethod
    def interpolate(self, data: Any, keyword: str) -> Function:
        """The function that has the values of `data` at the nodes."""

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


class Timed(ABC):
    """A function on a graph that changes in time."""

    @abstractmethod
    def at_time(self, time: float) -> Any:
        """The steady data that it is at a time."""


class Stepper(ABC):
    """Solves with K + M/τ in two halves, between which the caller solves on `system`.

    Its vectors have `size` entries, in whatever order makes that fast.
    """

    system: System
    size: int

    @abstractmethod
    def pack(self, samples: Array) -> Array:
        """A result of `Space.at_nodes` as a vector."""

    @abstractmethod
    def pack_nodes(self, values: Array) -> Array:
        """Values at the nodes as a vector."""

    @abstractmethod
    def unpack(self, vector: Array, kept: Array, out: Array) -> None:
        """Write the values at the nodes of a vector that was completed from `kept`."""

    @abstractmethod
    def reduce(
        self, previous: Array, drive: Array | None, weight: float | None, out: Array
    ) -> Array:
        """Condense the load ``M previous / τ + M drive`` to `system`, and prepare `out`.

        With a `weight`, the drive is multiplied by it, and counts only where it is observed.
        """

    @abstractmethod
    def complete(self, kept: Array, out: Array) -> None:
        """Turn the prepared `out` into the solution that has the values `kept` on `system`."""

    @abstractmethod
    def square(self, vector: Array) -> float:
        """The squared L2 norm on the observed region."""

    def convolution(self) -> Convolution | None:
        """A cheaper way through the homogeneous equation, if there is one."""
        return None


class Convolution(ABC):
    """The nodes that a `Stepper` eliminates, known only by the loads they put on the others."""

    @abstractmethod
    def march(self, solve: Callable[[int, Array], Array]) -> Array:
        """Call ``solve(step, load from earlier steps)`` for each step, and return a history."""

    @abstractmethod
    def misfit_loads(self, history: Array) -> Array:
        """For each step, the derivative of the history's misfit from 0, divided by τ."""
