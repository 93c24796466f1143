"""Read the files that people have, and those that graphpde saved."""

from graphpde.io.reading import read_graph
from graphpde.io.saved import load

__all__ = ["load", "read_graph"]
