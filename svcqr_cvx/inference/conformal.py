"""How far to widen an interval so that held-out rows fall inside it as often as was asked."""

import math

import numpy as np

from svcqr_cvx.arrays import Array
from svcqr_cvx.inference.sandwich import NoInterval


def check_enough_rows(n: int, coverage: float) -> None:
    if n < (needed := math.ceil(coverage / (1 - coverage) - 1e-9)):
        raise NoInterval(f"A coverage of {coverage:g} needs at least {needed} rows to calibrate on, and there are {n}.")


def margin(y: Array, lower: Array, upper: Array, weights: Array, coverage: float) -> float:
    """The conformal quantile of the distances by which held-out ``y`` lie outside their intervals; maybe negative."""
    outside = np.maximum(np.minimum(lower, upper) - y, y - np.maximum(lower, upper))
    return float(np.quantile(outside, min(coverage * (1 + 1 / len(y)), 1.0), weights=weights, method="inverted_cdf"))
