"""Finite elements on a graph times an interval of time."""
