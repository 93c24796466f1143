"""The face of the library."""

from graphpde.graphs.metric import MetricGraph

__all__ = ["MetricGraph"]
