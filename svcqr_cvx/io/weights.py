"""Sample weights, and the one rule for how many observations they stand for."""

from typing import Any, NamedTuple

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.checks import check_option, check_weights
from svcqr_cvx.io.table import Table, as_numbers

LARGEST_MEAN_COUNT = 5.0
"""Whole weights with a larger mean are more often a survey's than a tally of equal rows."""


def read_weights(table: Table, sample_weight: Any) -> Array:
    """From values, or the name of a column."""
    if isinstance(sample_weight, str):
        sample_weight = as_numbers(table.column(table.resolve("sample_weight", sample_weight)[0]))
    try:
        values = None if sample_weight is None else np.asarray(sample_weight, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must be numbers, or the name of a column of X: {error}.") from None
    return check_weights("sample_weight", values, len(table))


class Weighting(NamedTuple):
    """A row stands for ``rows_per_weight`` times its weight in observations, which are separate if ``are_counts``."""

    rows_per_weight: float = 1.0
    are_counts: bool = False

    @classmethod
    def of(cls, weights: Array, weighting: str) -> "Weighting":
        """Of positive weights. Counts that sum to less than the number of rows are scaled up to it."""
        check_option("weighting", weighting, ["auto", "counts", "sampling"])
        mean = float(weights.mean())
        if weighting == "counts" or (weighting == "auto" and _are_whole(weights) and mean < LARGEST_MEAN_COUNT):
            return cls(max(1.0, 1 / mean), True)
        return cls(1 / mean)


def doubt_about(weights: Array, weighting: str) -> str | None:
    """A warning where "auto" may have guessed wrongly, and the guess matters much."""
    if weighting != "auto" or not _are_whole(weights) or weights.mean() < LARGEST_MEAN_COUNT:
        return None
    return (
        f"The weights are whole numbers with a mean of {weights.mean():.3g}. They were taken as a survey's, so that "
        f"there are {len(weights):,} observations. If they count equal rows, use weighting='counts' (--weighting). "
        "weighting='sampling' silences this."
    )


def _are_whole(weights: Array) -> bool:
    return bool((weights == np.round(weights)).all())
