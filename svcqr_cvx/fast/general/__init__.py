"""Solvers for any combination of pieces."""

from svcqr_cvx.fast.general.consensus import Consensus
from svcqr_cvx.fast.general.interior_point import InteriorPoint

SOLVERS = (InteriorPoint, Consensus)
