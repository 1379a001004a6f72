"""The solver for surfaces and their details, whose penalties are all quadratic."""

from svcqr_cvx.fast.mixed.inexact_newton import InexactNewton

SOLVERS = (InexactNewton,)
