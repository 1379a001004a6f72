"""The quantile of weighted values."""

import numpy as np

from svcqr_cvx.arrays import Array

TIE = 1e-12
"""Where the weights up to a value make exactly the quantile, it is that value, however their sum is rounded."""


def weighted_quantile(values: Array, quantile: float, weights: Array) -> float:
    return float(np.quantile(values, quantile * (1 - TIE), weights=weights, method="inverted_cdf"))
