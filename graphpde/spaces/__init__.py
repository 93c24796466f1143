"""Spaces of functions on a graph: their matrices, and their fast ways to solve."""

from __future__ import annotations

from typing import Any

from graphpde.spaces.base import Space
from graphpde.spaces.cells.space import CellSpace
from graphpde.spaces.network.exact import ExactSpace
from graphpde.spaces.network.extended import ExtendedGraph
from graphpde.spaces.network.subdivision import interval_counts
from graphpde.support.errors import ProblemError, check_choice
from graphpde.support.portable import reads
from graphpde.topology import Topology

__all__ = ["ExtendedGraph", "Space", "space_on"]


@reads("space")
def space_on(
    topology: Topology,
    intervals: Any = None,
    h: Any = None,
    mass: str = "consistent",
    accurate: bool = False,
) -> Space:
    """Return the space that the keywords `intervals`, `h` and `mass` ask for."""
    check_choice("mass", mass, ("consistent", "lumped"))
    if topology.cells:
        if intervals is not None or h is not None:
            raise ProblemError(
                "intervals= and h= subdivide the edges of a network, and this graph is its own "
                "mesh; leave them out, and build a finer graph for more accuracy"
            )
        return CellSpace(topology, mass == "lumped", accurate)
    if intervals is not None and h is not None:
        raise ProblemError("intervals and h both set the mesh; give only one of them")
    if isinstance(intervals, str) and intervals == "exact":
        if mass == "lumped":
            raise ProblemError("intervals='exact' has no mass matrix to lump; leave out mass=")
        return ExactSpace(topology)
    counts = interval_counts(topology, intervals, h)
    return ExtendedGraph(topology, counts, mass == "lumped", intervals is None and h is None)
