"""Penalties on the coefficients of one term, one to a file."""
