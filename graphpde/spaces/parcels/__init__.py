"""Plug flow without a mesh: the water in each pipe is a row of parcels."""
