"""A graph as its source gave it, and the steps that turn it into a `Topology`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.errors import GraphError, check_choice, warn
from graphpde.topology import cleaning, libraries
from graphpde.topology.attributes import Attributes, truths
from graphpde.topology.crs import WGS84
from graphpde.topology.curves import Curves
from graphpde.topology.labels import Labels
from graphpde.topology.lengths import measured
from graphpde.topology.network import Topology
from graphpde.topology.placement import place


@dataclass(frozen=True, eq=False)
class Draft:
    """The vertices, edges and attributes of a graph, before they are checked and cleaned.

    `directed` may have one value per edge. `positions`, `curves` and `length` are for sources that
    store these apart from their attributes. `lines` gives the line of each edge in a file. `twins`
    marks undirected edges that are known to be listed twice. Where vertices are contracted, the one
    with the highest value in `ranks` keeps its attributes.
    """

    labels: Sequence[Hashable]
    tails: Array
    heads: Array
    directed: bool | Array = False
    edge_attributes: Attributes = field(default_factory=dict)
    vertex_attributes: Attributes = field(default_factory=dict)
    positions: Array | None = None
    curves: Curves | None = None
    crs: str | None = None
    geographic: bool | None = None
    length: Any = None
    lines: Sequence[int] | None = None
    notes: tuple[str, ...] = ()
    keys: Array | None = None
    twins: Array | None = None
    ranks: Array | None = None
    is_table: bool = False

    def build(
        self,
        length: Any = None,
        pos: Any = None,
        reciprocal: str | None = None,
        boundary: Any = None,
        *,
        repeats: Literal["ignore", "warn", "merge"] = "ignore",
    ) -> Topology:
        """Return the `Topology`, with positions and lengths settled and the graph cleaned.

        `repeats` says what to do if most undirected edges are listed from both ends and
        `reciprocal` is not given.
        """
        check_choice("reciprocal", reciprocal or "merge", ("merge", "keep"), GraphError)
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
        geographic = (isinstance(length, str) and length == "geodesic") or self.geographic
        if pos is None:
            network = place(network, self.positions, self.crs, geographic, self.curves)
        else:  # new positions, such as a layout's, are in no known reference system
            is_own = isinstance(pos, str | tuple | list) and isinstance(pos[:1] and pos[0], str)
            crs = self.crs if is_own or self.crs == WGS84 else None
            network = place(network, pos, crs, geographic)
        network = measured(
            network, self.length if length is None else length, self.lines, self.is_table
        )
        network = _with_boundary(network, boundary)
        if reciprocal != "keep":
            network = self._merged(network, reciprocal, repeats)
        return cleaning.drop_isolated_vertices(cleaning.contract_zero_lengths(network, self.ranks))

    def _merged(self, network: Topology, reciprocal: str | None, repeats: str) -> Topology:
        directed = np.broadcast_to(self.directed, network.n_edges)
        twins = self.twins
        if twins is None and repeats != "ignore" and cleaning.is_listed_twice(network, ~directed):
            twins = ~directed
        if twins is not None and twins.any() and not reciprocal:
            cure = "pass reciprocal='merge' for one edge of each pair, or 'keep' for both"
            if repeats == "warn":
                note = "edges are listed from both ends, and so count twice"
                warn(f"{note}; {cure}")
                return network.noting(note)
            warn(f"edges that are listed from both ends were merged; {cure}")
        directed = directed if twins is None else directed | twins
        return cleaning.merge_opposite_arcs(network, directed) if directed.any() else network


def _with_boundary(network: Topology, boundary: Any) -> Topology:
    if boundary is not None:
        return replace(
            network, marked=network.labels.find_distinct(boundary, "boundary", GraphError)
        )
    flags = network.vertex_attributes.get("boundary")
    if flags is None or (flags := truths(flags)) is None:
        return network
    attributes = {**network.vertex_attributes, "boundary": flags}
    marked = replace(network, marked=np.flatnonzero(flags), vertex_attributes=attributes)
    return marked.noting("the boundary is where the vertex attribute 'boundary' is true")
