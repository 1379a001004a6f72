"""What every loss provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array


class Loss(ABC):
    """A convex function ℓ of one residual, applied to each entry of an array."""

    kinked = False
    """Whether ℓ has a corner at zero, so that a residual there does not determine its multiplier."""
    is_paired = False
    """Whether each row has a function of its own, which depends on its response. See :class:`Paired`."""
    built_in = True
    """False for a user's own, of which solvers may use only the expression and the proximal map."""

    @property
    def has_conic_form(self) -> bool:
        return True

    @property
    def is_proven(self) -> bool:
        """Whether the conjugate is known, and not found numerically."""
        return True

    @property
    def has_prox(self) -> bool:
        return True

    @property
    def description(self) -> str:
        """What follows "Linear regression" in a title."""
        return f"under the loss {self}"

    @property
    def judge(self) -> "Loss":
        """The loss that scores held-out rows: this one, unless it only stands in for another."""
        return self

    def take(self, rows: Array) -> "Loss":
        """The loss of some of the rows."""
        return self

    def mean(self, eta: Array) -> Array:
        """The prediction that goes with a linear predictor."""
        return eta

    def curvature(self, r: Array) -> Array:
        """ℓ''(r), away from any corner."""
        return np.zeros_like(r)

    def residual_at(self, u: Array) -> tuple[Array, Array]:
        """The r with ℓ'(r) = u, for u strictly inside the domain, and its derivative in u."""
        return np.zeros_like(u), np.zeros_like(u)

    @property
    @abstractmethod
    def domain(self) -> tuple[Any, Any]:
        """The range of ℓ', on which the conjugate is finite. Zero lies inside, or if paired at an end."""

    @abstractmethod
    def value(self, r: Array) -> Array: ...

    @abstractmethod
    def derivative(self, r: Array) -> Array:
        """ℓ'(r), or one subgradient at a corner."""

    @abstractmethod
    def conjugate(self, u: Array) -> Array:
        """ℓ*(u) = sup (ur − ℓ(r)), or an upper bound on it, for u in the domain."""

    def conjugate_near(self, u: Array, residual: Array) -> Array:
        """The conjugate, given the residuals of the solution being judged. Only a numerical one needs them."""
        return self.conjugate(u)

    @abstractmethod
    def prox(self, v: Array, step: Array | float) -> Array:
        """argmin step·ℓ(r) + ½(r − v)²."""

    @abstractmethod
    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        """Σ wᵢ ℓ(rᵢ) in CVXPY. Constraints on auxiliary variables are appended to ``needs``."""

    @abstractmethod
    def rescaled(self, scale: float) -> tuple["Loss", float]:
        """A loss m and a factor c with ℓ(scale·r) = c·m(r)."""


def bisect(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where each entry of a rising function crosses zero, to rounding."""
    for _ in range(60):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2
