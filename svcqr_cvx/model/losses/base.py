"""What every loss provides."""

from abc import ABC, abstractmethod
from typing import Any

from svcqr_cvx.arrays import Array


class Loss(ABC):
    """A convex function ℓ of one residual, applied to each entry of an array."""

    kinked = False
    """Whether ℓ has a corner at zero, so that a residual there does not determine its multiplier."""

    @property
    @abstractmethod
    def domain(self) -> tuple[float, float]:
        """The range of ℓ', on which the conjugate is finite. Zero lies strictly inside."""

    @abstractmethod
    def value(self, r: Array) -> Array: ...

    @abstractmethod
    def derivative(self, r: Array) -> Array:
        """ℓ'(r), or one subgradient at a corner."""

    @abstractmethod
    def conjugate(self, u: Array) -> Array:
        """ℓ*(u) = sup (ur − ℓ(r)), or an upper bound on it, for u in the domain."""

    @abstractmethod
    def prox(self, v: Array, step: Array | float) -> Array:
        """argmin step·ℓ(r) + ½(r − v)²."""

    @abstractmethod
    def expression(self, r: Any, weights: Array) -> Any:
        """Σ wᵢ ℓ(rᵢ) in CVXPY."""

    @abstractmethod
    def rescaled(self, scale: float) -> tuple["Loss", float]:
        """A loss m and a factor c with ℓ(scale·r) = c·m(r)."""
