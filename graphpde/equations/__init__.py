"""State equations: their vertex conditions, and forward and adjoint solves."""
