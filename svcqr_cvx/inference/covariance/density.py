"""The density of the errors at the fitted quantile, which sets the size of a quantile's standard errors."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from svcqr_cvx.arrays import TINY, Array, Matrix
from svcqr_cvx.evidence.freedom import scarcity
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.linalg.column_space import ColumnSpace, rows_times
from svcqr_cvx.model import bulk
from svcqr_cvx.tuning.spacing import normal_width, quantiles_of, spread_near, window

TIES = "many residuals are tied at the fitted quantile, so the errors have no density there"
EXACT = 1e-5
"""A residual below this share of a large one is zero, up to a solver's accuracy."""
FEWEST_TIES, MOST_TIES = 5, 0.5
"""Ties hide the density if they are more than the first, and more than the second share of the rows that show it."""
LEAST_COUNTED = 0.1
"""What a row that was fitted exactly still counts for, so that a small sample keeps some."""
NORMAL_IQR = 1.34
"""The interquartile range of the standard normal law, as quantreg rounds it."""
LEVERED = 8
"""A row with this many times the mean leverage stands for a part of the design that has few rows."""
SLAB = 4096


class Density(NamedTuple):
    """At each row, from a kernel of this ``width``. ``df`` says how well their level is known."""

    values: Array
    width: float
    df: float


def on_the_fit(y: Array, residual: Array) -> Array:
    """Marks the residuals that are zero. Equal responses set their scale only once, since they may be most rows."""
    value = np.unique(y, return_inverse=True)[1]
    sizes = np.bincount(value, np.abs(residual)) / np.bincount(value)
    return np.abs(residual) <= EXACT * np.quantile(sizes, 0.75)


def is_in_a_heap(y: Array, residual: Array, repeats: Array) -> bool:
    """Whether the fit goes through many equal responses."""
    is_zero = on_the_fit(y, residual)
    return repeats[is_zero].sum() - len(np.unique(y[is_zero])) > FEWEST_TIES


def quantregs_density(y: Array, residual: Array, repeats: Array, quantile: float) -> Array:
    """A Gaussian kernel at each residual, with Hall and Sheather's bandwidth, as quantreg's ``se="ker"`` has it."""
    residual = bulk.pulled_in(np.where(on_the_fit(y, residual), 0.0, residual))
    n, mean = repeats.sum(), partial(np.average, weights=repeats)
    deviation = np.sqrt(mean((residual - mean(residual)) ** 2) * n / (n - 1))
    spread = min(deviation, np.ptp(quantiles_of(residual, repeats, np.array([0.25, 0.75]))) / NORMAL_IQR)
    if not spread > 0:
        raise NoInterval(TIES)
    return _kernel(residual, spread * normal_width(quantile, n))


def local_density(
    y: Array,
    residual: Array,
    repeats: Array,
    quantile: float,
    n_fitted: int,
    most_ties: float = MOST_TIES,
    bandwidth: float = 0.0,
) -> Density:
    """The level comes from the spacing of the residuals around the quantile, and a kernel shares it among the rows.

    A kernel alone would reach into the body of a skewed law, and overstate the density in its tail. As many residuals
    as were fitted exactly, ``n_fitted``, are left nearly out. Each row is as many observations as ``repeats`` says.
    Other zeros are ties, and may be ``most_ties`` of the rows around the quantile.
    """
    is_zero = on_the_fit(y, residual)
    residual = bulk.pulled_in(np.where(is_zero, 0.0, residual))
    n = repeats.sum()
    n_inside, n_zeros = 2 * window(quantile, n) * n, repeats[is_zero].sum()
    half_window = normal_width(quantile, n) / 2
    counted = np.where(is_zero, max(1 - n_fitted / max(n_zeros, 1), LEAST_COUNTED), 1.0)
    if bandwidth:  # a smoothed fit draws as many rows close, unless its kernel is as wide as the window
        looseness = bandwidth / (spread_near(residual, repeats, quantile) * half_window + TINY)
        nearest = np.argsort(np.abs(residual), kind="stable")[: int(min(n_fitted, n_inside / 2))]
        counted[nearest] = 1 - (1 - np.clip(looseness, LEAST_COUNTED, 1)) / np.maximum(repeats[nearest], 1)
    n_ties = n_zeros - n_fitted * (repeats[is_zero].mean() if is_zero.any() else 1)
    spread = spread_near(residual, repeats * counted, quantile)
    if n_ties > max(most_ties * n_inside, FEWEST_TIES) or not spread > 0:
        raise NoInterval(TIES)
    values = counted * _kernel(residual, spread * half_window)
    level = stats.norm.pdf(stats.norm.ppf(quantile)) / spread
    return Density(values * level / np.average(values, weights=repeats), spread * half_window, max(n_inside / 2, 1.0))


def steadied(density: Array, repeats: Array, columns: Matrix) -> Array:
    """Drawn towards its mean. Few rows carry a kernel's weight, and the inverse of a matrix made from few is too large.

    Rows of great leverage, such as those of a rare category, have still fewer to share it with. A handful lie
    near the fit whatever their density is.
    """
    n_rows, width = columns.shape
    n, mean = repeats.sum(), partial(np.average, weights=repeats)
    whitener = ColumnSpace(rows_times(columns, np.sqrt(repeats))).whitener
    slabs = (columns[first : first + SLAB] @ whitener for first in range(0, n_rows, SLAB))
    load = n * np.concatenate([(slab**2).sum(axis=1) for slab in slabs])
    is_levered = load > LEVERED * width
    load = np.where(is_levered, load, width)
    n_carrying = n * mean(density) ** 2 / (mean(density**2) + TINY)
    share = np.maximum(load / (load + n_carrying), is_levered * scarcity(n / load))
    return (1 - share) * density + share * mean(density)


def _kernel(residual: Array, width: float) -> Array:
    return np.maximum(stats.norm.pdf(residual / width), TINY) / width
