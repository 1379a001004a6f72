"""The check loss of quantile regression."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_quantile
from svcqr_cvx.model.losses.base import Loss


@dataclass(frozen=True)
class CheckLoss(Loss):
    """ρ(r) = r(τ − 1{r < 0})."""

    quantile: float = 0.5
    kinked = True

    def __post_init__(self) -> None:
        check_quantile(self.quantile)

    def __str__(self) -> str:
        return f"ρ[τ={self.quantile:g}]"

    @property
    def domain(self) -> tuple[float, float]:
        return self.quantile - 1, self.quantile

    @property
    def description(self) -> str:
        return f"at quantile {self.quantile:g}"

    def value(self, r: Array) -> Array:
        return r * self.derivative(r)

    def derivative(self, r: Array) -> Array:
        return self.quantile - (r < 0)

    def conjugate(self, u: Array) -> Array:
        return np.zeros_like(u)

    def prox(self, v: Array, step: Array | float) -> Array:
        return v - np.clip(v, step * (self.quantile - 1), step * self.quantile)

    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        import cvxpy as cp

        return weights @ cp.maximum(self.quantile * r, (self.quantile - 1) * r)

    def rescaled(self, scale: float) -> tuple[Loss, float]:
        return self, scale
