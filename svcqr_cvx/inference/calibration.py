"""Whether a fitted quantile holds on rows that the fit has not seen."""

import numpy as np

from svcqr_cvx.evidence.freedom import effective_count
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.covariance.density import on_the_fit
from svcqr_cvx.inference.held_out import held_out_residuals
from svcqr_cvx.inference.memory import remember, residuals
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.check import CheckLoss
from svcqr_cvx.results.fit import IS_DEPARTURE, Fit

KEY = "held-out shares"
FEWEST_ROWS, MOST_ROWS = 50, 2000
"""Fewer rows show no share. More are refitted only if the fit passes through enough of them to be off."""
LEAST_MISS, CLEARLY = 0.02, 2.0
"""A share is off if it misses by the first, and by so many binomial standard errors."""
TIED, ROUNDING = 1e-2, 1e-9
"""A held-out row this near its prediction may count on either side, since refits are rough. The first is in mean
absolute residuals, and the second in the size of the response."""
OFF = (
    "Of rows that refits did not see, {:.0%} lie below the fitted {:g} quantile. A flexible fit bends to the few rows "
    "beyond it. The remedy is a quantile that is built on the median, as the multiscale model's is by default, unless "
    "many responses tie or the rows are few. For an interval, use predict_interval."
)
STAGED_OFF = (
    "About {:.0%} of new rows will lie below the fitted {:g} quantile, since its departure from the median has many "
    "effects for the rows beyond it. Fit fewer covariates or a milder quantile. For an interval, use predict_interval."
)


def share_warning(fit: Fit) -> str | None:
    """A file that was saved without the shares gets none. Nor does a fit without an intercept, whose share is not
    meant to be its quantile."""
    is_judged = fit.quantile != 0.5 and fit.has_intercept and not fit.details.get(IS_DEPARTURE)
    if not is_judged or (fit.source is None and KEY not in fit.known):
        return None
    try:
        least, most, n_rows = remember(fit, KEY, "summary()", lambda: _shares(fit))
    except NoInterval:
        return None
    share, quantile = float(np.clip(fit.quantile, least, most)), fit.quantile
    if abs(share - quantile) <= max(LEAST_MISS, CLEARLY * np.sqrt(quantile * (1 - quantile) / n_rows)):
        return None
    return (OFF if len(fit.stages) == 1 else STAGED_OFF).format(share, quantile)


def left_out_share(fit: Fit) -> float:
    """Of the rows, the share that would lie below a fit of the check loss without them.

    Those are the rows that pull the fit down, which the signs of their multipliers show.
    Under another loss it is taken to be the quantile.
    """
    if not isinstance(fit.loss, CheckLoss):
        return fit.quantile
    return float(np.average(fit.source.solution.dual.rows < 0, weights=fit.source.problem.weights))


def effective_rows(data: Training) -> float:
    observations = data.observations
    return min(float(effective_count(data.weights, observations.repeats)), observations.count)


def _shares(fit: Fit) -> list[float]:
    """Of held-out rows below the fit, without and with those on it, and the number of rows that they rest on."""
    data = fit.source.data
    n_rows = effective_rows(data)
    if len(fit.stages) > 1:
        return [share := left_out_share(fit.stages[-1]), share, n_rows]
    # Each row that a fit passes through would lie on either side of a fit without it.
    likely_miss = abs(fit.quantile - 0.5) * np.mean(on_the_fit(data.y, residuals(fit)))
    if n_rows < FEWEST_ROWS or (fit.n_rows > MOST_ROWS and likely_miss < LEAST_MISS / 2):
        raise NoInterval("no share could be clearly off")
    residual = held_out_residuals(fit)
    near = TIED * np.average(np.abs(residual), weights=data.weights) + ROUNDING * (np.abs(data.y).max() or 1.0)
    return [*(float(np.average(residual < end, weights=data.weights)) for end in (-near, near)), n_rows]
