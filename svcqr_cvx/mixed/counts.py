"""The response of counts and shares, by Breslow and Clayton's penalised quasi-likelihood.

A row's pseudo-observation is its fit plus its residual over its variance, and that variance is its precision. The
noise is then the dispersion. It is 1 for yes or no, at least 1 for other counts, and free for rates and amounts.
Where large counts are more overdispersed than small ones, their precision is lowered to match.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.evidence.dispersion import excess
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.mixed.response import FIRST_VARIANCE, MOST_LEVERAGE, RECOVERY, SHORTENING, Followed, Response, precisions
from svcqr_cvx.mixed.rows import WorkingRows
from svcqr_cvx.model.losses.families import Family

FARTHEST, FLATTEST = 100.0, 1e-7
"""No pseudo-observation lies further from its fit than the first, and no variance is a smaller share of the usual one
than the second. Both only keep the equations finite where a fit runs off towards infinity."""
NOT_QUADRATIC = 2.0
"""Up to this factor the loss is near enough to its expansion for Wald's test to agree with the printed interval."""
STALE = 0.1
"""The weights, and with them the Gram matrix, stay until one is off by this share. That costs 1% of efficiency."""
LONG_STEP = 0.5
"""Of a row's linear predictor. Over such a step its variance changes by two thirds."""
WIDEST_START = 0.3
"""The variance that a new term may have on the scale of the link, within which the expansion holds."""
WEIGHED_AT, FEWEST_ROUNDS, MOST_ROUNDS, SETTLED = (5, 8), 11, 20, 0.01
"""Fits of the constants alone. Five Newton steps bring them near, and the weights are then judged twice. After that κ
is estimated, until no row's fit moves by the last number. What is left undone, REML goes on with."""
NEW_EXCESS = 10.0
"""A change of κ counts as this much log likelihood, so that REML does not stop before it has taken effect."""


class CountResponse(Response):
    """With ``is_known``, the dispersion is 1.

    Attributes
    ----------
    fit : where the loss is expanded
    unit : the usual variance of a row. ``weights`` and ``_likelihood``, each row's variance by it, are in this unit.
    _emphasis : the weights, apart from the variances
    _excess, _wanted : the κ of :mod:`dispersion` that the weights have, and the one that they will get next
    _tempering : the factor that brings the weights back to their usual size, once κ has lowered them
    """

    _excess = _wanted = 0.0
    _tempering = 1.0
    _may_temper = False
    _last_step: Array | float = 0.0
    _strides: Array | float = 1.0

    def __init__(self, rows: WorkingRows, is_known: bool) -> None:
        super().__init__(rows)
        self.loss = loss = cast(Family, rows.loss)
        if not np.ptp(loss.observed) and loss.observed[0] in (0, loss.highest):
            raise NoInterval(f"every response is {loss.observed[0]:g}")
        self.fit = rows.y
        self.unit = loss.usual_variance
        self.weights = np.zeros(len(rows))
        self._emphasis = self.precisions
        self._is_whole = loss.is_whole
        self._is_known = loss.is_yes_or_no or (self._is_whole and is_known)
        self.least_noise = self._is_whole / self.unit

    def start(self, fit_constants: Callable[[], None]) -> None:
        for count in range(MOST_ROUNDS):
            if count in WEIGHED_AT:
                pearson = self.loss.pearson(self.rows.y - self.fit)
                self._emphasis = self.precisions = precisions(self.rows.weights, pearson)
            fit_constants()
            self._may_temper = count >= WEIGHED_AT[-1] and not self._is_known
            if count + 1 >= FEWEST_ROUNDS and self._longest_step < SETTLED and self._wanted == self._excess:
                break

    @property
    def first_variance(self) -> float:
        return min(FIRST_VARIANCE, WIDEST_START / self.noise)

    @property
    def followed(self) -> float:
        """The rows that count for most are also those that a fit follows most closely."""
        return float(np.clip(self.weighted_leverage, self.leverage, MOST_LEVERAGE))

    def renew(self) -> float:
        residual = self.rows.y - self.fit
        slope = self.loss.derivative(residual)
        variance = np.maximum(self.loss.information(residual), np.abs(slope) / FARTHEST)
        variance = np.maximum(variance / self.unit, FLATTEST)
        has_changed = self._wanted != self._excess
        ratio = self._temper(variance) if has_changed else 1.0
        precision = self._tempering * variance / (1 + self._excess * variance)
        if has_changed or not np.allclose(self.weights, self._emphasis * precision, rtol=STALE, atol=0):
            self.weights = self._emphasis * precision
            self.variances = 1 / precision
            self._likelihood = variance
        self.z = self.fit + slope / self._likelihood / self.unit
        return ratio

    def _temper(self, variance: Array) -> float:
        """Take the new κ. Returns the factor by which that changes the noise."""
        tempering = float(variance.mean() / np.mean(variance / (1 + self._wanted * variance)))
        ratio = tempering / self._tempering
        self._excess, self._tempering = self._wanted, tempering
        self.least_noise *= ratio
        self.noise *= ratio
        return ratio

    def noise_of(self, u: Array) -> float:
        return self.least_noise if self._is_known else max(super().noise_of(u), self.least_noise)

    def absorb(self, u: Array, shared_df: float, terms: Followed = ()) -> None:
        super().absorb(u, shared_df, terms)
        step = self.z - u / self.weights - self.fit
        size = np.abs(step)
        # The expansion holds for about one unit of the linear predictor, and a longer step would overshoot.
        step = np.sign(step) * np.where(size > 1, 1 + np.log(np.maximum(size, 1)), size)
        # Scoring can swing for ever around a far row, so a long step that turns back is shortened, and so are the next.
        swings = (size > LONG_STEP) & (step * self._last_step < 0)
        self._strides = np.where(swings, SHORTENING * self._strides, np.minimum(RECOVERY * self._strides, 1.0))
        step = self._strides * step
        self.fit, self._last_step = self.fit + step, step
        self._longest_step = float(np.abs(step).max())
        self.unsettled = float(self.weights @ step**4) / (8 * self.noise)  # what the next Newton step would gain
        # Breslow and Lin's first-order term. Under the logit link it draws constant effects towards zero.
        doubt = self.noise * sum(df * by**2 / (self.weights @ by**2) for by, df in terms)
        mean = self.loss.mean(self.loss.anchor - self.rows.y + self.fit)
        self.bias = doubt * (0.5 - mean / self.loss.highest)
        if self._may_temper and self._longest_step < 1:
            # A row's residual is too small and its held-out one too large, but their product is about right.
            squares = np.abs((self.z - self.fit) * self.errors) * self._likelihood * self.unit * self.precisions
            self._wanted = excess(self._likelihood, squares, float(self._is_whole), self._excess)
            self.unsettled += NEW_EXCESS * (self._wanted != self._excess)

    def _follow(self, loo_fit: Array, step: float) -> None:
        self.loo_fit = loo_fit

    @property
    def _squared_scores(self) -> Array:
        return (self.z - self.fit) ** 2 / self.variances

    def unit_level(self, shared: Array | float, shared_variance: float) -> float:
        rows = self.rows
        # The fit still weighs each row by its likelihood, so its noise is mostly that of the large counts.
        inflation = np.average(1 + self._excess * self._likelihood, weights=rows.weights * self._likelihood)
        ratio = self._loss_over_model(self._squared_scores) * inflation / self._tempering
        return float(rows.mean_weight * self.unit / 2 * ratio * (1 + shared_variance))

    def _weigh_as_the_loss(self) -> None:
        self._emphasis = self.rows.weights / self._loss_over_model(self._squared_scores)
        self._wanted, self._may_temper = self._excess, False

    def beyond_quadratic(self, change: Array) -> float:
        """The loss's rise beyond its tangent, over that of its expansion, where that is clearly more.

        An effect that all but separates the responses has an error that grows faster than its estimate.
        """
        residual, weights = self.rows.y - self.fit, self.rows.weights
        moved = self.loss.value(residual - change) - self.loss.value(residual)
        rise = weights @ (moved + self.loss.derivative(residual) * change)
        ratio = float(rise / (weights @ (self.unit * self._likelihood * change**2) / 2 + TINY))
        return ratio if ratio > NOT_QUADRATIC else 1.0
