"""Losses that depend on the response and the linear predictor η, and not only on their difference.

Once such a loss knows its responses, it is again a function of one number in each row: r = anchor − η, where the
anchor is a rough value of η for that response. So the solvers and the proof treat it like any other.
"""

import copy
from typing import Self

import numpy as np
from scipy import special

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss

INVERSE_LINKS = {"identity": np.positive, "log": np.exp, "logit": special.expit}


class Paired(Loss):
    """Its functions of r need the responses, which :meth:`at` gives it. ``trials`` multiply each row's loss."""

    is_paired = True
    link: str
    observed: Array
    trials: Array
    anchor: Array

    def at(self, observed: Array, trials: Array | float = 1.0) -> Self:
        other = copy.copy(self)
        other.observed, other.trials = observed, np.broadcast_to(trials, observed.shape).astype(float)
        other.anchor = other._anchors()
        return other

    def _anchors(self) -> Array:
        return np.zeros_like(self.observed)

    def take(self, rows: Array) -> Self:
        other = copy.copy(self)
        other.observed, other.trials, other.anchor = self.observed[rows], self.trials[rows], self.anchor[rows]
        return other

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return INVERSE_LINKS[self.link](eta)

    def rescaled(self, scale: float) -> tuple[Loss, float]:
        assert scale == 1, "a linear predictor has no units to change"
        return self, 1.0

    def of_order_one(self) -> tuple[Loss, float]:
        """A loss m whose curvature is about 1, and a factor c with ℓ = c·m."""
        return self, 1.0
