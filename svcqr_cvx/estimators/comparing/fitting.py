"""Fitting one model on each fold, with its warnings gathered."""

import re
import time
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from tqdm import tqdm

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import warn_user
from svcqr_cvx.estimators.comparing.entrants import Outline, blamed
from svcqr_cvx.estimators.comparing.rows import Contest, take_rows
from svcqr_cvx.io.table import Table
from svcqr_cvx.model.losses.dispersed import Dispersed
from svcqr_cvx.results.outside import START
from svcqr_cvx.tuning.folds import Split
from svcqr_cvx.tuning.parallel import parallel_map_with_warnings


class Forecast(NamedTuple):
    """One model's result on one fold.

    Attributes
    ----------
    predictions : on the scale of the response, with a column for each quantile. Under trials they count successes.
    shape : the parameter of its family, if that has one
    """

    predictions: Array
    shape: float | None
    seconds: float


class Entrant(ABC):
    """A model with the rows in the form that it takes."""

    @abstractmethod
    def fit(self, train: Array) -> Any:
        """A copy of the model, fitted to these rows."""

    @abstractmethod
    def predict(self, fitted: Any, test: Array) -> Array: ...

    def shape(self, fitted: Any) -> float | None:
        return None


@dataclass(eq=False)
class OwnEntrant(Entrant):
    """One of our estimators, or a search over one. It predicts the quantiles at the positions ``scored``."""

    model: Any
    data: Any
    y: Array
    weights: Array | None
    trials: Array
    is_logged: bool
    scored: list[int]

    @classmethod
    def of(cls, name: Any, model: Any, contest: Contest, scored: list[int]) -> "OwnEntrant":
        outline, is_logged = contest.outlines[name], name in contest.logged
        with blamed(name):
            data = _without_taken(contest, outline)
        y = np.log(contest.y) if is_logged else contest.y
        weights = contest.weights if contest.is_weighted else None
        return cls(model, data, y, weights, contest.trials_of(outline), is_logged, scored)

    def fit(self, train: Array) -> Any:
        options = {} if self.weights is None else {"sample_weight": self.weights[train]}
        return clone(self.model).fit(take_rows(self.data, train), self.y[train], **options)

    def predict(self, fitted: Any, test: Array) -> Array:
        found = fitted.predict(take_rows(self.data, test)).reshape(len(test), -1)[:, self.scored]
        return np.exp(found) if self.is_logged else found * self.trials[test, None]

    def shape(self, fitted: Any) -> float | None:
        loss = getattr(fitted, "best_estimator_", fitted)._fits.first.loss
        return loss.shape if isinstance(loss, Dispersed) else None


def _without_taken(contest: Contest, outline: Outline) -> Any:
    """A model without a formula, or with a dot in it, would take the response and the weights for covariates."""
    table = contest.table
    if outline.estimator._layout(table, [])[1].terms == outline.formula.terms:
        return contest.data
    if not table.has_names:
        raise ValueError("The columns of data have no names. Give y, the weights and the groups as values beside it.")
    spare = set(contest.taken) - set(outline.columns)
    data = contest.data.drop(columns=[label for label in contest.data.columns if str(label) in spare])
    if Outline.of(outline.estimator, Table(data), []).roles != outline.roles:
        raise ValueError("It gives columns by position, and those move when the response is taken out. Name them.")
    return data


def forecasts(name: Any, entrant: Entrant, splits: list[Split], n_jobs: int | None, progress: tqdm) -> list[Forecast]:
    """One for each fold.

    Python keeps one record of warnings for all threads. So it is opened here, around all the folds of one model, and
    whatever any thread adds to it is that model's.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", START)
        work = partial(_forecast, name, entrant)
        found = parallel_map_with_warnings(work, list(enumerate(splits, 1)), n_jobs, progress)
    _warn_once(name, caught)
    return found


def _forecast(name: Any, entrant: Entrant, task: tuple[int, Split]) -> Forecast:
    number, (train, test) = task
    start = time.perf_counter()
    with blamed(name, f" on fold {number}"):
        fitted = entrant.fit(train)
        predictions = entrant.predict(fitted, test)
        if not np.isfinite(predictions).all():
            raise ValueError("Some of its predictions are NaN or infinite.")
    return Forecast(predictions, entrant.shape(fitted), time.perf_counter() - start)


def _warn_once(name: Any, caught: list[warnings.WarningMessage]) -> None:
    """Messages that differ only in their numbers are the same warning from several folds."""
    distinct = dict[str, warnings.WarningMessage]()
    for each in sorted(caught, key=lambda each: str(each.message)):
        distinct.setdefault(re.sub(r"-?\b\d[\d.,]*(e[-+]?\d+)?", "", str(each.message)), each)
    for each in distinct.values():
        warn_user(f"The model {name!r}: {each.message}", each.category)
