"""An estimator's methods that say how far its fit can be trusted."""

import warnings
from typing import Any

import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_quantile
from svcqr_cvx.estimators.holder import FitHolder
from svcqr_cvx.inference.across_quantiles import quantile_tests
from svcqr_cvx.inference.bands import Bands, bands
from svcqr_cvx.inference.conformal import prediction_interval
from svcqr_cvx.inference.diagnostics import diagnostics
from svcqr_cvx.inference.errors import default_errors, standard_errors
from svcqr_cvx.inference.limits import NoInterval
from svcqr_cvx.inference.variation import variation_tests
from svcqr_cvx.io.responses import read_trials
from svcqr_cvx.linalg.threads import serial_blas


class UncertaintyMethods(FitHolder):
    """Errors, bands, intervals, tests and diagnostics."""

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
        fits, errors = self._fits, errors or default_errors(self._fits.first, at_any_cost=True)
        try:
            found = [standard_errors(fit, errors, n_boot) for fit in fits.each]
        except NoInterval as reason:
            raise NoInterval(f"There are no standard errors: {reason}.") from None
        if not all(found):
            raise ValueError("errors='none' gives no standard errors.")
        for fit, each in zip(fits.each, found, strict=True):
            if each and fit.quantile != 0.5 and (caveat := each.caveat(fit)):
                warnings.warn(caveat, UserWarning, stacklevel=2)
        return fits.stacked([each.table(fits.first.names, level) for each in found if each], 0)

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

    def predict_interval(self, X: Any, coverage: float = 0.9) -> Array:
        """An interval for each row, in which a new response falls with probability ``coverage``.

        A model of a quantile is refitted at the two outer quantiles, and the interval between them is widened or
        narrowed until it covers that share of held-out rows. The first call for a coverage takes twelve such fits.
        Under other losses the interval is set around the prediction, and calibrated in the same way. Under the binomial
        loss it is that of the share of successes among the row's ``trials``.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame, array or sparse matrix
            The rows to predict, with the columns that the fit used.
        coverage : float
            The share of new responses that should fall inside, on average over rows like those of the fit.

        Returns
        -------
        array of shape (n_samples, 2)
            The lower and the upper end for each row.
        """
        middle, table = min(self._fits.each, key=lambda fit: abs(fit.quantile - 0.5)), self._new_rows(X)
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
            is NaN if there are more differences than clusters or draws.

        Raises
        ------
        ValueError
            If the fit has only one quantile, or the data allow no test.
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
            A row for each effect, with its ``statistic`` and ``p_value``. A multiscale fit with a ``time`` adds
            ``p_space``, ``p_time`` and ``p_interaction``. For several quantiles, the quantile is the outer label of the
            rows.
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
