"""The scikit-learn face that every estimator shares: fitting and predicting."""

import warnings
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_flag
from svcqr_cvx.estimators.layout import Roles, formula_of, roles_of, with_call_columns
from svcqr_cvx.estimators.output import OutputMethods
from svcqr_cvx.estimators.uncertainty import UncertaintyMethods
from svcqr_cvx.io.fill_values import fill_warnings
from svcqr_cvx.io.formula import Formula
from svcqr_cvx.io.labels import twin_warnings
from svcqr_cvx.io.responses import read_response, read_trials, response_of, with_responses
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Training
from svcqr_cvx.io.weights import doubt_about, read_weights
from svcqr_cvx.linalg.threads import serial_blas, threads
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.results.fit import Fit
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.solving import check_solver_options
from svcqr_cvx.tuning.losses import paired_loss
from svcqr_cvx.tuning.parallel import thread_count


class CertifiedRegressor(RegressorMixin, UncertaintyMethods, OutputMethods):
    """A subclass stores its parameters and names its ``_method``."""

    _result: ClassVar[type[Fit]] = Fit
    _roles: ClassVar[tuple[str, ...]] = ()
    """The parameters that name columns which are not covariates. Effects vary over the first, such as ``coords``."""
    formula: str | None
    cluster: Any = None
    offset: Any = None
    trials: Any = None
    fit_intercept: bool = True
    weighting: str = "auto"

    @classmethod
    def from_formula(cls, formula: str, **params: Any) -> Self:
        """An estimator whose ``fit(data)`` takes response and covariates from a formula.

        ``"log(price) ~ baths + C(wall) + vary(age)"`` gives ``baths`` a constant effect, ``wall`` one for each level,
        and ``age`` one that may vary. ``s(age)`` is a smooth curve, ``re(district)`` a random intercept for each
        district, ``offset(log(births))`` a known part of the fit, and ``- 1`` removes the intercept.

        Parameters
        ----------
        formula : str
            The response, a tilde and the terms. It is interpreted, and never run as Python.
        **params
            Any other parameters of the class, such as ``coords`` or ``quantile``.

        Returns
        -------
        estimator
            A new estimator, which is not yet fitted.
        """
        return cls(formula=formula, **params)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Tune whatever was left open, solve, and certify.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame, array or sparse matrix
            The covariates, with any columns that the parameters or the formula name. Text and category columns become
            indicators of their levels.
        y : array of shape (n_samples,), optional
            The response. With a formula it may be left out. If given, it holds the values of the formula's left-hand
            side.
        sample_weight : array of shape (n_samples,), or the name of a column of X, optional
            Multiplies each row's loss. Rows of weight zero are dropped. See ``weighting`` for what else it means.

        Returns
        -------
        estimator
            This estimator, with its fitted attributes set.
        """
        settings = self._settings()
        check_solver_options(settings.solver, settings.tol, settings.max_iter)
        check_flag("standardize", settings.standardize)
        if not len(given := Table(X)):
            raise ValueError("X has no rows.")
        weights = read_weights(given, sample_weight)
        roles, formula = self._layout(given, [sample_weight] if isinstance(sample_weight, str) else [])
        if not formula.has_intercept:
            if not formula.terms and (formula.calls or "terms" not in settings.params):
                raise ValueError("A model without an intercept needs at least one covariate.")
            settings = settings.changed(varying_intercept=False)
        if isinstance(cv := settings.params.get("cv"), Iterator):
            settings = settings.changed(cv=self._listed_splits(cv))
        with serial_blas(), threads(thread_count(settings.options.n_jobs)):
            y = response_of(given, formula.response, y, type(self).__name__, loss := paired_loss(settings))
            data = Training.read(
                given, with_call_columns(roles, formula), formula, y, weights, settings.weighting, loss
            )
            if roles.get("cluster") and (count := len(np.unique(data.numbered("cluster")))) < 5:
                raise ValueError(f"cluster needs at least 5 distinct values to show what rows share; got {count}.")
            doubts = *fill_warnings(data), *twin_warnings(data), doubt_about(data.weights, settings.weighting)
            for message in filter(None, doubts):
                warnings.warn(message, UserWarning, stacklevel=2)
            fits = Fits.of(settings, data)
        return self._keep(fits.drawn_on(X) if given.geometry else fits)

    def _listed_splits(self, cv: Iterator[Any]) -> list[Any]:
        """A generator runs only once, and a later fit needs its splits again."""
        if vars(self).get("_splits", (None,))[0] is not cv:
            self._splits = cv, list(cv)
        return self._splits[1]

    def predict(self, X: Any, *, link: bool = False) -> Array:
        """The fitted quantile or mean of each row, on the scale of the response (after a formula's transform).

        For counts that is the expected count at the row's offset, and for the binomial loss a probability.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame, array or sparse matrix
            The rows to predict, with the columns that the fit used. The response is not needed.
        link : bool
            Whether to give the linear predictor instead: the log of an expected count, or the log odds.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_quantiles)
            The predictions. For a list of quantiles there is a column for each. Every row is sorted, so they never
            cross.
        """
        fits, link = self._fits, check_flag("link", link)
        if not len(table := self._new_rows(X)):
            return np.empty((0, len(fits.each)) if fits.listed else 0)
        with serial_blas():
            places, covariates, offset = self._encoded(table)
            found = [fit.predict(places, covariates) + offset for fit in fits.each]
        if fits.listed:
            return np.sort(np.column_stack(found), axis=1)
        return found[0] if link else fits.first.loss.mean(found[0])

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the mean of the model's own loss, so that higher is better.

        A smoothed loss is scored as the check loss that it stands for, so that bandwidths can be compared. For counts
        and shares the loss is half the deviance.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame, array or sparse matrix
            The rows on which to judge the fit, with the columns that it used.
        y : array of shape (n_samples,), optional
            Their responses. With a formula they are by default taken from ``X``.
        sample_weight : array of shape (n_samples,), or the name of a column of X, optional
            The weight of each row in the mean. By default all are equal.

        Returns
        -------
        float
            Minus the weighted mean loss, averaged over the quantiles if there are several. It is not R².
        """
        fits, table, loss = self._fits, self._new_rows(X), self._fits.first.loss
        response = read_response(table, fits.schema.response if y is None else y, type(self).__name__, loss)
        weights, found = read_weights(table, sample_weight), self.predict(X, link=True)
        if isinstance(loss, Paired):
            loss = with_responses(loss, table, response, read_trials(table, fits.schema.roles.get("trials", [])))
            return -float(np.average(loss.value(loss.anchor - found), weights=weights))
        pairs = zip(fits.each, found.reshape(len(table), -1).T, strict=True)
        losses = [fit.loss.judge.value(response - predictions) for fit, predictions in pairs]
        return -float(np.average(np.mean(losses, axis=0), weights=weights))

    def coef_at(self, points: Any) -> pd.DataFrame:
        """Every effect at each point: one row per point, one column per effect.

        Parameters
        ----------
        points : DataFrame or array
            Coordinates, times or values of the covariates, whichever the effects vary over; or rows like those of X. A
            formula's ``s()`` and ``re()`` get columns too, if the points have theirs.

        Returns
        -------
        DataFrame
            The effects in the user's units. The intercept is that where all covariates are zero. For several quantiles,
            the quantile is the outer label of the columns.

        Raises
        ------
        ValueError
            If the model has nothing that an effect could vary over. Its effects are then in ``coef_``.
        """
        fits, (places, index) = self._fits, self._points(points)
        with serial_blas():
            return fits.stacked([fit.effects(places, index) for fit in fits.each], 1)

    def _layout(self, table: Table, taken: list[str]) -> tuple[Roles, Formula]:
        """The columns named by each role, and the formula: by default, every other column that is not ``taken``."""
        roles = roles_of(params := self.get_params(deep=False), self._roles, table)
        used = [name for names in (*roles.values(), taken) for name in names]
        return roles, formula_of(params, table, used, self._method.calls)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.string = True
        tags.regressor_tags.poor_score = True  # scikit-learn's checks take score() for R², and ours is minus a loss
        return tags
