"""Plug flow in time without a mesh: parcels are routed once, and then form a sparse system."""
