"""How many observations an estimate rests on, and the one rule for its degrees of freedom."""

from functools import reduce

import numpy as np

from svcqr_cvx.arrays import TINY, Array
from svcqr_cvx.linalg.column_space import summing
from svcqr_cvx.model.losses.base import Loss

FEW = 10
"""Fewer rows than this, or fewer beyond a quantile, cannot show how noisy they are."""


def effective_count(shares: Array, repeats: Array | float = 1.0, clusters: Array | None = None) -> Array:
    """How many equal observations, or ``clusters``, a variance rests on. A column holds each row's share of one."""
    shares = shares / (shares.sum(axis=0) + TINY)
    squares = (shares.T**2 / repeats).T if clusters is None else (summing(clusters) @ shares) ** 2
    return 1 / np.maximum(squares.sum(axis=0), TINY)


def tail_share(loss: Loss) -> float:
    """The share of the rows on the thinner side of the fit."""
    quantile = getattr(loss, "quantile", 0.5)
    return min(quantile, 1 - quantile)


def degrees_of_freedom(loss: Loss, rows: Array | float, clusters: Array | float, *others: Array | float) -> Array:
    """Those of the least well known part of a variance, and at least 1.

    The effective numbers of ``rows`` and ``clusters`` give Satterthwaite's. At a quantile, the rows count for no more
    than four times those beyond it. ``others`` are those of anything else that was estimated, such as a density.
    """
    own = np.minimum(np.minimum(rows, clusters) - 1, 4 * tail_share(loss) * rows)
    return np.maximum(reduce(np.minimum, others, own), 1.0)


def scarcity(count: Array) -> Array:
    """1 for a handful of rows or clusters, falling to 0 where they are no longer few."""
    return np.clip(2 - 2 * count / FEW, 0, 1)
