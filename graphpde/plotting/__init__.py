"""Pictures of graphs and of functions on them. Importing this package imports matplotlib."""

from graphpde.plotting.pictures import draw_function, draw_graph
from graphpde.plotting.timelines import animate, draw_controls

__all__ = ["animate", "draw_controls", "draw_function", "draw_graph"]
