"""What ``svcqr predict`` says of some rows: predictions, the doubt about them, or the totals of areas."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_quantile, check_weights, warn_user
from svcqr_cvx.estimators.base import CertifiedRegressor
from svcqr_cvx.inference.conformal import has_interval
from svcqr_cvx.inference.kept_draws import keep_draws
from svcqr_cvx.io.matching import labelled
from svcqr_cvx.io.table import as_numbers

N_DRAWS = 1000
"""Behind a chance or a total, unless more are asked for. They give a chance to within about 0.016."""
ROWS_AT_ONCE = 20_000
"""A chance needs no joint draws, so a long file is taken in parts."""


@dataclass(frozen=True)
class Asked:
    """The options of the command."""

    coverage: float | None
    link: bool
    bands: bool
    level: float
    exceeds: tuple[float, ...]
    draws: int | None
    totals: str | None
    weights: str | None
    seed: int

    def check(self, estimator: CertifiedRegressor) -> None:
        fits, coverage = estimator._fits, self.coverage
        if coverage is not None and not any(has_interval(each.stages[0], coverage) for each in fits.each):
            raise ValueError(f"The fit has no interval of that coverage. Fit it again with --coverage {coverage:g}.")
        if self.link and coverage is not None:
            raise ValueError("--link goes without --coverage: an interval is that of the response.")
        if self.totals and (self.link or coverage is not None):
            raise ValueError("--totals goes without --link and --coverage.")
        if self.totals and hasattr(fits.first.loss, "quantile"):
            raise ValueError("Quantiles do not add up to a total. For --totals, fit a mean, as with --loss squared.")
        if self.totals and (response := fits.schema.response) and response.computed:
            warn_user(f"The totals are those of {response.text}, which is the fit's response.")
        if self.weights and not self.totals:
            raise ValueError("--weights goes with --totals.")
        check_quantile(self.level, "--level")
        for fit in fits.each if self.bands or self.exceeds or self.draws or self.totals else ():
            keep_draws(fit)

    def by_row(self, estimator: CertifiedRegressor, rows: pd.DataFrame) -> pd.DataFrame:
        fits = estimator._fits
        names = [f"quantile {each.quantile:g}" for each in fits.each] if fits.listed else ["prediction"]
        columns = dict(zip(names, estimator.predict(rows, link=self.link).reshape(len(rows), -1).T, strict=True))
        starts = [f"{name} " * fits.listed for name in names]
        if self.coverage is not None:
            columns["lower"], columns["upper"] = estimator.predict_interval(rows, self.coverage).T
        if self.bands:
            values = estimator.predict_bands(rows, self.level, link=self.link).to_numpy().reshape(len(rows), -1, 4)
            for k, start in enumerate(starts):
                ends = (f"{start}{end}" for end in ("std_error", "band lower", "band upper"))
                columns |= dict(zip(ends, values[:, k, 1:].T, strict=True))
        if self.exceeds:
            parts = (rows[first : first + ROWS_AT_ONCE] for first in range(0, len(rows), ROWS_AT_ONCE))
            chances = np.hstack([self._chances(self._drawn(estimator, part, N_DRAWS)) for part in parts])
            for threshold, own in zip(self.exceeds, chances, strict=True):
                columns |= {f"{start}chance above {threshold:.15g}": own[:, k] for k, start in enumerate(starts)}
        for number, own in enumerate(self._drawn(estimator, rows, self.draws) if self.draws else (), 1):
            columns |= {f"{start}draw {number}": own[:, k] for k, start in enumerate(starts)}
        return pd.DataFrame(columns, rows.index)

    def by_area(self, estimator: CertifiedRegressor, rows: pd.DataFrame, areas: pd.DataFrame) -> pd.DataFrame:
        """``areas`` has the column of ``totals``, and then any of weights."""
        codes, labels = labelled(areas[self.totals])
        weights = check_weights("--weights", as_numbers(areas.iloc[:, 1]) if areas.shape[1] > 1 else None, len(rows))
        draws = self._drawn(estimator, rows, max(self.draws or 0, N_DRAWS))[:, :, 0]
        totals = np.array([np.bincount(codes, weights * own) for own in draws])
        total = np.bincount(codes, weights * estimator.predict(rows))
        lower, upper = np.quantile(totals, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)
        columns = {"rows": np.bincount(codes), "total": total, "std_error": totals.std(axis=0)}
        columns |= {"band lower": np.minimum(lower, total), "band upper": np.maximum(upper, total)}
        columns |= {f"chance above {own:.15g}": np.mean(totals > own, axis=0) for own in self.exceeds}
        columns |= {f"draw {number}": own for number, own in enumerate(totals[: self.draws or 0], 1)}
        return pd.DataFrame(columns, pd.Index(labels, name=self.totals)).reset_index(allow_duplicates=True)

    def _drawn(self, estimator: CertifiedRegressor, rows: pd.DataFrame, count: int) -> Array:
        """By draw, row and quantile."""
        return estimator.draws(rows, count, link=self.link, random_state=self.seed).reshape(count, len(rows), -1)

    def _chances(self, draws: Array) -> Array:
        return np.array([np.mean(draws > threshold, axis=0) for threshold in self.exceeds])
