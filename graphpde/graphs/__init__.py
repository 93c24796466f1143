"""The public graph classes: networks, grids and meshes."""

from graphpde.graphs.grid import GridGraph
from graphpde.graphs.mesh import MeshGraph
from graphpde.graphs.metric import MetricGraph
from graphpde.support.portable import reads
from graphpde.topology import Topology
from graphpde.topology.domains.lattice import Lattice

__all__ = ["GridGraph", "MeshGraph", "MetricGraph", "graph_of"]


@reads("graph")
def graph_of(topology: Topology, subclass: type[MetricGraph] | None = None) -> MetricGraph:
    """Wrap a topology in the graph class that fits it, or in the user's `subclass`."""
    if subclass:
        return subclass._of(topology)
    if topology.cells is None:
        return MetricGraph(topology)
    return (GridGraph if isinstance(topology.cells, Lattice) else MeshGraph)._of(topology)
