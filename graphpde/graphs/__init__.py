"""The face of the library."""

from graphpde.graphs.grid import GridGraph
from graphpde.graphs.mesh import MeshGraph
from graphpde.graphs.metric import MetricGraph
from graphpde.portable import reads
from graphpde.topology import Topology
from graphpde.topology.domains.lattice import Lattice

__all__ = ["GridGraph", "MeshGraph", "MetricGraph", "graph_of"]


@reads("graph")
def graph_of(topology: Topology, subclass: type[MetricGraph] | None = None) -> MetricGraph:
    """The graph of the class that fits a topology, or of the user's own."""
    if subclass:
        return subclass._of(topology)
    if topology.cells is None:
        return MetricGraph(topology)
    return (GridGraph if isinstance(topology.cells, Lattice) else MeshGraph)._of(topology)
