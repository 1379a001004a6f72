"""The scikit-learn face of a fitted result, which every estimator shares. Its methods hand the work on."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import check_flag, check_quantile
from svcqr_cvx.estimators.layout import Roles, formula_of, roles_of, with_response_name
from svcqr_cvx.estimators.spread import fit_with_spread
from svcqr_cvx.evidence.limits import FEWEST_CLUSTERS
from svcqr_cvx.inference import kept_draws
from svcqr_cvx.inference.across_quantiles import quantile_tests
from svcqr_cvx.inference.bands import Bands, bands
from svcqr_cvx.inference.conformal import prediction_interval
from svcqr_cvx.inference.diagnostics import diagnostics
from svcqr_cvx.inference.errors import caveat_of, covariance, required_errors
from svcqr_cvx.inference.predictions import Predictions
from svcqr_cvx.inference.residual_kinds import labelled_residuals
from svcqr_cvx.inference.variation import variation_tests
from svcqr_cvx.io.archive import write_archive
from svcqr_cvx.io.files import check_new_file
from svcqr_cvx.io.fill_values import fill_warnings
from svcqr_cvx.io.formula import Formula
from svcqr_cvx.io.labels import date_warnings, twin_warnings
from svcqr_cvx.io.responses import offset_of, read_response, read_trials, response_of, with_responses
from svcqr_cvx.io.table import Table
from svcqr_cvx.io.training import Places, Training
from svcqr_cvx.io.weights import read_weights
from svcqr_cvx.linalg.threads import serial_blas, threads
from svcqr_cvx.model.losses.dispersed import Dispersed
from svcqr_cvx.model.losses.families import Family
from svcqr_cvx.model.losses.paired import Paired
from svcqr_cvx.report.checking import ModelCheck, check, keep_checks
from svcqr_cvx.report.html import report
from svcqr_cvx.report.plots import plot
from svcqr_cvx.report.summary import Summary, summarise
from svcqr_cvx.results.fit import LIMITS, Fit, Method
from svcqr_cvx.results.outside import warn_of_outsiders, with_record
from svcqr_cvx.results.quantiles import Fits
from svcqr_cvx.solving import check_solver_options
from svcqr_cvx.terms.saving import export_param
from svcqr_cvx.tuning.losses import paired_loss
from svcqr_cvx.tuning.parallel import thread_count
from svcqr_cvx.tuning.settings import Options, Settings


class CertifiedRegressor(RegressorMixin, BaseEstimator):
    """A subclass stores its parameters and names its ``_method``. All that it learns is in ``_fitted``."""

    _method: ClassVar[Method]
    _result: ClassVar[type[Fit]] = Fit
    _roles: ClassVar[tuple[str, ...]] = ()
    """The parameters that name columns which are not covariates. Effects vary over the first, such as ``coords``."""
    formula: str | None
    cluster: Any = None
    offset: Any = None
    trials: Any = None
    fit_intercept: bool = True
    weighting: str = "auto"
    intercept_: Any

    @classmethod
    def from_formula(cls, formula: str, **params: Any) -> Self:
        """An estimator whose ``fit(data)`` takes response and covariates from a formula.

        ``"log(price) ~ baths + C(wall) + vary(age)"`` gives ``baths`` a constant effect, ``wall`` one for each level,
        and ``age`` one that may vary. ``s(age)`` is a smooth curve, ``s(age, area)`` a smooth surface, and
        ``s(age, by=wall)`` a curve for each level. ``re(district)`` is a random intercept for each district, and
        ``re(district, slope=age)`` adds a slope. ``offset(log(births))`` is a known part of the fit, and ``- 1``
        removes the intercept.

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
        X : DataFrame (pandas, GeoPandas, polars or Arrow), array or sparse matrix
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
        given, roles, formula = self._laid_out(X, [sample_weight] if isinstance(sample_weight, str) else [])
        weights = read_weights(given, sample_weight)
        formula = with_response_name(formula, given, y)
        if not formula.has_intercept:
            if not formula.terms and (formula.calls or "terms" not in settings.params):
                raise ValueError("A model without an intercept needs at least one covariate.")
            settings = settings.changed(varying_intercept=False)
        if isinstance(cv := settings.params.get("cv"), Iterator):
            settings = settings.changed(cv=self._listed_splits(cv))
        with serial_blas(), threads(thread_count(settings.options.n_jobs)):
            y = response_of(given, formula.response, y, type(self).__name__, loss := paired_loss(settings))
            data = Training.read(given, roles, formula, y, weights, settings.weighting, loss)
            if roles.get("cluster") and (count := len(np.unique(data.numbered("cluster")))) < FEWEST_CLUSTERS:
                raise ValueError(
                    f"cluster needs at least {FEWEST_CLUSTERS} distinct values to show what rows share; got {count}."
                )
            doubt = data.weighting.doubt_about(data.weights, settings.weighting)
            doubts = *fill_warnings(data), *twin_warnings(data), *date_warnings(data), doubt
            for message in filter(None, doubts):
                warnings.warn(message, UserWarning, stacklevel=2)
            data = reshape(settings, data) if (reshape := self._method.reshape) else data
            fits = with_record((fit_with_spread if isinstance(loss, Dispersed) else Fits.of)(settings, data))
        return self._keep(fits.drawn_on(X) if given.geometry else fits)

    def _laid_out(self, X: Any, taken: list[str]) -> tuple[Table, Roles, Formula]:
        if not len(table := Table(X)):
            raise ValueError("X has no rows.")
        try:
            return table, *self._layout(table, taken)
        except ValueError:
            if table.has_names and not isinstance(X, pd.DataFrame):  # other libraries' columns also go by x0, x1 …
                with contextlib.suppress(ValueError):
                    return (unnamed := Table(np.asarray(X))), *self._layout(unnamed, taken)
            raise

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
        X : DataFrame (pandas, GeoPandas, polars or Arrow), array or sparse matrix
            The rows to predict, with the columns that the fit used. The response is not needed. A warning counts
            the rows that lie outside what the fit has seen.
        link : bool
            Whether to give the linear predictor instead: the log of an expected count, or the log odds.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_quantiles)
            The predictions. For a list of quantiles there is a column for each. Every row is sorted, so they never
            cross.
        """
        return self._predicted(self._new_rows(X), check_flag("link", link))

    def _predicted(self, table: Table, link: bool) -> Array:
        fits = self._fits
        if not len(table):
            return np.empty((0, len(fits.each)) if fits.listed else 0)
        with serial_blas():
            places, covariates, offset = self._encoded(table)
            found = [own + offset for own in fits.predict(places, covariates)]
        if fits.listed:
            return np.sort(np.column_stack(found), axis=1)
        return found[0] if link else fits.first.loss.mean(found[0])

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the mean of the model's own loss, so that higher is better.

        A smoothed loss is scored as the check loss that it stands for, so that bandwidths can be compared. For counts
        and shares the loss is half the deviance. Deviances at different values of a family's parameter cannot be
        compared, so for the negative binomial and Tweedie the score is the mean log likelihood.

        Parameters
        ----------
        X : DataFrame (pandas, GeoPandas, polars or Arrow), array or sparse matrix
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
        weights, found = read_weights(table, sample_weight), self._predicted(table, link=True)
        if isinstance(loss, Paired):
            loss = with_responses(loss, table, response, read_trials(table, fits.schema.roles.get("trials", [])))
            is_unexposed = np.isneginf(found)
            eta = np.where(is_unexposed, loss.anchor, found)
            if isinstance(loss, Dispersed) and loss.shape_name:
                losses = -loss.log_likelihood(eta, weights)
            else:
                losses = loss.value(loss.anchor - eta)
            losses[is_unexposed] = np.where(response[is_unexposed] * weights[is_unexposed] > 0, np.inf, 0.0)
            return -float(np.average(losses, weights=weights))
        pairs = zip(fits.each, found.reshape(len(table), -1).T, strict=True)
        each = [fit.loss.judge.value(response - predictions) for fit, predictions in pairs]
        return -float(np.average(np.mean(each, axis=0), weights=weights))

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

    def standard_errors(
        self, errors: str | None = None, level: float = 0.95, n_boot: int | None = None
    ) -> pd.DataFrame:
        """The estimate, standard error, p-value and interval of each constant effect, or of a varying one's mean.

        Parameters
        ----------
        errors : str, optional
            How to work out the errors: one of the methods in the estimator's notes. By default it is the first that
            holds for the fit.
        level : float
            The confidence level of the intervals.
        n_boot : int, optional
            The number of draws of a bootstrap, at least 10. By default it is 100, or as many as last time.

        Returns
        -------
        DataFrame
            A row for each effect that has an error, with the columns ``estimate``, ``std_error``, ``p_value``,
            ``lower`` and ``upper``. For several quantiles, the quantile is the outer label of the rows.

        Raises
        ------
        ValueError
            If the data allow no errors. The message says why.
        """
        fits = self._fits
        found = [required_errors(fit, errors, n_boot) for fit in fits.each]
        for fit, each in zip(fits.each, found, strict=True):
            if fit.quantile != 0.5 and (caveat := caveat_of(each, fit)):
                warnings.warn(caveat, UserWarning, stacklevel=2)
        return fits.stacked([each.table(fits.first.names, level) for each in found], 0)

    def covariance(self, method: str | None = None, n_boot: int | None = None) -> pd.DataFrame:
        """The covariance of the estimates in :meth:`standard_errors`, whose squared errors are its diagonal.

        Parameters
        ----------
        method : str, optional
            One of the values of ``errors`` in :meth:`standard_errors`, with the same default.
        n_boot : int, optional
            The number of draws of a bootstrap, at least 10. By default it is 100, or as many as last time.

        Returns
        -------
        DataFrame
            A row and a column for each effect that has an error. For several quantiles, each one's matrix stands below
            the last, with the quantile as the outer label of the rows.

        Raises
        ------
        ValueError
            If the data allow no errors. The message says why.
        """
        return self._fits.stacked([covariance(fit, method, n_boot) for fit in self._fits.each], 0)

    def bands(
        self,
        points: Any = None,
        level: float = 0.95,
        n_boot: int | None = None,
        *,
        method: str | None = None,
        simultaneous: bool = False,
    ) -> Bands:
        """Bands for the varying effects that allow for the bias of smoothing, with errors and p-values at each point.

        Parameters
        ----------
        points : DataFrame or array, optional
            Where to give the bands, in any form that :meth:`coef_at` takes. By default they are the fit's own places,
            such as its sites.
        level : float
            The share of the time that a band should hold the true effect.
        n_boot : int, optional
            The number of draws of a bootstrap, at least 10. By default it is 100, or as many as last time.
        method : {"posterior", "bootstrap"}, optional
            How the bands are made. By default they come from the posterior of a mixed model, wherever the data allow
            it. The bootstrap shows variance, and not bias.
        simultaneous : bool
            Make each band hold its effect at all of the points at once, and not at each point on average. This needs
            the posterior.

        Returns
        -------
        Bands
            The frames ``estimate``, ``lower``, ``upper``, ``std_error``, ``p_value``, ``adjusted_p_value`` and
            ``significant``, and a ``note`` on any limits.
        """
        fits = self._fits
        asked = None if points is None and fits.first.places else self._points(points)
        each = [bands(fit, asked, level, n_boot, method, simultaneous) for fit in fits.each]
        frames = {name: fits.stacked([own.frames[name] for own in each], 1) for name in each[0].frames}
        return Bands.of(frames, " ".join(dict.fromkeys(own.note for own in each if own.note)))

    def predict_bands(self, X: Any, level: float = 0.95, *, link: bool = False) -> pd.DataFrame:
        """The doubt about each row's fitted mean or quantile. For that about a new response, see `predict_interval`.

        Parameters
        ----------
        X : DataFrame (pandas, GeoPandas, polars or Arrow), array or sparse matrix
            The rows to predict, with the columns that the fit used.
        level : float
            The share of the time that a band should hold the true mean or quantile, on average over the rows.
        link : bool
            Whether to give all of it on the scale of the linear predictor.

        Returns
        -------
        DataFrame
            A row for each row, with the ``estimate`` of :meth:`predict`, its root mean square error ``std_error``, and
            the ``lower`` and ``upper`` ends of its band. For several quantiles, the quantile is the outer label of the
            columns.

        Raises
        ------
        ValueError
            If the data allow no bands, or if the fit was saved without ``keep_draws``.
        """
        with serial_blas():
            return self._predictions(X).bands(check_quantile(level, "level"), check_flag("link", link))

    def draws(self, X: Any, n: int = 1000, *, link: bool = False, random_state: int | None = 0) -> Array:
        """Joint draws from the posterior of the rows' fitted means or quantiles.

        ``(draws > 0.2).mean(axis=0)`` is each row's chance of exceeding 0.2, and the quantiles of ``draws.sum(axis=1)``
        give an interval for the rows' total.

        Parameters
        ----------
        X : DataFrame (pandas, GeoPandas, polars or Arrow), array or sparse matrix
            The rows to predict, with the columns that the fit used.
        n : int
            The number of draws, at most 100,000.
        link : bool
            Whether to draw the linear predictor instead.
        random_state : int, optional
            The seed of the draws.

        Returns
        -------
        array of shape (n, n_samples) or (n, n_samples, n_quantiles)
            A draw in each row. Several quantiles are sorted within each draw.

        Raises
        ------
        ValueError
            If the data allow no draws, or if the fit was saved without ``keep_draws``.
        """
        with serial_blas():
            return self._predictions(X).draws(n, check_flag("link", link), random_state)

    def _predictions(self, X: Any) -> Predictions:
        table = self._new_rows(X)
        return Predictions(self._fits, table, *self._encoded(table))

    def predict_interval(self, X: Any, coverage: float = 0.9) -> Array:
        """An interval for each row, in which a new response falls with probability ``coverage``.

        A model of a quantile is refitted at the two outer quantiles, and the interval between them is widened or
        narrowed until it covers that share of held-out rows. The first call for a coverage takes twelve such fits.
        Under other losses the interval is set around the prediction, and calibrated in the same way. Under the binomial
        loss it is that of the share of successes among the row's ``trials``.

        Parameters
        ----------
        X : DataFrame (pandas, GeoPandas, polars or Arrow), array or sparse matrix
            The rows to predict, with the columns that the fit used.
        coverage : float
            The share of new responses that should fall inside, on average over rows like those of the fit.

        Returns
        -------
        array of shape (n_samples, 2)
            The lower and the upper end for each row.
        """
        table = self._new_rows(X)
        middle = self._fits.median or min(self._fits.each, key=lambda fit: abs(fit.quantile - 0.5))
        trials = read_trials(table, self._fits.schema.roles.get("trials", []))
        with serial_blas():
            return prediction_interval(middle, *self._encoded(table), trials, check_quantile(coverage, "coverage"))

    def quantile_tests(self, errors: str | None = None, n_boot: int | None = None) -> pd.DataFrame:
        """Test whether each effect is the same at all the quantiles of the fit. For a varying one, that is its mean.

        Parameters
        ----------
        errors : str, optional
            How to estimate the covariance between quantiles: one of those methods of :meth:`standard_errors` that give
            one. By default it is the first of them.
        n_boot : int, optional
            The number of draws of a bootstrap, at least 10. By default it is 100, or as many as last time.

        Returns
        -------
        DataFrame
            A row for each covariate that has an effect at some quantile, and the row "(all)", which tests them
            together. The columns are the F ``statistic``, the number of differences ``df``, and the ``p_value``. That
            is NaN if there are more differences than clusters or draws. Staged quantiles are compared with their median
            too. They add ``lower_change`` and ``upper_change``, from the median to the outermost tuned quantiles, with
            ``p_lower`` and ``p_upper``; ``p_varies``, for whether those changes vary over space or time; and a
            ``verdict`` in words.

        Raises
        ------
        ValueError
            If the fit has only one quantile, which is not staged, or the data allow no test.
        """
        return quantile_tests(self._fits.each, errors, n_boot)

    def variation_tests(self) -> pd.DataFrame:
        """Test whether each effect that may vary does.

        Each is tested beside the others that vary, and beside an intercept that may be rough. The test holds under
        unequal noise, heavy tails and clustered covariates. The indicators of one factor are tested together, and so
        share their row's values. P-values come from 1,999 random flips of signs, so the least is 0.0005.

        Returns
        -------
        DataFrame
            A row for each effect, with its ``statistic`` and ``p_value``, and with ``p_beyond_shape``. That is the
            p-value once the covariates may also act through curves and products, which can look like variation. The
            additive model lacks it. A multiscale fit with a ``time`` adds ``p_space``, ``p_time`` and
            ``p_interaction``. For several quantiles, the quantile is the outer label of the rows.
        """
        return self._fits.stacked([variation_tests(fit) for fit in self._fits.each], 0)

    def diagnostics(self, held_out: bool = False) -> pd.Series:
        """Measures of how well the fit describes its rows.

        Parameters
        ----------
        held_out : bool
            Whether to take each row's residual from a refit that did not see it. The fit's own residuals flatter a
            flexible model.

        Returns
        -------
        Series
            The pseudo-R², the share of rows below the fit and, where there are sites, Moran's I of the residuals with
            its p-value. Counts and shares have the deviance and the mean squared Pearson residual in place of the share
            below. For several quantiles, the quantile is the outer label.
        """
        return self._fits.stacked([pd.Series(diagnostics(fit, held_out), dtype=float) for fit in self._fits.each], 0)

    def residuals(self, kind: str | None = None) -> pd.Series | pd.DataFrame:
        """The residual of each training row. A loaded fit has the kinds that were asked for before saving.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "quantile"}, optional
            "response" is the response less its prediction, which under the binomial loss are shares. The others need a
            family, such as ``loss="poisson"``, and are in units of its dispersion. "quantile" gives randomised quantile
            residuals, which are standard normal if the model is right, and are seeded by ``random_state``. They are a
            family's default, unless its counts are not whole: then "pearson" is. Other losses have only "response".

        Returns
        -------
        Series or DataFrame
            The residuals by the labels of the rows, without those of weight zero. For a list of quantiles there is a
            column for each.

        Raises
        ------
        ValueError
            If the kind does not apply to the loss.
        """
        return labelled_residuals(self._fits, kind)

    def check(self, coords: Any = None, time: Any = None) -> ModelCheck:
        """Look for signs that the model does not suit its rows, and say what to do about them. Nothing is refitted.

        It looks for over- and underdispersion, excess zeros, residuals that bend with the fitted value, pattern that is
        left over space or time, a basis that is too small, effects that cannot be told apart, and rows of great
        influence. A check that the rows do not allow is left out.

        Parameters
        ----------
        coords : list of str, optional
            The columns of the training table over which to look for pattern in space, or "geometry". By default they
            are the model's own coordinates, if it has any.
        time : str, optional
            The column of numbers or dates over which to look for pattern in time. By default it is the model's own.

        Returns
        -------
        ModelCheck
            Print it, read its ``table`` and its ``findings``, or call its ``plot``.
        """
        return check(self._fits, coords, time)

    def summary(self, errors: str | None = None, level: float = 0.95, n_boot: int | None = None) -> Summary:
        """The class and size of each effect, with standard errors, diagnostics and the certificate.

        Parameters
        ----------
        errors : str, optional
            The method of :meth:`standard_errors`, or "none" to leave the errors out. By default it is the estimator's
            own, but no bootstrap runs unless it is named.
        level : float
            The confidence level of the intervals.
        n_boot : int, optional
            The number of draws of a bootstrap, at least 10. By default it is 100, or as many as last time.

        Returns
        -------
        Summary
            Print it, or read its ``table``. Where the data allow no errors, one of its notes says why.
        """
        return summarise(self._fits, errors, level, n_boot)

    def plot(self, kind: str | None = None, effects: Any = None, bands: bool = False) -> Any:
        """Draw the fit.

        Parameters
        ----------
        kind : str, optional
            What to draw: one of the kinds in the estimator's notes, ``"coefficient"`` or ``"tuning"``. By default it is
            the estimator's first. For several quantiles, ``"quantile"`` draws each effect against the quantile.
            For staged ones, ``"departure"`` draws each effect less that at the median.
        effects : str or list of str, optional
            The names of the effects to draw. By default maps and curves show those that vary.
        bands : bool
            Add 95% bands to curves. Maps are hatched where the effect may be zero, and outlined where it is clearly
            above or below its global value. Both marks go by adjusted p-values of at most 0.05.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which its ``savefig`` writes to a file.
        """
        return plot(self._fits, kind, effects, bands)

    def to_html(self) -> str:
        """The report: one page with the findings in plain words, a map, the tables and the plots. It loads nothing.

        Its map has intervals and marks of significance if :meth:`bands` has been called.

        Returns
        -------
        str
            The text of an HTML file, to be written as UTF-8.
        """
        return report(self._fits, self.summary())

    def save(self, path: str | Path, *, overwrite: bool = False, keep_draws: bool = False) -> None:
        """Write the fit to a file that :func:`svcqr_cvx.load` reads.

        Whatever errors, bands and intervals were asked for go with it. ``problem_`` and ``solution_`` stay behind.

        Parameters
        ----------
        path : str or Path
            The file to write, such as ``"fit.svcqr"``.
        overwrite : bool
            Whether to replace a file that is already there. Otherwise that is an error.
        keep_draws : bool
            Whether to keep what :meth:`predict_bands` and :meth:`draws` need, even if neither was called. That can take
            a few kilobytes for each site.
        """
        check_new_file(Path(path), overwrite, "overwrite=True")
        for fit in self._fits.each if check_flag("keep_draws", keep_draws) else ():
            kept_draws.keep_draws(fit)
        self._work_out_for_saving()
        write_archive(Path(path), self._state(), overwrite)

    def _work_out_for_saving(self) -> None:
        """Whatever a loaded fit needs for its summary and its plots."""
        self.summary()
        keep_checks(self._fits)
        for part in dict.fromkeys(part for fit in self._fits.staged for part in (fit, *fit.stages)):
            self._of_part(part).summary()

    def _state(self) -> dict[str, Any]:
        params = {}
        for name, value in self.get_params(deep=False).items():
            try:
                params[name] = export_param(name, value)
            except TypeError:
                self._settings().warn(f"{name}={value!r:.80} is not saved; the loaded fit has the default.")
        return {"estimator": type(self).__name__, "params": params, **self._fits.export()}

    @property
    def problem_(self) -> Any:
        """The declaration that was solved."""
        if (problem := self._solved("problem", 0)).legend is None:
            legends = {f"{fit.quantile:g}": fit.source.legend() for fit in self._fits.each}
            problem.legend = {"quantiles": legends} if self._fits.joint else legends.popitem()[1]
        return problem

    @property
    def solution_(self) -> Any:
        """The solution of ``problem_``."""
        return self._solved("solution", 1)

    def _solved(self, name: str, position: int) -> Any:
        fits = self._fits
        if not fits.joint and (fits.listed or fits.first.source is None):
            raise AttributeError(f"A loaded fit has no {name}_, and nor have separate fits at several quantiles.")
        return fits.joint[position] if fits.joint else getattr(fits.first.source, name)

    def _settings(self) -> Settings:
        return Settings(self.get_params(deep=False) | {"method": self._method})

    @property
    def _fits(self) -> Fits:
        """The result, to be worked on with ``n_jobs`` and its like as they are set now."""
        check_is_fitted(self)
        options = Options(*(getattr(self, name) for name in Options._fields))
        if options != self._fitted.first.options:
            return replace(self._fitted, each=tuple(fit.with_options(options) for fit in self._fitted.each))
        return self._fitted

    def _keep(self, fits: Fits) -> Self:
        """Show a result as the attributes that scikit-learn's users expect."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self._fitted, self.n_features_in_ = fits, len(fits.schema.columns)
        if fits.schema.has_names:
            self.feature_names_in_ = np.array(fits.schema.columns, dtype=object)
        self.structure_, self.certificate_, self.objective_ = (
            fits.structure,
            fits.certificate,
            fits.certificate.objective,
        )
        self.solver_, self.n_iter_ = fits.first.solver, max(fit.n_iter for fit in fits.each)
        self.converged_ = not any(fit.details.get(LIMITS) for fit in fits.each)
        coef = np.array([fit.coef for fit in fits.each])
        self.intercept_, self.coef_ = (coef[:, 0], coef[:, 1:]) if fits.listed else (float(coef[0, 0]), coef[0, 1:])
        each = [self._attributes(fit) | {"cv_results_": fit.cv_results} for fit in fits.each]
        if fits.first.method.stages:
            self.median_ = fits.median and self._of_part(fits.median)
            for own, fit in zip(each, fits.each, strict=True):
                own["departure_"] = next(map(self._of_part, fit.stages[1:]), None)
        if fits.listed:
            self.estimators_ = [self._of_part(fit) for fit in fits.each]
            each = [{name: _by_quantile([own[name] for own in each]) for name in each[0]}]
        if isinstance(loss := fits.first.loss, Dispersed):
            each[0] |= {f"{loss.shape_name}_": loss.shape} if loss.shape_name else {}
            each[0] |= {"dispersion_": loss.dispersion} if loss.has_dispersion else {}
        self.__dict__.update(each[0])
        return self

    def _of_part(self, fit: Fit) -> Self:
        """An estimator that holds just one of its quantiles or stages."""
        params = self.get_params(deep=False) | {"quantile": fit.quantile}
        return type(self)(**params)._keep(self._fitted.alone(fit))

    def _attributes(self, fit: Any) -> dict[str, Any]:
        """The fitted attributes that are the method's own."""
        return {f"{name}_": level for name, level in fit.levels.items()}

    def _new_rows(self, X: Any) -> Table:
        return self._fits.schema.new_rows(X, type(self).__name__)

    def _encoded(self, table: Table) -> tuple[Places, Matrix, Array]:
        """With the offset."""
        fits = self._fitted
        covariates = fits.schema.encoder.transform(table)
        offset = offset_of(table, fits.schema.offsets, may_be_unexposed=isinstance(fits.first.loss, Family))
        places = {axes: axes.read(table, covariates) for axes in fits.first.axes}
        warn_of_outsiders(fits, table, places, covariates)
        return places, covariates, offset

    def _points(self, points: Any) -> tuple[Places, pd.Index]:
        """What :meth:`coef_at` was given, and its labels."""
        fits = self._fitted
        if not fits.schema.placing:
            raise ValueError(f"The effects of a {type(self).__name__} do not vary: they are in coef_.")
        table = fits.schema.new_points(points)
        places = {axes: axes.read(table) for axes in fits.first.axes_among(table.names)}
        warn_of_outsiders(fits, table, places)
        return places, table.labels

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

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


def _by_quantile(values: list[Any]) -> Any:
    """Numbers become an array, as the intercepts do."""
    return np.array(values) if all(map(np.isscalar, values)) else values
