"""Any quantile built on the median.

A flexible fit of an outer quantile bends to the few rows beyond it, so it is noisy and lies too far in. The median
learns what all quantiles share from all the rows. Its held-out residuals are what a new row will have, and their
quantile needs only a much simpler fit.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_flag, check_quantile
from svcqr_cvx.inference.held_out import predictions_on
from svcqr_cvx.io.training import Training
from svcqr_cvx.linalg.column_space import ColumnSpace, dense
from svcqr_cvx.mixed import SIGNIFICANCE
from svcqr_cvx.model.problem import Problem
from svcqr_cvx.model.solution import Solution
from svcqr_cvx.results.fit import IS_DEPARTURE, Fit, Source
from svcqr_cvx.results.staged import VERDICTS_AT, StagedFit
from svcqr_cvx.terms.legend import with_median
from svcqr_cvx.terms.scaling import Scaling
from svcqr_cvx.tuning.folds import Split, random_folds
from svcqr_cvx.tuning.losses import heaps_of
from svcqr_cvx.tuning.settings import Settings

N_FOLDS = 8
"""A refit then has seven eighths of the rows, and its residuals are within a few percent of a new row's."""
FEWEST_ROWS, ROWS_PER_EFFECT = 40, 3
"""With fewer, a refit says little of the fit, and the mixed model can judge no quantile but the median."""
UNSEEN = 1e-6
"""A row is new to a fold if more than this share of its standardised covariates lies outside their span there."""


def wants_stages(own: Sequence[Settings]) -> bool:
    """``own`` has the settings of each quantile."""
    first = own[0]
    has_quantile = isinstance(first.loss, str) and first.loss in ("check", "smoothed")
    return check_flag("staged", first.staged) and has_quantile and any(check_quantile(s.quantile) != 0.5 for s in own)


def suit_stages(data: Training) -> bool:
    """A quantile within a heap of tied responses is exactly their value, which a sum of two fits would miss."""
    fewest = max(FEWEST_ROWS, ROWS_PER_EFFECT * len(data.schema.effect_names))
    return data.observations.distinct.max() + 1 >= fewest and not len(heaps_of(data.y, data.weights))


def at_median(settings: Settings, **changes: Any) -> Settings:
    params = {name: value for name, value in settings.params.items() if name != "position"}
    return Settings(params | {"quantile": 0.5, **changes})


def left_by(median: Fit) -> Training:
    """Its rows, with their residuals from refits without them as the response.

    Folds do not keep clusters whole. The departure would else learn again what the median knows of each.
    """
    data = median.source.data
    distinct = data.observations.distinct
    splits = random_folds(distinct, N_FOLDS, 0)  # the same for every seed, so that levels repeat a fit
    predictions = predictions_on(median, splits)
    if len(unseen := _unseen(data, splits)):
        own = data.take(unseen)
        predictions[unseen] = median.predict(own.places, own.covariates)
    first = np.unique(distinct, return_index=True)[1]
    return replace(data, y=(data.y - predictions)[first][distinct])  # copies stay equal to the last digit


def _unseen(data: Training, splits: Sequence[Split]) -> Array:
    """The rows whose constant effects a refit cannot know, such as those of a level that lies in one fold. Both stages
    would hold that effect if they were held out."""
    scaling = Scaling.learn(data.covariates, data.weights, may_centre=data.schema.has_intercept)
    x, found = data.with_intercept(scaling.apply(dense(data.covariates))), []
    for train, test in splits:
        space = ColumnSpace(x[train])
        span, rows = np.linalg.qr(space.whitener * space.norms[:, None])[0], x[test] / space.norms
        outside = np.linalg.norm(rows - rows @ span @ span.T, axis=1)
        found.append(test[outside > UNSEEN * np.linalg.norm(rows, axis=1)])
    return np.sort(np.concatenate(found))


def staged(median: Fit, departure: Fit, levels: Mapping[str, Any], structure: Sequence[str] | None = None) -> StagedFit:
    first, second = median.source, departure.source
    legend = partial(with_median, second.legend, median)
    source = Stages(first.data, second.settings, median, departure, functions=first.functions, legend=legend)
    marks = {IS_DEPARTURE: True, VERDICTS_AT: second.settings.params.get("significance", SIGNIFICANCE)}
    return StagedFit.of(median, replace(departure, details={**departure.details, **marks}), levels, structure, source)


@dataclass(frozen=True, eq=False)
class Stages(Source):
    """The source of a staged fit."""

    median: Fit
    departure: Fit

    @cached_property
    def problem(self) -> Problem:
        """The departure's, as a copy that gets a legend of its own."""
        problem = copy.copy(self.departure.source.problem)
        problem.legend = None
        return problem

    @property
    def solution(self) -> Solution:
        return self.departure.source.solution

    def reweighted(self, fit: StagedFit, multipliers: Array) -> Fit:
        """The residuals move with the median, and are not held out again."""
        places, covariates, second = self.data.places, self.data.covariates, self.departure.source
        median = self.median.source.reweighted(self.median, multipliers)
        shift = median.predict(places, covariates) - self.median.predict(places, covariates)
        moved = replace(second, problem=second.problem.with_response(second.problem.y - shift))
        return staged(median, moved.reweighted(self.departure, multipliers), fit.levels, fit.structure)

    def refit(self, data: Training, **changes: Any) -> Fit:
        median = self.median.source.refit(data)
        return staged(median, self.departure.source.refit(left_by(median), **changes), {})
