"""Half the deviance of counts and of shares: minus the log likelihood, less that of a fit through every row."""

import copy
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss, bisect
from svcqr_cvx.model.losses.paired import Paired


class Family(Paired):
    """ℓ = trials · (b(η) − yη + b*(y)), where b' is the mean. Means lie between 0 and ``highest``."""

    name: str
    highest: float

    def __str__(self) -> str:
        return self.name

    __repr__ = __str__

    @abstractmethod
    def divergence(self, y: Array, eta: Array) -> Array:
        """b(η) − yη + b*(y), in a form that loses no digits."""

    @abstractmethod
    def variance(self, eta: Array) -> Array:
        """b''(η), which is that of one trial."""

    @abstractmethod
    def partition(self, cp: Any, r: Any) -> Any:
        """b(anchor − r) in CVXPY."""

    @abstractmethod
    def levelled(self, y: Array) -> Array:
        """On a scale where one trial's noise has a standard deviation of about ½, whatever its mean."""

    @abstractmethod
    def unlevelled(self, values: Array) -> Array: ...

    @property
    def domain(self) -> tuple[Array, Array]:
        return self.trials * (self.observed - self.highest), self.trials * self.observed

    @property
    def is_yes_or_no(self) -> bool:
        """Whether each row is one trial, which cannot vary more than its mean says."""
        return self.highest == 1 and bool((self.trials == 1).all() and np.isin(self.observed, (0, 1)).all())

    @property
    def is_whole(self) -> bool:
        """Whether the responses are counts, and not rates or amounts whose variance may be on any scale."""
        counts = self.trials * self.observed
        return bool((np.abs(counts - np.round(counts)) <= 1e-3 * np.minimum(counts, 1)).all())

    @property
    def least(self) -> float:
        """What one event adds to a row's count: 1, unless the responses are rates that are all smaller."""
        counts = (self.trials * self.observed)[self.observed > 0]
        return min(float(counts.mean()), 1.0) if counts.size else 1.0

    @property
    def usual_variance(self) -> float:
        """Of a row, if all had the same mean."""
        mean = (self.trials @ self.observed + self.least / 2) / (self.trials.sum() + 1)
        return float(self.trials.mean() * mean * (1 - mean / self.highest))

    def value(self, r: Array) -> Array:
        return self.trials * self.divergence(self.observed, self.anchor - r)

    def derivative(self, r: Array) -> Array:
        return self.trials * (self.observed - self.mean(self.anchor - r))

    def curvature(self, r: Array) -> Array:
        return self.trials * self.variance(self.anchor - r)

    def pearson(self, r: Array) -> Array:
        """The residuals in standard deviations."""
        return self.derivative(r) / np.sqrt(self.curvature(r) + 1e-300)

    def conjugate(self, u: Array) -> Array:
        mean = np.clip(self.observed - u / self.trials, 0, self.highest)
        return self.trials * (self.divergence(mean, self.anchor) - self.divergence(self.observed, self.anchor))

    def prox(self, v: Array, step: Array | float) -> Array:
        reach = np.minimum(step * np.abs(self.derivative(v)), np.abs(v) + 1e3)
        return bisect(lambda r: r - v + step * self.derivative(r), v - reach, v + reach)

    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        import cvxpy as cp

        weights, zeros = weights * self.trials, np.zeros_like(weights)
        constant = self.divergence(self.observed, self.anchor) - self.partition(cp, cp.Constant(zeros)).value
        return weights @ self.partition(cp, r) + (weights * self.observed) @ r + weights @ constant

    def of_order_one(self) -> tuple[Loss, float]:
        other, factor = copy.copy(self), float(np.mean(self.curvature(np.zeros_like(self.anchor))))
        other.trials = self.trials / factor
        return other, factor


class PoissonLoss(Family):
    """Counts with the mean exp(η)."""

    name, link, highest, description = "poisson", "log", np.inf, "of counts (Poisson, log link)"

    def _anchors(self) -> Array:
        return np.log(self.observed + self.least / 2)

    def divergence(self, y: Array, eta: Array) -> Array:
        return _divergence(y, eta)

    def variance(self, eta: Array) -> Array:
        return self.mean(eta)

    def partition(self, cp: Any, r: Any) -> Any:
        return cp.multiply(np.exp(self.anchor), cp.exp(-r))

    def levelled(self, y: Array) -> Array:
        return np.sqrt(y + 0.375)

    def unlevelled(self, values: Array) -> Array:
        return np.maximum(np.maximum(values, 0) ** 2 - 0.375, 0)


class BinomialLoss(Family):
    """Shares of some trials, with the mean 1 / (1 + exp(−η))."""

    name, link, highest, description = "binomial", "logit", 1.0, "of a probability (binomial, logit link)"

    def _anchors(self) -> Array:
        return special.logit((self.trials * self.observed + 0.5) / (self.trials + 1))

    def divergence(self, y: Array, eta: Array) -> Array:
        return _divergence(y, special.log_expit(eta)) + _divergence(1 - y, special.log_expit(-eta))

    def variance(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def partition(self, cp: Any, r: Any) -> Any:
        return cp.logistic(self.anchor - r)

    def levelled(self, y: Array) -> Array:
        return np.arcsin(np.sqrt(y))

    def unlevelled(self, values: Array) -> Array:
        return np.sin(np.clip(values, 0, np.pi / 2)) ** 2


def _divergence(y: Array, log_mean: Array) -> Array:
    """y log(y/μ) − y + μ."""
    t = log_mean - np.log(np.where(y > 0, y, 1.0))
    with np.errstate(over="ignore"):
        return np.where((y > 0) & (t < 1), y * (np.expm1(np.minimum(t, 1)) - t), np.exp(log_mean) - y - y * t)
