"""Prediction intervals by conformalised quantile regression.

A model of the mean gets an interval of constant width. For counts and shares, that is on a scale of even noise.
"""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.inference.held_out import held_out_predictions, held_out_residuals
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.io.training import Places
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.results.fit import Fit


def prediction_interval(
    fit: Fit, places: Places, covariates: Matrix, offset: Array, trials: Array, coverage: float
) -> Array:
    wanted = f"predict_interval(coverage={coverage})"
    known = remember(fit, f"interval {coverage!r}", wanted, lambda: _calibrate(fit, coverage))
    lower, upper = np.sort([end.predict(places, covariates) + offset for end in known["models"] or [fit] * 2], axis=0)
    lower, upper = fit.loss.mean(lower), fit.loss.mean(upper)
    if isinstance(loss := fit.loss, Family):
        reach = np.outer(known["margin"] / np.sqrt(np.maximum(trials, 1e-300)), [-1, 1])
        return loss.unlevelled(loss.levelled(lower)[:, None] + reach)
    middle = (lower + upper) / 2
    return np.column_stack([np.minimum(lower - known["margin"], middle), np.maximum(upper + known["margin"], middle)])


def has_interval(fit: Fit, coverage: float) -> bool:
    return f"interval {coverage!r}" in fit.known


def margin(y: Array, lower: Array, upper: Array, counts: Array, coverage: float) -> float:
    """The conformal quantile of the distances by which held-out ``y`` lie outside their intervals; maybe negative."""
    outside = np.maximum(np.minimum(lower, upper) - y, y - np.maximum(lower, upper))
    return weighted_quantile(outside, min(coverage * (1 + 1 / counts.sum()), 1.0), counts)


def _calibrate(fit: Fit, coverage: float) -> dict[str, Any]:
    data = fit.source.data
    if (n := round(data.counts.sum())) < (needed := math.ceil(coverage / (1 - coverage) - 1e-9)):
        raise NoInterval(f"A coverage of {coverage:g} needs at least {needed} rows to calibrate on, and there are {n}.")
    if isinstance(loss := fit.loss, Paired):
        return {"models": [], "margin": _paired_margin(fit, loss, coverage)}
    if not hasattr(fit.loss, "quantile"):
        mean = data.y - held_out_residuals(fit)
        return {"models": [], "margin": margin(data.y, mean, mean, data.counts, coverage)}
    ends = [_at_quantile(fit, quantile) for quantile in ((1 - coverage) / 2, (1 + coverage) / 2)]
    lower, upper = (held_out_predictions(fit, **changes) for changes in ends)
    models = [replace(fit.source.refit(data, **changes), source=None) for changes in ends]
    return {"models": models, "margin": margin(data.y, lower, upper, data.counts, coverage)}


def _paired_margin(fit: Fit, loss: Paired, coverage: float) -> float:
    if isinstance(loss, Family) and loss.is_yes_or_no:
        raise NoInterval("An answer of yes or no has no prediction interval. Its probability says all that is known.")
    y, mean = loss.observed, loss.mean(loss.anchor - held_out_residuals(fit))
    if isinstance(loss, Family):
        y, mean = (np.sqrt(loss.trials) * loss.levelled(values) for values in (y, mean))
    return margin(y, mean, mean, fit.source.data.counts, coverage)


def _at_quantile(fit: Fit, quantile: float) -> dict[str, Any]:
    """Parameters for another quantile. The gradient of noise goes as √(τ(1 − τ)), so norms follow that."""
    factor = np.sqrt(quantile * (1 - quantile) / (fit.quantile * (1 - fit.quantile)))
    settings, changes = fit.source.settings, dict[str, Any](quantile=quantile)
    if "tuned" in settings.params:  # the levels of a declared model
        norms = {name for (_, name), shape in fit.source.model.shapes.items() if shape.degree == 1}
        return changes | {"tuned": {name: level * factor ** (name in norms) for name, level in settings.tuned.items()}}
    alphas = {name: settings.params.get(name) for name in ("alpha", "alpha_constant")}
    return changes | {name: factor * float(value) for name, value in alphas.items() if isinstance(value, Real)}
