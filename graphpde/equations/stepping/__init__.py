"""Time schemes, the coefficients of their solves, and the loops over those."""
