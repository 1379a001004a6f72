"""The extra parameter of a family, estimated in the same way for every method: fit, estimate, and fit again."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.memory import residuals
from svcqr_cvx.inference.reference import reference_of
from svcqr_cvx.io.training import Training
from svcqr_cvx.model.losses.dispersed import Dispersed
from svcqr_cvx.results.fit import LIMITS, TUNING, Fit
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.tuning.settings import IS_TRIAL, Settings

MOST_ROWS = 10_000
"""So many give a dispersion to about 1.5%."""
MOST_FITS, SETTLED = 20, 1e-5
"""For constant effects without tuning, which reach the maximum of the likelihood."""
MOST_TUNED, NEAR = 4, 0.05
"""A tuned fit stays once a new estimate would change the rows' weights by less than this share, beyond a common factor.
That costs a quarter of a percent of efficiency."""
PEARSON_RANGE = (-9.0, 5.0)
"""Of the log of a dispersion over Pearson's, which a few huge amounts can inflate."""
BY_EXPOSURE = (
    "The responses are rates, so a row's theta is taken as theta_ times its weight. For the usual negative binomial, "
    "with one theta for all rows, fit the counts with the offset log(exposure)."
)
UNSETTLED = "The estimate of {} still moved after {} fits. To fix it, give it with the loss, as in '{}'."


def fit_with_spread(settings: Settings, data: Training) -> Fits:
    loss = data.loss
    assert isinstance(loss, Dispersed)
    is_free = bool(loss.shape_name) and "(" not in settings.loss
    if data.weighting.are_exposures and not loss.has_dispersion:
        settings.warn(BY_EXPOSURE)
    loss = loss.having(has_exposures=data.weighting.are_exposures)
    loss = estimated(loss, data, _level(data), 0.0, 1, is_free=False)
    for count in range(1, MOST_FITS + 1):
        is_trial = is_free and count == 1  # at a mere starting value, so its warnings are not shown
        own = settings.changed(**{IS_TRIAL: True}) if is_trial else settings
        fits = Fits.of(own, replace(data, loss=loss))
        eta, df = _means(fit := fits.first)
        found = estimated(loss, data, eta, df, len(fit.present), is_free)
        is_tuned = bool(fit.functions) or fit.cv_results is not None
        is_settled = not is_trial and _change(loss, found, eta) <= (NEAR if is_tuned else SETTLED)
        if is_settled or count == (MOST_TUNED if is_tuned else MOST_FITS):
            break
        loss = found
    fit = replace(fit, loss=estimated(loss, data, eta, df, len(fit.present), is_free=False))
    if not is_settled:
        warnings.warn(limit := UNSETTLED.format(loss.shape_name, count, loss), ConvergenceWarning, stacklevel=3)
        fit = replace(fit, details={**fit.details, LIMITS: [*fit.details.get(LIMITS, ()), limit]})
    elif is_free and not loss.shape_range[0] * 1.001 < loss.shape < loss.shape_range[1] / 1.001:
        settings.warn(_at_an_end(loss))
    return replace(fits, each=(fit,))


def _at_an_end(loss: Dispersed) -> str:
    is_low = loss.shape < sum(loss.shape_range) / 2
    simpler = {("theta", False): "poisson", ("power", True): "poisson", ("power", False): "gamma"}
    hint = f" The {own} loss may suit these data as well." if (own := simpler.get((loss.shape_name, is_low))) else ""
    return f"The estimate of {loss.shape_name} is at the end of its range, {loss.shape:g}.{hint}"


def _level(data: Training) -> Array:
    """The linear predictor of a fit that has only the offset and an intercept."""
    assert data.loss is not None
    offset = data.loss.anchor - data.y
    offset = offset - offset.max()
    return offset + np.log(data.weights @ data.loss.observed / (data.weights @ np.exp(offset)) + TINY)


def _means(fit: Fit) -> tuple[Array, float]:
    """The linear predictor of each row, and the degrees of freedom that functions took up in it."""
    data = fit.source.data
    if fit.functions:
        with contextlib.suppress(NoInterval):
            mixed = fit.known.get(TUNING) or reference_of(fit)
            return data.loss.anchor - mixed.fitted_residuals, sum(mixed.df.values())
    return data.loss.anchor - residuals(fit), 0.0


def _change(before: Dispersed, after: Dispersed, eta: Array) -> float:
    ratios = np.log(after.variance(eta) + TINY) - np.log(before.variance(eta) + TINY)
    is_same = before.shape == after.shape
    return 0.0 if is_same else max(float(np.std(ratios)), abs(np.log(after.shape / before.shape)) / 10)


def estimated(loss: Dispersed, data: Training, eta: Array, df: float, width: int, is_free: bool) -> Dispersed:
    """By the likelihood at these means, less Cox and Reid's term for the ``df`` that penalised functions took up.

    The gamma's dispersion is Pearson's, as in R, and also allows for the ``width`` constant effects.
    """
    counts = data.weights / data.exposures
    counts = counts if data.weighting.are_counts else counts / counts.mean()
    squares = loss.pearson(loss.anchor - eta) ** 2 * data.exposures
    pearson = max(float(counts @ squares) / max(counts.sum() - df - width, 1.0), 1e-12)
    if not loss.shape_name:
        return loss.having(dispersion=pearson)
    rows = np.sort(np.random.default_rng(0).permutation(len(eta))[:MOST_ROWS])
    leverage = df / counts.sum()
    sample, exposures, counts, eta = loss.take(rows), data.exposures[rows], counts[rows], eta[rows]

    def cost(**parameters: float) -> float:
        trial = sample.having(**parameters)
        spent = leverage / 2 * np.log(trial.variance(eta) / trial.dispersion + TINY)
        return float(np.average(spent - trial.log_density(eta, exposures), weights=counts))

    if loss.has_dispersion:
        return loss.having(**_power_and_dispersion(cost, loss, pearson, float(np.mean(eta)), is_free))
    if not is_free:
        return loss
    ends, options = np.log(loss.shape_range), {"xatol": 1e-6}
    found = optimize.minimize_scalar(
        lambda log: cost(shape=np.exp(log)), bounds=ends, method="bounded", options=options
    )
    # Towards Poisson's counts the likelihood is flat, and the search would stop anywhere.
    is_flat = cost(shape=loss.shape_range[1]) <= found.fun + 1e-9
    return loss.having(shape=loss.shape_range[1] if is_flat else float(np.exp(found.x)))


def _power_and_dispersion(
    cost: Callable[..., float], loss: Dispersed, pearson: float, usual_eta: float, is_free: bool
) -> dict[str, float]:
    """The search holds the variance at the usual mean as the power changes, so that units do not matter."""

    def parameters(point: Array) -> dict[str, float]:
        shape = float(point[1]) if is_free else loss.shape
        return {"shape": shape, "dispersion": float(pearson * np.exp(point[0] + (loss.shape - shape) * usual_eta))}

    start, bounds = [0.0, loss.shape][: 1 + is_free], [PEARSON_RANGE, loss.shape_range][: 1 + is_free]
    options = {"ftol": 1e-14, "gtol": 1e-7}
    found = optimize.minimize(lambda at: cost(**parameters(at)), start, jac="3-point", bounds=bounds, options=options)
    return parameters(found.x)
