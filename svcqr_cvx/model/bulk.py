"""The bulk of the rows, as against a few whose responses lie far from all others, such as fill values.

Under a loss that is straight far out, such a row pulls as hard at any distance. So its distance must set no scale.
"""

from collections.abc import Callable

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.linalg.quantiles import weighted_quantile
from svcqr_cvx.model.losses.base import Loss

GAP, FARTHEST = 30.0, 1e4
"""Responses are far if they lie GAP times as far from the median as the next nearer, or FARTHEST times the usual."""
CAP = 100.0
"""A residual counts in a certificate as at most this many times the upper quartile of their sizes."""
CHASM, FEWEST = 1e3, 5
"""Any share of the responses is far if it lies CHASM times as far as the next nearer, of which there are FEWEST."""
ALL = slice(None)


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
    return not loss.is_paired and (not loss.built_in or bool(np.isfinite(loss.domain).all()))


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


def _ends(loss: Loss, y: Array) -> Array | None:
    """The responses at the :func:`reach` on either side, if there are far ones and the loss is straight from there."""
    if not may_straighten(loss) or np.isinf(limit := reach(y)):
        return None
    sides = np.array([-1.0, 1.0])
    while limit < np.ptp(y) and not same_slope(loss, limit * sides / 2, np.ptp(y) * sides).all():
        limit *= 10
    return np.median(y) + limit * sides if limit < np.ptp(y) else None


def judged(loss: Loss, y: Array, fit: Array) -> Array:
    """The residuals for a criterion such as BIC, in which missing a far response wholly costs just the reach."""
    if (ends := _ends(loss, y)) is None:
        return y - fit
    limit = np.ptp(ends) / 2
    return np.clip((y - fit) * (limit / np.maximum(np.abs(y - ends.mean()), limit)), -limit, limit)


def held_out_losses(loss: Loss, y: Array, held: Array, fit: Array) -> Array:
    """The losses of predictions of some ``held`` of ``y``, less what a far one costs beyond the reach if missed.

    That is the same for all predictions, so they rank as by the loss itself, and no difference is lost to rounding.
    """
    if loss.is_paired:  # it is then that of the rows that are held
        return np.minimum([loss.value(held - each) for each in np.atleast_2d(fit)], 1e30).reshape(fit.shape)
    if (ends := _ends(loss, y)) is None:
        return loss.value(np.ravel(held - fit)).reshape(fit.shape)
    near, near_fit = np.clip(held, *ends), np.clip(fit, *ends)
    beyond = np.clip(held - near, -np.abs(fit - near_fit), np.abs(fit - near_fit))
    low, high = loss.derivative(ends - ends.mean())
    missed, unfitted = (np.maximum(low * part, high * part) for part in (beyond - (fit - near_fit), beyond))
    return loss.value(np.ravel(near - near_fit)).reshape(fit.shape) + missed - unfitted


def followed(y: Array, weights: Array, quantile: float) -> Array | slice:
    """The rows around a weighted quantile, if all others lie far beyond them. Those others may then be many."""
    step = 1 + len(y) // 1000
    if not (share := weights[::step]).any():
        return ALL
    middle = weighted_quantile(y[::step], quantile, share)
    order = np.argsort(distances := np.abs(y[::step] - middle))
    order = order[distances[order] > 1e-9 * abs(middle)]
    ladder, below = distances[order], np.cumsum(share[order])
    if not len(order) or not below[-1]:
        return ALL
    is_step = (ladder[1:] > CHASM * ladder[:-1]) & (below[:-1] >= min(quantile, 1 - quantile) * below[-1] * 0.9)
    is_step[: FEWEST - 1] = is_step[4 * len(ladder) // 5 :] = False
    return np.abs(y - middle) <= GAP * ladder[np.argmax(is_step)] if is_step.any() else ALL


def usual_cap(sizes: Array, rows: Array | slice, y_spread: Callable[[], float]) -> float:
    """The limit for residuals of these sizes, from those of the ``rows`` that are :func:`followed`.

    Where most are zero, as with ties, the responses' spread sets it.
    """
    if 4 * np.count_nonzero(CAP * (own := sizes[rows]) >= sizes.max()) > len(own):
        return np.inf
    return max(CAP * float(np.quantile(own, 0.75)), y_spread() / CAP)
