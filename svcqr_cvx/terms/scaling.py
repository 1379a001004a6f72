"""Standardising covariates and response. Integer weights act exactly as repeated rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.checks import listing
from svcqr_cvx.linalg.column_space import WIDEST_GRAM, ColumnSpace, column_norms, dense, side_by_side, with_columns
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.linalg.separation import ROUNDING, separate
from svcqr_cvx.model import bulk
from svcqr_cvx.model.losses.base import Loss

NORMAL_SCALE = 1.3
"""The standard deviation of a normal law over its :func:`robust_scale`."""


def robust_scale(values: Array, weights: Array) -> float:
    """The mean distance from the median, with the furthest tenth capped. It is 1 for constant values."""
    values = bulk.pulled_in(values)
    distance = np.abs(values - weighted_quantile(values, 0.5, weights))
    capped = np.minimum(distance, weighted_quantile(distance, 0.9, weights))
    return float(np.average(capped, weights=weights) or np.average(distance, weights=weights) or 1.0)


def level_factor(loss: Loss, y_scale: float, degree: int) -> float:
    """What a penalty's level is multiplied by, so that it acts on y as it would on y / y_scale."""
    return loss.rescaled(y_scale)[1] / y_scale**degree


@dataclass(frozen=True)
class Scaling:
    """x ↦ (x − centre) / scale, column by column. A constant column becomes zero."""

    centre: Array
    scale: Array

    @classmethod
    def learn(cls, values: Matrix, weights: Array, standardize: bool = True, may_centre: bool = True) -> "Scaling":
        """Weighted means and standard deviations, or without ``standardize`` the scaling that does nothing.

        Only a model with an intercept ``may_centre``.
        """
        width, share = values.shape[1], weights / weights.sum()
        if not standardize or not width:
            return cls(np.zeros(width), np.ones(width))
        centre, low, high = values.T @ share, values.min(axis=0), values.max(axis=0)
        if sparse.issparse(values):
            stored, low, high = sparse.coo_array(values), low.toarray().ravel(), high.toarray().ravel()
            variance = np.bincount(stored.col, share[stored.row] * (stored.data - centre[stored.col]) ** 2, width)
            variance = variance + centre**2 * np.maximum(1 - np.bincount(stored.col, share[stored.row], width), 0)
        else:
            variance = share @ (values - centre) ** 2
        return cls(np.where(low == high, low, centre) * may_centre, np.where(low == high, 1.0, np.sqrt(variance)))

    def contrasts(self, effects: Array) -> Array:
        """Takes coefficients into the covariates' own units. ``effects`` lists them, from 0 for the intercept."""
        contrasts = np.diag(np.r_[1.0, 1 / self.scale][effects])
        contrasts[:1, 1:] = -(self.centre / self.scale)[effects[1:] - 1]
        return contrasts

    def subtracted(self, values: Matrix) -> Array:
        """The centres that :meth:`apply` takes off. In a sparse matrix that is only done to columns that are nearly
        full anyway, so that it stays sparse. The intercept takes up the other centres."""
        return self.centre * (np.abs(self.centre) > 2 * self.scale) if sparse.issparse(values) else self.centre

    def apply(self, values: Matrix) -> Matrix:
        if not sparse.issparse(values):
            return (values - self.centre) / self.scale
        if (full := np.flatnonzero(self.subtracted(values))).size:
            values = with_columns(values, full, dense(values[:, full]) - self.centre[full])
        return sparse.csr_array(values @ sparse.diags_array(1 / self.scale))

    def standardised(self, values: Matrix) -> Matrix:
        """As :meth:`apply`, for the rows of a fit. Columns that were collinear to their last digit, such as a
        temperature in two units, stay so: centring alone would magnify their rounding into a direction of its own."""
        x, (n, width) = self.apply(values), values.shape
        offsets = np.r_[0.0, self.subtracted(values) / self.scale]
        if not 1 < width <= min(n, WIDEST_GRAM) or np.abs(offsets).max() <= 1:
            return x
        found = separate(with_intercept(x))
        sizes = np.linalg.norm(found.transform * np.hypot(1, offsets)[:, None], axis=0) * np.sqrt(n)
        if not (rounding := found.faint & (found.moved > 0) & (column_norms(found.values) <= ROUNDING * sizes)).any():
            return x
        columns = found.moved[rounding] - 1
        return with_columns(x, columns, dense(x[:, columns]) - dense(found.values[:, rounding]))


def with_intercept(values: Matrix) -> Matrix:
    return side_by_side([np.ones((values.shape[0], 1)), values], values.shape[0])


def collinearity(space: ColumnSpace, names: Sequence[str]) -> str | None:
    """A warning that names the columns which are constant or collinear, if any are. An empty name is passed over."""
    if space.is_clear or (sparse.issparse(space.columns) and space.columns.shape[1] > WIDEST_GRAM):
        return None
    separation = separate(space.columns)
    found = separation.involved(separation.collinear | separation.faint)
    found = np.union1d(found, np.flatnonzero(column_norms(space.columns) == 0))
    if not (named := [names[j] for j in found if names[j]]):
        return None
    return (
        f"The columns {listing(named, 20)} are constant or collinear. The fit is that of "
        "the reduced design, but their separate coefficients are not determined by the data."
    )
