"""The weighted lasso penalty."""

from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_weights
from svcqr_cvx.model.penalties.base import Norm


class L1(Norm):
    """level · Σ wⱼ |xⱼ|, with weights of 1 unless given."""

    def __init__(self, level: float, weights: Array | None = None) -> None:
        super().__init__(level)
        self.weights = check_weights("weights", weights, 1 if weights is None else len(weights))

    def value(self, x: Array) -> float:
        return self.level * float(np.sum(self.weights * np.abs(x)))

    def expression(self, x: Any) -> Any:
        import cvxpy as cp

        return cp.norm1(cp.multiply(np.broadcast_to(self.weights, x.shape), x))

    def prox(self, v: Array, step: float) -> Array:
        threshold = step * self.level * self.weights
        return v - np.clip(v, -threshold, threshold)

    def dual_norm(self, v: Array) -> float:
        return float((np.abs(v) / np.where(self.weights > 0, self.weights, np.inf)).max(initial=0)) / self.level

    def unpenalised(self, size: int) -> Array:
        return np.broadcast_to(self.weights == 0, size)
