"""The quantile of weighted values."""

import numpy as np

from svcqr_cvx.arrays import Array


def weighted_quantile(values: Array, quantile: float, weights: Array) -> float:
    return float(np.quantile(values, quantile, weights=weights, method="inverted_cdf"))
