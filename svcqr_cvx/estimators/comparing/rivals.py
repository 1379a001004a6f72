"""Estimators of other libraries, and the columns and the response that they are given."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import warn_user
from svcqr_cvx.estimators.comparing.entrants import blamed, searched
from svcqr_cvx.estimators.comparing.fitting import Entrant
from svcqr_cvx.estimators.comparing.rows import Contest, take_rows
from svcqr_cvx.io.encoding import Encoder
from svcqr_cvx.io.factors import Factor
from svcqr_cvx.io.formula import Formula
from svcqr_cvx.io.responses import offset_of
from svcqr_cvx.io.table import as_dates, is_categorical
from svcqr_cvx.model.losses.dispersed import TweedieLoss


class Exposure(NamedTuple):
    """How a rival gets an offset or trials: it fits (y − shift) / size, and each row weighs its ``precision``."""

    shift: Array
    size: Array
    precision: Array

    @classmethod
    def of(cls, contest: Contest) -> "Exposure":
        """That of the first of our models which has either."""
        zeros, ones = np.zeros_like(contest.y), np.ones_like(contest.y)
        for name, outline in contest.outlines.items():
            loss = outline.losses[0]
            link = getattr(loss, "link", "identity")
            if outline.roles.get("trials"):
                trials = contest.trials_of(outline)
                return cls(zeros, trials, trials / trials.mean())
            if not outline.formula.offsets or link == "logit" or name in contest.logged:
                continue
            offset = offset_of(contest.table, outline.formula.offsets)
            if link == "identity":
                return cls(offset, ones, ones)
            size = np.exp(offset)
            precision = size ** (2 - loss.shape) if isinstance(loss, TweedieLoss) else size
            return cls(zeros, size, precision / precision.mean())
        return cls(zeros, ones, ones)


@dataclass(eq=False)
class RivalEntrant(Entrant):
    """``weights`` holds their values under the name by which its ``fit`` takes them, or nothing."""

    model: Any
    data: Any
    target: Array
    weights: dict[str, Array]
    exposure: Exposure

    @classmethod
    def of(cls, name: Any, model: Any, contest: Contest) -> "RivalEntrant":
        exposure = Exposure.of(contest)
        if classifies(model):
            _check_classifier(name, model, contest.y)
            ones = np.ones_like(contest.y)
            exposure = Exposure(0 * ones, ones, ones)
        with blamed(name):
            data = _as_they_are(contest) if _has_pipeline(model) else _encoded(contest)
        weights = contest.weights * exposure.precision
        keyword = _weight_keyword(model)
        if np.ptp(weights) and not keyword:
            warn_user(f"The model {name!r} takes no sample_weight, so it is fitted as if all rows weighed the same.")
        options = {keyword: weights} if keyword and (weights != 1).any() else {}
        return cls(model, data, (contest.y - exposure.shift) / exposure.size, options, exposure)

    def fit(self, train: Array) -> Any:
        options = {keyword: weights[train] for keyword, weights in self.weights.items()}
        return clone(self.model).fit(take_rows(self.data, train), self.target[train], **options)

    def predict(self, fitted: Any, test: Array) -> Array:
        rows = take_rows(self.data, test)
        if classifies(fitted):
            found = np.asarray(fitted.predict_proba(rows)) @ (np.asarray(fitted.classes_) == 1)
        else:
            found = np.asarray(fitted.predict(rows), dtype=float)
        if found.size != len(test):
            raise ValueError(f"It must predict one number for each of {len(test)} rows; got the shape {found.shape}.")
        return (self.exposure.shift[test] + self.exposure.size[test] * found.ravel())[:, None]


def classifies(model: Any) -> bool:
    return isinstance(model, BaseEstimator) and is_classifier(model)


def stated_quantile(model: Any) -> float | None:
    """The quantile that a rival's parameters say it fits, as those of scikit-learn, LightGBM and XGBoost do."""
    while (inner := _inner(model)) is not None:
        model = inner
    params = model.get_params(deep=False)
    aims = [str(params[key]) for key in ("loss", "objective", "strategy") if key in params]
    if aims and not any("quantile" in aim for aim in aims):
        return None
    keys = ("quantile", "quantile_alpha", "alpha") if aims else ("quantile",)
    return next((params[key] for key in keys if isinstance(params.get(key), float)), None)


def strict_factors(model: Any, contest: Contest) -> list[Factor]:
    """The columns of text of a pipeline whose encoder refuses new levels."""
    values = [value for key, value in model.get_params().items() if key.endswith("__handle_unknown")]
    if "error" not in values:
        return []
    return [Factor(name) for name in _columns(contest) if is_categorical(as_dates(contest.table.column(name)))]


def _check_classifier(name: Any, model: Any, y: Array) -> None:
    if not np.isin(y, (0, 1)).all():
        raise ValueError(f"The model {name!r} is a classifier, but the response is not yes or no. Use a regressor.")
    if not hasattr(model, "predict_proba"):
        raise ValueError(f"The classifier {name!r} has no predict_proba. Wrap it in a CalibratedClassifierCV.")


def _inner(model: Any) -> Any:
    """The estimator to which a wrapper hands its rows, or None."""
    if isinstance(model, Pipeline):
        return model.steps[-1][1]
    if isinstance(model, TransformedTargetRegressor):
        return model.regressor
    return None if searched(model) is model else searched(model)


def _has_pipeline(model: Any) -> bool:
    return any(isinstance(part, Pipeline) for part in (model, *model.get_params().values()))


def _weight_keyword(model: Any) -> str | None:
    if (inner := _inner(model)) is None:
        return "sample_weight" if has_fit_parameter(model, "sample_weight") else None
    keyword = _weight_keyword(inner)
    return f"{model.steps[-1][0]}__{keyword}" if keyword and isinstance(model, Pipeline) else keyword


def _columns(contest: Contest) -> list[str]:
    """Those that our models predict from, in the table's order. Without any of ours, all that have no other use."""
    if contest.outlines:
        used = {name for outline in contest.outlines.values() for name in outline.predictors}
        # Of a response such as I(deaths / births), one column may be a predictor too.
        if used >= set(contest.responses):
            used -= set(contest.responses)
    else:
        used = set(contest.table.names) - set(contest.taken)
    return [name for name in contest.table.names if name in used]


def _as_they_are(contest: Contest) -> Any:
    table, names = contest.table, _columns(contest)
    positions = pd.Index(table.names).get_indexer(names)
    return table.data.iloc[:, positions] if isinstance(table.data, pd.DataFrame) else table.data[:, positions]


def _encoded(contest: Contest) -> Matrix:
    """Text and whatever our formulas take as labels become indicators, and dates become days."""
    table, names = contest.table, _columns(contest)
    if not names:  # our models have only an intercept
        return np.ones((len(table), 1))
    formulas = [outline.formula for outline in contest.outlines.values()]
    labelled = {name for formula in formulas for name in formula.labelled}
    labelled -= {name for formula in formulas for name in formula.valued}
    if not table.is_numeric_matrix():
        columns = {name: as_dates(table.column(name)) for name in names if name not in labelled}
        table = table.with_columns({name: column for name, column in columns.items() if column.dtype.kind == "M"})
    terms = tuple((Factor(name, as_labels=name in labelled),) for name in names)
    return Encoder.learn(table, Formula(None, terms)).transform(table)
