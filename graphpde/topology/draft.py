"""A graph as its source gave it, and the one way from there to a `Topology`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from graphpde.arrays import Array
from graphpde.errors import GraphError, check_choice
from graphpde.topology import cleaning, libraries
from graphpde.topology.attributes import Attributes
from graphpde.topology.curves import Curves
from graphpde.topology.labels import Labels
from graphpde.topology.lengths import measured
from graphpde.topology.network import Topology
from graphpde.topology.placement import place


@dataclass(frozen=True, eq=False)
class Draft:
    """Vertices, edges and attributes, unchecked.

    `directed` may have one value per edge. `positions`, `curves` and `length` are for sources that
    have them apart from their attributes, and `lines` tell where in a file each edge stands.
    """

    labels: Sequence[Hashable]
    tails: Array
    heads: Array
    directed: bool | Array = False
    edge_attributes: Attributes = field(default_factory=dict)
    vertex_attributes: Attributes = field(default_factory=dict)
    positions: Array | None = None
    curves: Curves | None = None
    geographic: bool = False
    length: Any = None
    lines: Sequence[int] | None = None
    notes: tuple[str, ...] = ()
    keys: Array | None = None

    def build(
        self, length: Any = None, pos: Any = None, reciprocal: str = "merge", boundary: Any = None
    ) -> Topology:
        """Apply the rules for positions, lengths, arcs and isolated vertices."""
        check_choice("reciprocal", reciprocal, ("merge", "keep"), GraphError)
        if not len(self.tails):
            raise GraphError("the graph is empty; a metric graph needs at least one edge")
        network = Topology(
            Labels(tuple(self.labels)),
            np.array(self.tails, np.intp),
            np.array(self.heads, np.intp),
            np.ones(len(self.tails)),
            edge_attributes=self.edge_attributes,
            vertex_attributes=self.vertex_attributes,
            notes=self.notes,
            keys=self.keys,
        )
        network = libraries.with_directions(network)
        geographic = self.geographic or (isinstance(length, str) and length == "geodesic")
        if pos is None:
            network = place(network, self.positions, geographic, self.curves)
        else:
            network = place(network, pos, geographic)
        network = measured(network, self.length if length is None else length, self.lines)
        network = _with_boundary(network, boundary)
        if np.any(self.directed) and reciprocal == "merge":
            network = cleaning.merge_opposite_arcs(network, self.directed)
        return cleaning.drop_isolated_vertices(cleaning.contract_zero_lengths(network))


def _with_boundary(network: Topology, boundary: Any) -> Topology:
    if boundary is not None:
        return replace(
            network, marked=network.labels.find_distinct(boundary, "boundary", GraphError)
        )
    flags = network.vertex_attributes.get("boundary")
    if flags is None or flags.dtype != bool:
        return network
    marked = replace(network, marked=np.flatnonzero(flags))
    return marked.noting("the boundary is where the vertex attribute 'boundary' is true")
