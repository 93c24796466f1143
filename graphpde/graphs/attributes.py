"""Store data as attributes of a graph, and view the degrees of its vertices."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from graphpde.spaces import space_on
from graphpde.spaces.data.labelled import SIGNED, arranged, by_vertex_if_degrees, is_table
from graphpde.spaces.data.sampling import on_edges
from graphpde.support.arrays import Array, offsets
from graphpde.support.errors import GraphError, counted, listing
from graphpde.topology import Topology
from graphpde.topology.attributes import column, find_name
from graphpde.topology.cells import PerElement, PerVertex
from graphpde.topology.matching import Match, match, match_ids, match_index
from graphpde.topology.simplify import noting_turned
from graphpde.topology.splitting import INTERPOLATED, marked_as_given


def with_attributes(network: Topology, given: Mapping[str, Any]) -> Topology:
    """Return the network with more attributes; see `MetricGraph.with_attributes`."""
    on_both = dict(network.edge_attributes), dict(network.vertex_attributes)
    for name, data in given.items():
        if find_name([name], "length", "geometry"):
            raise GraphError(f"{name} is part of the graph itself; build a new one to change it")
        by_vertex, values = _values(network, name, data)
        on_both[not by_vertex].pop(name, None)
        on_both[by_vertex][name] = column(values)
        if INTERPOLATED in on_both[1]:
            on_both[1][INTERPOLATED] = marked_as_given(on_both[1][INTERPOLATED], name)
        is_labelled = is_table(data) or isinstance(data, Mapping)
        if is_labelled and name not in SIGNED and match(list(data.keys()), network).turned.any():
            network = noting_turned(network, "keys", [name])
    return replace(network, edge_attributes=on_both[0], vertex_attributes=on_both[1])


def _values(network: Topology, name: str, data: Any) -> tuple[bool, Any]:
    """Return whether the data belongs to the vertices rather than the edges, and its values."""
    data = by_vertex_if_degrees(data)
    if callable(data) or hasattr(data, "at_vertices"):
        space = space_on(network)
        samples = space.meshed.per_element(space.at_cells(data, name))
        starts = offsets(space.resolution())
        first = samples[starts[:-1]]  # so that a constant stays exactly as it is
        changes = samples - first.repeat(space.resolution())
        return False, first + np.add.reduceat(changes, starts[:-1]) / space.resolution()
    if is_table(data) or isinstance(data, Mapping):
        found = match_index(data, network)
        found = (match_ids(list(data.keys()), network) if found.unknown else None) or found
        values = column(value for _, value in data.items())
        is_complete = found.entries.min() >= 0
        is_column = is_table(data) and len(data) == network.n_edges and not found.by_edge
        if values.dtype.kind in "iuf" and (is_complete or is_column):
            data = arranged(data, name, network)
        elif is_column and not is_complete:
            data = values
        else:
            return not found.by_edge, _matched(found, values, name)
    if isinstance(data, str) or not hasattr(data, "__len__"):
        return False, [data] * network.n_edges
    if len(data) not in (network.n_edges, network.n_vertices):
        raise GraphError(
            f"{name} has {counted(len(data), 'value')}, and the graph has {network.n_edges:,} "
            f"edges and {network.n_vertices:,} vertices; give one for each, or a dictionary"
        )
    by_vertex = isinstance(data, PerVertex) or len(data) != network.n_edges
    return by_vertex, np.asarray(data) if isinstance(data, PerVertex | PerElement) else data


def _matched(found: Match, values: Array, name: str) -> list[Any]:
    """Return the value of each vertex or edge, or None for one that has no key."""
    if found.unknown:
        raise GraphError(f"{name} names {listing(found.unknown)}, but the graph has no such place")
    items = [*values.tolist(), None]
    turns = (found.turned & (found.entries >= 0) & (name in SIGNED)).tolist()
    return [-items[k] if turn else items[k] for k, turn in zip(found.entries, turns, strict=True)]


@dataclass(frozen=True, eq=False)
class DegreeView:
    """The degrees as in networkx: pairs (label, degree), which can be indexed or called."""

    network: Topology
    degrees: Array
    chosen: Array | None = None

    def __call__(self, nbunch: Any = None, weight: Any = None) -> Any:
        network = self.network
        view = self
        if weight is not None:
            ends = np.r_[network.tails, network.heads]
            view = replace(
                view, degrees=np.bincount(ends, np.tile(on_edges(weight, "weight", network), 2))
            )
        if nbunch is None:
            return view
        if nbunch in network.labels:
            return view[nbunch]
        return replace(view, chosen=network.labels.find(nbunch, "degree", GraphError))

    def __getitem__(self, label: Hashable) -> Any:
        return self.degrees[self.network.labels.index(label)].item()

    def __iter__(self) -> Iterator[tuple[Hashable, Any]]:
        chosen = np.arange(len(self.degrees)) if self.chosen is None else self.chosen
        return zip(self.network.labels.of(chosen), self.degrees[chosen].tolist(), strict=True)

    def __len__(self) -> int:
        return len(self.degrees if self.chosen is None else self.chosen)

    def __repr__(self) -> str:
        return f"DegreeView({dict(self)})"
