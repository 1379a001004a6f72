"""What the geographically weighted estimators share."""

import contextlib
import warnings
from typing import Any, cast

import pandas as pd

from svcqr_cvx.estimators.local.bandwidths import RULES
from svcqr_cvx.estimators.local.gradients import gradients
from svcqr_cvx.estimators.local.report import KEY, local_report
from svcqr_cvx.estimators.local.result import LocalFit
from svcqr_cvx.estimators.placed import PlacedRegressor, rows_fact
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.linalg.threads import serial_blas


class LocalRegressor(PlacedRegressor):
    _result = LocalFit

    def gradient_at(self, points: Any) -> pd.DataFrame:
        """How fast every effect changes along each coordinate, as the local linear fit at each point estimates it.

        These are the slopes that a window fits beside its effects, and not differences of :meth:`coef_at`. A place that
        is no training site gets a fit of its own, except under GWQlasso, which interpolates from the nearest sites.

        Parameters
        ----------
        points : DataFrame or array
            Coordinates, or rows like those of X.

        Returns
        -------
        DataFrame
            A row for each point, and a column for each pair of an effect and a coordinate. Values are in units of the
            effect per unit of the coordinate. With ``lonlat`` they are per kilometre "east" and "north". For several
            quantiles, the quantile is the outer label of the columns.

        Raises
        ------
        ValueError
            If ``degree`` is 0, or if the fit was saved by a release that kept no gradients.
        """
        fits = self._fits
        places, index = self._points(points)
        with serial_blas():
            return fits.stacked([gradients(cast(LocalFit, fit), places, index) for fit in fits.each], 1)

    def local_report(self, level: float = 0.95) -> Any:
        """The usual report of geographically weighted regression, as in mgwr. Print it, or read its ``table``.

        It has standard errors and t values by site, the critical t adjusted for testing at many sites, the effective
        number of parameters, AICc, local R², variance inflation factors and condition numbers. The errors take the
        noise as equal and leave out bias, where those of :meth:`bands` do neither.

        Parameters
        ----------
        level : float
            One less this is the chance of a false finding that the critical t is to allow.

        Returns
        -------
        LocalReport or dict
            The report, or for several quantiles a dict from each quantile to its report.
        """
        reports = {fit.quantile: local_report(fit, level) for fit in self._fits.each}
        if note := next(iter(reports.values())).note:
            warnings.warn(note, UserWarning, stacklevel=2)
        return reports if self._fits.listed else reports.popitem()[1]

    def _attributes(self, fit: LocalFit) -> dict[str, Any]:
        rule, value, _ = fit.details["windows"]["bandwidth"]
        widths = {f"{name}_": value if name == rule else None for name in RULES}
        return super()._attributes(fit) | widths | {"bandwidth_results_": fit.bandwidth_results}


def window_facts(fit: LocalFit) -> dict[str, str]:
    (rule, value, kernel), degree = (fit.details["windows"][key] for key in ("bandwidth", "degree"))
    text = f"local {'linear' if degree else 'constant'}, {kernel} kernel, {rule} {value:.4g}"
    if fit.bandwidth_results is not None:
        text += f"; leave-one-out loss {fit.bandwidth_results['loss'].min():.4g}"
    facts = {"Rows": rows_fact(fit), "Windows": text}
    with contextlib.suppress(NoInterval):
        facts |= {"Local tests": local_report(fit).headline} if fit.source or KEY in fit.known else {}
    return facts
