"""Functions on a graph, as users see them."""

from graphpde.fields.field import Field
from graphpde.fields.timed import TimeField

__all__ = ["Field", "TimeField"]
