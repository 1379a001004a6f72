"""The working model of counts and shares, by Breslow and Clayton's penalised quasi-likelihood.

A row's pseudo-observation is its fit plus its residual over its variance, and that variance is its precision. The
noise is then the dispersion. It is 1 for yes or no, at least 1 for other counts, and free for rates and amounts.
Where large counts are more overdispersed than small ones, their precision is lowered to match.
"""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.dispersion import excess
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.mixed.evidence import precisions
from svcqr_cvx.inference.mixed.working import MOST_LEVERAGE, WorkingModel
from svcqr_cvx.model.losses.families import Family

FARTHEST, FLATTEST, SPENT = 100.0, 1e-7, 1e-3
"""No pseudo-observation lies further from its fit than the first, and no variance is a smaller share of the usual one
than the second. Below the third share, a row with no events is as good as fitted exactly."""


class CountModel(WorkingModel):
    """``fit`` is where the loss is expanded, ``unit`` the usual variance, and ``weights`` are in that unit.

    Attributes
    ----------
    _excess, _wanted : the κ of :mod:`dispersion` that the weights have, and the one that they will get next
    _tempering : the factor that brings the weights back to their usual size, once κ has lowered them
    """

    loss: Family
    _excess = _wanted = 0.0
    _tempering, _may_temper = 1.0, False

    def _begin(self) -> None:
        loss = self.loss
        if not np.ptp(loss.observed) and loss.observed[0] in (0, loss.highest):
            raise NoInterval(f"every response is {loss.observed[0]:g}")
        self.unit, self.fit, self._precisions = loss.usual_variance, self.y, np.ones(len(self.y))
        self.least_noise, self._is_whole = loss.is_whole / self.unit, loss.is_whole
        # An intercept for each row is the user's own model of overdispersion.
        self._is_known = loss.is_yes_or_no or (loss.is_whole and self.has_row_intercepts)
        self.weights = np.zeros(len(self.y))
        for count in range(20):
            if count in (5, 8):
                self._precisions = precisions(self.given, loss.pearson(self.y - self.fit))
            self.renew()
            self.absorb(self.system().solve(self.z[None, :, None]).u[0, :, 0], len(self.free))
            self._may_temper = count > 7 and not self._is_known
            if count > 9 and self._longest_step < 0.01 and self._wanted == self._excess:
                break

    @property
    def precisions(self) -> Array:
        return self._precisions

    @property
    def first_variance(self) -> float:
        return min(super().first_variance, 0.3 / self.noise)

    def renew(self) -> None:
        """The weights, and with them the Gram matrix, stay for as long as they are about right."""
        slope, curvature = self.loss.derivative(residual := self.y - self.fit), self.loss.curvature(residual)
        variance = np.maximum(np.maximum(curvature, np.abs(slope) / FARTHEST) / self.unit, FLATTEST)
        if has_changed := self._wanted != self._excess:
            self._temper(variance)
        precision = self._tempering * variance / (1 + self._excess * variance)
        if has_changed or not np.allclose(self.weights, self._precisions * precision, rtol=0.1, atol=0):
            self.weights, self.variances, self._known = self._precisions * precision, 1 / precision, (None, None)
            self._own = variance
        self.z = self.fit + slope / self._own / self.unit

    def _temper(self, variance: Array) -> None:
        """Take the new κ. That changes the noise, in whose units all other variances are."""
        tempering = float(variance.mean() / np.mean(variance / (1 + self._wanted * variance)))
        ratio, self._excess, self._tempering = tempering / self._tempering, self._wanted, tempering
        self.least_noise, self.noise, self.last_solve = self.least_noise * ratio, self.noise * ratio, None
        for part in self.parts:
            part.shape, part.detail = part.shape - np.log([ratio, 1, 1]), part.detail / ratio
        self.subject_variance /= 1.0 if self.has_free_intercepts else ratio

    def noise_of(self, u: Array) -> float:
        return self.least_noise if self._is_known else max(super().noise_of(u), self.least_noise)

    def absorb(self, u: Array, shared_df: float, df_by_part: Sequence[float] = ()) -> None:
        super().absorb(u, shared_df, df_by_part)
        size = np.abs(step := self.z - u / self.weights - self.fit)
        # The expansion holds for about one unit of the linear predictor, and a longer step would overshoot.
        step = np.sign(step) * np.where(size > 1, 1 + np.log(np.maximum(size, 1)), size)
        self.fit, self._longest_step = self.fit + step, float(np.abs(step).max())
        self.unsettled = float(self.weights @ step**4) / (8 * self.noise)
        # Breslow and Lin's first-order term. Under the logit link it draws constant effects towards zero.
        loads = (df * part.by**2 / (self.weights @ part.by**2) for part, df in zip(self.parts, df_by_part, strict=True))
        self.bias = (
            self.noise * sum(loads) * (0.5 - self.loss.mean(self.loss.anchor - self.y + self.fit) / self.loss.highest)
        )
        if self._may_temper and self._longest_step < 1:
            # A row's residual is too small and its held-out one too large, but their product is about right.
            squares = np.abs((self.z - self.fit) * (self.z - self.loo_fit)) * self._own * self.unit * self._precisions
            self._wanted = excess(self._own, squares, float(self._is_whole), self._excess)
            self.unsettled += 10.0 * (self._wanted != self._excess)

    @property
    def followed(self) -> float:
        """The rows that count for most are also those that a fit follows most closely."""
        return float(np.clip(self.weighted_leverage, self.leverage, MOST_LEVERAGE))

    def relinearise(self, loo_fit: Array, step: float) -> None:
        self.loo_fit = loo_fit

    def _squares(self) -> Array:
        return (self.z - self.fit) ** 2 / self.variances + 1e-300

    def level_of_unit_variance(self) -> float:
        squares = self._squares()
        ratio = (self.given**2 @ squares) / (self._precisions @ squares)
        # The fit still weighs each row by its likelihood, so its noise is mostly that of the large counts.
        ratio *= np.average(1 + self._excess * self._own, weights=self.given * self._own) / self._tempering
        return float(self.mean_weight * self.unit / 2 * ratio * (1 + self.subject_variance))

    def as_fitted(self) -> Self:
        other, squares = copy.copy(self), self._squares()
        other._precisions = self.given * (self._precisions @ squares) / (self.given**2 @ squares)
        other._known, other.last_solve, other._wanted, other._may_temper = (None, None), None, self._excess, False
        return other

    def beyond_walds_test(self, influence: Array) -> float:
        shares = influence**2 / self.weights
        is_spent = np.isin(self.loss.observed, (0, self.loss.highest)) & (self._own < SPENT)
        if shares @ is_spent < 0.9 * shares.sum():
            return 0.0
        usual = self.loss.value(self.y - np.average(self.fit, weights=self.weights))
        return (
            2
            * float(usual[is_spent & (shares > 1e-3 * shares.max())].sum())
            * self._tempering
            / (self.noise * self.unit)
        )
