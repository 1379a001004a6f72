"""Estimates with their covariance. Every standard error and every Wald test is read from one of these."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.checks import check_quantile

COLLINEAR = 1e-10
"""A direction of a correlation matrix with a smaller share of its variance is left out of a test."""


class Errors(NamedTuple):
    """Of the effects at ``positions``, 0 being the intercept.

    Attributes
    ----------
    std : the root of the diagonal of ``covariance``, which the files of some releases lack
    df : the degrees of freedom of each effect's t
    method : says in words how they were made
    refitted : whether the estimates are those of the selected model without its selection penalty
    rows : the number of equal rows that each rests on, where that is known
    """

    positions: Array
    estimate: Array
    std: Array
    df: Array | float
    method: str
    refitted: bool = False
    rows: Array | float = np.inf
    covariance: Array | None = None

    @classmethod
    def of(
        cls, positions: Array, estimate: Array, covariance: Array, df: Array, rows: Array | float, method: str = ""
    ) -> "Errors":
        return cls(positions, estimate, np.empty(0), df, method, rows=rows).with_covariance(covariance)

    def with_covariance(self, covariance: Array) -> "Errors":
        std = np.sqrt(np.maximum(covariance.diagonal(), 0))
        return self._replace(std=std, covariance=(covariance + covariance.T) / 2)

    def among(self, kept: Array) -> "Errors":
        """Only those in a mask."""
        by_effect: list[Any] = [each[kept] if isinstance(each, np.ndarray) and each.ndim else each for each in self]
        found = Errors(*by_effect)
        return found if found.covariance is None else found._replace(covariance=found.covariance[:, kept])

    def around(self, estimate: Array) -> "Errors":
        """The errors of other estimates of the same effects, whose distance from these counts as error too."""
        assert self.covariance is not None
        offset = estimate - self.estimate
        bias = np.sign(offset) * np.sqrt(np.maximum(_widened(offset, self.std) ** 2 - self.std**2, 0))
        return self._replace(estimate=estimate).with_covariance(self.covariance + np.outer(bias, bias))

    def table(self, names: tuple[str, ...], confidence: float) -> pd.DataFrame:
        margin = stats.t.ppf((1 + check_quantile(confidence, "level")) / 2, self.df) * self.std
        p_values = 2 * stats.t.sf(np.abs(self.estimate) / np.maximum(self.std, np.sqrt(TINY)), self.df)
        columns = {"estimate": self.estimate, "std_error": self.std, "p_value": p_values}
        table = pd.DataFrame(columns, index=np.array(names, dtype=object)[self.positions])
        return table.assign(lower=self.estimate - margin, upper=self.estimate + margin)


class AcrossQuantiles(NamedTuple):
    """``estimates`` of the effects at ``positions``, a row for each quantile, and their ``covariance`` in that order.

    Attributes
    ----------
    n_products : the number of independent outer products that the covariance sums
    is_known : whether the covariance follows from the quantiles instead, so that those only count the residuals
    df : how well its scale is known
    rows : the least number of rows that an effect rests on
    """

    positions: Array
    estimates: Array
    covariance: Array
    n_products: float
    is_known: bool = False
    df: float = np.inf
    rows: float = np.inf

    def p_value(self, statistic: float, count: int) -> float:
        """Of a χ² for ``count`` differences. An estimated covariance gets Hotelling's correction."""
        spare = self.n_products - count + (not self.is_known)
        if spare < 1:
            return np.nan
        return wald_p_value(statistic * (1 if self.is_known else spare / self.n_products), count, min(spare, self.df))


def wald_statistic(estimate: Array, covariance: Array) -> float:
    """The χ² of the hypothesis that all of the estimates are zero."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    inverse = np.linalg.pinv(covariance / np.outer(scale, scale), COLLINEAR, hermitian=True)
    return float((estimate / scale) @ inverse @ (estimate / scale))


def wald_p_value(statistic: float, count: int, df: float) -> float:
    """Of that χ² for ``count`` estimates, by F."""
    return float(stats.chi2.sf(statistic, count) if np.isinf(df) else stats.f.sf(statistic / count, count, df))


def at_least(covariance: Array, floor: Array, least: Array | None = None) -> Array:
    """With no variance below those of the ``floor``, or below ``least``. What is added has the floor's correlations."""
    least = floor.diagonal() if least is None else least
    lacking = np.maximum(least - covariance.diagonal(), 0)
    factors = np.sqrt(lacking) / np.sqrt(np.maximum(floor.diagonal(), TINY))
    return covariance + factors[:, None] * floor * factors


def _widened(offset: Array, std: Array) -> Array:
    """The standard error whose 95% interval, around a point this far from a normal law's mean, holds 95% of the law."""
    near = np.clip(offset, -5 * std, 5 * std)  # further out, the margin grows by just the distance
    centrality = (near / (std + TINY)) ** 2 + 1e-9
    margin = std * np.sqrt(stats.ncx2.ppf(0.95, 1, centrality)) + np.abs(offset - near)
    return margin / stats.norm.ppf(0.975)
