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
        """The loss of some of the rows.

        Parameters
        ----------
        rows : array
            The rows to keep.

        Returns
        -------
        Loss
            This loss, unless each row has a function of its own.
        """
        return self

    def mean(self, eta: Array) -> Array:
        """The prediction that goes with a linear predictor.

        Parameters
        ----------
        eta : array
            The linear predictor.

        Returns
        -------
        array
            The inverse of the link at each entry.
        """
        return eta

    def curvature(self, r: Array) -> Array:
        """ℓ''(r), away from any corner.

        Parameters
        ----------
        r : array
            The residuals.

        Returns
        -------
        array
            The second derivative at each, or zeros for a loss that does not give it.
        """
        return np.zeros_like(r)

    def residual_at(self, u: Array) -> tuple[Array, Array]:
        """The r with ℓ'(r) = u, for u strictly inside the domain, and its derivative in u.

        Parameters
        ----------
        u : array
            Slopes of the loss.

        Returns
        -------
        tuple of two arrays
            The residuals and their derivatives, or zeros for a loss that does not give them.
        """
        return np.zeros_like(u), np.zeros_like(u)

    @property
    @abstractmethod
    def domain(self) -> tuple[Any, Any]:
        """The range of ℓ', on which the conjugate is finite. Zero lies inside, or if paired at an end."""

    @abstractmethod
    def value(self, r: Array) -> Array: ...

    @abstractmethod
    def derivative(self, r: Array) -> Array:
        """ℓ'(r), or one subgradient at a corner.

        Parameters
        ----------
        r : array
            The residuals.

        Returns
        -------
        array
            The slope at each.
        """

    @abstractmethod
    def conjugate(self, u: Array) -> Array:
        """ℓ*(u) = sup (ur − ℓ(r)), or an upper bound on it, for u in the domain.

        Parameters
        ----------
        u : array
            Slopes of the loss.

        Returns
        -------
        array
            The conjugate at each.
        """

    def conjugate_near(self, u: Array, residual: Array) -> Array:
        """The conjugate, given the residuals of the solution being judged. Only a numerical one needs them.

        Parameters
        ----------
        u : array
            Slopes of the loss.
        residual : array
            The residuals near which the supremum is sought.

        Returns
        -------
        array
            The conjugate at each slope.
        """
        return self.conjugate(u)

    @abstractmethod
    def prox(self, v: Array, step: Array | float) -> Array:
        """argmin step·ℓ(r) + ½(r − v)².

        Parameters
        ----------
        v : array
            The points to move.
        step : array or float
            The weight of the loss, for each entry or for all.

        Returns
        -------
        array
            The minimiser for each entry.
        """

    @abstractmethod
    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        """Σ wᵢ ℓ(rᵢ) in CVXPY. Constraints on auxiliary variables are appended to ``needs``.

        Parameters
        ----------
        r : cvxpy.Expression
            The residuals.
        weights : array
            The weight of each row.
        needs : list
            The program's constraints, which this may add to.

        Returns
        -------
        cvxpy.Expression
            The weighted sum.
        """

    @abstractmethod
    def rescaled(self, scale: float) -> tuple["Loss", float]:
        """A loss m and a factor c with ℓ(scale·r) = c·m(r).

        Parameters
        ----------
        scale : float
            The unit in which m takes its residuals.

        Returns
        -------
        tuple of Loss and float
            The loss m and the factor c.
        """


def bisect(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where each entry of a rising function crosses zero, to rounding."""
    for _ in range(60):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2
