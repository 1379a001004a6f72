"""Families with a log link and a parameter of spread. At any value of it, each is convex in the linear predictor."""

import copy
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from scipy import special

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses import compound
from svcqr_cvx.model.losses.base import bisect
from svcqr_cvx.model.losses.families import Family, log_divergence

ALMOST_EXACT = 1e-6
"""Amounts have no unit of noise, so a loss of this share of a row's information counts as a perfect fit."""


class Dispersed(Family):
    """Its ``shape`` is the parameter that changes the fit, if it has one. The ``dispersion`` only scales the noise.

    Attributes
    ----------
    shape_name, shape_range : what the shape is called, and the values that an estimate may take
    has_exposures : whether the weights of a fit were exposures, by which its variance is divided
    """

    link, highest = "log", np.inf
    shape: float
    shape_name = ""
    shape_range = (0.0, 0.0)
    has_exposures = False

    def __str__(self) -> str:
        return f"{self.name}({self.shape:.4g})" if self.shape_name else self.name

    __repr__ = __str__

    def having(self, **parameters: float) -> Self:
        other = copy.copy(self)
        vars(other).update(parameters)
        return other

    @property
    def parameters(self) -> dict[str, float]:
        return {"dispersion": self.dispersion, "has_exposures": self.has_exposures} | (
            {"shape": self.shape} if self.shape_name else {}
        )

    def restored(self, state: dict[str, Any]) -> Self:
        """From its ``parameters``."""
        other = self.having(
            dispersion=float(state.get("dispersion", 1.0)), has_exposures=state.get("has_exposures", False)
        )
        return other.with_shape(state["shape"]) if self.shape_name else other

    def with_shape(self, shape: Any) -> Self:
        """One that the user gives."""
        low, high = self.shape_range
        if not low <= (shape := float(shape)) <= high:
            raise ValueError(f"The {self.shape_name} of the {self.name} loss must lie between {low:g} and {high:g}.")
        return self.having(shape=shape)

    def log_likelihood(self, eta: Array, weights: Array) -> Array:
        """Of each row, on a scale where its mean under these weights is that of an observation."""
        if not self.has_exposures:
            return self.log_density(eta, np.ones_like(eta))
        exposures = np.where(weights > 0, weights, 1.0)
        return self.log_density(eta, exposures) * weights[weights > 0].mean() / exposures

    @abstractmethod
    def log_density(self, eta: Array, exposures: Array) -> Array:
        """Of each response, as a mean over that exposure."""


class NegativeBinomialLoss(Dispersed):
    """Counts with the variance μ + μ²/θ. The loss is that of y successes in y + θ trials, at the log odds η − log θ."""

    name, shape_name, shape_range = "negative_binomial", "theta", (1e-3, 1e6)
    shape = shape_range[1]
    """Until it is estimated, the counts are all but Poisson's."""

    def _anchors(self) -> Array:
        return np.log(self.observed + self.least / 2)

    @property
    def description(self) -> str:
        return f"of counts (negative binomial with theta {self.shape:.4g}, log link)"

    def divergence(self, y: Array, eta: Array) -> Array:
        return self._divergence(y, y + self.shape, eta)

    def _divergence(self, y: Array, total: Array, eta: Array) -> Array:
        odds = eta - np.log(self.shape)
        successes = log_divergence(y, np.log(total) + special.log_expit(odds))
        return successes + log_divergence(total - y, np.log(total) + special.log_expit(-odds))

    def variance(self, eta: Array) -> Array:
        return self.shape * special.expit(eta - np.log(self.shape))

    def leaning(self, eta: Array) -> Array:
        return special.expit(np.log(self.shape) - eta)

    def skewness(self, eta: Array) -> Array:
        return 2 * self.leaning(eta) - 1

    def derivative(self, r: Array) -> Array:
        eta = self.anchor - r
        return self.trials * (self.observed * self.leaning(eta) - self.variance(eta))

    def curvature(self, r: Array) -> Array:
        return self.information(r) * self.leaning(self.anchor - r) * (1 + self.observed / self.shape)

    @property
    def domain(self) -> tuple[Array, Array]:
        return -self.trials * self.shape, self.trials * self.observed

    def conjugate(self, u: Array) -> Array:
        total = self.observed + self.shape
        successes = np.clip(self.observed - u / self.trials, 0, total)
        return self.trials * self._divergence(successes, total, self.anchor) - self.value(0 * self.anchor)

    def unanchored(self, cp: Any, r: Any) -> Any:
        odds = self.anchor - np.log(self.shape) - r
        return cp.multiply(self.observed + self.shape, cp.logistic(odds)) + cp.multiply(self.observed, r)

    def levelled(self, y: Array) -> Array:
        return np.sqrt(self.shape) * np.arcsinh(np.sqrt((y + 0.375) / self.shape))

    def unlevelled(self, values: Array) -> Array:
        return np.maximum(self.shape * np.sinh(np.maximum(values, 0) / np.sqrt(self.shape)) ** 2 - 0.375, 0)

    def log_density(self, eta: Array, exposures: Array) -> Array:
        y, size, odds = self.observed * exposures, self.shape * exposures, eta - np.log(self.shape)
        ways = -special.betaln(size, y + 1) - np.log(size + y)
        return ways + y * special.log_expit(odds) + size * special.log_expit(-odds)

    def chances(self, eta: Array, exposures: Array) -> tuple[Array, Array]:
        y, size, failing = np.round(self.observed * exposures), self.shape * exposures, self.leaning(eta)
        below = special.betainc(size, np.maximum(y, 1), failing) * (y > 0)
        return below, special.betainc(size, y + 1, failing)


class TweedieLoss(Dispersed):
    """Amounts with the variance φμᵖ, for a power p between 1 and 2: sums of a Poisson number of gamma parts."""

    name, shape_name, shape_range, shape = "tweedie", "power", (1.01, 1.99), 1.5
    is_whole, has_dispersion = False, True

    @property
    def description(self) -> str:
        return f"of amounts (Tweedie with power {self.shape:.4g}, log link)"

    def _anchors(self) -> Array:
        return np.log(self.observed + (self.observed.mean() or 1.0) / 10)

    def divergence(self, y: Array, eta: Array) -> Array:
        falling, rising, t = self.shape - 1, 2 - self.shape, eta - np.log(np.where(y > 0, y, 1.0))
        with np.errstate(over="ignore", invalid="ignore"):
            of_amount = y**rising * (np.expm1(-falling * t) / falling + t * special.exprel(rising * t))
            return np.where(y > 0, of_amount, np.exp(rising * eta) / rising if rising else np.inf)

    def variance(self, eta: Array) -> Array:
        return self.mean((2 - self.shape) * eta)

    def leaning(self, eta: Array) -> Array:
        return self.mean((1 - self.shape) * eta)

    def skewness(self, eta: Array) -> Array:
        return np.full_like(eta, 3 - 2 * self.shape)

    def _pull(self, eta: Array) -> Array:
        """yμ¹⁻ᵖ, which is zero for a response of zero however small the mean is."""
        return self.observed * self.leaning(np.where(self.observed > 0, eta, 0.0))

    def derivative(self, r: Array) -> Array:
        return self.trials * (self._pull(self.anchor - r) - self.variance(self.anchor - r))

    def curvature(self, r: Array) -> Array:
        eta = self.anchor - r
        return self.trials * ((self.shape - 1) * self._pull(eta) + (2 - self.shape) * self.variance(eta))

    @property
    def domain(self) -> tuple[Array, Array]:
        return np.full_like(self.trials, -np.inf), np.where(self.observed > 0, np.inf, 0.0)

    def conjugate(self, u: Array) -> Array:
        """At the residual whose slope is u, which the two powers of the mean in that slope bracket."""
        unit, y, falling, rising = u / self.trials, self.observed, self.shape - 1, 2 - self.shape
        with np.errstate(divide="ignore"):
            log_y, log_slope = np.log(y), np.log(np.abs(unit))
        with np.errstate(invalid="ignore"):
            low = np.where(unit > 0, (log_y - np.logaddexp(log_slope, rising * log_y)) / falling, log_y)
            high = np.where(unit > 0, log_y, np.logaddexp(log_slope, rising * log_y) / rising)
        is_limit = np.isneginf(high) | ((y == 0) & (unit >= 0))
        low, high = (np.where(is_limit, 0.0, end) for end in (np.where(y > 0, low, high), high))
        r = bisect(lambda r: self.derivative(r) - u, self.anchor - high, self.anchor - low)
        return np.where(is_limit, 0.0, u * r - self.value(r))

    def unanchored(self, cp: Any, r: Any) -> Any:
        falling, rising = self.shape - 1, 2 - self.shape
        pulled = cp.multiply(self._pull(self.anchor) / falling, cp.exp(falling * cp.multiply(self.observed > 0, r)))
        return pulled + (cp.multiply(self.variance(self.anchor) / rising, cp.exp(-rising * r)) if rising else -r)

    @property
    def usual_variance(self) -> float:
        return float(self.trials.mean() * (self.observed.mean() or 1.0) ** (2 - self.shape))

    @property
    def least(self) -> float:
        return ALMOST_EXACT * self.usual_variance

    @property
    def informing_rows(self) -> float:
        return 1 / max(float(np.mean(self.observed > 0)), 1 / len(self.observed))

    def levelled(self, y: Array) -> Array:
        return y ** (1 - self.shape / 2) / (2 - self.shape)

    def unlevelled(self, values: Array) -> Array:
        return (np.maximum(values, 0) * (2 - self.shape)) ** (2 / (2 - self.shape))

    def log_density(self, eta: Array, exposures: Array) -> Array:
        return compound.log_density(self.observed, eta, self.dispersion / exposures, self.shape)

    def chances(self, eta: Array, exposures: Array) -> tuple[Array, Array]:
        at_most = compound.distribution(self.observed, eta, self.dispersion / exposures, self.shape)
        return at_most * (self.observed > 0), at_most


class GammaLoss(TweedieLoss):
    """Positive amounts with the variance φμ²."""

    name, shape_name, shape, takes_zeros = "gamma", "", 2.0, False
    description = "of amounts (gamma, log link)"

    def _anchors(self) -> Array:
        return np.log(self.observed)

    @property
    def domain(self) -> tuple[Array, Array]:
        return -self.trials, np.full_like(self.trials, np.inf)

    def conjugate(self, u: Array) -> Array:
        return self.trials * log_divergence(np.maximum(1 + u / self.trials, 0), 0 * u)

    def levelled(self, y: Array) -> Array:
        return np.log(y) / 2

    def unlevelled(self, values: Array) -> Array:
        return np.exp(2 * values)

    def log_density(self, eta: Array, exposures: Array) -> Array:
        size = exposures / self.dispersion
        scaled = size * self._pull(eta)
        return size * np.log(scaled) - scaled - special.gammaln(size) - np.log(self.observed)

    def chances(self, eta: Array, exposures: Array) -> tuple[Array, Array]:
        size = exposures / self.dispersion
        return (special.gammainc(size, size * self._pull(eta)),) * 2
