"""Read networks and meshes from common file formats, and load what graphpde saved."""

from graphpde.io.reading import read_graph
from graphpde.io.saved import load

__all__ = ["load", "read_graph"]
