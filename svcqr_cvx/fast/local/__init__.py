"""Solvers for one fit per window. Norms that span the sites go to the interior-point method."""

from svcqr_cvx.fast.local.least_squares import LocalLeastSquares
from svcqr_cvx.fast.local.majorisation import Majorisation
from svcqr_cvx.fast.local.simplex import LocalSimplex

SOLVERS = (LocalSimplex, LocalLeastSquares, Majorisation)
