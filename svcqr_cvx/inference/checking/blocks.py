"""The test of whether scores are alike within blocks of rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import stats

from svcqr_cvx.arrays import Array
from svcqr_cvx.evidence.limits import NoInterval
from svcqr_cvx.inference.checking.outcome import LEVEL

WEAK_CORRELATION = 0.05
"""A correlation between neighbours below this is worth no warning, however small its p-value is."""
LEAST_SKEWNESS = 1e-3
"""At this the chi-square is all but normal."""


class Likeness(NamedTuple):
    correlation: float
    p_value: float


def likeness(scores: Array, blocks: Array, units: Array | None) -> Likeness | None:
    """Q = Σ sᵢsⱼ over the pairs of different ``units`` in one block. By default each row is a unit.

    The p-value is that of the chi-square with Q's first three cumulants, which come from the scores themselves. So it
    holds under unequal and skewed noise. It is one-sided, since a penalised fit leaves neighbours unlike each other.
    """
    sizes: Array = np.ones(len(scores))
    if units is not None:
        cells, cell = np.unique(blocks * (units.max() + 1) + units, return_inverse=True)
        scores, sizes, blocks = np.bincount(cell, scores), np.bincount(cell), cells // (units.max() + 1)

    def total(values: Array) -> Array:
        return np.bincount(blocks, values)

    squared = scores * scores
    squares, fourths, sixths = total(squared), total(squared * squared), total(squared * squared * squared)
    statistic = np.sum(total(scores) ** 2 - squares)
    variance = 2 * np.sum(squares**2 - fourths)
    n_pairs = np.sum(total(sizes) ** 2 - total(sizes * sizes))
    if not (n_pairs > 0 and variance > 0):
        return None
    of_triples = 8 * np.sum(squares**3 - 3 * squares * fourths + 2 * sixths)
    of_pairs = 4 * np.sum(total(squared * scores) ** 2 - sixths)
    skewness = max((of_triples + of_pairs) / variance**1.5, LEAST_SKEWNESS)
    df = 8 / skewness**2
    p_value = stats.chi2.sf(df + statistic * np.sqrt(2 * df / variance), df)
    return Likeness(float(statistic / n_pairs), float(p_value))


def clearest(found: Iterable[Likeness | None]) -> tuple[int, Likeness]:
    """The position and the result of the clearest of some tests, with Bonferroni's allowance for their number.

    One that is large enough to matter goes before any that is not.
    """
    made = {position: own for position, own in enumerate(found) if own}
    if not made:
        raise NoInterval("no two rows share a block")

    def order(position: int) -> tuple[bool, float]:
        correlation, p_value = made[position]
        return not (correlation > WEAK_CORRELATION and p_value * len(made) < LEVEL), p_value

    best = min(made, key=order)
    return best, made[best]._replace(p_value=min(made[best].p_value * len(made), 1.0))
