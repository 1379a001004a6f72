"""Whether the residuals bend with the fitted value."""

import contextlib
from typing import Any

import numpy as np
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.freedom import FEW, tail_share
from svcqr_cvx.evidence.limits import SOLVED, NoInterval
from svcqr_cvx.inference.checking.outcome import CheckOutcome
from svcqr_cvx.inference.checking.rows import CheckedRows, profile, whitener_of
from svcqr_cvx.linalg.column_space import summing

LEAST_BEND = 0.1
"""In standard deviations of the noise. A smaller one adds under 1% to the squared error of a prediction."""
TRIMMED = 0.01
"""The powers stay flat beyond this share of the fitted values at each end, where a few rows would decide the test."""
DRAWN_PARTS, ROWS_PER_PART = 20, 30


def bend(rows: CheckedRows) -> CheckOutcome:
    """Ramsey's RESET as a score test: of the square and the cube of the fitted value.

    A straight trend is no fault. Every penalty leaves one, since a shrunken fit falls short of its high and low rows.
    """
    scores, fitted = rows.scores, rows.fitted
    if len(scores) * tail_share(rows.fit.loss) < FEW:
        raise NoInterval("too few rows lie beyond the fit")
    low, high = np.quantile(fitted, [TRIMMED, 1 - TRIMMED])
    if high - low <= SOLVED * np.std(rows.residual):
        raise NoInterval("the fitted values do not differ")
    level = 2 * (np.clip(fitted, low, high) - low) / (high - low) - 1
    powers = _beside_the_fit(rows, level)
    if not powers.shape[1]:
        raise NoInterval("the fitted values are too few to bend")
    sums = powers.T @ scores
    loads = summing(rows.units) @ (powers * scores[:, None])
    # The first variance holds under unequal noise and in clusters, and the second where events are rare.
    statistic = min(sums @ np.linalg.pinv(loads.T @ loads) @ sums, sums @ sums)
    size = float(np.sqrt(sums @ sums / len(scores)))
    p_value = float(stats.chi2.sf(statistic, powers.shape[1]))
    return CheckOutcome(size, p_value, size > LEAST_BEND, shown_profile(rows, fitted))


def _beside_the_fit(rows: CheckedRows, level: Array) -> Array:
    """An orthonormal basis of what the powers add to the fitted value and to the effects of the fit."""
    root = rows.root[:, None]
    held = root * np.column_stack([np.ones(len(level)), level, rows.fitted - rows.fitted.mean()])
    with contextlib.suppress(NoInterval):
        held = np.hstack([held, rows.span.basis])
    held = held @ whitener_of(held)
    powers = root * np.column_stack([level * level, level * level * level])
    left = powers - held @ (held.T @ powers)
    left = left[:, np.linalg.norm(left, axis=0) > SOLVED * np.linalg.norm(powers, axis=0)]
    return left @ whitener_of(left)


def shown_profile(rows: CheckedRows, along: Array) -> dict[str, Any]:
    """The share of the rows below a quantile, or else their mean residual in standard deviations."""
    count = int(np.clip(len(along) // ROWS_PER_PART, 3, DRAWN_PARTS))
    values = rows.scores / np.sqrt(rows.weights) if rows.quantile is None else rows.quantile - rows.slopes
    return {"is_share": rows.quantile is not None, **profile(along, values, rows.weights, count)}
