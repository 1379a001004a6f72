"""The search for a value of a covariate at which the response jumps, as it often does at a zero or a threshold."""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.terms.scaling import NORMAL_SCALE, robust_scale

CLEAR = 4.0
"""In standard errors. Chance gives as much at about one covariate in a hundred, after a search of all its values."""
FARTHEST = 3.0
"""Residuals count up to so many standard deviations. The curve would bend to one far row, and leave steps beside it."""
SMOOTH = 1e-6
"""A step is no jump if the curve leaves less than this share of it."""


def find_jump(x: Array, curve: Array, residuals: Array) -> float | None:
    """The value from which on the residuals are most clearly different, beyond what a smooth ``curve`` could follow.

    The curve's columns are orthogonal, with a mean of 0 and a mean square of 1.
    """
    order, n = np.argsort(x, kind="stable"), len(x)
    x, columns = x[order], np.column_stack([np.ones(n), curve[order]]) / np.sqrt(n)
    middle, reach = np.median(residuals), FARTHEST * NORMAL_SCALE * robust_scale(residuals, np.ones(n))
    left = np.clip(residuals[order], middle - reach, middle + reach)
    left -= columns @ (left @ columns)
    last = np.flatnonzero(np.diff(x))
    below, squares = last + 1, np.cumsum(left**2)
    sizes = below - np.sum(np.cumsum(columns, axis=0)[last] ** 2, axis=1)
    # A few far rows at one end are no jump, so the noise is at least that of the shorter side.
    on_side = np.where(2 * below < n, squares[last] / below, (squares[-1] - squares[last]) / (n - below))
    variances = np.where(sizes > SMOOTH * n, sizes * np.maximum(on_side, squares[-1] / n), np.inf)
    scores = np.abs(np.cumsum(left)[last]) / np.sqrt(np.where(variances > 0, variances, np.inf))
    best = last[np.argmax(scores)]
    return _roundest(x[best], x[best + 1]) if scores.max() > CLEAR else None


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that lies well between two others."""
    middle, margin = (low + high) / 2, (high - low) / 4
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(value for value in rounded if abs(value - middle) <= margin)
