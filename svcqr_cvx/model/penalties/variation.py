"""Total variation: along a chain, and over any differences."""

from typing import Any

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.model.penalties.base import Norm, Penalty


class Fused(Norm):
    """level · Σ |xᵢ₊₁ − xᵢ|, for a term that is centred as a whole."""

    ignores_shifts = True

    def formula(self, x: str) -> str:
        return f"TV({x})"

    def value(self, x: Array) -> float:
        return self.level * float(np.abs(np.diff(x)).sum())

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        return cp.norm1(x[1:] - x[:-1]) if x.size > 1 else cp.Constant(0.0)

    def prox(self, v: Array, step: float) -> Array:
        from svcqr_cvx.linalg.dynamic_programme import fuse

        return fuse(np.ascontiguousarray(v), np.ones(len(v)), step * self.level)

    def dual_norm(self, v: Array) -> float:
        """For a ``v`` that sums to zero."""
        return float(np.abs(np.cumsum(v)[:-1]).max(initial=0)) / self.level

    def snap(self, x: Array, negative_gradient: Array, step: float) -> Array:
        jumps = np.diff(x)
        kept = (np.abs(jumps - step * np.cumsum(negative_gradient)[:-1]) > step * self.level) & (jumps != 0)
        run = np.r_[0, np.cumsum(kept)]
        return (np.bincount(run, x) / np.bincount(run))[run] if kept.any() else np.zeros_like(x)


class Variation(Penalty):
    """level · ‖Dx‖₁, such as the total variation over a graph. Its dual has a multiplier per row of D."""

    degree = 1

    def __init__(self, level: float, differences: Matrix) -> None:
        super().__init__(level)
        self.differences = sparse.csr_array(differences, dtype=float)

    def formula(self, x: str) -> str:
        return f"‖D{x}‖₁"

    def value(self, x: Array) -> float:
        return self.level * float(np.abs(self.differences @ x).sum())

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        return cp.norm1(self.differences @ x)


def chain_differences(size: int) -> Matrix:
    identity = sparse.eye_array(size, format="csr")
    return identity[1:] - identity[:-1]
