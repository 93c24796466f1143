"""Cells that fill a domain: lattices, simplicial meshes, and meshes of space and time."""
