"""Sample weights, and what they stand for."""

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
    """A row stands for ``rows_per_weight`` times its weight in observations, which are separate if ``are_counts``.

    If the weights ``are_exposures``, a row's variance falls with its weight.
    """

    rows_per_weight: float = 1.0
    are_counts: bool = False
    are_exposures: bool = False

    @classmethod
    def of(cls, weights: Array, weighting: str, rates: Array | None = None) -> "Weighting":
        """Of positive weights. Counts that sum to less than the number of rows are scaled up to it.

        ``rates`` are the responses under a loss of counts, if they are not whole. Weights that make them whole are
        their exposures, however small, and so are any others that are not counts.
        """
        check_option("weighting", weighting, ["auto", "counts", "sampling"])
        mean = float(weights.mean())
        looks_counted = _are_whole(weights) and mean < LARGEST_MEAN_COUNT
        if rates is not None and np.allclose(rates * weights, np.round(rates * weights)):
            looks_counted = False
        if weighting == "counts" or (weighting == "auto" and looks_counted):
            return cls(max(1.0, 1 / mean), are_counts=True)
        return cls(1 / mean, are_exposures=rates is not None)

    def doubt_about(self, weights: Array, weighting: str) -> str | None:
        """A warning where "auto" may have guessed wrongly, and the guess matters much."""
        if weighting != "auto" or self.are_counts or self.are_exposures or not _are_whole(weights):
            return None
        return (
            f"The weights are whole numbers with a mean of {weights.mean():.3g}. They were taken as a survey's, so "
            f"that there are {len(weights):,} observations. If they count equal rows, use weighting='counts' "
            "(--weighting). weighting='sampling' silences this."
        )


def _are_whole(weights: Array) -> bool:
    return bool((weights == np.round(weights)).all())
