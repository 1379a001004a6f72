"""Rows of a CVXPY program, each kind in the form that conic solvers get through fastest, with their multipliers."""

from typing import Any

import cvxpy as cp
import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss


class Rows:
    """The ``cost`` of some residuals, given as an affine expression. The first of ``needs`` holds that expression."""

    cost: Any = 0.0
    needs: list[Any]

    def multipliers(self) -> Array:
        """The derivative of the solved objective in each residual."""
        return np.ravel(self.needs[0].dual_value)


class SmoothRows(Rows):
    """The residuals get variables of their own, so that the design enters once however often the loss uses them."""

    def __init__(self, residual: Any, loss: Loss, weights: Array) -> None:
        own = cp.Variable(residual.shape, name="residual")
        self.needs = [residual == own]
        self.cost = loss.expression(own, weights, self.needs)


class KinkedRows(Rows):
    """Σ max(low·r, high·r), as Σ high·r + (high − low)·b with b ≥ max(−r, 0).

    With ``is_split`` the positive part is a variable too. That is more variables, but takes a quadratic program fewer
    steps.
    """

    def __init__(self, residual: Any, low: Any, high: Any, is_split: bool = False) -> None:
        below, self._high = cp.Variable(residual.shape, nonneg=True), None if is_split else high
        if is_split:
            above = cp.Variable(residual.shape, nonneg=True)
            self.needs, self.cost = [residual == above - below], _total(high, above) - _total(low, below)
        else:
            self.needs, self.cost = [residual + below >= 0], _total(high, residual) + _total(high - low, below)

    def multipliers(self) -> Array:
        dual = super().multipliers()
        return dual if self._high is None else getattr(self._high, "value", self._high) - dual


class HardRows(Rows):
    """r = 0, or else r ≤ 0."""

    def __init__(self, residual: Any, is_equation: bool) -> None:
        self.needs = [residual == 0 if is_equation else residual <= 0]


def _total(factors: Any, values: Any) -> Any:
    return factors @ values if factors.shape else factors * cp.sum(values)
