"""Losses of a residual, one to a file."""
