"""The bulk of the rows, as against a few whose responses lie far from all others, such as fill values.

Under a loss that is straight far out, such a row pulls as hard at any distance. So its distance must set no scale.
"""

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.model.losses.base import Loss

GAP, FARTHEST = 30.0, 1e4
"""Responses are far if they lie GAP times as far from the median as the next nearer, or FARTHEST times the usual."""
CAP = 100.0
"""A residual counts in a certificate as at most this many times the upper quartile of their sizes."""


def spread(y: Array) -> float:
    """The median distance from the median, among values that differ from it. It is zero if none does."""
    middle = float(np.median(y))
    if not (distances := np.abs(y[y != middle] - middle)).size:
        return 0.0
    usual = float(np.median(distances))
    return min(usual, abs(middle)) if middle and 20 * len(distances) < len(y) else usual


def reach(y: Array) -> float:
    """The distance from the median beyond which responses are far, or infinity if none is. At most a quarter are."""
    sample = y[:: 1 + len(y) // 500]
    low, high = np.partition(sample, ends := [len(sample) // 4, 3 * len(sample) // 4])[ends]
    if np.ptp(y) <= GAP / 2.5 * (high - low):
        return np.inf
    distances = np.abs(y - np.median(y))
    usual = max(float(np.quantile(distances, 0.75, method="higher")), spread(y))
    ladder = np.r_[usual, np.sort(distances[distances > usual])]
    found = min(GAP * ladder[:-1][ladder[1:] > GAP * ladder[:-1]].min(initial=np.inf), FARTHEST * usual)
    return float(found) if found < ladder[-1] else np.inf


def pulled_in(y: Array) -> Array:
    """With far responses put at the :func:`reach`. It is ``y`` itself if there are none."""
    if np.isinf(limit := reach(y)):
        return y
    return np.clip(y, (middle := np.median(y)) - limit, middle + limit)


def may_straighten(loss: Loss) -> bool:
    return not loss.built_in or bool(np.isfinite(loss.domain).all())


def same_slope(loss: Loss, a: Array, b: Array) -> Array:
    """Where the loss is straight between two residuals. A user's own has only a numerical derivative."""
    slope = loss.derivative(b)
    return np.abs(loss.derivative(a) - slope) <= (1e-13 if loss.built_in else 1e-8) * np.abs(slope)


def capped(loss: Loss, residual: Array, limit: float) -> Array:
    """Residuals cut off at ``limit``, or further out where the loss still bends there. Uncut, it is ``residual``."""
    while may_straighten(loss) and 0 < limit < np.inf and limit < np.abs(residual).max():
        if same_slope(loss, near := np.clip(residual, -limit, limit), residual).all():
            return near
        limit *= 10
    return residual


def judged(loss: Loss, y: Array, residual: Array) -> Array:
    """The residuals by which fits of ``y`` are compared. If some responses are far, none counts beyond their reach."""
    return capped(loss, residual, reach(y)) if may_straighten(loss) else residual


def usual_cap(sizes: Array, y_spread: float) -> float:
    """The limit for residuals of these sizes. Where most are zero, as with ties, the responses' spread sets it."""
    if 4 * np.count_nonzero(CAP * sizes >= sizes.max()) > len(sizes):
        return np.inf
    return max(CAP * float(np.quantile(sizes, 0.75)), y_spread / CAP)
