"""The multiscale model's quantiles as departures from its median: which are tuned, and the classes of their sums."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from svcqr_cvx.estimators.multiscale.levels import RIDGE, StagedLevels, own_levels, scaled
from svcqr_cvx.estimators.multiscale.preset import fit_multiscale
from svcqr_cvx.estimators.multiscale.rule import findings, tests_of_both
from svcqr_cvx.estimators.staging import at_median, left_by, staged, suit_stages, wants_stages
from svcqr_cvx.evidence.freedom import tail_share
from svcqr_cvx.inference.calibration import effective_rows, left_out_share
from svcqr_cvx.io.training import Training
from svcqr_cvx.results.fit import IS_DEPARTURE, OWN, TESTS, Fit, most_complex
from svcqr_cvx.results.staged import anchor_of
from svcqr_cvx.tuning.parallel import parallel_map_with_warnings
from svcqr_cvx.tuning.settings import Settings

STIFFENS = "stiffens"
ALLOWED_MISS, ALLOWED_OF_TAIL = 0.01, 0.2
"""A departure's share of new rows may be off by a point and by a fifth of its tail, or by half a standard error."""
STIFFENING, MOST_STIFFENINGS = (2.0, 30.0), 3
"""The least and the largest factor of one step, and the steps. If the share is then still off, the summary says so."""
NEAREST = 0.01
"""A quantile within so many standard deviations of the median has as good as no departure that varies."""


def stage_multiscale(own: Sequence[Settings], data: Training) -> list[Fit] | None:
    """A fit for the settings of each quantile, or None if they are to be fitted directly."""
    given = {each.quantile: StagedLevels.of(own_levels(each), data.schema.effect_names) for each in own}
    is_given = [levels.departure is not None for quantile, levels in given.items() if quantile != 0.5]
    if any(is_given):
        if not (all(is_given) and wants_stages(own)):
            raise ValueError("levels with a departure need staged=True, and a departure for every quantile but 0.5.")
        return _repeated(own, data, given)
    return _tuned(own, data) if own[0].levels is None and wants_stages(own) and suit_stages(data) else None


def _repeated(own: Sequence[Settings], data: Training, given: dict[float, StagedLevels]) -> list[Fit]:
    first, *others = given.values()
    if any(levels.median != first.median for levels in others):
        raise ValueError("The levels of several staged quantiles must be the same apart from their departures.")
    median = fit_multiscale(at_median(own[0], levels=first.median), data)
    changes = {q: {"levels": levels.departure, RIDGE: levels.ridge} for q, levels in given.items() if q != 0.5}
    departures = _departures(own, left_by(median), changes)
    sums = {q: _sum(median, fit, given[q].structure or most_complex([median, fit])) for q, fit in departures.items()}
    return [sums.get(each.quantile, median) for each in own]


def _tuned(own: Sequence[Settings], data: Training) -> list[Fit] | None:
    median = fit_multiscale(at_median(own[0]), data)
    if isinstance(median.known[OWN], str):  # there is no mixed model, and so nothing flexible to cure
        return None
    left, quantiles = left_by(median), [each.quantile for each in own]
    own = [each.changed(**{STIFFENS: True}) for each in own]
    anchors = {quantile: anchor_of(quantile, quantiles) for quantile in quantiles if quantile != 0.5}
    tuned = _departures(own, left, {anchor: {} for anchor in anchors.values()})
    moved = {quantile: _moved(tuned[anchor], quantile) for quantile, anchor in anchors.items() if quantile != anchor}
    sums = dict[float, Fit]()
    for quantile, departure in (tuned | _departures(own, left, moved)).items():
        anchor, structure = tuned[anchors[quantile]], most_complex([median, departure])
        if not isinstance(anchor.known[OWN], str):
            departure.known[TESTS] = findings(anchor)["tests"]
            tests = tests_of_both(findings(median)["tests"], departure.known[TESTS])
            structure = _tested(dict(zip(median.names, structure, strict=True)), tests, own[0].significance)
        sums[quantile] = _sum(median, departure, structure)
    return [sums.get(quantile, median) for quantile in quantiles]


def _departures(own: Sequence[Settings], left: Training, changes: dict[float, dict[str, Any]]) -> dict[float, Fit]:
    """At each quantile that has ``changes`` to its settings."""
    tasks = [each.changed(**changes[each.quantile], **{IS_DEPARTURE: True}) for each in own if each.quantile in changes]
    found = parallel_map_with_warnings(partial(_departure, left), tasks, own[0].n_jobs)
    return {fit.quantile: fit for fit in found}


def _departure(left: Training, settings: Settings) -> Fit:
    """Unless the user gave its levels, they are raised while it bends to so many rows that its share would be off."""
    fit, quantile = fit_multiscale(settings, left), settings.quantile
    if not settings.params.get(STIFFENS) or not fit.has_intercept:
        return fit
    tail = tail_share(fit.loss)
    allowed = max(min(ALLOWED_MISS, ALLOWED_OF_TAIL * tail), np.sqrt(tail * (1 - tail) / effective_rows(left)) / 2)
    for _ in range(MOST_STIFFENINGS):
        miss = (quantile - left_out_share(fit)) * np.sign(quantile - 0.5)
        if miss <= allowed or not (fit.functions or fit.source.settings.ridge):
            break
        factor = float(np.clip((miss / allowed) ** 2, *STIFFENING))  # degrees of freedom go as about a level's root
        stiffer = fit_multiscale(replace(fit.source.settings.changed(**_scaled(fit, factor)), quiet=True), left)
        fit = replace(stiffer, known=fit.known, details=fit.details)  # what tuning found still holds
    return fit


def _scaled(fit: Fit, factor: float) -> dict[str, Any]:
    return {"levels": scaled(fit.levels, factor), RIDGE: factor * fit.source.settings.ridge}


def _moved(tuned: Fit, quantile: float) -> dict[str, Any]:
    """Its levels, for another quantile."""
    return _scaled(tuned, _usual_level(quantile) / _usual_level(tuned.quantile))


def _usual_level(quantile: float) -> float:
    """Where the spread of normal noise differs, a departure goes as the quantile z of that law. A level is the variance
    of the loss's slope, over the density at z and the departure's variance."""
    z = max(abs(stats.norm.ppf(quantile)), NEAREST)
    return float(quantile * (1 - quantile) / (stats.norm.pdf(z) * z**2))


def _tested(classes: dict[str, str], tests: dict[str, Any], significance: float) -> list[str]:
    """Two stages are two chances to pass, so an effect varies only if it does by the test of both."""
    p_values = dict(zip(tests["effects"], tests["p_value"], strict=True))
    failing = [name for name, kind in classes.items() if kind == "varying" and p_values[name] > significance]
    return list((classes | dict.fromkeys(failing, "constant")).values())


def _sum(median: Fit, departure: Fit, structure: Sequence[str]) -> Fit:
    levels = StagedLevels(median.levels, departure.levels, departure.source.settings.ridge, structure)
    return staged(median, departure, levels.as_given(median.names), structure)
