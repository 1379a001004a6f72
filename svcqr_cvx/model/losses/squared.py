"""The squared loss of mean regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """ℓ(r) = r². A factor such as 1/2n belongs in the problem's weights."""

    def __str__(self) -> str:
        return "square"

    @property
    def domain(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def description(self) -> str:
        return "of the mean"

    def value(self, r: Array) -> Array:
        return r**2

    def derivative(self, r: Array) -> Array:
        return 2 * r

    def curvature(self, r: Array) -> Array:
        return np.full_like(r, 2.0)

    def residual_at(self, u: Array) -> tuple[Array, Array]:
        return u / 2, np.full_like(u, 0.5)

    def conjugate(self, u: Array) -> Array:
        return u**2 / 4

    def prox(self, v: Array, step: Array | float) -> Array:
        return v / (1 + 2 * step)

    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        import cvxpy as cp

        return weights @ cp.square(r)

    def rescaled(self, scale: float) -> tuple[Loss, float]:
        return self, scale**2
