"""Folds, searches over penalty levels, and the parallel map that runs them."""
