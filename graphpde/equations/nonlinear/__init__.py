"""Reactions: their laws, their integrals, and Newton's method for one solve and for a period."""
