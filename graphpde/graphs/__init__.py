"""The face of the library."""

from graphpde.graphs.grid import GridGraph
from graphpde.graphs.mesh import MeshGraph
from graphpde.graphs.metric import MetricGraph
from graphpde.topology import Topology
from graphpde.topology.lattice import Lattice

__all__ = ["GridGraph", "MeshGraph", "MetricGraph", "graph_of"]


def graph_of(topology: Topology) -> MetricGraph:
    """The graph of the class that fits a topology."""
    if topology.cells is None:
        return MetricGraph(topology)
    return (GridGraph if isinstance(topology.cells, Lattice) else MeshGraph)._of(topology)
