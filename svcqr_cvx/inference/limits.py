"""When the data allow no interval, and how few rows one may rest on."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.column_space import summing
from svcqr_cvx.model import bulk
from svcqr_cvx.model.losses.base import Loss

MOST_COLUMNS = 3000
FEW = 10
"""Fewer rows than this, or fewer beyond a quantile, cannot show how noisy they are."""


class NoInterval(ValueError):
    """The data allow no interval. The message says why."""


def check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise NoInterval(f"the fit has {width:,} coefficients, and the limit is {MOST_COLUMNS:,}")


def check_noise(y: Array, residual: Array) -> None:
    y = bulk.pulled_in(y)
    if np.abs(residual).max() <= 1e-6 * np.ptp(y) + 1e-12 * np.abs(y).max():
        raise NoInterval("the fit is perfect, so its residuals say nothing about the noise")


def effective_count(shares: Array, repeats: Array | float = 1.0, groups: Array | None = None) -> Array:
    """How many equal observations, or ``groups``, a variance rests on. A column holds each row's share of one."""
    shares = shares / (shares.sum(axis=0) + 1e-300)
    squares = (shares.T**2 / repeats).T if groups is None else (summing(groups) @ shares) ** 2
    return 1 / np.maximum(squares.sum(axis=0), 1e-300)


def tail_share(loss: Loss) -> float:
    """The share of the rows on the thinner side of the fit."""
    return min(quantile := getattr(loss, "quantile", 0.5), 1 - quantile)


def freedom(rows: Array, loss: Loss, clusters: Array | float = np.inf) -> Array:
    """Satterthwaite's degrees of freedom, for effects that rest on these numbers of rows and of clusters."""
    return np.maximum(np.minimum(4 * tail_share(loss) * rows, np.minimum(rows, clusters) - 1), 1.0)


def scarcity(count: Array) -> Array:
    """1 for a handful of rows or clusters, falling to 0 where they are no longer few."""
    return np.clip(2 - 2 * count / FEW, 0, 1)


def floored(variance: Array, pooled: Array, count: Array) -> Array:
    """A variance that rests on a few rows or clusters is not let fall below the one that the noise of all gives."""
    return np.maximum(variance, pooled * scarcity(count))
