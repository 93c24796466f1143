"""Convert a network to a networkx or igraph graph."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from graphpde.support.arrays import Array
from graphpde.support.errors import GraphError
from graphpde.topology.attributes import column, find_name, numbers, records
from graphpde.topology.crs import WGS84
from graphpde.topology.network import Topology

#: An undirected graph forgets which end of an edge is the first. So each vertex gets a number, and
#: each edge gets the number of its first end. Unlike labels, these survive relabelling and any file
#: format.
_NUMBER = "_vertex"
_FIRST = "_first_vertex"


def with_directions(network: Topology) -> Topology:
    """Restore the directions of the edges of a network that was exported as an undirected graph."""
    vertices = dict(network.vertex_attributes)
    edges = dict(network.edge_attributes)
    if _NUMBER not in vertices or _FIRST not in edges:
        return network
    turned = numbers(vertices.pop(_NUMBER))[network.heads] == numbers(edges.pop(_FIRST))
    return replace(
        network,
        tails=np.where(turned, network.heads, network.tails),
        heads=np.where(turned, network.tails, network.heads),
        vertex_attributes=vertices,
        edge_attributes=edges,
    )


def _exported(
    topology: Topology, directed: bool
) -> tuple[dict[Any, Array], dict[Any, Array], dict[str, str]]:
    """Return the attributes of the vertices, edges and graph, with all that a round trip needs."""
    vertices = dict(topology.vertex_attributes)
    edges = dict(topology.edge_attributes)
    edges["length"] = topology.lengths
    if not directed and (topology.tails > topology.heads).any():
        vertices[_NUMBER] = np.arange(topology.n_vertices)
        edges[_FIRST] = topology.tails
    if topology.positions is not None:
        vertices["pos"] = column(map(tuple, topology.positions.tolist()))
    if topology.marked is not None:
        vertices["boundary"] = np.isin(np.arange(topology.n_vertices), topology.marked)
    if (curves := topology.curves) is not None and not find_name(edges, "geometry"):
        edges["geometry"] = column(curves[e].tolist() for e in range(topology.n_edges))
    graph = {"crs": "epsg:4326" if topology.crs == WGS84 else topology.crs} if topology.crs else {}
    return vertices, edges, graph


def to_networkx(topology: Topology, create_using: Any) -> Any:
    import networkx as nx

    simple = len(np.unique(topology.pairs)) == topology.n_edges
    default = nx.Graph if simple else nx.MultiGraph
    graph = nx.empty_graph(0, create_using, default)
    vertices, edges, graph_attributes = _exported(topology, graph.is_directed())
    graph.graph.update(graph_attributes)
    labels = topology.labels
    graph.add_nodes_from(zip(labels.names, records(vertices, len(labels)), strict=True))
    ends: tuple[Any, ...] = labels.of(topology.tails), labels.of(topology.heads)
    if graph.is_multigraph() and topology.keys is not None:
        keys = topology.keys.tolist()
        if len(set(zip(topology.pairs.tolist(), keys, strict=True))) == len(keys):
            ends += (keys,)
    graph.add_edges_from(zip(*ends, records(edges, topology.n_edges), strict=True))
    if graph.number_of_edges() < topology.n_edges:
        raise GraphError(
            f"a {type(graph).__name__} cannot hold this graph's parallel edges; "
            "use MultiGraph or MultiDiGraph"
        )
    return graph


def to_igraph(topology: Topology, directed: bool) -> Any:
    import igraph

    vertices, edges, graph_attributes = _exported(topology, directed)
    if "name" in vertices:  # "name" is taken, so use igraph's attribute for labels of any type
        vertices["_nx_name"] = column(topology.labels.names)
    else:
        vertices["name"] = column(topology.labels.names)
    return igraph.Graph(
        topology.n_vertices,
        np.column_stack([topology.tails, topology.heads]).tolist(),
        directed,
        graph_attributes,
        {str(name): values.tolist() for name, values in vertices.items()},
        {str(name): values.tolist() for name, values in edges.items()},
    )
