"""Prediction intervals by conformalised quantile regression.

A model of the mean gets an interval of constant width. For counts and shares, that is on a scale of even noise.
Rows of groups that random intercepts have not seen get a margin of their own.
"""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.evidence.dispersion import excess
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.held_out import held_out_predictions, held_out_residuals
from svcqr_cvx.inference.memory import remember
from svcqr_cvx.io.training import Axes, Places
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
    margins = _margins(known, [places[axes][:, 0] < 0 for axes in _groups(fit)], len(lower))
    if isinstance(loss := fit.loss, Family):
        reach = margins * _noise(loss, lower, trials, known.get("excess", 0.0))
        reach[np.isinf(lower)] = 0.0  # no exposure, no count
        return loss.unlevelled(loss.levelled(loss.mean(lower))[:, None] + np.outer(reach, [-1, 1]))
    lower, upper = loss.mean(lower), loss.mean(upper)
    middle, limits = (lower + upper) / 2, loss.mean(np.array([-np.inf, np.inf]))
    return np.clip(np.column_stack([np.minimum(lower - margins, middle), np.maximum(upper + margins, middle)]), *limits)


def _groups(fit: Fit) -> list[Axes]:
    return [function.basis.axes for function in fit.standalone if function.basis.axes.are_groups]


def _margins(known: dict[str, Any], are_new: list[Array], n_rows: int) -> Array:
    """A row of a new group has the margin of that term, and a row that is new to several has that of all."""
    margins = np.full(n_rows, known["margin"])
    if are_new:
        for is_new, own in zip(are_new, known["unseen"], strict=False):
            margins[is_new] = own
        margins[np.sum(are_new, axis=0) > 1] = known["unseen"][-1]
    return margins


def _noise(loss: Family, eta: Array, trials: Array, kappa: float) -> Array:
    """How it differs between rows, on the levelled scale."""
    return np.sqrt(1 / np.maximum(trials, 1e-300) + kappa * loss.variance(eta))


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
    known, groups, ends = dict[str, Any](), _groups(fit), list[dict[str, Any]]()
    if isinstance(loss := fit.loss, Family):
        if loss.is_yes_or_no:
            raise NoInterval(
                "An answer of yes or no has no prediction interval. Its probability says all that is known."
            )
        if (loss.trials != 1).any() and not data.schema.roles.get("trials"):
            raise NoInterval("The interval of a share needs each new row's trials. Fit the successes, and name trials.")
        residual = held_out_residuals(fit)
        known["excess"] = excess(loss.information(residual) + 1e-300, loss.pearson(residual) ** 2, float(loss.is_whole))
    elif hasattr(loss, "quantile"):
        ends = [_at_quantile(fit, quantile) for quantile in ((1 - coverage) / 2, (1 + coverage) / 2)]

    def margin_of(unseen: list[Axes]) -> float:
        if ends:
            lower, upper = (held_out_predictions(fit, unseen, **changes) for changes in ends)
            return margin(data.y, lower, upper, data.counts, coverage)
        residual = data.y - held_out_predictions(fit, unseen) if unseen else held_out_residuals(fit)
        if isinstance(loss, Paired):
            y, mean = loss.observed, loss.mean(eta := loss.anchor - residual)
            residual = y - mean
            if isinstance(loss, Family):
                residual = (loss.levelled(y) - loss.levelled(mean)) / _noise(loss, eta, loss.trials, known["excess"])
        return margin(residual, 0 * residual, 0 * residual, data.counts, coverage)

    if groups:
        known["unseen"] = [margin_of(own) for own in [*([axes] for axes in groups), *[groups] * (len(groups) > 1)]]
    models = [replace(fit.source.refit(data, **changes), source=None) for changes in ends]
    return known | {"models": models, "margin": margin_of([])}


def _at_quantile(fit: Fit, quantile: float) -> dict[str, Any]:
    """Parameters for another quantile. The gradient of noise goes as √(τ(1 − τ)), so norms follow that."""
    factor = np.sqrt(quantile * (1 - quantile) / (fit.quantile * (1 - fit.quantile)))
    settings, changes = fit.source.settings, dict[str, Any](quantile=quantile)
    if "tuned" in settings.params:  # the levels of a declared model
        norms = {name for (_, name), shape in fit.source.model.shapes.items() if shape.degree == 1}
        return changes | {"tuned": {name: level * factor ** (name in norms) for name, level in settings.tuned.items()}}
    alphas = {name: settings.params.get(name) for name in ("alpha", "alpha_constant")}
    return changes | {name: factor * float(value) for name, value in alphas.items() if isinstance(value, Real)}
