"""The reference path: CVXPY and its conic solvers."""
