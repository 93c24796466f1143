"""Sparse factorizations: those of libraries, and compiled ones that profit from a structure."""
