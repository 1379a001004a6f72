"""How counts vary beyond their likelihood: φ·v·(1 + κv), where v is the likelihood's own variance.

φ alone is quasi-likelihood, and κ alone is the negative binomial. They part ways where exposures are unequal.
"""

import numpy as np

from svcqr_cvx.arrays import TINY, Array

MOST_ROWS = 20_000
"""So many pin κ down more finely than the grid does."""
GRID = 2.0 ** np.arange(-6, 12, 0.5)
"""Of κ times the mean variance: from an excess of 2%, which changes nothing, to one that hides the likelihood."""
CLEAR = 4.0
"""The deviance by which one parameter's value is clearly better than another, which is two standard errors."""


def excess(variances: Array, squares: Array, least: float, present: float = 0.0) -> float:
    """κ by the normal likelihood of the squared Pearson residuals, with a φ of at least ``least``.

    The ``present`` one stays unless another is clearly better.
    """
    stride = 1 + len(squares) // MOST_ROWS
    variances, squares = variances[::stride], squares[::stride]
    candidates = np.r_[present, 0.0, GRID / variances.mean()]
    factors = 1 + candidates[:, None] * variances
    scaled = squares / factors
    phi = np.maximum(scaled.mean(axis=1), max(least, TINY))
    deviances = len(squares) * np.log(phi) + np.log(factors).sum(axis=1) + scaled.sum(axis=1) / phi
    best = int(np.argmin(deviances))
    tails = max(np.var(scaled[best] / phi[best]) / 2, 1.0)  # rare events make the deviance itself vary more
    return float(candidates[best]) if deviances[0] - deviances[best] > CLEAR * tails else present
