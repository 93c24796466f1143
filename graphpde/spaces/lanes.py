"""How the time loop sees a network: many edges side by side, with a 2 x 2 block for each interval.

Elimination along one edge is a chain in which each number waits for the last. So edges are laid
side by side in *tiles*, in which each edge is a *lane*. Row j of a tile holds node j of each of its
edges, ends included, and the inner loops run along a row in vector instructions. Shorter edges are
padded with nodes without mass that copy their head.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from graphpde.spaces.terms import Terms
from graphpde.support.arrays import Array

#: The starts, indices and values of a sparse matrix, by rows.
Rows: TypeAlias = tuple[Array, Array, Array]

#: The number of channels in a tile of `Modes`.
CHANNELS = 64


class IntervalMatrices(NamedTuple):
    """The matrices of the intervals, for each of some sets of coefficients.

    Intervals with the same matrices share a column, which `columns` names for each interval of the
    lanes. The last column is 0, and serves the padding. The first axis counts the sets.
    """

    columns: Array
    #: The matrix of a solve: minus its two entries beside the diagonal, and its two row sums.
    blocks: Array
    #: The length times the capacity, and times the inertia.
    weights: Array
    #: The four entries of ∫ y w per length, if the test functions w are not the basis.
    tests: Array
    #: At each vertex, what a flow or an advection brings, less what it carries away.
    arrivals: Array | None


class Modes(NamedTuple):
    """Eliminated nodes without a source, as *channels* with a few coordinates z each.

    A solve leaves ``z = J start + (inputs @ y) e₀``, with a symmetric tridiagonal J for each
    channel, and the next one has the load ``outputs @ z₀``. The misfit weighs all of z as that load
    does z₀, times `observed`. Tile t has the rows ``tiles[t]`` to ``tiles[t + 1]`` of `diagonal`
    and `beside`, whose columns are its channels.
    """

    tiles: Array
    diagonal: Array
    beside: Array  # the entry of J that joins a row to the next
    observed: Array
    inputs: Rows
    outputs: Rows


class Lanes(ABC):
    """The layout of vectors with `size` entries, which are called *slots*.

    A vertex has a slot for each edge that ends there. In a state they all have its value, and in a
    load they add up. Arrays by interval have an entry for each slot that is not in the last row of
    its tile, for the interval that starts there.
    """

    size: int
    tiles: Array  # for each, its first slot, its rows, its first lane and its lanes
    ends: Array  # the tail and the head of each lane
    counts: Array  # the intervals of each lane
    slots: Array  # one of each node
    nodes: Array  # of each slot
    intervals: Array  # the number in the mesh of each interval; padding repeats the last
    widths: Array  # of each interval; padding has 0
    interval_slots: Array  # the slots at which each interval starts and ends
    overlap: float  # the integral of the product of two neighbouring hat functions, per length

    @abstractmethod
    def pack(self, rows: Array) -> Array:
        """Return rows of results of `Space.at_nodes` as rows of vectors."""

    @abstractmethod
    def matrices(self, rows: Mapping[str, Array], like: Terms) -> IntervalMatrices:
        """Return the matrices for sampled coefficients, by keyword and with a row for each set.

        The shift and the kind of equation are those of the terms that they are `like`.
        """

    @abstractmethod
    def modes(self, terms: Terms, solves: int) -> Modes | None:
        """Return a smaller model of the inner nodes for so many solves, if there is one."""
