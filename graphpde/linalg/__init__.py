"""Krylov methods, factorizations and multigrid. Nothing here knows about graphs or PDEs."""
