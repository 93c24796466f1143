"""The structure of a graph as immutable arrays: vertices, edges, lengths and geometry."""

from graphpde.topology.draft import Draft
from graphpde.topology.network import Topology

__all__ = ["Draft", "Topology"]
