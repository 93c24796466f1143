"""Fit the coefficients of an equation to measurements."""
