"""Solvers for sums of step functions under the fused penalty."""

from svcqr_cvx.fast.additive.backfitting import Backfitting

SOLVERS = (Backfitting,)
