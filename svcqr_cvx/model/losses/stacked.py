"""Several losses, each on its own run of rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss


@dataclass(frozen=True)
class StackedLoss(Loss):
    """``losses[k]`` applies to the k-th run of ``n_rows`` rows. They differ only in their parameters."""

    losses: tuple[Loss, ...]
    n_rows: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "kinked", self.losses[0].kinked)

    def __str__(self) -> str:
        return f"({' | '.join(map(str, self.losses))})"

    def _each(self, method: str, *arrays: Any) -> Any:
        runs = [np.split(np.broadcast_to(array, len(self.losses) * self.n_rows), len(self.losses)) for array in arrays]
        return np.concatenate([getattr(loss, method)(*run) for loss, *run in zip(self.losses, *runs, strict=True)], -1)

    @property
    def domain(self) -> tuple[Array, Array]:
        low, high = np.repeat([loss.domain for loss in self.losses], self.n_rows, axis=0).T
        return low, high

    @property
    def has_conic_form(self) -> bool:
        return all(loss.has_conic_form for loss in self.losses)

    def value(self, r: Array) -> Array:
        return self._each("value", r)

    def derivative(self, r: Array) -> Array:
        return self._each("derivative", r)

    def curvature(self, r: Array) -> Array:
        return self._each("curvature", r)

    def residual_at(self, u: Array) -> tuple[Array, Array]:
        residual, slope = self._each("residual_at", u)
        return residual, slope

    def conjugate(self, u: Array) -> Array:
        return self._each("conjugate", u)

    def prox(self, v: Array, step: Array | float) -> Array:
        return self._each("prox", v, step)

    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        runs = [slice(k * self.n_rows, (k + 1) * self.n_rows) for k in range(len(self.losses))]
        return sum(loss.expression(r[run], weights[run], needs) for loss, run in zip(self.losses, runs, strict=True))

    def rescaled(self, scale: float) -> tuple[Loss, float]:
        losses, factors = zip(*(loss.rescaled(scale) for loss in self.losses), strict=True)
        return StackedLoss(losses, self.n_rows), factors[0]
