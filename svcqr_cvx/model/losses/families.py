"""Half the deviance of counts, shares and amounts: minus the log likelihood, less that of a fit through every row."""

import copy
from abc import abstractmethod
from typing import Any

import numpy as np
from scipy import special, stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss, bisect
from svcqr_cvx.model.losses.paired import Paired


class Family(Paired):
    """ℓ = trials · divergence(y, η). Means lie between 0 and ``highest``.

    The derivatives and the conjugate here are those of a canonical link, whose ``leaning`` is 1. A family with another
    link gives its own.
    """

    name: str
    highest: float
    dispersion = 1.0
    takes_zeros, has_dispersion = True, False

    def __str__(self) -> str:
        return self.name

    __repr__ = __str__

    @abstractmethod
    def divergence(self, y: Array, eta: Array) -> Array:
        """Half the deviance of one trial, in a form that loses no digits."""

    @abstractmethod
    def variance(self, eta: Array) -> Array:
        """That of one trial's slope at a dispersion of 1. Under a canonical link it is that of the response."""

    def leaning(self, eta: Array) -> Array | float:
        """The slope of one trial's loss, for each unit by which its response exceeds the mean."""
        return 1.0

    def skewness(self, eta: Array) -> Array:
        """The loss's third derivative in η over its second, at a response that is the mean."""
        return 1 - 2 * self.mean(eta) / self.highest if np.isfinite(self.highest) else np.ones_like(eta)

    @abstractmethod
    def unanchored(self, cp: Any, r: Any) -> Any:
        """The divergence at anchor − r in CVXPY, up to a constant in each row."""

    @abstractmethod
    def chances(self, eta: Array, exposures: Array) -> tuple[Array, Array]:
        """Of a response below each row's, and of one that is at most that. Rates are means over their exposures."""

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
        return float(self.trials.mean() * mean * (1 - mean / self.highest) * self.leaning(np.log(mean)))

    @property
    def informing_rows(self) -> float:
        """How many rows it takes to hold about one event."""
        return self.least / self.usual_variance

    def value(self, r: Array) -> Array:
        return self.trials * self.divergence(self.observed, self.anchor - r)

    def derivative(self, r: Array) -> Array:
        return self.trials * (self.observed - self.mean(self.anchor - r))

    def curvature(self, r: Array) -> Array:
        return self.information(r)

    def information(self, r: Array) -> Array:
        """The curvature that is to be expected, which is also the variance of the slope at a dispersion of 1."""
        return self.trials * self.variance(self.anchor - r)

    def pearson(self, r: Array) -> Array:
        """The residuals in standard deviations, at a dispersion of 1."""
        return self.derivative(r) / np.sqrt(self.information(r) + 1e-300)

    def conjugate(self, u: Array) -> Array:
        mean = np.clip(self.observed - u / self.trials, 0, self.highest)
        return self.trials * (self.divergence(mean, self.anchor) - self.divergence(self.observed, self.anchor))

    def prox(self, v: Array, step: Array | float) -> Array:
        reach = np.minimum(step * np.abs(self.derivative(v)), np.abs(v) + 1e3)
        return bisect(lambda r: r - v + step * self.derivative(r), v - reach, v + reach)

    def expression(self, r: Any, weights: Array, needs: list[Any]) -> Any:
        import cvxpy as cp

        weights, zeros = weights * self.trials, np.zeros_like(weights)
        constant = self.divergence(self.observed, self.anchor) - self.unanchored(cp, cp.Constant(zeros)).value
        return weights @ self.unanchored(cp, r) + weights @ constant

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
        return log_divergence(y, eta)

    def variance(self, eta: Array) -> Array:
        return self.mean(eta)

    def unanchored(self, cp: Any, r: Any) -> Any:
        return cp.multiply(np.exp(self.anchor), cp.exp(-r)) + cp.multiply(self.observed, r)

    def chances(self, eta: Array, exposures: Array) -> tuple[Array, Array]:
        y, mean = np.round(self.observed * exposures), self.mean(eta) * exposures
        return special.pdtr(np.maximum(y - 1, 0), mean) * (y > 0), special.pdtr(y, mean)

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
        return log_divergence(y, special.log_expit(eta)) + log_divergence(1 - y, special.log_expit(-eta))

    def variance(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def unanchored(self, cp: Any, r: Any) -> Any:
        return cp.logistic(self.anchor - r) + cp.multiply(self.observed, r)

    def chances(self, eta: Array, exposures: Array) -> tuple[Array, Array]:
        trials = np.maximum(np.round(self.trials), 1)
        y, law = np.round(self.observed * trials), stats.binom(trials, self.mean(eta))
        return law.cdf(y - 1), law.cdf(y)

    def levelled(self, y: Array) -> Array:
        return np.arcsin(np.sqrt(y))

    def unlevelled(self, values: Array) -> Array:
        return np.sin(np.clip(values, 0, np.pi / 2)) ** 2


def log_divergence(y: Array, log_mean: Array) -> Array:
    """y log(y/μ) − y + μ."""
    t = log_mean - np.log(np.where(y > 0, y, 1.0))
    with np.errstate(over="ignore"):
        return np.where((y > 0) & (t < 1), y * (np.expm1(np.minimum(t, 1)) - t), np.exp(log_mean) - y - y * t)
