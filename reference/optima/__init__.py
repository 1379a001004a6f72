"""Small problems with certified solutions, for testing any solver: ``python -m reference.optima`` rewrites them."""
