"""Distributed control by finite elements in space and time at once."""
