"""Functions on a graph, as users see them."""

from graphpde.fields.field import Field

__all__ = ["Field"]
