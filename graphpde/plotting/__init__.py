"""Pictures of graphs and of functions on them. Importing this package imports matplotlib."""

from graphpde.plotting.network import draw_function, draw_graph

__all__ = ["draw_function", "draw_graph"]
