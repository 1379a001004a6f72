"""Linear algebra that the certificates and the solvers share."""
