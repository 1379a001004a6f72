"""When the data allow no interval."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model import bulk

MOST_COLUMNS = 3000
"""A covariance of more coefficients would take longer than most fits."""
FEWEST_CLUSTERS = 5
"""Fewer independent parts cannot show how much they differ."""
SOLVED, ROUNDING = 1e-6, 1e-12
"""Residuals are zero if they are within the first share of the response's range, which is a solver's usual accuracy,
and the second of its size."""


class NoInterval(ValueError):
    """The data allow no interval. The message says why."""


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise NoInterval(f"the fit has {width:,} coefficients, and the limit is {MOST_COLUMNS:,}")


def check_noise(y: Array, residual: Array) -> None:
    y = bulk.pulled_in(y)
    if np.abs(residual).max() <= SOLVED * np.ptp(y) + ROUNDING * np.abs(y).max():
        raise NoInterval("the fit is perfect, so its residuals say nothing about the noise")
