"""The face of the library."""

from graphpde.graphs.grid import GridGraph
from graphpde.graphs.metric import MetricGraph
from graphpde.topology import Topology

__all__ = ["GridGraph", "MetricGraph", "graph_of"]


def graph_of(topology: Topology) -> MetricGraph:
    """The graph of the class that fits a topology."""
    return (GridGraph if topology.cells else MetricGraph)._of(topology)
