"""The density of the errors at the fitted quantile, which sets the size of a quantile's standard errors."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from svcqr_cvx.arrays import Array, Matrix
from svcqr_cvx.inference.limits import NoInterval, scarcity
from svcqr_cvx.linalg.column_space import ColumnSpace, rows_times
from svcqr_cvx.model import bulk
from svcqr_cvx.tuning.spacing import normal_width, quantiles_of, spread_near, window

TIES = "many residuals are tied at the fitted quantile, so the errors have no density there"


class Density(NamedTuple):
    """At each row, from a kernel of this ``width``. ``df`` says how well their level is known."""

    values: Array
    width: float
    df: float


def quantregs_density(residual: Array, repeats: Array, quantile: float) -> Array:
    """A Gaussian kernel at each residual, with Hall and Sheather's bandwidth, as quantreg's ``se="ker"`` has it."""
    residual, n, mean = bulk.pulled_in(residual), repeats.sum(), partial(np.average, weights=repeats)
    deviation = np.sqrt(mean((residual - mean(residual)) ** 2) * n / (n - 1))
    spread = min(deviation, np.ptp(quantiles_of(residual, repeats, np.array([0.25, 0.75]))) / 1.34)
    if not spread > 1e-5 * mean(np.abs(residual)):
        raise NoInterval(TIES)
    return _kernel(residual, spread * normal_width(quantile, n))


def local_density(
    residual: Array, repeats: Array, quantile: float, n_fitted: int, most_ties: float = 0.5, bandwidth: float = 0.0
) -> Density:
    """The level comes from the spacing of the residuals around the quantile, and a kernel shares it among the rows.

    A kernel alone would reach into the body of a skewed law, and overstate the density in its tail. As many residuals
    as were fitted exactly, ``n_fitted``, are left nearly out. Each row is as many observations as ``repeats`` says.
    Other zeros are ties, and may be ``most_ties`` of the rows around the quantile.
    """
    residual, n = bulk.pulled_in(residual), repeats.sum()
    is_zero = np.abs(residual) <= 1e-5 * np.quantile(np.abs(residual), 0.75)
    counted, inside = np.ones(len(residual)), 2 * window(quantile, n) * n
    counted[is_zero] = max(1 - n_fitted / max(repeats[is_zero].sum(), 1), 0.1)
    if bandwidth:  # a smoothed fit draws as many rows close, unless its kernel is as wide as the window
        loose = bandwidth / (spread_near(residual, repeats, quantile) * normal_width(quantile, n) / 2 + 1e-300)
        nearest = np.argsort(np.abs(residual), kind="stable")[: int(min(n_fitted, inside / 2))]
        counted[nearest] = 1 - (1 - np.clip(loose, 0.1, 1)) / np.maximum(repeats[nearest], 1)
    n_ties = repeats[is_zero].sum() - n_fitted * (repeats[is_zero].mean() if is_zero.any() else 1)
    if n_ties > max(most_ties * inside, 5) or not (spread := spread_near(residual, repeats * counted, quantile)) > 0:
        raise NoInterval(TIES)
    values = counted * _kernel(residual, width := spread * normal_width(quantile, n) / 2)
    level = stats.norm.pdf(stats.norm.ppf(quantile)) / spread
    return Density(values * level / np.average(values, weights=repeats), width, max(inside / 2, 1.0))


def steadied(density: Array, repeats: Array, columns: Matrix) -> Array:
    """Drawn towards its mean. Few rows carry a kernel's weight, and the inverse of a matrix made from few is too large.

    Rows of great leverage, such as those of a rare category, have still fewer to share it with. A handful lie
    near the fit whatever their density is.
    """
    (n_rows, width), n, mean = columns.shape, repeats.sum(), partial(np.average, weights=repeats)
    whitener = ColumnSpace(rows_times(columns, np.sqrt(repeats))).whitener
    slabs = (columns[first : first + 4096] @ whitener for first in range(0, n_rows, 4096))
    load = n * np.concatenate([(slab**2).sum(axis=1) for slab in slabs])
    load = np.where(load > 8 * width, load, width)
    share = load / (load + n * mean(density) ** 2 / (mean(density**2) + 1e-300))
    share = np.maximum(share, (load > 8 * width) * scarcity(n / load))
    return (1 - share) * density + share * mean(density)


def _kernel(residual: Array, width: float) -> Array:
    return np.exp(-np.minimum((residual / width) ** 2, 1400) / 2) / (width * np.sqrt(2 * np.pi))
