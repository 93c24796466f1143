"""The finite element space of a grid or mesh."""
