"""A response that is about normal, under any loss of the residual.

Each row becomes the pseudo-observation f̃ + Ψ(y − f̃) / mean Ψ′, where f̃ is its fit without itself and Ψ the slope of
the loss, smoothed if it has a corner. Under the squared loss that is just y.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.evidence.dispersion import CLEAR
from svcqr_cvx.evidence.limits import SOLVED
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.mixed.rows import WorkingRows
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.model.losses.smoothed import SmoothedLoss
from svcqr_cvx.model.losses.squared import SquaredLoss
from svcqr_cvx.terms.scaling import NORMAL_SCALE, robust_scale

SMOOTHING = 0.6
"""Of the check loss's corner, in standard deviations of the residuals. Under normal noise, a median that is smoothed
by this much has nine tenths of the mean's efficiency, and far rows still count by their sign alone."""
RELAXATION = 0.7
"""The share of the way that pseudo-observations move in a round. They follow the fit, so whole steps could swing."""
SHORTENING, RECOVERY = 0.5, 1.3
"""Of a stride, after a step that turned back and after one that did not. Three of these undo one of those."""
MOST_LEVERAGE = 0.9
"""A fit without a row is extrapolated by 1 / (1 − leverage), which this keeps below ten."""
SATURATED = 0.5
"""The leverage at which a fit follows most of its rows."""
FIRST_ROUNDS, WEIGHED_AT = 8, (3, 6)
"""Fits of the constants alone, and those before which the weights are judged. Three leave 3% of a change undone."""
FIRST_VARIANCE = 0.2
"""Of a term that has just entered, in units of the noise: large enough to be felt, and small enough to fit no noise."""
POWERS = np.linspace(0, 1, 11)
"""Of the weights, from saying nothing of the noise to being its inverse variances."""

Followed = Sequence[tuple[Array, float]]
"""For each term: the column that it multiplies, and its degrees of freedom."""


class Scores(NamedTuple):
    """Ψ at each row, and the mean of Ψ′."""

    values: Array
    slope: float


class Response:
    """Its arrays are replaced and never changed in place, so a shallow copy is a copy.

    Attributes
    ----------
    z, loo_fit : the pseudo-observations, and each row's fit without itself
    noise : the variance of z at a weight of 1. All other variances are in this unit.
    precisions : what the rows' weights are found to say of their noise, with a mean of 1
    weights : those of the mixed model's equations
    variances : how much noisier than usual each row is by its mean alone, as a count is
    leverage : the share of its own pseudo-observation that a row's fit takes up, on average
    bias : how far z is off on average, because a link bends within the doubt about the fit
    least_noise, unsettled : what the loss says of the noise, and how much the likelihood is off by its expansion
    """

    variances: Array | float = 1.0
    bias: Array | float = 0.0
    noise = 1.0
    leverage = weighted_leverage = least_noise = unsettled = 0.0
    _is_reweighted = False

    def __init__(self, rows: WorkingRows, is_stiffened: bool = True) -> None:
        self.rows, self._is_stiffened = rows, is_stiffened
        self.z = rows.y
        self.weights = self.precisions = np.ones(len(rows))
        self._least_spread = SOLVED * robust_scale(rows.y, self.weights)
        self._check = rows.loss.judge if isinstance(rows.loss.judge, CheckLoss) else None

    def start(self, fit_constants: Callable[[], None]) -> None:
        """``fit_constants`` solves the equations once, and has this absorb the solution."""
        rows = self.rows
        self._follow(np.full_like(rows.y, weighted_quantile(rows.y, rows.quantile, self.weights)), 1.0)
        for count in range(FIRST_ROUNDS):
            if count in WEIGHED_AT:
                self.weights = self.precisions = precisions(rows.weights, self.errors)
            fit_constants()

    @property
    def errors(self) -> Array:
        return self.z - self.loo_fit

    @property
    def first_variance(self) -> float:
        return FIRST_VARIANCE

    @property
    def followed(self) -> float:
        """The share of a covariate of pure noise that a fit of it would take up."""
        return self.leverage

    @property
    def is_saturated(self) -> bool:
        """Pseudo-observations lean on the last fit. Once that follows most rows, they would only confirm it."""
        return self._check is not None and self.leverage > SATURATED

    @property
    def offset(self) -> float:
        """What the intercept lacks. A smoothed quantile lies further out than the quantile itself."""
        if self._check is None or not self.rows.has_intercept:
            return self.rows.centre
        return self.rows.centre - float(np.average(self.errors, weights=self.weights))

    def renew(self) -> float:
        """Bring z and the weights up to date with the fit. Returns the factor by which that changed the noise."""
        return 1.0

    def noise_of(self, u: Array) -> float:
        """By a solution of the equations."""
        return max(float(self.z @ u) / (len(u) - len(self.rows.free)), TINY)

    def absorb(self, u: Array, shared_df: float, terms: Followed = ()) -> None:
        """Take in a solution of the equations. ``shared_df`` is that of the constants and of any shared noise.

        A row's leverage is taken as its share of each term's degrees of freedom, by the size of its covariate.
        """
        self.noise = max(self.noise_of(u), self._least_spread**2)
        self.leverage = min((shared_df + sum(df for _, df in terms)) / len(u), MOST_LEVERAGE)
        loads = shared_df * self.weights
        for by, df in terms:
            loads = loads + df * self.weights * by**2 / np.mean(self.weights * by**2)
        loo_residual = u / self.weights * (1 + loads / len(u) / (1 - self.leverage))
        self._follow(self.z - loo_residual, RELAXATION)

    def _follow(self, loo_fit: Array, step: float) -> None:
        rows, check = self.rows, self._check
        if check and rows.has_intercept:  # the slope of Ψ must be taken where the rows are
            loo_fit = loo_fit + weighted_quantile(rows.y - loo_fit, check.quantile, self.weights)
        self.loo_fit = loo_fit
        residual = rows.y - loo_fit
        values, slope = self._scores(residual, SMOOTHING * self.scale_of(residual))
        if check and not rows.has_intercept:  # nothing else would take up the bias of smoothing
            values = values - np.average(values - check.derivative(residual), weights=self.weights)
        self.z = (1 - step) * self.z + step * (loo_fit + values / slope)

    def scale_of(self, residual: Array) -> float:
        """A robust standard deviation."""
        return max(NORMAL_SCALE * robust_scale(residual, self.weights), self._least_spread)

    def _scores(self, residual: Array, width: float) -> Scores:
        loss = self.rows.loss
        if self._check:
            bandwidth = float(np.hypot(width, getattr(loss, "bandwidth", 0)))
            loss = SmoothedLoss(self._check.quantile, "gaussian", bandwidth)
            slopes = loss.curvature(residual)
        else:
            slopes = (loss.derivative(residual + width) - loss.derivative(residual - width)) / (2 * width)
        return Scores(loss.derivative(residual), float(np.average(slopes, weights=self.weights)) or 1 / width)

    def _own_scores(self, shared: Array | float = 0.0) -> Scores:
        """Those of the loss itself, whose corner is smoothed only as far as its density needs and its fit gives way."""
        residual = self.rows.y - self.loo_fit + shared
        width = self.scale_of(residual) * len(residual) ** -0.2 / 2  # half of Silverman's rule
        if self._check:
            # A row is fitted exactly if its fit without it is within this window, which acts as a uniform kernel.
            window = self.leverage / self._scores(residual, width).slope
            width = float(np.hypot(width, window / np.sqrt(12)))
        return self._scores(residual, width)

    @property
    def sharp_errors(self) -> Array:
        """The ``errors`` under the loss itself. They are noisier, but do not blur one quantile into the next."""
        values, slope = self._own_scores()
        return values / slope

    def unit_level(self, shared: Array | float, shared_variance: float) -> float:
        """The level of a quadratic penalty under the loss itself is this over the variance that it stands for.

        Under the squared loss the fit is then exactly the mixed model's. In a tail, few of the rows near a site lie
        beyond the quantile, and a fit bends to them more than a Gaussian model would. So the level rises as their share
        falls, if it ``is_stiffened``. To a fit, the ``shared`` noise is more noise.
        """
        rows = self.rows
        if isinstance(rows.loss, SquaredLoss):
            return rows.mean_weight * self._loss_over_model((rows.y - self.loo_fit) ** 2) * (1 + shared_variance)
        values, slope = self._own_scores(shared)
        share = 4 * rows.quantile * (1 - rows.quantile) if self._is_stiffened else 1.0
        mean_square = np.mean((rows.weights * values) ** 2) / share
        return float(rows.mean_weight * mean_square / (2 * slope * self.noise))

    def _loss_over_model(self, squares: Array) -> float:
        """How much more these squared scores vary under the loss's weights than under the precisions."""
        squares = squares + TINY
        return float(self.rows.weights**2 @ squares / (self.precisions @ squares))

    @property
    def is_as_fitted(self) -> bool:
        return self._is_reweighted or np.allclose(self.precisions, self.rows.weights)

    def as_fitted(self) -> Self:
        """A copy whose equations weigh the rows as the loss does, against the levels that the variances become."""
        reweighted = copy.copy(self)
        reweighted._is_reweighted = True
        reweighted._weigh_as_the_loss()
        return reweighted

    def _weigh_as_the_loss(self) -> None:
        self.weights = self.rows.weights / self._loss_over_model(self._own_scores().values ** 2)

    def beyond_quadratic(self, change: Array) -> float:
        """The factor by which Wald's test understates what this change of the fit would cost."""
        return 1.0


def precisions(weights: Array, errors: Array) -> Array:
    """The least power of the weights by which the variance of the errors falls, unless another is clearly better.

    Weights may be inverse variances, or those of a survey. Taken for the first when they are the second, they would
    make the noise of heavy rows pass for signal.
    """
    logs = np.log(weights) - np.log(weights).mean()
    deviances = len(logs) * np.log([np.exp(power * logs) @ errors**2 + TINY for power in POWERS])
    tempered = weights ** POWERS[np.argmax(deviances <= deviances.min() + CLEAR)]
    return tempered / tempered.mean()
